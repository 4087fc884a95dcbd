"""A mixture of Gaussians for clean patches, learnt from patches with noise of covariance ``N``.

Component ``k`` of the observed law is ``Normal(μ, S + N)``. In the basis where ``N`` is the
identity and ``S + N`` has the variances ``λ``, the likeliest ``S`` is ``max(λ − 1, 0)``. That is
the fixed point of restoring and corrupting again, reached in one step. The posterior of a score
``z`` then has the mean ``(1 − 1/λ) z`` and the variance ``1 − 1/λ``.

A patch may have a *loudness* ``s`` of its own, and so the noise ``s N``. Its variances in the same
basis are then ``λ − 1 + s``.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from scsi_jax.methods.gaussians import categorical, from_spectrum, symmetric_root
from scsi_jax.methods.patches.overlap_add import BLOCK, in_blocks
from scsi_jax.methods.patches.settings import Settings

_LOG_LOUDNESS = np.sinh(np.linspace(-2.7, 3.6, 64, dtype=np.float32))  # from 10⁻³ to 10⁸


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
        variances: ``λ``.
    """

    whiten: Float[Array, "d k*d"]
    centre: Float[Array, "k d"]
    log_weights: Float[Array, " k"]
    restore: Float[Array, "k*d d"]
    means: Float[Array, "k d"]
    roots: Float[Array, "k d d"]
    variances: Float[Array, "k d"]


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
        variances,
    )
    return Filters(*(jnp.asarray(np.asarray(part, np.float32)) for part in parts))


def _at(loudness: Float[Array, "n 1"], table: Float[Array, "levels k"]) -> Float[Array, "n k"]:
    """What is smooth in the loudness is interpolated, and not worked out for each patch."""
    places = jnp.interp(jnp.log(loudness), _LOG_LOUDNESS, np.arange(len(table), dtype=np.float32))
    return jnp.maximum(1 - abs(places - np.arange(len(table))), 0) @ table


def _scores(
    own: Filters, y: Float[Array, "n d"], loudness: Float[Array, "n 1"] | None
) -> tuple[Array, Float[Array, "n k"]]:
    """What `Filters.restore` takes for each patch and component, and its log density there."""
    z = (y @ own.whiten).reshape(len(y), *own.centre.shape) - own.centre
    if loudness is None:
        return z, own.log_weights - 0.5 * jnp.sum(z**2, axis=-1)
    wider = 1 + (loudness[..., None] - 1) / own.variances
    widths = _at(
        loudness, jnp.log1p((np.exp(_LOG_LOUDNESS)[:, None, None] - 1) / own.variances).sum(-1)
    )
    return z / wider, own.log_weights - 0.5 * (jnp.sum(z**2 / wider, axis=-1) + widths)


def posterior(
    own: Filters,
    y: Float[Array, "n d"],
    temperature: float = 1.0,
    loudness: Float[Array, "n 1"] | None = None,
) -> tuple[Float[Array, "n d"], Array]:
    """The mean of each clean patch, and the chance of each component."""
    z, evidence = _scores(own, y, loudness)
    chances = jax.nn.softmax(evidence / temperature)
    return (chances[..., None] * z).reshape(len(y), -1) @ own.restore + chances @ own.means, chances


def widening(own: Filters, chances: Float[Array, "n k"], loudness: Float[Array, "n 1"]) -> Array:
    """A factor on each patch's posterior variance, for noise of that loudness in place of 1."""
    signal, levels = own.variances - 1, np.exp(_LOG_LOUDNESS)[:, None, None]
    louder = _at(loudness, jnp.sum(signal * levels / (signal + levels), axis=-1))
    usual = chances @ jnp.sum(signal / own.variances, axis=-1, keepdims=True)
    return (jnp.sum(chances * louder, axis=-1, keepdims=True) + 1e-9) / (usual + 1e-9)


def deviation(
    own: Filters, chances: Float[Array, "n k"], z: Float[Array, "n d"]
) -> Float[Array, "n d"]:
    """White noise ``z``, given the posterior's covariance. Patches that share ``z`` agree."""
    weighted = chances[..., None] * z[:, None]
    return weighted.reshape(len(z), -1) @ own.roots.reshape(-1, z.shape[1])


@jax.jit
def _labels(
    own: Filters, y: Float[Array, "n d"], u: Float[Array, "n 1"], loudness: Array | None = None
) -> tuple[Int[Array, " n"]]:
    """A draw of each patch's component, from uniform variates."""
    with jax.default_matmul_precision("highest"):
        return (categorical(jax.nn.softmax(_scores(own, y, loudness)[1]), u[:, 0]),)


def _likeliest(
    y: Float[np.ndarray, "n d"],
    labels: Int[np.ndarray, " n"],
    count: int,
    noise: np.ndarray,
    independent: float = np.inf,
    loudness: Float[np.ndarray, "n 1"] | None = None,
) -> Mixture:
    """A component with too few patches takes the law of all, to be left with the odd ones.

    Among so many ``independent`` patches, noise alone has variances up to ``(1 + √γ)²``, where
    ``γ`` is their dimension over their number. Those are dropped, and the others shrunk by the rule
    of Donoho, Gavish and Johnstone (2018).
    """
    members = [np.flatnonzero(labels == k) for k in range(count)]
    weights = np.array([len(own) + 1 for own in members])
    means, covariances, levels = [], [], np.ones((count, 1))
    for k, own in enumerate(members):
        rows = own if len(own) > len(noise) else slice(None)
        group = y[rows]
        # Loud patches count for less, or their noise would drown what the quiet ones show.
        worth = None if loudness is None else 1 / np.maximum(loudness[rows, 0], 1)
        means.append(np.average(group, 0, worth) if loudness is not None else group.mean(0, float))
        centred = group - means[-1]
        if loudness is not None and worth is not None:
            levels[k] = np.average(loudness[rows, 0], weights=worth)
            centred *= np.sqrt(worth / worth.mean() / levels[k])[:, None]
        covariances.append(centred.T @ centred / len(centred))
    variances, axes = _diagonalised(np.stack(covariances), noise)
    gamma = len(noise) * weights.sum() / (independent * weights[:, None])
    excess = np.maximum(variances - 1 - gamma, 0)
    signal = np.sqrt(np.maximum(excess**2 - 4 * gamma, 0))
    return Mixture(weights / weights.sum(), np.stack(means), from_spectrum(levels * signal, axes))


def learn(
    rng: np.random.Generator,
    draw: Callable[[int], Float[np.ndarray, "n d"]],
    noise: Float[np.ndarray, "d d"],
    count: int,
    independent: float,
    settings: Settings,
) -> Mixture:
    """Stochastic EM for ``count`` components from a random start, on fresh patches each round.

    What ``draw`` gives may have one more column than ``noise``, with each patch's loudness.
    """
    size = BLOCK * max(8, count * settings.patches_per_component // BLOCK)

    def fresh(number: int) -> list[np.ndarray]:
        return [part for part in np.hsplit(draw(number), [len(noise)]) if part.size]

    y, *loudness = fresh(size)
    mixture = _likeliest(y, rng.integers(count, size=size), count, noise, np.inf, *loudness)
    for factor, worth in [(1, np.inf)] * settings.rounds + [(settings.last_round, independent)]:
        (y, *loudness), label = (
            fresh(factor * size),
            functools.partial(_labels, filters(mixture, noise)),
        )
        (labels,) = in_blocks(label, y, rng.random((len(y), 1), np.float32), *loudness)
        mixture = _likeliest(y, labels, count, noise, worth, *loudness)
    return Mixture(*(part.astype(np.float32) for part in mixture))
