"""The scores of a model's estimates against a known truth."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from ml_collections import ConfigDict

from scsi_jax.diagnostics import metrics, perceptual
from scsi_jax.experiments.data.synthetic import moons_width
from scsi_jax.experiments.datasets import TestSet
from scsi_jax.spaces.shapes import grid_shape, is_image
from scsi_jax.spaces.units import filled

Metric = Callable[[np.ndarray, np.ndarray], float]
Scores = dict[str, dict[str, float]]

_SSIM_WINDOW = 7
_MOST_CLIPPED = 0.02  # of the true values
_OCTAVES = 3  # Coarser ones are seldom wrong.


def _power(octave: int, estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(metrics.power_by_octave(estimate, truth)[octave])


def _in_range_of_truth(metric: Metric, estimate: np.ndarray, truth: np.ndarray) -> float:
    """Metrics of images clip to [0, 1]. A truth in other units is first stretched to that."""
    if np.mean((truth < 0) | (truth > 1)) <= _MOST_CLIPPED:
        return metric(estimate, truth)
    low, width = truth.min(), np.ptp(truth) or 1
    return metric((estimate - low) / width, (truth - low) / width)


def basic(config: ConfigDict, truth: np.ndarray) -> dict[str, Metric]:
    """The metrics that suit the data and cost next to nothing."""
    chosen: dict[str, Metric] = {"mse": metrics.mse}
    if is_image(shape := truth.shape[1:]) and min(grid_shape(shape)) >= _SSIM_WINDOW:
        own: dict[str, Metric] = {"psnr": metrics.psnr, "ssim": metrics.ssim}
        own["sharpness"] = metrics.sharpness
        for i in range(min(_OCTAVES, int(np.log2(max(grid_shape(shape)))) - 1)):
            own[f"power_{i + 1}"] = functools.partial(_power, i)
        chosen |= {name: functools.partial(_in_range_of_truth, each) for name, each in own.items()}
    if config.data.name == "two_moons" and not config.data.path:
        chosen["arm_width"] = lambda estimate, truth: moons_width(estimate) / moons_width(truth)
    return chosen


@functools.cache
def load(name: str, weights: str) -> Metric:
    """An entry of ``evaluate.metrics``. Its network, if it has one, is loaded once."""
    return metrics.wasserstein if name == "wasserstein" else perceptual.load_metric(name, weights)


def score(found: Mapping[str, np.ndarray], test: TestSet, chosen: Mapping[str, Metric]) -> Scores:
    """Each metric of each estimate. A gap counts as black in an image, and else as its mean."""
    y, estimates = found["observed"], dict(found)
    estimates["observed"] = np.nan_to_num(y) if is_image(y.shape[1:]) else filled(y)
    if y.shape != test.truth.shape:
        del estimates["observed"]
    return {
        row: {name: float(metric(x, test.truth)) for name, metric in chosen.items()}
        for row, x in estimates.items()
    }


def markdown(lines: Sequence[Sequence[str]]) -> str:
    """A table under its first line, which also reads well as plain text."""
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    ruled = lines[0], ["-" * width for width in widths], *lines[1:]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in ruled)


def format_table(scores: Scores, digits: int = 4) -> str:
    """A row for each estimate, and a column for each metric."""
    names = list(dict.fromkeys(name for row in scores.values() for name in row))
    rows = (
        [label, *(f"{row[name]:.{digits}g}" if name in row else "" for name in names)]
        for label, row in scores.items()
    )
    return markdown([["", *names], *rows])
