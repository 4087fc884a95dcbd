"""The cells that generate images: ours, the two rivals', and a generator of clean data."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.diagnostics.metrics import sharpness
from scsi_jax.errors import require_between
from scsi_jax.experiments.comparisons import ambient as ambient_diffusion
from scsi_jax.experiments.comparisons import em_posterior
from scsi_jax.experiments.comparisons.trainer import LEAST_SHARE, Trained
from scsi_jax.experiments.paper import cases, restoring, scoring
from scsi_jax.experiments.paper.cases import Case
from scsi_jax.experiments.paper.study import Arrays, Cell, Figures, Study, Task
from scsi_jax.io.lazy import Rows
from scsi_jax.loading import load_model
from scsi_jax.methods.scsi.generator import GenerativeLaw
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import calibrated
from scsi_jax.observations.arrays import to_float
from scsi_jax.observations.reading import read_examples
from scsi_jax.store import storage
from scsi_jax.store.identity import digest
from scsi_jax.store.workdir import remembered

_MOST_LESSONS = 500  # restorations, which are kept and scored against their truth
_MOST_COMPARED = 40_000  # clean training images, to which a Fréchet distance is taken

Made = tuple[Trained, np.ndarray, Rows | None]
"""A model with the time of all its stages, its samples, and any restorations that it learnt."""


def sample_count(task: Task) -> int:
    """A third of the training split at the most, which leaves the rest to compare with."""
    return max(2, min(task.config.evaluate.count, len(task.clean.train) // 3))


def _references(task: Task) -> dict[str, np.ndarray]:
    (train, test), most = task.clean, task.config.evaluate.count
    others = min(len(train) - sample_count(task), _MOST_COMPARED)
    return {"test": test[:most], "training": train[:others]}


def _distances(
    task: Task, cell: Path, chosen: Mapping[str, str], x: Callable[[], np.ndarray]
) -> dict[str, float]:
    found: dict[str, float] = {}
    for split, images in _references(task).items():
        label = split, task.config.evaluate.count
        scores = scoring.score(cell, label, chosen, lambda: (x(), to_float(images)))  # noqa: B023
        found |= {f"{name}_to_{split}": value for name, value in scores.items()}
    return found


def sizes(task: Task) -> dict[str, int]:
    return {"count": sample_count(task), **{k: len(x) for k, x in _references(task).items()}}


def floor(study: Study, chosen: Mapping[str, str]) -> dict[str, float]:
    """The distances of as many clean images, which are in neither set that they are compared to."""
    task = study.task(case := cases.mask())
    others = to_float(task.clean.train[-sample_count(task) :])
    return _distances(task, study.cell("floor", case), chosen, lambda: others)


@dataclasses.dataclass(frozen=True)
class Generated(Cell):
    """Its arrays: ``samples``, and any restorations that it learnt (``lessons``) and ``truth``."""

    task: Task

    def scores(self, chosen: Mapping[str, str]) -> dict[str, Any]:
        arrays = self.arrays
        found = _distances(self.task, self.folder, chosen, lambda: arrays["samples"])
        clean = to_float(self.task.clean.train[: len(arrays["samples"])])
        found["sharpness"] = sharpness(arrays["samples"], clean)
        if "lessons" in arrays:
            pair = arrays["lessons"], arrays["truth"]
            own = scoring.score(self.folder, "lessons", chosen, lambda: pair)
            found |= {f"{name}_of_restorations": value for name, value in own.items()}
        return found | self.figures


def _judged(study: Study, task: Task, cell: Path, make: Callable[[], Made]) -> Generated:
    """The cell whose model and samples ``make`` gives."""

    def judge() -> tuple[Arrays, Figures]:
        trained, samples, lessons = make()
        arrays = {"samples": samples}
        if lessons is not None:
            rows = np.arange(0, len(lessons), -(-len(lessons) // _MOST_LESSONS))
            arrays |= {"lessons": lessons[rows], "truth": to_float(task.clean.train[rows])}
        steps, verdict = trained.flow.recipe.train.steps, task.verdict(samples)
        return arrays, {"steps": steps, "seconds": trained.seconds, "verdict": verdict}

    file = cell / f"samples-{digest(sample_count(task))}.npz"
    return Generated(study.finished(file, judge), file, task)


def _sample(task: Task, cell: Path, trained: Trained, x: Rows) -> np.ndarray:
    """Leave the generator of the examples ``x`` in its cell, and draw the samples to score."""
    examples = read_examples(x, "The examples")
    generator = GenerativeLaw(calibrated(Network(trained.flow, trained.params), examples, True))
    storage.write(cell, generator.archive())
    return generator.generate(sample_count(task), task.config.seed, None)


def require_possible(study: Study) -> None:
    """Refuse any method's settings before the first of them trains."""
    config = study.task(cases.mask()).config
    require_between(0, 1, "()", **{"evaluate.restorer_share": config.evaluate.restorer_share})
    em_posterior.require_possible(config)
    ambient_diffusion.require_possible(config)


def ours(study: Study, case: Case, estimate: str = "sample") -> Generated:
    """Train a restorer, restore every observation, and give a generator the time that is left.

    With the ``"mean"`` as the estimate it gives up fine texture, as Ambient Diffusion does.
    """
    task, method = study.task(case), "generator" if estimate == "sample" else "means"
    share = task.config.evaluate.restorer_share
    cell = study.cell(method, case, study.seconds, study.seconds and share)

    def make() -> Made:
        restorer = restoring.ours(study, case, share=share)

        def restore() -> dict[str, Any]:
            law, observations = load_model(restorer.folder).law, task.observations
            law.estimates(observations.spread(law.block_size(len(observations))), estimate, 0)
            started = time.perf_counter()  # now that it is compiled
            x = law.estimates(observations, estimate, task.config.seed)
            return {"x": x, "seconds": time.perf_counter() - started}

        restored = remembered(cell / "restored.npz", restore)
        spent = restorer.figures["seconds"] + float(restored["seconds"])
        left = study.seconds and max(study.seconds - spent, LEAST_SHARE * study.seconds)
        settings, x = study.generator_settings(case), restored["x"]
        trained = study.trainer.generator(cell, x, settings, task.config.seed, left)
        return trained._replace(seconds=spent + trained.seconds), _sample(task, cell, trained, x), x

    return _judged(study, task, cell, make)


def _time_of(study: Study, case: Case) -> float:
    return study.seconds or ours(study, case).figures["seconds"]


def _linear(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The rivals' samplers are written for the linear interpolant."""
    is_edm = settings.get("transport.interpolant") == "edm"
    return {k: v for k, v in settings.items() if not (is_edm and k.startswith("transport."))}


def em(study: Study, case: Case) -> Generated:
    """At the paper's size it takes the time that it needs, so each round draws for every row."""
    seconds = study.seconds if study.size == "paper" else _time_of(study, case)
    task = study.task(case)
    own = [task.config.evaluate[f"em_{key}"] for key in ("rounds", "share", "steps", "iterations")]
    cell = study.cell("em", case, study.seconds, own)

    def make() -> Made:
        data = task.config, task.observations, _linear(study.generator_settings(case))
        trained, draws = em_posterior.train_em(study.trainer, cell, *data, seconds)
        return trained, _sample(task, cell, trained, draws), draws

    return _judged(study, task, cell, make)


def ambient(study: Study, case: Case) -> Generated:
    seconds, task = _time_of(study, case), study.task(case)
    cell = study.cell("ambient", case, study.seconds, task.config.evaluate.ambient_share)

    def make() -> Made:
        config, seen, settings = task.config, task.observations, study.generator_settings(case)
        trained = ambient_diffusion.train_ambient(
            study.trainer, cell, config, seen, _linear(settings), seconds
        )
        samples = ambient_diffusion.generate_by_ambient(config, trained, seen, sample_count(task))
        return trained, samples, None

    return _judged(study, task, cell, make)


def clean(study: Study, width: float = 1.0) -> Generated:
    """The same generator, or one of a relative ``width``, with all of the time on clean data."""
    task = study.task(case := cases.mask())
    cell = study.cell("clean", case._replace(name="images"), study.seconds, width)

    def make() -> Made:
        data = task.clean.train, study.generator_settings(case), task.config.seed
        trained = study.trainer.generator(cell, *data, study.seconds, width)
        return trained, _sample(task, cell, trained, task.clean.train), None

    return _judged(study, task, cell, make)
