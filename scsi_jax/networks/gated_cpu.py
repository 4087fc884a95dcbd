"""`GatedNet` at one resolution, computed in the order that suits a CPU.

XLA convolves a few channels at half the speed of a matrix product, and a batch's feature maps
overflow the cache. So here the examples take turns, and each is a matrix with a row for each
channel. The weights and the result are those of `GatedNet`.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scsi_jax.compiling import stored

_MARGIN = 8  # Rows of 2ⁿ values would compete for the same lines of the cache.

Rows = Float[Array, "channels positions"]
"""An image whose lines follow each other in each row."""

Weights = Mapping[str, Any]


def convolve(x: Rows, kernel: Float[Array, "3 3 channels outputs"], columns: int) -> Rows:
    """A convolution with zero padding, as one matrix product.

    The image is stacked with its shifts up and down, and the product gives the term of each of
    the kernel's columns. That copies a third as much as im2col does.
    """
    positions, column = x.shape[1], np.arange(x.shape[1]) % columns
    padded = stored(jnp.pad(x, [(0, 0), (columns + _MARGIN,) * 2]))
    starts, length = (0, columns, 2 * columns), positions + 2 * _MARGIN
    lines = jnp.concatenate([padded[:, start : start + length] for start in starts])
    terms = jnp.split(kernel.transpose(1, 3, 0, 2).reshape(-1, len(lines)) @ lines, 3)
    left, middle, right = (
        term[:, _MARGIN - 1 + i :][:, :positions] for i, term in enumerate(terms)
    )
    return left * np.float32(column > 0) + middle + right * np.float32(column < columns - 1)


def _dense(weights: Weights, x: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
    return x @ weights["kernel"] + weights["bias"]


def _blocks(
    blocks: list[Weights], x: Rows, embedding: Float[Array, " features"], columns: int, quiet: float
) -> Rows:
    for block in blocks:
        scale, shift = jnp.split(_dense(block["Dense_0"], embedding), 2)
        h = x * stored(jax.lax.rsqrt(jnp.mean(x * x, axis=0) + quiet))
        h = convolve(h, block["Conv_0"]["kernel"] * (1 + scale), columns)
        value, gate = jnp.split(stored(h + shift[:, None]), 2)
        x += block["Dense_1"]["kernel"].T @ (value * jax.nn.relu(gate))
    return x


def apply_by_example(
    weights: Weights,
    x: Float[Array, "batch channels lines columns"],
    embedding: Float[Array, "batch features"],
    depth: int,
    quiet: float,
) -> Float[Array, "batch outputs lines columns"]:
    """All that follows the embedding of the time."""
    blocks, columns = [weights[f"GatedBlock_{i}"] for i in range(depth)], x.shape[-1]
    first, last = weights["Conv_0"], weights["Dense_2"]

    def apply(example: tuple[Rows, Float[Array, " features"]]) -> Rows:
        h, embedding = example
        h = convolve(h, first["kernel"], columns) + first["bias"][:, None]
        h = _blocks(blocks[: depth // 2], h, embedding, columns, quiet)
        embedding += _dense(weights["Dense_1"], jax.nn.relu(h).mean(axis=1))
        h = _blocks(blocks[depth // 2 :], h, embedding, columns, quiet)
        offset = last["bias"] + _dense(weights["Dense_3"], embedding)
        return last["kernel"].T @ h + offset[:, None]

    rows = x.reshape(*x.shape[:2], -1)
    if len(x) == 1:
        output = apply((rows[0], embedding[0]))
    else:  # To compute the feature maps again costs less than to keep those of a batch.
        output = jax.lax.map(jax.checkpoint(apply, prevent_cse=False), (rows, embedding))
    return output.reshape(len(x), -1, *x.shape[2:])
