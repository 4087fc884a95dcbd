"""A stack or a movie before and after restoring, in slices along each axis."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Shaped
from matplotlib.figure import Figure
from scipy import ndimage

from scsi_jax.arrays import as_real
from scsi_jax.errors import InputError
from scsi_jax.io import voxels
from scsi_jax.plots import drawing
from scsi_jax.plots.frames import draw_panels, panels_of
from scsi_jax.spaces.axes import is_volume, last_order, read_axes, to_channels_last

_LEAST_RATIO = 0.25  # A slice along time, or of unknown voxels, is stretched to this height.


def volume(
    observed: Shaped[np.ndarray, "*shape"],
    restored: Shaped[np.ndarray, "*shape"],
    *,
    axes: str = "ZYX",
    voxel_sizes: Mapping[str, Any] | None = None,
    std: Shaped[np.ndarray, "*shape"] | None = None,
    predicted: Shaped[np.ndarray, "*shape"] | None = None,
) -> Figure:
    """The input, the result and the residual of a stack or a movie, in slices through one point.

    The point is the brightest place of the middle half. The panels are those of `frame`.

    Args:
        observed: One volume. A first and a last axis of length 1 may come with it.
        restored: The result, of the same shape and in the same units.
        axes: As in `fit`.
        voxel_sizes: As `Table.voxel_sizes` gives them. Slices along ``Z`` are then drawn to scale.
        std: As in `frame`.
        predicted: As in `frame`.
    """
    if not is_volume(axes := read_axes(axes)):
        raise InputError(f'axes is "{axes}". Give those of a volume, as "ZYX", or use plots.frame.')
    given = {"observed": observed, "restored": restored, "predicted": predicted, "std": std}
    arrays: dict[str, Any] = {
        name: x if x is None else _as_volume(x, name, axes) for name, x in given.items()
    }
    if len({x.shape for x in arrays.values() if x is not None}) > 1:
        raise InputError("The arrays differ in shape. Give the same volume for all of them.")
    letters, result = last_order(axes, axes)[:-1], drawing.finite(arrays["restored"])
    middle = tuple(slice(n // 4, n - n // 4) for n in result.shape[:-1])
    bright = ndimage.uniform_filter(np.nan_to_num(result[middle]).mean(-1), 3)
    point = np.add(np.unravel_index(bright.argmax(), bright.shape), [part.start for part in middle])
    sizes = voxels.converted(
        {a: voxels.VoxelSize(*s) for a, s in (voxel_sizes or {}).items()}, "um"
    )
    rows, labels, ratios, rank = [], [], [], len(letters)
    for shown in [(rank - 2, rank - 1), *itertools.product(range(rank - 2), (rank - 1, rank - 2))]:
        at = tuple(slice(None) if i in shown else place for i, place in enumerate(point))
        rows.append(panels_of(**{name: x if x is None else x[at] for name, x in arrays.items()}))
        down, across = (letters[i] for i in shown)
        fixed = (f"{letters[i]} = {place}" for i, place in enumerate(point) if i not in shown)
        labels.append(f"{down}{across}\n{', '.join(fixed)}")
        ratio = result.shape[shown[0]] / result.shape[shown[1]]
        is_to_scale = down != "T" and {down, across} <= sizes.keys()
        ratio = ratio * sizes[down] / sizes[across] if is_to_scale else max(ratio, _LEAST_RATIO)
        ratios.append(float(np.clip(ratio, 0.08, 2)))
    figure = drawing.figure()
    grid = draw_panels(
        figure, rows, ratios, [{"interpolation": "nearest", "aspect": "auto"}] * len(rows)
    )
    for row, label, ratio in zip(grid, labels, ratios, strict=True):
        row[0].set_ylabel(label, size=9)
        for each in row:
            each.set_box_aspect(ratio)
    return figure


def middle_planes(x: np.ndarray, batch_axes: int = 1) -> np.ndarray:
    """Examples along the first ``batch_axes``, with each volume replaced by its middle plane."""
    return x[*[slice(None)] * batch_axes, *(n // 2 for n in x.shape[batch_axes:-3])]


def _as_volume(given: Any, name: str, axes: str) -> np.ndarray:
    x = whole = as_real(given, name)
    x = x[..., 0] if x.ndim > len(axes) and x.shape[-1] == 1 and "C" not in axes else x
    x = x[0] if x.ndim > len(axes) and len(x) == 1 else x
    if x.ndim != len(axes) or not x.size:
        raise InputError(f'{name} has shape {whole.shape}. Give one volume with the axes "{axes}".')
    return np.asarray(to_channels_last(x, axes))
