"""A sensor whose noise spans less than a grey level, so that rounding shapes it.

Halfway between two levels the variance is then 1/4, however small the noise, and at a level it is
near 0. The line that holds before rounding is found by least squares through that curve.
"""

import numpy as np
from scipy import optimize, special

from scsi_jax.channels.calibration.dark_histogram import Converter, Sensor
from scsi_jax.channels.calibration.noise_level import Blocks, Line

_COARSE = 0.33  # in squared steps. Above this variance, rounding just adds 1/12.
_LEAST_STD = 0.05  # in steps
_TEXTURED = 2.0  # the relative power above which a block is left out


def is_coarse(blocks: Blocks, line: Line, converter: Converter) -> bool:
    """Whether the darker blocks have such noise, and a photon is much less than a step."""
    step, dark = converter.step, np.quantile(blocks.level, 0.1)
    return bool(step and line(dark) < _COARSE * step**2 and line.slope < 0.5 * step)


def _rounded(u: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a Gaussian that is rounded to whole numbers."""
    std = np.sqrt(np.maximum(variance, _LEAST_STD**2))[:, None]
    levels = np.rint(u)[:, None] + np.arange(-6, 7)
    chances = np.diff(special.ndtr((np.c_[levels - 0.5, levels[:, -1] + 0.5] - u[:, None]) / std))
    mean = np.sum(chances * levels, 1) / chances.sum(1)
    spread = np.sum(chances * (levels - mean[:, None]) ** 2, 1)
    return mean, np.where(variance > 1, variance + 1 / 12, spread)


def fit_sensor(blocks: Blocks, line: Line, step: float) -> Sensor:
    """The sensor with the lowest offset whose rounded noise has the blocks' variances."""
    high, middle = (
        blocks.power[:, band].mean(1) for band in (blocks.basis.high, blocks.basis.middle)
    )
    is_flat = middle <= max(_TEXTURED, np.median(middle / line(blocks.mean))) * line(blocks.mean)
    mean, found = blocks.mean[is_flat] / step, high[is_flat] / step**2
    darkest, scale = np.quantile(mean, 0.001), line(mean * step) / step**2 + 0.1
    u = darkest - 1 + np.expm1(np.linspace(0, np.log1p(mean.max() - darkest + 2), 1024))

    def curve(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _rounded(u, p[0] * (u - darkest) + p[1])

    start = max(line.slope / step, 0.02), 0.1
    slope, variance = best = optimize.least_squares(
        lambda p: (np.interp(mean, *curve(p)) - found) / scale, start, bounds=(0, np.inf)
    ).x
    # Some read noise hides the lattice of the photons, which would beat against that of the steps.
    lowest = min(float(np.interp(darkest, curve(best)[0], u)), darkest) - 0.1
    offset = min(max(darkest - variance / max(slope, 1e-9) + slope / 4, darkest - 10), lowest)
    read_variance = max(variance + slope * (offset - darkest), (slope / 2) ** 2, _LEAST_STD**2)
    return Sensor(step * slope, step * np.sqrt(read_variance), step * offset)
