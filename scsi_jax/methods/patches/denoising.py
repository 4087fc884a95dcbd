"""Multiscale EPLL (Zoran and Weiss, 2011) in one pass, averaged with non-local Bayes.

It takes a plane or a volume whose noise is even to its posterior mean, variance and draws. Each
patch gets its posterior mean under a Gaussian mixture, and overlapping patches are averaged.
Mixtures of larger patches then move the estimate in the frequencies that they hold. Non-local Bayes
is for planes alone.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import fft

from scsi_jax.compiling import jit_precise
from scsi_jax.methods.patches import mixture
from scsi_jax.methods.patches.inpainting import Inpainter
from scsi_jax.methods.patches.mixture import Filters, Mixture
from scsi_jax.methods.patches.nonlocal_bayes import Groups, nonlocal_bayes
from scsi_jax.methods.patches.overlap_add import overlap_add
from scsi_jax.methods.patches.scales import Scale, flat_layout
from scsi_jax.methods.patches.settings import Settings

_LAST_STD = 0.1  # of the instrument's noise, below which the mixtures know no detail
PROBE = 0.05  # in stds of the noise: small enough to be linear, and far above rounding
_LEAST_NARROWING = 0.02


def _mean(own: Filters, temperature: float, y: Array, loudness: Array | None = None) -> list[Array]:
    """The mean's cosines, and the chances of the components, which weigh their variances."""
    mean, chances = mixture.posterior(own, y, temperature, loudness)
    return [mean, chances * (1 if loudness is None else mixture.widening(own, chances, loudness))]


def _deviation(own: Filters, weights: Array, z: Array) -> Array:
    """From the second result of `_mean` and white noise, a draw's distance from the mean."""
    return mixture.deviation(own, weights / jnp.sqrt(weights.sum(1, keepdims=True)), z)


@functools.cache
def _compiled(step: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """Each step is a program of its own, so that means, draws and `generate` share most."""
    return jit_precise(functools.partial(step, *static))


class Denoiser:
    """The mixtures of one colour, and the autocovariance of its noise.

    Attributes:
        weights: How far each later mixture moves the estimate towards its own.
        tile: The largest plane or volume that it should be given.
        margins: Half of the overlap that two such tiles need, along each axis.
    """

    def __init__(
        self,
        scales: Sequence[Scale],
        mixtures: Sequence[Mixture],
        autocovariance: np.ndarray,
        settings: Settings,
    ):
        self.scales, self.mixtures = tuple(scales[: len(mixtures)]), tuple(mixtures)
        self._autocovariance, self._settings = autocovariance, settings
        self.weights = np.full(len(mixtures) - 1, settings.scale_weight)
        self._groups: Groups | None = None
        if autocovariance.ndim > 2:
            self.margins = tuple(side // 2 for side in self.scales[-1].layout.shape)
            self.tile = (2**31,) * autocovariance.ndim  # Its law hands it a block at a time.
            return
        is_image = len(autocovariance) > 1
        side, stride, reach = settings.image_groups if is_image else settings.line_groups
        sizes = settings.group_size, settings.group_cosines, settings.group_inflation
        self._groups = Groups(flat_layout(side, stride, is_image), reach, *sizes)
        self.tile = (settings.image_tile,) * 2 if is_image else (1, settings.line_tile)
        self.margins = (settings.margin(is_image),) * 2

    def __call__(
        self, y: np.ndarray, z: np.ndarray | None = None, loudness: np.ndarray | None = None
    ) -> np.ndarray:
        """The mean and the variance of a tile. With white noise ``z``, a draw less the mean too.

        ``y`` is NaN where nothing was seen. ``loudness`` is the noise's variance, if it is not 1.
        """
        if y.ndim > 2 and np.any(np.less(y.shape, self.scales[-1].layout.shape)):
            return self._within(y.shape)(y, z, loudness)
        (own, inpaint), weight = self._prepared, self._settings.group_weight
        mean, *spread = self._epll(own, y := inpaint(y), z, loudness)
        groups = self._groups if weight and loudness is None else None
        if groups and np.all(np.greater_equal(y.shape, groups.layout.shape)):
            noise = groups.layout.covariance(self._autocovariance, self._settings.least_noise_power)
            second = np.asarray(
                _compiled(nonlocal_bayes, groups)(y, mean, noise.astype(np.float32))
            )
            mean = (1 - weight) * mean + weight * second
        return np.stack([mean, *spread])

    def tune(self, y: np.ndarray, loudness: np.ndarray | None, rng: np.random.Generator) -> float:
        """Set `weights` by Stein's unbiased risk estimate. Returns a factor on the variance.

        A result's error is its distance from ``y``, plus twice how far it follows the noise, less a
        constant. That is measured by a small probe (Ramani, Blu and Unser, 2008), and is also the
        posterior variance.
        """
        (own, inpaint), is_seen = self._prepared, ~np.isnan(y)
        noise = self.like_noise(rng, y.shape) * np.sqrt(1 if loudness is None else loudness)
        both = [inpaint(y)]
        both.append(both[0] + PROBE * noise)
        (mean, variance), (moved, _) = (self._finest(own[0], each, None, loudness) for each in both)
        for i, pair in enumerate(zip(self.scales[1:], own[1:], strict=True)):
            change, other = (
                self._change(*pair, *each, loudness)
                for each in zip(both, (mean, moved), strict=True)
            )
            gain = (both[0] - mean) * change - noise * (other - change) / PROBE
            weight = gain[is_seen].sum(dtype=float) / (np.sum(change[is_seen] ** 2) + 1e-9)
            self.weights[i] = weight = np.clip(weight, 0, 1)
            mean, moved = mean + weight * change, moved + weight * other
        followed = np.mean(noise * (moved - mean)) / PROBE
        return float(np.clip(followed / (variance.mean() + 1e-9), _LEAST_NARROWING, 1))

    def like_noise(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """A draw with the noise's autocovariance."""
        size = np.maximum(shape, self._autocovariance.shape)
        power = abs(fft.rfftn(self._autocovariance, size))
        return fft.irfftn(fft.rfftn(rng.normal(size=size)) * np.sqrt(power), size)[
            *map(slice, shape)
        ]

    def generate(self, z: np.ndarray) -> np.ndarray:
        """Carry white noise to a plane with the mixtures' law, by DDIM with their denoiser."""
        weights, means, covariances = self.mixtures[0]
        centre = weights @ means[:, 0]
        widest = np.sqrt(weights @ (covariances[:, 0, 0] + (means[:, 0] - centre) ** 2))
        stds = np.geomspace(2 * widest + 1, _LAST_STD, self._settings.generation_steps)
        x = centre / np.sqrt(self.scales[0].layout.pixels) + stds[0] * z
        for std, then in zip(stds, [*stds[1:], 0], strict=True):
            own = [mixture.filters(m, std**2 * np.eye(m.means.shape[1])) for m in self.mixtures]
            mean = self._epll(own, x.astype(np.float32))[0]
            x = mean + then / std * (x - mean)
        return x.astype(np.float32)

    def _within(self, grid: tuple[int, ...]) -> "Denoiser":
        """The marginal laws of smaller patches, for a volume that is thinner than these."""
        scales, maps = zip(*(scale.within(grid) for scale in self.scales), strict=True)
        mixtures = [
            Mixture(weights, means @ a.T, a @ covariances @ a.T)
            for (weights, means, covariances), a in zip(self.mixtures, maps, strict=True)
        ]
        smaller = Denoiser(scales, mixtures, self._autocovariance, self._settings)
        smaller.weights = self.weights
        return smaller

    def _epll(
        self,
        own: list[Filters],
        y: np.ndarray,
        z: np.ndarray | None = None,
        loudness: np.ndarray | None = None,
    ) -> list[np.ndarray]:
        mean, *spread = self._finest(own[0], y, z, loudness)
        for scale, filters, weight in zip(self.scales[1:], own[1:], self.weights, strict=True):
            if weight:
                mean = mean + np.float32(weight) * self._change(scale, filters, y, mean, loudness)
        return [mean, *spread]

    def _finest(
        self, own: Filters, y: np.ndarray, z: np.ndarray | None, loudness: np.ndarray | None
    ) -> list[np.ndarray]:
        scale, draws = self.scales[0], [] if z is None else [z]
        basis = scale.basis
        variances = np.sum((np.asarray(own.roots) @ basis) ** 2, axis=1)

        def restore(*parts: np.ndarray) -> list[Array]:
            found = _compiled(_mean)(own, self._settings.temperature, *parts[len(draws) :])
            return found + [_compiled(_deviation)(own, found[1], z) for z in parts[: len(draws)]]

        inputs = [(each, basis) for each in (*draws, y)] + _averaged(scale, loudness)
        return overlap_add(restore, scale.layout, inputs, [basis, variances, *[basis] * len(draws)])

    def _change(
        self,
        scale: Scale,
        own: Filters,
        y: np.ndarray,
        mean: np.ndarray,
        loudness: np.ndarray | None,
    ) -> np.ndarray:
        """From ``mean`` to this mixture's estimate, in the cosines that it holds."""
        basis = scale.basis

        def change(mean: np.ndarray, *parts: np.ndarray) -> list[np.ndarray]:
            found = _compiled(_mean)(own, self._settings.temperature, *parts)
            return [np.asarray(found[0]) - mean]

        inputs = [(mean, basis), (y, basis), *_averaged(scale, loudness)]
        return overlap_add(change, scale.layout, inputs, [basis])[0]

    @functools.cached_property
    def _prepared(self) -> tuple[list[Filters], Inpainter]:
        """The mixtures under this noise, and the gap filler."""
        floor = self._settings.least_noise_power
        noises = [scale.noise(self._autocovariance, floor) for scale in self.scales]
        pairs = enumerate(zip(self.mixtures, noises, strict=True))
        return (
            [mixture.filters(*pair, draws=i == 0) for i, pair in pairs],
            Inpainter.of(self.mixtures[0], noises[0], self.scales[0].layout, self._settings),
        )


def _averaged(scale: Scale, values: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """The input of `overlap_add` that gives each patch's mean of these values, if there are any."""
    pixels = scale.layout.pixels
    return [] if values is None else [(values, np.full((1, pixels), 1 / pixels, np.float32))]
