"""Histogram matching, for samples of data that pile up at a level, such as a black background.

A smooth flow leaves grain around such a level. Wherever the law of a single value is known, a
monotone map of each channel makes the samples' law equal to it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from scsi_jax.core.batch import namespace
from scsi_jax.spaces.shapes import with_channel_axis

_KNOTS = 512  # two for each grey value of an 8-bit image
_FAR = 1e4  # in ranges of the knots: where the outermost lie, beyond any sample


class Levels(NamedTuple):
    """The knots of a piecewise linear map, for each channel."""

    found: Float[np.ndarray, "channels knots"]
    wanted: Float[np.ndarray, "channels knots"]

    def apply(self, x: Float[np.ndarray, "n *signal"]) -> Float[np.ndarray, "n *signal"]:
        columns, xp = zip(_by_channel(x), self.found, self.wanted, strict=True), namespace(x)
        return xp.stack([xp.interp(*c) for c in columns], axis=-1).reshape(x.shape).astype(x.dtype)


def _by_channel(x: np.ndarray) -> np.ndarray:
    return x.reshape(-1, with_channel_axis(x.shape[1:])[-1]).T


def piles_up(x: Float[np.ndarray, "n *signal"], share: float) -> bool:
    """Whether that share of the values are equal. NaN is not seen."""
    seen = x[~np.isnan(x)]
    return bool(seen.size and np.unique_counts(seen).counts.max() >= share * seen.size)


def _knots(found: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Beyond the last quantile the map has slope 1, unless the values pile up there."""
    shares = (np.arange(_KNOTS) + 0.5) / _KNOTS
    a = np.quantile(found.astype(float), shares)
    b = np.quantile(wanted, shares, method="inverted_cdf", weights=weights).astype(float)
    reach = _FAR * np.ptp(a)
    low, high = b[0] - reach * (b[0] != b[1]), b[-1] + reach * (b[-1] != b[-2])
    return np.array([[a[0] - reach, *a, a[-1] + reach], [low, *b, high]])


def match_levels(
    samples: Float[np.ndarray, "n *signal"],
    is_open: Bool[np.ndarray, "n *signal"],
    reference: Float[np.ndarray, "m *signal"],
) -> Levels | None:
    """The map for the values that the network chose, if each channel has some on both sides.

    ``reference`` holds true values, and NaN. Each of its positions counts as often as that
    position is open in the samples, so a mask may favour some places.
    """
    is_seen = ~np.isnan(reference)
    weights = is_seen * is_open.mean(axis=0) / np.maximum(is_seen.sum(axis=0), 1)
    knots = []
    for x, own, y, w in zip(*map(_by_channel, (samples, is_open, reference, weights)), strict=True):
        if not (w.any() and np.isfinite(x).all()):
            return None
        knots.append(_knots(x[own], y[w > 0], w[w > 0]))
    return Levels(*np.stack(knots, axis=1))
