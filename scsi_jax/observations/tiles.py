"""Observations of any size, cut into tiles of the size that a network was trained on."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float

from scsi_jax.core.batch import Batch
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.shapes import grid_shape
from scsi_jax.spaces.tiles import ALIGNED, Tile, blend, tiles

Seed = tuple[int, int]
_BLOCKS_PER_FRAME = 2**16  # at most, so that no two blocks share a seed


def _mirrored(part: slice, length: int) -> np.ndarray:
    period = max(2 * length - 2, 1)
    indices = np.arange(part.start, part.stop) % period
    return np.minimum(indices, period - indices)


def _cut(frame: Batch, places: list[Tile], schema: Schema) -> Batch:
    """One observation, with its mask and latents, as examples of a model's ``schema``."""
    grid = grid_shape(frame.y.shape[1:])

    def cut(values: np.ndarray, own: np.ndarray) -> np.ndarray:
        if values.shape[1 : 1 + len(grid)] != grid or own.shape[1:] == values.shape[1:]:
            return values.repeat(len(places), axis=0)
        parts = [values[0][np.ix_(*map(_mirrored, place.window, grid))] for place in places]
        return np.reshape(parts, (len(places), *own.shape[1:]))

    return jax.tree.map(cut, frame._replace(weight=None), jax.eval_shape(schema.zeros))


def in_tiles(
    estimate: Callable[[Batch, Seed], np.ndarray],
    frame: Batch,
    seed: Seed,
    schema: Schema,
    block_size: Callable[[int], int],
    is_random: bool,
) -> Float[np.ndarray, "1 *frame"]:
    """Apply an estimator to one observation of another size, a block of tiles at a time.

    Tiles overlap by half. Random ones are not faded into each other, which would calm them.
    """
    shape, size = frame.y.shape[1:], grid_shape(schema.shape)
    grid, margin = grid_shape(shape), np.floor_divide(size if len(size) > 2 else min(size), 4)
    step = ALIGNED if all(side % (2 * ALIGNED) == 0 for side in size) else 1
    covered = tuple(max(side, n + -n % step) for n, side in zip(grid, size, strict=True))
    places = tiles(covered, size, margin.tolist(), 0 if is_random else (1.5 * margin).tolist())
    count = block_size(len(places))

    def results() -> Iterator[Float[np.ndarray, "channel *size"]]:
        for i, start in enumerate(range(0, len(places), count)):
            block = places[start : start + count]
            padded = _cut(frame, [block[j % len(block)] for j in range(count)], schema)
            found = estimate(padded, (seed[0], (seed[1] * _BLOCKS_PER_FRAME + i) % 2**31))
            yield from np.moveaxis(np.asarray(found, float).reshape(count, *size, -1), -1, 1)

    whole = np.moveaxis(blend(places, results(), covered), 0, -1)
    return whole[tuple(map(slice, grid))].reshape(1, *shape)


def as_examples(observations: Observations, schema: Schema, most: int) -> Observations:
    """Up to ``most`` tiles that do not overlap, for a check."""
    grid, size = grid_shape(observations.schema.shape), grid_shape(schema.shape)
    whole = tuple(max(side, n - n % side) for n, side in zip(grid, size, strict=True))
    places, some = tiles(whole, size), observations.spread(most)
    places = places[:: 1 + (len(places) * len(some) - 1) // most]
    parts = [_cut(some.take(np.array([row])), places, schema) for row in range(len(some))]
    return Observations.of(jax.tree.map(lambda *each: np.concatenate(each), *parts), schema)
