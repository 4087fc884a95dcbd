"""From measured values to ones whose noise is even: without stripes, and variance-stabilised."""

import numpy as np
from scipy import ndimage

from scsi_jax.channels.calibration.stripes import destriped
from scsi_jax.channels.identification.response import Planes, Response
from scsi_jax.methods.patches.crops import Crops
from scsi_jax.methods.patches.inpainting import Plane, filled

_LOUDEST = 16  # A pixel with so many times its neighbours' variance is better filled from them.
_AROUND, _DARKEST = 5, 0.6  # the voxels along each axis that give the level; the least variance
_EVEN = 0.1  # A variance so near 1 is not worth the time that following it takes.
_QUIETEST = 1e-3  # A zero would make a patch's covariance singular.


def _in_the_dark(response: Response, stable: Plane) -> Plane | None:
    """Where counts are few, or clipped, no transform lifts the noise's variance to 1."""
    level = ndimage.uniform_filter(filled(stable), _AROUND)
    first, last = np.searchsorted(response.expected, [level.min(), level.max()])
    if np.allclose(response.variances[max(first - 1, 0) : last + 1], 1, atol=_EVEN):
        return None
    return np.interp(level, response.expected, response.variances).clip(_DARKEST).astype(np.float32)


def evened(response: Response, y: Plane, std: Plane | None = None) -> tuple[Plane, Plane | None]:
    """``T(y)`` and the variance of its noise. ``None`` stands for 1 everywhere."""
    if response.stripes.any():
        y = np.where(np.isnan(y), np.nan, destriped(filled(y), response.stripes))
    stable = response.stabilise(y)
    if std is None:
        return stable, _in_the_dark(response, stable) if y.ndim > 2 else None
    slope = np.ptp(response.stable) / np.ptp(response.knots)
    loudness = filled(np.where(np.isfinite(std + y), np.square(slope * std), np.nan))
    usual = ndimage.median_filter(loudness, (1,) * (y.ndim - 2) + (3, 3))
    is_loud = (loudness > _LOUDEST * usual) & (usual > 0)
    loudness = np.where(is_loud, usual, loudness).clip(_QUIETEST).astype(np.float32)
    return np.where(is_loud, np.nan, stable), loudness


def evened_crops(response: Response, crops: Crops) -> tuple[Planes, Planes | None]:
    """`evened` for the crops of one colour."""
    stds = [None] * len(crops.y) if crops.std is None else crops.std[:, 0]
    each = [evened(response, y, std) for y, std in zip(crops.y[:, 0], stds, strict=True)]
    stable = np.stack([y for y, _ in each])[:, None]
    if all(loudness is None for _, loudness in each):
        return stable, None
    return stable, np.stack([np.ones_like(y) if own is None else own for y, own in each])[:, None]
