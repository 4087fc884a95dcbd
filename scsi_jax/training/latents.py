"""Catching latents that have the right shape but cannot be what the channel means by them."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from scsi_jax.core.channel import Channel, Latent, simulate_batch
from scsi_jax.errors import InputError
from scsi_jax.training.observations import Observations
from scsi_jax.training.scaling import Units
from scsi_jax.training.sharding import jit_once

_WIDEST_GAP_IN_SEEN_SHARE = 0.1
_FARTHEST_EXTRAPOLATION = 30  # standard deviations
_REMEDY = "Check their units, such as radians for angles and 1 to 100 for JPEG qualities."


def require_like_simulated(
    channel: Channel, x: Float[ArrayLike, "n *signal"], latent: Latent, masked: bool
) -> None:
    """Refuse latents far from those that the standardised ``channel`` draws for signals ``x``."""
    given = jax.tree.leaves(latent)
    if not given:
        return
    x = np.resize(x, (max(np.shape(x)[0], 64), *np.shape(x)[1:]))
    draw = jit_once(lambda x: simulate_batch(jax.random.key(0), channel, x).latent)
    drawn = jax.tree.leaves(jax.device_get(draw(x)))
    if masked:
        real, simulated = given.pop(), drawn.pop()
        if abs(real.mean() - simulated.mean()) > _WIDEST_GAP_IN_SEEN_SHARE + 2 / real.size**0.5:
            raise InputError(
                f"{1 - real.mean():.0%} of the observed values are hidden, but the channel hides "
                f"{1 - simulated.mean():.0%}. Give the channel the true share, and mark hidden "
                "values with NaN or with 0 in the mask."
            )
    for real, simulated in zip(given, drawn, strict=True):
        low, high = float(simulated.min()), float(simulated.max())
        margin = high - low + 1e-3 * abs(high)
        if np.mean((real < low - margin) | (real > high + margin)) > 0.5:
            raise InputError(
                f"The given latents run from {real.min():.4g} to {real.max():.4g}, but the channel "
                f"draws them from {low:.4g} to {high:.4g}. {_REMEDY}"
            )


def require_like_training(observations: Observations, units: Sequence[Units]) -> None:
    """Refuse latents far beyond those that a model was trained on."""
    _, latents = observations.take(np.arange(min(len(observations), 64)))
    for values, (shift, scale) in zip(
        latents, units[: len(units) - observations.layout.masked], strict=False
    ):
        if np.median(np.abs(values - shift) / scale) > _FARTHEST_EXTRAPOLATION:
            raise InputError(
                f"The latents are near {np.median(values):.4g}, but the model was trained on "
                f"latents near {np.mean(shift):.4g}. {_REMEDY}"
            )
