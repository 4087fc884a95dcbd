"""Which examples count as frames, and how a file's axes are read as such."""

import math

from scsi_jax import io
from scsi_jax.spaces.shapes import Shape, grid_shape, is_image, with_channel_axis

_SMALLEST_SIDE, _SHORTEST_SIGNAL = 48, 4096  # Each then has some thousands of patches.
_MIDDLING, _LARGE = 128**2, 512**2
_FEWEST_EXAMPLES, FEW_FRAMES = 10, 100  # A network needs hundreds of whole examples.


def is_frame(shape: Shape) -> bool:
    """Whether an example is large enough to be learnt from its own patches."""
    grid = grid_shape(shape)
    return len(grid) < 3 and min(grid) >= (_SMALLEST_SIDE if len(grid) > 1 else _SHORTEST_SIGNAL)


def is_large_frame(shape: Shape) -> bool:
    """Whether it is also too large for a network to be trained on it whole."""
    return is_frame(shape) and math.prod(grid_shape(shape)) >= _LARGE


def are_frames(shape: Shape, count: int) -> bool:
    """Whether so many examples are too large, or too few, to be learnt from whole."""
    is_middling = count <= FEW_FRAMES and math.prod(grid_shape(shape)) >= _MIDDLING
    return is_frame(shape) and (count < _FEWEST_EXAMPLES or is_middling or is_large_frame(shape))


def on_grid(fact: Shape, shape: Shape) -> bool:
    """Whether a fact has values for each pixel of an example."""
    grid = grid_shape(shape)
    return fact[: len(grid)] == grid


def is_alike(found: Shape, shape: Shape) -> bool:
    """Whether two examples differ only in their height and width, or in their length."""
    if not 0 < len(found) <= 3:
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
