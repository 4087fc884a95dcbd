"""Finite differences with common random numbers: are observations enough like their signals?

The simulator is run on observations in place of signals, several times with the same randomness.
The differences between its outputs then hold its response, and little of its noise. A transport
can start from ``y`` if that response is near the identity.
"""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.linalg import hadamard

from scsi_jax.channels.prober import Prober
from scsi_jax.core.channel import as_observed
from scsi_jax.core.structure import Structure
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.units import filled, robust_units

_ROWS_OF_A_TABLE, _OTHER_EXAMPLES = 256, 8
# How much y moves when x does, and how far from x it lies in units of its spread. A blur, a mask or
# a weak gain stays inside these. On a grid a transport is far the better route, so they are wider.
_SLOPES = {True: (0.3, 2.5), False: (0.02, 5.0)}
_FARTHEST = {True: 1.5, False: 5.0}
_LEAST_OWN_SLOPE = 0.05  # of a column of y to that column of x alone
_MOST_TIES = 0.03  # the chance that two rows hold the same value
_MOST_OUTSIDE = 0.9  # the share of a column of y that may lie outside the bounds of x
# In spreads: noise on x, so that any ties are the simulator's doing, and the finite difference.
_DITHER, _STEP = 0.01, 0.5


def _ties(y: Float[np.ndarray, "n column"]) -> Float[np.ndarray, " column"]:
    """For each column that varies, the chance that two of its values are equal."""

    def chance(column: np.ndarray) -> float:
        counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
        return np.sum(counts * (counts - 1)) / counts.sum() ** 2 if len(counts) > 1 else 0.0

    return np.array([chance(column) for column in y.T])


def _slope(moved: np.ndarray, by: np.ndarray, axis: int | None) -> np.ndarray:
    """NaN where nothing moved. Signs in place of squares keep a far value from deciding it."""
    by = np.where(np.isnan(moved), 0, by)
    with np.errstate(invalid="ignore"):
        return np.nansum(moved * np.sign(by), axis) / np.abs(by).sum(axis)


def most_simulations(table: bool) -> int:
    """How many examples `measure` may simulate."""
    return 3 * _ROWS_OF_A_TABLE if table else 2 * _OTHER_EXAMPLES


def measure(
    prober: Prober, sample: Float[np.ndarray, "n *signal"], bounds: Bounds | None, table: bool
) -> Structure:
    """The channel's structure, with ``like_signal`` and ``discrete`` decided.

    ``like_signal=True`` alone is not enough for a table with repeated values, whose noise may
    flatten it, as clipping and sparse counts do.

    Args:
        prober: Runs the channel, and holds the ``known`` facts of the sample.
        sample: Observations with the signal's shape.
        bounds: No trial leaves them.
        table: Whether each column is a quantity of its own.
    """
    facts = prober.channel.structure

    def decided(like_signal: bool, discrete: bool = False) -> Structure:
        discrete = discrete if facts.discrete is None else facts.discrete
        return dataclasses.replace(facts, like_signal=like_signal, discrete=discrete)

    rows = np.arange(_ROWS_OF_A_TABLE if table else _OTHER_EXAMPLES) % len(sample)
    real, count, axis, rng = sample[rows], len(rows), 0 if table else None, np.random.default_rng(0)
    y, seen = filled(real), real.reshape(count, -1)
    x = bounds.clip(y) if bounds else y
    is_tied = _ties(seen[: len(sample)]) > _MOST_TIES if table else np.zeros(1, bool)
    if facts.like_signal is False:
        return decided(False)
    is_declared = facts.like_signal and (facts.discrete is not None or not is_tied.any())
    if is_declared or prober.channel.embed is not as_observed:  # An embed places y beside x.
        return decided(True)
    if np.any(np.mean((x != y).reshape(count, -1), axis) > _MOST_OUTSIDE):
        return decided(False)

    spread = robust_units(y).scale if table else np.std(y) or 1.0
    x = x + _DITHER * spread * rng.normal(size=x.shape)
    inputs = [x, np.roll(x, 1, axis=0)]
    if table:  # Orthogonal patterns of signs, so that one column's move says nothing of another's.
        signs = hadamard(_ROWS_OF_A_TABLE)[
            :count, 1 + np.arange(x[0].size) % (_ROWS_OF_A_TABLE - 1)
        ]
        inputs.append(x + _STEP * spread * signs.reshape(x.shape))
    inputs = [bounds.clip(each) if bounds else each for each in inputs]
    outputs = []
    for each in inputs:
        found = prober(each, 0, rows=rows)
        if not found.detected.any():
            return decided(True)  # the probe before training says what is wrong
        outputs.append(found.seen.reshape(count, -1))
    inputs = [each.reshape(count, -1) for each in inputs]

    (low, high), slope = (
        _SLOPES[table],
        _slope(outputs[1] - outputs[0], inputs[1] - inputs[0], axis),
    )
    offset = np.ma.median(np.ma.masked_invalid(outputs[0] - inputs[0]), axis)
    far = np.ma.filled(np.abs(offset) > _FARTHEST[table] * np.ravel(spread), False)
    unlike = far | (slope < low) | (slope > high)
    if table:
        unlike |= _slope(outputs[2] - outputs[0], inputs[2] - inputs[0], 0) < _LEAST_OWN_SLOPE
        unlike &= np.ptp(y.reshape(count, -1), axis=0) > 0
    if np.any(unlike):
        return decided(False)
    return decided(True, bool(table and np.any(is_tied & (_ties(outputs[0]) > _MOST_TIES))))
