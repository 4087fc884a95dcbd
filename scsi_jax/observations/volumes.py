"""Volumes of any size, which are read and restored a block at a time."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from scsi_jax.core.batch import Batch
from scsi_jax.io.windowed import Windowed, release
from scsi_jax.observations.arrays import empty, with_progress
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.shapes import Shape, grid_shape
from scsi_jax.spaces.sizes import MOST_VOXELS, is_huge, slabs
from scsi_jax.spaces.tiles import Window, tiles

Restore = Callable[[Batch, int, tuple[int, int], Shape], np.ndarray]
"""From a block, the row that it is of, a seed and its first corner, to its result."""

_SAMPLED = 2**18  # values that show how bright a volume is


def _block(observations: Observations, row: int, window: Window) -> Batch:
    return observations.cropped(window, np.array([row])).all()


def read_windows(
    observations: Observations, row: int, windows: list[Window]
) -> Iterator[tuple[Batch, Window]]:
    """For each window of one observation, some of its values and where the window lies in them."""
    if is_huge(observations.schema.shape):
        return ((_block(observations, row, window), ()) for window in windows)
    return zip(itertools.repeat(observations.take(np.array([row]))), windows)


def samples_of(observations: Observations, count: int) -> Iterator[np.ndarray]:
    """The values of so many observations, spread over all. Of a huge one, those of some planes."""
    grid = grid_shape(observations.schema.shape)
    for row in np.unique(np.arange(count) * len(observations) // count):
        if not is_huge(observations.schema.shape):
            yield observations.take(row[None]).y
            continue
        planes = math.prod(grid[:-2])
        places = np.transpose(np.unravel_index(np.arange(1, 16, 2) * planes // 16, grid[:-2]))
        across = [slice(None, None, 1 + math.isqrt(math.prod(grid[-2:]) // _SAMPLED))] * 2
        windows = ((*(slice(i, i + 1) for i in place), *across) for place in places)
        yield np.concatenate([_block(observations, row, window).y for window in windows])


def block_shape(grid: Shape, margins: Shape, voxels: int) -> Shape:
    """Blocks of about so many voxels that cover a grid, and waste the least on their margins."""
    counts = np.ones(len(grid), int)

    def sides(counts: np.ndarray) -> np.ndarray:
        return -((2 * np.multiply(margins, 1 - counts) - grid) // counts)

    while sides(counts).prod() > voxels:
        options = [counts + one for one in np.eye(len(grid), dtype=int)]
        options = [
            each for each in options if np.all((each == 1) | (sides(each) > 3 * np.array(margins)))
        ]
        if not options:
            break
        # The axis that is cut is the one whose blocks are then the longest, in margins.
        counts = max(
            options, key=lambda each: (sides(each) / np.add(margins, 1))[each != counts][0]
        )
    return tuple(sides(counts).tolist())


def _on_disk(values: Windowed) -> np.ndarray:
    """A copy from which a block can be read without decoding the whole of its planes."""
    kept = empty(values.shape, values.dtype)
    for window in slabs(values.shape[1:]):
        kept[:, *window] = values[:, *window]
        release(kept)
    return kept


def by_blocks(
    restore: Restore,
    observations: Observations,
    margins: Shape,
    estimate: str,
    seed: int,
    repeats: int = 1,
) -> Iterator[np.ndarray]:
    """The result for each huge volume, in a temporary file, from blocks that overlap.

    They fade into one another, unless they are random: that would calm them.
    """
    shape = observations.schema.shape
    size = block_shape(grid_shape(shape), margins, MOST_VOXELS // shape[-1])
    places = tiles(grid_shape(shape), size, margins, 0 if estimate == "sample" else margins)
    observations, numbers = copy.copy(observations), itertools.count()
    observations.stored = jax.tree.map(
        lambda a: _on_disk(a) if isinstance(a, Windowed) else a, observations.stored
    )

    def results(row: int) -> Iterator[np.ndarray]:
        for window, _ in places:
            rows = _block(observations, row, window)
            yield restore(rows, row, (seed, next(numbers)), tuple(part.start for part in window))

    for row in list(range(len(observations))) * repeats:
        whole = None
        for (window, weights), x in zip(
            places, with_progress(results(row), len(places), "Restoring"), strict=False
        ):
            if whole is None:  # A new file holds zeros.
                whole = empty((1, *shape), x.dtype)
                whole = whole if isinstance(whole, np.memmap) else np.zeros_like(whole)
            share = functools.reduce(np.multiply.outer, [w.astype(x.dtype) for w in weights])[
                ..., None
            ]
            whole[:, *window] += np.where(share > 0, share * x, 0)
            release(whole)
        assert whole is not None
        yield whole
