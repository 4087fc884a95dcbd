"""Iterative Bayesian unfolding (D'Agostini, 1995): EM for a histogram of ``x``.

With ``R[j, i]`` the simulated chance that cell ``i`` of ``x`` gives bin ``j`` of ``y``, and ``f``
the bins' observed shares, a step is ``p ← p · Rᵀ(f / Rp)``. The customary four steps are too few
from a flat start over rough bounds, so cross-validation chooses their number.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, Int

from benchmarks.laws.sources import Rows

MOST_COLUMNS = 2  # Of x. Beyond that, a grid is too coarse or too large.

_CELLS = {1: 200, 2: 48}  # Along each axis.
_SIMULATIONS = 2_000_000
_ROWS_PER_BIN = 25
_MOST_STEPS = 500
_FOLDS = 5

Vector = Float[np.ndarray, " size"]


def _binning(y: Rows) -> tuple[Callable[[Rows], Int[np.ndarray, " n"]], int]:
    """Bins at each column's quantiles, closer in the tails, and their number."""
    count = max(2, int(min(len(y) / _ROWS_PER_BIN, 400) ** (1 / y.shape[1])))
    levels = np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2
    edges = [np.unique(np.quantile(column, levels)) for column in y.T]
    shape = [len(edge) + 1 for edge in edges]

    def bin_of(rows: Rows) -> Int[np.ndarray, " n"]:
        places = [np.searchsorted(*pair, side="right") for pair in zip(edges, rows.T, strict=True)]
        return np.ravel_multi_index(places, shape)

    return bin_of, int(np.prod(shape))


def iterates(response: Float[np.ndarray, "bin cell"], counts: Vector) -> Iterator[Vector]:
    """The cells' shares after each step from a flat start."""
    shares = np.ones(response.shape[1])
    while True:
        shares = shares * (counts / (response @ shares + 1e-300) @ response)
        shares /= shares.sum()
        yield shares


def unfold(
    rng: np.random.Generator,
    y: Rows,
    simulate: Callable[[Rows], Rows],
    low: Vector,
    high: Vector,
    draws: int,
) -> Rows:
    """Draws from the unfolded histogram on the box between ``low`` and ``high``."""
    grid = (_CELLS[len(low)],) * len(low)
    cells = int(np.prod(grid))

    def points_in(cell: Int[np.ndarray, " n"]) -> Rows:
        corners = np.column_stack(np.unravel_index(cell, grid))
        return low + (high - low) * (corners + rng.random(corners.shape)) / grid

    bin_of, bins = _binning(y)
    origins = np.arange(_SIMULATIONS) % cells
    pairs = bin_of(simulate(points_in(origins))) * cells + origins
    response = np.bincount(pairs, minlength=bins * cells).reshape(bins, cells)
    response = response / response.sum(axis=0)

    folds = np.array([np.bincount(bin_of(y[k::_FOLDS]), minlength=bins) for k in range(_FOLDS)])
    counts, scores = folds.sum(axis=0), np.zeros(_MOST_STEPS)
    for fold in folds:
        path = itertools.islice(iterates(response, counts - fold), _MOST_STEPS)
        scores += np.log(np.array(list(path)) @ response.T + 1e-9) @ fold
    shares = next(itertools.islice(iterates(response, counts), int(scores.argmax()), None))
    return points_in(rng.choice(cells, draws, p=shares))
