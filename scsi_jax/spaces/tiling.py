"""A network that was trained on one size, run on others in overlapping tiles."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from scsi_jax.core.batch import Batch
from scsi_jax.methods.patches.regions import ALIGNED
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.shapes import Shape, grid_shape
from scsi_jax.spaces.tiles import Window, weight_of, windows

Seed = tuple[int, int]
_BLOCKS_PER_FRAME = 2**16  # at most, so that no two blocks share a seed


@dataclasses.dataclass(frozen=True)
class _Cutter:
    """Cuts one observation, with its mask and latents, into examples of a model's ``schema``."""

    frame: Batch
    schema: Schema

    def __call__(self, places: list[Window]) -> Batch:
        grid = grid_shape(self.frame.y.shape[1:])

        def cut(values: np.ndarray, own: np.ndarray) -> np.ndarray:
            if values.shape[1 : 1 + len(grid)] != grid or own.shape[1:] == values.shape[1:]:
                return values.repeat(len(places), axis=0)
            mirrored = [[_mirrored(*pair) for pair in zip(at, grid, strict=True)] for at in places]
            tiles = np.stack([values[0][np.ix_(*indices)] for indices in mirrored])
            return tiles.reshape(len(places), *own.shape[1:])

        frame = self.frame._replace(weight=None)
        return jax.tree.map(cut, frame, jax.eval_shape(self.schema.zeros))


def _mirrored(part: slice, length: int) -> np.ndarray:
    period = max(2 * length - 2, 1)
    indices = np.arange(part.start, part.stop) % period
    return np.minimum(indices, period - indices)


def in_tiles(
    estimate: Callable[[Batch, Seed], np.ndarray],
    frame: Batch,
    seed: Seed,
    schema: Schema,
    block_size: Callable[[int], int],
    is_random: bool,
) -> Float[np.ndarray, "1 *frame"]:
    """Apply a model's hook to one observation of another size, a block of tiles at a time.

    Tiles overlap by half. Random ones are not faded into each other, which would calm them.
    """
    shape, tile = frame.y.shape[1:], grid_shape(schema.shape)
    grid, margin = grid_shape(shape), min(tile) // 4
    step = ALIGNED if all(side % (2 * ALIGNED) == 0 for side in tile) else 1
    covered = tuple(max(side, n + -n % step) for n, side in zip(grid, tile, strict=True))
    places = windows(covered, tile, margin, 0 if is_random else 1.5 * margin)
    whole, size = (
        np.zeros((*covered, np.prod(shape[len(grid) :], dtype=int))),
        block_size(len(places)),
    )
    for i, start in enumerate(range(0, len(places), size)):
        block = places[start : start + size]
        tiles = _Cutter(frame, schema)([block[j % len(block)][0] for j in range(size)])
        found = estimate(tiles, (seed[0], (seed[1] * _BLOCKS_PER_FRAME + i) % 2**31))
        for (at, weights), x in zip(block, found, strict=False):
            whole[at] += weight_of(weights)[..., None] * x.reshape(*tile, -1)
    return whole[tuple(map(slice, grid))].reshape(1, *shape)


def as_examples(observations: Observations, schema: Schema, most: int) -> Observations:
    """Up to ``most`` tiles that do not overlap, for a check."""
    grid, tile = grid_shape(observations.schema.shape), grid_shape(schema.shape)
    whole: Shape = tuple(max(side, n - n % side) for n, side in zip(grid, tile, strict=True))
    places, some = [at for at, _ in windows(whole, tile, 0, 0)], observations.spread(most)
    places = places[:: 1 + (len(places) * len(some) - 1) // most]
    parts = [_Cutter(some.take(np.array([row])), schema)(places) for row in range(len(some))]
    return Observations.of(jax.tree.map(lambda *each: np.concatenate(each), *parts), schema)
