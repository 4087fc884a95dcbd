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
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi import samplers
from scsi_jax.methods.scsi.model import Restorer
from scsi_jax.methods.scsi.training.forecast import restorable
from scsi_jax.model import Model, Posterior
from scsi_jax.observations.observations import Observations
from scsi_jax.store.workdir import ledger, write_metrics

_LOG = logging.getLogger(__name__)
_PICTURED_VALUES = 2**16
_MOST_PICTURED, _MOST_CALIBRATED = 4000, 2000
_FEWEST_RESTORED = 16
_FEWEST_DRAWS = 1024  # in all, for a calibration
_TOO_DEAR = "No calibration report: it would be long beside this training. Use calibrate()."


def affordable(model: Model, wanted: int) -> int:
    """How many examples one part of the report may restore, in proportion to the training."""
    if not isinstance(model, Restorer):
        return wanted
    found = restorable(model._network.flow, model._network.params, wanted)
    return min(wanted, max(found, _FEWEST_RESTORED))


def estimates(model: Model, observations: Observations) -> dict[str, np.ndarray]:
    """The observations, with NaN where unseen, then a sample and the mean for each."""
    names = ("sample", "mean")[: 1 + pictures.has_mean(model)]
    found = {name: model._estimates(observations, name, 0) for name in names}
    return {"observed": observations.all().y, **found}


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


def calibration(folder: Path, posterior: Posterior, examples: Observations) -> tuple[Any, str]:
    """The calibration on examples of the learnt prior, for ``metrics.json`` and to print."""
    try:
        found = posterior._calibrate(examples)
    except InputError as error:
        return None, f"No calibration report. {error}"
    draw(folder, "calibration", found.plot)
    return dataclasses.asdict(found), str(found)


def _pictures(folder: Path, model: Model, problem: Problem, checked: Observations) -> None:
    most = int(np.clip(_PICTURED_VALUES // math.prod(model.shape), 10, _MOST_PICTURED))
    most = affordable(model, most)
    if not model._is_of_frames:  # which have a picture of their own
        panels = estimates(model, problem.observations.spread(most))
        draw(folder, "restored", plots.examples(panels, columns=model.columns))
    if problem.replicas:
        draw(folder, "law", plots.law(model))
    if model._checked is None and problem.max_simulations is None:
        model._checked = model._resimulate(checked.spread(most), seed=0)
    if model._checked is not None:
        real, simulated = model._checked
        panels = {"observed": real.y, "simulated from the model": simulated.y}
        draw(folder, "check", plots.examples(panels, columns=problem.schema.columns))


def _own_calibration(folder: Path, model: Posterior, checked: Observations) -> tuple[Any, str]:
    if (count := affordable(model, _MOST_CALIBRATED)) < _FEWEST_DRAWS:
        return None, _TOO_DEAR
    restored = samplers.restored_examples(model, checked.spread(count), seed=1)
    return calibration(folder, model, restored)


def write(
    folder: Path, model: Model, problem: Problem, started: float, whole: Observations
) -> None:
    """``whole`` are the observations before any patches were cut. The metrics come last."""
    checked = problem.split()[1] or problem.observations
    figures: dict[str, Any] = {
        "steps": model._network.flow.recipe.train.steps if isinstance(model, Restorer) else 0,
        "clean_examples": model.clean_examples,
        "simulations": model.simulations,
        "efficiency": model.efficiency,
        "check": model.verdict and dataclasses.asdict(model.verdict),
    }
    try:
        _pictures(folder, model, problem, checked)
        if isinstance(model, Posterior) and problem.max_simulations is None:
            figures["calibration"], figures["summary"] = _own_calibration(folder, model, checked)
    except InputError as error:
        _LOG.warning("The model is saved, but its report is incomplete. %s", error)
    if model._is_of_frames:
        draw(folder, "restored", functools.partial(pictures.of_frame, model, whole))
    write_metrics(folder, {"seconds": round(time.monotonic() - started, 1), **figures})
