"""All that is learnt about one colour of a kind of frame, and how it restores a plane."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from scsi_jax.channels.identification.response import Response
from scsi_jax.methods.patches import mixture
from scsi_jax.methods.patches.crops import Sheets, patches_at
from scsi_jax.methods.patches.deblurring import deblur
from scsi_jax.methods.patches.denoising import Denoiser, Scale, scales_of
from scsi_jax.methods.patches.inpainting import Plane, filled
from scsi_jax.methods.patches.mixture import Mixture
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.spaces.tiles import Window, tiled

_STEPS = 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128  # of deblurring, at which it may stop
_FEWEST_WHOLE = 0.25  # Where this share of the seen patches has no gap, only those are learnt.


def _learn_scale(
    rng: np.random.Generator,
    scale: Scale,
    sheets: Sheets,
    is_filled: Bool[np.ndarray, "n height width"],
    autocovariance: np.ndarray,
    settings: Settings,
) -> Mixture:
    """Patches are mirrored at random, in the ways that leave the noise as it is."""
    shape, basis = scale.layout.shape, scale.basis
    corners, orders = sheets.for_training(shape), scale.layout.orders(scale.cosines)
    whole = sheets._replace(is_held=sheets.is_held | is_filled).for_training(shape)
    if len(whole) > _FEWEST_WHOLE * len(corners) * np.mean(~is_filled):
        corners = whole
    can_mirror = np.allclose(autocovariance, autocovariance[::-1], atol=0.03)

    def draw(count: int) -> Float[np.ndarray, "count cosines"]:
        patches = patches_at(sheets.y, corners[rng.integers(len(corners), size=count)], shape)
        flips = rng.integers(2, size=count), rng.integers(2, size=count)
        signs = (-1.0) ** (np.array([[0, 0], [1, 1], [0, 1], [1, 0]]) @ orders)
        chosen = signs.astype(np.float32)[flips[0] + 2 * can_mirror * flips[1]]
        return patches.reshape(count, -1) @ basis.T * chosen

    count = np.clip(len(corners) // settings.pixels_per_component // 4 * 4, 4, scale.components)
    independent = len(corners) * settings.patch_worth * scale.cosines / scale.layout.pixels
    noise = scale.noise(autocovariance, settings.least_noise_power)
    return mixture.learn(rng, draw, noise, int(count), independent, settings)


class Tuning(NamedTuple):
    """What is set once the mixtures are known.

    Attributes:
        widening: Gives draws the variance that they lose where patches are averaged.
        steps: Of deblurring.
    """

    widening: float = 1.0
    steps: int = 0


class FrameLaw:
    """Its methods take a plane in the units of the data, with NaN where nothing was seen."""

    def __init__(
        self, response: Response, mixtures: list[Mixture], tuning: Tuning, settings: Settings
    ):
        self.response, self.tuning, self._settings = response, tuning, settings
        self._denoiser = Denoiser(mixtures, response.autocovariance, settings)

    @classmethod
    def learn(
        cls,
        seed: tuple[int, int],
        response: Response,
        sheets: Sheets,
        advance: Callable[[], object],
        settings: Settings,
    ) -> Self:
        """From sheets of one colour. ``advance`` is called after each mixture."""
        rng, mixtures = np.random.default_rng(seed), []
        sheets = sheets.where(~np.isnan(sheets.y).all((1, 2, 3)))
        is_filled = np.isnan(sheets.y[:, 0])
        stable = np.stack([filled(plane) for plane in response.stabilise(sheets.y[:, 0])])
        for scale in scales_of(settings, stable.shape[1] > 1):
            own = sheets._replace(y=stable[:, None])
            mixtures.append(
                _learn_scale(rng, scale, own, is_filled, response.autocovariance, settings)
            )
            advance()
        law = cls(response, mixtures, Tuning(), settings)
        mean, variance, deviation = law._denoised(sheets.y[stable.var((1, 2)).argmax(), 0], rng)
        widening = math.sqrt((variance.mean() + 1e-9) / (np.mean(deviation**2) + 1e-9))
        law.tuning = Tuning(widening, law._enough_steps(mean, float(variance.mean())))
        return law

    def mean(self, y: Plane) -> Plane:
        mean = self._denoised(y)[0]
        return self._with_beyond(y, self._clean(mean, self._floor(mean)))

    def draw(self, y: Plane, rng: np.random.Generator) -> Plane:
        mean, _, deviation = self._denoised(y, rng)
        x = self._clean(mean + self.tuning.widening * deviation, self._floor(mean))
        return self._with_beyond(y, x)

    def std(self, y: Plane) -> Plane:
        """NaN where nothing was seen, or the sensor is full. Under a blur it comes from draws."""
        y = np.where(self.is_beyond(y), np.nan, y)
        mean, variance = self._denoised(y)
        if self.tuning.steps:
            x, rng = self._clean(mean, self._floor(mean)), np.random.default_rng(0)
            draws, width = self._settings.std_draws, self._settings.std_smoothing
            squares = sum((self.draw(y, rng) - x) ** 2 for _ in range(draws))
            std = np.sqrt(ndimage.gaussian_filter(squares / draws, width))
        else:
            std = self.response.level(mean + np.sqrt(variance))
            std = (std - self.response.level(mean - np.sqrt(variance))) / 2
        return np.where(np.isnan(y) | self.response.is_full(mean), np.nan, std)

    def is_beyond(self, y: Plane) -> np.ndarray:
        """Where values lie outside all that the simulator gave when it was measured."""
        response = self.response
        ends = response.expected[[0, -1]] + self._settings.range_margin * np.array([-1, 1])
        low, high = np.interp(ends, response.stable, response.knots)
        return (y < low) | (y > high)

    def is_saturated(self, y: Plane) -> np.ndarray:
        """Where pixels and their neighbours are as bright as the instrument can tell."""
        return self.response.is_full(ndimage.uniform_filter(filled(self.response.stabilise(y)), 5))

    def generate(self, shape: tuple[int, ...], rng: np.random.Generator) -> Plane:
        z, denoiser = rng.standard_normal(shape, np.float32), self._denoiser
        x = tiled(lambda at: denoiser.generate(z[at])[None], shape, denoiser.tile, denoiser.margin)[
            0
        ]
        return self._clean(x, self._floor(x))

    def predicted(self, x: Plane) -> Plane:
        """What the instrument shows of ``x``, without its noise."""
        response = self.response
        return np.interp(response.blur(x), response.levels, response.means)

    def arrays(self) -> dict[str, np.ndarray]:
        """By name, for `from_arrays`."""
        found = {**self.response._asdict(), **self.tuning._asdict()}
        for i, law in enumerate(self._denoiser.mixtures):
            found |= {f"{name} {i}": values for name, values in law._asdict().items()}
        return {name: np.asarray(values) for name, values in found.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], settings: Settings) -> Self:
        response = Response(*(arrays[name] for name in Response._fields))
        count = len(scales_of(settings, len(response.autocovariance) > 1))
        mixtures = [Mixture(*(arrays[f"{n} {i}"] for n in Mixture._fields)) for i in range(count)]
        tuning = Tuning(*(arrays[name].item() for name in Tuning._fields))
        return cls(response, mixtures, tuning, settings)

    def _denoised(
        self, y: Plane, rng: np.random.Generator | None = None
    ) -> Float[np.ndarray, "outputs height width"]:
        """As `Denoiser` gives them, before `Response.level`."""
        z = None if rng is None else rng.standard_normal(y.shape, np.float32)

        def tile(at: Window) -> np.ndarray:
            stable = self.response.stabilise(np.where(self.is_beyond(y[at]), np.nan, y[at]))
            return self._denoiser(stable, None if z is None else z[at])

        return tiled(tile, y.shape, self._denoiser.tile, self._denoiser.margin)

    def _with_beyond(self, y: Plane, x: Plane) -> Plane:
        """Values that `is_beyond` marks stay as they were measured, but in the units of ``x``."""
        is_beyond = self.is_beyond(y)
        x[is_beyond] = self.response.extrapolate(y[is_beyond])
        return x

    def _floor(self, stable: Plane) -> float:
        """A level that the sharp frame stays above. Deblurring gains most where it is near."""
        darkest, usual = self.response.level(np.array([stable.min(), np.median(stable)]))
        return max(self.response.levels[0], 2 * darkest - usual)

    def _clean(self, stable: Plane, floor: float, steps: int | None = None) -> Plane:
        z, kernel = self.response.level(stable), self.response.kernel.astype(np.float32)
        if not (steps := steps or self.tuning.steps):
            return z
        unit, denoiser = max(z.mean() - floor, 1e-30), self._denoiser
        margin = max(denoiser.margin, 2 * max(kernel.shape))
        tile = tuple(side + 2 * (margin - denoiser.margin) * (side > 1) for side in denoiser.tile)

        def sharp(at: Window) -> np.ndarray:
            light = np.maximum((z[at] - floor) / unit, 1e-5).astype(np.float32)
            return np.asarray(deblur(light, kernel, steps))[None]

        return floor + unit * tiled(sharp, z.shape, tile, margin)[0].astype(float)

    def _enough_steps(self, mean: Plane, variance: float) -> int:
        """Later steps fit what is only the error of the denoised frame."""
        response, floor = self.response, self._floor(mean)
        if response.kernel.size == 1:
            return 0

        @functools.cache
        def misfit(steps: int) -> float:
            again = response.blur(self._clean(mean, floor, steps))
            return float(
                np.mean((np.interp(again, response.levels, response.expected) - mean) ** 2)
            )

        least_gain = self._settings.deblurring_tolerance * variance
        for few, more in itertools.pairwise(_STEPS):
            if misfit(few) - misfit(more) < least_gain * math.log(more / few):
                return round(math.sqrt(few * more))
        return _STEPS[-1]


class ConstantLaw(NamedTuple):
    """Stands in for the `FrameLaw` of a colour that held one value. It changes nothing."""

    value: float

    def mean(self, y: Plane) -> Plane:
        return np.where(np.isnan(y), self.value, y)

    def draw(self, y: Plane, rng: np.random.Generator) -> Plane:
        return self.mean(y)

    def std(self, y: Plane) -> Plane:
        return np.full(y.shape, np.nan)

    def is_beyond(self, y: Plane) -> np.ndarray:
        return ~np.isclose(self.mean(y), self.value, atol=0)

    def is_saturated(self, y: Plane) -> np.ndarray:
        return np.zeros(y.shape, bool)

    def generate(self, shape: tuple[int, ...], rng: np.random.Generator) -> Plane:
        return np.full(shape, self.value)

    def predicted(self, x: Plane) -> Plane:
        return x

    def arrays(self) -> dict[str, np.ndarray]:
        return {"value": np.asarray(self.value)}


Law = FrameLaw | ConstantLaw
