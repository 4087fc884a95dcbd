"""Which examples count as frames, and how a file's axes are read as such."""

import math
from collections.abc import Iterator

import numpy as np

from scsi_jax import io
from scsi_jax.spaces.shapes import Shape, grid_shape, is_image, with_channel_axis

_SMALLEST_SIDE, _SHORTEST_SIGNAL = 48, 4096  # Each then has some thousands of patches.
_SMALLEST_PLANE, _SMALLEST_VOLUME = 16, 4096
_LARGE = 512**2
FEW_FRAMES = 100
MOST_VOXELS = 2**23  # that are restored at once
_VALUES_AT_ONCE = 2**20
# A network needs so many whole examples to match mixtures of patches, by the number of their axes.
# A line's law often depends on the place along it, of which patches know nothing.
_ENOUGH = {1: FEW_FRAMES + 1, 2: 500, 3: 500, 4: 500}


def is_frame(shape: Shape) -> bool:
    """Whether an example is large enough to be learnt from its own patches."""
    grid = grid_shape(shape)
    if len(grid) > 2:
        is_wide = min(grid[-2:]) >= _SMALLEST_PLANE
        return len(grid) in _ENOUGH and is_wide and math.prod(grid) >= _SMALLEST_VOLUME
    return min(grid) >= (_SMALLEST_SIDE if len(grid) > 1 else _SHORTEST_SIGNAL)


def is_large_frame(shape: Shape) -> bool:
    """Whether it is also too large for a network to be trained on it whole."""
    return is_frame(shape) and math.prod(grid_shape(shape)) >= _LARGE


def are_frames(shape: Shape, count: int) -> bool:
    """Whether so many examples are too large, or too few, to be learnt from whole."""
    return is_frame(shape) and (count < _ENOUGH[len(grid_shape(shape))] or is_large_frame(shape))


def is_huge(shape: Shape) -> bool:
    """Whether it is a volume that is never held in memory whole."""
    return len(shape) > 3 and math.prod(shape) > MOST_VOXELS


def slabs(shape: Shape) -> Iterator[tuple[slice, ...]]:
    """Windows of a few whole planes that cover a volume."""
    *outer, depth = shape[:-3]
    step = max(1, _VALUES_AT_ONCE // math.prod(shape[-3:]))
    for place in np.ndindex(*outer):
        for start in range(0, depth, step):
            yield *(slice(i, i + 1) for i in place), slice(start, start + step)


def on_grid(fact: Shape, shape: Shape) -> bool:
    """Whether a fact has values for each pixel of an example."""
    grid = grid_shape(shape)
    return fact[: len(grid)] == grid


def is_alike(found: Shape, shape: Shape) -> bool:
    """Whether two examples differ only in the lengths of their grids."""
    if not found:
        return False
    (*grid, colours), (*own, own_colours) = with_channel_axis(found), with_channel_axis(shape)
    return (len(grid), colours) == (len(own), own_colours)


def for_fitting(table: io.Table, is_of_camera: bool) -> io.Table:
    """A stack's channels stay together if its images are frames. A camera's FITS file is images."""
    if table.is_stack and is_of_camera and is_frame(table.as_frames().shape[1:]):
        return table.as_frames()
    return table if is_frame(table.shape[1:]) else table.pages()


def for_restoring(table: io.Table, shape: Shape) -> io.Table:
    """The reading of a file of images whose examples are like those of a model, if one is."""
    if not table.is_stack or not is_image(shape) or table.shape[1:] == shape:
        return table
    readings = table.pages(), table.as_frames(), table.planes()
    exact = (reading for reading in readings if reading.shape[1:] == shape)
    alike = (reading for reading in (table, *readings[1:]) if is_alike(reading.shape[1:], shape))
    return next(exact, next(alike, table))
