"""The part of ``x`` that no observation shows, from a channel's `Structure` and the rows' masks.

No test can find a fault there, and the law there is whatever its training started from. Noise and
masks that vary hide nothing from a whole set of rows, so they are never reported. Nothing is
simulated.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics import widening
from scsi_jax.diagnostics.blind_directions import along, column_names
from scsi_jax.diagnostics.summaries import Examples
from scsi_jax.diagnostics.verdict import Undecided
from scsi_jax.diagnostics.widening import Widening
from scsi_jax.io.options import listing
from scsi_jax.observations.arrays import row_blocks
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.shapes import grid_shape
from scsi_jax.spaces.space import Space
from scsi_jax.store.storage import Archive

_FAINT = 0.05  # A wave is lost if a blur leaves less of its height.
# In cycles per pixel. A blur that loses less than the whole finest octave is mild.
_MILD, _FINEST = 0.25, 0.5
_CLEAR = 0.6  # of a cut-off: lower frequencies are seen well
_WAVES = 64  # along each axis, at which a blur is looked at
_LEAST_SHARE = 0.02  # of a grid. A network fills in a few dead pixels as it does all other gaps.
_MOST_ROWS, _MOST_VALUES = 2000, 2**24  # whose masks are read
_FOR_A_SPECTRUM = 2**21  # values
_MOST_BRIDGED = 4  # lines of k-space to either side, that the maps of many coils mix


class Linear(NamedTuple):
    """To first order, ``y`` follows ``matrix @ (x / unit)``."""

    matrix: Float[np.ndarray, "observed value"]
    unit: Float[np.ndarray, "*signal"]


class Instrument(NamedTuple):
    """What a law knows of its channel.

    Attributes:
        space: That of ``x``.
        kernel: A blur, in a form of `Structure.kernel`, if one was declared or measured.
        linear: The channel's linear response, if it was declared or measured.
        is_symmetric: Whether the law is held to be alike in all places, or under other moves. Then
            what is seen in one place tells of the others.
    """

    channel: Channel
    space: Space
    kernel: Any
    linear: Callable[[], Linear | None]
    is_symmetric: bool


class NullSpace(NamedTuple):
    """Such a part in words, why it is lost with the remedy, and what widens draws there."""

    feature: str
    reason: str
    widening: Widening | None

    @property
    def undecided(self) -> Undecided:
        draws = "posterior and posterior_std add a guess of its range"
        draws = draws if self.widening else "posterior draws vary too little in it"
        return Undecided(self.feature, self.reason.format(f"It rests on the start, and {draws}."))

    def state(self) -> Archive:
        arrays = self.widening._asdict() if self.widening else {}
        header = {"feature": self.feature, "reason": self.reason}
        return Archive(header, {name: np.asarray(values) for name, values in arrays.items()})

    @classmethod
    def from_state(cls, state: Archive) -> Self:
        found = Widening(**state.arrays) if state.arrays else None
        return cls(state.header["feature"], state.header["reason"], found)


def null_space(
    instrument: Instrument, observations: Observations, x: Examples | None
) -> NullSpace | None:
    """The first kind that the channel has. Without restored examples ``x``, nothing is widened."""
    if x is not None:
        x = x[: max(1, _FOR_A_SPECTRUM // x[0].size)].astype(float)
        x = x.reshape(len(x), *instrument.space.grid, -1) if np.isfinite(x).all() else None
    if instrument.channel.structure.operator:
        return _in_k_space(instrument, observations, x)
    schema = observations.schema
    return (
        _under_the_mask(instrument, observations, x)
        or _of_fine_detail(instrument, schema, x)
        or _of_too_few_values(instrument, schema, x)
    )


def _never_seen(masks: Iterable[Bool[np.ndarray, "n *shape"]]) -> Bool[np.ndarray, "*shape"] | None:
    """The places that no mask shows, unless that is only the luck of a few rows.

    Luck would also leave many that just one row shows, as in Good and Turing's estimate.
    """
    counts: Any = 0
    for block in masks:
        if (counts := counts + block.sum(axis=0)).all():
            return None
    is_lost = counts == 0
    return is_lost if is_lost.sum() > 2 * np.sum(counts == 1) and counts.any() else None


def _some(observations: Observations) -> Observations:
    count = np.clip(_MOST_VALUES // math.prod(observations.schema.shape), 1, _MOST_ROWS)
    count = min(len(observations), int(count))
    return observations.selected(np.arange(count) * len(observations) // count)


def _under_the_mask(
    instrument: Instrument, observations: Observations, x: Examples | None
) -> NullSpace | None:
    space, schema = instrument.space, observations.schema
    if instrument.is_symmetric or not schema.masked or schema.shape != space.shape:
        return None
    some = _some(observations)
    is_lost = _never_seen(~np.isnan(some.take(rows).y) for rows in row_blocks(some.y.shape))
    if is_lost is None or (space.grid and is_lost.mean() < _LEAST_SHARE):
        return None
    if space.is_table:
        feature = f"the law of {listing(np.array(column_names(space))[is_lost.ravel()].tolist())}"
    else:
        first = tuple(np.argwhere(is_lost)[0, : len(space.grid)].tolist())
        feature = f"the law of {is_lost.mean():.0%} of the values, from {first} on"
    reason = "no row sees them. {} Vary the mask between examples, or give a few clean examples."
    return NullSpace(feature, reason, None if x is None else widening.of_values(x, is_lost))


def _in_k_space(
    instrument: Instrument, observations: Observations, x: Examples | None
) -> NullSpace | None:
    operator, some = instrument.channel.structure.operator, _some(observations)

    def reached(row: int) -> Bool[np.ndarray, "1 H W"]:
        batch = some.take(np.array([row]))
        scan = operator.scan(batch._replace(y=np.nan_to_num(batch.y)).rows(0))
        reach = min(len(scan.data) // 2, _MOST_BRIDGED)
        seen = ndimage.maximum_filter(np.asarray(scan.mask) > 0, 2 * reach + 1, mode="wrap")
        if instrument.space.channels == 1:  # Opposite waves of a real image are conjugate.
            seen |= np.roll(seen[::-1, ::-1], 1, (0, 1))
        return seen[None]

    is_lost = None if instrument.is_symmetric else _never_seen(map(reached, range(len(some))))
    if is_lost is None or is_lost.mean() < _LEAST_SHARE:
        return None
    return NullSpace(
        f"{is_lost.mean():.0%} of k-space",
        "no scan samples it. {} Vary the mask between scans, or give a few full scans as clean=.",
        None if x is None else widening.of_waves(x, ~is_lost, is_lost, is_k_space=True),
    )


def _is_fixed(schema: Schema) -> bool:
    """Whether nothing says that the instrument changes from row to row, but for its noise."""
    return not schema.latents and (schema.error_bars or not schema.known)


def _cut_offs(kernel: Any, rank: int) -> Float[np.ndarray, " rank"]:
    """Along each axis of a grid, the highest frequency that the blur lets through."""
    kernel = np.asarray(kernel, float)
    if kernel.ndim == 1:
        return np.repeat(_cut_offs(kernel[None], 1), rank)
    kernel = kernel if kernel.ndim > 2 else kernel[..., None]
    waves = [
        np.fft.fftfreq(_WAVES) if side > 1 else np.array([_FINEST]) for side in kernel.shape[:-1]
    ]
    passed = kernel
    for own in waves:  # Each pass turns the first axis into frequencies, and puts it last.
        passed = np.tensordot(
            passed, np.exp(2j * np.pi * np.outer(range(len(passed)), own)), (0, 0)
        )
    size = abs(passed).reshape(len(passed), -1)
    is_passed = (size >= _FAINT * size.max(axis=1, keepdims=True)).reshape(passed.shape).any(axis=0)
    found = [abs(own[at]).max() for own, at in zip(waves, np.nonzero(is_passed), strict=True)]
    return np.array([_FINEST] * rank + found)[-rank:] + 0.5 / _WAVES  # halfway to the next wave


def _strides(instrument: Instrument, schema: Schema) -> Float[np.ndarray, " rank"]:
    """How many times coarser than that of ``x`` the grid of ``y`` is, if it always lies alike."""
    grid, coarse = instrument.space.grid, grid_shape(schema.shape)
    is_sampled = instrument.channel.structure.back_project and len(coarse) == len(grid)
    if not (is_sampled and _is_fixed(schema)) or np.any(np.mod(grid, coarse)):
        return np.ones(len(grid))
    return np.divide(grid, coarse)


def _of_fine_detail(instrument: Instrument, schema: Schema, x: Examples | None) -> NullSpace | None:
    space = instrument.space
    if space.is_table:
        return None
    rank, strides = len(space.grid), _strides(instrument, schema)
    of_blur = (
        np.full(rank, _FINEST) if instrument.kernel is None else _cut_offs(instrument.kernel, rank)
    )
    if not np.any(is_cut := (highest := np.minimum(of_blur, _FINEST / strides)) <= _MILD):
        return None
    lengths: dict[int, list[str]] = {}
    for letter, frequency, counts in zip(space.axes.replace("C", ""), highest, is_cut, strict=True):
        if counts:
            lengths.setdefault(round(1 / frequency), []).append(letter)
    parts = (
        f"{length} pixels" + f" along {' and '.join(letters)}" * (len(letters) < rank)
        for length, letters in lengths.items()
    )
    feature = f"the detail in waves shorter than {', or '.join(parts)}"
    if np.all(of_blur[is_cut] > highest[is_cut]):
        reason = (
            "the grid of y is too coarse. {} Shift it between examples, or give clean examples."
        )
    else:
        reason = "the blur removes it. {} That is the limit of this instrument's resolution."
    if x is None:
        return NullSpace(feature, reason, None)
    each = zip(widening.frequencies(space.grid), highest, is_cut, strict=True)
    beyond = functools.reduce(np.maximum, (f / most for f, most, counts in each if counts))
    return NullSpace(feature, reason, widening.of_waves(x, beyond < _CLEAR, beyond >= 1, False))


def _of_too_few_values(
    instrument: Instrument, schema: Schema, x: Examples | None
) -> NullSpace | None:
    size, seen = math.prod(instrument.space.shape), math.prod(schema.shape)
    if seen >= size or instrument.is_symmetric or not _is_fixed(schema):
        return None
    linear, structure = instrument.linear(), instrument.channel.structure
    if not (linear or structure.linear or structure.back_project):
        return None
    feature = f"the law along {size - seen:,} of the {size:,} directions of x"
    if linear and instrument.space.is_table and size - seen == 1:
        lost = np.linalg.svd(linear.matrix)[2][-1]
        feature = f"the law of {along(lost, column_names(instrument.space))}"
    return NullSpace(
        feature,
        f"each row measures the same {seen:,}. {{}} Vary the instrument between examples and give "
        "how as latents, or give a few clean examples.",
        None if x is None or linear is None else widening.of_directions(x, *linear),
    )
