"""A generator or a posterior model, trained inside a work directory on what its model restores."""

import contextlib
import dataclasses
import functools
import json
import logging
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from scsi_jax.commands.datasets import RunData, fingerprint, load_run_data
from scsi_jax.commands.progress import with_progress
from scsi_jax.commands.train import train_in, warn_of_cpu
from scsi_jax.commands.workdir import locked, read_run, write_json
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, load_config
from scsi_jax.config.schema import default_config, flatten, recipe_overrides
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, require_non_negative, require_seed
from scsi_jax.io import files
from scsi_jax.io.dataset import Rows
from scsi_jax.loading import load
from scsi_jax.model import Model
from scsi_jax.training import storage
from scsi_jax.training.checkpoints import require_no_later_checkpoint
from scsi_jax.training.job import Job
from scsi_jax.training.observations import Observations
from scsi_jax.training.recipe import Recipe
from scsi_jax.training.sharding import split_cpu

STAGE_FILE = "stage.json"

_LOG = logging.getLogger(__name__)
_GROUPS = ("network.", "transport.", "train.")
_ABOUT_THE_RUN = ("data.path", "data.observations", "data.latents", "data.tfds_dir")
_OTHER_KEYS = ("seed", "checkpoint_minutes", "cpu_devices", "channel.simulator", *_ABOUT_THE_RUN)
_MOST_HELD_OUT = 1000


class Parent:
    """A work directory's model, with its data and its channel, which are read only if needed."""

    def __init__(self, folder: Path, overrides: Mapping[str, str]):
        self.folder, self.run = folder, read_run(folder)
        if others := [k for k in overrides if not k.startswith(_GROUPS) and k not in _OTHER_KEYS]:
            apply_overrides(default_config(), overrides)  # a misspelt key gets its own message
            raise InputError(
                f"{others[0]} was fixed by training. Override network.*, transport.* or train.*."
            )
        self.config = self.run.config
        self._data_seed = self.config.seed
        apply_overrides(self.config, {k: v for k, v in overrides.items() if k in _OTHER_KEYS})
        require_seed(self.config.seed)
        self.typed_seed = self.config.seed if "seed" in overrides else None
        require_non_negative(checkpoint_minutes=self.config.checkpoint_minutes)
        split_cpu(self.config.cpu_devices)

    @functools.cached_property
    def model(self) -> Model:
        return load(self.folder)

    @property
    def model_columns(self) -> tuple[str, ...] | None:
        """The names of a signal's columns, which are the data's if the channel keeps the shape."""
        drift = self.model._drift
        return self.run.columns if drift.shape == drift.layout.shape else None

    @functools.cached_property
    def channel(self) -> Channel:
        return build_channel(self.config)

    @functools.cached_property
    def data(self) -> RunData:
        config = ConfigDict(self.config.to_dict())
        config.seed = self._data_seed
        try:
            data = load_run_data(config, self.channel)
        except InputError as error:
            raise InputError(
                f"{error} This needs the data that {self.folder} was trained on. If it has moved, "
                "add --config.data.observations=FILE or --config.data.path=FOLDER."
            ) from error
        if data.fingerprint != self.run.fingerprint:
            raise InputError(f"{self.folder} was trained on other data. Give the same data.")
        return data

    @functools.cached_property
    def weights_hash(self) -> str:
        return fingerprint(*(leaf.reshape(1, -1) for leaf in jax.tree.leaves(self.model._params)))

    def restore(self, observations: Observations, seed: int = 0) -> np.ndarray:
        return np.concatenate(list(self.model._estimates(observations, "sample", seed)))

    def restored_held_out(self) -> np.ndarray | None:
        if (held_out := self.data.held_out) is None:
            return None
        return self.restore(held_out.subset(np.arange(min(len(held_out), _MOST_HELD_OUT))), seed=1)

    @contextlib.contextmanager
    def restored(self) -> Iterator[Rows]:
        """The restored training observations, in a file that lasts as long as the context."""
        observations = self.data.train
        shape = len(observations), *self.model._drift.shape
        batches = self.model._estimates(observations, "sample", seed=0)
        with tempfile.TemporaryDirectory(
            prefix=".partial-", dir=self.folder, ignore_cleanup_errors=True
        ) as folder:
            file = Path(folder, "restored.npy")
            files.write(file, with_progress(batches, shape[0], "Restoring"), shape)
            yield np.load(file, mmap_mode="r")


class Stage(NamedTuple):
    """How to make one kind of sampler.

    Attributes:
        name: Its folder in the work directory.
        job: Its training, from the restored examples and the settings.
        report: Its figures and their sentence, from the trained sampler, the restored examples
            and its folder.
    """

    name: str
    job: Callable[[Rows, Mapping[str, Any]], Job]
    report: Callable[[Any, Rows, Path], tuple[Any, str]]


def typed_settings(name: str, overrides: Mapping[str, str]) -> dict[str, Any]:
    """The recipe's keys that a sampler's config and the overrides set."""
    config = load_config(name) if name else default_config()
    if "study" in config or any(flatten(config)[f"data.{key}"] for key in ("name", "path")):
        raise InputError(f"{name} is an experiment, for scsi train. Give a config such as edm.")
    apply_overrides(config, overrides)
    settings = recipe_overrides(config)
    Recipe().override(settings)
    return settings


def _inherited(parent: Parent) -> dict[str, Any]:
    """A run on the paper's U-Net gets samplers of the same size."""
    recipe = parent.model._drift.recipe
    if recipe.network.name != "unet":
        return {"train.flip": recipe.train.flip}
    return {k: v for k, v in recipe.flatten().items() if k.startswith(("network.", "train."))}


def _read_json(file: Path, *keys: str) -> dict[str, Any] | None:
    if not file.is_file():
        return None
    try:
        content = json.loads(file.read_bytes())
        storage.require_readable(content["format_version"], file)
        return {key: content[key] for key in keys}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is damaged. Delete {file.parent} to train it again.") from error


def _earlier_settings(folder: Path, parent: Parent, typed: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of the sampler in ``folder``, which those typed now may only extend."""
    remedy = f"To train another, move or delete {folder}."
    earlier = _read_json(folder / STAGE_FILE, "model", "recipe", "seed")
    if earlier is None:
        if any(folder.glob("[!.]*")):
            raise InputError(f"{folder} holds other files. {remedy}")
        return {}
    if not any(path.name.isdigit() for path in folder.glob("checkpoints/*")) and not (
        (folder / storage.MODEL_FILE).exists()
    ):
        return {}  # it stopped before it had anything to lose
    if earlier["model"] != parent.weights_hash:
        raise InputError(f"{folder} comes from an earlier state of the run's model. {remedy}")
    old = Recipe().override(earlier["recipe"])
    new = old.override(typed).flatten()
    for key, value in old.flatten().items():
        if value != new[key] and key != "train.steps":
            raise InputError(f"{folder} was trained with {key}={value!r}. {remedy}")
    if parent.typed_seed not in (None, earlier["seed"]):
        raise InputError(f"{folder} was trained with seed={earlier['seed']}. {remedy}")
    parent.config.seed = earlier["seed"]
    return {key: value for key, value in new.items() if key.startswith(_GROUPS)}


def finished(stage: Stage, parent: Parent, typed: Mapping[str, Any], name: str) -> tuple[Any, str]:
    """The stage's sampler and its report. Trains it, or resumes its training, if need be."""
    folder, started = parent.folder / stage.name, time.monotonic()
    parent.model  # noqa: B018 (a run without a model fails here)
    earlier = _earlier_settings(folder, parent, typed)
    done = _read_json(folder / "metrics.json", "steps", "summary")
    if earlier and done and done["steps"] == earlier["train.steps"]:
        return load(folder), done["summary"]

    _LOG.info("%s has no finished %s yet, so it is trained first.", parent.folder, stage.name)
    parent.data  # noqa: B018 (missing data fails before the folder is made)
    with locked(folder), parent.restored() as restored:
        _earlier_settings(folder, parent, typed)  # in case one began meanwhile
        job = stage.job(restored, earlier or {**_inherited(parent), **typed})
        clean_examples = parent.model._drift.clean_examples
        drift = dataclasses.replace(job.drift, clean_examples=clean_examples)
        job = dataclasses.replace(job, drift=drift)
        warn_of_cpu(job, name)
        require_no_later_checkpoint(folder, job.steps)
        header = {"format_version": storage.FORMAT_VERSION}
        origin = {"model": parent.weights_hash, "seed": job.seed}
        write_json(folder / STAGE_FILE, {**header, **origin, "recipe": drift.recipe.flatten()})
        sampler = train_in(folder, job, parent.config)
        figures, summary = stage.report(sampler, restored, folder)
        seconds = round(time.monotonic() - started, 1)
        results = {"steps": job.steps, "seconds": seconds, "report": figures, "summary": summary}
        write_json(folder / "metrics.json", header | results)
    return sampler, summary


def saved_sampler(folder: Path, kind: str, verb: str, configured: bool) -> Any:
    """The model in a folder that is no work directory, which must already be of this kind."""
    model = load(folder)
    if model._drift.kind != kind:
        raise InputError(
            f"{folder} holds a saved {model._drift.kind} without its data, so no {kind} can be "
            f"trained from it. Run scsi {verb} on the work directory of scsi train, or call "
            f"scsi.fit_{kind} in Python and save that."
        )
    if configured:
        raise InputError(f"{folder} holds a finished {kind}. Leave out --config and --route.")
    return model
