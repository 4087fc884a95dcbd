"""The diffusion model of Karras et al. (2022), written as an interpolant.

    I_t = x_0 + t x_1,    x_1 = σ_max z,    σ = t σ_max

Their noise levels suit data of std 1/2. Ours is standardised, so every level is doubled.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.interpolants import Interpolant, per_example
from scsi_jax.core.losses import Emphasis
from scsi_jax.core.transport import Transport

SIGMA_MIN, SIGMA_MAX = 2 * 0.002, 2 * 80.0
_LOG_SIGMA_MEAN, _LOG_SIGMA_STD = math.log(2) - 1.2, 1.2
_RHO = 7

Batch = Float[Array, "batch *signal"]
Times = Float[Array, " batch"]


def transport(solver: str, steps: int) -> Transport:
    """Steps that are even in ``σ^(1/7)`` down to ``σ_min``, and then one to zero."""
    levels = np.linspace(1, (SIGMA_MIN / SIGMA_MAX) ** (1 / _RHO), steps) ** _RHO
    interpolant = Interpolant(jnp.ones_like, lambda t: t)
    return Transport(interpolant, "ode", solver, steps, (*levels.tolist(), 0.0))


def _times(key: PRNGKeyArray, n: int) -> Times:
    return jnp.exp(_LOG_SIGMA_MEAN + _LOG_SIGMA_STD * jax.random.normal(key, (n,))) / SIGMA_MAX


EMPHASIS = Emphasis(_times, lambda t: jnp.hypot(t * SIGMA_MAX, 1) / SIGMA_MAX)
"""Log-normal noise levels, each weighted so that the network's target has unit variance."""


def drift(network: Callable[[Batch, Times], Batch], x: Batch, t: Times) -> Batch:
    """``b = σ_max (x − D) / σ``, for the denoiser ``D = c_skip x + c_out F(c_in x, c_noise)``."""
    sigma = jnp.maximum(t * SIGMA_MAX, SIGMA_MIN)
    c_noise = jnp.log(sigma / 2) / 4
    sigma = per_example(sigma, x)
    c_in = jax.lax.rsqrt(sigma**2 + 1)
    return SIGMA_MAX * c_in * (sigma * c_in * x - network(c_in * x, c_noise))
