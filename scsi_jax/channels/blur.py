"""Gaussian and motion blur. XLA's depthwise convolution is slow on a CPU, so neither uses it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from scsi_jax.channels.compose import chain
from scsi_jax.channels.deconvolution import correlate, fitted_inverse, fixed_inverse
from scsi_jax.channels.registry import register
from scsi_jax.core.batch import Batch, Observation, named
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import LinearGaussian, Structure
from scsi_jax.errors import InputError, require_integer, require_non_negative, require_positive
from scsi_jax.spaces.shapes import MOST_COMPONENTS, Shape, grid_shape, is_image, with_channel_axis

# Up to this length, a banded matrix smooths an axis faster than a sum of shifted copies.
_LONGEST_MATRIX = 128
_WIDEST = 10**6  # A larger std fits no example, and is refused once one is seen.
_MOST_TAPS = 2**24


def linear_map(**facts: Any) -> Structure:
    """The structure of a linear channel without noise that keeps the shape, with further facts."""
    return Structure(like_signal=True, linear=LinearGaussian(matrix=None), **facts)


def _smooth(
    x: Float[Array, "*signal"], taps: Float[np.ndarray, " taps"], axis: int
) -> Float[Array, "*signal"]:
    """Correlate one axis with ``taps``, mirroring the border without repeating the edge."""
    x = jnp.moveaxis(x, axis, 0)
    length, reach = len(x), len(taps) // 2
    if length <= _LONGEST_MATRIX:
        rows = np.pad(np.eye(length), [(reach, reach), (0, 0)], "reflect")
        matrix = sum(tap * rows[i : i + length] for i, tap in enumerate(taps))
        y = jnp.tensordot(jnp.asarray(matrix, x.dtype), x, 1, precision="highest")
    else:
        padded = x[np.pad(np.arange(length), reach, "reflect")]
        shifts = (float(tap) * padded[i : i + length] for i, tap in enumerate(taps))
        y = sum(shifts, jnp.zeros_like(x))
    return jnp.moveaxis(y, 0, axis)


def _taps(std: float) -> Float[np.ndarray, " taps"]:
    reach = math.ceil(3 * min(std, _WIDEST))
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (std or 1)) ** 2)
    return taps / taps.sum()


@register
def gaussian_blur(std: float | Sequence[float]) -> Channel:
    """Blur a line, an image or a volume with a Gaussian of ``2⌈3 std⌉ + 1`` taps per axis.

    The border is mirrored without repeating the edge. Colours do not mix.

    Args:
        std: Standard deviation, in pixels: one for all axes, or ``(y, x)`` for each plane, or
            ``(z, y, x)``. With three, an example of three axes is a volume.
    """
    if np.ndim(std) and np.shape(std) not in ((2,), (3,)):
        raise InputError(
            f"std is {std!r}. Give one number, or one for each of (y, x) or (z, y, x)."
        )
    require_non_negative(std=std)
    require_positive(std=np.max(std).item() if np.ndim(std) else std)
    widths = np.ravel(std).tolist()
    if len(widths) > 1 and math.prod(2 * math.ceil(3 * width) + 1 for width in widths) > _MOST_TAPS:
        raise InputError(f"std is {std!r}, which is too wide for a kernel. Give it in pixels.")
    taps = list(map(_taps, widths))

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Observation:
        grid = blurred_grid(x.shape, len(widths))
        if len(grid) < len(widths):
            raise InputError(
                f"gaussian_blur has {len(widths)} widths, but examples of shape {x.shape} have "
                f'fewer axes. Give fewer widths, or for a stack the axes "ZYX".'
            )
        if max(widths) > max(grid, default=0):
            raise InputError(
                f"gaussian_blur has a std of {std} pixels, wider than examples of shape "
                f"{x.shape}. Give a smaller std, and put colours on the last axis."
            )
        each = taps if len(taps) > 1 else taps * len(grid)
        for axis, own in enumerate(each, len(grid) - len(each)):
            x = _smooth(x, own, axis)
        return Observation(x)

    kernel = functools.reduce(np.multiply.outer, taps)
    return Channel(
        simulate, structure=linear_map(kernel=kernel[..., None] if len(taps) > 2 else kernel)
    )


def blurred_grid(shape: Shape, rank: int) -> Shape:
    """The grid of an example under a blur of so many axes. A volume may lack its colours' axis."""
    return shape if rank == len(shape) == 3 and shape[-1] > MOST_COMPONENTS else grid_shape(shape)


def within_planes(channel: Channel) -> Channel:
    """For frames that are read as a volume: a blur of one width still acts on each frame alone."""

    def flat(stage: Channel) -> Channel:
        spec = stage.runner.spec or {}
        is_one = spec.get("name") == gaussian_blur.__name__ and not np.ndim(
            spec["arguments"]["std"]
        )
        return gaussian_blur([spec["arguments"]["std"]] * 2) if is_one else stage

    return chain(*map(flat, channel.stages))


def _line(size: int, angle: Float[Array, ""]) -> Float[Array, "size size"]:
    """A horizontal line, turned anticlockwise with bilinear interpolation, that sums to 1."""
    row, column = np.mgrid[:size, :size] - size // 2
    along = column * jnp.cos(angle) - row * jnp.sin(angle)
    across = column * jnp.sin(angle) + row * jnp.cos(angle)
    kernel = jnp.maximum(1 - abs(across), 0) * jnp.clip(size // 2 + 1 - abs(along), 0, 1)
    return kernel / kernel.sum()


@register
def motion_blur(size: int, *, deconvolve: bool = True) -> Channel:
    """Smear an image along a line in a random direction, with zeros beyond the border.

    The latent is the line's angle in radians, anticlockwise from the horizontal and uniform on
    [-π, π).

    Args:
        size: The length of the line in pixels, an odd number.
        deconvolve: End the interpolant at a regularised deconvolution, and not at ``y`` as the
            paper does. The blur inverts some frequencies. An ODE cannot turn their sign back, so
            a small network's samples would ring.
    """
    require_integer(1, size=size)
    if size % 2 == 0:
        raise InputError(f"size is {size}. Give an odd number, so that the line has a centre.")

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        if not is_image(x.shape) or size > min(x.shape[:2]):
            raise InputError(
                f"motion_blur({size}) needs images of shape (H, W) or (H, W, C) with {size} or "
                f"more pixels a side, but an example has shape {x.shape}."
            )
        angle = jax.random.uniform(key, (), x.dtype, -jnp.pi, jnp.pi)
        y = correlate(x.reshape(with_channel_axis(x.shape)), _line(size, angle))
        return Batch(y.reshape(x.shape), latents=named(angle, "angle"))

    def undone(inverse: Callable[..., Array], y: Array, angle: Array, *others: Scalar) -> Array:
        image, kernel = y.reshape(with_channel_axis(y.shape)), _line(size, angle.reshape(()))
        return inverse(image, kernel, *others).reshape(y.shape)

    def guess(x: Float[Array, "*signal"], angle: Float[Array, ""]) -> Float[Array, "*signal"]:
        return undone(fixed_inverse, x, angle)

    def embed(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
        return guess(*observation)

    def invert(observation: Observation, variance: Scalar) -> Float[Array, "*signal"]:
        return undone(fitted_inverse, *observation, variance)

    if deconvolve:
        return from_runner(Runner(draw), linear_map(invert=invert), embed)
    return from_runner(Runner(draw), linear_map(), guess=guess)
