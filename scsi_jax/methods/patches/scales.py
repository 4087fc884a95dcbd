"""The sizes of patch, and the cosines of each that a mixture models.

Those of images and lines are set. A volume's follow its data, since its axes are not alike: a still
movie gets patches that are long in time, and a stack of distant planes gets flat ones.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import fft, signal

from scsi_jax.methods.patches.crops import patches_at
from scsi_jax.methods.patches.layout import Layout, floored
from scsi_jax.methods.patches.overlap_add import lattice
from scsi_jax.methods.patches.settings import Settings

_SAMPLED = 2**21  # voxels, in the boxes whose spectra are measured
_LONGEST = 32  # the side of a patch
_GROUPS = [0.5, 0.8, 0.95]  # quantiles of the level, which part the patches into kinds
_FAINTEST = 1e-3  # a power that keeps the logarithm of blank patches finite
_SURE = 1.15  # A cosine holds signal if it has so many times the power of the usual one.


class Scale(NamedTuple):
    """One mixture: its patches, the orders of its cosines along each axis, its most components."""

    layout: Layout
    orders: Int[np.ndarray, "axes cosines"]
    components: int

    @property
    def cosines(self) -> int:
        return self.orders.shape[1]

    @property
    def basis(self) -> Float[np.ndarray, "cosines pixels"]:
        return self.layout.waves(self.orders)

    def noise(self, autocovariance: np.ndarray, floor: float) -> np.ndarray:
        """The covariance of the noise in those cosines."""
        basis = self.basis
        if len(self.layout.shape) == 2:
            return basis @ self.layout.covariance(autocovariance, floor) @ basis.T
        waves = basis.reshape(-1, *self.layout.shape).astype(float)
        spread = signal.fftconvolve(waves, autocovariance[None], "same")
        return floored(basis @ spread.reshape(basis.shape).T, floor)

    def within(self, grid: tuple[int, ...]) -> tuple["Scale", Float[np.ndarray, "new old"]]:
        """The scale whose patches fit into a thin volume, and the map to its cosines."""
        old = self.layout.shape
        new = tuple(min(side, 1 << (n.bit_length() - 1)) for side, n in zip(old, grid, strict=True))
        layout = _overlapping(new)
        orders = np.unique(self.orders // np.floor_divide(old, new)[:, None], axis=1)
        orders = layout.orders(layout.pixels) if orders.shape[1] == layout.pixels else orders
        middle = (slice((a - b) // 2, (a + b) // 2) for a, b in zip(old, new, strict=True))
        cut = self.basis.reshape(-1, *old)[:, *middle].reshape(self.cosines, -1)
        return Scale(layout, orders, self.components), layout.waves(orders) @ cut.T

    def arrays(self) -> dict[str, np.ndarray]:
        """What the settings do not say."""
        is_set = len(self.layout.shape) == 2
        return {} if is_set else {"sides": np.array(self.layout.shape), "orders": self.orders}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], i: int) -> Self:
        layout = _overlapping(tuple(arrays[f"sides {i}"].tolist()))
        return cls(layout, arrays[f"orders {i}"], len(arrays[f"weights {i}"]))


def flat_layout(side: int, stride: int, is_image: bool) -> Layout:
    """A line is a plane of one row."""
    return Layout((side if is_image else 1, side), (stride if is_image else 1, stride))


def set_scales(settings: Settings, is_image: bool) -> list[Scale]:
    """Those of an image or a line, from the finest to the coarsest."""
    rows = settings.image_scales if is_image else settings.line_scales
    layouts = [flat_layout(side, stride, is_image) for side, stride, *_ in rows]
    return [Scale(own, own.orders(row[2]), row[3]) for own, row in zip(layouts, rows, strict=True)]


def _overlapping(shape: tuple[int, ...]) -> Layout:
    return Layout(shape, tuple(max(side // 2, 1) for side in shape))


def _powers(boxes: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each kind of patch its share, and the mean square of each cosine."""
    patches = lattice(boxes, (), (1, *shape)).reshape(-1, *shape)
    cosines = fft.dctn(patches, axes=range(1, patches.ndim), norm="ortho").reshape(len(patches), -1)
    ends = np.unique(np.multiply(_GROUPS, len(patches)).astype(int))
    kinds = [k for k in np.split(np.argsort(cosines[:, 0]), ends) if len(k)]
    powers = [np.mean(cosines[kind] ** 2, axis=0) for kind in kinds]
    return np.array([len(kind) / len(patches) for kind in kinds]), np.reshape(powers, (-1, *shape))


def _noise_power(shape: tuple[int, ...], autocovariance: np.ndarray) -> np.ndarray:
    """That of each cosine of a patch."""
    noise = autocovariance
    for side in shape:  # Each pass turns the first axis from lags to cosines, and puts it last.
        waves, lags = (
            fft.dct(np.eye(side), norm="ortho", axis=0),
            abs(np.arange(len(noise)) - len(noise) // 2),
        )
        overlaps = [np.sum(waves[:, k:] * waves[:, : max(side - k, 0)], 1) for k in lags]
        noise = np.tensordot(noise, overlaps, (0, 0))
    return np.maximum(noise, 0.1)


def fitted_scales(
    rng: np.random.Generator,
    stable: Float[np.ndarray, "n 1 *grid"],
    autocovariance: np.ndarray,
    settings: Settings,
) -> list[Scale]:
    """A volume's. The patch doubles, each time along the axis that codes it in the fewest bits.

    Larger patches keep the cosines that hold the most power.
    """
    grid = stable.shape[2:]
    room = (*grid[:-2], *(n // 2 for n in grid[-2:]))
    longest = tuple(min(1 << (n.bit_length() - 1), _LONGEST) for n in room)
    count = max(min(_SAMPLED, 4 * stable.size) // math.prod(longest), 1)
    corners = rng.integers(
        [len(stable), *np.subtract(grid, longest) + 1], size=(count, 1 + len(grid))
    )
    boxes, shape = patches_at(stable, corners, longest)[:, 0], (1,) * len(grid)
    scales: list[Scale] = []

    @functools.cache
    def measured(shape: tuple[int, ...]) -> tuple[float, np.ndarray]:
        """The bits for a voxel, and each cosine's power over the noise's."""
        shares, powers = _powers(boxes, shape)
        powers = powers / _noise_power(shape, autocovariance) + _FAINTEST
        bits = shares @ np.log(powers.reshape(len(powers), -1)[:, 1:]).mean(1)
        return float(bits), np.tensordot(shares, powers, 1)

    for voxels, cosines, components in settings.volume_scales:
        while 2 * math.prod(shape) <= voxels:
            doubled = (
                tuple(side << (i == axis) for i, side in enumerate(shape))
                for axis in range(len(grid))
            )
            options = [each for each in doubled if np.all(np.less_equal(each, longest))]
            if not options:
                break
            shape = min(options, key=lambda each: measured(each)[0])
        layout = _overlapping(shape)
        orders = layout.orders(layout.pixels)
        if scales:
            power = measured(shape)[1][tuple(orders)]
            strength = np.maximum(power, _SURE * np.median(power))  # Of the weak, the smoothest.
            orders = orders[:, np.argsort(-strength, kind="stable")[:cosines]]
        scales.append(Scale(layout, orders, components))
    return scales
