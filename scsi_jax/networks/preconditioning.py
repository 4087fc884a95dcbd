"""A drift written around a first guess ``g`` at the signal, so that a small network suffices.

    r = x − g,    (u, a) = network(x, r / s_r),    b = s_b u + a r

``s_r`` and ``s_b`` are the typical sizes of the residual and of the drift. The gate ``a`` lets the
network shrink or grow the residual at each position without copying it through its layers.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from scsi_jax.networks.resampling import Features


def local_mean(x: Features) -> Features:
    """The guess where a channel offers none: binomial smoothing over three points an axis."""
    for axis in range(1, x.ndim - 1):
        padded = jnp.pad(x, [(int(a == axis),) * 2 for a in range(x.ndim)], mode="edge")
        left, right = (
            jax.lax.slice_in_dim(padded, i, i + x.shape[axis], axis=axis) for i in (0, 2)
        )
        x = (left + 2 * x + right) / 4
    return x


def preconditioned(
    network: Callable[[Features], Features],
    x: Features,
    guess: Features,
    drift_scale: float,
    residual_scale: float,
    mask: Float[Array, "batch *grid 1"] | None,
) -> Features:
    """The drift ``b``, from a network with twice as many output channels as ``x``."""
    r = x - guess
    # Kept and hidden residuals mean different things: one is signal, the other mostly noise.
    residuals = [r] if mask is None else [r * mask, r * (1 - mask)]
    features = jnp.concatenate([x, *(part / residual_scale for part in residuals)], axis=-1)
    u, a = jnp.split(network(features), 2, axis=-1)
    return drift_scale * u + a * r
