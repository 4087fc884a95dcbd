"""All that is learnt about one colour of a kind of frame, and how it restores one."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from scsi_jax.channels.identification.response import Response
from scsi_jax.methods.patches.deblurring import deblur, sharpener
from scsi_jax.methods.patches.denoising import PROBE, Denoiser
from scsi_jax.methods.patches.evening import evened
from scsi_jax.methods.patches.inpainting import Plane, filled
from scsi_jax.methods.patches.mixture import Mixture
from scsi_jax.methods.patches.scales import Scale, set_scales
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.tiles import Window, tiled

_STEPS = 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128  # of deblurring, at which it may stop
_AROUND = 9  # voxels along each axis, over which the noise's variance is taken
# A factor on that variance. Stein's estimate never stops if it is a little too small.
_CAUTION = 1.4
_REACH = 4  # in mean distances of a blur's light from its centre


class _Denoised(NamedTuple):
    """A plane, its mean in stabilised units, and a draw's distance from that mean."""

    y: Plane
    mean: Plane
    deviation: Plane


class PlaneLaw:
    """Its methods take a plane or a volume in the units of the data, with NaN where unseen.

    A variance-stabilising transform makes the noise even. The plane is then denoised, taken back
    by the exact unbiased inverse, and deblurred. ``bars`` is the std of each value, if it is known.

    Attributes:
        widening: Gives draws the variance that they lose where patches are averaged.
        narrowing: Gives the smallest patches' variance what the larger ones take from it.
        steps: Of deblurring.
        tuned_on: The plane on which these were set, until the law is saved.
    """

    def __init__(
        self,
        response: Response,
        scales: Sequence[Scale],
        mixtures: Sequence[Mixture],
        settings: Settings,
    ):
        self.response, self.widening, self.narrowing, self.steps = response, 1.0, 1.0, 0
        self._settings = settings
        self.tuned_on: _Denoised | None = None
        self._denoiser = Denoiser(scales, mixtures, response.autocovariance, settings)

    def tuned(
        self, planes: Float[np.ndarray, "n *grid"], rng: np.random.Generator, bars: Any = None
    ) -> Self:
        """Set the attributes on the plane that varies most."""
        i = np.nanvar(self.response.stabilise(planes).reshape(len(planes), -1), axis=1).argmax()
        richest, bars = planes[i], None if bars is None else bars[i]
        if richest.ndim > 2:
            self.narrowing = self._denoiser.tune(*evened(self.response, richest, bars), rng)
        mean, variance, deviation = self._denoised(richest, bars, rng)
        self.tuned_on = _Denoised(richest, mean, deviation)
        self.widening = math.sqrt((variance.mean() + 1e-9) / (np.mean(deviation**2) + 1e-9))
        if self.response.kernel.size > 1:
            self.steps = self._enough_steps(mean, float(variance.mean()))
        if self.steps and richest.ndim > 2:
            self.steps = self._best_steps(richest, bars, mean, float(variance.mean()), rng)
        return self

    @property
    def margins(self) -> Shape:
        """How far along each axis a value has a say in the result, to speak of."""
        light, found = abs(self.response.kernel), []
        for axis, margin in enumerate(self._denoiser.margins):
            profile = np.moveaxis(light, axis, 0).reshape(light.shape[axis], -1).sum(1)
            distances = abs(np.arange(len(profile)) - len(profile) // 2)
            found.append(margin + math.ceil(_REACH * np.average(distances, weights=profile)))
        return tuple(found)

    def mean(self, y: Plane, bars: Plane | None = None) -> Plane:
        mean, variance = self._denoised(y, bars)
        return self._with_beyond(y, self._clean(mean, self._floor(mean), variance=variance))

    def draw(self, y: Plane, rng: np.random.Generator, bars: Plane | None = None) -> Plane:
        mean, _, deviation = self._denoised(y, bars, rng)
        return self._drawn(_Denoised(y, mean, deviation))

    def is_tuned_on(self, y: Plane) -> bool:
        return self.tuned_on is not None and np.array_equal(y, self.tuned_on.y, equal_nan=True)

    def first_draw(self, y: Plane, rng: np.random.Generator, bars: Plane | None = None) -> Plane:
        """A `draw` for the verdict of the fit, which need not denoise the same plane twice."""
        if self.tuned_on and self.is_tuned_on(y):
            return self._drawn(self.tuned_on)
        return self.draw(y, rng, bars)

    def _drawn(self, plane: _Denoised) -> Plane:
        x = self._clean(plane.mean + self.widening * plane.deviation, self._floor(plane.mean))
        return self._with_beyond(plane.y, x)

    def std(self, y: Plane, bars: Plane | None = None) -> Plane:
        """NaN where nothing was seen, or the sensor is full. Under a blur it comes from draws."""
        y = np.where(self.is_beyond(y), np.nan, y)
        mean, variance = self._denoised(y, bars)
        if self.steps:
            x, rng = (
                self._clean(mean, self._floor(mean), variance=variance),
                np.random.default_rng(0),
            )
            draws, width = self._settings.std_draws, self._settings.std_smoothing
            squares = sum((self.draw(y, rng, bars) - x) ** 2 for _ in range(draws))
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
        """Where the mean of 5 × 5 pixels, with a fifth of their noise, is as bright as can be."""
        stable = filled(self.response.stabilise(y))
        return self.response.is_full(ndimage.uniform_filter(stable, 5, axes=(-2, -1)))

    def generate(self, shape: tuple[int, ...], rng: np.random.Generator) -> Plane:
        z, denoiser = rng.standard_normal(shape, np.float32), self._denoiser
        (x,) = tiled(
            lambda at: denoiser.generate(z[at])[None], shape, denoiser.tile, denoiser.margins
        )
        return self._clean(x, self._floor(x))

    def predicted(self, x: Plane) -> Plane:
        """What the instrument shows of ``x``, without its noise."""
        response = self.response
        return np.interp(response.blur(x), response.levels, response.means)

    def arrays(self) -> dict[str, np.ndarray]:
        """By name, for `from_arrays`."""
        found = {**self.response._asdict(), "widening": self.widening, "steps": self.steps}
        if not self.response.stripes.any():
            del found["stripes"]
        if self.response.kernel.ndim > 2:
            found |= {"narrowing": self.narrowing, "scale weights": self._denoiser.weights}
        for i, (scale, law) in enumerate(
            zip(self._denoiser.scales, self._denoiser.mixtures, strict=True)
        ):
            found |= {
                f"{name} {i}": values for name, values in (law._asdict() | scale.arrays()).items()
            }
        return {name: np.asarray(values) for name, values in found.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], settings: Settings) -> Self:
        """The inverse of `arrays`. A law from a callback may lack the coarser scales."""
        count = max(1, sum(name.startswith("weights ") for name in arrays))
        mixtures = [Mixture(*(arrays[f"{n} {i}"] for n in Mixture._fields)) for i in range(count)]
        arrays = {**Response._field_defaults, **arrays}
        response = Response(*(arrays[name] for name in Response._fields))
        if response.kernel.ndim > 2:
            law = cls(
                response, [Scale.from_arrays(arrays, i) for i in range(count)], mixtures, settings
            )
            law.narrowing, law._denoiser.weights = (
                arrays["narrowing"].item(),
                arrays["scale weights"],
            )
        else:
            law = cls(
                response, set_scales(settings, len(response.autocovariance) > 1), mixtures, settings
            )
        law.widening, law.steps = arrays["widening"].item(), arrays["steps"].item()
        return law

    def _denoised(
        self, y: Plane, bars: Plane | None, rng: np.random.Generator | None = None
    ) -> Float[np.ndarray, "outputs *grid"]:
        """As `Denoiser` gives them, before `Response.level`."""
        z = None if rng is None else rng.standard_normal(y.shape, np.float32)
        stable, loudness = evened(self.response, np.where(self.is_beyond(y), np.nan, y), bars)

        def tile(at: Window) -> np.ndarray:
            return self._denoiser(stable[at], *(a if a is None else a[at] for a in (z, loudness)))

        found = tiled(tile, y.shape, self._denoiser.tile, self._denoiser.margins)
        found[1] *= self.narrowing
        return found

    def _with_beyond(self, y: Plane, x: Plane) -> Plane:
        """Values that `is_beyond` marks stay as they were measured, but in the units of ``x``."""
        is_beyond = self.is_beyond(y)
        x[is_beyond] = self.response.extrapolate(y[is_beyond])
        return x

    def _floor(self, stable: Plane) -> float:
        """A level that the sharp frame stays above. Deblurring gains most where it is near."""
        darkest, usual = self.response.level(np.array([stable.min(), np.median(stable)]))
        return max(self.response.levels[0], 2 * darkest - usual)

    def _level(self, stable: Plane, variance: Plane | None) -> Plane:
        """The inverse is convex, so a volume's mean allows for the variance, at two points."""
        if variance is None or stable.ndim == 2:
            return self.response.level(stable)
        std = np.sqrt(variance)
        return (self.response.level(stable + std) + self.response.level(stable - std)) / 2

    def _clean(
        self, stable: Plane, floor: float, steps: int | None = None, variance: Plane | None = None
    ) -> Plane:
        z, kernel = self._level(stable, variance), self.response.kernel.astype(np.float32)
        if not (steps := steps or self.steps):
            return z
        unit, denoiser = max(z.mean() - floor, 1e-30), self._denoiser
        margins = np.maximum(denoiser.margins, 2 * max(kernel.shape))
        sides = np.array(denoiser.tile)
        tile = tuple((sides + 2 * (margins - denoiser.margins) * (sides > 1)).tolist())

        def sharp(at: Window) -> np.ndarray:
            light = np.maximum((z[at] - floor) / unit, 1e-5).astype(np.float32)
            return np.asarray(deblur(light, kernel, steps))[None]

        return floor + unit * tiled(sharp, z.shape, tile, margins.tolist())[0].astype(float)

    def _best_steps(
        self, y: Plane, bars: Plane | None, mean: Plane, variance: float, rng: np.random.Generator
    ) -> int:
        """Of up to `steps`, those with the least error by Stein's estimate (Eldar, 2009).

        The error that counts is that of the blurred result, sharpened again by a linear inverse.
        """
        response, floor = self.response, self._floor(mean)
        stable, loudness = evened(response, y, bars)
        y = np.interp(filled(stable), response.stable, response.knots)
        # Among few photons the transform's slope would tell too small a noise. The residual tells
        # it, but for the share that the mean has followed, which is the posterior variance.
        squares = (y - np.interp(mean, response.expected, response.means)) ** 2
        std = np.sqrt(ndimage.uniform_filter(squares, _AROUND).clip(0) / (1 - min(variance, 0.5)))
        noise = np.sqrt(_CAUTION) * std * self._denoiser.like_noise(rng, y.shape)
        both = [
            self._denoiser(response.stabilise(y + k * noise), None, loudness) for k in (0, PROBE)
        ]
        sharp = sharpener(response.kernel, y.shape)

        @functools.cache
        def risk(steps: int) -> float:
            found, moved = (
                self.predicted(self._clean(m, floor, steps, self.narrowing * v)) for m, v in both
            )
            return float(
                np.mean(sharp(found - y) ** 2 + 2 * sharp(noise) * sharp(moved - found) / PROBE)
            )

        pairs = itertools.pairwise(steps for steps in _STEPS if steps <= self.steps)
        return next((few for few, more in pairs if risk(more) > risk(few)), self.steps)

    def _enough_steps(self, mean: Plane, variance: float) -> int:
        """A discrepancy rule: later steps would fit only the error of the denoised frame."""
        response, floor = self.response, self._floor(mean)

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
    """Stands in for the `PlaneLaw` of a colour that held one value. It changes nothing."""

    value: float

    def mean(self, y: Plane, bars: Plane | None = None) -> Plane:
        return np.where(np.isnan(y), self.value, y)

    def draw(self, y: Plane, rng: np.random.Generator, bars: Plane | None = None) -> Plane:
        return self.mean(y)

    def first_draw(self, y: Plane, rng: np.random.Generator, bars: Plane | None = None) -> Plane:
        return self.mean(y)

    def std(self, y: Plane, bars: Plane | None = None) -> Plane:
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


Colour = PlaneLaw | ConstantLaw
