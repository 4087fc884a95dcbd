"""From observations and a channel to a trained model."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from scsi_jax.channels.base import Channel, require_channel
from scsi_jax.channels.probe import probe, raise_if_failed
from scsi_jax.errors import InputError, require_seed
from scsi_jax.model import Model
from scsi_jax.training.defaults import default_recipe
from scsi_jax.training.drift import Drift, measure_drift
from scsi_jax.training.job import self_consistent_job
from scsi_jax.training.latents import require_like_simulated
from scsi_jax.training.loop import train
from scsi_jax.training.observations import (
    Observations,
    as_examples,
    example_shape,
    layout_of,
)
from scsi_jax.training.order import shuffled_rows
from scsi_jax.training.recipe import Recipe
from scsi_jax.training.scaling import require_resolvable, to_batch

_VALUES_FOR_STATISTICS = 2**22
_FEWEST_OBSERVATIONS = 2


def read_observations(y: ArrayLike, latents: Any, channel: Channel) -> Observations:
    require_channel(channel)
    y = as_examples(y, "The observations")
    return Observations(y, latents, layout_of(channel, example_shape(y)))


def prepare(
    observations: Observations, channel: Channel, overrides: Mapping[str, Any], seed: int
) -> Drift:
    """Choose the recipe, try the simulator and measure the units. Bad input fails here."""
    require_seed(seed)
    count, layout = len(observations), observations.layout
    if count < _FEWEST_OBSERVATIONS:
        raise InputError("A law cannot be learnt from one observation. Give hundreds or more.")
    size = min(count, max(64, _VALUES_FOR_STATISTICS // math.prod(layout.shape)))
    y, latents = observations.take(shuffled_rows(0, count, 0, size))
    if np.isnan(y).all():
        raise InputError("Every value of the observations is missing or masked. Check the mask.")
    recipe = default_recipe(y, count, overrides.get("network.name")).override(overrides)

    typical = np.ma.masked_invalid(y).mean(axis=0).filled(np.nanmean(y))
    probe(channel, np.where(np.isnan(y[:8]), typical, y[:8]))
    drift = measure_drift(jax.random.key(seed), recipe, channel, layout, y, latents)
    raise_if_failed(channel)
    require_resolvable(channel, drift.units)
    batch = to_batch(drift.units, y[:256], [values[:256] for values in latents])
    require_like_simulated(drift.standard_channel, batch, layout.masked)
    return drift


def fit(
    y: ArrayLike,
    channel: Channel,
    latents: Any = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Model:
    """Learn to restore observations, from them and their channel alone.

    The network and the budget follow from the shape and the number of the observations.

    Args:
        y: Observations along the first axis, channels last. ``uint8`` is read as value / 255.
            With a mask channel, NaN means "not seen". A memory-mapped array stays on disk.
        channel: The corruption that made them.
        latents: What is known about each corruption, if the channel has latents.
        steps: The number of training steps, in place of the default.
        seed: The same seed gives the same model.
        overrides: Other settings by their config keys, as in ``{"network.width": 64}``.
        progress: Whether to show a progress bar.
    """
    overrides = {**(overrides or {}), **({} if steps is None else {"train.steps": steps})}
    Recipe().override(overrides)  # a misspelt key fails before any data is read
    observations = read_observations(y, latents, channel)
    drift = prepare(observations, channel, overrides, seed)
    state = train(self_consistent_job(drift, observations, seed), progress=progress)
    return Model(drift, state.ema)
