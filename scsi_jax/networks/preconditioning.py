"""A drift written around a first guess ``g`` at the signal, so that a small network suffices.

    r = x − g,    d = g − smooth(g),    (u, a, c) = network(g, r / s_r, d / s_r)
    b = s_b u + a r + c d

``s_r`` and ``s_b`` are the typical sizes of the residual and of the drift. With the gates ``a``
and ``c`` the network scales the residual and the guess's detail at each position, without having
to copy them through its layers.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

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


def around_gaussian(
    network: Callable[[Features], Features], r: Features, t: Float[Array, " batch"], guess: Features
) -> Features:
    """The drift from unit noise, as a correction to that of a standard Gaussian.

        v = (1 − t)² + t²,    b = ((2t − 1) / v) r + network(r / √v) / √v

    For a standard Gaussian signal, ``r`` has variance ``v``, the first term is exact, and what is
    left of the target has variance ``1 / v``. Gates, if the network has them, scale its input and
    the guess.
    """
    t = t.reshape(-1, *[1] * (r.ndim - 1))
    std = jnp.hypot(1 - t, t)
    h = r / std
    output = network(h)
    if output.shape[-1] > r.shape[-1]:
        u, a, c = jnp.split(output, [r.shape[-1], r.shape[-1] + 1], axis=-1)
        output = u + a * h + c * guess
    return ((2 * t - 1) * h + output) / std
