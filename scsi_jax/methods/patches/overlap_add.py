"""A function of the cosines of every patch, averaged where patches overlap. Any number of axes.

The patches fall into a few lattices, in each of which they do not overlap. A lattice is cut out and
added back by reshaping, so the memory is that of a few copies, and no size needs compiling.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from scsi_jax.methods.patches.layout import Layout, hann
from scsi_jax.spaces.tiles import Window

Grid = Float[np.ndarray, "*grid"]
Basis = Float[np.ndarray, "coefficients pixels"]

BLOCK = 1024  # patches in one call
_VALUES_AT_ONCE = 2**22


def _runs(length: int, side: int, step: int) -> list[slice]:
    """Stretches of patches that lie end to end. A last patch ends with the axis, if none does."""
    firsts = [*range(0, min(side, length - side + 1), step)]
    firsts += [length - side] * bool((length - side) % step)
    return [slice(first, length - (length - first) % side) for first in firsts]


def lattice(x: Grid, window: Window, shape: tuple[int, ...]) -> np.ndarray:
    """A view whose first axes count the patches, and whose last ones run through each."""
    part = x[window]
    split = [
        n for total, side in zip(part.shape, shape, strict=True) for n in (total // side, side)
    ]
    return part.reshape(split).transpose(*range(0, len(split), 2), *range(1, len(split), 2))


def _padding(layout: Layout, grid: tuple[int, ...]) -> list[tuple[int, int]]:
    """A volume's patches stay inside it: mirrored noise would be much of a long patch."""
    if len(grid) > 2:
        return [(0, 0)] * len(grid)
    before = [(side - step) // 2 for side, step in zip(*layout, strict=True)]
    return [
        (a, max(side - n - a, a + (side - n - 2 * a) % step))
        for a, n, side, step in zip(before, grid, *layout, strict=True)
    ]


def in_blocks(function: Callable[..., Any], *rows: np.ndarray) -> list[np.ndarray]:
    """The results for any number of rows, from calls of one size."""
    count, found = len(rows[0]), []
    for start in range(0, count, BLOCK):
        block = [each[start : start + BLOCK] for each in rows]
        if len(block[0]) < BLOCK:
            block = [np.resize(each, (BLOCK, *each.shape[1:])) for each in block]
        found.append([np.asarray(result) for result in function(*block)])
    return [np.concatenate(parts)[:count] for parts in zip(*found, strict=True)]


def overlap_add(
    function: Callable[..., Any],
    layout: Layout,
    inputs: Sequence[tuple[Grid, Basis]],
    outputs: Sequence[Basis],
) -> list[Grid]:
    """The mean of what ``function`` makes of the patches, under a window that ends above 0.

    Args:
        function: From a block of coefficients for each input to one for each output.
        layout: The patches.
        inputs: Arrays of one shape, each with the basis in which its patches are taken.
        outputs: For each result, the basis that turns its coefficients into patches.
    """
    grid, shape = inputs[0][0].shape, layout.shape
    padding = _padding(layout, grid)
    padded = [np.pad(x.astype(np.float32, copy=False), padding, "symmetric") for x, _ in inputs]
    runs = list(map(_runs, padded[0].shape, *layout))
    window = functools.reduce(np.multiply.outer, map(hann, shape)).ravel()
    outputs = [(basis * window).astype(np.float32) for basis in outputs]
    totals = [np.zeros_like(padded[0]) for _ in outputs]
    lattices, together = list(itertools.product(*runs)), max(1, _VALUES_AT_ONCE // padded[0].size)
    for start in range(0, len(lattices), together):
        some = lattices[start : start + together]
        coefficients = (
            np.concatenate([lattice(x, at, shape).reshape(-1, layout.pixels) for at in some])
            @ basis.T
            for x, (_, basis) in zip(padded, inputs, strict=True)
        )
        results = in_blocks(function, *coefficients)
        for total, result, basis in zip(totals, results, outputs, strict=True):
            views = [lattice(total, at, shape) for at in some]
            ends = np.cumsum([math.prod(view.shape) // layout.pixels for view in views])
            for view, part in zip(views, np.split(result, ends[:-1]), strict=True):
                view += (part @ basis).reshape(view.shape)
    for axis, (side, own) in enumerate(zip(shape, runs, strict=True)):
        weight = np.zeros(padded[0].shape[axis], np.float32)
        for run in own:
            weight[run] += np.resize(hann(side), run.stop - run.start)
        for total in totals:
            np.moveaxis(total, axis, -1)[...] /= weight
    inside = tuple(slice(a, a + n) for (a, _), n in zip(padding, grid, strict=True))
    return [total[inside] for total in totals]
