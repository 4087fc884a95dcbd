"""Outliers in frames: values so far from all others that they can only be markers or faults.

A star is none, however bright, since its wings lead up to it.
"""

import numpy as np
from jaxtyping import Bool, Float

# In units of `noise_scale`. This is 9,000 stds of the noise, up to which float32 bears the rest.
_FARTHEST = 2e4
_GAP = 30  # The flank of a star with a std of 0.7 pixels falls by less from one value to the next.
_SAMPLED = 2**18


def noise_scale(y: Float[np.ndarray, "... width"]) -> float:
    """The lower quartile of the steps between neighbours that differ, or 0 if none do.

    For Gaussian noise it is 0.45 stds.
    """
    rows = y.reshape(-1, y.shape[-1])
    steps = abs(np.diff(rows[:: 1 + y.size // _SAMPLED]))
    steps = steps[steps > 0]
    return float(np.quantile(steps, 0.25, method="lower")) if steps.size else 0.0


def _beyond_a_gap(distances: np.ndarray, unit: float) -> np.ndarray:
    """Those that are very large, and many times as large as the next one, or that lie beyond."""
    is_far = distances > _FARTHEST * unit
    ladder = np.r_[distances[~is_far].max(initial=unit), np.sort(distances[is_far])]
    return distances >= ladder[1:][ladder[1:] / _GAP > ladder[:-1]].min(initial=np.inf)


def find_outliers(y: Float[np.ndarray, "n *grid"]) -> Bool[np.ndarray, "n *grid"]:
    """Whole frames, and single values, in frames of one colour. NaN is skipped."""
    is_seen, found = ~np.isnan(y), np.zeros(y.shape, bool)
    if not (unit := noise_scale(y)):
        return found
    # Outliers are large, so the lower quartile by size is none even where they are half of all.
    seen = y[is_seen]
    offsets = np.where(is_seen, y - seen[np.argpartition(abs(seen), n := len(seen) // 4)[n]], 0)
    found[_beyond_a_gap(np.median(abs(offsets).reshape(len(y), -1), axis=1), unit)] = True
    offsets[found] = 0
    found = is_seen & (found | _beyond_a_gap(offsets, unit) | _beyond_a_gap(-offsets, unit))
    return found & (2 * found.sum() <= len(seen))  # Most of the values cannot be the exception.
