"""Whether a simulator hides the pose of its input, by a paired test on repeated simulations.

Each trial signal is simulated several times. Two outputs for one signal are *twins*, and outputs
for two signals are *strangers*. Noise alone lets a search over poses improve any match, so the
strangers are the control: a pose is hidden if the search helps twins more than it helps them.
Outputs are compared only with outputs, so a gain, a blur or a fixed shift does not count.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.alignment import align
from scsi_jax.channels.prober import Prober
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.symmetry import Rows, Symmetry

_SIGNALS, _COPIES = 16, 8
MOST_SIMULATIONS = _SIGNALS * _COPIES
_FIRST_COPIES = 2  # They clear many simulators, and one that flips at random once in 65,000.
_SIGNIFICANT = 4.5  # Student's t with 15 degrees of freedom exceeds this once in 5,000.
_ROUNDING = 1e-9
_CONTRAST = 2  # of trial signals over the sample's, so that they stand out of the noise


class Pose(NamedTuple):
    """A hidden pose.

    Attributes:
        gain: How much more the search adds to the correlation of twins than to that of strangers.
        is_uniform: Whether twins match no better as they are than in a random pose.
    """

    symmetry: Symmetry
    gain: float
    is_uniform: bool


class _Matches(NamedTuple):
    """Lin's concordance of pairs: as they are, after the search, and in a random pose."""

    before: Float[np.ndarray, "signals pairs"]
    after: Float[np.ndarray, "signals pairs"]
    at_random: Float[np.ndarray, "signals pairs"]

    @property
    def is_moved(self) -> np.ndarray:
        return self.after > self.before + _ROUNDING


def _matches(symmetry: Symmetry, y: Float[np.ndarray, "signals copies *y"], apart: int) -> _Matches:
    """Of each signal's outputs with those of the signal so many places away."""
    first, second = np.triu_indices(y.shape[1], 1)
    level = np.ma.masked_invalid(y).mean(axis=(0, 1)).filled(0)
    a, b = (v.reshape(-1, *y.shape[2:]) for v in (y[:, first], np.roll(y, apart, 0)[:, second]))
    rng = np.random.default_rng(0)

    def total(values: Rows) -> np.ndarray:
        return np.nansum(values.reshape(len(y), len(first), -1), axis=2)

    def concordance(a: Rows) -> np.ndarray:
        spread = total((a - level) ** 2 + (b - level) ** 2)
        return 1 - total((a - b) ** 2) / np.maximum(spread, np.finfo(float).tiny)

    return _Matches(*map(concordance, (a, align(symmetry, rng, a, b), symmetry.apply(rng, a))))


def _is_positive(values: Float[np.ndarray, " signals"]) -> bool:
    """Student's one-sided test."""
    return bool(
        values.mean() > _SIGNIFICANT * values.std(ddof=1) / np.sqrt(len(values)) + _ROUNDING
    )


def _test(symmetry: Symmetry, y: Float[np.ndarray, "signals copies *y"]) -> Pose | None:
    twins, strangers = _matches(symmetry, y, 0), _matches(symmetry, y, 1)
    gain = ((twins.after - twins.before) - (strangers.after - strangers.before)).mean(axis=1)
    # A random sign also leaves much to gain, but no pose then makes twins alike.
    usual = strangers.after[strangers.is_moved].sum() / max(strangers.is_moved.sum(), 1)
    lead = ((twins.after - usual) * twins.is_moved).mean(axis=1)
    if not (_is_positive(gain) and _is_positive(lead)):
        return None
    kept = (twins.before - twins.at_random).mean(axis=1)
    return Pose(symmetry, float(gain.mean()), not _is_positive(kept))


def _trial_signals(rng: np.random.Generator, sample: Rows) -> Rows:
    """Each unlike the others, and positive where the sample is.

    One term has the sample's covariance, and so survives a blur. The other is white.
    """
    weights = rng.normal(size=(_SIGNALS, len(sample))) / np.sqrt(len(sample))
    rows = rng.integers(len(sample), size=(_SIGNALS, *sample.shape[1:]))
    mean, least = sample.mean(axis=0), sample.min(axis=0)
    terms = np.tensordot(weights, sample - mean, 1) + np.take_along_axis(sample - mean, rows, 0)
    return np.maximum(mean + _CONTRAST * terms, np.where(least < 0, -np.inf, least))


def hidden_poses(
    prober: Prober, sample: Rows, bounds: Bounds | None, symmetries: list[Symmetry]
) -> list[Pose]:
    """Those of the symmetries by which the simulator moves its input at random.

    Args:
        prober: Runs the channel. The copies of a signal share one row of its ``known``.
        sample: Examples that are roughly like signals.
        bounds: No trial leaves them.
    """
    x = _trial_signals(prober.rng, sample)
    x = bounds.clip(x) if bounds else x

    def outputs(copies: int) -> np.ndarray:
        each = np.repeat(np.arange(_SIGNALS), copies)
        return prober(x[each], rows=each).seen.reshape(_SIGNALS, copies, *x.shape[1:])

    y = outputs(_FIRST_COPIES)
    if not (suspects := [s for s in symmetries if _matches(s, y, 0).is_moved.any()]):
        return []
    y = np.concatenate([y, outputs(_COPIES - _FIRST_COPIES)], axis=1)
    return [pose for symmetry in suspects if (pose := _test(symmetry, y))]
