"""The cells that restore a test split: ours, the oracle's and DPS's."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.diagnostics.consistency import Verdict
from scsi_jax.experiments import scores
from scsi_jax.experiments.comparisons.guidance import prior_settings, restore_by_dps
from scsi_jax.experiments.comparisons.timing import Trained, digest, remembered, with_steps
from scsi_jax.experiments.paper import cases, scoring
from scsi_jax.experiments.paper.cases import Case
from scsi_jax.experiments.paper.study import Study, Task
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.preparation import prepare_generator
from scsi_jax.methods.scsi.training.job import (
    Job,
    generator_job,
    self_consistent_job,
    supervised_job,
)
from scsi_jax.model import model_of
from scsi_jax.observations.reading import read_examples
from scsi_jax.report import estimates
from scsi_jax.store import storage

Estimates = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Restored:
    """A finished cell.

    Attributes:
        folder: Where it is kept.
        figures: Its steps, its seconds, its verdict and the cheap scores.
        file: The ``observed`` test examples, their ``truth``, a ``sample`` and any ``mean``.
    """

    folder: Path
    figures: dict[str, Any]
    file: Path

    @property
    def arrays(self) -> Estimates:
        return remembered(self.file, dict)

    def scores(self, chosen: Mapping[str, str]) -> dict[str, Any]:
        """Its figures, with those metrics of its samples."""

        def sets() -> tuple[np.ndarray, np.ndarray]:
            return self.arrays["sample"], self.arrays["truth"]

        return self.figures | scoring.score(self.folder, self.file.name, chosen, sets)


def _judged(
    study: Study, task: Task, cell: Path, make: Callable[[], tuple[Estimates, dict[str, Any]]]
) -> Restored:
    file = cell / f"estimates-{digest(task.config.evaluate.count)}.npz"

    def judge() -> dict[str, Any]:
        with study.working_in(cell):
            (found, figures), truth = make(), task.test.truth
            arrays = {"observed": task.test.observations.all().y, "truth": truth, **found}
            arrays = remembered(file, lambda: {k: x.astype(np.float32) for k, x in arrays.items()})
        for name, metric in scores.basic(task.config, truth.shape[1:]).items():
            figures[name] = metric(arrays["sample"], truth)
            if "mean" in arrays and name in ("mse", "psnr", "ssim"):
                figures[f"mean_{name}"] = metric(arrays["mean"], truth)
        return figures | {"count": len(truth)}

    return Restored(cell, remembered(file.with_suffix(".json"), judge), file)


def _network_cell(
    study: Study,
    case: Case,
    method: str,
    cell: Path,
    job_of: Callable[[Flow], Job],
    seconds: float | None,
    steps: int | None = None,
) -> Restored:
    task = study.task(case)

    def make() -> tuple[Estimates, dict[str, Any]]:
        flow = with_steps(task.flow, steps) if steps else task.flow
        job, trained = study.trainer.fit(cell, method, flow, job_of, seconds)
        model = model_of(NetworkLaw(finished(Network(job.flow, trained.params), job)))
        found = estimates(model, task.test.observations)
        verdict = task.verdict(found["sample"])
        model.verdict = verdict and Verdict(**verdict)  # type: ignore[assignment]
        storage.write(cell, model.law.archive())
        return found, {"steps": job.steps, "seconds": trained.seconds, "verdict": verdict}

    return _judged(study, task, cell, make)


def ours(study: Study, case: Case, *, share: float = 1.0, steps: int | None = None) -> Restored:
    """Self-consistent training, for that share of the study's time or for some ``steps``."""
    task = study.task(case)
    seconds = round(share * study.seconds, 6) if study.seconds and not steps else None

    def job_of(flow: Flow) -> Job:
        return self_consistent_job(flow, task.observations, task.config.seed)

    cell = study.cell("scsi", case, seconds, steps)
    return _network_cell(study, case, "scsi", cell, job_of, seconds, steps)


def steps_of(study: Study, case: Case) -> int:
    """Those that `ours` takes, for a sweep at equal steps."""
    return ours(study, case).figures["steps"]


def _time_of(study: Study, case: Case) -> float:
    return study.seconds or ours(study, case).figures["seconds"]


def oracle(study: Study, case: Case) -> Restored:
    """The same network and time, on clean examples that are corrupted afresh."""
    seconds, task = _time_of(study, case), study.task(case)

    def job_of(flow: Flow) -> Job:
        examples = read_examples(task.clean.train, "The clean examples")
        return supervised_job(flow, examples, task.config.seed)

    cell = study.cell("oracle", case, study.seconds)
    return _network_cell(study, case, "oracle", cell, job_of, seconds)


def _prior(study: Study) -> Trained:
    """One for all channels, with the network and the time of our model of masks."""
    seconds, task = _time_of(study, case := cases.mask()), study.task(case)
    seed, examples = task.config.seed, read_examples(task.clean.train, "The clean examples")

    def job_of(flow: Flow) -> Job:
        return generator_job(flow, examples, seed)

    cell = study.cell("prior", case, study.seconds, task.config.evaluate.dps_width)
    with study.working_in(cell):
        flow = prepare_generator(examples, prior_settings(task.config, task.flow.recipe), seed)
        return study.trainer.fit(cell, "generator", flow, job_of, seconds)[1]


def dps(study: Study, case: Case) -> Restored:
    task = study.task(case)
    settings = [task.config.evaluate[f"dps_{key}"] for key in ("width", "steps", "strengths")]

    def make() -> tuple[Estimates, dict[str, Any]]:
        flow, params, seconds = study.prior = study.prior or _prior(study)
        found = restore_by_dps(task.config, flow, params, task.clean.train, task.test)
        return {"sample": found.x}, {
            "steps": flow.recipe.train.steps,
            "seconds": seconds,
            "verdict": task.verdict(found.x),
            "strength": found.strength,
            "sampling_seconds": found.seconds,
        }

    return _judged(study, task, study.cell("dps", case, study.seconds, settings), make)
