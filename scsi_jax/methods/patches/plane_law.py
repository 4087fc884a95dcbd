"""All that is learnt about one colour of a kind of frame, and how it restores a plane."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from scsi_jax.channels.identification.response import Response
from scsi_jax.methods.patches.deblurring import deblur
from scsi_jax.methods.patches.denoising import Denoiser
from scsi_jax.methods.patches.inpainting import Plane, filled
from scsi_jax.methods.patches.mixture import Mixture
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.spaces.tiles import Window, tiled

_STEPS = 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128  # of deblurring, at which it may stop


class PlaneLaw:
    """Its methods take a plane in the units of the data, with NaN where nothing was seen.

    A variance-stabilising transform makes the noise even. The plane is then denoised, taken back
    by the exact unbiased inverse, and deblurred.

    Attributes:
        widening: Gives draws the variance that they lose where patches are averaged.
        steps: Of deblurring.
    """

    def __init__(self, response: Response, mixtures: Sequence[Mixture], settings: Settings):
        self.response, self.widening, self.steps = response, 1.0, 0
        self._settings = settings
        self._denoiser = Denoiser(mixtures, response.autocovariance, settings)

    def tuned(self, planes: Float[np.ndarray, "n height width"], rng: np.random.Generator) -> Self:
        """Set ``widening`` and ``steps`` on the plane that varies most."""
        richest = planes[np.nanvar(self.response.stabilise(planes), axis=(1, 2)).argmax()]
        mean, variance, deviation = self._denoised(richest, rng)
        self.widening = math.sqrt((variance.mean() + 1e-9) / (np.mean(deviation**2) + 1e-9))
        self.steps = self._enough_steps(mean, float(variance.mean()))
        return self

    def mean(self, y: Plane) -> Plane:
        mean = self._denoised(y)[0]
        return self._with_beyond(y, self._clean(mean, self._floor(mean)))

    def draw(self, y: Plane, rng: np.random.Generator) -> Plane:
        mean, _, deviation = self._denoised(y, rng)
        x = self._clean(mean + self.widening * deviation, self._floor(mean))
        return self._with_beyond(y, x)

    def std(self, y: Plane) -> Plane:
        """NaN where nothing was seen, or the sensor is full. Under a blur it comes from draws."""
        y = np.where(self.is_beyond(y), np.nan, y)
        mean, variance = self._denoised(y)
        if self.steps:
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
        """Where the mean of 5 × 5 pixels, with a fifth of their noise, is as bright as can be."""
        return self.response.is_full(ndimage.uniform_filter(filled(self.response.stabilise(y)), 5))

    def generate(self, shape: tuple[int, ...], rng: np.random.Generator) -> Plane:
        z, denoiser = rng.standard_normal(shape, np.float32), self._denoiser
        (x,) = tiled(
            lambda at: denoiser.generate(z[at])[None], shape, denoiser.tile, denoiser.margin
        )
        return self._clean(x, self._floor(x))

    def predicted(self, x: Plane) -> Plane:
        """What the instrument shows of ``x``, without its noise."""
        response = self.response
        return np.interp(response.blur(x), response.levels, response.means)

    def arrays(self) -> dict[str, np.ndarray]:
        """By name, for `from_arrays`."""
        found = {**self.response._asdict(), "widening": self.widening, "steps": self.steps}
        for i, law in enumerate(self._denoiser.mixtures):
            found |= {f"{name} {i}": values for name, values in law._asdict().items()}
        return {name: np.asarray(values) for name, values in found.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], settings: Settings) -> Self:
        """The inverse of `arrays`. A law from a callback may lack the coarser scales."""
        count = max(1, sum(name.startswith("weights ") for name in arrays))
        mixtures = [Mixture(*(arrays[f"{n} {i}"] for n in Mixture._fields)) for i in range(count)]
        law = cls(Response(*(arrays[name] for name in Response._fields)), mixtures, settings)
        law.widening, law.steps = arrays["widening"].item(), arrays["steps"].item()
        return law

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
        if not (steps := steps or self.steps):
            return z
        unit, denoiser = max(z.mean() - floor, 1e-30), self._denoiser
        margin = max(denoiser.margin, 2 * max(kernel.shape))
        tile = tuple(side + 2 * (margin - denoiser.margin) * (side > 1) for side in denoiser.tile)

        def sharp(at: Window) -> np.ndarray:
            light = np.maximum((z[at] - floor) / unit, 1e-5).astype(np.float32)
            return np.asarray(deblur(light, kernel, steps))[None]

        return floor + unit * tiled(sharp, z.shape, tile, margin)[0].astype(float)

    def _enough_steps(self, mean: Plane, variance: float) -> int:
        """A discrepancy rule: later steps would fit only the error of the denoised frame."""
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
    """Stands in for the `PlaneLaw` of a colour that held one value. It changes nothing."""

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


Colour = PlaneLaw | ConstantLaw
