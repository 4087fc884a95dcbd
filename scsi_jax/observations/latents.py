"""Catching latents that have the right shape but cannot be what the channel means by them."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from scsi_jax.compiling import jit_once
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Draw, draw_batch
from scsi_jax.errors import InputError, warn
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.units import Units

_WIDEST_GAP_IN_SEEN_SHARE = 0.1  # beyond its sampling error
_FARTHEST_EXTRAPOLATION = 30  # standard deviations
_REMEDY = "Check their units, such as radians for angles and 1 to 100 for JPEG qualities."


def require_like_simulated(draw: Draw, x: Float[ArrayLike, "n *signal"], batch: Batch) -> None:
    """Refuse latents far from those that a standardised channel draws for signals ``x``."""
    if not batch.drawn or batch.known is not None:  # with known facts, those decide what is drawn
        return
    x = np.resize(x, (max(np.shape(x)[0], 64), *np.shape(x)[1:]))
    drawn = jax.device_get(jit_once(lambda x: draw_batch(jax.random.key(0), draw, x))(x))
    if batch.mask is not None:
        real, simulated = batch.mask, drawn.mask
        if abs(real.mean() - simulated.mean()) > _WIDEST_GAP_IN_SEEN_SHARE + 2 / real.size**0.5:
            raise InputError(
                f"{1 - real.mean():.0%} of the observed values are hidden, but the channel hides "
                f"{1 - simulated.mean():.0%}. Give the channel the true share, and mark hidden "
                "values with NaN or with 0 in the mask."
            )
    for real, simulated in zip(batch.latents.values(), drawn.latents.values(), strict=True):
        low, high = float(simulated.min()), float(simulated.max())
        margin = high - low + 1e-3 * abs(high)
        if np.mean((real < low - margin) | (real > high + margin)) > 0.5:
            raise InputError(
                f"The given latents run from {real.min():.4g} to {real.max():.4g}, but the channel "
                f"draws them from {low:.4g} to {high:.4g}. {_REMEDY}"
            )


def warn_of_new_gaps(observations: Observations, units: Sequence[Units]) -> None:
    """A network knows gaps in error bars only from the rows that it was trained on."""
    schema = observations.schema
    saw_none = schema.error_bars and schema.masked and np.all(units[len(schema.latents)].shift == 1)
    if saw_none and (row := observations.survey.first_gap) is not None:
        warn(
            f"Row {row} has a gap, and this network was trained on rows without any. Do not trust "
            "its results for rows with gaps. Fit it with such rows."
        )


def require_like_training(observations: Observations, units: Sequence[Units]) -> None:
    """Refuse latents far beyond those that a model was trained on."""
    latents = observations.take(np.arange(min(len(observations), 64))).latents
    for values, (shift, scale) in zip(latents.values(), units, strict=False):
        if np.median(np.abs(values - shift) / scale) > _FARTHEST_EXTRAPOLATION:
            raise InputError(
                f"The latents are near {np.median(values):.4g}, but the model was trained on "
                f"latents near {np.mean(shift):.4g}. {_REMEDY}"
            )
