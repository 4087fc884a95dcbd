"""An observation of another shape, placed on the signal's grid for a convolutional network."""

import math

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from scsi_jax.networks.resampling import Features

_RANK = 256


class Spread(nn.Module):
    """Resizes a grid of the signal's proportions, and learns a linear map from any other.

    Attributes:
        grid: The signal's grid.
    """

    grid: tuple[int, ...]

    @nn.compact
    def __call__(self, y: Float[Array, "batch *observed colours"], train: bool = False) -> Features:
        sides = y.shape[1:-1]
        if len(sides) == len(self.grid) == 2 and sides[0] * self.grid[1] == sides[1] * self.grid[0]:
            return jax.image.resize(y, (len(y), *self.grid, y.shape[-1]), "cubic")
        h = nn.Dense(min(_RANK, y[0].size), use_bias=False)(y.reshape(len(y), -1))
        return nn.Dense(math.prod(self.grid) * y.shape[-1])(h).reshape(len(y), *self.grid, -1)
