"""A perceptron for how the values of a row depend on each other."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from scsi_jax.networks.conditioning import Condition


class DependenceNet(nn.Module):
    """Gated residual blocks between two linear maps, so pairs are learnt first. It starts at zero.

    What it says of a value should come from the other values, but its hidden layer sums them all.
    So each value also has a linear map of its own, which takes its part out again.

    Attributes:
        outputs: The number of results for each value.
        width: Units in each hidden layer.
        depth: The number of blocks.
        dropout: The share of the hidden units that training drops.
    """

    outputs: int
    width: int = 128
    depth: int = 2
    dropout: float = 0.0

    @nn.compact
    def __call__(
        self,
        x: Float[Array, "batch values features"],
        t: Float[Array, " batch"],
        condition: Condition,
        train: bool = False,
    ) -> Float[Array, "batch values outputs"]:
        inputs = [a.reshape(len(x), -1) for a in (x, *condition) if a is not None]
        start = nn.initializers.variance_scaling(0.25, "fan_in", "normal")
        h = nn.Dense(self.width, kernel_init=start)(jnp.concatenate(inputs, axis=-1))
        for _ in range(self.depth):
            value, gate = jnp.split(nn.Dense(2 * self.width)(nn.RMSNorm(1.0)(h)), 2, axis=-1)
            inner = nn.Dropout(self.dropout, deterministic=not train)(value * nn.silu(gate))
            h += nn.Dense(self.width, kernel_init=start)(inner)
        h = nn.Dense(x.shape[1] * self.outputs, kernel_init=nn.initializers.zeros)(h)
        own = self.param("own", nn.initializers.zeros, (*x.shape[1:], self.outputs))
        return h.reshape(len(x), -1, self.outputs) + jnp.einsum("nvf,vfo->nvo", x, own)
