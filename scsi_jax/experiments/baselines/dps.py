"""Diffusion posterior sampling (Chung et al., 2023), with a prior trained on clean data.

The prior is the interpolant ``x_t = (1 − t) x + t z``. Each ancestral step is followed by a step
down the gradient of the measurement error of the denoised estimate:

    x_s ← x_s − ζ ∇ ‖y − A(x̂(x_t))‖,    x̂(x_t) = x_t − t b(t, x_t)
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from scsi_jax.core.transport import Field

Batch = Float[Array, "batch *signal"]


def ancestral_step(key: PRNGKeyArray, x_t: Batch, x0: Batch, t: Scalar, s: Scalar) -> Batch:
    """Draw ``x_s`` given ``x_t`` and ``x_0``, for ``s < t``."""
    decay = (1 - t) / (1 - s)
    added = 1 - (decay * s / t) ** 2  # the share of x_t's noise variance that came after s
    mean = decay * (s / t) ** 2 * x_t + (1 - s) * added * x0
    return mean + s * jnp.sqrt(added) * jax.random.normal(key, x_t.shape)


def sample(
    key: PRNGKeyArray,
    drift: Field,
    operator: Callable[[Batch], Batch],
    y: Batch,
    strength: float | Scalar,
    steps: int,
) -> Batch:
    """One guided sample for each observation.

    Args:
        key: A JAX random key.
        drift: The prior's ``b(x, t)``.
        operator: The differentiable, noiseless part ``A`` of the channel.
        y: The observations.
        strength: The guidance strength ζ.
        steps: The number of equal steps.
    """

    def misfit(x: Batch, t: Scalar) -> tuple[Scalar, Batch]:
        x0 = x - t * drift(x, jnp.full(len(x), t))
        squares = ((y - operator(x0)) ** 2).reshape(len(x), -1).sum(axis=1)
        return jnp.sqrt(squares + 1e-12).sum(), x0

    def step(i: Array, x: Batch) -> Batch:
        t, s = (steps - i) / steps, (steps - i - 1) / steps
        gradient, x0 = jax.grad(misfit, has_aux=True)(x, t)
        return ancestral_step(jax.random.fold_in(key, i), x, x0, t, s) - strength * gradient

    noise = jax.random.normal(jax.random.fold_in(key, steps), y.shape)
    return jax.lax.fori_loop(0, steps, step, noise)
