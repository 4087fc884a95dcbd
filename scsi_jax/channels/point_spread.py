"""Blur by a measured point-spread function."""

import os
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.fft import next_fast_len

from scsi_jax.arrays import as_real
from scsi_jax.channels.blur import linear_map
from scsi_jax.channels.registry import register
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.errors import InputError
from scsi_jax.io import Table, as_table
from scsi_jax.spaces.shapes import grid_shape

Kernel = Float[np.ndarray, "h w colours"]

# Wings are cut where they stay under this share of the peak, if they hold little of the light.
_FAINT, _LITTLE = 1e-4, 1e-3


def _read(given: Any) -> Float[np.ndarray, "..."]:
    if isinstance(given, str | os.PathLike | Table):
        return np.squeeze(np.asarray(as_table(given, "kernel").values[:], float))
    return as_real(given, "kernel", float)


def _with_three_axes(kernel: Float[np.ndarray, "..."]) -> Kernel:
    shape = kernel.shape
    has_colours = len(shape) == 3 and (shape[2] <= 4 or 2 * shape[2] < min(shape[:2]))
    if not kernel.size or not (len(shape) in (1, 2) or has_colours):
        raise InputError(
            f"The kernel has shape {shape}. Give (h, w), (h, w, colours) or, for 1-D signals, "
            "(w,). Frames are blurred one by one, so of a z-stack give the plane in focus."
        )
    return np.atleast_3d(kernel)


def _normalised(kernel: Kernel) -> Kernel:
    if not np.isfinite(kernel).all():
        raise InputError("The kernel holds NaN or infinity. Replace them, as np.nan_to_num does.")
    total = kernel.sum((0, 1))
    if np.any(total <= 1e-6 * abs(kernel).sum((0, 1))):
        raise InputError(
            f"The kernel sums to {total.min():.3g}, so it passes no light. Give one with a "
            "positive sum; if you subtracted a background, subtract less."
        )
    return kernel if np.allclose(total, 1, 0, 1e-12) else kernel / total


def _trimmed(kernel: Kernel) -> Kernel:
    """With odd sides, the same centre and no negligible wings. A second call changes nothing."""
    kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape[:2]] + [(0, 0)])
    centre, size = np.array(kernel.shape[:2]) // 2, abs(kernel)
    reach = abs(np.argwhere(size >= _FAINT * size.max((0, 1)))[:, :2] - centre).max(0)
    core = kernel[tuple(map(slice, centre - reach, centre + reach + 1))]
    return core if np.all(size.sum((0, 1)) - abs(core).sum((0, 1)) < _LITTLE) else kernel


def _caveats(kernel: Kernel) -> list[str]:
    """Warnings of a peak that is off centre, and of a background that was not subtracted."""
    image, caveats = kernel.mean(2), []
    sides = np.array(image.shape)
    bright = np.argwhere(image >= image.max() / 2)
    shift = bright.mean(0) - sides // 2
    if np.any(abs(shift) > np.maximum(1.5, np.ptp(bright, axis=0) / 2)):
        caveats.append(
            f"The kernel's peak lies {shift[0]:.1f} rows and {shift[1]:.1f} columns from its "
            "centre, so restored images will be shifted. Crop it around the peak."
        )
    inner = tuple(slice(1, -1) if side > 1 else slice(None) for side in sides)
    is_border = np.ones(image.shape, bool)
    is_border[inner] = False
    if sides.max() >= 7:
        low, level = np.quantile(image[is_border], [0.25, 0.5])
        is_flat = low > 0.8 * level and np.quantile(image, 0.4) < 1.25 * level
        if is_flat and level < image.max() / 1.25 and level * image.size > 0.1:
            caveats.append(
                f"{level * image.size:.0%} of the kernel's light is a flat background, which "
                "would be undone as if it were blur. Subtract the level at its border."
            )
    return caveats


def _convolve(x: Float[Array, "H W C"], kernel: Kernel) -> Float[Array, "H W C"]:
    """By FFT, whose cost hardly depends on the kernel."""
    (height, width, _), (down, right) = x.shape, (side // 2 for side in kernel.shape[:2])
    level = x.mean((0, 1))  # Taken out, so that an offset costs no precision.
    margins = [(0, 0), (down, down), (right, right)]
    padded = jnp.pad(jnp.moveaxis(x - level, -1, 0), margins, "reflect")
    shape = [next_fast_len(side, real=True) for side in padded.shape[1:]]
    spectrum = jnp.fft.rfft2(padded, shape)
    response = np.fft.rfft2(np.moveaxis(kernel, -1, 0), shape).astype(spectrum.dtype)
    y = jnp.fft.irfft2(spectrum * response, shape)[:, 2 * down :, 2 * right :]
    return jnp.moveaxis(y[:, :height, :width], 0, -1) + level


@register
def psf(kernel: Any) -> Channel:
    """Convolve with a point-spread function, which is scaled to sum to 1.

    The border is mirrored without repeating the edge. Colours do not mix. A saved model holds the
    kernel, without its negligible wings, and needs no file.

    Args:
        kernel: The image of a point, on the same pixels as the data and without background: an
            array, or a TIFF, FITS, PNG or ``.npy`` file. Its shape is ``(h, w)`` or
            ``(h, w, colours)``; for 1-D signals, ``(w,)`` or ``(1, w, colours)``. Its centre is at
            index ``(h // 2, w // 2)``, also if a side is even.
    """
    taps = _normalised(_with_three_axes(_read(kernel)))
    for caveat in _caveats(taps):
        warnings.warn(caveat, stacklevel=3)
    taps = _normalised(_trimmed(taps))
    rows, columns, colours = taps.shape

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        grid = grid_shape(x.shape)
        if len(grid) not in (1, 2) or (len(grid) == 1 and rows > 1):
            raise InputError(
                f"A kernel of {rows} x {columns} pixels does not fit examples of shape {x.shape}. "
                "Give images of shape (H, W) or (H, W, C), or 1-D signals with a 1-D kernel."
            )
        image = x.reshape(*(1, *grid)[-2:], -1)
        if colours not in (1, image.shape[2]):
            raise InputError(
                f"The kernel has {colours} colours, but examples of shape {x.shape} have "
                f"{image.shape[2]}. Give one kernel, or one for each colour on the last axis."
            )
        if rows // 2 >= image.shape[0] or columns // 2 >= image.shape[1]:
            raise InputError(
                f"A kernel of {rows} x {columns} pixels reaches beyond examples of shape "
                f"{x.shape}. Crop it around its peak, or use larger examples."
            )
        return Batch(_convolve(image, taps).reshape(x.shape))

    stored = taps if colours > 1 else taps[..., 0]
    spec = {"name": "psf", "arguments": {"kernel": stored.tolist()}}
    return from_runner(Runner(draw, spec=spec), linear_map(kernel=stored))
