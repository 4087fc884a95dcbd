"""The paper's U-Net (after Dhariwal and Nichol, 2021), for signals and images of any size."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from scsi_jax.networks.conditioning import Condition, sinusoids
from scsi_jax.networks.resampling import (
    Features,
    crop,
    downsample,
    pad_to_multiple,
    per_feature,
    upsample,
)

_HEAD_WIDTH = 64
_ATTENTION_SIDES = range(8, 33)
_MOST_POSITIONS_AT_ONCE = 256
_QUERIES_AT_ONCE = 128
_LATENT_WIDTH = 8

_default_init = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


def _dense(x: Array, width: int, zero: bool = False) -> Array:
    init = nn.initializers.zeros if zero else _default_init
    rows = x.reshape(-1, x.shape[-1])  # or XLA transposes both factors of the weights' gradient
    return nn.Dense(width, dtype=x.dtype, kernel_init=init)(rows).reshape(*x.shape[:-1], width)


def _conv(x: Features, width: int, zero: bool = False) -> Features:
    init = nn.initializers.zeros if zero else _default_init
    return nn.Conv(width, (3,) * (x.ndim - 2), dtype=x.dtype, kernel_init=init)(x)


class GroupNorm(nn.Module):
    """Flax's, with its weights' names. Averaging over positions first is faster on a CPU."""

    groups: int

    @nn.compact
    def __call__(self, x: Features) -> Features:
        width, h = x.shape[-1], x.astype(jnp.float32)

        def group_mean(values: Features) -> Features:
            means = values.reshape(len(x), -1, width).mean(axis=1)
            means = means.reshape(len(x), self.groups, -1).mean(axis=-1)
            return per_feature(jnp.repeat(means, width // self.groups, axis=-1), x)

        mean = group_mean(h)
        variance = jnp.maximum(group_mean(h**2) - mean**2, 0)
        scale = self.param("scale", nn.initializers.ones, (width,))
        bias = self.param("bias", nn.initializers.zeros, (width,))
        slope = scale * jax.lax.rsqrt(variance + 1e-5)
        return (h * slope + (bias - mean * slope)).astype(x.dtype)


def _norm(x: Features) -> Features:
    width = x.shape[-1]
    groups = max(n for n in range(1, 33) if n == 1 or (width % n == 0 and width // n >= 4))
    return GroupNorm(groups)(x)


def _attend(qkv: Float[Array, "3 heads positions c"]) -> Float[Array, "positions heads c"]:
    q, k, v = qkv
    logits = jnp.einsum("hqc,hkc->hqk", q * q.shape[-1] ** -0.5, k)
    weights = jax.nn.softmax(logits.astype(jnp.float32)).astype(v.dtype)
    return jnp.einsum("hqk,hkc->qhc", weights, v)


def _attend_in_blocks(qkv: Float[Array, "3 positions c"]) -> Float[Array, "positions c"]:
    """One head, for so few queries at a time that their weights stay in a CPU's cache."""
    q, k, v = qkv

    @jax.checkpoint
    def attend(queries: Float[Array, "queries c"]) -> Float[Array, "queries c"]:
        logits = (k @ queries.T).astype(jnp.float32)
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=0)))
        return (v.T @ weights.astype(v.dtype) / weights.sum(axis=0)).T.astype(v.dtype)

    padded = jnp.pad(q * q.shape[-1] ** -0.5, [(0, -len(q) % _QUERIES_AT_ONCE), (0, 0)])
    blocks = padded.reshape(-1, _QUERIES_AT_ONCE, q.shape[-1])
    return jax.lax.map(attend, blocks).reshape(padded.shape)[: len(q)]


class Attention(nn.Module):
    """Residual self-attention over all positions."""

    @nn.compact
    def __call__(self, x: Features) -> Features:
        width = x.shape[-1]
        heads = math.gcd(width, width // _HEAD_WIDTH)
        qkv = _dense(_norm(x), 3 * width).reshape(len(x), -1, 3, heads, width // heads)
        positions, qkv = qkv.shape[1], qkv.transpose(0, 2, 3, 1, 4)
        if jax.default_backend() == "cpu" and positions > _MOST_POSITIONS_AT_ONCE:
            h = jax.lax.map(_attend_in_blocks, qkv.swapaxes(1, 2).reshape(-1, 3, *qkv.shape[3:]))
            h = h.reshape(len(x), heads, positions, -1).swapaxes(1, 2)
        else:
            h = jax.vmap(_attend)(qkv)
        return x + _dense(h.reshape(x.shape), width, zero=True)


class Block(nn.Module):
    """A residual block whose embedding scales and shifts the normalised features."""

    width: int
    dropout: float = 0.0
    resample: str = ""
    attention: bool = False
    train: bool = False

    @nn.compact
    def __call__(self, x: Features, embedding: Float[Array, "batch features"] | None) -> Features:
        h = nn.silu(_norm(x))
        if self.resample:
            h, x = map({"up": upsample, "down": downsample}[self.resample], (h, x))
        h = _norm(_conv(h, self.width))
        if embedding is not None:
            scale, shift = jnp.split(per_feature(_dense(embedding, 2 * self.width), h), 2, -1)
            h = (h * (1 + scale) + shift).astype(x.dtype)
        h = nn.Dropout(self.dropout, deterministic=not self.train)(nn.silu(h))
        h = _conv(h, self.width, zero=True)
        x = h + (x if x.shape[-1] == self.width else _dense(x, self.width))
        return Attention()(x) if self.attention and self.width >= _HEAD_WIDTH else x


class UNet(nn.Module):
    """Image-shaped latents join the input, and vector latents join the time embedding.

    Attributes:
        outputs: The number of output channels.
        width: Channels at full resolution.
        depth: Blocks at each resolution.
        multipliers: The width at each resolution, relative to the first.
        dropout: The dropout rate in training.
        longest_period: Of the time's sinusoids, in units of 2π.
        dtype: The type of the feature maps. Weights, the embedding and the output are float32.
        remat: Whether the backward pass computes each block again, to save memory.
    """

    outputs: int
    width: int = 64
    depth: int = 3
    multipliers: tuple[float, ...] = (1, 2, 3, 4)
    dropout: float = 0.1
    longest_period: float = 2.0
    dtype: DTypeLike = jnp.float32
    remat: bool = False

    @nn.compact
    def __call__(
        self, x: Features, t: Float[Array, " batch"], condition: Condition, train: bool = False
    ) -> Features:
        grid, x = x.shape[1:-1], x.astype(self.dtype)
        embedding = self._embed(t, condition.vector)
        # Wrapping the class in `remat` would rename its weights.
        run = nn.remat(Block.__call__) if self.remat else Block.__call__
        if condition.image is not None:
            h = _conv(condition.image.astype(self.dtype), _LATENT_WIDTH)
            h = run(Block(_LATENT_WIDTH), h, None)
            x = jnp.concatenate([x, _conv(h, condition.image.shape[-1])], axis=-1)

        def block(h: Features, width: int, resample: str = "", attend: bool = False) -> Features:
            return run(Block(width, self.dropout, resample, attend, train), h, embedding)

        def attends(h: Features) -> bool:
            return max(h.shape[1:-1]) in _ATTENTION_SIDES

        widths = [round(self.width * m) for m in self.multipliers]
        h = _conv(pad_to_multiple(x, 2 ** (len(widths) - 1)), widths[0])
        skips = [h]
        for level, width in enumerate(widths):
            if level:
                skips.append(h := block(h, h.shape[-1], "down"))
            for _ in range(self.depth):
                skips.append(h := block(h, width, attend=attends(h)))

        h = block(block(h, widths[-1], attend=True), widths[-1])

        for level, width in reversed(list(enumerate(widths))):
            for _ in range(self.depth + 1):
                h = block(jnp.concatenate([h, skips.pop()], axis=-1), width, attend=attends(h))
            if level:
                h = block(h, width, "up")
        return crop(_conv(nn.silu(_norm(h)), self.outputs, zero=True), grid).astype(jnp.float32)

    @nn.nowrap
    def _embed(
        self, t: Float[Array, " batch"], vector: Float[Array, "batch latent"] | None
    ) -> Float[Array, "batch features"]:
        size = 4 * self.width
        frequencies = self.longest_period ** -jnp.linspace(0, 1, self.width // 2, endpoint=False)
        embedding = _dense(nn.silu(_dense(sinusoids(t, frequencies), size)), size)
        if vector is not None:
            for _ in range(2):
                vector = nn.silu(nn.Dense(size, use_bias=False)(vector))
            embedding += nn.Dense(size, use_bias=False)(vector)
        return nn.silu(embedding)
