"""Blur by a measured point-spread function."""

import logging
import os
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.fft import next_fast_len

from scsi_jax.arrays import as_real
from scsi_jax.channels.blur import blurred_grid, gaussian_blur, linear_map
from scsi_jax.channels.registry import register
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.errors import InputError, require_positive
from scsi_jax.io import Table, as_table
from scsi_jax.io.voxels import VoxelSize, read_length

Kernel = Float[np.ndarray, "*taps colours"]

_LOG = logging.getLogger(__name__)

# Wings are cut where they stay under this share of the peak, if they hold little of the light.
_FAINT, _LITTLE = 1e-4, 1e-3


def _read(given: Any) -> Float[np.ndarray, "..."]:
    if not isinstance(given, str | os.PathLike | Table):
        return as_real(given, "kernel", float)
    table = as_table(given, "kernel")
    values = table.full_scale ** (table.values.dtype.kind == "f") * np.asarray(
        table.values[:], float
    )
    values = np.squeeze(values)
    return _from_stack(values, table.source) if values.ndim == 4 else values


def _from_stack(stack: Kernel, source: object) -> Kernel:
    """Each colour's kernel, taken from its beads if the stack is a picture of those."""
    from scsi_jax.channels.calibration import beads  # A simulator's worker never needs it.

    kernels = []
    for colour in np.moveaxis(stack, -1, 0):
        if np.isfinite(colour).all() and beads.is_raw(colour):
            colour, done = beads.from_beads(colour)
            _LOG.info("%s: the blur is %s.", source, done)
        kernels.append(colour)
    sides = np.max([kernel.shape for kernel in kernels], axis=0)
    rooms = (
        [
            (n // 2 - own // 2, n - own - n // 2 + own // 2)
            for n, own in zip(sides, k.shape, strict=True)
        ]
        for k in kernels
    )
    return np.stack(list(map(np.pad, kernels, rooms)), axis=-1)


def _with_colours(kernel: Float[np.ndarray, "..."]) -> Kernel:
    shape = kernel.shape
    if not kernel.size or not 0 < len(shape) <= 4:
        raise InputError(
            f"The kernel has shape {shape}. Give (h, w), (h, w, colours), (depth, h, w), "
            "(depth, h, w, colours) or, for 1-D signals, (w,)."
        )
    is_deep = len(shape) == 3 and shape[2] > 4 and 2 * shape[2] >= min(shape[:2])
    return _from_stack(kernel[..., None], "The kernel") if is_deep else np.atleast_3d(kernel)


def _normalised(kernel: Kernel) -> Kernel:
    if not np.isfinite(kernel).all():
        raise InputError("The kernel holds NaN or infinity. Replace them, as np.nan_to_num does.")
    axes = tuple(range(kernel.ndim - 1))
    total = kernel.sum(axes)
    if np.any(total <= 1e-6 * abs(kernel).sum(axes)):
        raise InputError(
            f"The kernel sums to {total.min():.3g}, so it passes no light. Give one with a "
            "positive sum; if you subtracted a background, subtract less."
        )
    return kernel if np.allclose(total, 1, 0, 1e-12) else kernel / total


def _trimmed(kernel: Kernel) -> Kernel:
    """With odd sides, the same centre and no negligible wings. A second call changes nothing."""
    kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape[:-1]] + [(0, 0)])
    centre, size, axes = (
        np.array(kernel.shape[:-1]) // 2,
        abs(kernel),
        tuple(range(kernel.ndim - 1)),
    )
    reach = abs(np.argwhere(size >= _FAINT * size.max(axes))[:, :-1] - centre).max(0)
    core = kernel[tuple(map(slice, centre - reach, centre + reach + 1))]
    return core if np.all(size.sum(axes) - abs(core).sum(axes) < _LITTLE) else kernel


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


def _convolve(x: Float[Array, "*grid C"], kernel: Kernel) -> Float[Array, "*grid C"]:
    """Along the last axes of the grid. By FFT, whose cost hardly depends on the kernel."""
    sides, axes = kernel.shape[:-1], tuple(range(1 - kernel.ndim, 0))
    level = x.mean(tuple(range(x.ndim - 1)))  # Taken out, so that an offset costs no precision.
    margins = [(0, 0)] * (x.ndim - len(sides)) + [(side // 2,) * 2 for side in sides]
    padded = jnp.pad(jnp.moveaxis(x - level, -1, 0), margins, "reflect")
    shape = [next_fast_len(padded.shape[axis], real=True) for axis in axes]
    spectrum = jnp.fft.rfftn(padded, shape, axes)
    taps = np.moveaxis(kernel, -1, 0).reshape(-1, *[1] * (x.ndim - kernel.ndim), *sides)
    y = jnp.fft.irfftn(
        spectrum * np.fft.rfftn(taps, shape, axes).astype(spectrum.dtype), shape, axes
    )
    inside = (
        slice(side - 1, side - 1 + x.shape[axis - 1])
        for side, axis in zip(sides, axes, strict=True)
    )
    return jnp.moveaxis(y[..., *inside], 0, -1) + level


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

            For a stack it is ``(depth, h, w)``, and may be a raw picture of beads: they are then
            centred and averaged, and their background is removed. An array of shape
            ``(depth, h, w, colours)`` is always taken as it is.
    """
    taps = _normalised(_with_colours(_read(kernel)))
    for caveat in _caveats(taps) if taps.ndim == 3 else ():
        warnings.warn(caveat, stacklevel=3)
    taps = _normalised(_trimmed(taps))
    *sides, colours = taps.shape
    size = " x ".join(map(str, sides))

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        grid = blurred_grid(x.shape, len(sides))
        if len(grid) < 3 == len(sides):
            raise InputError(
                f"A kernel of {size} voxels is for a z-stack, but examples have shape {x.shape}. "
                'Give a stack, with the axes "ZYX". For single frames, give the plane in focus.'
            )
        if not grid or (len(grid) == 1 and sides[0] > 1):
            raise InputError(
                f"A kernel of {size} pixels does not fit examples of shape {x.shape}. "
                "Give images of shape (H, W) or (H, W, C), or 1-D signals with a 1-D kernel."
            )
        image = x.reshape(*((1, *grid) if len(grid) == 1 else grid), -1)
        if colours not in (1, image.shape[-1]):
            raise InputError(
                f"The kernel has {colours} colours, but examples of shape {x.shape} have "
                f"{image.shape[-1]}. Give one kernel, or one for each colour on the last axis. If "
                "its first axis is depth, give kernel[..., None]."
            )
        if image.ndim == 3 and np.any(np.floor_divide(sides, 2) >= image.shape[:2]):
            raise InputError(
                f"A kernel of {size} pixels reaches beyond examples of shape "
                f"{x.shape}. Crop it around its peak, or use larger examples."
            )
        return Batch(_convolve(image, taps).reshape(x.shape))

    stored = taps if colours > 1 or len(sides) > 2 else taps[..., 0]
    spec = {"name": "psf", "arguments": {"kernel": stored.tolist()}}
    return from_runner(Runner(draw, spec=spec), linear_map(kernel=stored))


def from_text(text: str, sizes: Mapping[str, VoxelSize]) -> Channel:
    """The blur that a config names, for data whose file states these voxel sizes.

    Args:
        text: A file of the kernel, or the stds of a Gaussian between commas, in pixels or as
            lengths: ``1.5`` or ``0.6um,0.2um,0.2um``.
    """
    widths = [read_length(word) for word in text.strip("()[] ").split(",")]
    if None in widths:
        return psf(_resampled(as_table(text, "kernel"), sizes))
    stds = []
    for axis, width in zip(
        "ZYX"[-len(widths) :].rjust(len(widths)), filter(None, widths), strict=False
    ):
        own = sizes[axis].to(width.unit) if axis in sizes else None
        if width.unit and not own:
            raise InputError(
                f"channel.psf is {text}, but the observations' file states no voxel size along "
                f"{axis} that is a length. Give the widths in pixels."
            )
        stds.append(width.size / (own or 1))
    require_positive(**{"channel.psf": max(stds)})
    return gaussian_blur(stds if len(stds) > 1 else stds[0])


def _resampled(kernel: Table, sizes: Mapping[str, VoxelSize]) -> Any:
    """A stack's kernel on the voxels of the data, if both files state theirs and they differ."""
    from scipy import ndimage  # A simulator's worker never needs it.

    own = kernel.voxel_sizes
    steps = [
        (sizes[a].to(own[a].unit) or own[a].size) / own[a].size
        if a in own.keys() & sizes.keys()
        else 1
        for a in "ZYX"
    ]
    if np.allclose(steps, 1, atol=0.01) or (taps := _with_colours(_read(kernel))).ndim < 4:
        return kernel
    _LOG.info("%s: the blur was resampled to the voxels of the data.", kernel.source)
    reaches = (
        (side // 2, int(side // 2 / step)) for side, step in zip(taps.shape, steps, strict=False)
    )
    along = (
        middle + step * np.arange(-n, n + 1)
        for (middle, n), step in zip(reaches, steps, strict=True)
    )
    places = np.meshgrid(*along, indexing="ij")
    return np.stack(
        [ndimage.map_coordinates(c, places).clip(0) for c in np.moveaxis(taps, -1, 0)], -1
    )
