"""Signs that the law is not identifiable, though it fits the rows. Each note names a remedy."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import eigh
from scipy.special import softmax

from scsi_jax.methods.mixture.initialisation import Draws
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.particles import Selection

_LEAST_EXPLAINED, _MOST_DISPUTED = 0.03, 0.15  # shares of the variance along a direction
_BLIND, _MOST_UNSEEN = 0.02, 0.1  # a chance of detection, and the share of the law below it
_LOWEST_EFFICIENCY = 0.1
_MOST_UNCOVERED = 0.02  # the share of the law that may lie beyond all stored pairs
_REMEDY = (
    "Other laws fit as well as this one. Settle it with bounds or with a few clean examples, or "
    "see the range with replicas=20."
)


def _along(direction: Float[np.ndarray, " d"], names: list[str]) -> str:
    large = np.flatnonzero(abs(direction) > 0.4 * abs(direction).max())
    listed = " and ".join(names[j] for j in large)
    return listed if len(large) == 1 else f"a combination of {listed}"


def about_directions(
    law: Mixture, draws: Draws, signs: list[np.ndarray], names: list[str]
) -> list[str]:
    """A sign that the simulator ignores, or a direction about which a row says almost nothing.

    Two halves of each row's draws covary by the variance of the posterior means, which is what the
    rows explain. The fits in the law may also disagree about its mean.
    """
    if signs:
        flipped = " and ".join(names[j] for j in np.flatnonzero(np.min(signs, axis=0) < 0))
        return [
            f"The data cannot decide the sign of {flipped}: the simulator ignores it. {_REMEDY}"
        ]
    x, spread = draws.x.astype(float), draws.spread
    x = x.clip(*np.quantile(x[:, 0], [0.001, 0.999], axis=0))
    total = np.atleast_2d(np.cov(x.reshape(-1, x.shape[2]).T)) + 1e-4 * spread
    first, second = (half.mean(axis=1) - x.mean(axis=(0, 1)) for half in np.split(x, 2, axis=1))
    explained, quiet = eigh((first.T @ second + second.T @ first) / (2 * len(x)), total)
    weight = softmax(np.where(law.membership > 0, law.logit[:, None], -np.inf), axis=0)
    disputed, loud = eigh(np.atleast_2d(np.cov(law.mean.T @ weight, bias=True)), total)
    if explained[0] > _LEAST_EXPLAINED and disputed[-1] < _MOST_DISPUTED:
        return []
    direction = quiet[:, 0] if explained[0] <= _LEAST_EXPLAINED else loud[:, -1]
    return [
        f"The data cannot decide the law of {_along(total @ direction, names)}: "
        f"a row says almost nothing about it. {_REMEDY}"
    ]


def about_selection(selection: Selection) -> list[str]:
    """A population of which much is never detected."""
    chance, is_inside = selection.chance, selection.is_inside
    unseen = ((selection.efficiency < _BLIND) & is_inside).sum(axis=1) / np.maximum(
        is_inside.sum(axis=1), 1
    )
    share, efficiency = np.average(unseen, weights=1 / chance), 1 / np.mean(1 / chance)
    if share < _MOST_UNSEEN and efficiency > _LOWEST_EFFICIENCY:
        return []
    return [
        f"The efficiency is {efficiency:.0%}, and {share:.0%} of the fitted population lies where "
        f"under {_BLIND:.0%} is detected. The data say nothing there: that part, and the "
        "efficiency, are extrapolated. Set bounds that leave it out, or report on the rest."
    ]


def about_cover(x: np.ndarray, simulated: np.ndarray, names: list[str]) -> list[str]:
    """Draws ``x`` of the law that lie beyond the ``simulated`` signals of stored pairs."""
    outside = (x < simulated.min(axis=0)) | (x > simulated.max(axis=0))
    if outside.any(axis=1).mean() < _MOST_UNCOVERED:
        return []
    return [
        f"{outside.any(axis=1).mean():.0%} of the fitted law lies beyond all the simulated pairs, "
        f"most of it in {names[outside.sum(axis=0).argmax()]}. The simulator is extrapolated "
        "there. Give pairs that cover more."
    ]
