"""EM Posterior (Rozet et al., 2024): a diffusion prior from observations ``y = A x + σ w``.

Each round draws a posterior sample for the observations, and trains the prior on those. The
sampler matches moments: it takes ``x`` given ``x_t = (1 − t) x + t z`` to be Gaussian, with

    x̂ = x_t − t b(t, x_t),    V = t² / (1 − t) · ∂x̂ / ∂x_t
    E[x | x_t, y] = x̂ + V Aᵀ (σ² + A V Aᵀ)⁻¹ (y − A x̂)

The first prior is a Gaussian, fitted by the same rounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.registry import describe
from scsi_jax.core.channel import Channel
from scsi_jax.core.interpolants import per_example
from scsi_jax.core.transport import Field
from scsi_jax.errors import InputError
from scsi_jax.experiments.baselines.dps import Batch, ancestral_step

Map = Callable[[Batch], Batch]

_FIRST_TIME = 0.99  # at t = 1, V is 0 / 0
_LEAST_VARIANCE = 1e-6  # in standardised units. It keeps a noiseless channel's equations regular.
_SOLVED = 1e-6  # the residual at which conjugate gradients stop, about float32's rounding


def noise_std(channel: Channel) -> Float[np.ndarray, "..."]:
    """``σ``, in the units of the data. Refuses a channel that is not ``A x + σ w``."""
    known = channel.structure
    linear = None if known.limits or known.error_bars or known.back_project else known.linear
    if linear is None or linear.correlation is not None or linear.degrees_of_freedom:
        raise InputError(
            "EM Posterior needs a known linear map that keeps the shape, such as a mask, a blur or "
            "a projection, and then white Gaussian noise, to write down the likelihood. This "
            f"channel has {', then '.join(stage['name'] for stage in describe(channel))}. Leave "
            "this baseline out."
        )
    return np.asarray(linear.std)


def _conditioned(x: Batch, covariance: Map, operator: Map, y: Batch, noise: Any, n: int) -> Batch:
    """``x + V Aᵀ (σ² + A V Aᵀ)⁻¹ (y − A x)``, by ``n`` steps of conjugate gradients."""
    predicted, forward = jax.linearize(operator, x)
    transpose = jax.linear_transpose(forward, x)

    def dot(a: Batch, b: Batch) -> Array:
        return per_example((a * b).reshape(len(a), -1).sum(axis=1), a)

    def ratio(a: Array, b: Array) -> Array:  # a learnt V need not be positive
        return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)

    residual = direction = y - predicted
    for _ in range(n):
        move = covariance(*transpose(direction))
        change = forward(move) + (noise + _LEAST_VARIANCE) * direction
        length = ratio(size := dot(residual, residual), dot(direction, change))
        x, residual = x + length * move, residual - length * change
        direction = residual + ratio(dot(residual, residual), size) * direction
    return x


def sample(
    key: PRNGKeyArray,
    drift: Field,
    operator: Map,
    y: Batch,
    noise: Any,
    steps: int,
    iterations: int = 1,
) -> Batch:
    """One posterior draw for each observation, under a diffusion prior.

    Args:
        key: A JAX random key.
        drift: The prior's ``b(x, t)``.
        operator: ``A``, which may have an offset.
        y: The observations.
        noise: ``σ²``.
        steps: The number of ancestral steps. They are shorter where little noise is left.
        iterations: Those of conjugate gradients, each of which takes one backward pass.
    """
    times = _FIRST_TIME * jnp.linspace(1, 0, steps + 1) ** 1.5

    def step(i: Array, x: Batch) -> Batch:
        t = times[i]
        mean, pull = jax.vjp(lambda x: x - t * drift(x, jnp.full(len(x), t)), x)
        mean = _conditioned(
            mean, lambda v: t**2 / (1 - t) * pull(v)[0], operator, y, noise, iterations
        )
        return ancestral_step(jax.random.fold_in(key, i), x, mean, t, times[i + 1])

    start = jax.random.normal(jax.random.fold_in(key, steps), y.shape)
    return jax.lax.fori_loop(0, steps, step, start)


class Gaussian(NamedTuple):
    """A law whose covariance is diagonal in a product of bases, one for each axis of an example.

    For a vector that is any Gaussian. For photographs the bases come out close to cosines.
    """

    mean: Float[np.ndarray, "*signal"]
    bases: list[Float[np.ndarray, "side side"]]
    variances: Float[np.ndarray, "*signal"]


def _turned(x: Any, bases: list[Any], xp: Any = jnp) -> Any:
    for basis in bases:  # each product takes the first axis of an example, and puts it last
        x = xp.tensordot(x, basis, (1, 0))
    return x


def fit_gaussian(x: Float[np.ndarray, "n *signal"]) -> Gaussian:
    """The M step of the first prior."""
    centred = x - x.mean(axis=0)
    rows = (np.moveaxis(centred, i, -1).reshape(-1, x.shape[i]) for i in range(1, x.ndim))
    bases = [np.linalg.eigh(a.T @ a)[1] for a in rows]
    return Gaussian(x.mean(axis=0), bases, _turned(centred, bases, np).var(axis=0, ddof=1))


def sample_gaussian(
    key: PRNGKeyArray, prior: Gaussian, operator: Map, y: Batch, noise: Any, iterations: int
) -> Batch:
    """Its E step: the most likely ``x`` under a perturbed prior and a perturbed observation.

    That is an exact draw. The equations are written in precisions, in which a mask's small holes
    make them well conditioned: ``(Σ⁻¹ + Aᵀ A / σ²) (x − x') = Aᵀ (y − σ w − A x') / σ²``.
    """
    (z, w), noise = jax.random.normal(key, (2, *y.shape)), noise + _LEAST_VARIANCE
    back, precisions = [basis.T for basis in prior.bases], 1 / (prior.variances + _LEAST_VARIANCE)
    x = prior.mean + _turned(z / jnp.sqrt(precisions), back)
    predicted, forward = jax.linearize(operator, x)

    def weighed(residual: Batch) -> Batch:
        return jax.linear_transpose(forward, x)(residual / noise)[0]

    def curvature(v: Batch) -> Batch:
        return _turned(precisions * _turned(v, prior.bases), back) + weighed(forward(v))

    seen = jnp.abs(weighed(forward(jnp.ones_like(x)))).mean(axis=-1, keepdims=True)
    diagonal = seen + precisions.reshape(-1, y.shape[-1]).mean(axis=0)  # in the last axis's basis
    move, _ = jax.scipy.sparse.linalg.cg(
        curvature,
        weighed(y - jnp.sqrt(noise) * w - predicted),
        M=lambda v: (v @ prior.bases[-1] / diagonal) @ back[-1],
        tol=0.0,
        atol=_SOLVED,
        maxiter=iterations,
    )
    return x + move
