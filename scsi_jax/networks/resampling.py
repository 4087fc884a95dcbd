"""Changes of resolution, for batches with any number of grid axes and channels last."""

import jax.numpy as jnp
from jaxtyping import Array, Float

Features = Float[Array, "batch *grid features"]


def pad_to_multiple(x: Features, multiple: int) -> Features:
    after = [(0, -size % multiple) for size in x.shape[1:-1]]
    return jnp.pad(x, [(0, 0), *after, (0, 0)], mode="symmetric")


def crop(x: Features, grid: tuple[int, ...]) -> Features:
    return x[(slice(None), *map(slice, grid))]


def _in_patches(x: Features, side: int) -> Float[Array, "..."]:
    split = [n for size in x.shape[1:-1] for n in (size // side, side)]
    return x.reshape(len(x), *split, x.shape[-1])


def downsample(x: Features) -> Features:
    patches = _in_patches(x, 2)
    return patches.mean(axis=tuple(range(2, patches.ndim - 1, 2)))


def upsample(x: Features) -> Features:
    for axis in range(1, x.ndim - 1):
        x = jnp.repeat(x, 2, axis)
    return x


def fold(x: Features, side: int) -> Features:
    """Move each patch's values into the channel axis, losing none."""
    axes = x.ndim - 2
    order = (0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2), 2 * axes + 1)
    grid = [size // side for size in x.shape[1:-1]]
    return _in_patches(x, side).transpose(order).reshape(len(x), *grid, -1)


def unfold(x: Features, side: int) -> Features:
    """The inverse of `fold`."""
    grid, axes = x.shape[1:-1], x.ndim - 2
    order = (0, *[a for i in range(1, axes + 1) for a in (i, i + axes)], 2 * axes + 1)
    x = x.reshape(len(x), *grid, *[side] * axes, -1).transpose(order)
    return x.reshape(len(x), *[size * side for size in grid], -1)


def per_feature(values: Float[Array, "batch features"], like: Features) -> Features:
    return values.reshape(len(values), *[1] * (like.ndim - 2), -1)
