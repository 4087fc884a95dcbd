"""What `fit` leaves in a work directory beside the model: figures and pictures."""

import dataclasses
import functools
import logging
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from scsi_jax import pictures, plots
from scsi_jax.errors import InputError
from scsi_jax.methods import magnitudes
from scsi_jax.methods.calibration import MOST_ROWS, calibrate
from scsi_jax.methods.law import Law
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi import samplers
from scsi_jax.model import Model
from scsi_jax.observations.observations import Observations
from scsi_jax.plots.volumes import middle_planes
from scsi_jax.store.workdir import ledger, write_metrics

_LOG = logging.getLogger(__name__)
_PICTURED_VALUES = 2**16
_MOST_PICTURED = 4000
_FEWEST_DRAWS = 1024  # in all, for a calibration
_TOO_DEAR = "No calibration report: it would be long beside this training. Use calibrate()."


def estimates(model: Model, observations: Observations) -> dict[str, np.ndarray]:
    """The observations, with NaN where unseen, then a sample and the mean for each."""
    names = ("sample", "mean")[: 1 + model.law.has_mean]
    found = {name: model.law.estimates(observations, name, 0) for name in names}
    found = {name: magnitudes.of_signals(model.law, x) for name, x in found.items()}
    return {"observed": magnitudes.of_observations(model.law, observations.all()), **found}


def draw(folder: Path, name: str, save: Callable[[Path], Any] | Figure) -> None:
    """Put a picture into the work directory, unless a file of the user's has its name."""
    record, file = ledger(folder), folder / "pictures" / f"{name}.png"
    try:
        record.require_free(file)
    except InputError as error:
        _LOG.warning("A picture is left out. %s", error)
        return
    with record.replacing(file) as draft:
        plots.save(save, draft) if isinstance(save, Figure) else save(draft)


def calibration(folder: Path, law: Law, examples: Observations) -> tuple[Any, str]:
    """The calibration on examples of the learnt prior, for ``metrics.json`` and to print."""
    try:
        found = calibrate(law, examples)
    except InputError as error:
        return None, f"No calibration report. {error}"
    draw(folder, "calibration", found.plot)
    return dataclasses.asdict(found), str(found)


def picture_of(model: Model, panels: dict[str, np.ndarray], columns: Any) -> Figure:
    """Of examples side by side. Volumes show a plane, and rows of categories their shares."""
    categories = model.space.categories
    panels = {name: middle_planes(x) for name, x in panels.items()}
    if not categories or model.space.is_image:
        return plots.examples(panels, columns=columns)
    labels = categories.labels[0] if len(set(categories.labels)) == 1 else None
    panels = {name: x for name, x in panels.items() if name != "mean"}
    return plots.categories(panels, columns=columns, labels=labels)


def _pictures(folder: Path, model: Model, problem: Problem, checked: Observations) -> None:
    most = int(np.clip(_PICTURED_VALUES // math.prod(model.shape), 10, _MOST_PICTURED))
    law = model.law
    most = law.affordable(most)
    if not law.is_local:  # Large images have a picture of their own.
        panels = estimates(model, problem.observations.spread(most))
        draw(folder, "restored", picture_of(model, panels, model.columns))
    if problem.replicas:
        draw(folder, "law", plots.law(model))
    if model.verdict and model.verdict.gap is not None and not model.verdict.consistent:
        draw(folder, "differences", model.verdict.plot)
    elif ledger(folder).owns(outdated := folder / "pictures" / "differences.png"):
        outdated.unlink()  # A longer training has closed the gap.
    compared = law.last_comparison
    if compared is None and problem.max_simulations is None:
        compared = law.resimulate(checked.spread(most), seed=0)
    if compared is not None:
        panels = {"observed": compared.real.y, "simulated from the model": compared.simulated.y}
        panels = {name: magnitudes.for_comparison(law, y) for name, y in panels.items()}
        draw(folder, "check", picture_of(model, panels, problem.schema.columns))


def _own_calibration(folder: Path, law: Law, checked: Observations) -> tuple[Any, str]:
    if (count := law.affordable(MOST_ROWS)) < _FEWEST_DRAWS:
        return None, _TOO_DEAR
    restored = samplers.restored_examples(law, checked.spread(count), seed=1)
    return calibration(folder, law, restored)


def write(
    folder: Path, model: Model, problem: Problem, started: float, whole: Observations
) -> None:
    """``whole`` are the observations before any patches were cut. The metrics come last."""
    checked = problem.split()[1] or problem.observations
    figures: dict[str, Any] = {
        "steps": model.law.steps,
        "clean_examples": model.clean_examples,
        "simulations": model.simulations,
        "efficiency": model.efficiency,
        "check": model.verdict and dataclasses.asdict(model.verdict),
    }
    try:
        _pictures(folder, model, problem, checked)
        if model.law.is_posterior and problem.max_simulations is None:
            figures["calibration"], figures["summary"] = _own_calibration(
                folder, model.law, checked
            )
    except InputError as error:
        _LOG.warning("The model is saved, but its report is incomplete. %s", error)
    if model.law.is_local:
        whole = whole.marked_as(model.law.schema)
        draw(folder, "restored", functools.partial(pictures.of_frame, model.law, whole))
    write_metrics(folder, {"seconds": round(time.monotonic() - started, 1), **figures})
