"""Rows with negative weights become rows with positive ones, by cell resampling.

The rows are put in the order of a k-d tree, where neighbours are alike. Isotonic regression of
their cumulative weight then cancels each negative weight against the nearest positive ones. A
difference is less certain than what remains of it, so the remainder is merged into fewer and
heavier rows. Each stretch so keeps both ``Σw`` and ``Σw²``, and any bootstrap stays right.
"""

import numpy as np
from jaxtyping import Float, Int

from scsi_jax.errors import InputError, warn

MOST_COLUMNS = 8  # With more, no row has near neighbours.

_WINDOW = 200  # rows, over which ``Σw²`` is kept
_HEAVIEST = 10  # times the usual weight. Where nearly all cancels, one row would outweigh the rest.
_MOST_UNCANCELLED = 6  # standard deviations, by which the weights of a stretch may sum below zero

Weights = Float[np.ndarray, " n"]


def _order(points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
    """The leaves of a k-d tree of the ranks, in turn. Gaps lie apart from all values."""
    from scipy.spatial import KDTree
    from scipy.stats import rankdata

    ranks = np.nan_to_num(rankdata(points, axis=0, nan_policy="omit") / len(points), nan=-1)
    shuffled = np.random.default_rng(0).permutation(len(points))  # Ties may come sorted by sign.
    return shuffled[KDTree(ranks[shuffled], leafsize=1).indices]


def without_negative(points: Float[np.ndarray, "n d"], weight: Weights, name: str) -> Weights:
    """Weights of zero or more, with nearly the same sum in every region.

    Args:
        points: All that is known of each row.
        weight: Of any sign.
        name: What the rows are, for a message.
    """
    from scipy.ndimage import uniform_filter1d
    from scipy.optimize import isotonic_regression

    if weight.min() >= 0:
        return weight
    _require_cancellable(points, weight, name)
    w = weight[order := _order(points)] / abs(weight).max()
    totals = np.r_[0, np.cumsum(w)]
    rising = isotonic_regression(totals).x.clip(0, totals[-1])
    rising[0], rising[-1] = 0, totals[-1]
    _warn_of_a_deficit(totals, w, name)
    net = np.where(w > 0, np.diff(rising), 0)
    squares, sums = (uniform_filter1d(a, _WINDOW) for a in (w**2, net))
    unit = np.minimum(squares / np.maximum(sums, 1e-300), _HEAVIEST * np.median(w[w > 0]))
    chance = np.minimum(net / np.maximum(unit, 1e-300), 1)
    is_kept = np.diff(np.floor(np.r_[0, np.cumsum(chance)] + 0.5)) > 0  # systematic resampling
    found = np.empty_like(w)
    found[order] = is_kept * np.maximum(unit, net)
    return found * weight.sum() / found.sum()


def _require_cancellable(points: np.ndarray, weight: Weights, name: str) -> None:
    first = int(np.argmax(weight < 0))
    if weight.sum() <= np.sqrt(np.sum(weight**2)):
        raise InputError(
            f"The weight of row {first} is {weight[first]:g}, and those of all {name} add up to "
            f"{weight.sum():.3g}, which leaves nothing above their noise. Negative weights "
            "subtract a background: check its size."
        )
    if points.shape[1] > MOST_COLUMNS:
        raise InputError(
            f"The weight of row {first} is {weight[first]:g}. Negative weights are cancelled "
            f"against similar {name}, which needs rows of up to {MOST_COLUMNS} numbers with their "
            f"facts, and these have {points.shape[1]:,}. Let the simulator add the background."
        )


def _warn_of_a_deficit(totals: Float[np.ndarray, " n+1"], w: Weights, name: str) -> None:
    """Where the cumulative weight falls by more than luck allows."""
    low = int(np.argmax(drop := np.maximum.accumulate(totals) - totals))
    high = int(np.argmax(totals[: low + 1]))
    if drop[low] > _MOST_UNCANCELLED * np.sqrt(np.sum(w[high:low] ** 2)):
        warn(
            f"Among {low - high:,} similar {name}, the negative weights far outweigh the positive "
            "ones. No law is negative, so the excess is taken from their neighbours. Check the "
            "size and the shape of the background."
        )
