"""A perceptron, for the rows of a table."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from scsi_jax.networks.conditioning import Condition, time_features

# Steep, scattered units in the first layer resolve structure much finer than the data's spread.
_STEEP = nn.initializers.variance_scaling(16, "fan_in", "normal")
_SCATTERED = nn.initializers.normal(2)


def _after_silu(layer: nn.Dense, h: Float[Array, "batch width"]) -> Float[Array, "batch width"]:
    return layer(nn.silu(h))


class MLP(nn.Module):
    """Hidden layers on the flattened example, the time and the latents. It starts at zero.

    Attributes:
        outputs: The number of values for each position of the input.
        width: Units in each hidden layer.
        depth: The number of hidden layers.
        dtype: The type of the inner layers. The first, which is steep, and the last are float32.
        remat: Whether the backward pass computes each inner layer again, to save memory.
    """

    outputs: int
    width: int = 128
    depth: int = 3
    dtype: DTypeLike = jnp.float32
    remat: bool = False

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "batch *grid features"],
        t: Float[Array, " batch"],
        condition: Condition,
        train: bool = False,
    ) -> Float[Array, "batch *grid outputs"]:
        inputs = [a for a in (x, time_features(t), *condition) if a is not None]
        h = jnp.concatenate([a.reshape(len(x), -1) for a in inputs], axis=-1)
        h = nn.Dense(self.width, kernel_init=_STEEP, bias_init=_SCATTERED)(h)
        layer = nn.remat(_after_silu) if self.remat else _after_silu
        for _ in range(self.depth - 1):
            h = layer(nn.Dense(self.width, dtype=self.dtype), h)
        size = x[0, ..., 0].size * self.outputs
        h = nn.Dense(size, kernel_init=nn.initializers.zeros)(nn.silu(h))
        return h.reshape(*x.shape[:-1], self.outputs)
