"""The picture of one large frame with its result."""

import os
from pathlib import Path

import numpy as np

from scsi_jax import plots
from scsi_jax.methods import magnitudes
from scsi_jax.methods.law import Law
from scsi_jax.methods.patches.law import PatchLaw
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.shapes import grid_shape

_MOST_PIXELS = {1: 2**16, 2: 1024}  # along an axis, by their number


def _middle(observations: Observations) -> Observations:
    """The first frame, or the middle of it if it is huge."""
    shape, first = observations.schema.shape, observations.subset(np.zeros(1, int))
    grid = grid_shape(shape)
    sides = [min(n, _MOST_PIXELS[len(grid)]) for n in grid]
    starts = [(n - side) // 32 * 16 for n, side in zip(grid, sides, strict=True)]
    window = tuple(slice(a, a + side) for a, side in zip(starts, sides, strict=True))
    part = first.cropped(window)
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
    plots.save(plots.frame(scale * y, scale * x, **given), Path(path).expanduser())  # type: ignore[arg-type]
