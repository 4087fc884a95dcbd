"""The parts of large frames that a fit reads, and the cells in them that it holds out."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from scsi_jax.channels.identification.response import Planes, as_planes, plane_shape
from scsi_jax.channels.measurement_errors import as_bars
from scsi_jax.channels.outliers import find_outliers
from scsi_jax.core.batch import Batch
from scsi_jax.errors import warn
from scsi_jax.io.options import listing
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.order import stratified_rows
from scsi_jax.observations.schema import Schema
from scsi_jax.observations.volumes import read_windows
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.tiles import ALIGNED, Window, even_parts, tiles

Corners = Int[np.ndarray, "patches 1+axes"]
"""The crop of each patch, and where it begins along each axis."""

MARK_GAPS = (
    "To have them filled, write NaN there, and end the channel in channels.random_mask or set "
    "channel.missing."
)
# By whether they are images. A crop fits into one tile, and a held-out cell holds several patches.
_CROP = {True: (560, 560), False: (1, 2**16)}
_CELL = {True: 32, False: 512}
_LEADING, _ACROSS = {3: (48,), 4: (12, 16)}, 96  # the most sides of a volume's crop, by its axes


class Crops(NamedTuple):
    """Windows of one size from the frames, and which of their pixels training may not see."""

    y: Planes
    is_held: Bool[np.ndarray, "n *grid"]
    frames: Int[np.ndarray, " n"]  # the row of the observations that each comes from
    std: Planes | None = None  # of the noise of each value, if that came with the frames

    def where(self, chosen: np.ndarray) -> "Crops":
        return Crops._make(part if part is None else part[chosen] for part in self)

    @property
    def is_image(self) -> bool:
        """Whether they have planes, and not lines."""
        return self.y.shape[-2] > 1

    @property
    def usual_std(self) -> float:
        """The median of the error bars that are above 0, or 0 if there are none."""
        bars = np.zeros(0) if self.std is None else self.std[np.isfinite(self.std) & (self.std > 0)]
        return float(np.median(bars)) if bars.size else 0.0

    def colour(self, colour: int) -> "Crops":
        """Those in which something of this colour was seen, with it alone."""
        own = self._replace(y=self.y[:, [colour]])
        own = own if self.std is None else own._replace(std=self.std[:, [colour]])
        return own.where(~np.isnan(own.y).reshape(len(own.y), -1).all(1))

    def constants(self) -> dict[int, float]:
        """The colours that vary within no crop, each with its first value, or else 0."""
        colours = np.flatnonzero(_is_constant(self.y).all(axis=0)).tolist()
        seen = (self.y[:, colour][~np.isnan(self.y[:, colour])] for colour in colours)
        return {c: float(np.r_[values[:1], 0][0]) for c, values in zip(colours, seen, strict=True)}

    def for_training(self, shape: Shape) -> Corners:
        """Where a patch may begin that holds no held-out pixel."""
        return np.argwhere(~self._any(self.is_held, self._full(shape)))

    def for_checking(self, shape: Shape) -> Corners:
        """Where the patches begin that tile the held-out cells."""
        corners = np.argwhere(~self._any(~self.is_held, shape := self._full(shape)))
        return corners[~np.any(corners[:, 1:] % shape, axis=1)]

    def _full(self, shape: Shape) -> Shape:
        """A patch of two axes lies in one plane of a volume."""
        return (1,) * (self.is_held.ndim - 1 - len(shape)) + tuple(shape)

    @staticmethod
    def _any(marks: np.ndarray, shape: Shape) -> np.ndarray:
        origin = [0, *(-(side // 2) for side in shape)]
        return ndimage.maximum_filter(marks, (1, *shape), mode="constant", cval=1, origin=origin)


def _is_constant(y: Planes) -> Bool[np.ndarray, "n colour"]:
    axes = tuple(range(2, y.ndim))
    return ~(np.fmax.reduce(y, axes) > np.fmin.reduce(y, axes))


def name_pixel(observations: Observations, frame: int, colour: int, *place: int) -> str:
    """Where the user finds a value of `as_planes`."""
    space = observations.schema.space
    at = int(np.ravel_multi_index(place[-len(space.grid) :], space.grid))
    return observations.locate(int(frame), at * space.channels + colour)


def patches_at(planes: Planes, corners: Corners, shape: Shape) -> Planes:
    """A ``shape`` of two axes gives patches of the planes of a volume."""
    crop, *place = corners.T
    axes = tuple(range(planes.ndim - len(shape), planes.ndim))
    return sliding_window_view(planes, shape, axes)[crop, :, *place]  # type: ignore[call-overload]


def std_of(rows: Batch, schema: Schema) -> Planes | None:
    """That of the noise of each value, if the rows come with error bars."""
    if not schema.error_bars:
        return None
    bars = as_bars(rows.known, rows.y.shape[1:], (len(rows.y),))
    return as_planes(np.reshape((bars.minus + bars.plus) / 2, rows.y.shape))


def _windows(shape: Shape) -> list[Window]:
    if len(grid := plane_shape(shape)) > 2:
        return even_parts(grid, (*_LEADING[len(grid)], _ACROSS, _ACROSS))
    largest = _CROP[grid[0] > 1]
    grid = tuple(n if n <= side else n - n % ALIGNED for n, side in zip(grid, largest, strict=True))
    return [tile.window for tile in tiles(grid, largest)]


def crop_shape(shape: Shape) -> Shape:
    """The grid of the crops of examples of this shape."""
    return tuple(part.stop - part.start for part in _windows(shape)[0])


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
    rng, places = np.random.RandomState(0), _windows(observations.schema.shape)
    size = math.prod(crop_shape(observations.schema.shape))
    count = len(observations) * len(places)
    most = max(1, (most_pixels or Settings.most_pixels) // size)
    frames, parts = np.divmod(stratified_rows(rng, count, most), len(places))
    crops, stds = [], []
    for frame in np.unique(frames):
        windows = [places[i] for i in parts[frames == frame]]
        for rows, window in read_windows(observations, int(frame), windows):
            crops.append(np.array(as_planes(rows.y)[0][(slice(None), *window)]))
            if (std := std_of(rows, observations.schema)) is not None:
                stds.append(np.array(std[0][(slice(None), *window)]))
    y = np.stack(crops)
    _hide_blanks(y, frames)
    is_outlier = np.stack([find_outliers(colour) for colour in y.swapaxes(0, 1)], axis=1)
    if is_outlier.any():
        crop, colour, *at = first = np.unravel_index(is_outlier.argmax(), y.shape)
        corner = [part.start for part in places[parts[crop]]]
        place = name_pixel(observations, frames[crop], int(colour), *np.add(at, corner))
        spoilt = np.unique(frames[is_outlier.reshape(len(y), -1).any(axis=1)])
        warn(
            f"The value {y[first]:.6g} ({place}) lies far from all the rest. Such values are left "
            f"out of the fit and the check: {is_outlier.sum():,} in example {listing(spoilt)}. "
            f"{MARK_GAPS}"
        )
    y[is_outlier] = np.nan
    is_void = _is_constant(y).all(axis=1)
    kept = slice(None) if is_void.all() else ~is_void
    is_held = _held_cells(rng, (len(y[kept]), *y.shape[2:]), share, cell)
    return Crops(y[kept], is_held, frames[kept], np.stack(stds)[kept] if stds else None)


def _hide_blanks(y: Planes, frames: np.ndarray) -> None:
    is_blank = _is_constant(y) & ~_is_constant(y).all(axis=0)
    if is_blank.any():
        warn(
            f"Example {listing(np.unique(frames[is_blank.any(axis=1)]))}: a plane, or a large part "
            "of one, holds a single value or none. It is left out of the fit and the check."
        )
    y[is_blank] = np.nan


def _held_cells(rng: np.random.RandomState, shape: Shape, share: float, side: int) -> np.ndarray:
    """Those of a volume run through all its planes, and so leave room for long patches."""
    count, *grid = shape
    if len(grid) > 2:
        side = side or (16 if min(grid[-2:]) >= 64 else 8)
        is_held = _held_cells(rng, (count, *grid[-2:]), share, side)
        return np.broadcast_to(np.expand_dims(is_held, tuple(range(1, len(grid) - 1))), shape)
    if not side:
        shortest = min(n for n in grid if n > 1)
        side = _CELL[grid[0] > 1] // (1 if shortest >= 8 * _CELL[grid[0] > 1] else 2)
    cell = [min(side, n) for n in grid]
    is_held = np.zeros((count, *np.floor_divide(grid, cell)), bool)
    is_held.flat[stratified_rows(rng, is_held.size, math.ceil(share * is_held.size))] = True
    is_held = is_held.repeat(cell[0], axis=1).repeat(cell[1], axis=2)
    return np.pad(is_held, [(0, a - b) for a, b in zip(shape, is_held.shape, strict=True)])
