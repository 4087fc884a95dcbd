"""Parallel-beam tomography, in the geometry of ``skimage.transform.radon(..., circle=False)``.

Rows, columns and detectors are counted from the one at index ``size // 2``. At the angle θ,
detector ``t`` integrates the image along the line

    column cos θ - row sin θ = t.

Projection loops over the rows, and back-projection over the angles. That needs no matrix, and on
a CPU it is several times faster than gathering all samples at once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.fft import next_fast_len

from scsi_jax.channels.checks import require_flag, require_observed
from scsi_jax.channels.registry import register
from scsi_jax.core.batch import Batch, Observation, named
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import LinearGaussian, Structure
from scsi_jax.errors import InputError, require_integer
from scsi_jax.spaces.shapes import Shape, is_image, with_channel_axis

# Landweber's step sizes. Their inverses spread over the preconditioned eigenvalues, up to 1.
_STEPS = (1.2, 1.8, 3.0)


def sinogram_shape(count: int, shape: Shape) -> Shape:
    """The shape of ``count`` projections of an image of this shape."""
    if not is_image(shape):
        raise InputError(
            f"Tomography needs images of shape (H, W) or (H, W, C), but an example has shape "
            f"{shape}. Give a grey image that is 4 or fewer pixels wide the shape (H, W, 1)."
        )
    return (count, math.ceil(math.sqrt(2) * max(shape[:2])), *shape[2:])


def _centred(size: int) -> Float[np.ndarray, " size"]:
    return np.arange(size, dtype=np.float32) - size // 2


def _bordered(lines: Float[Array, "*batch size"]) -> Float[Array, "*batch size+3"]:
    return jnp.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(1, 2)])


def _sample(
    lines: Float[Array, " all"], size: int, positions: Float[Array, "n m"], start: Array | int = 0
) -> Float[Array, "n m"]:
    """Interpolate linearly, at centred positions, the `_bordered` line that begins at ``start``."""
    positions = jnp.clip(positions + (size // 2 + 1), 0, size + 1)
    index = positions.astype(jnp.int32)
    left, right = (
        lines.at[start + index + i].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for i in (0, 1)
    )
    return left + (positions - index) * (right - left)


def _project(x: Float[Array, "H W"], angles: Float[Array, " count"]) -> Float[Array, "count D"]:
    """Joseph's method: sample a ray once in each row, or in each column if it is nearer level."""
    side = max(x.shape)
    t = _centred(sinogram_shape(len(angles), (*x.shape, 1))[1])
    x = jnp.pad(x, [(side // 2 - n // 2, (side + 1) // 2 - (n + 1) // 2) for n in x.shape])
    lines = jnp.concatenate([_bordered(x), _bordered(x.T)], 1)

    cos, sin = jnp.cos(angles)[:, None], jnp.sin(angles)[:, None]
    upright = abs(cos) >= abs(sin)
    along, across = jnp.where(upright, cos, -sin), jnp.where(upright, -sin, cos)
    middle, slope, start = t / along, across / along, jnp.where(upright, 0, side + 3)

    def add(y: Array, crossing: tuple[Array, Array]) -> tuple[Array, None]:
        line, level = crossing
        return y + _sample(line, side, middle - level * slope, start), None

    # Inside shard_map, the sum must vary over devices from the start, as its terms do.
    zeros = jnp.zeros_like(middle + x[0, 0])
    return jax.lax.scan(add, zeros, (lines, jnp.asarray(_centred(side))))[0] / abs(along)


def _smear(
    x: Float[Array, "H W"], y: Float[Array, "count D"], angles: Float[Array, " count"]
) -> Float[Array, "H W"]:
    """Add to each pixel what every projection holds where its ray lands."""
    row, column = _centred(x.shape[0])[:, None], _centred(x.shape[1])

    def add(x: Array, view: tuple[Array, Array, Array]) -> tuple[Array, None]:
        projection, cos, sin = view
        return x + _sample(projection, y.shape[1], column * cos - row * sin), None

    return jax.lax.scan(add, x, (_bordered(y), jnp.cos(angles), jnp.sin(angles)))[0]


def _reconstruct(
    y: Float[Array, "count D"], angles: Float[Array, " count"], grid: Shape
) -> Float[Array, "H W"]:
    """Landweber's iteration ``x += step * Aᵀ F (y - A x)``, from the constant of the same mass.

    ``F`` is near the inverse of ``A Aᵀ``, whose gain at the frequency ``f`` is the length of a
    ray, from its own projection, plus ``count / (π f)`` from the others. So it is the ramp of
    filtered back-projection, levelled off where the angles are too few. Fixed steps keep the
    result linear in ``y``, and stopping early regularises it.
    """
    count, detectors = y.shape
    lengths = _project(jnp.ones(grid, y.dtype), angles)
    size = next_fast_len(2 * detectors, real=True)
    frequency = np.maximum(np.fft.rfftfreq(size), 0.25 / size)
    gain = lengths.max(1, keepdims=True) + jnp.asarray(count / (np.pi * frequency), y.dtype)

    def improve(x: Array, step: Array) -> tuple[Array, None]:
        spectrum = jnp.fft.rfft(y - _project(x, angles), size) * (step / gain)
        return _smear(x, jnp.fft.irfft(spectrum, size)[:, :detectors], angles), None

    level = y.sum() / lengths.sum()
    return jax.lax.scan(improve, jnp.broadcast_to(level, grid), jnp.asarray(_STEPS, y.dtype))[0]


@register
def tomography(count: int, *, rotate: bool = True) -> Channel:
    """Line integrals of an image, in pixels, at the angles ``offset + π k / count``.

    ``y`` has shape ``(count, detectors)``, or ``(count, detectors, C)`` for an ``(H, W, C)``
    image, with ``⌈√2 max(H, W)⌉`` detectors. It is the transpose of scikit-image's sinogram.

    Args:
        count: The number of angles.
        rotate: Draw the offset uniformly from ``[0, π / count)``, and give it in radians as the
            latent. Otherwise it is 0, there is no latent, and what lies between the angles is
            never seen.
    """
    require_integer(1, count=count)
    require_flag(rotate=rotate)
    spacing = math.pi / count

    def angles(offset: Float[Array, ""] | None, dtype: np.dtype) -> Float[Array, " count"]:
        even = jnp.asarray(spacing * np.arange(count), dtype)
        return even if offset is None else even + jnp.asarray(offset, dtype).reshape(())

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        observed = sinogram_shape(count, x.shape)
        offset = jax.random.uniform(key, (), x.dtype, 0, spacing) if rotate else None
        colours = x.reshape(with_channel_axis(x.shape))
        y = jax.vmap(_project, (2, None), 2)(colours, angles(offset, x.dtype))
        return Batch(y.reshape(observed), latents=named(offset, "offset"))

    def back_project(observation: Observation, shape: Shape) -> Float[Array, "*signal"]:
        observed = sinogram_shape(count, shape)
        require_observed(f"tomography({count})", observation, shape, observed, int(rotate))
        y = jnp.reshape(observation.y, (*observed[:2], -1))
        theta = angles(observation.latent, y.dtype)
        return jax.vmap(lambda y: _reconstruct(y, theta, shape[:2]), 2, 2)(y).reshape(shape)

    structure = Structure(linear=LinearGaussian(matrix=None), back_project=back_project)
    return from_runner(Runner(draw), structure)
