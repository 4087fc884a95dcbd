"""The default recipes for stacks and movies.

The compact network convolves along any number of axes. It folds two voxels along each into
channels, so a volume of 16³ costs it about what an image of 32² does.
"""

import math

from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.recipe import (
    NetworkRecipe,
    Recipe,
    ScheduleRecipe,
    TrainRecipe,
    TransportRecipe,
)
from scsi_jax.spaces.space import Space

_VOXELS_IN_A_BATCH = 2**15


def _train(space: Space, steps: int, **others: float) -> TrainRecipe:
    batch_size = min(max(_VOXELS_IN_A_BATCH // math.prod(space.grid), 4), 16)
    return TrainRecipe(steps, batch_size, optimizer="muon", learning_rate=6e-3, **others)  # type: ignore[arg-type]


def require_fitting(network: str | None) -> None:
    """Refuse a network that knows only images."""
    if network in ("gated", "unet"):
        raise InputError(
            f'network.name is "{network}", which is for images. For a volume give "compact", or '
            "leave it out."
        )


def transport_recipe(space: Space, count: int) -> Recipe:
    """For a transport from ``count`` observations."""
    return Recipe(
        NetworkRecipe("compact", 32, 1, (1, 1.5), patch=2, precondition=True),
        TransportRecipe(steps=4),
        ScheduleRecipe(renewal=1 / 8, turnover=16, shrink=min(0.1, 1.5 / math.sqrt(count))),
        _train(space, min(max(count, 800), 4_000), endpoint_share=0.25),
    )


def sampler_recipe(space: Space, count: int, levels: int) -> Recipe:
    """For a generator or a posterior model, with so many resolutions."""
    widths = tuple(1 + level / 2 for level in range(levels))
    layers = NetworkRecipe("compact", 32, 1, widths, 2, precondition=True)
    return Recipe(
        layers, TransportRecipe(steps=12), train=_train(space, min(max(count, 800), 4_000))
    )
