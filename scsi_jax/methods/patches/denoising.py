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
from scsi_jax.methods.patches.settings import Settings, margin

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


class Plan(NamedTuple):
    """The `Settings` that compiled code depends on, for images or for lines."""

    scales: tuple[Scale, ...]
    scale_weight: float
    temperature: float
    groups: Groups
    group_weight: float


def plan_for(settings: Settings, is_image: bool) -> Plan:
    """A line is a plane of one row."""

    def layout(side: int, stride: int) -> Layout:
        return Layout((side if is_image else 1, side), (stride if is_image else 1, stride))

    scales = settings.image_scales if is_image else settings.line_scales
    side, stride, reach = settings.image_groups if is_image else settings.line_groups
    sizes = settings.group_size, settings.group_cosines, settings.group_inflation
    return Plan(
        tuple(Scale(layout(side, stride), *counts) for side, stride, *counts in scales),
        settings.scale_weight,
        settings.temperature,
        Groups(layout(side, stride), reach, *sizes),
        settings.group_weight,
    )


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


def _epll(plan: Plan, own: Sequence[Filters], y: Plane, z: Plane | None = None) -> list[Plane]:
    """The mean, the variance, and with white noise ``z`` a draw's distance from the mean."""
    finest, *others = plan.scales
    posterior = functools.partial(mixture.posterior, temperature=plan.temperature)
    variances = jnp.sum((own[0].roots @ finest.basis) ** 2, axis=1)

    def first(y: Array, *z: Array) -> list[Array]:
        mean, chances = posterior(own[0], y @ finest.basis.T)
        drawn = [mixture.deviation(own[0], chances, each @ finest.basis.T) for each in z]
        return [mean @ finest.basis, chances @ variances, *(d @ finest.basis for d in drawn)]

    def change(filters: Filters, basis: np.ndarray, y: Array, mean: Array) -> list[Array]:
        return [(posterior(filters, y @ basis.T)[0] - mean @ basis.T) @ basis]

    mean, *spread = _patchwise(first, finest.layout, y, *([] if z is None else [z]))
    for scale, filters in zip(others, own[1:], strict=True):
        moved = functools.partial(change, filters, scale.basis)
        mean += plan.scale_weight * _patchwise(moved, scale.layout, y, mean)[0]
    return [mean, *spread]


@functools.cache
def _compiled(plan: Plan) -> Callable[..., Float[Array, "outputs height width"]]:
    """`_epll`, and non-local Bayes if it is given the covariance of a patch's noise."""

    def denoise(own: Sequence[Filters], noise: Array | None, y: Plane, z: Plane | None) -> Array:
        mean, *spread = _epll(plan, own, y, z)
        has_a_patch = np.all(np.greater_equal(y.shape, plan.groups.layout.shape))
        if noise is not None and plan.group_weight and has_a_patch:
            mean += plan.group_weight * (nonlocal_bayes(y, mean, noise, plan.groups) - mean)
        return jnp.stack([mean, *spread])

    return jit_precise(denoise)


class Denoiser:
    """The mixtures of one colour, and the autocovariance of its noise.

    Attributes:
        tile: The largest plane that it should be given.
        margin: Half of the overlap that two such tiles need.
    """

    def __init__(self, mixtures: Sequence[Mixture], autocovariance: np.ndarray, settings: Settings):
        self.mixtures, self._autocovariance = tuple(mixtures), autocovariance
        is_image = len(autocovariance) > 1
        self._settings, self._plan = settings, plan_for(settings, is_image)
        self.tile = (settings.image_tile,) * 2 if is_image else (1, settings.line_tile)
        self.margin = margin(
            settings.image_scales if is_image else settings.line_scales, 1 + is_image
        )

    def __call__(self, y: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        """The mean and the variance of a tile. With white noise ``z``, a draw less the mean too.

        ``y`` is NaN where nothing was seen.
        """
        return np.asarray(_compiled(self._plan)(*self._prepared, self._inpainter(y), z))

    def generate(self, z: np.ndarray) -> np.ndarray:
        """Carry white noise to a plane with the mixtures' law, by DDIM with their denoiser."""
        weights, means, covariances = self.mixtures[0]
        centre = weights @ means[:, 0]
        widest = np.sqrt(weights @ (covariances[:, 0, 0] + (means[:, 0] - centre) ** 2))
        stds = np.geomspace(2 * widest + 1, _LAST_STD, self._settings.generation_steps)
        x = centre / np.sqrt(self._plan.scales[0].layout.pixels) + stds[0] * z
        for std, then in zip(stds, [*stds[1:], 0], strict=True):
            own = [mixture.filters(m, std**2 * np.eye(m.means.shape[1])) for m in self.mixtures]
            mean = np.asarray(_compiled(self._plan)(own, None, x.astype(np.float32), None))[0]
            x = mean + then / std * (x - mean)
        return x.astype(np.float32)

    @functools.cached_property
    def _noises(self) -> list[np.ndarray]:
        floor = self._settings.least_noise_power
        return [scale.noise(self._autocovariance, floor) for scale in self._plan.scales]

    @functools.cached_property
    def _inpainter(self) -> Inpainter:
        layout = self._plan.scales[0].layout
        return Inpainter.of(self.mixtures[0], self._noises[0], layout, self._settings)

    @functools.cached_property
    def _prepared(self) -> tuple[list[Filters], Array]:
        pairs = enumerate(zip(self.mixtures, self._noises, strict=True))
        own = [mixture.filters(law, noise, draws=i == 0) for i, (law, noise) in pairs]
        layout, floor = self._plan.groups.layout, self._settings.least_noise_power
        return own, jnp.asarray(layout.covariance(self._autocovariance, floor), jnp.float32)
