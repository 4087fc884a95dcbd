"""A work directory or a saved model, opened: its input files, its samplers and its scores."""

import dataclasses
import functools
import logging
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from scsi_jax import io, pictures
from scsi_jax.channels.simulators.loading import load_simulator
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, from_values
from scsi_jax.config.schema import default_config, flatten
from scsi_jax.errors import (
    InputError,
    require_disk,
    require_integer,
    require_non_negative,
    require_seed,
)
from scsi_jax.io.complex_tables import require_room
from scsi_jax.io.registry import for_writing
from scsi_jax.io.volumes import as_stored
from scsi_jax.loading import load, load_model
from scsi_jax.methods.patches.routing import cut_into_patches
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.stages import GROUPS
from scsi_jax.methods.scsi.training.sharding import split_cpu
from scsi_jax.methods.setup import require_own_channel
from scsi_jax.model import Model, Posterior
from scsi_jax.runs import evaluation, intervals, resuming, sampling
from scsi_jax.runs.data import load_run_data, read_fact, read_file, read_like_training
from scsi_jax.spaces.axes import is_channel_first, is_volume
from scsi_jax.spaces.labels import as_written
from scsi_jax.spaces.sizes import for_restoring
from scsi_jax.store.identity import require_same
from scsi_jax.store.workdir import CONFIG_FILE, MODEL_FILE, read_record

_PLACES = ("path", "observations", "latents", "known", "covariates", "weights", "tfds_dir")
_OTHER_KEYS = (
    "seed",
    "checkpoint_minutes",
    "cpu_devices",
    "channel.simulator",
    "channel.executor",
    *(f"data.{k}" for k in _PLACES),
)


class Run:
    """What the verbs after ``scsi train`` work on.

    Args:
        folder: A work directory, or a saved model.
        overrides: The text that was typed for keys of its config, or of a sampler's.
    """

    def __init__(self, folder: str | Path, overrides: Mapping[str, str] | None = None):
        self._folder, self._overrides = Path(folder).expanduser(), dict(overrides or {})
        is_run = (self._folder / CONFIG_FILE).is_file()
        self._record = read_record(self._folder) if is_run else None
        self._inputs: list[Any] = (
            list(self._folder.glob(f"**/{MODEL_FILE}")) if is_run else [self._folder / MODEL_FILE]
        )
        self._inputs += resuming.files_of(flatten(self._config()))
        self._result_shapes: dict[tuple[int, ...], tuple[int, ...]] = {}

    @functools.cached_property
    def model(self) -> Model:
        """The run's model."""
        return load_model(self._folder)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one clean example, also where the folder holds a generator."""
        return (self.model if self._record else load(self._folder)).shape

    def read(
        self, path: str, facts: Mapping[str, str], options: Mapping[str, str]
    ) -> dict[str, Any]:
        """A file of observations, as checked keywords for the model's methods.

        Args:
            path: One of the kind that was trained on is read with that run's options.
            facts: A file, or names of its columns, for ``latents``, ``known`` and ``covariates``.
            options: Those of `read` that were typed.
        """
        law = self.model.law
        view = functools.partial(for_restoring, shape=law.schema.shape)
        is_moved = is_channel_first(law.schema.axes) or is_volume(law.schema.axes)
        options = {"labels": "yes", **options} if law.space.categories else options
        table = read_like_training(path, self._config(), None if is_moved else view, **options)
        given = {role: read_fact(text, role, table) for role, text in facts.items()}
        with warnings.catch_warnings(action="ignore"):
            observations = law.read(table, **given)
            law.stream(observations, "sample", 0)  # checks, and runs nothing yet
        for note in (observations.table or table).notes[len(table.notes) :]:
            logging.getLogger(__name__).info("%s", note)
        self._inputs += [path, *facts.values()]
        shape = law.given_shape(observations)
        self._result_shapes[table.shape] = as_stored((), observations.table, shape)[2]
        return {"y": table, **given}

    def result_shape(self, given: Mapping[str, Any]) -> tuple[int, ...]:
        """That of one result for each of the observations that `read` returned."""
        return self._result_shapes[given["y"].shape]

    def check_picture(self, path: str | Path) -> None:
        """Refuse, before any long work, what `draw_frame` could not draw or write."""
        if not self.model.law.takes_any_size:
            raise InputError(
                "--picture draws an image or a long signal beside its result. This model's "
                "pictures are in its work directory. Leave it out."
            )
        self.check_output(path, (1, 8, 8))

    def draw_frame(self, path: str | Path, given: Mapping[str, Any]) -> None:
        """A picture of the first observation that `read` returned, its result and the residual."""
        with warnings.catch_warnings(action="ignore"):  # restoring gives them
            pictures.of_frame(self.model.law, self.model.law.read(**given), path)

    def check_output(self, path: str | Path, shape: tuple[int, ...]) -> None:
        """Refuse, before any long work, a file that cannot be written or would replace an input."""
        io.check_output(path, shape, self._inputs)
        if self._result_shapes and self.model.space.is_complex:
            require_room(Path(path), bool(for_writing(Path(path), shape).images))
        target = Path(path).expanduser().resolve()
        each = 1 if target.suffix.lower() in ("", ".png") else np.dtype(np.float32).itemsize
        require_disk(
            f"{path}: {shape[0]:,} results of shape {tuple(shape[1:])}",
            math.prod(shape) * each,
            next(folder for folder in target.parents if folder.exists()),
            "Ask for fewer, or give a path on a disk with more room",
        )

    def generate(
        self,
        count: int,
        seed: int = 0,
        config: str = "",
        route: str = "restored",
        covariates: str = "",
    ) -> tuple[Iterator[np.ndarray], io.Table, str]:
        """New examples in batches, a table of their names, and a report on their generator.

        A generator is trained first if the model needs one, or if one is configured.
        """
        require_integer(1, **{"--count": count})
        require_seed(seed)
        parent = self._parent_of("generator", config, route == "observations")
        source = self.model if parent else load(self._folder)
        if parent:
            draw, summary = sampling.generator(parent, route)
        else:
            draw, summary = functools.partial(sampling.draw_from, source), ""
        given = sampling.read_covariates(covariates, source, count)
        names = io.named(np.empty((0, *source.shape)), source.columns, source.space.units)
        batches = sampling.in_rounds(draw, count, seed, source.shape, given)
        return *as_written(batches, names, source.space), summary

    def posterior(self, config: str = "") -> tuple[Model, str]:
        """A model that draws from the posterior, and a report on it if it is not the run's own."""
        parent = self._parent_of("posterior", config)
        return sampling.posterior(parent) if parent else (self.model, "")

    def intervals(self, statistic: str = "", level: float = 0.9) -> str:
        """A table of intervals on the law, for a model that was trained with replicas.

        Args:
            statistic: A function of a sample, as ``file.py:function``. By default the table has
                the mean, the standard deviation and three quantiles of each column.
            level: The chance that an interval should hold the true value.
        """
        function = load_simulator(statistic, "statistic") if statistic else None
        return intervals.as_text(intervals.of(self.model, function, level), level)

    def density(self, path: str, covariates: str, options: Mapping[str, str]) -> io.Table:
        """A file of clean values with all its columns, and the law's ``log_density`` at each row.

        Args:
            path: The file.
            covariates: As for `generate`. By default they are in the columns that training used.
            options: Those of `read` that were typed.
        """
        options = {"labels": "yes", **options} if self.model.space.categories else options
        table = read_file(path, None, **options)
        self._inputs += [path, covariates]
        given = sampling.read_covariates(covariates, self.model, len(table))
        found = self.model.log_density(table, given)
        others = [column.replace(role="other") for column in table.fields if column.is_flat]
        return io.named(found[:, None], ["log_density"], others=others)

    def evaluate(self) -> str:
        """Score the model and the baselines against clean data, and return the table."""
        read_record(self._folder)
        return evaluation.evaluate(self._folder, self._config(), self._overrides)

    def _config(self) -> ConfigDict:
        """Without the executor of the training, whose cluster may be gone."""
        return from_values(
            {**(self._record.config if self._record else {}), "channel.executor": ""}
        )

    def _parent_of(self, kind: str, config: str, is_asked: bool = False) -> sampling.Parent | None:
        """What to train this sampler from, unless the model draws by itself and none is set."""
        if self._record is None or self._record.name == "":  # no config says where the data are
            if is_asked or config or self._overrides:
                raise InputError(
                    f"{self._folder} holds a model without its data, so no {kind} can be "
                    "configured. Leave out --config and --route, or use the work directory of "
                    "scsi train."
                )
            return None
        parent, model = self._parent(config), self.model
        if model.space.categories and (is_asked or config or parent.stage.typed):
            raise InputError(
                f"A model of categories is its own {kind}. Leave out --config and --route."
            )
        is_own = kind == "posterior" and isinstance(model, Posterior)
        is_needed = isinstance(model.law, NetworkLaw) and not (is_own or model.space.categories)
        return parent if is_needed or is_asked or config or parent.stage.typed else None

    def _parent(self, name: str) -> sampling.Parent:
        overrides, config = self._overrides, self._config()
        if others := [k for k in overrides if not k.startswith(GROUPS) and k not in _OTHER_KEYS]:
            apply_overrides(default_config(), overrides)  # a misspelt key gets its own message
            raise InputError(
                f"{others[0]} was fixed by training. Override network.*, transport.* or train.*."
            )
        apply_overrides(config, {k: v for k, v in overrides.items() if k in _OTHER_KEYS})
        require_seed(config.seed)
        require_non_negative(checkpoint_minutes=config.checkpoint_minutes)
        split_cpu(config.cpu_devices)
        typed = sampling.typed_settings(name, overrides)
        about = typed, config.seed, "seed" in overrides, name, config.checkpoint_minutes
        stage = sampling.Stage(self.model.law, self._folder, *about)
        return sampling.Parent(self.model, stage, functools.cache(lambda: self._problem(config)))

    def _problem(self, config: ConfigDict) -> Problem:
        """The data that the model was trained on, read again."""
        config.seed = self._config().seed
        try:
            data = load_run_data(config, build_channel(config))
            problem = data.problem()
        except InputError as error:
            raise InputError(
                f"{error} This needs the data that {self._folder} was trained on. If it has moved, "
                "add --config.data.observations=FILE or --config.data.path=FOLDER."
            ) from error
        if self._record:
            found = {"fingerprint": data.fingerprint or problem.fingerprint()}
            require_same(self._folder, self._record._asdict(), found, "Give that data")
        law = self.model.law
        require_own_channel(law.setup, problem.channel)
        problem = problem.identified(law.setup.identified)
        if not law.is_local:
            return problem.without_outliers()
        if not isinstance(law, NetworkLaw):
            return problem
        side = {"train.crop": law.network.flow.recipe.train.crop}
        return cut_into_patches(dataclasses.replace(problem, overrides=side)) or problem
