"""Block means on a coarser grid. Along each axis, with the factor ``f`` and the shift ``s``,

    y[i] = mean(x[f i + s : f i + s + f]).

The shift lies between ``-(f // 2)`` and ``(f - 1) // 2``, so the border is crossed by half a block
at most. It is mirrored without repeating the edge.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.checks import require_flag, require_observed
from scsi_jax.channels.registry import register
from scsi_jax.channels.upsampling import upsampled
from scsi_jax.core.batch import Batch, Observation, named
from scsi_jax.core.channel import Channel, Runner, from_runner
from scsi_jax.core.structure import LinearGaussian, Structure
from scsi_jax.errors import InputError, require_integer
from scsi_jax.spaces.shapes import Shape, grid_shape


def _coarse_shape(factor: int, shape: Shape) -> Shape:
    grid = grid_shape(shape)
    if not grid or any(side % factor for side in grid):
        raise InputError(
            f"downsample({factor}) needs sides that are multiples of {factor}, but an example of "
            f"shape {shape} has the sides {grid}. Crop or pad the examples, or change the factor."
        )
    return (*(side // factor for side in grid), *shape[len(grid) :])


def _block_means(
    x: Float[Array, "fine *rest"], factor: int, shift: Float[Array, ""] | None
) -> Float[Array, "coarse *rest"]:
    if shift is not None:
        mirrored = x[np.pad(np.arange(len(x)), factor // 2, "reflect")]
        x = jax.lax.dynamic_slice_in_dim(mirrored, shift.astype(jnp.int32) + factor // 2, len(x))
    return x.reshape(-1, factor, *x.shape[1:]).mean(1)


@register
def downsample(factor: int, *, dither: bool = False) -> Channel:
    """Average an image or a 1-D signal over blocks. Colours do not mix.

    Args:
        factor: The side of a block, in pixels. It must divide each side of the signal.
        dither: Shift the blocks along each axis by a whole number of pixels, uniform from
            ``-(factor // 2)`` to ``(factor - 1) // 2``. The latent holds one shift for each axis,
            as floats. Otherwise there is no latent, and detail within a block is never seen.
    """
    require_integer(1, factor=factor)
    require_flag(dither=dither)

    def draw(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Batch:
        _coarse_shape(factor, x.shape)
        axes, shifts = len(grid_shape(x.shape)), None
        if dither:
            shifts = (jax.random.randint(key, (axes,), 0, factor) - factor // 2).astype(x.dtype)
        for axis in range(axes):
            shift = None if shifts is None else shifts[axis]
            x = _block_means(x.swapaxes(0, axis), factor, shift).swapaxes(0, axis)
        return Batch(x, latents=named(shifts, "shift"))

    def back_project(observation: Observation, shape: Shape) -> Float[Array, "*signal"]:
        axes, observed = len(grid_shape(shape)), _coarse_shape(factor, shape)
        require_observed(f"downsample({factor})", observation, shape, observed, axes * dither)
        x = jnp.asarray(observation.y)
        shifts = jnp.asarray(observation.latent if dither else np.zeros(axes), x.dtype).ravel()
        return upsampled(x, factor, shifts)

    structure = Structure(linear=LinearGaussian(matrix=None), back_project=back_project)
    return from_runner(Runner(draw), structure)
