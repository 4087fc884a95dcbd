"""Overlap-add: a function of small windows, applied to a grid of any size."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from scsi_jax.spaces.shapes import Shape

Window = tuple[slice, ...]

Lengths = float | Sequence[float]
"""One for all axes, or one for each."""

ALIGNED = 16  # Windows begin at multiples of this where they can, as the blocks of a JPEG do.


class Tile(NamedTuple):
    """A window, and its weights along each axis. Those of all tiles sum to 1 at each place."""

    window: Window
    weights: tuple[np.ndarray, ...]


def starts(length: int, side: int, step: int) -> Int[np.ndarray, " windows"]:
    """Where windows begin that are ``step`` apart. The last is moved back to end with the axis."""
    return np.r_[0 : length - side : step, length - side]


def _along(length: int, side: int, margin: int, fade: float) -> list[tuple[slice, np.ndarray]]:
    if length <= side:
        return [(slice(0, length), np.ones(length))]
    firsts = starts(length, side, side - 2 * margin).tolist()
    cuts = [-np.inf, *((a + side + b) / 2 for a, b in itertools.pairwise(firsts)), np.inf]

    def beyond(cut: float, start: int) -> np.ndarray:
        return np.clip((start + np.arange(side) + 0.5 - cut) / max(fade, 1e-6) + 0.5, 0, 1)

    return [
        (slice(start, start + side), beyond(before, start) - beyond(after, start))
        for start, (before, after) in zip(firsts, itertools.pairwise(cuts), strict=True)
    ]


def tiles(grid: Shape, size: Shape, margin: Lengths = 0, fade: Lengths = 0) -> list[Tile]:
    """Cover a grid. A tile at its border ends there, so that it sees the border as it is.

    Args:
        grid: What to cover.
        size: That of each tile, along the axes on which the grid is longer.
        margin: Half of the least overlap of two tiles.
        fade: The width over which one gives way to the next, at most ``2 * margin``.
    """
    margins, fades = (np.broadcast_to(each, len(grid)).tolist() for each in (margin, fade))
    axes = list(map(_along, grid, size, margins, fades))
    return [Tile(*zip(*parts, strict=True)) for parts in itertools.product(*axes)]


def even_parts(grid: Shape, largest: Shape) -> list[Window]:
    """Windows of one size that do not overlap, and leave out as little as they can."""
    sides = (n // math.ceil(n / most) for n, most in zip(grid, largest, strict=True))
    along = (
        [slice(start, start + side) for start in range(0, n - side + 1, side)]
        for n, side in zip(grid, sides, strict=True)
    )
    return list(itertools.product(*along))


def blend(
    places: list[Tile], parts: Iterable[Float[np.ndarray, "outputs *tile"]], grid: Shape
) -> Float[np.ndarray, "outputs *grid"]:
    """The results for each tile, faded into one another. One is held at a time."""
    whole = np.zeros(0)
    for (window, weights), part in zip(places, parts, strict=False):
        whole = whole if whole.size else np.zeros((len(part), *grid), part.dtype)
        whole[:, *window] += functools.reduce(np.multiply.outer, weights) * np.asarray(part)
    return whole


def tiled(
    function: Callable[[Window], Float[np.ndarray, "outputs *tile"]],
    grid: Shape,
    size: Shape,
    margin: Lengths,
) -> Float[np.ndarray, "outputs *grid"]:
    """Apply a function to overlapping `tiles`, and `blend` its results."""
    places = tiles(grid, size, margin, fade=margin)
    if len(places) == 1:
        return np.asarray(function(places[0].window))
    return blend(places, (function(place.window) for place in places), grid)
