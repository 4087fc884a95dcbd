"""Multiscale EPLL (Zoran and Weiss, 2011) in one pass, averaged with non-local Bayes.

It takes a plane whose noise is the same everywhere to its posterior mean, variance and draws. Each
patch gets its posterior mean under a Gaussian mixture, and overlapping patches are averaged.
Mixtures of larger patches then move the estimate in the frequencies that they hold.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scsi_jax.compiling import jit_precise
from scsi_jax.methods.patches import mixture
from scsi_jax.methods.patches.inpainting import Inpainter
from scsi_jax.methods.patches.layout import Layout, Plane
from scsi_jax.methods.patches.mixture import Filters, Mixture
from scsi_jax.methods.patches.nonlocal_bayes import Groups, nonlocal_bayes
from scsi_jax.methods.patches.settings import Settings

_BLOCK = 1024  # patches at once
_LAST_STD = 0.1  # of the instrument's noise, below which the mixtures know no detail


class Scale(NamedTuple):
    """One mixture: its patches, how many of their cosines it holds, and its most components."""

    layout: Layout
    cosines: int
    components: int

    @property
    def basis(self) -> Float[np.ndarray, "cosines pixels"]:
        return self.layout.basis(self.cosines)

    def noise(self, autocovariance: np.ndarray, floor: float) -> np.ndarray:
        """The covariance of the noise in those cosines."""
        return self.basis @ self.layout.covariance(autocovariance, floor) @ self.basis.T


def _layout(side: int, stride: int, is_image: bool) -> Layout:
    """A line is a plane of one row."""
    return Layout((side if is_image else 1, side), (stride if is_image else 1, stride))


def scales_of(settings: Settings, is_image: bool) -> list[Scale]:
    """From the finest to the coarsest."""
    scales = settings.image_scales if is_image else settings.line_scales
    return [Scale(_layout(side, stride, is_image), *counts) for side, stride, *counts in scales]


def _patchwise(function: Callable[..., Any], layout: Layout, *planes: Plane) -> list[Plane]:
    """Join what ``function`` makes of blocks of patches. The planes are mirrored at the border."""
    shape = planes[0].shape
    before = [(side - step) // 2 for side, step in zip(*layout, strict=True)]
    padding = [
        (a, max(side - n - a, a + (side - n - 2 * a) % step))
        for a, n, side, step in zip(before, shape, *layout, strict=True)
    ]
    cut = jnp.stack([layout.cut(jnp.pad(plane, padding, "symmetric")) for plane in planes], 2)
    rows, columns = cut.shape[:2]
    cut = jnp.pad(
        cut.reshape(rows * columns, len(planes), -1),
        [(0, -rows * columns % _BLOCK), (0, 0), (0, 0)],
    )
    results = jax.lax.map(
        lambda block: function(*block.swapaxes(0, 1)), cut.reshape(-1, _BLOCK, *cut.shape[1:])
    )
    inside = tuple(slice(a, a + n) for a, n in zip(before, shape, strict=True))
    flat = (result.reshape(-1, layout.pixels)[: rows * columns] for result in results)
    return [layout.join(result.reshape(rows, columns, -1))[inside] for result in flat]


def _finest(scale: Scale, temperature: float, own: Filters, y: Plane, *z: Plane) -> list[Plane]:
    """The mean, the variance, and with white noise ``z`` a draw's distance from the mean."""
    basis = scale.basis
    variances = jnp.sum((own.roots @ basis) ** 2, axis=1)

    def restore(y: Array, *z: Array) -> list[Array]:
        mean, chances = mixture.posterior(own, y @ basis.T, temperature)
        drawn = [mixture.deviation(own, chances, each @ basis.T) @ basis for each in z]
        return [mean @ basis, chances @ variances, *drawn]

    return _patchwise(restore, scale.layout, y, *z)


def _change(scale: Scale, temperature: float, own: Filters, y: Plane, mean: Plane) -> Plane:
    """From ``mean`` to this mixture's estimate, in the cosines that it holds."""
    basis = scale.basis

    def change(y: Array, mean: Array) -> list[Array]:
        return [(mixture.posterior(own, y @ basis.T, temperature)[0] - mean @ basis.T) @ basis]

    return _patchwise(change, scale.layout, y, mean)[0]


@functools.cache
def _compiled(step: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """Each step is a program of its own, so that means, draws and `generate` share most."""
    return jit_precise(functools.partial(step, *static))


class Denoiser:
    """The mixtures of one colour, and the autocovariance of its noise.

    Attributes:
        tile: The largest plane that it should be given.
        margin: Half of the overlap that two such tiles need.
    """

    def __init__(self, mixtures: Sequence[Mixture], autocovariance: np.ndarray, settings: Settings):
        self.mixtures, self._autocovariance = tuple(mixtures), autocovariance
        is_image = len(autocovariance) > 1
        self._settings, self._scales = settings, scales_of(settings, is_image)[: len(mixtures)]
        side, stride, reach = settings.image_groups if is_image else settings.line_groups
        sizes = settings.group_size, settings.group_cosines, settings.group_inflation
        self._groups = Groups(_layout(side, stride, is_image), reach, *sizes)
        self.tile = (settings.image_tile,) * 2 if is_image else (1, settings.line_tile)
        self.margin = settings.margin(is_image)

    def __call__(self, y: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        """The mean and the variance of a tile. With white noise ``z``, a draw less the mean too.

        ``y`` is NaN where nothing was seen.
        """
        (own, noise, inpaint), weight = self._prepared, self._settings.group_weight
        mean, *spread = self._epll(own, y := inpaint(y), *([] if z is None else [z]))
        if weight and np.all(np.greater_equal(y.shape, self._groups.layout.shape)):
            second = np.asarray(_compiled(nonlocal_bayes, self._groups)(y, mean, noise))
            mean = (1 - weight) * mean + weight * second
        return np.stack([mean, *spread])

    def generate(self, z: np.ndarray) -> np.ndarray:
        """Carry white noise to a plane with the mixtures' law, by DDIM with their denoiser."""
        weights, means, covariances = self.mixtures[0]
        centre = weights @ means[:, 0]
        widest = np.sqrt(weights @ (covariances[:, 0, 0] + (means[:, 0] - centre) ** 2))
        stds = np.geomspace(2 * widest + 1, _LAST_STD, self._settings.generation_steps)
        x = centre / np.sqrt(self._scales[0].layout.pixels) + stds[0] * z
        for std, then in zip(stds, [*stds[1:], 0], strict=True):
            own = [mixture.filters(m, std**2 * np.eye(m.means.shape[1])) for m in self.mixtures]
            mean = self._epll(own, x.astype(np.float32))[0]
            x = mean + then / std * (x - mean)
        return x.astype(np.float32)

    def _epll(self, own: list[Filters], y: np.ndarray, *z: np.ndarray) -> list[np.ndarray]:
        (finest, *others), temperature = self._scales, self._settings.temperature
        mean, *spread = jax.device_get(_compiled(_finest, finest, temperature)(own[0], y, *z))
        for scale, filters in zip(others, own[1:], strict=True):
            change = np.asarray(_compiled(_change, scale, temperature)(filters, y, mean))
            mean = mean + self._settings.scale_weight * change
        return [mean, *spread]

    @functools.cached_property
    def _prepared(self) -> tuple[list[Filters], np.ndarray, Inpainter]:
        """The mixtures under this noise, its covariance in a group's patch, and the gap filler."""
        noise = self._autocovariance, self._settings.least_noise_power
        noises = [scale.noise(*noise) for scale in self._scales]
        pairs = enumerate(zip(self.mixtures, noises, strict=True))
        return (
            [mixture.filters(*pair, draws=i == 0) for i, pair in pairs],
            self._groups.layout.covariance(*noise).astype(np.float32),
            Inpainter.of(self.mixtures[0], noises[0], self._scales[0].layout, self._settings),
        )
