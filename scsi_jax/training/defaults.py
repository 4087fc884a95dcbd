"""The network and the budget that suit data of a given shape and size."""

import math

import jax
import numpy as np
from jaxtyping import Float

from scsi_jax.errors import InputError
from scsi_jax.shapes import Shape, grid_shape
from scsi_jax.training.recipe import NetworkRecipe, Recipe, ScheduleRecipe, TrainRecipe, TransportRecipe

_SHORTEST_SIGNAL = 64
_SMALLEST_IMAGE = 8
_WIDEST_SPREAD_OF_SIGNAL = 30.0


def is_table(sample: Float[np.ndarray, "n *signal"]) -> bool:
    """Whether the values of an example are separate quantities, not samples along a grid."""
    shape = sample.shape[1:]
    grid = grid_shape(shape)
    if len(grid) > 1:
        return min(grid) < _SMALLEST_IMAGE
    if grid[0] < _SHORTEST_SIGNAL:
        return True
    # Along a signal, neighbours have like spreads. Columns in different units do not.
    spread = np.ma.masked_invalid(sample).std(axis=0).filled(0).reshape(grid[0], -1)[:, 0]
    jumps = np.abs(np.diff(np.log(spread[spread > 0])))
    return bool(np.any(jumps > math.log(_WIDEST_SPREAD_OF_SIGNAL)))


def _for_table(shape: Shape) -> Recipe:
    width = 128 if math.prod(shape) <= 16 else 256
    return Recipe(
        NetworkRecipe("mlp", width, depth=3),
        schedule=ScheduleRecipe(),
        train=TrainRecipe(steps=10_000, batch_size=512, learning_rate=3e-3),
    )


def _for_signal(count: int) -> Recipe:
    return Recipe(
        NetworkRecipe("compact", 24, 1, (1, 1, 1, 1), patch=4, precondition=True),
        train=TrainRecipe(steps=min(10 * count, 10_000), batch_size=32, learning_rate=2e-3),
    )


def _for_image(count: int) -> Recipe:
    width, batch_size = (32, 32) if jax.default_backend() == "cpu" else (96, 128)
    return Recipe(
        NetworkRecipe("compact", width, 2, (1,), patch=1, precondition=True),
        TransportRecipe(steps=4),
        train=TrainRecipe(min(3 * count, 10_000), batch_size, "muon", 1e-2, endpoint_share=0.25),
    )


def default_recipe(sample: Float[np.ndarray, "n *signal"], count: int) -> Recipe:
    """A recipe for ``count`` observations like those in ``sample``, where NaN is unseen."""
    shape = sample.shape[1:]
    if len(shape) > 3:
        raise InputError(
            f"One example has shape {shape}. Give tables (N, d), signals (N, L, C) or images "
            "(N, H, W, C), with examples along the first axis and channels along the last."
        )
    if is_table(sample):
        return _for_table(shape)
    return _for_signal(count) if len(grid_shape(shape)) == 1 else _for_image(count)
