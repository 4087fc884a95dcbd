"""Where the signals lie: Gauss–Newton on the means and the variances of simulated observations.

Independent Gaussian signals are moved and scaled until their simulations look like the real rows,
value by value. Each step stays where its linearisation was measured. What the observations cannot
see moves with the common level of all values.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import linalg

from scsi_jax.methods.scsi.start.features import Features, Rows
from scsi_jax.methods.scsi.start.linearisation import Linearisation, linearise
from scsi_jax.methods.scsi.start.slopes import squared
from scsi_jax.spaces.units import Units, robust_units

Probe = Callable[[Units, int], tuple[np.ndarray, Rows]]
"""``probe(law, n)`` simulates up to ``n`` independent Gaussian signals, and gives their scores."""

REACH = 3.0  # spreads: the longest step, and the most by which a spread changes
_RIDGE = 0.02  # A value with a smaller share in its observations' variance follows the others.
_FAINTEST = 0.1  # the least share of the signals in the variance of their simulations
_INSIDE = 0.8  # of the way to a bound, at the most


class Box(NamedTuple):
    """The bounds of each value, which may be infinite."""

    low: Float[np.ndarray, " signal"]
    high: Float[np.ndarray, " signal"]


def _moments(features: Features, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each feature in each stratum."""
    member = (features.stratum(rows) == np.arange(len(features.strata))[:, None]).astype("f")
    values, count = features.values(rows), np.maximum(member @ features.seen(rows), 1)
    mean = member @ values / count
    return mean, np.maximum(member @ values**2 / count - mean**2, 0)


def _spanning(features: Features, made: Rows) -> Features:
    """Features that are nearly linear between these simulations and the real rows."""
    own = robust_units(made.y)
    gap = np.hypot(own.shift - features.centre, own.scale * (np.nanstd(made.y, axis=0) > 0))
    return features._replace(spread=np.hypot(features.spread, np.nan_to_num(gap)))


def mismatch(features: Features, real: Rows, made: Rows) -> float:
    """The mean gap between the features' means, in spreads, and their spreads, in e-folds."""
    if not len(made.y):
        return np.inf
    pooled = features._replace(strata=features.strata[:1])
    (mean, variance), (own_mean, own_variance) = (_moments(pooled, rows) for rows in (real, made))
    ratio = (own_variance + _RIDGE) / (variance + _RIDGE)
    return float(np.maximum(abs(mean - own_mean), abs(np.log(ratio)) / 2).mean())


def _step(linear: Linearisation, real: Rows, made: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The change of the means, in spreads, and the factors for the variances."""
    features, size = linear.features, linear.slopes[0].shape[1]
    (mean, variance), (_, own_variance) = (_moments(features, rows) for rows in (real, made))
    shares = np.bincount(features.stratum(real), minlength=len(mean)) / len(real.y)
    weights = shares[:, None] * (variance > 0) / (np.maximum(variance, own_variance) + 1e-6)
    strata = list(zip(linear.slopes, weights, strict=True))

    def normal(step: np.ndarray) -> np.ndarray:
        bent = sum(slopes.T @ (weight * (slopes @ step)) for slopes, weight in strata)
        return bent + _RIDGE * (step - 0.99 * step.mean())

    gaps = mean - linear.offset
    pull = sum(j.T @ (weight * gap) for (j, weight), gap in zip(strata, gaps, strict=True))
    step = linalg.cg(linalg.LinearOperator((size, size), normal, dtype=float), pull, maxiter=50)[0]

    excess, share, explained = np.zeros(size), np.zeros(size), 0.0
    for (slopes, weight), extra in zip(strata, variance - own_variance, strict=True):
        signal = np.asarray(squared(slopes).sum(axis=1)).ravel()
        excess = excess + squared(slopes).T @ (weight * extra)
        share = share + squared(slopes).T @ (weight * signal)
        explained += float(weight @ signal) / min(slopes.shape)
    if not share.any():
        return step, np.full(size, REACH**2)
    common = excess.sum() / share.sum()
    factor = 1 + (excess + _RIDGE * common) / (share + _RIDGE)
    # Variances may say nothing about the spread, as those of bits do not. It must stay measurable.
    return step, np.maximum(factor, min(_FAINTEST / explained, REACH**2))


def locate(
    probe: Probe, real: Rows, features: Features, law: Units, box: Box, rounds: int, count: int
) -> tuple[Units, Features]:
    """From the first ``law``, in up to ``rounds`` steps of ``count`` simulations each."""
    for _ in range(rounds):
        z, made = probe(law, count)
        linear = linearise(z, made, _spanning(features, made))
        features = features._replace(gaps=linear.features.gaps)
        step, factor = _step(linear, real, made)
        room = (_INSIDE * (side - law.shift) for side in box)
        move = np.clip(law.scale * step.clip(-REACH, REACH), *room)
        change = np.sqrt(factor.clip(REACH**-1, REACH**2))
        travel = np.sqrt(np.mean((move / law.scale) ** 2))
        scale = law.scale * np.maximum(change, travel / 2)
        shift = law.shift + move
        law = Units(shift, np.minimum(scale, (box.high - box.low) / 4))
        if travel < 0.3 and abs(np.log(np.median(change))) < 0.25:
            break
    return law, features
