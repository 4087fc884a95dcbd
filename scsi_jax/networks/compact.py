"""A U-Net that trains on a CPU.

There, moving large feature maps costs as much as convolving them. So this network has neither
normalisation nor attention, and can fold patches of its input into channels.
"""

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from scsi_jax.networks.conditioning import Condition, time_features
from scsi_jax.networks.resampling import Features, crop, fold, pad_to_multiple, per_feature, unfold

_EMBEDDING_WIDTH = 64


def _conv(x: Features, width: int, gain: float = 1.0) -> Features:
    init = nn.initializers.variance_scaling(gain**2, "fan_in", "normal")
    return nn.Conv(width, (3,) * (x.ndim - 2), dtype=x.dtype, kernel_init=init, use_bias=False)(x)


class CompactBlock(nn.Module):
    """Two convolutions around a nonlinearity that the embedding scales and shifts."""

    @nn.compact
    def __call__(self, x: Features, embedding: Float[Array, "batch features"]) -> Features:
        width = x.shape[-1]
        modulation = nn.Dense(2 * width, kernel_init=nn.initializers.zeros)(embedding)
        scale, shift = jnp.split(per_feature(modulation, x), 2, axis=-1)
        h = nn.relu(_conv(x, width) * (1 + scale) + shift)
        return x + _conv(h.astype(x.dtype), width, gain=0.5)


class CompactUNet(nn.Module):
    """Residual blocks at a few resolutions, with additive skips. It starts at zero.

    Attributes:
        outputs: The number of output channels.
        width: Channels at the first resolution.
        depth: Blocks at each resolution, on the way down and again on the way up.
        multipliers: The width at each resolution, relative to the first.
        patch: The side of the patches that are folded into channels.
        dtype: The type of the feature maps. Weights, the embedding and the output are float32.
        remat: Whether the backward pass computes each block again, to save memory.
    """

    outputs: int
    width: int = 32
    depth: int = 1
    multipliers: tuple[float, ...] = (1, 1.5)
    patch: int = 2
    dtype: DTypeLike = jnp.float32
    remat: bool = False

    @nn.compact
    def __call__(
        self, x: Features, t: Float[Array, " batch"], condition: Condition, train: bool = False
    ) -> Features:
        grid = x.shape[1:-1]
        embedding = time_features(t)
        if condition.vector is not None:
            embedding = jnp.concatenate([embedding, condition.vector], axis=-1)
        for _ in range(2):
            embedding = nn.silu(nn.Dense(_EMBEDDING_WIDTH)(embedding))
        if condition.image is not None:
            x = jnp.concatenate([x, condition.image], axis=-1)

        run = nn.remat(CompactBlock.__call__) if self.remat else CompactBlock.__call__

        def blocks(h: Features) -> Features:
            for _ in range(self.depth):
                h = run(CompactBlock(), h, embedding)
            return h

        widths = [round(self.width * m) for m in self.multipliers]
        x = pad_to_multiple(x.astype(self.dtype), self.patch * 2 ** (len(widths) - 1))
        h, skips = blocks(_conv(fold(x, self.patch), widths[0])), []
        for width in widths[1:]:
            skips.append(h)
            h = blocks(nn.Dense(width, dtype=h.dtype)(fold(h, 2)))
        for skip in reversed(skips):
            h = nn.Dense(skip.shape[-1] * 2 ** len(grid), dtype=h.dtype)(h)
            h = blocks(skip + unfold(h, 2))
        h = nn.Dense(self.outputs * self.patch ** len(grid), kernel_init=nn.initializers.zeros)(h)
        offset = nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(embedding)
        return crop(unfold(h, self.patch), grid) + per_feature(offset, h)
