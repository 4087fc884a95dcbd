"""The cells that restore a test split: ours, the oracle's and DPS's."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.diagnostics.verdict import Verdict
from scsi_jax.experiments import scores
from scsi_jax.experiments.comparisons.guidance import prior_settings, restore_by_dps
from scsi_jax.experiments.comparisons.trainer import Trained, with_steps
from scsi_jax.experiments.paper import cases, scoring
from scsi_jax.experiments.paper.cases import Case
from scsi_jax.experiments.paper.study import Arrays, Cell, Figures, Study, Task
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.training.job import (
    Job,
    self_consistent_job,
)
from scsi_jax.model import model_of
from scsi_jax.report import estimates
from scsi_jax.store import storage
from scsi_jax.store.identity import digest


class Restored(Cell):
    """Its arrays: the ``observed`` test examples, their ``truth``, a ``sample``, any ``mean``."""

    def scores(self, chosen: Mapping[str, str]) -> dict[str, Any]:
        """Its figures, with those metrics of its samples."""

        def sets() -> tuple[np.ndarray, np.ndarray]:
            return self.arrays["sample"], self.arrays["truth"]

        return self.figures | scoring.score(self.folder, self.file.name, chosen, sets)


def _judged(
    study: Study, task: Task, cell: Path, make: Callable[[], tuple[Arrays, Figures]]
) -> Restored:
    """The cell whose estimates ``make`` gives, with their cheap scores among its figures."""

    def judge() -> tuple[Arrays, Figures]:
        (found, figures), truth = make(), task.test.truth
        for name, metric in scores.basic(task.config, truth).items():
            figures[name] = metric(found["sample"], truth)
            if "mean" in found and name in ("mse", "psnr", "ssim"):
                figures[f"mean_{name}"] = metric(found["mean"], truth)
        arrays = {"observed": task.test.observations.all().y, "truth": truth, **found}
        return arrays, figures | {"count": len(truth)}

    file = cell / f"estimates-{digest(task.config.evaluate.count)}.npz"
    return Restored(study.finished(file, judge), file)


def _restored_by(task: Task, cell: Path, job: Job, trained: Trained) -> tuple[Arrays, Figures]:
    """Leave the trained model in its cell, and restore the test split with it."""
    model = model_of(NetworkLaw(finished(Network(job.flow, trained.params), job)))
    found = estimates(model, task.test.observations)
    verdict = task.verdict(found["sample"])
    model.law.verdict = Verdict(**verdict) if verdict else None
    storage.write(cell, model.law.archive())
    return found, {"steps": job.steps, "seconds": trained.seconds, "verdict": verdict}


def ours(study: Study, case: Case, *, share: float = 1.0, steps: int | None = None) -> Restored:
    """Self-consistent training, for that share of the study's time or for some ``steps``."""
    task = study.task(case)
    seconds = round(share * study.seconds, 6) if study.seconds and not steps else None
    cell = study.cell("scsi", case, seconds, steps)

    def job_of(flow: Flow) -> Job:
        return self_consistent_job(flow, task.observations, task.config.seed)

    def make() -> tuple[Arrays, Figures]:
        flow = with_steps(task.flow, steps) if steps else task.flow
        return _restored_by(task, cell, *study.trainer.fit(cell, "scsi", flow, job_of, seconds))

    return _judged(study, task, cell, make)


def steps_of(study: Study, case: Case) -> int:
    """Those that `ours` takes, for a sweep at equal steps."""
    return ours(study, case).figures["steps"]


def _time_of(study: Study, case: Case) -> float:
    return study.seconds or ours(study, case).figures["seconds"]


def oracle(study: Study, case: Case) -> Restored:
    """The same network and time, on clean examples that are corrupted afresh."""
    seconds, task = _time_of(study, case), study.task(case)
    cell = study.cell("oracle", case, study.seconds)

    def make() -> tuple[Arrays, Figures]:
        found = study.trainer.oracle(cell, task.flow, task.clean.train, task.config.seed, seconds)
        return _restored_by(task, cell, *found)

    return _judged(study, task, cell, make)


def _prior(study: Study) -> Trained:
    """One for all channels, with the network and the time of our model of masks."""
    seconds, task = _time_of(study, case := cases.mask()), study.task(case)
    cell = study.cell("prior", case, study.seconds, task.config.evaluate.dps_width)
    with study.working_in(cell):
        settings = prior_settings(task.config, task.flow.recipe)
        return study.trainer.generator(cell, task.clean.train, settings, task.config.seed, seconds)


def dps(study: Study, case: Case) -> Restored:
    task = study.task(case)
    settings = [task.config.evaluate[f"dps_{key}"] for key in ("width", "steps", "strengths")]

    def make() -> tuple[Arrays, Figures]:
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
