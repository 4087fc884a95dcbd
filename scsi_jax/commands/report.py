"""Scores and pictures of a trained model."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from scsi_jax.commands.datasets import RunData, TestSet
from scsi_jax.data.synthetic import moons_width
from scsi_jax.errors import InputError
from scsi_jax.evaluation import metrics
from scsi_jax.evaluation.consistency import FEWEST_PAIRS, compare
from scsi_jax.evaluation.plots import plot_examples
from scsi_jax.model import Model
from scsi_jax.posterior import Posterior
from scsi_jax.shapes import Shape, grid_shape, is_image
from scsi_jax.training.defaults import is_table
from scsi_jax.training.observations import Observations

Metric = Callable[[np.ndarray, np.ndarray], float]
Scores = dict[str, dict[str, float]]

_PICTURED_VALUES = 2**16
_SSIM_WINDOW = 7


def basic_metrics(config: ConfigDict, shape: Shape) -> dict[str, Metric]:
    """The metrics that suit the data and cost next to nothing."""
    chosen: dict[str, Metric] = {"mse": metrics.mse}
    if is_image(shape) and min(grid_shape(shape)) >= _SSIM_WINDOW:
        chosen |= {"psnr": metrics.psnr, "ssim": metrics.ssim, "sharpness": metrics.sharpness}
    if config.data.name == "two_moons" and not config.data.path:
        chosen["arm_width"] = lambda estimate, truth: moons_width(estimate) / moons_width(truth)
    return chosen


def estimates(model: Model, observations: Observations) -> dict[str, np.ndarray]:
    """The observations, with NaN where unseen, then a sample and the mean for each."""
    found = {"observed": observations.take(np.arange(len(observations)))[0]}
    for name in ("sample", "mean") if model._drift.recipe.transport.has_mean else ("sample",):
        found[name] = np.concatenate(list(model._estimates(observations, name, seed=0)))
    return found


def score(found: Mapping[str, np.ndarray], test: TestSet, chosen: Mapping[str, Metric]) -> Scores:
    """Each metric of each estimate. Unseen values of the observations count as zero."""
    filled = {**found, "observed": np.nan_to_num(found["observed"])}
    if filled["observed"].shape != test.truth.shape:
        del filled["observed"]
    return {
        row: {name: float(metric(x, test.truth)) for name, metric in chosen.items()}
        for row, x in filled.items()
    }


def format_table(scores: Scores) -> str:
    """A Markdown table that also reads well as plain text."""
    names = list(dict.fromkeys(name for row in scores.values() for name in row))
    rows = [["", *names]] + [
        [label, *(f"{row[name]:.4g}" if name in row else "" for name in names)]
        for label, row in scores.items()
    ]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def kind_of(x: np.ndarray) -> str:
    """How examples like these are drawn."""
    return "points" if is_table(x) else "images" if is_image(x.shape[1:]) else "curves"


def save_picture(
    path: Path, panels: dict[str, np.ndarray], columns: tuple[str, ...] | None = None
) -> None:
    first, *_, last = panels.values()
    kind = kind_of(first if first.shape[1:] == last.shape[1:] else last)
    path.parent.mkdir(parents=True, exist_ok=True)
    plot_examples(path, panels, kind=kind, columns=columns)


def report_check(folder: Path, model: Model, data: RunData) -> tuple[dict[str, Any] | None, str]:
    """The verdict on the held-out observations, for ``metrics.json`` and to print."""
    if data.held_out is None or len(data.held_out) < FEWEST_PAIRS:
        return None, f"No verdict: it needs {FEWEST_PAIRS} held-out observations or more."
    pair = model._resimulate(data.held_out, seed=0)
    observed, simulated = map(model._drift.observed_units.unstandardise, pair)
    panels = {"observed": observed, "restored, then simulated": simulated}
    save_picture(folder / "pictures" / "check.png", panels, data.columns)
    verdict = compare(*pair)
    return dataclasses.asdict(verdict), str(verdict)


def report_calibration(folder: Path, posterior: Posterior, restored: Any) -> tuple[Any, str]:
    """The calibration on examples of the learnt prior, for ``metrics.json`` and to print."""
    try:
        found = posterior.calibrate(restored)
    except InputError as error:
        return None, f"No calibration report. {error}"
    (folder / "pictures").mkdir(exist_ok=True)
    found.plot(folder / "pictures" / "calibration.png")
    return dataclasses.asdict(found), str(found)


def report_restoration(folder: Path, model: Model, data: RunData, config: ConfigDict) -> Scores:
    """Picture what the model restores, and score it if the run knows a truth."""
    picture, shape = folder / "pictures" / "restored.png", model._drift.shape
    columns = data.columns if shape == data.train.layout.shape else None
    if data.test is None:
        count = min(len(data.train), max(10, _PICTURED_VALUES // math.prod(shape)))
        shown = data.train.subset(np.arange(count) * len(data.train) // count)
        save_picture(picture, estimates(model, shown), columns)
        return {}
    found = estimates(model, data.test.observations)
    save_picture(picture, {**found, "truth": data.test.truth}, columns)
    return score(found, data.test, basic_metrics(config, shape))
