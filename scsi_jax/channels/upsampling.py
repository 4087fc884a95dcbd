"""Cubic interpolation of block means onto the grid that they were taken on."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def _interpolate(
    y: Float[Array, "coarse *rest"], factor: int, shift: Float[Array, ""]
) -> Float[Array, "fine *rest"]:
    """Keys' cubic convolution through the centres of the blocks, repeating the outermost."""
    position = (jnp.arange(factor * len(y), dtype=y.dtype) - shift - (factor - 1) / 2) / factor
    floor = jnp.floor(position)
    a, b, c, d = (y[jnp.clip(floor.astype(jnp.int32) + i, 0, len(y) - 1)] for i in (-1, 0, 1, 2))
    t = (position - floor).reshape(-1, *[1] * (y.ndim - 1))
    return b + t / 2 * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


def upsampled(
    y: Float[Array, "*observed"], factor: int, shifts: Float[Array, " axes"]
) -> Float[Array, "*signal"]:
    """Interpolate block means along the first axes, where the blocks had these shifts."""
    for axis in reversed(range(len(shifts))):
        y = _interpolate(y.swapaxes(0, axis), factor, shifts[axis]).swapaxes(0, axis)
    return y
