"""The slopes of a black box, by regression on independent standard normal inputs.

What does not stand above the regression's own noise is shrunk away, so a simulator that acts on
each value, or on its neighbours, is measured from few simulations however wide it is.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import sparse

Slopes: TypeAlias = Any
"""A matrix of NumPy, or of SciPy if few of its entries are not zero."""

SIGNIFICANT = 4.0  # standard errors, which chance seldom reaches in thousands of tests
MOST_DENSE = 2**20  # slopes. Of a larger square, only those near the diagonal are measured.
_REACH = 8  # values to each side of the diagonal
_SWEEPS = 4  # Each cuts the cross-talk between inputs by the root of inputs over simulations.
_UNRELIABLE = 0.2  # Slopes with a smaller share of signal are dropped.
_SPARSE = 0.05  # Below this share of entries, a sparse product is the faster.


def squared(slopes: Slopes) -> Slopes:
    return slopes.power(2) if sparse.issparse(slopes) else slopes**2


def dense(slopes: Slopes) -> np.ndarray:
    return slopes.toarray() if sparse.issparse(slopes) else slopes


def compact(slopes: Slopes) -> Slopes:
    is_sparse = (slopes != 0).sum() < _SPARSE * math.prod(slopes.shape)
    return sparse.csr_array(slopes) if is_sparse else dense(slopes)


def _kept_share(scores: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The James–Stein factor of squared t statistics, or 0 if chance explains their mean."""
    mean, count = scores.mean(axis), scores.size if axis is None else scores.shape[axis]
    is_real = mean > (1 + SIGNIFICANT / math.sqrt(2 * count)) ** 2
    return np.where(is_real, 1 - 1 / np.maximum(mean, 1), 0)


def _shrunk(estimate: np.ndarray, variance: np.ndarray, are_diagonals: bool) -> np.ndarray:
    """Entries that stand out stay, as do whole diagonals. The rest shrink together."""
    scores, limit = estimate**2 / variance, 2 * math.log(estimate.size) + SIGNIFICANT
    ordinary = np.minimum(scores, limit)
    share = _kept_share(ordinary, 0) if are_diagonals else np.zeros(estimate.shape[1])
    common = _kept_share(ordinary[:, share == 0]) if (share == 0).any() else 0
    share = np.maximum(share, common)
    share = np.where(share > 0.5, 1, share * (share > _UNRELIABLE)).astype("f")
    return np.where(scores > limit, estimate, share * estimate)


def regress(
    z: Float[np.ndarray, "n signal"],
    target: Float[np.ndarray, "n observed"],
    weight: Float[np.ndarray, "n observed"],
) -> tuple[Float[np.ndarray, " observed"], Slopes]:
    """Weighted least squares for each column of ``target``, by iterative thresholding.

    The entries of a square are kept by their diagonals, which wrap around.
    """
    (count, size), outputs = z.shape, target.shape[1]
    is_square, total = size == outputs, weight.sum(axis=0) + 1e-12
    is_banded = is_square and size**2 > MOST_DENSE
    offsets = np.arange(-_REACH, _REACH + 1) if is_banded else np.arange(size)
    columns = (offsets + np.arange(outputs)[:, None] * is_square) % size
    starts = np.arange(outputs + 1) * len(offsets)

    def products(weighted: np.ndarray) -> np.ndarray:
        if not is_banded:
            return np.take_along_axis(weighted.T @ z, columns, axis=1)
        padded = np.pad(z, [(0, 0), (_REACH, _REACH)], mode="wrap")
        windows = (padded[:, start : start + size] for start in range(len(offsets)))
        return np.stack([np.einsum("ni,ni->i", weighted, each) for each in windows], axis=1)

    entries, left = np.zeros(columns.shape, "f"), target
    for _ in range(_SWEEPS):
        weighted = weight * (left - (weight * left).sum(axis=0) / total)
        variance = (weighted**2).sum(axis=0) / total**2 + 1e-20
        # Least squares has then spent a degree of freedom on each slope.
        spent = (entries != 0).sum(axis=1) / count
        variance /= np.maximum(1 - spent, 0.1)
        rate = 1 if (1 + math.sqrt(spent.mean())) ** 2 < 2 else 0.5  # or the sweeps would diverge
        step = rate * products(weighted) / total[:, None]
        entries = _shrunk(entries + step, variance[:, None], is_square)
        slopes = sparse.csr_array(
            (entries.flatten(), columns.flatten(), starts.copy()), (outputs, size)
        )
        slopes.eliminate_zeros()
        slopes = compact(slopes)
        left = target - z @ slopes.T
        if not entries.any():
            break
    return (weight * left).sum(axis=0) / total, slopes
