"""The noise level function of one image, and its noise's correlation, from a block DCT.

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

from scsi_jax.spaces.shapes import Shape

PerBlock = Float[np.ndarray, " blocks"]
Spectrum = Float[np.ndarray, " 64"]

SIZE = 64  # The values in a block: 8 x 8 of an image, or a stretch of a 1-D signal.
_BINS, _FEWEST_IN_A_BIN = 12, 24
# Where the bands begin, as shares of the highest frequency. Texture fades toward the high one.
_HIGH, _MIDDLE, _FINE = 0.7, 0.33, 0.15
_FEWEST_FLAT, _SHARE_OF_FLAT = 12, 0.1  # of the blocks, which are kept even if none is flat
_REWEIGHTINGS = 12
# The share of texture that leaks into the high band: before it is measured, where few blocks have
# strong texture, and at most.
_FIRST_LEAK, _USUAL_LEAK, _MOST_LEAK = 0.1, 0.15, 0.35
_LEAST_CORRELATION, _SURE = 0.015, 2.5  # and the standard errors by which an effect must stand out


class Basis(NamedTuple):
    """The cosine transform of a flattened block, and its bands."""

    vectors: Float[np.ndarray, "64 64"]
    orders: Int[np.ndarray, "axes 64"]
    lag: Float[np.ndarray, "axes 64"]  # 2 c(k)
    high: Bool[np.ndarray, " 64"]
    middle: Bool[np.ndarray, " 64"]
    fine: Bool[np.ndarray, " 64"]  # All but what a smooth gradient has.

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
        frequency > _HIGH,
        (frequency > _MIDDLE) & (frequency <= _HIGH) & (index.min(0) > 0),
        frequency > _FINE,
    )


class Blocks(NamedTuple):
    """Blocks of one colour.

    Attributes:
        pixels: Their values, with NaN where one is missing.
        power: The squares of their coefficients.
        mean: Of the pixels.
        tilt: What weighting each pixel by its part in the high band adds to the mean.
        level: The mean again, but from the pixels around where those agree. Its error is
            independent of the block's noise, so sorting by it biases nothing.
        overlap: How many blocks count as one independent block.
    """

    basis: Basis
    pixels: Float[np.ndarray, "blocks 64"]
    power: Float[np.ndarray, "blocks 64"]
    mean: PerBlock
    tilt: PerBlock
    level: PerBlock
    overlap: float

    def where(self, kept: Bool[np.ndarray, " blocks"]) -> "Blocks":
        names = ("pixels", "power", "mean", "tilt", "level")
        return self._replace(**{name: getattr(self, name)[kept] for name in names})


def analyse(pixels: Float[np.ndarray, "blocks *block"], around: PerBlock, overlap: float) -> Blocks:
    """Transform blocks, given the mean of the pixels around each."""
    transform, pixels = basis(pixels.shape[1:]), pixels.reshape(len(pixels), SIZE)
    seen = ~np.isnan(pixels)
    mean = np.nanmean(pixels, axis=1)
    centred = np.where(seen, pixels - mean[:, None], 0)
    power = (centred @ transform.vectors.T) ** 2 / seen.mean(1, keepdims=True)
    tilt = centred @ np.mean(transform.vectors[transform.high] ** 2, axis=0)
    noise = power[:, transform.high | transform.middle].mean(1)
    # A dark block amid sparse photons differs from its surroundings by far more than its own noise.
    agrees = (mean - around) ** 2 < np.maximum(noise, np.quantile(noise, 0.3))
    return Blocks(transform, pixels, power, mean, tilt, np.where(agrees, around, mean), overlap)


class Line(NamedTuple):
    """The variance as a function of the mean.

    Attributes:
        floor: The least variance that was seen, below which the line is not followed.
        slope_error: The standard error of the slope.
        centre: The mean at which the variance is known best.
        centre_error: The standard error of the variance there.
        misfit: The typical relative distance of the variances from the line, beyond their errors.
        span: The range of the means that it was fitted on.
    """

    slope: float
    intercept: float
    floor: float
    slope_error: float = np.inf
    centre: float = 0.0
    centre_error: float = np.inf
    misfit: float = 0.0
    span: float = 0.0

    def __call__(self, mean: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        return np.maximum(self.slope * np.asarray(mean) + self.intercept, self.floor)

    def error(self, mean: float) -> float:
        return float(np.hypot(self.centre_error, self.slope_error * (mean - self.centre)))

    def slope_through(self, mean: float, variance: float) -> float:
        """The best slope for a line that must pass through this point."""
        miss = variance - self.slope * mean - self.intercept
        return self.slope + miss * (mean - self.centre) * (self.slope_error / self.error(mean)) ** 2


def _bins(level: PerBlock) -> list[Int[np.ndarray, " members"]]:
    """Groups of like level. They are narrow at both ends, where few blocks say much."""
    order = np.argsort(level, kind="stable")
    ends = 0.5 ** np.arange(4, 11) * len(order)
    ends = ends[ends >= _FEWEST_IN_A_BIN]
    inner = np.linspace(0, len(order), min(_BINS, max(len(order) // _FEWEST_IN_A_BIN, 1)) + 1)[1:-1]
    return np.split(order, np.unique(np.r_[ends[:3], inner, len(order) - ends].astype(int)))


def _allowance(line: Line, mean: PerBlock) -> PerBlock:
    """The relative power up to which a block counts as flat. Sparse photons scatter it more."""
    return 1.2 + np.minimum(0.3 * line.slope**2 / line(mean), 10)


def _flattest(texture: PerBlock, allowance: PerBlock) -> Bool[np.ndarray, " blocks"]:
    """The blocks that may be pure noise or, if those are few, the nearest to it."""
    ratio = texture / allowance
    return ratio <= max(
        1, np.quantile(ratio, min(max(_SHARE_OF_FLAT, _FEWEST_FLAT / len(ratio)), 1))
    )


def _through(mean: PerBlock, variance: PerBlock, error: PerBlock) -> Line:
    """Iteratively reweighted least squares for variances, discounting those far above the line."""
    floor = max(variance.min() / 2, 1e-6 * variance.mean())
    design = np.stack([mean - mean.min(), np.ones_like(mean)], axis=1)
    weight = 1 / (error * (variance + variance.mean()))
    for _ in range(_REWEIGHTINGS):
        slope, darkest = np.linalg.lstsq(design * weight[:, None], variance * weight)[0]
        if slope < 0:
            slope, darkest = 0.0, np.average(variance, weights=weight**2)
        fitted = slope * design[:, 0] + darkest
        # A block with one photon or none says little, however small its variance.
        std = np.hypot(error * np.maximum(fitted, variance / 2), 0.003 * slope**2 + 1e-3 * floor)
        distance = (variance - fitted) / std
        weight = 1 / (std * np.hypot(1, distance / np.where(distance > 0, 2, 4)))
    centre = np.average(mean, weights=weight**2)
    leverage = np.sum(weight**2 * (mean - centre) ** 2)
    beyond = np.maximum(abs(distance) - _SURE, 0) * error
    return Line(
        slope,
        darkest - slope * mean.min(),
        floor,
        1 / np.sqrt(leverage) if leverage > 0 else np.inf,
        centre,
        1 / np.linalg.norm(weight),
        float(np.average(np.minimum(beyond, 1), weights=1 / error)),
        float(np.ptp(mean)),
    )


def _leak(high: PerBlock, middle: PerBlock, variance: PerBlock) -> float:
    """The texture's power in the high band over that in the middle one, where it is strong."""
    strong = middle > 3 * variance
    if strong.sum() < 20:
        return _USUAL_LEAK
    ratios = (high - variance)[strong] / (middle - variance)[strong]
    return float(np.clip(np.median(ratios), 0, _MOST_LEAK))


def fit_line(blocks: Blocks, spectrum: Spectrum, line: Line | None = None) -> Line:
    """The variance's line, for noise of this spectrum. ``line`` is an earlier estimate."""
    high, middle = (
        blocks.power[:, band].mean(1) / spectrum[band].mean()
        for band in (blocks.basis.high, blocks.basis.middle)
    )
    leak = _FIRST_LEAK if line is None else _leak(high, middle, line(blocks.mean))
    lenience = np.clip(0.03 / max(leak, 1e-3) - 0.2, 0, 2)  # Blurred texture does little harm.
    points = []
    for members in _bins(blocks.level):
        mean = blocks.mean[members]
        if line is None:
            kept = members[middle[members] <= np.quantile(middle[members], 0.8)]
        else:
            texture = middle[members] / line(mean)
            kept = members[_flattest(texture, _allowance(line, mean) + lenience)]
        variance = max(high[kept].mean(), 1e-9 * high.mean(), 1e-300)
        scatter = max(np.std(high[kept]) / variance, np.sqrt(2 / blocks.basis.high.sum()))
        excess = max(middle[kept].mean() / variance - 1, 0)
        leaked = min(excess * leak / (1 - leak), 0.7)
        chance = scatter * np.sqrt(blocks.overlap / len(kept))
        error = np.hypot(chance, 0.01 + 0.005 * excess + leaked / 2) / (1 - leaked)
        points.append(
            (np.mean(blocks.mean[kept] + blocks.tilt[kept]), variance * (1 - leaked), error)
        )
    return _through(*np.transpose(points))


class Floor(NamedTuple):
    """Spectra, in units of the line's variance.

    Attributes:
        power: That of the flattest blocks.
        error: Its relative error.
        textured: That of the other blocks, which shows the shape of the texture that is left.
    """

    power: Spectrum
    error: float
    textured: Spectrum


def measure_floor(blocks: Blocks, spectrum: Spectrum, line: Line) -> Floor:
    """Each half of the coefficients is averaged over the blocks that the other half finds flat."""
    index = blocks.basis.orders
    relative = blocks.power / line(blocks.mean)[:, None]
    allowance = _allowance(line, blocks.mean) - 0.1
    power, textured, counts = np.ones(SIZE), np.ones(SIZE), []
    for parity in (0, 1):
        # In pairs, because an edge through a block's centre has odd coefficients alone.
        half = np.sum(index // 2, axis=0) % 2 == parity
        judges = ~half & blocks.basis.fine
        texture = np.mean(relative[:, judges] / spectrum[judges], axis=1)
        kept = 1.0 * _flattest(texture, allowance)
        others = (1 - kept + 1e-9) / np.maximum(texture / 3, 1)
        power[half], textured[half] = (w @ relative[:, half] / w.sum() for w in (kept, others))
        counts.append(kept.sum())
    error = float(np.sqrt(2 * blocks.overlap / min(counts)))
    return Floor(np.maximum(power, 1e-12), error, textured)


def fit_correlation(transform: Basis, floor: Floor) -> Float[np.ndarray, " axes"]:
    """The correlations along each axis that stand out from chance and from what texture is left."""
    radius = np.linalg.norm(transform.orders, axis=0) / (transform.orders.max() + 1)
    used = (transform.orders.min(0) > 0) & (radius > 0.3)
    target = floor.power[used]
    high = transform.high
    own = floor.textured - floor.power * floor.textured[high].sum() / floor.power[high].sum()
    textures = np.c_[own[used], radius[used] ** -4.0]
    axes = list(range(len(transform.lag)))
    correlation = np.zeros(len(axes))
    while axes:
        design = np.c_[np.ones(len(target)), transform.lag[axes][:, used].T, textures]
        design /= target[:, None]
        solution, distance = optimize.nnls(design, np.ones(len(target)))
        level, terms = solution[0], solution[1:-2]
        left = abs(np.mean(textures @ solution[-2:]))
        error = max(floor.error, distance / np.sqrt(len(target) - design.shape[1]))
        active = design[:, np.r_[np.ones(1 + len(axes), bool), solution[-2:] > 0]]
        errors = error * np.sqrt(np.diag(np.linalg.pinv(active.T @ active)))[1 : 1 + len(axes)]
        margin = terms - np.maximum(
            np.hypot(_SURE * errors, 0.1 * left), _LEAST_CORRELATION * level
        )
        if margin.min() > 0:
            correlation[axes] = terms / max(level, 1e-12)
            break
        del axes[np.argmin(margin)]
    return correlation
