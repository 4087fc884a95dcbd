"""Short descriptions of examples, in which a two-sample test has power.

Distances between whole images or spectra are set by their content, and barely move when the noise
or the sharpness is wrong. Differences between neighbours show both. Values are standardised, and
NaN means "not seen".
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from scsi_jax.spaces.shapes import grid_shape, with_channel_axis

RESOLUTION = 0.01  # Structure finer than this share of the data's spread is ignored.

_MOST_CELLS = 64
_SHORTEST_AXIS = 8
_BLOCK = 64  # Rows of a kernel matrix held at once.

Examples = Float[np.ndarray, "n *shape"]
Points = Float[np.ndarray, "n d"]


def typical_distance(a: Points, b: Points) -> float:
    """The median distance between matching rows that differ, or infinity if none does."""
    distances = np.linalg.norm(a - b, axis=1)
    distances = distances[distances > RESOLUTION]
    return float(np.median(distances)) if distances.size else np.inf


def crowding(x: Points) -> Float[np.ndarray, "n 1"]:
    """The log number of points near each point, weighted by a Gaussian of width 1.

    A law that is too diffuse has too many points in sparse places, wherever those are. This one
    number collects the evidence that a kernel on positions would scatter over all of them.
    """
    halves = np.sum(x**2, axis=1) / 2
    counts = np.empty((len(x), 1))
    for start in range(0, len(x), _BLOCK):
        rows = slice(start, start + _BLOCK)
        exponents = x[rows] @ x.T - halves[rows, None] - halves
        counts[rows, 0] = np.exp(exponents.clip(-30, 0)).sum(axis=1)
    return np.log(counts)


def coarse_values(x: Examples) -> Float[np.ndarray, "n value"]:
    """Means over at most 64 cells, for each colour. A narrow table keeps its columns as they are.

    If anything is missing, the share seen of each cell follows.
    """
    grid = grid_shape(x.shape[1:])
    seen = ~np.isnan(x)
    totals, counts = np.where(seen, x, 0), seen.astype(x.dtype)
    for axis, size in enumerate(grid, start=1):
        cells = min(size, round(_MOST_CELLS ** (1 / len(grid))))
        starts = np.arange(cells) * size // cells
        totals, counts = (np.add.reduceat(a, starts, axis=axis) for a in (totals, counts))
    totals, counts = (a.reshape(len(x), -1) for a in (totals, counts))
    means = totals / np.maximum(counts, 1)
    return means if seen.all() else np.hstack([means, counts / np.maximum(counts.max(axis=0), 1)])


def textures(x: Examples) -> Float[np.ndarray, "n summary"]:
    """Each example's level, share not seen, and the log size of its differences at many scales.

    Examples with fewer than 8 values along every axis have no such summaries.
    """
    x = x.reshape(len(x), *with_channel_axis(x.shape[1:]))
    axes = [axis for axis in range(1, x.ndim - 1) if x.shape[axis] >= _SHORTEST_AXIS]
    if not axes:
        return np.empty((len(x), 0))
    level = _mean_of_seen(x)
    columns = [level, _mean_of_seen(np.isnan(x).astype(x.dtype))]
    columns.append(_log_rms(x - level.reshape(-1, *[1] * (x.ndim - 1))))
    for axis in axes:
        columns.extend(_roughness(np.moveaxis(x, axis, 1)))
    if x.shape[-1] > 1:
        columns.append(_log_rms(np.diff(np.diff(x, axis=axes[0]), axis=-1)))
    return np.stack(columns, axis=1)


def _roughness(x: Examples) -> Iterator[Float[np.ndarray, " n"]]:
    """Long lags see the signal's shapes, and high orders see little but the noise."""
    for lag in (4, 16):
        if 2 * lag <= x.shape[1]:
            yield _log_rms(x[:, lag:] - x[:, :-lag])
    first = np.diff(x, axis=1)
    second = np.diff(first, axis=1)
    fourth = np.diff(second, n=2, axis=1)
    yield from map(_log_rms, (first, second, fourth))
    yield np.log(_mean_of_seen(np.abs(second)) + RESOLUTION)  # Beside the RMS, it shows the tails.


def _log_rms(x: Examples) -> Float[np.ndarray, " n"]:
    return np.log(np.sqrt(_mean_of_seen(x * x)) + RESOLUTION)


def _mean_of_seen(x: Examples) -> Float[np.ndarray, " n"]:
    x = x.reshape(len(x), -1)
    with np.errstate(all="ignore"):
        if x.size and np.isfinite(means := x.mean(axis=1)).all():
            return means
    totals = np.fmax(x, 0).sum(axis=1) + np.fmin(x, 0).sum(axis=1)  # Far quicker than nansum.
    return totals / np.maximum(np.count_nonzero(x == x, axis=1), 1).astype(x.dtype)
