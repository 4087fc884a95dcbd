"""From a plane whose noise is the same everywhere, to its posterior mean, spread and draws.

Mixtures of small, middling and large patches each move the estimate in the frequencies that they
hold. The result is averaged with that of the groups. Their errors differ, so the mean beats each.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scsi_jax.compiling import jit_precise
from scsi_jax.methods.patches import layout as patches
from scsi_jax.methods.patches import mixture
from scsi_jax.methods.patches import nonlocal_bayes as groups
from scsi_jax.methods.patches.inpainting import Inpainter
from scsi_jax.methods.patches.layout import Layout, Plane
from scsi_jax.methods.patches.mixture import Filters, Mixture

_BLOCK = 1024  # patches at once
_MOVE = 0.6  # how far a mixture of larger patches moves the estimate towards its own
_STEPS_FROM_NOISE = 24


class Scale(NamedTuple):
    """One mixture: its patches, how many of their cosines it holds, and its most components."""

    layout: Layout
    cosines: int
    components: int

    @property
    def basis(self) -> Float[np.ndarray, "cosines pixels"]:
        return self.layout.basis(self.cosines)

    def noise(self, autocovariance: np.ndarray) -> Float[np.ndarray, "cosines cosines"]:
        return self.basis @ patches.covariance(autocovariance, self.layout.shape) @ self.basis.T


class Plan(NamedTuple):
    """The first scale holds every cosine, and gives the spread. Saved models rely on all this."""

    scales: tuple[Scale, ...]
    groups: Layout
    tile: tuple[int, int]
    margin: int


_IMAGES = Plan(
    (
        Scale(Layout((8, 8), (2, 2)), 64, 72),
        Scale(Layout((12, 12), (3, 3)), 88, 48),
        Scale(Layout((20, 20), (4, 4)), 80, 40),
    ),
    Layout((8, 8), (6, 6)),
    (560, 560),
    24,
)
_SIGNALS = Plan(
    (
        Scale(Layout((1, 16), (1, 1)), 16, 32),
        Scale(Layout((1, 48), (1, 2)), 32, 32),
        Scale(Layout((1, 192), (1, 8)), 32, 16),
    ),
    Layout((1, 24), (1, 16)),
    (1, 2**16 + 512),
    256,
)


def plan_for(height: int) -> Plan:
    return _IMAGES if height > 1 else _SIGNALS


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


def _from_mixtures(own: Sequence[Filters], y: Plane, z: Plane | None = None) -> list[Plane]:
    """The mean, the variance, and with white noise ``z`` a draw's distance from the mean."""
    finest, *others = plan_for(len(y)).scales
    variances = jnp.sum((own[0].roots @ finest.basis) ** 2, axis=1)

    def first(y: Array, *z: Array) -> list[Array]:
        mean, chances = mixture.posterior(own[0], y @ finest.basis.T)
        drawn = [mixture.deviation(own[0], chances, each @ finest.basis.T) for each in z]
        return [mean @ finest.basis, chances @ variances, *(d @ finest.basis for d in drawn)]

    def change(filters: Filters, basis: np.ndarray, y: Array, mean: Array) -> list[Array]:
        return [(mixture.posterior(filters, y @ basis.T)[0] - mean @ basis.T) @ basis]

    mean, *spread = _patchwise(first, finest.layout, y, *([] if z is None else [z]))
    for scale, filters in zip(others, own[1:], strict=True):
        moved = functools.partial(change, filters, scale.basis)
        mean += _MOVE * _patchwise(moved, scale.layout, y, mean)[0]
    return [mean, *spread]


@jit_precise
def _denoise(
    own: Sequence[Filters], noise: Array, y: Plane, z: Plane | None
) -> Float[Array, "outputs height width"]:
    mean, *spread = _from_mixtures(own, y, z)
    layout = plan_for(len(y)).groups
    if all(length >= side for length, side in zip(y.shape, layout.shape, strict=True)):
        mean = (mean + groups.refine(y, mean, noise, layout)) / 2
    return jnp.stack([mean, *spread])


@jit_precise
def _mean(own: Sequence[Filters], y: Plane) -> Plane:
    return _from_mixtures(own, y)[0]


class Denoiser:
    """The mixtures of one colour, and the autocovariance of its noise."""

    def __init__(self, mixtures: Sequence[Mixture], autocovariance: np.ndarray):
        self.mixtures, self._autocovariance = tuple(mixtures), autocovariance
        self.plan = plan_for(len(autocovariance))

    def __call__(self, y: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
        """The mean and the variance of a tile. With white noise ``z``, a draw less the mean too.

        ``y`` is NaN where nothing was seen.
        """
        return np.asarray(_denoise(*self._prepared, self._inpainter(y), z))

    def generate(self, z: np.ndarray) -> np.ndarray:
        """Carry white noise to a plane with the mixtures' law, along their exact drift."""
        first = self.mixtures[0]
        root = np.sqrt(self.plan.scales[0].layout.pixels)
        centre = first.weights @ first.means[:, 0]
        widest = np.sqrt(
            first.weights @ (first.covariances[:, 0, 0] + (first.means[:, 0] - centre) ** 2)
        )
        stds = np.geomspace(2 * widest + 1, 0.1, _STEPS_FROM_NOISE)
        x = centre / root + stds[0] * z
        for std, then in zip(stds, [*stds[1:], 0], strict=True):
            own = [mixture.filters(m, std**2 * np.eye(m.means.shape[1])) for m in self.mixtures]
            mean = np.asarray(_mean(own, x.astype(np.float32)))
            x = mean + then / std * (x - mean)
        return x

    @functools.cached_property
    def _inpainter(self) -> Inpainter:
        finest = self.plan.scales[0]
        return Inpainter.of(self.mixtures[0], finest.noise(self._autocovariance), finest.layout)

    @functools.cached_property
    def _prepared(self) -> tuple[list[Filters], Array]:
        own = [
            mixture.filters(law, scale.noise(self._autocovariance), draws=i == 0)
            for i, (law, scale) in enumerate(zip(self.mixtures, self.plan.scales, strict=True))
        ]
        noise = patches.covariance(self._autocovariance, self.plan.groups.shape)
        return own, jnp.asarray(noise, jnp.float32)
