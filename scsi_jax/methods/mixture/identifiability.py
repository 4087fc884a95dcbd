"""Signs that the law is not identifiable, though it fits the rows. Each note names a remedy."""

import numpy as np
from scipy.linalg import eigh

from scsi_jax.diagnostics.blind_directions import along
from scsi_jax.diagnostics.verdict import Undecided
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.initialisation import Draws
from scsi_jax.methods.mixture.mixture import members
from scsi_jax.methods.mixture.particles import Selection
from scsi_jax.methods.mixture.rows import generator

_LEAST_EXPLAINED, _MOST_DISPUTED = 0.03, 0.15  # shares of the variance along a direction
_FOR_A_MEAN = 256  # even draws of each fit
_BLIND, _MOST_UNSEEN = 0.02, 0.1  # a chance of detection, and the share of the law below it
_LOWEST_EFFICIENCY = 0.1
_MOST_UNCOVERED = 0.02  # the share of the law that may lie beyond all stored pairs
_REMEDY = (
    "Other laws fit as well as this one. Settle it with bounds or with a few clean examples, or "
    "see the range with replicas=20."
)


def about_directions(
    law: FittedMixture, draws: Draws, signs: list[np.ndarray], names: list[str]
) -> list[Undecided]:
    """A sign that the simulator ignores, or a direction about which a row says almost nothing.

    Two halves of each row's draws covary by the variance of the posterior means, which is what the
    rows explain. The fits in the law may also disagree about its mean.
    """
    if signs:
        flipped = " and ".join(names[j] for j in np.flatnonzero(np.min(signs, axis=0) < 0))
        return [Undecided(f"the sign of {flipped}", f"the simulator ignores it. {_REMEDY}")]
    x, spread = draws.x.astype(float), draws.spread
    x = x.clip(*(ends := np.quantile(x[:, 0], [0.001, 0.999], axis=0)))
    total = np.atleast_2d(np.cov(x.reshape(-1, x.shape[2]).T)) + 1e-4 * spread
    first, second = (half.mean(axis=1) - x.mean(axis=(0, 1)) for half in np.split(x, 2, axis=1))
    explained, quiet = eigh((first.T @ second + second.T @ first) / (2 * len(x)), total)
    means = np.array([sample.clip(*ends).mean(axis=0) for sample in _samples_of_members(law)])
    disputed, loud = eigh(np.atleast_2d(np.cov(means.T, bias=True)), total)
    if explained[0] > _LEAST_EXPLAINED and disputed[-1] < _MOST_DISPUTED:
        return []
    direction = quiet[:, 0] if explained[0] <= _LEAST_EXPLAINED else loud[:, -1]
    feature = f"the law of {along(total @ direction, names)}"
    return [Undecided(feature, f"a row says almost nothing about it. {_REMEDY}")]


def _samples_of_members(law: FittedMixture) -> list[np.ndarray]:
    """Inside the bounds: a component that piles up at one may have its mean anywhere beyond it."""
    fits = (
        law._replace(mixture=members(law.mixture, one)) for one in np.eye(len(law.mixture.share))
    )
    return [law.scaling.standard(fit.sample(generator(0), _FOR_A_MEAN, even=True)) for fit in fits]


def about_selection(selection: Selection) -> list[Undecided]:
    """A population of which much is never detected."""
    chance, is_inside = selection.chance, selection.is_inside
    unseen = ((selection.efficiency < _BLIND) & is_inside).sum(axis=1) / np.maximum(
        is_inside.sum(axis=1), 1
    )
    share, efficiency = np.average(unseen, weights=1 / chance), 1 / np.mean(1 / chance)
    if share < _MOST_UNSEEN and efficiency > _LOWEST_EFFICIENCY:
        return []
    reason = (
        f"The efficiency is {efficiency:.0%}, and {share:.0%} of the fitted population lies where "
        f"under {_BLIND:.0%} is detected. That part, and the efficiency, are extrapolated. Set "
        "bounds that leave it out, or report on the rest."
    )
    return [Undecided("the undetected part of the law", f"they say nothing there. {reason}")]


def about_cover(x: np.ndarray, simulated: np.ndarray, names: list[str]) -> list[Undecided]:
    """Draws ``x`` of the law that lie beyond the ``simulated`` signals of stored pairs."""
    outside = (x < simulated.min(axis=0)) | (x > simulated.max(axis=0))
    if outside.any(axis=1).mean() < _MOST_UNCOVERED:
        return []
    reason = (
        f"{outside.any(axis=1).mean():.0%} of the fitted law lies beyond all the simulated pairs. "
        "The simulator is extrapolated there. Give pairs that cover more."
    )
    return [Undecided(f"the tail of {names[outside.sum(axis=0).argmax()]}", reason)]
