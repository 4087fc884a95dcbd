"""Weighted sums of neighbours, written as shifts: XLA's depthwise convolutions are slow on CPUs."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def correlate(
    x: Float[Array, "*shape"], taps: Sequence[float], axis: int, border: str = "edge"
) -> Float[Array, "*shape"]:
    """Slide an odd number of taps along one axis. ``border`` is a mode of `jax.numpy.pad`."""
    reach = len(taps) // 2
    padded = jnp.pad(x, [(reach, reach) if a == axis else (0, 0) for a in range(x.ndim)], border)
    shifts = [lax.slice_in_dim(padded, i, i + x.shape[axis], axis=axis) for i in range(len(taps))]
    return functools.reduce(jnp.add, (w * s for w, s in zip(taps, shifts, strict=True) if w))
