"""A stationary Gaussian prior along a grid: independent cosine coefficients, each with its power.

It keeps noise out of what an instrument hardly sees. Columns that have no order get a flat one.
"""

import math
from typing import Any, NamedTuple

import jax.scipy.fft
import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from scsi_jax.core.batch import namespace
from scsi_jax.spaces.shapes import Shape, grid_shape

_BANDS = 64  # along each axis, over which the powers are averaged
_LEAST_POWER = 1e-4
_UNEVEN = 10  # Chance leaves the powers of unordered columns within this ratio.


class Smoothness(NamedTuple):
    """``power`` has a mean of about 1. The methods take flat rows, of NumPy or of JAX."""

    power: Float[np.ndarray, "*signal"]

    @classmethod
    def flat(cls, shape: Shape) -> "Smoothness":
        return cls(np.ones(shape, np.float32))

    @classmethod
    def of(cls, rows: Float[np.ndarray, "n signal"], shape: Shape) -> "Smoothness":
        """The mean spectrum of these rows, each of which counts alike."""
        flat = cls.flat(shape)
        power = flat.cosines(rows) ** 2
        power = (power / (power.mean(axis=1, keepdims=True) + 1e-30)).mean(axis=0).reshape(shape)
        widths = [max(1, side / _BANDS) for side in grid_shape(shape)]
        widths += [0] * (len(shape) - len(widths))
        power = ndimage.gaussian_filter(power, widths) + _LEAST_POWER
        return cls(power.astype(np.float32)) if power.max() > _UNEVEN * power.min() else flat

    @property
    def is_flat(self) -> bool:
        return bool(np.all(self.power == 1))

    def cosines(self, rows: Any, inverse: bool = False) -> Any:
        """The orthonormal cosine transform along the grid."""
        shape, module = self.power.shape, fft if namespace(rows) is np else jax.scipy.fft
        axes = [1 + axis for axis in range(len(grid_shape(shape)))]
        transform = module.idctn if inverse else module.dctn
        on_grid = rows.reshape(math.prod(rows.shape[:-1]), *shape)
        return transform(on_grid, axes=axes, norm="ortho").reshape(rows.shape)

    def times(self, rows: Any, exponent: float) -> Any:
        """By a power of the prior's covariance."""
        if self.is_flat:
            return rows
        return self.cosines(self.cosines(rows) * self.power.ravel() ** exponent, inverse=True)
