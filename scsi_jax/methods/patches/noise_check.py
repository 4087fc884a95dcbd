"""The noise power spectrum of the frames against the simulator's, in the highest frequencies.

A law absorbs noise that the simulator lacks, so that no re-simulation can show it.
"""

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.identification.response import Response
from scsi_jax.diagnostics.causes import LOUD, QUIET
from scsi_jax.diagnostics.differences import Difference
from scsi_jax.diagnostics.gaps import of_variance_ratio
from scsi_jax.diagnostics.verdict import Fault
from scsi_jax.methods.patches.crops import Crops, patches_at
from scsi_jax.methods.patches.evening import evened_crops
from scsi_jax.methods.patches.layout import Layout
from scsi_jax.methods.patches.settings import Settings

_FEWEST_PATCHES, _MOST_PATCHES = 200, 20_000
_FULL_NOISE = 0.9  # a variance that is 1 within the error of its measurement
_BANDS = [15, 39]  # where the 63 cosines but the constant one are parted
_PLACE = "the finest waves of smooth patches, in stds of the simulator's noise"
_FLATTEST_DETAIL = 1.25  # Detail loses at least this factor of power from middling to high waves.


def _cosines(response: Response, crops: Crops, floor: float) -> Float[np.ndarray, "patches 63"]:
    """Those of patches from low to high, in standard deviations of the simulator's noise."""
    layout = Layout((8, 8) if crops.is_image else (1, 64))
    is_deep = crops.y.ndim > 4 and crops.y.shape[-3] > 1
    shape, basis = (2,) * is_deep + layout.shape, layout.basis(layout.pixels)
    corners = crops.for_training(shape)
    corners = corners[:: 1 + len(corners) // _MOST_PATCHES]
    stable, loudness = evened_crops(response, crops)
    values = patches_at(stable, corners, shape).reshape(len(corners), 1 + is_deep, layout.pixels)
    # In the dark, and where the sensor is full, noise is weaker than elsewhere.
    variances = np.interp(values.mean((1, 2)), response.expected, response.variances)
    louder = np.ones(len(corners))
    if loudness is not None and crops.std is not None:
        louder = patches_at(loudness, corners, shape).mean(tuple(range(1, 2 + len(shape))))
    lags = response.autocovariance.reshape(-1, *response.autocovariance.shape[-2:])
    in_plane = lags[middle := len(lags) // 2]
    if is_deep:  # Texture that two planes share is no noise, however fine.
        values = np.diff(values, axis=1) / np.sqrt(2)
        in_plane = in_plane - (lags[middle - 1] + lags[middle + 1]) / 2
    values = values[:, 0]
    is_lit = (variances > _FULL_NOISE) & np.isfinite(values).all(1)
    noise = np.diag(basis @ layout.covariance(in_plane, floor) @ basis.T)
    return (values[is_lit] @ basis.T / np.sqrt((louder * variances)[is_lit, None] * noise))[:, 1:]


def fault(response: Response, crops: Crops, settings: Settings, which: str) -> Fault | None:
    """What is wrong with the simulated noise of ``which`` colour, if something clearly is.

    Where frames are smoothest, detail fades towards the highest frequencies and noise does not.
    """
    cosines = _cosines(response, crops, settings.least_noise_power)
    if len(cosines) < _FEWEST_PATCHES:
        return None
    low, middling, high = np.split(cosines, _BANDS, axis=1)
    is_smooth = (coarse := np.mean(low**2, axis=1)) <= np.median(coarse)
    middle, top = (float(np.mean(band[is_smooth] ** 2)) for band in (middling, high))
    if top > settings.noise_tolerance and middle < _FLATTEST_DETAIL * top:
        cause, side, harm = QUIET, "weak", "and the rest is kept as if it were detail"
    elif top < 1 / settings.noise_tolerance:
        cause, side, harm = LOUD, "strong", "so detail is lost"
    else:
        return None
    words = f"the noise is too {side}: the frames hold {top:.2f} times its variance, {harm}{which}"
    real = high[is_smooth].ravel()
    # Patches overlap, so they hold no more independent cosines than their pixels do.
    gap = of_variance_ratio(top, min(real.size, crops.y.size * high.shape[1] // 128))
    noise = np.random.default_rng(0).normal(size=real.size)
    return Fault(Difference.between(real, noise, _PLACE, words, gap.size), gap, cause)
