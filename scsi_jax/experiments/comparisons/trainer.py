"""Trainings that are given a time in place of a number of steps, and that keep their clock.

Compiling and saving are left out of every time.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from scsi_jax.channels.registry import describe
from scsi_jax.core import Info, State
from scsi_jax.core.regression import Params
from scsi_jax.io.lazy import Rows
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.preparation import prepare_generator
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training.checkpoints import FolderRecorder
from scsi_jax.methods.scsi.training.forecast import warn_of_cpu
from scsi_jax.methods.scsi.training.job import Job, generator_job, supervised_job
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.observations.reading import read_examples
from scsi_jax.store.identity import digest, sealed
from scsi_jax.store.workdir import remembered, write_json

F = TypeVar("F", bound=Flow)

CLOCK_FILE = "clock.json"
LEAST_SHARE = 0.1  # of a method's time, which its last stage gets even if the others used it all

# A pilot is planned for so many steps that it never ends. It is stopped after this time and calls.
_PILOT_STEPS, _PILOT_SECONDS, _PILOT_CALLS = 100_000, 5.0, 10
_WARM_UP_CALLS = 2  # of a pilot, which are not timed
_POINTS_OF_A_CURVE = 100


class Trained(NamedTuple):
    """A network with its averaged weights, and the time that their training took."""

    flow: Flow
    params: Params
    seconds: float


def with_steps(flow: F, steps: int) -> F:
    return dataclasses.replace(flow, recipe=flow.recipe.override({"train.steps": steps}))


class _Enough(Exception):
    """Ends a pilot."""


class _Pilot:
    """A recorder that keeps nothing, and stops the loop once it knows how long a step takes."""

    seconds_between_saves = float("inf")

    def __init__(self, seconds: float):
        self._seconds = seconds
        self.marks: list[tuple[float, int]] = []

    def resume(self, blank: Callable[[], State]) -> None:
        return None

    def save(self, state: State) -> None:
        pass

    def log(self, step: int, info: Info) -> None:
        self.marks.append((now := time.perf_counter(), step))
        if len(self.marks) >= _PILOT_CALLS and now - self.marks[0][0] >= self._seconds:
            raise _Enough


class _Clocked(FolderRecorder):
    """Also keeps the time that the steps have taken over all starts, and a curve of the loss."""

    def __init__(self, folder: Path, steps: int, minutes: float):
        super().__init__(folder, steps, lambda params: None, minutes)
        self.clock = remembered(folder / CLOCK_FILE, lambda: {"seconds": 0.0, "losses": []})
        self._since: float | None = None
        self._recent: list[float] = []

    def log(self, step: int, info: Info) -> None:
        super().log(step, info)
        now, curve = time.perf_counter(), self.clock["losses"]
        self.clock["seconds"] += now - (self._since or now)
        self._since = now
        self._recent.append(float(info.loss))
        if step >= (len(curve) + 1) * self._steps / _POINTS_OF_A_CURVE:
            curve.append((step, float(np.mean(self._recent))))
            self._recent = []

    def save(self, state: State) -> None:
        super().save(state)
        write_json(self.folder / CLOCK_FILE, sealed(self.clock))
        self._since = time.perf_counter()


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Runs and resumes trainings, each in a folder of its own.

    Attributes:
        paces: Where the time of each kind of step is kept, once it has been measured.
        minutes: The time between checkpoints.
    """

    paces: Path
    minutes: float

    def _pace_file(self, name: str, flow: Flow) -> Path:
        devices = jax.device_count(), jax.devices()[0].device_kind
        recipe = with_steps(flow, _PILOT_STEPS).recipe.flatten()
        corruption = describe(flow.channel)[0]["name"]
        return self.paces / f"{name}-{digest(recipe, flow.shape, corruption, devices)}.json"

    def steps(self, name: str, flow: F, job_of: Callable[[F], Job], seconds: float) -> int:
        """How many steps of the method ``name`` fit into that time, on this machine."""

        def measure() -> dict[str, Any]:
            recorder = _Pilot(min(seconds, _PILOT_SECONDS))
            with contextlib.suppress(_Enough):
                train(job_of(with_steps(flow, _PILOT_STEPS)), recorder, progress=False)
            times, steps = np.diff(recorder.marks[_WARM_UP_CALLS:], axis=0).T
            return {"seconds_per_step": float(np.median(times / steps))}

        pace = remembered(self._pace_file(name, flow), measure)["seconds_per_step"]
        return max(1, round(seconds / pace))

    def planned(
        self, folder: Path, name: str, flow: F, job_of: Callable[[F], Job], seconds: float | None
    ) -> F:
        """The flow with the steps that fit, or with its own. Every later start gets the same."""

        def choose() -> dict[str, Any]:
            steps = self.steps(name, flow, job_of, seconds) if seconds else None
            return flow.recipe.override({"train.steps": steps}).flatten()

        recipe = Recipe().override(remembered(folder / "recipe.json", choose))
        return dataclasses.replace(flow, recipe=recipe)

    def fit(
        self, folder: Path, name: str, flow: F, job_of: Callable[[F], Job], seconds: float | None
    ) -> tuple[Job, Trained]:
        """Plan and run. A training that outlasts a pilot gives the pace of later ones."""
        job = job_of(self.planned(folder, name, flow, job_of, seconds))
        is_new = not (folder / CLOCK_FILE).exists()
        trained = self.run(folder, job)
        if is_new and trained.seconds > 2 * _PILOT_SECONDS:
            pace = {"seconds_per_step": trained.seconds / job.steps}
            write_json(self._pace_file(name, flow), sealed(pace))
        return job, trained

    def generator(
        self,
        folder: Path,
        x: Rows,
        settings: Mapping[str, Any],
        seed: int,
        seconds: float | None = None,
        width: float = 1.0,
    ) -> Trained:
        """A generative model of the examples ``x``, whose network has that relative ``width``."""
        examples = read_examples(x, "The examples")
        flow = prepare_generator(examples, settings, seed)
        narrower = {"network.width": max(2, round(width * flow.recipe.network.width))}
        flow = dataclasses.replace(flow, recipe=flow.recipe.override(narrower))
        return self.fit(
            folder, "generator", flow, lambda f: generator_job(f, examples, seed), seconds
        )[1]

    def oracle(
        self, folder: Path, flow: Flow, clean: Rows, seed: int, seconds: float | None = None
    ) -> tuple[Job, Trained]:
        """A restorer that is trained on clean examples, corrupted afresh in each step."""
        examples = read_examples(clean, "The clean examples")
        return self.fit(
            folder, "oracle", flow, lambda f: supervised_job(f, examples, seed), seconds
        )

    def run(self, folder: Path, job: Job) -> Trained:
        """Run or resume a job whose steps are settled."""
        warn_of_cpu(job, "")
        recorder = _Clocked(folder, job.steps, self.minutes)
        with contextlib.closing(recorder):
            params = jax.device_get(train(job, recorder).ema)
        return Trained(job.flow, params, recorder.clock["seconds"])
