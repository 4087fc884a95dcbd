"""A function of small windows, applied to a grid of any size."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from scsi_jax.spaces.shapes import Shape

Window = tuple[slice, ...]


def _along(length: int, side: int, margin: int, fade: float) -> list[tuple[slice, np.ndarray]]:
    """Windows that reach both ends of an axis, with weights that sum to 1 at each place."""
    if length <= side:
        return [(slice(0, length), np.ones(length))]
    step = side - 2 * margin
    starts = [min(i * step, length - side) for i in range(math.ceil((length - side) / step) + 1)]
    cuts = [-np.inf, *((a + side + b) / 2 for a, b in itertools.pairwise(starts)), np.inf]

    def beyond(cut: float, start: int) -> np.ndarray:
        return np.clip((start + np.arange(side) + 0.5 - cut) / max(fade, 1e-6) + 0.5, 0, 1)

    return [
        (slice(start, start + side), beyond(before, start) - beyond(after, start))
        for start, (before, after) in zip(starts, itertools.pairwise(cuts), strict=True)
    ]


def windows(
    grid: Shape, tile: Shape, margin: int, fade: float
) -> list[tuple[Window, tuple[np.ndarray, ...]]]:
    """Windows of one size, each with its weights along each axis.

    A window at the grid's border ends there, so that it sees the border as it is.

    Args:
        grid: What to cover.
        tile: The largest window.
        margin: Half of the least overlap of two windows.
        fade: The width over which one gives way to the next, at most ``2 * margin``.
    """
    axes = [_along(length, side, margin, fade) for length, side in zip(grid, tile, strict=True)]
    return [tuple(zip(*parts, strict=True)) for parts in itertools.product(*axes)]  # type: ignore[misc]


def weight_of(weights: tuple[np.ndarray, ...]) -> Float[np.ndarray, "*tile"]:
    return functools.reduce(np.multiply.outer, weights)


def tiled(
    function: Callable[[Window], Float[np.ndarray, "outputs *tile"]],
    grid: Shape,
    tile: Shape,
    margin: int,
) -> Float[np.ndarray, "outputs *grid"]:
    """The results for overlapping windows, faded into one another."""
    whole = None
    for window, weights in windows(grid, tile, margin, margin):
        part = np.asarray(function(window))
        whole = np.zeros((len(part), *grid), np.float32) if whole is None else whole
        whole[:, *window] += weight_of(weights) * part
    assert whole is not None
    return whole
