"""Richardson–Lucy deconvolution: EM for photon counts of mean ``K x``.

    x ← x Kᵀ(y / K x) / Kᵀ1

``K`` mirrors the border as `channels.psf` does, and ``Kᵀ`` is its exact adjoint, so the likelihood
rises in every step. Its maximum is noisy: the number of steps is the regulariser.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.signal import fftconvolve

from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import grid_shape

Image = Float[np.ndarray, "*grid C"]


def richardson_lucy(
    y: Float[np.ndarray, "*signal"], kernel: ArrayLike, offset: ArrayLike = 0.0
) -> Iterator[Float[np.ndarray, "*signal"]]:
    """Yield the estimate after each step from a flat start, without end.

    Args:
        y: One image, ``(H, W)`` or ``(H, W, C)``, one volume, ``(Z, H, W, C)``, or one 1-D signal.
        kernel: The point-spread function, as `channels.psf` takes it. A volume's has four axes.
        offset: The level in the dark, or one for each colour. Values below it count as no
            photons, and the estimates include it.
    """
    grid, taps = grid_shape(y.shape), np.atleast_3d(np.asarray(kernel, float))
    axes = tuple(range(taps.ndim - 1))
    if max(len(grid), 2) != len(axes) or (len(grid) == 1 and len(taps) > 1):
        raise InputError(
            f"y has shape {y.shape} and the kernel {np.shape(kernel)}. Give one image with a 2-D "
            "kernel, or one signal with a 1-D kernel."
        )
    if not (np.isfinite(y).all() and np.all(taps >= 0) and np.all(taps.sum(axes) > 0)):
        raise InputError(
            "Richardson–Lucy needs finite values, and a kernel that has light and no negative "
            "value. Fill in what is missing, and clip the kernel at 0."
        )
    dark = np.asarray(offset, float)
    counts = np.maximum(y - dark, 0).reshape(*(1, *grid)[-len(axes) :], -1)
    return (x.reshape(y.shape) + dark for x in _steps(counts, taps / taps.sum(axes)))


def _steps(counts: Image, taps: Float[np.ndarray, "*taps colours"]) -> Iterator[Image]:
    margins = [((side - 1) // 2, side // 2) for side in taps.shape[:-1]]
    axes = tuple(range(len(margins)))
    source = np.pad(np.arange(counts.size).reshape(counts.shape), [*margins, (0, 0)], "reflect")

    def adjoint(r: Image) -> Image:
        spread = fftconvolve(r, np.flip(taps, axes), "full", axes)
        return np.bincount(source.ravel(), spread.ravel(), counts.size).reshape(counts.shape)

    x = np.broadcast_to(counts.mean(axes), counts.shape)
    seen = np.maximum(adjoint(np.ones_like(counts)), 1e-9)
    tiny = 1e-12 * counts.max() + 1e-300
    while True:
        blurred = fftconvolve(x.ravel()[source], taps, "valid", axes)
        x = x * np.maximum(adjoint(counts / np.maximum(blurred, tiny)), 0) / seen
        yield x
