"""The parts of large frames that a fit reads, and the cells in them that it holds out."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from scsi_jax.channels.identification.response import Planes, as_planes
from scsi_jax.channels.outliers import find_outliers
from scsi_jax.errors import warn
from scsi_jax.io.options import listing
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.order import stratified_rows
from scsi_jax.spaces.shapes import Shape, grid_shape
from scsi_jax.spaces.tiles import ALIGNED, tiles

Corners = Int[np.ndarray, "patches 3"]
"""The crop, the row and the column at which each patch begins."""

MARK_GAPS = (
    "To have them filled, write NaN there, and end the channel in channels.random_mask or set "
    "channel.missing."
)
# By whether they are images. A crop fits into one tile, and a held-out cell holds several patches.
_CROP = {True: (560, 560), False: (1, 2**16)}
_CELL = {True: 32, False: 512}


class Crops(NamedTuple):
    """Windows of one size from the frames, and which of their pixels training may not see."""

    y: Planes
    is_held: Bool[np.ndarray, "n height width"]
    frames: Int[np.ndarray, " n"]  # the row of the observations that each comes from

    def where(self, chosen: np.ndarray) -> "Crops":
        return Crops._make(part[chosen] for part in self)

    @property
    def is_image(self) -> bool:
        return self.y.shape[2] > 1

    def colour(self, colour: int) -> "Crops":
        """Those in which something of this colour was seen, with it alone."""
        own = self._replace(y=self.y[:, [colour]])
        return own.where(~np.isnan(own.y).all((1, 2, 3)))

    def constants(self) -> dict[int, float]:
        """The colours that vary within no crop, each with its first value, or else 0."""
        colours = np.flatnonzero(_is_constant(self.y).all(axis=0)).tolist()
        seen = (self.y[:, colour][~np.isnan(self.y[:, colour])] for colour in colours)
        return {c: float(np.r_[values[:1], 0][0]) for c, values in zip(colours, seen, strict=True)}

    def for_training(self, shape: Shape) -> Corners:
        """Where a patch may begin that holds no held-out pixel."""
        return np.argwhere(~self._any(self.is_held, shape))

    def for_checking(self, shape: Shape) -> Corners:
        """Where the patches begin that tile the held-out cells."""
        corners = np.argwhere(~self._any(~self.is_held, shape))
        return corners[~np.any(corners[:, 1:] % shape, axis=1)]

    @staticmethod
    def _any(marks: np.ndarray, shape: Shape) -> np.ndarray:
        origin = [0, *(-(side // 2) for side in shape)]
        return ndimage.maximum_filter(marks, (1, *shape), mode="constant", cval=1, origin=origin)


def _is_constant(y: Planes) -> Bool[np.ndarray, "n colour"]:
    return ~(np.fmax.reduce(y, (2, 3)) > np.fmin.reduce(y, (2, 3)))


def name_pixel(observations: Observations, frame: int, colour: int, row: int, column: int) -> str:
    """Where the user finds a value of `as_planes`."""
    space = observations.schema.space
    return observations.locate(
        int(frame), (row * space.grid[-1] + column) * space.channels + colour
    )


def patches_at(planes: Planes, corners: Corners, shape: Shape) -> Planes:
    crop, row, column = corners.T
    return sliding_window_view(planes, shape, (2, 3))[crop, :, row, column]


def read_crops(
    observations: Observations, share: float, cell: int = 0, most_pixels: int | None = None
) -> Crops:
    """All of a few frames, or windows spread over more. They are the same for every seed.

    Outliers are NaN, and so is a plane that holds one value in a colour that varies elsewhere.

    Args:
        observations: The frames.
        share: Of the pixels, to hold out.
        cell: The side of the cells that are held out, in place of the default.
        most_pixels: How many to read, in place of the default of `Settings`.
    """
    rng, grid = np.random.RandomState(0), (1, *grid_shape(observations.schema.shape))[-2:]
    largest = _CROP[grid[0] > 1]
    grid = tuple(n if n <= side else n - n % ALIGNED for n, side in zip(grid, largest, strict=True))
    places = [tile.window for tile in tiles(grid, largest)]
    size = math.prod(part.stop - part.start for part in places[0])
    count = len(observations) * len(places)
    most = max(1, (most_pixels or Settings.most_pixels) // size)
    frames, parts = np.divmod(stratified_rows(rng, count, most), len(places))
    crops = []
    for frame in np.unique(frames):
        planes = as_planes(observations.take(frame[None]).y)[0]
        crops += [planes[:, *places[part]].copy() for part in parts[frames == frame]]
    y = np.stack(crops)
    _hide_blanks(y, frames)
    is_outlier = np.stack([find_outliers(colour) for colour in y.swapaxes(0, 1)], axis=1)
    if is_outlier.any():
        crop, colour, *at = first = np.unravel_index(is_outlier.argmax(), y.shape)
        corner = [part.start for part in places[parts[crop]]]
        place = name_pixel(observations, frames[crop], int(colour), *np.add(at, corner))
        spoilt = np.unique(frames[is_outlier.any(axis=(1, 2, 3))])
        warn(
            f"The value {y[first]:.6g} ({place}) lies far from all the rest. Such values are left "
            f"out of the fit and the check: {is_outlier.sum():,} in example {listing(spoilt)}. "
            f"{MARK_GAPS}"
        )
    y[is_outlier] = np.nan
    is_void = _is_constant(y).all(axis=1)
    if not is_void.all():
        y, frames = y[~is_void], frames[~is_void]
    return Crops(y, _held_cells(rng, (len(y), *y.shape[2:]), share, cell), frames)


def _hide_blanks(y: Planes, frames: np.ndarray) -> None:
    is_blank = _is_constant(y) & ~_is_constant(y).all(axis=0)
    if is_blank.any():
        warn(
            f"Example {listing(np.unique(frames[is_blank.any(axis=1)]))}: a plane, or a large part "
            "of one, holds a single value or none. It is left out of the fit and the check."
        )
    y[is_blank] = np.nan


def _held_cells(rng: np.random.RandomState, shape: Shape, share: float, side: int) -> np.ndarray:
    count, *grid = shape
    if not side:
        shortest = min(n for n in grid if n > 1)
        side = _CELL[grid[0] > 1] // (1 if shortest >= 8 * _CELL[grid[0] > 1] else 2)
    cell = [min(side, n) for n in grid]
    is_held = np.zeros((count, *np.floor_divide(grid, cell)), bool)
    is_held.flat[stratified_rows(rng, is_held.size, math.ceil(share * is_held.size))] = True
    is_held = is_held.repeat(cell[0], axis=1).repeat(cell[1], axis=2)
    return np.pad(is_held, [(0, a - b) for a, b in zip(shape, is_held.shape, strict=True)])
