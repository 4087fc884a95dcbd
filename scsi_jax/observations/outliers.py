"""Gross outliers: the few rows that lie far beyond all others, such as a slipped unit or a marker.

A row's distance is that of its farthest value from the median, in units of a robust spread. In a
tail that falls as a power, the logarithm of the ratio of two successive distances is at most
exponential, with Hill's estimate as its mean. Rows beyond a gap many times that long are outliers.
So a heavy tail stays, however far it reaches.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from scsi_jax.core.batch import Batch
from scsi_jax.errors import warn
from scsi_jax.io.options import listing
from scsi_jax.observations.arrays import row_blocks
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import grid_shape
from scsi_jax.spaces.units import Units

_FEWEST_ROWS = 20
_SAMPLED_VALUES = 2**19
_TAIL_SHARE, _SHORTEST_TAIL = 0.05, 10  # of the rows, for Hill's estimate
_SURPRISE = 12.0  # in mean gaps, which chance exceeds about once in 10,000 tables
_LEAST_RATIO, _MOST_RATIO = 5, 1000  # that a gap needs, for the lightest and the heaviest tails
# More than a few rows may be a rare kind of example, and so must stand further apart.
_FEW, _RATIO_FOR_MORE, _MOST_SHARE = 3, 100, 0.05


class Outliers(NamedTuple):
    """What `without_outliers` found.

    Attributes:
        rows: The outliers.
        usual: The values that would not make a row one, for each of ``y``, the latents and the
            covariates.
        note: Which they are, in words.
    """

    rows: Int[np.ndarray, " outliers"]
    usual: tuple[Bounds, ...] = ()
    note: str = ""


def _parts(batch: Batch) -> list[np.ndarray]:
    covariates = [] if batch.covariates is None else [batch.covariates]
    return [batch.y, *batch.latents.values(), *covariates]


def _units(sample: Float[np.ndarray, "n *shape"]) -> Units:
    """Of each column, or of each colour of images. Where most values are equal, of the others."""
    shape = sample.shape[1:]
    shape = shape[len(grid_shape(shape)) :] if len(shape) > 1 else shape
    found = []
    for column in sample.reshape(-1, math.prod(shape)).T.astype(float):
        column = column[~np.isnan(column)]
        middle = np.median(column) if len(column) else np.nan
        gaps = np.sort(abs(column - middle))
        if len(moved := gaps[gaps > 0]):
            found.append((middle, gaps[len(gaps) * 4 // 5] or moved[(len(moved) - 1) // 2]))
        else:
            found.append((middle, np.inf))
    return Units(*(np.reshape(moment, shape) for moment in zip(*found, strict=True)))


def _distances(values: np.ndarray, units: Units) -> Float[np.ndarray, "n value"]:
    """As logarithms, and 0 for a value that is near or was not seen."""
    with np.errstate(over="ignore"):
        return np.log(np.fmax(abs(values - units.shift) / units.scale, 1)).reshape(len(values), -1)


def _edge(distances: Float[np.ndarray, " n"]) -> float:
    """The distance beyond which a row is an outlier."""
    most = max(1, int(_MOST_SHARE * len(distances)))
    tail = max(_SHORTEST_TAIL, int(_TAIL_SHARE * len(distances)))
    far = np.sort(distances)[::-1][: most + tail + 1].astype(float).clip(max=1e3)
    sums = np.r_[0, far.cumsum()]
    count = np.arange(most + 1)  # of the outliers, so that far[count] is the farthest other row
    hill = (sums[count + tail] - sums[count]) / tail - far[count + tail]
    least = np.where(count > _FEW, _RATIO_FOR_MORE, _LEAST_RATIO)
    edges = far[count] + np.clip(_SURPRISE * hill, np.log(least), np.log(_MOST_RATIO))
    return float(edges[np.flatnonzero(np.r_[True, far[:most] > edges[1:]])[-1]])


def _named(observations: Observations, rows: np.ndarray, rank: Callable[[Batch], Any]) -> str:
    """These rows in words, with the value of the first that ``rank`` puts highest."""
    row, first = int(rows[0]), observations.take(rows[:1])
    at = int(rank(first).argmax())
    value = np.concatenate([part.ravel() for part in _parts(first)])[at]
    column = at if at < first.y.size else None
    place = observations.locate(row, column)
    what = f"{value:.6g}" if column is not None else f"the latent or covariate {value:.6g}"
    others = f" The same holds for {'rows' if rows[2:].size else 'row'} {listing(rows[1:])}."
    return f"Row {row} lies far beyond the others, with {what} ({place}).{others * (len(rows) > 1)}"


def _by_row(observations: Observations, function: Callable[[Batch], Any]) -> np.ndarray:
    blocks = row_blocks(observations.y.shape)
    return np.concatenate([function(observations.take(rows)) for rows in blocks])


def find_outliers(observations: Observations) -> Outliers:
    """By ``y``, the latents and the covariates. It reads a few rows at a time."""
    if len(observations) < _FEWEST_ROWS:
        return Outliers(np.zeros(0, int))
    count = max(_FEWEST_ROWS, _SAMPLED_VALUES // math.prod(observations.schema.shape))
    units = [_units(part) for part in _parts(observations.spread(count).all())]

    def distances(batch: Batch) -> Float[np.ndarray, "n value"]:
        return np.hstack(list(map(_distances, _parts(batch), units)), dtype=np.float32)

    farthest = _by_row(observations, lambda batch: distances(batch).max(axis=1))
    edge = _edge(farthest)
    rows = np.flatnonzero(farthest > edge)
    ranges = ((np.nan_to_num(shift), scale * np.exp(edge)) for shift, scale in units)
    usual = tuple(Bounds(shift - reach, shift + reach) for shift, reach in ranges)
    return Outliers(rows, usual, _named(observations, rows, distances) if len(rows) else "")


def without_outliers(observations: Observations, purpose: str) -> tuple[Observations, Outliers]:
    """The other rows. A warning says that the outliers were left out of ``purpose``."""
    found = find_outliers(observations)
    if not len(found.rows):
        return observations, found
    note = (
        f"{found.note} Such rows are left out of {purpose}. Correct them, or mark such values as "
        "missing. If they are real, work on a scale such as arcsinh."
    )
    warn(note)
    kept = np.delete(np.arange(len(observations)), found.rows)
    return observations.selected(kept), found._replace(note=note)


def is_beyond(y: Float[np.ndarray, "n *shape"], usual: Bounds) -> Bool[np.ndarray, "n *shape"]:
    return (y < usual.low) | (y > usual.high)


def about_extrapolation(observations: Observations, usual: Sequence[Bounds]) -> str:
    """Names the rows that would have been outliers among those of a fit, if there are any."""

    def is_far(batch: Batch) -> Bool[np.ndarray, "n value"]:
        parts = list(map(is_beyond, _parts(batch), usual))
        for latent in parts[1 : 1 + len(batch.latents)]:
            latent[:] = False  # A network may serve far beyond these, and checks them itself.
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    if not is_far(observations.survey.extremes).any():
        return ""
    rows = np.flatnonzero(_by_row(observations, lambda batch: is_far(batch).any(axis=1)))
    return (
        f"{_named(observations, rows, is_far)} The model has learnt nothing so far out, "
        "so do not trust its results for such rows. Check their values and their units."
    )
