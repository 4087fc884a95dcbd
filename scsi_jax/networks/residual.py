"""A residual perceptron of gated blocks (SwiGLU), for a few dozen coordinates of a wide signal."""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from scsi_jax.networks.conditioning import Condition

_EARLY = 8  # Near t = 0 a drift gathers mass onto thin sheets, and changes this much faster.


class _Block(nn.Module):
    @nn.compact
    def __call__(self, h: Float[Array, "batch width"]) -> Float[Array, "batch width"]:
        width, normal = h.shape[1], nn.standardize(h.astype(jnp.float32)).astype(h.dtype)
        value, gate = (nn.Dense(width, dtype=h.dtype)(normal) for _ in range(2))
        return h + nn.Dense(width, dtype=h.dtype, use_bias=False)(value * nn.silu(gate))


class ResidualMLP(nn.Module):
    """It starts at zero.

    Attributes:
        outputs: The number of values for each example.
        width: Units in each hidden layer.
        depth: The number of blocks.
        dtype: The type of the blocks. The first and the last layer are float32.
        remat: Whether the backward pass computes each block again, to save memory.
    """

    outputs: int
    width: int = 64
    depth: int = 3
    dtype: DTypeLike = jnp.float32
    remat: bool = False

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "batch features"],
        t: Float[Array, " batch"],
        condition: Condition,
        train: bool = False,
    ) -> Float[Array, "batch outputs"]:
        times = jnp.stack([t, jnp.sin(3 * t), jnp.cos(3 * t), 1 / (1 + _EARLY * t)], axis=1)
        inputs = [a.reshape(len(x), -1) for a in (x, times, *condition) if a is not None]
        h = nn.Dense(self.width)(jnp.concatenate(inputs, axis=1)).astype(self.dtype)
        run = nn.remat(_Block.__call__) if self.remat else _Block.__call__
        for _ in range(self.depth):
            h = run(_Block(), h)
        return nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(h)
