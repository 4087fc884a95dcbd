"""From data and a channel to a drift: choose the recipe, try the simulator, measure the units.

Bad input fails here, before any training.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from scsi_jax.core.channel import Channel, simulate_batch, traits
from scsi_jax.errors import InputError, require_seed
from scsi_jax.shapes import Shape, grid_shape
from scsi_jax.simulators.probe import probe, raise_if_failed
from scsi_jax.training import defaults
from scsi_jax.training.drift import Drift, measure_drift
from scsi_jax.training.generative import UNCORRUPTED, GenerativeDrift
from scsi_jax.training.latents import require_like_simulated
from scsi_jax.training.lifted import LiftedDrift
from scsi_jax.training.observations import Observations, trace_layout
from scsi_jax.training.order import shuffled_rows
from scsi_jax.training.recipe import Recipe
from scsi_jax.training.scaling import (
    Units,
    measure_latents,
    measure_units,
    require_resolvable,
    standardised,
    to_batch,
)
from scsi_jax.training.sharding import jit_once
from scsi_jax.training.signal_units import signal_units

_VALUES_FOR_STATISTICS = 2**22
_FEWEST_EXAMPLES = 2
_SIMULATED = 256
# Before training, the error of a guess cannot be measured. This is it, in standardised units.
_ASSUMED_ERROR = 0.5


def settings(overrides: Mapping[str, Any] | None, steps: int | None) -> dict[str, Any]:
    """The overrides of a ``fit``. A misspelt key fails here, before any data is read."""
    overrides = {**(overrides or {}), **({} if steps is None else {"train.steps": steps})}
    Recipe().override(overrides)
    return overrides


def _sample(examples: Observations, seed: int, noun: str) -> tuple[np.ndarray, list[np.ndarray]]:
    require_seed(seed)
    count = len(examples)
    if count < _FEWEST_EXAMPLES:
        raise InputError(f"A law cannot be learnt from one {noun}. Give hundreds or more.")
    size = min(count, max(64, _VALUES_FOR_STATISTICS // math.prod(examples.layout.shape)))
    y, latents = examples.take(shuffled_rows(0, count, 0, size))
    if np.isnan(y).all():
        raise InputError("Every value of the observations is missing or masked. Check the mask.")
    return y, latents


def _per_value(recipe: Recipe, shape: Shape) -> bool:
    return recipe.network.name == "mlp" and len(grid_shape(shape)) == 1


def _require_transport(
    recipe: Recipe, model: str, interpolants: tuple[str, ...], sde: bool
) -> None:
    transport = recipe.transport
    if transport.interpolant not in interpolants:
        raise InputError(
            f"{model} cannot use transport.interpolant={transport.interpolant}. "
            f"Set it to {' or '.join(interpolants)}."
        )
    if transport.dynamics != "ode" and not sde:
        raise InputError(f"{model} starts from noise and needs no SDE. Set transport.dynamics=ode.")


def _filled(y: np.ndarray) -> np.ndarray:
    typical = np.ma.masked_invalid(y).mean(axis=0).filled(np.nanmean(y))
    return np.where(np.isnan(y[:8]), typical, y[:8])


def _lifted(
    observations: Observations,
    channel: Channel,
    overrides: Mapping[str, Any],
    shape: Shape,
    y: np.ndarray,
    latents: list[np.ndarray],
) -> LiftedDrift:
    layout, network = observations.layout, overrides.get("network.name")
    table = defaults.is_table(y) if shape == layout.shape else defaults.is_small(shape)
    recipe = defaults.lifted_recipe(shape, len(observations), network, table).override(overrides)
    _require_transport(recipe, "A lifted model", ("linear",), sde=False)
    per_value = _per_value(recipe, shape)
    units = signal_units(channel, shape, y[: 4 * _SIMULATED], _first(latents, 4), per_value)
    made_up = units.unstandardise(np.random.default_rng(0).normal(size=(8, *shape)))
    probe(channel, _filled(y) if shape == layout.shape else made_up, layout.shape)
    guessed = shape == layout.shape or traits(channel).back_project
    return LiftedDrift(
        *(recipe, channel, layout, units, measure_latents(latents, shape)),
        residual_scale=_ASSUMED_ERROR if guessed else 1.0,
        lifted_shape=shape,
        y_units=measure_units(y, _per_value(recipe, layout.shape)),
    )


def _first(latents: list[np.ndarray], multiple: int = 1) -> list[np.ndarray]:
    return [values[: multiple * _SIMULATED] for values in latents]


def prepare(
    observations: Observations,
    channel: Channel,
    overrides: Mapping[str, Any],
    seed: int,
    signal_shape: Shape | None = None,
) -> Drift:
    """The drift for self-consistent training, which is lifted if there is a ``signal_shape``."""
    y, latents = _sample(observations, seed, "observation")
    layout = observations.layout
    if signal_shape:
        drift: Drift = _lifted(observations, channel, overrides, signal_shape, y, latents)
    else:
        choices = overrides.get("network.name"), overrides.get("transport.dynamics") or "ode"
        recipe = defaults.default_recipe(y, len(observations), *choices).override(overrides)
        _require_transport(recipe, "A restorer", ("linear", "square_root"), sde=True)
        probe(channel, _filled(y))
        drift = measure_drift(jax.random.key(seed), recipe, channel, layout, y, latents)
    raise_if_failed(channel)
    require_resolvable(channel, drift.units)
    require_resolvable(channel, drift.observed_units)
    batch = to_batch(drift.observed_units, y[:_SIMULATED], _first(latents))
    noise = np.random.default_rng(0).normal(size=(len(batch.y), *drift.shape)).astype(np.float32)
    x = batch.y if drift.shape == layout.shape else noise
    standard = standardised(channel, drift.units, drift.observed_units)
    require_like_simulated(standard, x, batch.latent, layout.masked)
    return drift


def _sampler_recipe(x: np.ndarray, count: int, overrides: Mapping[str, Any]) -> Recipe:
    network = overrides.get("network.name")
    recipe = defaults.sampler_recipe(x.shape[1:], count, network, defaults.is_table(x))
    if unused := [key for key in overrides if key.startswith("schedule.")]:
        raise InputError(f"{unused[0]} belongs to self-consistent training. Leave it out here.")
    return recipe.override(overrides)


def prepare_posterior(
    examples: Observations, channel: Channel, overrides: Mapping[str, Any], seed: int
) -> LiftedDrift:
    """The drift of a posterior sampler that is trained on given signals."""
    x, _ = _sample(examples, seed, "example")
    shape, key = examples.layout.shape, jax.random.key(seed)
    recipe = _sampler_recipe(x, len(examples), overrides)
    _require_transport(recipe, "A posterior sampler", ("linear",), sde=False)
    layout = trace_layout(channel, shape)
    probe(channel, x[:8], layout.shape)
    units = measure_units(x, _per_value(recipe, shape))
    require_resolvable(channel, units)

    x = units.standardise(np.resize(x, (_SIMULATED, *shape)))
    rough = units if layout.shape == shape else Units(np.zeros(()), np.ones(()))
    simulate = jit_once(lambda x: simulate_batch(key, standardised(channel, units, rough), x))
    y, latent = jax.device_get(simulate(x))
    raise_if_failed(channel)
    latents = jax.tree.leaves(latent)
    y = rough.unstandardise(np.where(latents[-1] > 0, y, np.nan) if layout.masked else y)
    drift = LiftedDrift(
        *(recipe, channel, layout, units, measure_latents(latents, shape)),
        lifted_shape=shape,
        y_units=measure_units(y, _per_value(recipe, layout.shape)),
    )
    error = float(jit_once(drift.error_of_guess)(key, x))
    raise_if_failed(channel)
    return dataclasses.replace(drift, residual_scale=error)


def prepare_generator(
    examples: Observations, overrides: Mapping[str, Any], seed: int
) -> GenerativeDrift:
    x, latents = _sample(examples, seed, "example")
    layout, recipe = examples.layout, _sampler_recipe(x, len(examples), overrides)
    _require_transport(recipe, "A generator", ("linear", "edm"), sde=False)
    if recipe.train.flip and latents:
        raise InputError("A flip would part examples from their latents. Set train.flip=false.")
    recipe = recipe.override({"train.endpoint_share": 0.0})  # nobody reads a generator's mean
    units = measure_units(x, _per_value(recipe, layout.shape))
    return GenerativeDrift(
        recipe, UNCORRUPTED, layout, units, measure_latents(latents, layout.shape)
    )
