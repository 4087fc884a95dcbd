"""The variance and the correlation of noise, from the spectra of small blocks of one image.

Coefficient ``k`` of the cosine transform of a block with mean ``m`` has the expected power

    (slope m + intercept) (1 + Σ 2 ρ c(k)) + texture,

with a term for each axis, where ``c(k)`` is the product of the basis vector with its own shift.
Texture is avoided by choosing blocks, always by other coefficients than those that are then
measured. Only means of powers are used, as medians are biased where photons are few.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft, optimize

from scsi_jax.shapes import Shape

PerBlock = Float[np.ndarray, " blocks"]
Spectrum = Float[np.ndarray, " 64"]

SIZE = 64  # The values in a block: 8 x 8 of an image, or a stretch of a 1-D signal.
_BINS = 12


class Basis(NamedTuple):
    """The cosine transform of a flattened block, and its bands."""

    vectors: Float[np.ndarray, "64 64"]
    index: Int[np.ndarray, "axes 64"]
    lag: Float[np.ndarray, "axes 64"]  # 2 c(k)
    high: Bool[np.ndarray, " 64"]
    middle: Bool[np.ndarray, " 64"]

    def spectrum(self, correlation: Float[np.ndarray, " axes"]) -> Spectrum:
        return 1 + correlation @ self.lag


@functools.cache
def basis(shape: Shape) -> Basis:
    side = shape[0]
    along = fft.dct(np.eye(side), axis=0, norm="ortho")
    index = np.indices(shape).reshape(len(shape), -1)
    frequency = index.mean(0) / (side - 1)
    return Basis(
        functools.reduce(np.kron, [along] * len(shape)),
        index,
        2 * np.sum(along[:, 1:] * along[:, :-1], axis=1)[index],
        frequency > 0.7,
        (frequency > 0.33) & (frequency <= 0.7) & (index.min(0) > 0),
    )


class Blocks(NamedTuple):
    """Blocks of one colour.

    Attributes:
        pixels: Their values, with NaN where one is missing.
        power: The squares of their coefficients.
        mean: Of the pixels, each weighted by its part in the high band.
        level: The mean again, but from the pixels around where those agree. Its error is
            independent of the block's noise, so sorting by it biases nothing.
        overlap: How many blocks count as one independent block.
    """

    basis: Basis
    pixels: Float[np.ndarray, "blocks 64"]
    power: Float[np.ndarray, "blocks 64"]
    mean: PerBlock
    level: PerBlock
    overlap: float

    def where(self, kept: Bool[np.ndarray, " blocks"]) -> "Blocks":
        arrays = (array[kept] for array in (self.pixels, self.power, self.mean, self.level))
        return Blocks(self.basis, *arrays, self.overlap)  # type: ignore[call-arg,arg-type]


def analyse(pixels: Float[np.ndarray, "blocks *block"], around: PerBlock, overlap: float) -> Blocks:
    """Transform blocks, given the mean of the pixels around each."""
    transform, pixels = basis(pixels.shape[1:]), pixels.reshape(len(pixels), SIZE)
    seen = ~np.isnan(pixels)
    plain = np.nanmean(pixels, axis=1)
    centred = np.where(seen, pixels - plain[:, None], 0)
    power = (centred @ transform.vectors.T) ** 2 / seen.mean(1, keepdims=True)
    mean = plain + centred @ np.mean(transform.vectors[transform.high] ** 2, axis=0)
    noise = power[:, transform.high | transform.middle].mean(1)
    # A dark block amid sparse photons differs from its surroundings by far more than its own noise.
    agrees = (mean - around) ** 2 < np.maximum(noise, np.quantile(noise, 0.3))
    return Blocks(transform, pixels, power, mean, np.where(agrees, around, mean), overlap)


class Line(NamedTuple):
    """The variance as a function of the mean.

    Attributes:
        floor: The least variance that was seen, below which the line is not followed.
        slope_error: The standard error of the slope.
        misfit: The typical relative distance of the variances from the line, beyond their errors.
        span: The range of the means that it was fitted on.
    """

    slope: float
    intercept: float
    floor: float
    slope_error: float = np.inf
    misfit: float = 0.0
    span: float = 0.0

    def __call__(self, mean: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        return np.maximum(self.slope * np.asarray(mean) + self.intercept, self.floor)


def _bins(level: PerBlock) -> list[Int[np.ndarray, " members"]]:
    """Groups of like level. They are narrow at both ends, where few blocks say much."""
    order = np.argsort(level, kind="stable")
    ends = 0.5 ** np.arange(4, 11) * len(order)
    ends = ends[ends >= 24]
    inner = np.linspace(0, len(order), min(_BINS, max(len(order) // 24, 1)) + 1)[1:-1]
    return np.split(order, np.unique(np.r_[ends[:3], inner, len(order) - ends].astype(int)))


def _allowance(line: Line, mean: PerBlock) -> PerBlock:
    """The relative power up to which a block counts as flat. Sparse photons scatter it more."""
    return 1.2 + np.minimum(0.3 * line.slope**2 / line(mean), 10)


def _flattest(texture: PerBlock, allowance: PerBlock, share: float) -> Bool[np.ndarray, " blocks"]:
    """The blocks that may be pure noise or, if those are few, the nearest to it."""
    ratio = texture / allowance
    return ratio <= max(1, np.quantile(ratio, min(max(share, 12 / len(ratio)), 1)))


def _through(mean: PerBlock, variance: PerBlock, error: PerBlock) -> Line:
    """Fit a line to variances with relative errors, and discount those far above it."""
    floor = max(variance.min() / 2, 1e-6 * np.median(variance), 1e-30)
    centre = np.average(mean, weights=np.maximum(variance, floor) ** -2.0)
    design = np.stack([mean - centre, np.ones_like(mean)], axis=1)
    fitted, trust = np.maximum(variance, floor), np.ones_like(mean)
    for _ in range(12):
        weight = np.sqrt(trust) / (error * fitted)
        slope, level = np.linalg.lstsq(design * weight[:, None], variance * weight)[0]
        if slope < 0:
            slope, level = 0.0, np.average(variance, weights=weight**2)
        fitted = np.maximum(slope * design[:, 0] + level, np.maximum(variance / 4, floor))
        distance = (variance / fitted - 1) / error
        trust = 1 / (1 + (distance / np.where(distance > 0, 2, 4)) ** 2)
    leverage = np.sum(weight**2 * (mean - np.average(mean, weights=weight**2)) ** 2)
    beyond = np.maximum(abs(distance) - 2.5, 0) * error
    return Line(
        slope,
        level - slope * centre,
        floor,
        1 / np.sqrt(leverage) if leverage > 0 else np.inf,
        float(np.average(np.minimum(beyond, 1), weights=1 / error)),
        float(np.ptp(mean)),
    )


def fit_line(blocks: Blocks, spectrum: Spectrum, line: Line | None = None) -> Line:
    """The variance's line, for noise of this spectrum. ``line`` is an earlier estimate."""
    high, middle = (
        blocks.power[:, band].mean(1) / spectrum[band].mean()
        for band in (blocks.basis.high, blocks.basis.middle)
    )
    points = []
    for members in _bins(blocks.level):
        mean = blocks.mean[members]
        if line is None:
            kept = members[middle[members] <= np.median(middle[members])]
        else:
            texture = middle[members] / line(mean)
            kept = members[_flattest(texture, _allowance(line, mean), 0.05)]
        variance = max(high[kept].mean(), 1e-30)
        scatter = max(np.std(high[kept]) / variance, np.sqrt(2 / blocks.basis.high.sum()))
        # Some of the texture in the middle band reaches the high one.
        leak = 0.15 * max(middle[kept].mean() / variance - 0.9, 0)
        chance = scatter * np.sqrt(blocks.overlap / len(kept))
        points.append((blocks.mean[kept].mean(), variance, np.hypot(chance, 0.01 + leak)))
    return _through(*np.transpose(points))


class Floor(NamedTuple):
    """The spectrum of the flattest blocks, over the line's variance, with its relative error."""

    power: Spectrum
    error: float


def measure_floor(blocks: Blocks, spectrum: Spectrum, line: Line) -> Floor:
    """Each half of the coefficients is averaged over the blocks that the other half finds flat."""
    index = blocks.basis.index
    relative = blocks.power / line(blocks.mean)[:, None]
    allowance = _allowance(line, blocks.mean) - 0.15
    weight = 1 / (1 + 0.05 * line.slope**2 / line(blocks.level))
    power, counts = np.ones(SIZE), []
    for parity in (0, 1):
        half = index.sum(0) % 2 == parity
        judges = ~half & (index.sum(0) > 0.15 * index.sum(0).max())
        texture = np.mean(relative[:, judges] / spectrum[judges], axis=1)
        kept = weight * _flattest(texture, allowance, 0.05)
        power[half] = kept @ relative[:, half] / kept.sum()
        counts.append(kept.sum() ** 2 / (kept**2).sum())
    return Floor(np.maximum(power, 1e-12), float(np.sqrt(2 * blocks.overlap / min(counts))))


def fit_correlation(transform: Basis, floor: Floor) -> Float[np.ndarray, " axes"]:
    """The correlations along each axis that stand out from chance and from what texture is left."""
    radius = np.linalg.norm(transform.index, axis=0) / (transform.index.max() + 1)
    used = (transform.index.min(0) > 0) & (radius > 0.25)
    texture = (radius[used] / 0.25) ** -3.0
    target = floor.power[used]
    axes = list(range(len(transform.lag)))
    correlation = np.zeros(len(axes))
    while axes:
        design = np.c_[np.ones(used.sum()), transform.lag[axes][:, used].T, texture]
        design /= target[:, None]
        (level, *terms, left), distance = optimize.nnls(design, np.ones(len(target)))
        error = max(floor.error, distance / np.sqrt(len(target) - design.shape[1]))
        errors = error * np.sqrt(np.diag(np.linalg.pinv(design.T @ design)))[1:-1]
        margin = terms - np.maximum(np.hypot(2.5 * errors, 0.05 * left), 0.015 * level)
        if margin.min() > 0:
            correlation[axes] = np.divide(terms, max(level, 1e-12))
            break
        del axes[np.argmin(margin)]
    return correlation
