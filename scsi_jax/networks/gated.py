"""A narrow network of gated blocks, which steers the filters of `filtering.py`.

Its depth is at the first resolution, where a restorer's work is. Any lower ones have one block
each way, and half way up every position is told an average over the whole example.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from scsi_jax.networks.conditioning import Condition, time_features
from scsi_jax.networks.gated_cpu import apply_by_example
from scsi_jax.networks.resampling import Features, crop, fold, pad_to_multiple, per_feature, unfold

_EMBEDDING_WIDTH = 32
_QUIET = 1e-2  # the mean square of features below which they are no longer normalised
_WIDEST_BY_EXAMPLE = 32  # channels, beyond which XLA's convolutions are as fast
_FULL = nn.initializers.variance_scaling(1.0, "fan_in", "normal")
_HALF = nn.initializers.variance_scaling(0.25, "fan_in", "normal")


class GatedBlock(nn.Module):
    """One convolution, half of whose outputs gate the other half, then a mixing of channels."""

    @nn.compact
    def __call__(self, x: Features, embedding: Float[Array, "batch features"]) -> Features:
        width, window = x.shape[-1], (3,) * (x.ndim - 2)
        hidden = width + width % 2
        modulation = nn.Dense(2 * hidden, kernel_init=nn.initializers.zeros)(embedding)
        scale, shift = jnp.split(per_feature(modulation, x), 2, axis=-1)
        power = jnp.mean(jnp.square(x.astype(jnp.float32)), axis=-1, keepdims=True)
        h = x * jax.lax.rsqrt(power + _QUIET)
        h = nn.Conv(hidden, window, dtype=x.dtype, kernel_init=_FULL, use_bias=False)(h)
        value, gate = jnp.split(h * (1 + scale) + shift, 2, axis=-1)
        mix = nn.Dense(width, dtype=x.dtype, kernel_init=_HALF, use_bias=False)
        return x + mix(value * nn.relu(gate))


class GatedNet(nn.Module):
    """Gated residual blocks, with any lower resolutions in their middle. It starts at zero.

    Attributes:
        outputs: The number of output channels.
        width: Channels at the first resolution.
        depth: Blocks at the first resolution, in all.
        multipliers: The width at each resolution, relative to the first.
        patch: The side of the patches that are folded into channels.
        dtype: The type of the feature maps. Weights, the embedding and the output are float32.
        remat: Whether the backward pass computes each block again, to save memory. It
            adds nothing to `runs_by_example`, which keeps the feature maps of one example.
    """

    outputs: int
    width: int = 16
    depth: int = 4
    multipliers: tuple[float, ...] = (1,)
    patch: int = 1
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
        embedding = nn.silu(nn.Dense(_EMBEDDING_WIDTH)(embedding))
        if self.runs_by_example(grid) and not self.is_initializing():
            images = [jnp.moveaxis(a, -1, 1) for a in (x, condition.image) if a is not None]
            planes = jnp.concatenate(images, axis=1, dtype=self.dtype)
            weights = self.variables["params"]
            return jnp.moveaxis(
                apply_by_example(weights, planes, embedding, self.depth, _QUIET), 1, -1
            )
        if condition.image is not None:
            x = jnp.concatenate([x, condition.image], axis=-1)

        run = nn.remat(GatedBlock.__call__) if self.remat else GatedBlock.__call__
        widths = [round(self.width * m) for m in self.multipliers]
        x = pad_to_multiple(x.astype(self.dtype), self.patch * 2 ** (len(widths) - 1))
        h, skips = nn.Conv(widths[0], (3,) * len(grid), dtype=x.dtype)(fold(x, self.patch)), []
        for _ in range(self.depth // 2):
            h = run(GatedBlock(), h, embedding)
        for width in widths[1:]:
            skips.append(h)
            h = run(GatedBlock(), nn.Dense(width, dtype=h.dtype)(fold(h, 2)), embedding)
        whole = nn.relu(h).mean(axis=tuple(range(1, h.ndim - 1)), dtype=jnp.float32)
        embedding += nn.Dense(_EMBEDDING_WIDTH, kernel_init=nn.initializers.zeros)(whole)
        for skip in reversed(skips):
            rise = nn.Dense(skip.shape[-1] * 2 ** len(grid), dtype=h.dtype, kernel_init=_HALF)
            h = skip + unfold(rise(run(GatedBlock(), h, embedding)), 2)
        for _ in range(self.depth - self.depth // 2):
            h = run(GatedBlock(), h, embedding)
        h = nn.Dense(self.outputs * self.patch ** len(grid), kernel_init=nn.initializers.zeros)(h)
        offset = nn.Dense(self.outputs, kernel_init=nn.initializers.zeros)(embedding)
        return crop(unfold(h, self.patch), grid) + per_feature(offset, h)

    @nn.nowrap
    def runs_by_example(self, grid: tuple[int, ...]) -> bool:
        """Whether `apply_by_example` can compute this network, and is faster."""
        is_plain = tuple(self.multipliers) == (1,) and self.patch == 1 and len(grid) == 2
        is_narrow = self.width <= _WIDEST_BY_EXAMPLE and self.dtype == jnp.float32
        return is_plain and is_narrow and jax.default_backend() == "cpu"
