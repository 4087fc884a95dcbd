"""The valley in the radii of Kepler's planets, with and without their error bars as covariates."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import scsi_jax as scsi
from benchmarks.catalogues.study import Figure, Measures, fit, graded, means

_RADII, _WINDOW = (1.35, 1.8, 2.4), 0.07  # a peak, the valley and a peak; in log radius


def valley(log_radius: np.ndarray) -> float:
    """The count in the valley, over the geometric mean of those at the two peaks."""
    first, low, second = (np.sum(abs(log_radius - np.log(r)) < _WINDOW) for r in _RADII)
    return float(low / np.sqrt(first * second))


def measure(path: Path, seed: int) -> Measures:
    with np.load(path) as file:
        y, std = np.log(file["radius"])[:, None], (file["error"] / file["radius"])[:, None]
    found = {"The valley of the raw radii": valley(y)}
    for way, facts in (("known", {}), ("covariates", {"covariates": std})):
        model = fit(y, scsi.channels.error_bars(), seed, known=std, **facts)
        found[f"The valley, with `{way}`"] = valley(model.generate(200_000))
        found |= graded(model, f"with `{way}`")
    return found


def figures(runs: list[Measures]) -> Iterator[Figure]:
    raw, *plain, depth, gap, consistent, wrong = means()(runs)
    yield from (raw, *plain, depth._replace(most=raw.found), gap, consistent)
    yield wrong._replace(most=0)
