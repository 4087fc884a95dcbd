"""The default recipes of a factor network, which docs/method.md explains.

What the factors leave starts wider than it was measured, since the loop narrows a law far faster
than it widens one. It is shrunk towards its posterior mean, and without a jitter it would collapse.
"""

import math
from typing import Any

import numpy as np

from scsi_jax.methods.scsi.recipe import (
    NetworkRecipe,
    Recipe,
    ScheduleRecipe,
    TrainRecipe,
    TransportRecipe,
)

_NETWORK = NetworkRecipe("factors", 64, 3, knots=4)
_SAMPLER_STEPS = 0.7  # of those of the transport before it


def _soap(steps: int, learning_rate: float, **others: Any) -> TrainRecipe:
    others |= {"optimizer": "soap", "learning_rate": learning_rate}
    return TrainRecipe(steps, 256, warmup=0.02, basis_steps=32, **others)


def transport_recipe(count: int, has_bars: bool) -> Recipe:
    """For a transport in the coordinates of a Gaussian start, from ``count`` observations.

    A row with error bars of its own is dear to embed, so each is simulated only once.
    """
    steps = int(np.clip(60 * math.sqrt(count), 1_000, 8_000))
    pulls: dict[str, Any] = {
        "shrink": 0.01,
        "keep_spread": True,
        "residual_shrink": 0.02,
        "jitter": 0.2,
    }
    return Recipe(
        _NETWORK,
        TransportRecipe(steps=4),
        ScheduleRecipe(1 / 4, 16, mixing=1.0, momentum=0.5, averaged=True, reuse=has_bars, **pulls),
        _soap(steps, 2e-3, ema_decay=0.9, endpoint_share=0.15),
    )


def sampler_recipe(count: int) -> Recipe:
    """For a generator or a posterior sampler of ``count`` examples."""
    train = _soap(int(np.clip(20 * math.sqrt(count), 500, 3_000)), 5e-3, ema_decay=0.99)
    return Recipe(_NETWORK, TransportRecipe(steps=6), train=train)


def posterior_settings(transport: Recipe) -> dict[str, Any]:
    """Those of the sampler that follows a transport of factors, and is in proportion to it."""
    network = {f"network.{name}": value for name, value in vars(transport.network).items()}
    steps = math.ceil(_SAMPLER_STEPS * transport.train.steps)
    return network | {"train.steps": steps, "train.batch_size": transport.train.batch_size}
