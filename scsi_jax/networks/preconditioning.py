"""A drift written around a first guess ``g`` at the signal, so that a small network suffices.

    r = x − g,    d = g − smooth(g),    (u, a, c) = network(g, r / s_r, d / s_r)
    b = s_b u + a r + c d

``s_r`` and ``s_b`` are the typical sizes of the residual and of the drift. With the gates ``a``
and ``c`` the network scales the residual and the guess's detail at each position, without having
to copy them through its layers.
"""

from collections.abc import Callable

import jax.numpy as jnp

from scsi_jax.networks.resampling import Features
from scsi_jax.stencils import correlate

GATES = 2


def local_mean(x: Features) -> Features:
    """Binomial smoothing over three points an axis: the guess where a channel offers none."""
    for axis in range(1, x.ndim - 1):
        x = correlate(x, (0.25, 0.5, 0.25), axis)
    return x


def preconditioned(
    network: Callable[[Features], Features],
    x: Features,
    guess: Features,
    drift_scale: float,
    residual_scale: float,
) -> Features:
    """The drift ``b``, from a network with `GATES` more output channels than ``x`` has."""
    r, d = x - guess, guess - local_mean(guess)
    output = network(jnp.concatenate([guess, r / residual_scale, d / residual_scale], axis=-1))
    u, a, c = jnp.split(output, [x.shape[-1], x.shape[-1] + 1], axis=-1)
    return drift_scale * u + a * r + c * d
