"""Gaussian mixtures, several side by side, whose terms may depend on covariates.

    p(x | c) = Σ_m share_m Σ_{k in m} π_k(c) N(x; mean_k + c · slope_k, exp(2 c · growth_k) Σ_k)

Each mixture ``m`` is a *member*, and ``π(c)`` is the softmax of ``logit + c · gate`` within it.
Members differ in size, so all their components lie along one axis.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from scsi_jax.core.batch import namespace
from scsi_jax.methods.gaussians import categorical, log_normal, log_normals, product, symmetric_root
from scsi_jax.methods.mixture.rows import concatenate, in_blocks

TINY = 1e-30  # keeps the logarithm of an empty sum finite in float32


class Mixture(NamedTuple):
    """A law in standardised units. ``membership`` is 1 where a component belongs to a member."""

    logit: Float[Any, " k"]
    mean: Float[Any, "k d"]
    covariance: Float[Any, "k d d"]
    gate: Float[Any, "k f"]
    slope: Float[Any, "k f d"]
    growth: Float[Any, "k f"]
    membership: Float[Any, "k m"]
    share: Float[Any, " m"]


def of_gaussians(
    logit: Float[Any, " k"], mean: Float[Any, "m k d"], covariance: Float[Any, "m k d d"]
) -> Mixture:
    """Members of one size and with the same log-weights, which depend on no covariates."""
    (m, k, d), xp = mean.shape, namespace(mean)
    flat = (np.zeros((m * k, *shape)) for shape in ((0,), (0, d), (0,)))
    parts = xp.tile(logit, m), mean.reshape(-1, d), covariance.reshape(-1, d, d), *flat
    whole = *parts, np.repeat(np.eye(m), k, axis=0), np.ones(m)
    return Mixture(*(xp.asarray(part, np.float32) for part in whole))


def by_member(law: Mixture, terms: Float[Array, "n k"]) -> Float[Array, "n m"]:
    """``log Σ exp`` over the components of each member."""
    top = jax.lax.stop_gradient(terms.max(axis=1, keepdims=True))
    return top + jnp.log(product(jnp.exp(terms - top), law.membership) + TINY)


def log_weights(law: Mixture, c: Float[Array, "n f"]) -> Float[Array, "#n k"]:
    """``log π_k(c)``. Without covariates there is one row for all."""
    logit = law.logit + product(c, law.gate.T) if c.shape[1] else law.logit[None]
    return logit - product(by_member(law, logit), law.membership.T)


def log_shares(law: Mixture, c: Float[Array, "n f"]) -> Float[Array, "#n k"]:
    """The log-weight of each component in the whole law."""
    return log_weights(law, c) + jnp.log(product(law.membership, law.share) + TINY)


def moments(law: Mixture, c: Float[Array, "n f"]) -> tuple[Array, Array]:
    """Means ``(d, n, k)`` and covariances ``(d, d, n, k)``, where ``n`` may be 1."""
    mean, covariance = law.mean.T[:, None], jnp.moveaxis(law.covariance, 0, -1)[:, :, None]
    if not c.shape[1]:
        return mean, covariance
    shift = jnp.einsum("nf,kfd->dnk", c, law.slope, precision="highest")
    return mean + shift, covariance * jnp.exp(2 * _growth(product(c, law.growth.T)))


def _growth(linear: Any) -> Any:
    return 3 * namespace(linear).tanh(linear / 3)  # so that a far covariate cannot overflow a width


def log_terms(law: Mixture, x: Float[Array, "n p d"], c: Float[Array, "n f"]) -> Array:
    """The log-density of each component at ``p`` points for each row, as ``(n, p, k)``."""
    n, p, d = x.shape
    if not c.shape[1]:
        return log_normals(x.reshape(-1, d), law.mean, law.covariance).reshape(n, p, -1)
    mean, covariance = moments(law, c)
    offset = jnp.moveaxis(x, -1, 0)[..., None] - mean[:, :, None]
    return log_normal(offset, covariance[:, :, :, None])


def log_density(law: Mixture, x: Float[Array, "n p d"], c: Float[Array, "n f"]) -> Array:
    return jax.nn.logsumexp(log_terms(law, x, c) + log_shares(law, c)[:, None], axis=-1)


_log_density = jax.jit(log_density)


def log_densities(law: Mixture, x: Float[np.ndarray, "n p d"], c: np.ndarray) -> np.ndarray:
    """`log_density` for any number of rows and components, with one compilation."""
    law = padded(law)
    return in_blocks(lambda block: _log_density(law, x[block], c[block]), np.arange(len(x)))


@functools.partial(jax.jit, static_argnums=3)
def shares_inside(law: Mixture, box: Array, c: Array, count: int) -> Float[Array, " #n"]:
    """The mass of the law in a box, from ``count`` quasi-random draws."""
    x = quasi_random(jax.random.key(0), law, c, count)
    return ((x >= box[0]) & (x <= box[1])).all(axis=-1).mean(axis=1)


def mass_within(law: Mixture, bounds: Float[Array, "2 d"], c: Float[Array, "n f"]) -> Array:
    """At least the mass of each component in a box, as ``(#n, k)``: exact if one column cuts it.

    A fit divides by this. It would seek out any shape for which an approximation is too low.
    """
    mean, covariance = moments(law, c)
    std = jnp.sqrt(jnp.moveaxis(jnp.diagonal(covariance, axis1=0, axis2=1), -1, 0))
    low, high = jnp.clip(bounds, -1e6, 1e6)[:, :, None, None]
    return jnp.min(ndtr((high - mean) / std) - ndtr((low - mean) / std), axis=0)


def members(law: Mixture, share: Float[np.ndarray, " m"]) -> Mixture:
    """The law of those members that get a share."""
    kept = share > 0
    membership = np.asarray(law.membership)[:, kept]
    used = membership.any(axis=1)
    parts = (np.asarray(part)[used] for part in law[:-2])
    return Mixture(*parts, membership[used], (share[kept] / share.sum()).astype(np.float32))  # type: ignore[call-arg]


def join(laws: list[Mixture]) -> Mixture:
    """The members of several laws, side by side."""
    joined = concatenate([law._replace(membership=None) for law in laws])
    return joined._replace(membership=scipy.linalg.block_diag(*(law.membership for law in laws)))


def stretched(
    law: Mixture, shift: Float[np.ndarray, " d"], scale: Float[np.ndarray, " d"]
) -> Mixture:
    """The law of ``shift + scale * x``."""
    mean, covariance = shift + scale * law.mean, np.outer(scale, scale) * law.covariance
    return law._replace(mean=mean, covariance=covariance, slope=scale * law.slope)


def padded(law: Mixture, components: int = 36, count: int = 36) -> Mixture:
    """With idle components and members, so that laws of many sizes share one compiled function."""
    (k, m), d = law.membership.shape, law.mean.shape[1]
    more = -k % components
    parts = [np.pad(part, [(0, more)] + [(0, 0)] * (part.ndim - 1)) for part in law[:-2]]
    parts[0][k:], parts[2][k:] = -100, np.eye(d)
    whole = (
        *parts,
        np.pad(law.membership, [(0, more), (0, -m % count)]),
        np.pad(law.share, (0, -m % count)),
    )
    return Mixture(*(part.astype(np.float32) for part in whole))


def quasi_random(
    key: PRNGKeyArray, law: Mixture, c: Float[Array, "n f"], count: int
) -> Float[Array, "#n count d"]:
    """Draws from a randomly shifted Sobol sequence, whose ``count`` is a power of two."""
    d, n = law.mean.shape[1], len(c) if c.shape[1] else 1
    points = scipy.stats.qmc.Sobol(d + 1, seed=0).random(count).astype(np.float32)
    u = ((points + jax.random.uniform(key, (n, 1, d + 1))) % 1).clip(1e-6, 1 - 1e-6)
    levels = jnp.cumsum(jax.nn.softmax(log_shares(law, c)), axis=1)
    k = jax.vmap(jnp.searchsorted)(levels, u[..., 0] * levels[:, -1:])
    return placed(law, k, ndtri(u[..., 1:]), c)


def placed(
    law: Mixture, k: Int[Any, "#n g"], z: Float[Any, "#n g d"], c: Float[Any, "n f"]
) -> Float[Any, "#n g d"]:
    """Turn normal draws into draws of the components ``k``, in NumPy or in JAX."""
    xp = namespace(law, z)
    root = symmetric_root if xp is np else jnp.linalg.cholesky  # whose derivative always exists
    offset = (root(law.covariance)[k] * z[..., None, :]).sum(-1)
    if not c.shape[1]:
        return law.mean[k] + offset
    width = xp.exp(_growth((c[:, None] * law.growth[k]).sum(-1, keepdims=True)))
    return law.mean[k] + (c[:, None, :, None] * law.slope[k]).sum(2) + width * offset


def draw(
    law: Mixture, uniform: Float[np.ndarray, " n"], z: Float[np.ndarray, "n d"], c: np.ndarray
) -> Float[np.ndarray, "n d"]:
    """Turn uniform and normal draws into draws of the law, in float64."""
    law = Mixture(*(np.asarray(part, np.float64) for part in law))
    logit = law.logit + c @ law.gate.T if c.shape[1] else law.logit[None]
    weight = np.exp(np.maximum(logit - logit.max(axis=1, keepdims=True), -600))  # never zero
    weight *= (law.share / (weight @ law.membership)) @ law.membership.T
    return placed(law, categorical(weight, uniform)[:, None], z[:, None], c)[:, 0]


def sample(
    rng: np.random.Generator, law: Mixture, c: Float[np.ndarray, "n f"], count: int
) -> tuple[Float[np.ndarray, "count d"], Float[np.ndarray, "count f"]]:
    """Draws of the law under random rows of ``c``, and those rows."""
    c = c[rng.integers(len(c), size=count)]
    return draw(law, rng.random(count), rng.normal(size=(count, law.mean.shape[1])), c), c
