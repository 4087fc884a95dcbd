"""Channels that hide part of an example. The latent is 1 where kept, and ``y`` is 0 elsewhere."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from scsi_jax.channels.base import Channel, Observation, Traits
from scsi_jax.channels.checks import require_scalar
from scsi_jax.channels.registry import built_in
from scsi_jax.errors import InputError, require_between, require_choice, require_integer
from scsi_jax.shapes import Shape, grid_shape, has_channel_axis

# The weight of a neighbour along one axis, by offset. The tails bridge holes up to 6 pixels wide.
_TAPS = (0.003, 0.02, 0.3, 1.0, 0.3, 0.02, 0.003)
# The typical error of the guess beside a kept pixel, in standardised units.
_GUESS_ERROR = 0.25


def _sum_of_neighbours(x: Float[Array, "*signal"], axes: int) -> Float[Array, "*signal"]:
    total, reach = x, len(_TAPS) // 2
    for axis in range(axes):
        padded = jnp.pad(total, [(reach, reach) if a == axis else (0, 0) for a in range(x.ndim)])
        shifts = [lax.slice_in_dim(padded, i, i + x.shape[axis], axis=axis) for i in range(7)]
        total = sum((w * shift for w, shift in zip(_TAPS, shifts, strict=True)), jnp.zeros(()))
    return total - x


def _interpolate(
    x: Float[Array, "*signal"], mask: Float[Array, "*mask"]
) -> tuple[Float[Array, "*signal"], Float[Array, "*mask"]]:
    """Each value as its kept neighbours predict it (normalised convolution), and the error.

    The columns of a table have no neighbours: there the guess is the mean, 0, with error 1.
    """
    if x.ndim < 2:
        return jnp.zeros_like(x), jnp.ones_like(mask)
    axes = len(grid_shape(x.shape))
    weight = _sum_of_neighbours(mask, axes)
    guess = _sum_of_neighbours(mask * x, axes) / (weight + 1e-4)
    return guess, _GUESS_ERROR + (1 - _GUESS_ERROR) * jnp.exp(-weight / 0.01)


def _guess(x: Float[Array, "*signal"], mask: Float[Array, "*mask"]) -> Float[Array, "*signal"]:
    return _interpolate(x, mask)[0]


def mask_channel(draw: Callable[[PRNGKeyArray, Shape], Bool[Array, "*grid"]], fill: str) -> Channel:
    """The channel that keeps the positions which ``draw(key, grid_shape)`` marks."""
    require_choice(("guess", "noise"), fill=fill)

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Observation:
        kept = draw(key, grid_shape(x.shape))
        kept = kept[..., None] if has_channel_axis(x.shape) else kept
        return Observation(jnp.where(kept, x, 0), kept.astype(x.dtype))

    def embed(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
        y, mask = observation
        centre, spread = _interpolate(y, mask) if fill == "guess" else (0.0, 1.0)
        return jnp.where(mask > 0, y, centre + spread * jax.random.normal(key, y.shape))

    return Channel(simulate, embed, _guess, Traits(pointwise=True, masked=True, exact=True))


@built_in
def random_mask(rate: float, *, fill: str = "guess") -> Channel:
    """Hide each position on its own. A pixel's colours are hidden together.

    Args:
        rate: The share hidden, from 0 up to but excluding 1.
        fill: What stands in for hidden values where the interpolant ends. ``"guess"`` is noise
            around an interpolation of the kept neighbours, which shortens the transport.
            ``"noise"`` is unit noise, as in the paper.
    """
    require_between(0, 1, "[)", rate=rate)
    require_scalar(rate=rate)
    return mask_channel(lambda key, grid: jax.random.uniform(key, grid) >= rate, fill)


@built_in
def block_mask(size: int, count: int = 1, *, fill: str = "guess") -> Channel:
    """Hide squares of an image, or stretches of a 1-D signal.

    Each block lies wholly inside the example, at a uniformly random place. Blocks may overlap.

    Args:
        size: The side of a block, in pixels.
        count: The number of blocks.
        fill: As in `random_mask`.
    """
    require_integer(1, size=size, count=count)

    def draw(key: PRNGKeyArray, grid: Shape) -> Bool[Array, "*grid"]:
        if not grid or size > min(grid) or size == max(grid):
            raise InputError(
                f"A block of size {size} must fit in an example and leave some of it seen, but "
                f"an example's sides are {grid}. Give a smaller size."
            )
        corners = jax.random.randint(key, (count, len(grid)), 0, jnp.array(grid) - size + 1)
        offsets = jnp.indices(grid) - corners.reshape(corners.shape + (1,) * len(grid))
        return ~((offsets >= 0) & (offsets < size)).all(axis=1).any(axis=0)

    return mask_channel(draw, fill)
