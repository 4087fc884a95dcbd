"""Gaussian and motion blur. XLA's depthwise convolution is slow on a CPU, so neither uses it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.checks import require_scalar
from scsi_jax.channels.registry import built_in
from scsi_jax.core.batch import Batch, Observation, named
from scsi_jax.core.channel import Channel, Traits, described
from scsi_jax.errors import InputError, require_integer, require_positive
from scsi_jax.shapes import grid_shape, is_image, with_channel_axis

# Up to this length, a banded matrix smooths an axis faster than a sum of shifted copies.
_LONGEST_MATRIX = 128
# The weight of the squared gradient in the deconvolution. It suits noise of about 0.1 std.
_SMOOTHNESS = 0.06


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


@built_in
def gaussian_blur(std: float) -> Channel:
    """Blur an image or a 1-D signal with a Gaussian of ``2⌈3 std⌉ + 1`` taps per axis.

    The border is mirrored without repeating the edge. Colours do not mix.

    Args:
        std: Standard deviation, in pixels.
    """
    require_positive(std=std)
    require_scalar(std=std)

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Observation:
        grid = grid_shape(x.shape)
        if std > max(grid, default=0):
            raise InputError(
                f"gaussian_blur has a std of {std} pixels, wider than examples of shape "
                f"{x.shape}. Give a smaller std, and put colours on the last axis."
            )
        reach = math.ceil(3 * std)
        taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / std) ** 2)
        for axis in range(len(grid)):
            x = _smooth(x, taps / taps.sum(), axis)
        return Observation(x)

    return Channel(simulate)


def _line(size: int, angle: Float[Array, ""]) -> Float[Array, "size size"]:
    """A horizontal line, turned anticlockwise with bilinear interpolation, that sums to 1."""
    row, column = np.mgrid[:size, :size] - size // 2
    along = column * jnp.cos(angle) - row * jnp.sin(angle)
    across = column * jnp.sin(angle) + row * jnp.cos(angle)
    kernel = jnp.maximum(1 - abs(across), 0) * jnp.clip(size // 2 + 1 - abs(along), 0, 1)
    return kernel / kernel.sum()


def _correlate(x: Float[Array, "H W C"], kernel: Float[Array, "k k"]) -> Float[Array, "H W C"]:
    """Correlate with zeros beyond the border. Rows are kept flat, so that the sum vectorises."""
    (height, width, colours), reach = x.shape, len(kernel) // 2
    rows = jnp.pad(x.reshape(height, -1), [(reach, reach), (reach * colours, reach * colours)])
    shifts = (
        kernel[i, j] * rows[i : i + height, j * colours : (j + width) * colours]
        for i, j in np.ndindex(kernel.shape)
        if math.hypot(i - reach, j - reach) < math.hypot(reach + 1, 1)  # No line gets further.
    )
    return sum(shifts, jnp.zeros((), x.dtype)).reshape(x.shape)


def _restore_border(y: Float[Array, "H W C"], kernel: Float[Array, "k k"]) -> Float[Array, "H W C"]:
    """Take out what the padding contributed, and renormalise.

    In standardised units the padding has an unknown level. The smoothest result decides it.
    """
    inside = _correlate(jnp.ones_like(y[..., :1]), kernel)
    u, v = y / inside, 1 / inside - 1

    def gradient_product(a: Array, b: Array) -> Float[Array, " C"]:
        down, right = (jnp.diff(a, axis=axis) * jnp.diff(b, axis=axis) for axis in (0, 1))
        return down.sum((0, 1)) + right.sum((0, 1))

    return u - v * gradient_product(u, v) / (gradient_product(v, v) + 1e-6)


def _deconvolve(y: Float[Array, "H W C"], kernel: Float[Array, "k k"]) -> Float[Array, "H W C"]:
    """The minimiser of ``|kernel * x - y|² + _SMOOTHNESS |∇x|²``, with a mirrored border."""
    margin = len(kernel) - 1
    padded = jnp.pad(jnp.moveaxis(y, -1, 0), [(0, 0), (margin,) * 2, (margin,) * 2], "symmetric")
    shape = padded.shape[1:]
    u, v = 2 * np.pi * np.fft.fftfreq(shape[0])[:, None], 2 * np.pi * np.fft.rfftfreq(shape[1])
    response = (jnp.fft.rfft2(kernel, shape) * np.exp(0.5j * margin * (u + v))).real
    gain = response / (response**2 + _SMOOTHNESS * (4 - 2 * np.cos(u) - 2 * np.cos(v)))
    x = jnp.fft.irfft2(gain * jnp.fft.rfft2(padded), shape)
    return jnp.moveaxis(x, 0, -1)[margin : margin + y.shape[0], margin : margin + y.shape[1]]


@built_in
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
        y = _correlate(x.reshape(with_channel_axis(x.shape)), _line(size, angle))
        return Batch(y.reshape(x.shape), latents=named(angle, "angle"))

    def guess(x: Float[Array, "*signal"], angle: Float[Array, ""]) -> Float[Array, "*signal"]:
        image, kernel = x.reshape(with_channel_axis(x.shape)), _line(size, angle.reshape(()))
        return _deconvolve(_restore_border(image, kernel), kernel).reshape(x.shape)

    def embed(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
        return guess(*observation)

    return described(Traits(draw), embed) if deconvolve else described(Traits(draw), guess=guess)
