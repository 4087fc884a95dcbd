"""Channels that hide part of an example. The latent is 1 where kept, and ``y`` is 0 elsewhere."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from scsi_jax.channels.checks import require_scalar
from scsi_jax.channels.inpainting import embed_interpolated, embed_noise, interpolate_gaps
from scsi_jax.channels.noise import pointwise
from scsi_jax.channels.registry import register
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.errors import InputError, require_between, require_choice, require_integer
from scsi_jax.spaces.shapes import Shape, grid_shape, has_channel_axis


def _mask_channel(
    keep: Callable[[PRNGKeyArray, Shape], Bool[Array, "*grid"]], gap: int, fill: str
) -> Channel:
    """The channel that keeps the positions which ``keep(key, grid_shape)`` marks."""
    require_choice(("guess", "noise"), fill=fill)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        kept = keep(key, grid_shape(x.shape))
        kept = kept[..., None] if has_channel_axis(x.shape) else kept
        return Batch(jnp.where(kept, x, 0), mask=kept.astype(x.dtype))

    structure = pointwise(masked=True, gap=gap, exact=True)
    embed = embed_interpolated if fill == "guess" else embed_noise
    return from_runner(Runner(draw), structure, embed, interpolate_gaps)


@register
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
    return _mask_channel(lambda key, grid: jax.random.uniform(key, grid) >= rate, 1, fill)


@register
def block_mask(size: int, count: int = 1, *, fill: str = "guess") -> Channel:
    """Hide squares of an image, or stretches of a 1-D signal.

    Each block lies wholly inside the example, at a uniformly random place. Blocks may overlap.

    Args:
        size: The side of a block, in pixels.
        count: The number of blocks.
        fill: As in `random_mask`.
    """
    require_integer(1, size=size, count=count)

    def keep(key: PRNGKeyArray, grid: Shape) -> Bool[Array, "*grid"]:
        if not grid or size > min(grid) or size == max(grid):
            raise InputError(
                f"A block of size {size} must fit in an example and leave some of it seen, but "
                f"an example's sides are {grid}. Give a smaller size."
            )
        corners = jax.random.randint(key, (count, len(grid)), 0, jnp.array(grid) - size + 1)
        offsets = jnp.indices(grid) - corners.reshape(corners.shape + (1,) * len(grid))
        return ~((offsets >= 0) & (offsets < size)).all(axis=1).any(axis=0)

    return _mask_channel(keep, size, fill)
