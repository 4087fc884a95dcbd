"""From a config and its overrides to the arguments of `fit`, and from the model to a report."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from scsi_jax import io
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, canonical_name, from_values, load_config
from scsi_jax.config.schema import flatten, recipe_overrides
from scsi_jax.errors import InputError, require_integer, require_non_negative, require_seed
from scsi_jax.experiments import gaussian_study, scores
from scsi_jax.experiments.datasets import RunData, TestSet
from scsi_jax.methods import GaussianMixture, Patches
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training.sharding import split_cpu
from scsi_jax.methods.selection import read_method
from scsi_jax.model import Model
from scsi_jax.report import draw, estimates, picture_of
from scsi_jax.runs import dry_run, intervals, resuming
from scsi_jax.runs.data import load_run_data, scoring_set
from scsi_jax.store import hosts, workdir
from scsi_jax.store.identity import read_earlier, require_same
from scsi_jax.store.workdir import Workdir, split_name

_LOG = logging.getLogger(__name__)
_SUBSAMPLING = "channel.subsampling"
_SHORTCUTS = {"mixture": GaussianMixture, "patches": Patches}


def _subsampling(config: ConfigDict) -> str | None:
    """For the JPEG channel, that of the files or else of the config."""
    if config.channel.name != "jpeg":
        return None
    if config.data.observations and (found := io.as_table(config.data.observations).subsampling):
        _LOG.info("%s is %s, as in the files.", _SUBSAMPLING, found)
        return found
    return config.channel.subsampling


def _method(config: ConfigDict) -> Any:
    """The argument ``method`` of `fit`. A key of a shortcut's group asks for that shortcut."""
    method = config.method
    for group, kind in _SHORTCUTS.items():
        given = {key: value for key, value in config[group].items() if value is not None}
        if not given:
            continue
        if (name := getattr(method, "name", method)) not in ("auto", group):
            raise InputError(
                f'{group}.{min(given)} is a setting of the method "{group}", but the method is '
                f'"{name}". Leave it out.'
            )
        try:
            method = kind(**given)
        except InputError as error:
            raise InputError(f"In the config's {group}: {error}") from error
    read_method(method)
    return method


class Training:
    """What ``scsi train`` does around ``scsi.fit(**training.arguments())``.

    Args:
        name: A config file or a shipped name, with any size, as in ``two_moons:small``.
        overrides: The text that was typed for some of its keys.
        folder: The work directory. By default it is named after the config, in ``runs``.
        cluster: The coordinator, the number of processes and this one's index, if it is one of
            several. Three times ``None`` detects them.
    """

    def __init__(
        self,
        name: str,
        overrides: Mapping[str, str],
        folder: str | None = None,
        cluster: tuple[str | None, int | None, int | None] | None = None,
    ):
        self._config = config = load_config(name)
        apply_overrides(config, overrides)
        require_seed(config.seed)
        file, size = split_name(name)
        default = Path("runs", Path(file).stem + (size and f"-{size}"))
        self._folder = Path(folder).expanduser() if folder else default
        self._name, self._overrides, self._cluster = canonical_name(name), overrides, cluster
        self._data: RunData | None = None
        if self.is_study and cluster:
            raise InputError(f"{file} trains no network. Run it in one process.")
        if not self.is_study and config.transport.interpolant == "edm":
            is_own = not (overrides or config.data.name or config.data.path)
            raise InputError(
                "transport.interpolant=edm describes a generator. Train a model without it, then "
                f"run scsi generate --config={name if is_own else 'edm'}."
            )

    @property
    def is_study(self) -> bool:
        """Whether the config is worked out in closed form by `study`, with nothing to fit."""
        return "study" in self._config

    def study(self) -> str:
        """Draw the study's pictures, and return its figures as text."""
        config, folder = self._config, self._folder
        require_integer(2, **{f"study.{key}": value for key, value in config.study.items()})
        file, values = folder / "study.json", flatten(config)
        if earlier := read_earlier(file, in_the_way=folder.glob("[!.]*")):
            require_same(folder, earlier, values)
        figures: dict[str, float] = {}
        with workdir.locked(folder):
            workdir.describe_run(file, values)
            for name in gaussian_study.PICTURES:
                picture, found = gaussian_study.run(name, seed=config.seed, **config.study)
                draw(folder, name, picture)
                figures |= found
            workdir.write_metrics(folder, figures)
        table = scores.format_table({name: {"value": value} for name, value in figures.items()})
        return f"{table}\nPictures: {folder / 'pictures'}\n"

    def arguments(self) -> dict[str, Any]:
        """Read the data, and return the keywords of `fit`."""
        config, values = self._config, flatten(self._config)
        require_non_negative(checkpoint_minutes=config.checkpoint_minutes)
        split_cpu(config.cpu_devices)
        Recipe().override(recipe_overrides(config))
        _method(config)
        if self._cluster:
            hosts.join(hosts.Cluster(*self._cluster))
        typed = resuming.typed_keys(self._name, values, self._overrides)
        self._config = config = from_values(self._agreed(values, typed))
        with hosts.together():
            self._data = data = load_run_data(config, build_channel(config))
        recorded = resuming.with_absolute_paths(flatten(config))
        about = self._name, recorded, typed, data.fingerprint
        return data.arguments | {
            "method": _method(config),
            "overrides": recipe_overrides(config),
            "warm_start": config.warm_start or None,
            "workdir": Workdir(self._folder, config.checkpoint_minutes, *about),
        }

    def dry_run(self) -> str:
        """Read the data and compile the step, and return what the run would take, as text."""
        if self.is_study:
            return "This config is worked out in closed form, in seconds. It trains nothing.\n"
        method = self.arguments()["method"]
        assert self._data is not None
        done = hosts.exchange(workdir.last_checkpoint(self._folder) or 0)[0]
        text = dry_run.describe(
            *dry_run.settled(self._config, self._data, method), done, self._name
        )
        return text if hosts.leads() else ""

    def report(self, model: Model) -> str:
        """Score the model if the run knows a truth, and return what there is to say as text."""
        with hosts.together():
            return "".join(f"{line}\n" for line in self._report(model)) if hosts.leads() else ""

    def _agreed(self, values: dict[str, Any], typed: set[str]) -> dict[str, Any]:
        """With those of an earlier start, or of the files. Only the leader looks into these."""
        with hosts.together():
            if hosts.leads():
                earlier = workdir.earlier_record(self._folder)
                workdir.require_usable(self._folder)
                if earlier:
                    values = resuming.resumed(self._folder, earlier, self._name, values, typed)
                elif _SUBSAMPLING not in self._overrides:
                    values = values | {_SUBSAMPLING: _subsampling(self._config)}
        leaders = hosts.exchange(values)[0]
        own = {*typed, *(key for key in values if key.startswith(resuming.LOCAL))}
        return leaders | {key: values[key] for key in own - {_SUBSAMPLING}}

    def _report(self, model: Model) -> list[str]:
        figures = workdir.read_metrics(self._folder)
        lines, figures["scores"] = [], {}
        if self._data and (test := self._data.test):
            if (law := model.law).channel.runner.inner:  # The fit has marked or aligned its output.
                test = scoring_set(self._config, law.channel, law.schema, test.truth.shape[1:])
            count, total = model.law.affordable(len(test.truth)), len(test.truth)
            if count < total:
                some = test.observations.subset(np.arange(count))
                test = TestSet(test.truth[:count], some, test.keys[:count])
                lines.append(f"Scores on {count:,} of {total:,} examples. scsi evaluate takes all.")
            found = estimates(model, test.observations)
            panels = {**found, "truth": test.truth}
            draw(self._folder, "restored", picture_of(model, panels, model.columns))
            figures["scores"] = scores.score(found, test, scores.basic(self._config, test.truth))
            lines.append(scores.format_table(figures["scores"]))
        if self._config.replicas:
            figures["intervals"] = intervals.of(model)
            lines.append(intervals.as_text(figures["intervals"]))
        workdir.write_metrics(self._folder, figures)
        lines += [
            str(model.verdict or "No verdict: too few observations."),
            figures.get("summary", ""),
        ]
        if model.efficiency < 1:
            lines.append(f"{model.efficiency:.1%} of the population is detected.")
        if model.clean_examples:
            lines.append(f"This model saw {model.clean_examples:,} clean examples.")
        if self._config.max_simulations and model.simulations:
            lines.append(f"The fit took {model.simulations:,} simulations.")
        return [*filter(None, lines), f"Picture: {self._folder / 'pictures' / 'restored.png'}"]
