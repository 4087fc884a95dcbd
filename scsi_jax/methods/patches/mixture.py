"""A mixture of Gaussians for clean patches, learnt from patches with noise of covariance ``N``.

Component ``k`` of the observed law is ``Normal(μ, S + N)``. In the basis where ``N`` is the
identity and ``S + N`` has the variances ``λ``, the likeliest ``S`` is ``max(λ − 1, 0)``. That is
the fixed point of restoring and corrupting again, reached in one step. The posterior of a score
``z`` then has the mean ``(1 − 1/λ) z`` and the variance ``1 − 1/λ``.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from scsi_jax.methods.gaussians import categorical, from_spectrum, symmetric_root
from scsi_jax.methods.patches.settings import Settings

_BLOCK = 1024  # patches in one compiled call


class Mixture(NamedTuple):
    """The law of a clean patch's coordinates."""

    weights: Float[np.ndarray, " k"]
    means: Float[np.ndarray, "k d"]
    covariances: Float[np.ndarray, "k d d"]


class Filters(NamedTuple):
    """A mixture under one noise, as the matrices that restore patches.

    Attributes:
        whiten: From a patch to its standard scores under each component, before ``centre``.
        centre: The scores of the means.
        log_weights: With each component's normalisation.
        restore: From scores to the posterior mean, less ``means``.
        means: Those of the components.
        roots: The symmetric square roots of the posterior covariances.
    """

    whiten: Float[Array, "d k*d"]
    centre: Float[Array, "k d"]
    log_weights: Float[Array, " k"]
    restore: Float[Array, "k*d d"]
    means: Float[Array, "k d"]
    roots: Float[Array, "k d d"]


def _diagonalised(
    covariances: Float[np.ndarray, "k d d"], noise: Float[np.ndarray, "d d"]
) -> tuple[Float[np.ndarray, "k d"], Float[np.ndarray, "k d d"]]:
    """Variances ``λ ≥ 1`` and axes ``V``, with ``V Vᵀ = N`` and ``V λ Vᵀ`` near ``covariances``."""
    root = np.linalg.cholesky(noise)
    inverse = np.linalg.inv(root)
    variances, axes = np.linalg.eigh(inverse @ covariances @ inverse.T)
    return np.maximum(variances, 1), root @ axes


def filters(mixture: Mixture, noise: Float[np.ndarray, "d d"], draws: bool = False) -> Filters:
    """Without ``draws``, `Filters.roots` are left at zero."""
    variances, axes = _diagonalised(mixture.covariances + noise, noise)
    whiten = np.linalg.inv(axes) / np.sqrt(variances)[..., None]
    gains, size = 1 - 1 / variances, len(noise)
    roots = symmetric_root(from_spectrum(gains, axes)) if draws else np.zeros_like(axes)
    parts = (
        whiten.reshape(-1, size).T,
        np.einsum("kij,kj->ki", whiten, mixture.means),
        np.log(mixture.weights) - 0.5 * np.log(variances).sum(1),
        (axes * (gains * np.sqrt(variances))[:, None]).swapaxes(1, 2).reshape(-1, size),
        mixture.means,
        roots,
    )
    return Filters(*(jnp.asarray(np.asarray(part, np.float32)) for part in parts))


def _scores(own: Filters, y: Float[Array, "n d"]) -> tuple[Array, Float[Array, "n k"]]:
    """Each patch's standard scores under each component, and its log density there."""
    z = (y @ own.whiten).reshape(len(y), *own.centre.shape) - own.centre
    return z, own.log_weights - 0.5 * jnp.sum(z**2, axis=-1)


def posterior(
    own: Filters, y: Float[Array, "n d"], temperature: float = 1.0
) -> tuple[Float[Array, "n d"], Array]:
    """The mean of each clean patch, and the chance of each component."""
    z, evidence = _scores(own, y)
    chances = jax.nn.softmax(evidence / temperature)
    return (chances[..., None] * z).reshape(len(y), -1) @ own.restore + chances @ own.means, chances


def deviation(
    own: Filters, chances: Float[Array, "n k"], z: Float[Array, "n d"]
) -> Float[Array, "n d"]:
    """White noise ``z``, given the posterior's covariance. Patches that share ``z`` agree."""
    weighted = chances[..., None] * z[:, None]
    return weighted.reshape(len(z), -1) @ own.roots.reshape(-1, z.shape[1])


@jax.jit
def _labels(own: Filters, y: Float[Array, "n d"], u: Float[Array, "n 1"]) -> Int[Array, " n"]:
    """A draw of each patch's component, from uniform variates."""
    with jax.default_matmul_precision("highest"):
        return categorical(jax.nn.softmax(_scores(own, y)[1]), u[:, 0])


def _likeliest(
    y: Float[np.ndarray, "n d"],
    labels: Int[np.ndarray, " n"],
    count: int,
    noise: np.ndarray,
    independent: float = np.inf,
) -> Mixture:
    """A component with too few patches takes the law of all, to be left with the odd ones.

    Among so many ``independent`` patches, noise alone has variances up to ``(1 + √γ)²``, where
    ``γ`` is their dimension over their number. Those are dropped, and the others shrunk by the rule
    of Donoho, Gavish and Johnstone (2018).
    """
    groups = [y[labels == k] for k in range(count)]
    weights = np.array([len(group) + 1 for group in groups])
    groups = [group if len(group) > len(noise) else y for group in groups]
    means = np.stack([group.mean(axis=0, dtype=float) for group in groups])
    centred = (group - mean for group, mean in zip(groups, means, strict=True))
    variances, axes = _diagonalised(np.stack([c.T @ c / len(c) for c in centred]), noise)
    gamma = len(noise) * weights.sum() / (independent * weights[:, None])
    excess = np.maximum(variances - 1 - gamma, 0)
    signal = np.sqrt(np.maximum(excess**2 - 4 * gamma, 0))
    return Mixture(weights / weights.sum(), means, from_spectrum(signal, axes))


def learn(
    rng: np.random.Generator,
    draw: Callable[[int], Float[np.ndarray, "n d"]],
    noise: Float[np.ndarray, "d d"],
    count: int,
    independent: float,
    settings: Settings,
) -> Mixture:
    """Stochastic EM for ``count`` components from a random start, on fresh patches each round."""
    size = _BLOCK * max(8, count * settings.patches_per_component // _BLOCK)
    mixture = _likeliest(draw(size), rng.integers(count, size=size), count, noise)
    for factor, worth in [(1, np.inf)] * settings.rounds + [(settings.last_round, independent)]:
        y, own = draw(factor * size), filters(mixture, noise)
        blocks = y.reshape(-1, _BLOCK, y.shape[1])
        labels = [_labels(own, block, rng.random((_BLOCK, 1), np.float32)) for block in blocks]
        mixture = _likeliest(y, np.concatenate(labels), count, noise, worth)
    return Mixture(*(part.astype(np.float32) for part in mixture))
