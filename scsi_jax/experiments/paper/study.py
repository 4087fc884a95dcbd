"""What all cells of one command share: the size, the time, the data and the work directory.

A cell is one method on one case. Its folder is named by all that the user chose for it, so every
table and figure that needs the same cell finds it there.
"""

import contextlib
import dataclasses
import fnmatch
import functools
import logging
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import apply_overrides, from_values, load_config
from scsi_jax.config.schema import default_config, flatten, recipe_overrides
from scsi_jax.config.sizes import require_size
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS, judge, most_rows
from scsi_jax.errors import InputError, require_non_negative, require_positive, require_seed
from scsi_jax.experiments.comparisons.trainer import Trained, Trainer
from scsi_jax.experiments.data.clean import Splits
from scsi_jax.experiments.datasets import RunData, TestSet, clean_splits, corrupt, simulated_data
from scsi_jax.experiments.paper.cases import Case
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training.sharding import split_cpu
from scsi_jax.observations.arrays import fingerprint
from scsi_jax.observations.observations import Observations
from scsi_jax.store.identity import digest
from scsi_jax.store.workdir import ledger, locked, remembered, require_usable

Arrays = dict[str, np.ndarray]
Figures = dict[str, Any]

_LOG = logging.getLogger(__name__)
_OF_NO_CELL = ("evaluate.", "checkpoint_minutes", "cpu_devices", "data.tfds_dir")
_OF_EVERY_NETWORK = ("network.", "train.", "transport.steps", "transport.solver")
_FREE = (*_OF_NO_CELL, "network.", "train.", "transport.", "schedule.", "start.", "seed")
_FREE_DATA = ("data.validation", "data.count", "data.size")
# The folders of --data that may serve a config, the best first.
_FOLDERS = {"celeba_jpeg": ("celeb_a", "cifar10"), "quasars": ("quasars",), "two_moons": ()}


@functools.cache
def _shipped(name: str) -> Mapping[str, Any]:
    return flatten(load_config(name))


class Task:
    """The data of one case, each part read when it is first needed."""

    def __init__(self, config: ConfigDict):
        self.config = config

    @functools.cached_property
    def clean(self) -> Splits:
        return clean_splits(self.config)

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(*self.clean)

    @functools.cached_property
    def _data(self) -> RunData:
        return simulated_data(self.config, build_channel(self.config))

    @property
    def test(self) -> TestSet:
        assert self._data.test is not None
        return self._data.test

    @functools.cached_property
    def _problem(self) -> Problem:
        return dataclasses.replace(self._data.problem(), overrides=recipe_overrides(self.config))

    @property
    def observations(self) -> Observations:
        """Those to train on."""
        return self._problem.observations

    @functools.cached_property
    def flow(self) -> Flow:
        """The one that ``scsi train`` would train, measured on the observations alone."""
        return plan(self._problem).flow

    def verdict(self, x: np.ndarray) -> dict[str, Any] | None:
        """Whether ``x``, corrupted afresh, has the law of the test split's observations."""
        real = self.test.observations
        count = min(len(x), len(real), most_rows(real.schema.shape))
        if count < FEWEST_PAIRS or not np.isfinite(x[:count]).all():
            return None
        again = corrupt(x[:count], build_channel(self.config), self.config.seed, stream=2)
        found = judge(real.take(np.arange(count)), again.all(), real.schema, paired=True, seed=0)
        return dataclasses.asdict(found)


@dataclasses.dataclass(frozen=True)
class Cell:
    """A finished cell.

    Attributes:
        figures: Its steps, its seconds, its verdict and any cheap scores.
        file: Its arrays, in its folder.
    """

    figures: dict[str, Any]
    file: Path

    @property
    def folder(self) -> Path:
        return self.file.parent

    @property
    def arrays(self) -> Arrays:
        return remembered(self.file, dict)


class Study:
    """The arguments of `reproduce`, checked."""

    def __init__(
        self,
        size: str,
        data: Path | None,
        folder: Path,
        seconds: float | None,
        overrides: Mapping[str, str],
        only: str = "",
    ):
        require_size(size)
        self.size, self.folder, self.seconds = size, folder, seconds and float(seconds)
        self.data = data
        self._patterns = [word for word in only.split(",") if word]
        apply_overrides(typed := default_config(), overrides)
        self.typed = {key: flatten(typed)[key] for key in overrides}
        if fixed := [key for key in overrides if not key.startswith((*_FREE, *_FREE_DATA))]:
            raise InputError(
                f"The paper's experiments fix {fixed[0]}. Leave it out, or use scsi train. "
                "The data's folder is --data."
            )
        if seconds is not None:
            require_positive(**{"--seconds": seconds})
            if "train.steps" in overrides:
                raise InputError("--seconds sets train.steps for each method. Give one of them.")
        require_seed(typed.seed)
        require_non_negative(checkpoint_minutes=typed.checkpoint_minutes)
        Recipe().override(recipe_overrides(typed))
        require_usable(folder)
        images = self.shipped("cifar_mask")
        split_cpu(self.typed.get("cpu_devices", images["cpu_devices"]))
        minutes = self.typed.get("checkpoint_minutes", images["checkpoint_minutes"])
        self.trainer = Trainer(folder / "paces", minutes)
        self.prior: Trained | None = None  # DPS's, once it has been opened
        self._tasks: dict[str, Task] = {}

    def wants(self, method: str, case: Case) -> bool:
        name = f"{method}-{case.name}"
        return not self._patterns or any(fnmatch.fnmatchcase(name, p) for p in self._patterns)

    def task(self, case: Case) -> Task:
        """Only the last few are kept, since each holds a corrupted copy of its data."""
        values = self.shipped(case.config) | self.typed | dict(case.values)
        values["data.path"] = self._path(case.config)
        task = self._tasks.pop(key := digest(values), None) or Task(from_values(values))
        self._tasks = {**dict(list(self._tasks.items())[-2:]), key: task}
        return task

    def generator_settings(self, case: Case) -> dict[str, Any]:
        """The paper's EDM model or, at the two smaller sizes, what ``scsi generate`` trains."""
        is_edm = self.size not in ("small", "colab")
        settings = recipe_overrides(from_values(self.shipped("edm"))) if is_edm else {}
        typed = {k: v for k, v in self.typed.items() if k.startswith(_OF_EVERY_NETWORK)}
        settings["train.flip"] = bool(self.task(case).config.train.flip)
        return settings | {"transport.match_levels": False} | typed  # which Ambient could not have

    def cell(self, method: str, case: Case, *settings: Any) -> Path:
        shipped, chosen = self.shipped(case.config), self.typed | dict(case.values)
        own = {k: v for k, v in chosen.items() if v != shipped[k] and not k.startswith(_OF_NO_CELL)}
        name = digest(self.size, own, self.task(case).fingerprint, *settings)
        return self.folder / "cells" / f"{method}-{case.name}-{name}"

    def finished(self, file: Path, make: Callable[[], tuple[Arrays, Figures]]) -> Figures:
        """The figures of a cell. The first time, ``make`` gives them and the arrays of ``file``."""

        def compute() -> Figures:
            with self.working_in(file.parent):
                arrays, figures = make()
                remembered(file, lambda: {k: x.astype(np.float32) for k, x in arrays.items()})
            return figures

        return remembered(file.with_suffix(".json"), compute)

    @contextlib.contextmanager
    def working_in(self, cell: Path) -> Iterator[None]:
        ledger(self.folder).begin()  # before the first cell, which would mark an older folder
        with locked(cell):
            _LOG.info("Working in %s.", cell)
            yield

    def shipped(self, name: str) -> dict[str, Any]:
        """The values of a config at the study's size."""
        return dict(_shipped(name + (self.size and f":{self.size}")))

    def _path(self, config: str) -> str:
        names = _FOLDERS.get(config, ("cifar10",))
        if not names or (self.data is None and config != "quasars"):
            return ""
        for name in names:
            if self.data and (self.data / name).is_dir():
                return str(self.data / name)
        raise InputError(
            f"This needs clean data in a folder named {' or '.join(names)}. Give the folder that "
            "holds it as --data; docs/paper.md lists the files."
        )
