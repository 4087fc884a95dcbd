"""A drift from an unrolled network, which alternates small networks with steps towards the data.

The interpolant ends at ``g + s z``, where ``g`` is a linear reconstruction. The drift is
``b = (x_t − x̂) / t``, and the estimate ``x̂`` of the clean image is built in stages:

    x̂ = g + (1 − t) (x_t − g) / h²,    h² = (1 − t)² + t²,    c = t / h
    x̂ ← x̂ + s c (u + a e),             e = (1 − t) (x_t − g − (1 − t) (x̂ − g)) / (s t h)
    x̂ ← x̂ + c² / (c² + κ²) · Aᴴ (y − A x̂)

The first line is exact for a Gaussian law of spread ``s`` around ``g``, and ``s c`` is its error.
A stage gives ``u`` and the gate ``a``, from ``x̂`` and from ``e``, which is what ``x_t`` holds
beyond it. It also corrects ``κ``, the noise of ``y`` over ``s``. At ``t = 1`` the result is the
posterior mean, and the network is a cascade of convolutions and data consistency, as usual in MRI.

A stage sees a complex image with its smooth phase taken out. So it need not learn each phase anew.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from scsi_jax.compiling import stored
from scsi_jax.networks.resampling import Features, crop, fold, pad_to_multiple, unfold

MEMORY = 8  # features that each stage hands to the next
GATES = 2  # a, and the logarithm of a factor on κ
_EARLIEST = 1e-3  # The drift has a limit at t = 0, where its formula divides by zero.
_LEAST_NOISE = 0.02  # which keeps the drift of exact data finite

Stage = Callable[[int, Features, Features], Features]
"""``stage(k, x̂, e)`` gives ``u`` and then the `GATES`."""


def in_patches(network: Callable[[int, Features], Features], side: int) -> Stage:
    """Stages that work on patches of this side and share a `MEMORY`. Call them in order."""
    memory: Array | None = None

    def stage(k: int, x: Features, innovation: Features) -> Features:
        nonlocal memory
        h = fold(pad_to_multiple(jnp.concatenate([x, innovation], axis=-1), side), side)
        memory = jnp.zeros((*h.shape[:-1], MEMORY)) if memory is None else memory
        output = network(k, stored(jnp.concatenate([h, memory], axis=-1)))
        memory += output[..., -MEMORY:]
        return stored(crop(unfold(output[..., :-MEMORY], side), x.shape[1:-1]))

    return stage


def _turned(x: Features, phase: Features | None, sign: int) -> Features:
    """The complex product with the phase, or with its conjugate."""
    if phase is None:
        return x
    (real, imaginary), (cos, sin) = (jnp.split(a, 2, axis=-1) for a in (x, phase))
    sin = sign * sin
    return jnp.concatenate([real * cos - imaginary * sin, imaginary * cos + real * sin], axis=-1)


def unrolled(
    stage: Stage,
    stages: int,
    correction: Callable[[Features], Features],
    point: Features,
    t: Float[Array, " batch"],
    start: Features,
    phase: Features | None,
    scale: float,
    noise: float,
) -> Features:
    """The drift at ``point``, which is ``x_t``.

    Args:
        correction: ``Aᴴ (y − A x)``, for an ``A`` of norm 1.
        start: ``g``.
        phase: The cosine and the sine of the smooth phase, for complex images.
        scale: ``s``.
        noise: That of ``y``, in the units of ``x``.
    """
    t = jnp.maximum(t, _EARLIEST).reshape(-1, 1, 1, 1)
    h, residual, channels = jnp.hypot(1 - t, t), point - start, point.shape[-1]
    error, ratio = t / h, max(noise / scale, _LEAST_NOISE)

    def consistent(x: Features, log_factor: Array | float) -> Features:
        trust = error**2 / (error**2 + (ratio * jnp.exp(log_factor)) ** 2)
        return x + trust * correction(x)

    x = consistent(start + (1 - t) * residual / h**2, 0.0)
    for k in range(stages):
        innovation = (1 - t) * (residual - (1 - t) * (x - start)) / (scale * t * h)
        output = stage(k, _turned(x, phase, -1), _turned(innovation, phase, -1))
        u, gate, log_factor = jnp.split(output, [channels, channels + 1], axis=-1)
        x += scale * error * (_turned(u, phase, 1) + gate * innovation)
        x = consistent(x, log_factor.mean(axis=(1, 2), keepdims=True))
    return (point - x) / t
