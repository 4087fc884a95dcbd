"""The photon transfer curve, variance-stabilising transform and impulse response of a simulator.

It is taken to blur a frame, and then to add noise that follows the level.

Flat frames give the mean ``m(x)`` and the variance ``v(x)`` at each level. The map

    T(y) = ∫ dy / √v

leaves noise of variance 1 at every level, and the same frames give ``E[T(y) | x]``, by which an
estimate is taken back without bias. A frame of random waves gives the blur.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage, signal, stats

from scsi_jax.channels.compose import chain
from scsi_jax.channels.noise import gaussian_noise
from scsi_jax.channels.outliers import noise_scale
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.simulators.calls import Simulated
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.internals import in_float64
from scsi_jax.spaces.precision import exceeds_float32
from scsi_jax.spaces.shapes import Shape, grid_shape

Planes = Float[np.ndarray, "n colour *grid"]
"""Examples with their colours apart. A line is one row, and a volume has three or four axes."""

MOST_FRAMES = 200  # that `measure` simulates
USUAL_FRAMES = 120  # that it simulates for one stage that never fails
_PROBE = {1: (1, 2**16), 2: (256, 256), 3: (16, 80, 80), 4: (4, 8, 56, 56)}
_DEEP = {3: (64, 96, 96), 4: (4, 48, 64, 64)}  # where a volume's blur has to be measured
_VALUES_AT_ONCE = 2**23
_LEVELS, _HEADROOM = 64, 16  # the brightest level, in ranges of the observations
_QUIETEST = 3e-4  # the least noise, in ranges of the observations
_QUIETEST_BESIDE_STARS = 3e-6  # the same, where a few pixels make the range. Float32 bears no less.
_STARS = 0.01  # the share of the pixels that counts as a few
_NOISE_STEPS = 1000  # of float32, that the noise must span
_DARK_PHOTONS = 0.15  # added under the root, which keeps T finite where no photon came
_FLAT = 0.015  # in noise stds: the rise below which two levels look the same
_SATURATED = 0.35  # the variance that is left of Gaussian noise which is clipped at its mean
_LONGEST_LAG = 12
_SURE = 5  # standard errors
_BRIGHTER = 1, 30, 1000  # factors on the waves' contrast, where noise would hide a blur's wings
_PRECISE = 1e-4  # the error of a tap, relative to the peak, at which no brighter waves are tried
_WING = 5  # the side of the window over which faint taps are averaged
_STRAY = 0.01  # the share of the light under which an island of taps is an error
_MOST_SHARED = 0.05  # the correlation between the noise of two frames, beyond which it is a pattern
_WORST_FIT = 1.3  # of the variance that the description leaves, over that of the noise


class UnevenError(InputError):
    """The simulator treats each place in a frame in its own way."""


class UnreachedError(InputError):
    """No flat frame comes out of the simulator with a value like the observations."""


def plane_shape(shape: Shape) -> Shape:
    """The grid of an example in `Planes`."""
    grid = grid_shape(shape)
    return (1, *grid) if len(grid) == 1 else grid


def as_planes(x: np.ndarray) -> Planes:
    """A view of examples of any shape with a grid."""
    return np.moveaxis(x.reshape(len(x), *plane_shape(x.shape[1:]), -1), -1, 1)


def from_planes(planes: Planes, like: Shape) -> np.ndarray:
    """Examples with the kinds of axes that one of the shape ``like`` has."""
    rank = len(grid_shape(like))
    return np.moveaxis(planes, 1, -1).reshape(len(planes), *planes.shape[-rank:], *like[rank:])


def _grid(planes: np.ndarray, first: int = 2) -> tuple[int, ...]:
    """The axes from ``first`` on."""
    return tuple(range(first, planes.ndim))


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
        stripes: The variances of the offsets that whole rows, and whole columns, of ``y`` share.
            The tables above are of ``y`` without them.
    """

    knots: Float[np.ndarray, " knots"]
    stable: Float[np.ndarray, " knots"]
    levels: Float[np.ndarray, " levels"]
    means: Float[np.ndarray, " levels"]
    expected: Float[np.ndarray, " levels"]
    variances: Float[np.ndarray, " levels"]
    autocovariance: Float[np.ndarray, "*lags"]
    kernel: Float[np.ndarray, "*taps"]
    stripes: Float[np.ndarray, " 2"] = np.zeros(2)

    def stabilise(self, y: np.ndarray) -> np.ndarray:
        return _through(y, self.knots, self.stable)

    def level(self, stable: np.ndarray) -> np.ndarray:
        """The signal under which ``T(y)`` has this mean."""
        return np.interp(stable, self.expected, self.levels)

    def extrapolate(self, y: np.ndarray) -> np.ndarray:
        """The signal on the line through the middle levels, which for most simulators is ``y``."""
        middle = [len(self.levels) // 4, 3 * len(self.levels) // 4]
        x, means = self.levels[middle], self.means[middle]
        if np.allclose(x, means, rtol=0, atol=0.01 * np.ptp(x)):
            return y
        return x[0] + (y - means[0]) * np.ptp(x) / np.ptp(means)

    def is_full(self, stable: np.ndarray) -> np.ndarray:
        """Whether this is as bright as the instrument can tell."""
        return stable >= self.expected[-1]

    def blur(self, x: Float[np.ndarray, "*grid"]) -> Float[np.ndarray, "*grid"]:
        padded = np.pad(x, [(side // 2,) * 2 for side in self.kernel.shape], "reflect")
        return signal.oaconvolve(padded, self.kernel, "valid") if self.kernel.size > 1 else x


class _Capped(Prober):
    """Never passes its budget. Each frame runs alone, so one that fails spoils no others."""

    block = 1

    def __call__(self, x: Float[np.ndarray, "n *signal"], *seed: Any, **options: Any) -> Simulated:
        if len(x) > self.left:
            raise InputError("max_simulations leaves too few frames for this simulator. Raise it.")
        return super().__call__(x, *seed, **options)


class Probe:
    """A `Prober` of planes, which skips a channel's masks. ``in_double``, JAX code gets float64.

    Attributes:
        failures: How many frames failed, though they were like the observations.
        rounding: The relative error that a run's arithmetic may leave.
        std: Stands for the error bars of a stage that takes them.
        constants: By their number, the colours that it adds before a run and takes away after it.
    """

    def __init__(
        self,
        channel: Channel,
        shape: Shape,
        seed: Any,
        constants: Mapping[int, float] | None = None,
        in_double: bool = False,
        budget: int | None = None,
        std: float = 0.0,
    ):
        self.std = std
        stages = [
            gaussian_noise(std) if std and s.structure.error_bars else s for s in channel.stages
        ]
        stages = [s for s in stages if not (s.structure.masked and s.structure.exact)]
        channel, self._in_double = chain(*stages or channel.stages), in_double
        self.prober = (
            Prober(channel, seed) if budget is None else _Capped(channel, seed, budget=budget)
        )
        self.rounding = 10 * float(np.finfo(float if in_double else np.float32).eps)
        self.like, self.failures, self.constants = shape, 0, constants or {}
        is_known = all(s.structure.pointwise or s.structure.kernel is not None for s in stages)
        self.grid = (_PROBE if is_known else _PROBE | _DEEP)[len(grid_shape(shape))]

    @property
    def frames(self) -> int:
        """How many it has simulated."""
        return self.prober.tally.calls

    def __call__(self, x: Planes, stage: Channel | None = None, seed: int | None = None) -> Planes:
        """A frame on which the simulator fails is NaN."""
        return self._run(self.prober, x, seed=seed, stage=stage)

    def complete(self, x: Planes) -> Planes:
        """A frame on which the simulator fails is tried again."""
        before, y = self.prober.tally.failed, self._run(self.prober.complete, x)
        self.failures += self.prober.tally.failed - before
        return y

    def _run(self, simulate: Callable[..., Simulated], x: Planes, **options: Any) -> Planes:
        for colour, value in sorted(self.constants.items()):
            x = np.insert(x, colour, value, axis=1)
        given = from_planes(x, self.like)
        with in_float64() if self._in_double else contextlib.nullcontext():
            found = simulate(given, isolate=True, **options)
        if found.y.shape != given.shape:
            raise InputError("The simulator does not keep the shape of a frame of another size.")
        if np.any(~found.detected & ~found.failed):
            raise InputError("The simulator leaves some frames undetected.")
        return np.delete(as_planes(found.y), list(self.constants), axis=1)

    def flat(self, levels: Float[np.ndarray, "n colour"]) -> Planes:
        """The `_inner` part of what it makes of flat frames."""
        x = np.broadcast_to(
            levels.reshape(*levels.shape, *[1] * len(self.grid)), (*levels.shape, *self.grid)
        )
        parts = np.array_split(x, min(len(x), 1 + (len(self.grid) > 2) * x.size // _VALUES_AT_ONCE))
        return np.concatenate([_inner(self(part), 2).copy() for part in parts])


def needs_float64(y: Planes) -> bool:
    """Whether the frames lie so far from zero that float32 would round their noise."""
    noise = ((colour, noise_scale(colour)) for colour in y.swapaxes(0, 1))
    return any(s and exceeds_float32(np.nanmin(abs(c)), s, _NOISE_STEPS) for c, s in noise)


def _least_noise(y: np.ndarray) -> float:
    """As a share of the range of the values. A bright star does not raise it for the sky."""
    least, low, high, most = np.nanquantile(y, [0, _STARS, 1 - _STARS, 1])
    share = _QUIETEST * _HEADROOM * (high - low) / (most - least)
    return float(np.clip(share, _QUIETEST_BESIDE_STARS, _QUIETEST))


def _inner(planes: np.ndarray, first: int = 1) -> np.ndarray:
    """Without the border of the axes from ``first`` on, where a simulator may pad."""
    inner = [slice(n // 8, n - n // 8) for n in planes.shape[first:]]
    return planes[tuple([slice(None)] * first + inner)]


def _jitter(flats: Float[np.ndarray, "n *grid"]) -> float:
    """The std of the difference of two dark flats' means that stripes cause, or 0 without any."""
    flat = next(flat for flat in flats if np.isfinite(flat).all())
    lines = [flat.mean(along) for along in (-1, -2) if flat.shape[-2] > 1]
    variance = sum(means.var() / means.size for means in lines)
    return math.sqrt(2 * variance) if variance > 10 * flat.var() / flat.size else 0.0


def _span(probe: Probe, low: np.ndarray, high: np.ndarray, given: Planes) -> list[np.ndarray]:
    """For each colour: the least ``x`` observed, their range, their least noise, and a floor."""
    steps = np.r_[-np.logspace(1, -3, 5), 0, np.logspace(-3, 3, 13)][:, None]
    levels = np.sort(np.vstack([low + steps * (high - low), np.zeros_like(low)]), axis=0)
    flats = probe.flat(levels)
    means, stds, found = flats.mean(_grid(flats)), flats.std(_grid(flats)), []
    for colour, y in enumerate(given.swapaxes(0, 1)):
        mean, std = means[:, colour], stds[:, colour]
        x, mean, std = (a[np.isfinite(std)] for a in (levels[:, colour], mean, std))
        if len(x) < 2:
            raise InputError("The simulator fails on flat frames of another size.")
        if not mean[-1] > mean[0]:
            raise InputError("The simulator's output does not rise with its input.")
        mean = np.maximum.accumulate(mean)
        # Where the mean is flat, the darkest level is the last such, and the brightest the first.
        least = max(_FLAT * std[0], _SURE * _jitter(flats[:, colour]))
        darkest = np.interp(max(np.nanmin(y), mean[0] + least), mean, x)
        # Short of saturation. The rise counts from near the data, however far away zero is.
        rise = mean[-1] - max(mean[0], np.nanmin(y) - _HEADROOM * (high - low)[colour])
        width = np.interp(min(np.nanmax(y), mean[-1] - 0.1 * rise), mean, x) - darkest
        if not width > 0:
            raise UnreachedError("The simulator does not reach the values of the observations.")
        fine = np.interp(darkest, x, std) * width / np.ptp(y[np.isfinite(y)])
        fine = np.clip(fine, _least_noise(y) * width, width)
        found.append([max(darkest - 2 * fine, x[0]), width, fine, x[0]])
    return list(np.transpose(found))


def _stabiliser(mean: np.ndarray, variance: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Knots and values of ``T``. The noise is taken not to fall as the level rises."""
    floor = _least_noise(y) * np.ptp(y)
    darkest = np.searchsorted(np.maximum.accumulate(mean), y.min())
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


def _autocovariance(noise: Float[np.ndarray, "n *grid"]) -> np.ndarray:
    """1 at lag 0, and 0 where it is not surely more. Noise under the floor counts as white."""
    power = np.mean(abs(fft.rfftn(noise, axes=_grid(noise, 1))) ** 2, axis=0) / noise[0].size
    lags = [np.arange(-(r := min(_LONGEST_LAG, (n - 1) // 2)), r + 1) for n in noise.shape[1:]]
    found = fft.irfftn(power, noise.shape[1:])[np.ix_(*lags)]
    found = (found + np.flip(found)) / 2 / max(found.max(), 1)
    found[abs(found) < _SURE * math.sqrt(np.sum(found**2) / noise.size)] = 0
    found.flat[found.size // 2] = 1
    return found


def _without_stripes(
    levels: np.ndarray, flats: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, Float[np.ndarray, " 2"]]:
    """The flats less the offsets of their rows and columns, and their variances near ``y``."""
    axes, variances = _grid(flats, 1), np.zeros(2)
    means = flats.mean(axes)
    usual = np.unique(abs(means - np.quantile(y, np.linspace(0.1, 0.9, 9))[:, None]).argmin(1))
    for i, along in enumerate((-1, -2) if flats.shape[-2] > 1 else ()):
        offsets = flats.mean(along, keepdims=True) - flats.mean(axes, keepdims=True)
        # Noise that only neighbours share is in the means of short stretches too.
        parts = np.stack([p.mean(along) for p in np.array_split(flats[usual], 4, along)])
        variance = np.mean(offsets[usual] ** 2) - parts.var(0, ddof=1).mean() / 4
        if variance > max(
            0.25 * np.mean(offsets[usual] ** 2), (1e-6 * abs(means[usual]).max()) ** 2
        ):
            flats, variances[i] = flats - offsets, variance
    if variances.any():  # Their means have moved each flat as a whole, off the simulator's line.
        error = math.sqrt(variances @ np.divide(flats.shape[:-3:-1], flats[0].size))
        error = np.hypot(error, flats.std(axes) / math.sqrt(flats[0].size))
        miss = means - np.polyval(stats.siegelslopes(means, levels), levels)
        if (is_near := abs(miss) < _SURE * error).sum() > 2:
            line = np.polyfit(levels[is_near], means[is_near], 1, w=1 / error[is_near])
            miss = np.where(is_near, means - np.polyval(line, levels), 0)
            # Below a camera's offset they lie on a floor, where a rise would pass for a response.
            is_floor = ~is_near & (levels < np.median(levels[is_near]))
            is_floor &= abs(means - means[0]) < 2 * _SURE * error
            miss[is_floor] = means[is_floor] - means[is_floor].sum() / max(is_floor.sum(), 1)
            flats = flats - np.expand_dims(miss, axes)
    return flats, variances


def _response(levels: np.ndarray, flats: np.ndarray, y: np.ndarray, kernel: np.ndarray) -> Response:
    axes = _grid(flats, 1)
    is_sound = np.isfinite(flats).all(axes)
    levels, flats, y = levels[is_sound], flats[is_sound], y[np.isfinite(y)]
    flats, stripes = _without_stripes(levels, flats, y)
    means = flats.mean(axes)
    knots, stable = _stabiliser(means, flats.var(axes), y)
    stable -= np.interp(y.mean(), knots, stable)
    flats = np.interp(flats, knots, stable)
    expected, variances = np.maximum.accumulate(flats.mean(axes)), flats.var(axes)
    # Below a camera's offset the flats differ by their sampling noise alone, which is no rise.
    rise = max(_FLAT, _SURE * math.sqrt(2 * variances[0] / flats[0].size))
    first = np.searchsorted(expected, expected[0] + rise) - 1
    last = np.searchsorted(expected, expected[-1] - _FLAT)
    if last < len(levels) - 1 and variances.max() > _SATURATED:  # The sensor fills.
        last = min(last, np.flatnonzero(variances > _SATURATED)[-1] + 1)
    common = np.quantile(np.interp(y, knots, stable), np.linspace(0.5, 0.95, 12))
    rows = np.unique(np.searchsorted(expected, common).clip(first, last))
    noise = flats[rows] - flats[rows].mean(axes, keepdims=True)
    tables = (table[first : last + 1] for table in (levels, means, expected, variances))
    return Response._make([knots, stable, *tables, _autocovariance(noise), kernel, stripes])


def _impulse_response(
    probe: Probe, stage: Channel, low: np.ndarray, width: np.ndarray
) -> tuple[Planes, Float[np.ndarray, " colour"]]:
    """Each colour's, on a periodic grid of half the probe's size, and the error of one value."""
    period = tuple(max(n // 2, 1) for n in probe.grid)
    axes, each = tuple(range(-len(period), 0)), (slice(None), *[None] * len(period))
    white = probe.prober.rng.normal(size=(len(low), *period))
    spectrum = np.exp(1j * np.angle(fft.rfftn(white, axes=axes)))
    waves = fft.irfftn(spectrum, period)
    waves = np.tile(waves / abs(waves).max(), (1, *np.floor_divide(probe.grid, period)))
    middle = tuple(slice(n // 2, n // 2 + n) for n in period)
    found = []
    for seed, factor in enumerate(_BRIGHTER):
        half = factor * width[each] / 2
        up, down = (
            probe(np.stack([low[each] + half * (1 + sign * waves)] * 4), stage, seed)
            for sign in (1, -1)
        )
        is_sound = np.isfinite(up - down).all(_grid(up, 1))
        change = (up - down)[is_sound if is_sound.any() else slice(None)]
        change = np.roll(change[..., *middle], [n // 2 for n in period], axes)
        taps = fft.irfftn(fft.rfftn(change, axes=axes) / spectrum, period)
        peak = abs(taps.mean(0)).max(axes) + 1e-300
        taps = taps.mean(0) / peak[each]
        # Far from the peak lies only what noise and non-linearity scatter.
        error = 1.5 * np.median(abs(taps), axis=axes) + 1e-6
        found.append((taps, np.nan_to_num(error, nan=np.inf)))
        if error.max() < _PRECISE:
            break
    return min(found, key=lambda each: each[1].max())


def _trimmed(taps: np.ndarray, error: float) -> np.ndarray:
    """Centred, with the values that stand out from the error, alone or as faint wings."""
    taps = fft.fftshift(taps)[tuple(slice(n > 1, None) for n in taps.shape)]
    is_sure = abs(taps) > _SURE * error
    rest = np.where(is_sure, 0, taps)
    window = np.minimum(taps.shape, _WING)
    is_wing = abs(ndimage.uniform_filter(rest, window)) > _SURE * error / math.sqrt(window.prod())
    taps = np.where(is_sure | is_wing, taps, 0)
    if taps.ndim > 2:  # Among so many taps, some that stand apart are sure by chance.
        labels = ndimage.label(taps != 0)[0]
        light = np.bincount(labels.ravel(), abs(taps).ravel())
        taps = np.where(light[labels] > _STRAY * light.sum(), taps, 0)
    if not taps.sum() > 0:
        raise InputError("The simulator has no blur that is the same everywhere.")
    middle = np.array(taps.shape) // 2
    reach = abs(np.argwhere(taps) - middle).max(axis=0)
    return (
        taps[tuple(slice(m - r, m + r + 1) for m, r in zip(middle, reach, strict=True))]
        / taps.sum()
    )


def _declared_kernels(probe: Probe, kernel: Any, colours: int) -> list[np.ndarray]:
    """One for each of the ``colours`` that vary."""
    taps = np.asarray(kernel, float)
    if taps.ndim == 1:
        each = (taps if n > 1 else np.ones(1) for n in probe.grid)
        taps = functools.reduce(np.multiply.outer, each)[..., None]
    taps = np.atleast_3d(taps)
    sides = (*[1] * (len(probe.grid) + 1 - taps.ndim), *taps.shape[:-1])
    taps = np.broadcast_to(taps, (*sides, colours + len(probe.constants)))
    return [
        own / own.sum()
        for c, own in enumerate(np.moveaxis(taps, -1, 0))
        if c not in probe.constants
    ]


def _kernels(probe: Probe, low: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
    """A stage that declares none is measured alone, so that a later one's noise hides nothing."""
    kernels = [np.ones((1,) * len(probe.grid))] * len(low)
    for stage in probe.prober.channel.stages:
        if stage.structure.kernel is not None:
            own = _declared_kernels(probe, stage.structure.kernel, len(low))
        elif stage.structure.pointwise:
            continue
        else:
            own = list(map(_trimmed, *_impulse_response(probe, stage, low, width)))
        kernels = list(map(signal.convolve, kernels, own))
    return kernels


def _require_even(flats: Planes, width: Float[np.ndarray, " colour"]) -> None:
    """Two flat frames must share no pattern, and be as noisy in one part as in another."""
    flats, axes = flats[np.isfinite(flats).all(_grid(flats, 1))], _grid(flats)
    noise = flats - flats.mean(axes, keepdims=True)
    stds = noise.std(axes, keepdims=True)
    # Rounding errors are no noise, and may well have a pattern.
    least = np.minimum(1e-5 * abs(flats).max(axes), _QUIETEST * width)
    noise = np.where(stds > np.expand_dims(least, axes), noise, 0)
    noise /= stds + 1e-300
    # Where a sensor clips nearly all, the few values that are left would decide.
    power = np.mean(np.minimum(noise**2, _SURE**2), axis=(0, 1))
    quarters = (part for axis in range(power.ndim) for part in np.array_split(power, 4, axis))
    parts = [part.mean() for part in quarters if part.size]
    if np.mean(noise[1:] * noise[:-1]) > _MOST_SHARED or max(parts) > _WORST_FIT * min(parts):
        raise UnevenError("The simulator is not the same all over a frame.")


def _require_described(probe: Probe, found: list[Response], given: Planes) -> None:
    """On frames with the observations' texture, nothing but noise may be left unexplained."""
    frames = given[:4, :, *map(slice, probe.grid)]
    padding = [
        (0, 0),
        (0, 0),
        *((0, a - b) for a, b in zip(probe.grid, frames.shape[2:], strict=True)),
    ]
    frames = np.pad(np.nan_to_num(frames, nan=np.nanmean(given)), padding, "symmetric")
    x = np.stack([r.level(r.stabilise(frames[:, c])) for c, r in enumerate(found)], axis=1)
    y = probe.complete(x)
    for colour, response in enumerate(found):
        blurred = _inner(np.stack([response.blur(plane) for plane in x[:, colour]]))
        left, expected = _inner(y[:, colour]), np.interp(blurred, response.levels, response.means)
        for along in np.array([-1, -2])[response.stripes > 0]:
            left = left - np.mean(left - expected, along, keepdims=True)
        left = response.stabilise(left)
        left = left - np.interp(blurred, response.levels, response.expected)
        allowed = np.maximum(np.interp(blurred, response.levels, response.variances), 0.5)
        if not np.mean(left**2) < _WORST_FIT * allowed.mean():
            raise InputError("The simulator does more than blur and add noise.")


def measure(probe: Probe, given: Planes) -> list[Response]:
    """The response of each colour, over the values of the ``given`` observations and far beyond.

    Raises:
        InputError: If the simulator is not of this kind.
    """
    facts = probe.prober.channel.structure
    if facts.masked and not facts.exact:
        raise InputError("The simulator adds noise and hides pixels in one stage, not in a chain.")
    if declared := facts.response:
        if len(declared) != given.shape[1] + len(probe.constants):
            raise InputError("The channel's response was measured for another number of colours.")
        return [each for colour, each in enumerate(declared) if colour not in probe.constants]
    low, high = np.nanmin(given, (0, *_grid(given))), np.nanmax(given, (0, *_grid(given)))
    start, width, fine, least = _span(probe, low.astype(float), high.astype(float), given)
    rises = np.expm1(np.linspace(0, 1, _LEVELS)[:, None] * np.log1p(_HEADROOM * width / fine))
    below = start + (least - start) * np.logspace(0, -3, 7)[:, None]
    levels = np.vstack([below, start + fine * rises])
    flats = probe.flat(levels)
    probe.failures += int(np.isnan(flats[len(below) :]).any(_grid(flats, 1)).sum())
    _require_even(flats, width)
    kernels = _kernels(probe, start + 2 * fine, width)
    found = [
        _response(levels[:, colour], flats[:, colour], given[:, colour], kernel)
        for colour, kernel in enumerate(kernels)
    ]
    _require_described(probe, found, given)
    return found
