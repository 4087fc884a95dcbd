"""What a simulator does to a frame, found by running it: a blur, then noise that follows the level.

Flat frames give the mean ``m(x)`` and the variance ``v(x)`` at each level. The map

    T(y) = ∫ dy / √v

leaves noise of variance 1 at every level, and the same frames give ``E[T(y) | x]``, by which an
estimate is taken back without bias. A frame of random waves gives the blur.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage, signal

from scsi_jax.channels.camera import has_camera
from scsi_jax.channels.compose import chain
from scsi_jax.core.channel import Channel, traits
from scsi_jax.errors import InputError
from scsi_jax.shapes import Shape, grid_shape
from scsi_jax.simulators.rows import simulate_rows

Planes = Float[np.ndarray, "n colour height width"]

_PROBE = {1: (1, 2**16), 2: (256, 256)}
_LEVELS, _HEADROOM = 64, 16  # the brightest level, in ranges of the observations
_QUIETEST = 3e-4  # the least noise, in ranges of the observations
_DARK_PHOTONS = 0.15  # added under the root, which keeps T finite where no photon came
_FLAT = 0.015  # in noise stds: the rise below which two levels look the same
_SATURATED = 0.35  # the variance that is left of Gaussian noise which is clipped at its mean
_LONGEST_LAG = 12
_SURE = 5  # standard errors
_BRIGHTER = 1, 30, 1000  # factors on the waves' contrast, where noise would hide a blur's wings
_WORST_FIT = 1.3  # of the variance that the description leaves, over that of the noise


class UnevenError(InputError):
    """The simulator treats each place in a frame in its own way."""


def as_planes(x: np.ndarray) -> Planes:
    """A view of examples of any shape with a grid."""
    grid = grid_shape(x.shape[1:])
    return np.moveaxis(x.reshape(len(x), *(1, *grid)[-2:], -1), -1, 1)


def from_planes(planes: Planes, like: Shape) -> np.ndarray:
    """Examples with the kinds of axes that one of the shape ``like`` has."""
    rank = len(grid_shape(like))
    return np.moveaxis(planes, 1, -1).reshape(len(planes), *planes.shape[-rank:], *like[rank:])


def _through(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.interp(x, knots, values).astype(np.float32)


class Response(NamedTuple):
    """What an instrument does to one colour.

    Attributes:
        knots: Values of ``y``.
        stable: ``T`` at those.
        levels: Values of the blurred signal, from the darkest to the brightest that can be told.
        means: The mean of ``y`` at those.
        expected: The mean of ``T(y)`` there.
        variances: Its variance, which falls below 1 in the dark and where a sensor is full.
        autocovariance: That of the noise of ``T(y)``.
        kernel: The blur, which sums to 1. It has odd sides, and one value if there is none.
    """

    knots: Float[np.ndarray, " knots"]
    stable: Float[np.ndarray, " knots"]
    levels: Float[np.ndarray, " levels"]
    means: Float[np.ndarray, " levels"]
    expected: Float[np.ndarray, " levels"]
    variances: Float[np.ndarray, " levels"]
    autocovariance: Float[np.ndarray, "lags_down lags_across"]
    kernel: Float[np.ndarray, "taps_down taps_across"]

    def stabilise(self, y: np.ndarray) -> np.ndarray:
        return _through(y, self.knots, self.stable)

    def level(self, stable: np.ndarray) -> np.ndarray:
        """The signal under which ``T(y)`` has this mean."""
        return np.interp(stable, self.expected, self.levels)

    def is_full(self, stable: np.ndarray) -> np.ndarray:
        """Whether this is as bright as the instrument can tell."""
        return stable >= self.expected[-1]

    def blur(self, x: Float[np.ndarray, "height width"]) -> Float[np.ndarray, "height width"]:
        padded = np.pad(x, [(side // 2,) * 2 for side in self.kernel.shape], "reflect")
        return signal.oaconvolve(padded, self.kernel, "valid") if self.kernel.size > 1 else x


class Probe:
    """Runs a channel, but for its masks, on planes, and counts the frames."""

    def __init__(self, channel: Channel, shape: Shape, seed: int):
        stages = traits(channel).stages or (channel,)
        self.stages = [stage for stage in stages if not traits(stage).masked] or list(stages)
        self._whole = chain(*self.stages)
        self.like, self.rng, self.frames = shape, np.random.default_rng(seed), 0
        self.grid = _PROBE[len(grid_shape(shape))]

    def __call__(
        self, x: Planes, stage: Channel | None = None, seed: int | None = None, strict: bool = False
    ) -> Planes:
        """Unless ``strict``, a frame on which the simulator fails is NaN."""
        self.frames += len(x)
        given, channel = from_planes(x, self.like), stage or self._whole
        found = simulate_rows(channel, given, self.rng if seed is None else seed, strict=strict)
        if found.y.shape != given.shape:
            raise InputError("The simulator does not keep the shape of a frame of another size.")
        return as_planes(found.y)

    def flat(self, levels: Float[np.ndarray, "n colour"]) -> Planes:
        return self(np.broadcast_to(levels[..., None, None], (*levels.shape, *self.grid)))


def _inner(planes: np.ndarray) -> np.ndarray:
    """Without the border, where a simulator may pad."""
    rows, columns = (slice(n // 8, n - n // 8) for n in planes.shape[-2:])
    return planes[..., rows, columns]


def _span(probe: Probe, low: np.ndarray, high: np.ndarray, given: Planes) -> list[np.ndarray]:
    """For each colour: the least ``x`` observed, their range, their least noise, and a floor."""
    steps = np.r_[-np.logspace(1, -3, 5), 0, np.logspace(-3, 3, 13)][:, None]
    levels = np.sort(np.vstack([low + steps * (high - low), np.zeros_like(low)]), axis=0)
    flats = _inner(probe.flat(levels))
    found = []
    for colour, y in enumerate(given.swapaxes(0, 1)):
        mean, std = flats[:, colour].mean((1, 2)), flats[:, colour].std((1, 2))
        x, mean, std = (a[np.isfinite(std)] for a in (levels[:, colour], mean, std))
        if len(x) < 2:
            raise InputError("The simulator fails on flat frames of another size.")
        if not mean[-1] > mean[0]:
            raise InputError("The simulator's output does not rise with its input.")
        mean = np.maximum.accumulate(mean)
        # Where the mean is flat, the darkest level is the last such, and the brightest the first.
        darkest = np.interp(max(np.nanmin(y), mean[0] + _FLAT * std[0]), mean, x)
        width = np.interp(min(np.nanmax(y), mean[0] + 0.9 * np.ptp(mean)), mean, x) - darkest
        if not width > 0:
            raise InputError("The simulator does not reach the values of the observations.")
        fine = np.interp(darkest, x, std) * width / np.ptp(y[np.isfinite(y)])
        fine = np.clip(fine, _QUIETEST * width, width)
        found.append([max(darkest - 2 * fine, x[0]), width, fine, x[0]])
    return list(np.transpose(found))


def _stabiliser(mean: np.ndarray, variance: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Knots and values of ``T``. The noise is taken not to fall as the level rises."""
    floor, darkest = _QUIETEST * np.ptp(y), np.searchsorted(np.maximum.accumulate(mean), y.min())
    quietest = np.argmin(variance[: darkest + 1])
    variance = np.r_[np.full(quietest, variance[quietest]), variance[quietest:]]
    is_new = mean > np.r_[-np.inf, np.maximum.accumulate(mean + 0.1 * np.sqrt(variance))[:-1]]
    mean, variance = mean[is_new], np.maximum.accumulate(variance[is_new])
    std = np.sqrt(variance + floor**2)
    gain = (np.interp(mean + 3 * std, mean, variance) - variance) / (3 * std)
    gain = np.minimum(gain, np.maximum.accumulate(np.where(std < gain, gain, 0)))
    std = np.sqrt(std**2 + _DARK_PHOTONS * gain**2)
    far = 1e3 * (np.ptp(mean) + std[-1])
    knots, std = np.r_[mean[0] - far, mean, mean[-1] + far], np.r_[std[0], std, std[-1]]
    return knots, np.r_[0, np.cumsum(2 * np.diff(knots) / (std[1:] + std[:-1]))]


def _autocovariance(noise: Float[np.ndarray, "n height width"]) -> np.ndarray:
    """1 at lag 0, and 0 where it is not surely more. Noise under the floor counts as white."""
    power = np.mean(abs(fft.rfft2(noise)) ** 2, axis=0) / noise[0].size
    lags = [np.arange(-(r := min(_LONGEST_LAG, n // 2)), r + 1) for n in noise.shape[1:]]
    found = fft.irfft2(power, noise.shape[1:])[np.ix_(*lags)]
    found = (found + found[::-1, ::-1]) / 2 / max(found.max(), 1)
    found[abs(found) < _SURE * math.sqrt(np.sum(found**2) / noise.size)] = 0
    found[len(found) // 2, found.shape[1] // 2] = 1
    return found


def _response(levels: np.ndarray, flats: np.ndarray, y: np.ndarray, kernel: np.ndarray) -> Response:
    is_sound = np.isfinite(flats).all((1, 2))
    levels, flats, y = levels[is_sound], flats[is_sound], y[np.isfinite(y)]
    means = flats.mean((1, 2))
    knots, stable = _stabiliser(means, flats.var((1, 2)), y)
    stable -= np.interp(y.mean(), knots, stable)
    flats = np.interp(flats, knots, stable)
    expected, variances = np.maximum.accumulate(flats.mean((1, 2))), flats.var((1, 2))
    first = np.searchsorted(expected, expected[0] + _FLAT) - 1
    last = np.searchsorted(expected, expected[-1] - _FLAT)
    if last < len(levels) - 1 and variances.max() > _SATURATED:  # The sensor fills.
        last = min(last, np.flatnonzero(variances > _SATURATED)[-1] + 1)
    common = np.quantile(np.interp(y, knots, stable), np.linspace(0.5, 0.95, 12))
    rows = np.unique(np.searchsorted(expected, common).clip(first, last))
    noise = flats[rows] - flats[rows].mean((1, 2), keepdims=True)
    tables = (table[first : last + 1] for table in (levels, means, expected, variances))
    return Response._make([knots, stable, *tables, _autocovariance(noise), kernel])


def _impulse_response(
    probe: Probe, stage: Channel, low: np.ndarray, width: np.ndarray
) -> tuple[Planes, Float[np.ndarray, " colour"]]:
    """Each colour's, on a periodic grid of half the probe's size, and the error of one value."""
    period = tuple(max(n // 2, 1) for n in probe.grid)
    spectrum = np.exp(1j * np.angle(fft.rfft2(probe.rng.normal(size=(len(low), *period)))))
    waves = fft.irfft2(spectrum, period)
    waves = np.tile(waves / abs(waves).max(), (1, *np.floor_divide(probe.grid, period)))
    middle = tuple(slice(n // 2, n // 2 + n) for n in period)
    found = []
    for factor in _BRIGHTER:
        half = factor * width[:, None, None] / 2
        up, down = (
            probe(np.stack([low[:, None, None] + half * (1 + sign * waves)] * 4), stage, 0)
            for sign in (1, -1)
        )
        change = np.roll((up - down)[..., *middle], [n // 2 for n in period], (-2, -1))
        taps = fft.irfft2(fft.rfft2(change) / spectrum, period)
        peak = abs(taps.mean(0)).max((1, 2)) + 1e-300
        taps = taps.mean(0) / peak[:, None, None]
        # Far from the peak lies only what noise and non-linearity scatter.
        error = 1.5 * np.median(abs(taps), axis=(1, 2)) + 1e-6
        found.append((taps, np.nan_to_num(error, nan=np.inf)))
        if error.max() < 1e-4:
            break
    return min(found, key=lambda each: each[1].max())


def _trimmed(taps: np.ndarray, error: float) -> np.ndarray:
    """Centred, with the values that stand out from the error, alone or as faint wings."""
    taps = fft.fftshift(taps)[tuple(slice(n > 1, None) for n in taps.shape)]
    is_sure = abs(taps) > _SURE * error
    rest = np.where(is_sure, 0, taps)
    window = np.minimum(taps.shape, 5)
    is_wing = abs(ndimage.uniform_filter(rest, window)) > _SURE * error / math.sqrt(window.prod())
    taps = np.where(is_sure | is_wing, taps, 0)
    if not taps.sum() > 0:
        raise InputError("The simulator has no blur that is the same everywhere.")
    middle = np.array(taps.shape) // 2
    reach = abs(np.argwhere(taps) - middle).max(axis=0)
    return (
        taps[tuple(slice(m - r, m + r + 1) for m, r in zip(middle, reach, strict=True))]
        / taps.sum()
    )


def _kernels(probe: Probe, low: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
    """Each stage is measured alone, so that the noise of a later one hides nothing."""
    kernels = [np.ones((1, 1))] * len(low)
    for stage in probe.stages:
        if not traits(stage).pointwise and not has_camera(stage):
            found = zip(kernels, *_impulse_response(probe, stage, low, width), strict=True)
            kernels = [signal.convolve(k, _trimmed(taps, error)) for k, taps, error in found]
    return kernels


def _require_even(flats: Planes) -> None:
    """Two flat frames must share no pattern, and be as noisy in one part as in another."""
    flats = flats[np.isfinite(flats).all((1, 2, 3))]
    noise = flats - flats.mean((2, 3), keepdims=True)
    stds = noise.std((2, 3), keepdims=True)
    # Rounding errors are no noise, and may well have a pattern.
    noise = np.where(stds > 1e-5 * abs(flats).max((2, 3), keepdims=True), noise, 0) / (
        stds + 1e-300
    )
    power = np.mean(noise**2, axis=(0, 1))
    parts = [part.mean() for axis in (0, 1) for part in np.array_split(power, 4, axis) if part.size]
    if np.mean(noise[1:] * noise[:-1]) > 0.05 or max(parts) > _WORST_FIT * min(parts):
        raise UnevenError("The simulator is not the same all over a frame.")


def _require_described(probe: Probe, found: list[Response], given: Planes) -> None:
    """On frames with the observations' texture, nothing but noise may be left unexplained."""
    frames = given[:4, :, : probe.grid[0], : probe.grid[1]]
    padding = [
        (0, 0),
        (0, 0),
        *((0, a - b) for a, b in zip(probe.grid, frames.shape[2:], strict=True)),
    ]
    frames = np.pad(np.nan_to_num(frames, nan=np.nanmean(given)), padding, "symmetric")
    x = np.stack([r.level(r.stabilise(frames[:, c])) for c, r in enumerate(found)], axis=1)
    y = probe(x)
    for colour, response in enumerate(found):
        blurred = _inner(np.stack([response.blur(plane) for plane in x[:, colour]]))
        left = _inner(response.stabilise(y[:, colour]))
        left = left - np.interp(blurred, response.levels, response.expected)
        allowed = np.maximum(np.interp(blurred, response.levels, response.variances), 0.5)
        if not np.mean(left**2) < _WORST_FIT * allowed.mean():
            raise InputError("The simulator does more than blur and add noise.")


def measure(probe: Probe, given: Planes) -> list[Response]:
    """The response of each colour, over the values of the ``given`` observations and far beyond.

    Raises:
        InputError: If the simulator is not of this kind.
    """
    low, high = np.nanmin(given, axis=(0, 2, 3)), np.nanmax(given, axis=(0, 2, 3))
    start, width, fine, least = _span(probe, low.astype(float), high.astype(float), given)
    rises = np.expm1(np.linspace(0, 1, _LEVELS)[:, None] * np.log1p(_HEADROOM * width / fine))
    below = start + (least - start) * np.logspace(0, -3, 7)[:, None]
    levels = np.vstack([below, start + fine * rises])
    flats = _inner(probe.flat(levels))
    _require_even(flats)
    kernels = _kernels(probe, start + 2 * fine, width)
    found = [
        _response(levels[:, colour], flats[:, colour], given[:, colour], kernel)
        for colour, kernel in enumerate(kernels)
    ]
    _require_described(probe, found, given)
    return found
