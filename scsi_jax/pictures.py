"""The picture of one large frame with its result."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax import plots
from scsi_jax.methods import magnitudes
from scsi_jax.methods.law import Law
from scsi_jax.methods.patches.law import PatchLaw
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.axes import is_volume
from scsi_jax.spaces.shapes import grid_shape

# Along each axis, by their number.
_MOST_PIXELS = {1: (2**16,), 2: (1024, 1024), 3: (32, 256, 256), 4: (8, 16, 128, 128)}


def _middle(observations: Observations) -> Observations:
    """The first frame, or the middle of it if it is huge."""
    grid = grid_shape(observations.schema.shape)
    sides = list(map(min, grid, _MOST_PIXELS[len(grid)]))
    starts = [(n - side) // 32 * 16 for n, side in zip(grid, sides, strict=True)]
    window = tuple(slice(a, a + side) for a, side in zip(starts, sides, strict=True))
    part = observations.cropped(window, np.zeros(1, int))
    part.table = observations.table
    return part


def of_frame(law: Law, observations: Observations, path: str | os.PathLike[str]) -> None:
    """Draw the input, the mean and the residual, in the units in which results are written."""
    part = _middle(observations)
    like = law.written_like(part)
    scale = like.full_scale if like else 1
    x = law.estimates(part, "mean" if law.has_mean else "sample", 0)
    extras = {"predicted": law.noiseless(x, part)}
    if isinstance(law, PatchLaw):
        extras["std"] = law.estimates(part, "std", 0)
    given = {name: scale * values for name, values in extras.items() if values is not None}
    given = {name: magnitudes.of_signals(law, values) for name, values in given.items()}
    y, x = magnitudes.of_observations(law, part.all()), magnitudes.of_signals(law, x)
    draw: Any = plots.frame
    if is_volume(axes := law.space.axes):
        draw = functools.partial(
            plots.volume, axes=axes, voxel_sizes=like.voxel_sizes if like else {}
        )
    plots.save(draw(scale * y, scale * x, **given), Path(path).expanduser())
