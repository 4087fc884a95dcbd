"""Observations as flat, standardised features, with what their facts say about their noise.

A fact with a value for each of ``y``, such as an error bar, scales that value's noise or marks a
gap. All other facts sort the rows into a few *strata*, within which the instrument is much the
same. The functions here take NumPy or JAX arrays.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from scsi_jax.core.batch import Batch, namespace
from scsi_jax.spaces.units import robust_units

_TINY, _HUGE = 1e-30, 1e30  # Their logarithms are finite in float32.
_LLOYD_ROUNDS = 10


class Rows(NamedTuple):
    """Flat observations, with NaN where unseen.

    Attributes:
        facts: Those of each row as a whole.
        marks: Those of each value.
    """

    y: Float[np.ndarray, "n observed"]
    facts: Float[np.ndarray, "n facts"]
    marks: Float[np.ndarray, "n marks observed"]

    @classmethod
    def of(cls, batch: Batch, y: Any) -> "Rows":
        """With the facts of the instrument in ``batch``. Covariates say nothing about that."""
        xp, count, shape = namespace(y), len(y), y.shape[1:]
        size, facts, marks = math.prod(shape), [xp.zeros((count, 0), "f")], []
        for fact in batch._replace(mask=None, covariates=None).conditions:
            fact = xp.nan_to_num(xp.asarray(fact).astype("f"), nan=_HUGE).clip(-_HUGE, _HUGE)
            if fact.shape[1:] in (shape, shape[:-1], (*shape[:-1], 1)) and fact[0].size > 1:
                fact = fact.reshape(*fact.shape, *[1] * (y.ndim - fact.ndim))
                marks.append(xp.broadcast_to(fact, y.shape).reshape(count, size))
            else:
                facts.append(fact.reshape(count, -1))
        y = y if batch.mask is None else xp.where(batch.mask > 0, y, xp.nan)
        stacked = xp.stack(marks, axis=1) if marks else xp.zeros((count, 0, size), "f")
        return cls(y.reshape(count, size), xp.concatenate(facts, axis=1), stacked)


class Features(NamedTuple):
    """How a row is read.

    Attributes:
        centre: That of each value of ``y``.
        spread: Its spread.
        knee: Beyond so many spreads, a value is compressed like a logarithm.
        fact_centre: That of each fact of a row.
        fact_spread: Its spread.
        strata: The standardised facts at the middle of each stratum.
        gaps: For each mark, the value that says that nothing was seen. It is NaN if none does.
        powers: The noise's variance goes with this power of each mark.
        levels: The usual logarithm of each mark.
    """

    centre: Float[np.ndarray, " observed"]
    spread: Float[np.ndarray, " observed"]
    knee: Float[np.ndarray, ""]
    fact_centre: Float[np.ndarray, " facts"]
    fact_spread: Float[np.ndarray, " facts"]
    strata: Float[np.ndarray, "strata facts"]
    gaps: Float[np.ndarray, " marks"]
    powers: Float[np.ndarray, " marks"]
    levels: Float[np.ndarray, " marks"]

    def seen(self, rows: Rows) -> Bool[np.ndarray, "n observed"]:
        is_gap = (rows.marks == self.gaps[:, None]) | (abs(rows.marks) >= _HUGE)
        return namespace(rows.y).isfinite(rows.y) & ~is_gap.any(axis=1)

    def values(self, rows: Rows) -> Float[np.ndarray, "n observed"]:
        """Standardised, and 0 where unseen."""
        xp = namespace(rows.y)
        z = xp.where(self.seen(rows), (rows.y - self.centre) / self.spread, 0).astype("f")
        return self.knee * xp.arcsinh(z / self.knee)

    def standard_facts(self, rows: Rows) -> Float[np.ndarray, "n facts"]:
        return namespace(rows.y).arcsinh((rows.facts - self.fact_centre) / self.fact_spread)

    def stratum(self, rows: Rows) -> Int[np.ndarray, " n"]:
        return _nearest(self.standard_facts(rows), self.strata)

    def log_marks(self, rows: Rows) -> Float[np.ndarray, "n marks observed"]:
        xp = namespace(rows.y)
        return xp.log(xp.maximum(abs(rows.marks), _TINY)) - self.levels[:, None]

    def noise_factor(self, rows: Rows) -> Float[np.ndarray, "n observed"]:
        """By how much its marks multiply the variance of each value."""
        exponent = (self.powers[:, None] * self.log_marks(rows)).sum(axis=1)
        return namespace(rows.y).exp(exponent.clip(math.log(_TINY) / 2, math.log(_HUGE) / 2))


def is_per_row(has_gaps: bool, marks: int) -> bool:
    """Whether each row has a noise of its own, and not that of its stratum."""
    return has_gaps or marks > 0


def _nearest(points: Any, centres: Any) -> Int[np.ndarray, " n"]:
    return ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)


def _strata(facts: Float[np.ndarray, "n facts"], kinds: int, bins: int) -> np.ndarray:
    """Each of up to ``kinds`` sets of facts, or else the centres of ``bins`` clusters (k-means)."""
    if len(distinct := np.unique(facts, axis=0)) <= kinds:
        return distinct
    centres = distinct[((np.arange(bins) + 0.5) * len(distinct) / bins).astype(int)]
    for _ in range(_LLOYD_ROUNDS):
        label = _nearest(facts, centres)
        centres = np.stack([facts[label == each].mean(axis=0) for each in np.unique(label)])
    return centres


def measure_features(real: Rows, kinds: int, bins: int) -> Features:
    """From the real rows. What the marks mean is left for simulations to show."""
    marks = real.marks.shape[1]
    usable = np.where((real.marks != 0) & (abs(real.marks) < _HUGE), abs(real.marks), np.nan)
    levels = np.ma.log(np.ma.masked_invalid(usable)).mean(axis=(0, 2)) if marks else np.zeros(0)
    of_facts = robust_units(real.facts) if real.facts.size else ([], [])
    features = Features(
        *robust_units(real.y),
        knee=np.ones((), "f"),
        fact_centre=np.asarray(of_facts[0], "f"),
        fact_spread=np.asarray(of_facts[1], "f"),
        strata=np.zeros((1, real.facts.shape[1]), "f"),
        gaps=np.full(marks, np.nan, "f"),
        powers=np.zeros(marks, "f"),
        levels=np.ma.filled(levels, 0).astype("f"),
    )
    if not real.facts.size:
        return features
    return features._replace(strata=_strata(features.standard_facts(real), kinds, bins))
