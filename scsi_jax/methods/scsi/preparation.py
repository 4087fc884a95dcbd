"""From data and a channel to a flow: choose the recipe, try the simulator, measure the units.

Bad input fails here, before any training.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from scsi_jax.channels.simulators.validation import probe, raise_if_failed
from scsi_jax.compiling import jit_once
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, draw_batch
from scsi_jax.errors import InputError, require_seed
from scsi_jax.methods.scsi import defaults
from scsi_jax.methods.scsi.flows.flow import Flow, measure_flow, measure_signal
from scsi_jax.methods.scsi.flows.generative import (
    UNCORRUPTED,
    GenerativeFlow,
    Prototypes,
    find_prototypes,
)
from scsi_jax.methods.scsi.flows.lifted import LiftedFlow
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.start.gaussian_em import ASK_FOR_BOUNDS, gaussian_em
from scsi_jax.methods.scsi.start.moment_matching import (
    MOST_SIMULATIONS,
    match_moments,
    signal_units,
)
from scsi_jax.methods.scsi.unrolling import can_unroll, for_masks, unrolled_flow, unrolled_recipe
from scsi_jax.observations.latents import require_like_simulated
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Schema, trace_schema
from scsi_jax.spaces.axes import guess_axes
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import (
    Units,
    filled,
    measure_facts,
    measure_units,
    require_resolvable,
    robust_units,
    standard_batch,
    standardised,
)

_VALUES_FOR_STATISTICS = 2**22  # This bounds the memory.
_FEWEST_EXAMPLES = 2  # for a spread
_SAFE_SEVERITY = 2.0  # Beyond it the default learning rate falls, and is saved so.
_SIMULATED = 256  # examples, which give a scale to 5%
Prepared = TypeVar("Prepared", bound=Flow)


class Start(NamedTuple):
    """Where self-consistent training begins.

    Attributes:
        kind: As `Flow.start`.
        shape: That of the signal, if it may differ from an observation's.
        bounds: Roughly where the signal lies.
        budget: How many simulations may be spent on finding it.
        axes: Those of a signal whose shape is not an observation's, if they were given.
    """

    kind: str = "observed"
    shape: Shape | None = None
    bounds: Bounds | None = None
    budget: int | None = None
    axes: str | None = None


def settings(overrides: Mapping[str, Any] | None, steps: int | None) -> dict[str, Any]:
    """The overrides of a ``fit``. A misspelt key fails here, before any data is read."""
    overrides = {**(overrides or {}), **({} if steps is None else {"train.steps": steps})}
    Recipe().override(overrides)
    return {key: value for key, value in overrides.items() if value is not None}


def sample_of(examples: Observations, seed: int, noun: str) -> Batch:
    """Enough rows to measure units on. ``noun`` is what a message calls one of them."""
    require_seed(seed)
    count = len(examples)
    if count < _FEWEST_EXAMPLES:
        frame = (
            " One image is enough if it has 48 pixels a side or more, and if fit is given no "
            "known, covariates, weights, signal_shape or clean."
        ) * (noun == "observation" and len(examples.schema.shape) > 1)
        raise InputError(f"A law cannot be learnt from one {noun}. Give hundreds or more.{frame}")
    size = min(count, max(64, _VALUES_FOR_STATISTICS // math.prod(examples.schema.shape)))
    sample = examples.take(examples.order(0, 0, size))
    if np.isnan(sample.y).all():
        raise InputError("Every value of the observations is missing or masked. Check the mask.")
    return sample


def space_of(schema: Schema, sample: Batch) -> Space:
    """That of these rows. Examples that a model made have no axes yet, so they are guessed."""
    return schema.space if schema.axes else Space(schema.shape, guess_axes(schema.shape, sample.y))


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


def _unseen_units(
    channel: Channel,
    shape: Shape,
    real: Batch,
    recipe: Recipe,
    bounds: Bounds | None,
    budget: int | None,
) -> Units:
    """Those of signals that the observations are no guide to."""
    if recipe.is_per_value(shape):
        return gaussian_em(channel, shape, real, bounds, recipe.start, budget)
    is_boxed = bounds is not None and np.isfinite(bounds).all()
    if budget is None or budget >= MOST_SIMULATIONS:
        units, mismatch = match_moments(channel, shape, real, False, recipe.start.pull, bounds)
        if mismatch < recipe.start.usable_moments:
            return units
    if not (bounds and is_boxed):
        raise InputError(ASK_FOR_BOUNDS)
    return measure_units(bounds.inside(shape, 8, np.random.default_rng(0)), per_value=False)


def _lifted(
    observations: Observations,
    channel: Channel,
    overrides: Mapping[str, Any],
    sample: Batch,
    start: Start,
) -> LiftedFlow:
    schema, network, y = observations.schema, overrides.get("network.name"), sample.y
    shape, bounds, guided = start.shape or schema.shape, start.bounds, start.kind == "guess"
    space = space_of(schema, sample) if shape == schema.shape else Space(shape, start.axes)
    recipe = defaults.lifted_recipe(space, len(observations), network).override(overrides)
    _require_transport(recipe, "A lifted model", ("linear",), sde=False)
    some, per_value = sample.rows(slice(4 * _SIMULATED)), recipe.is_per_value(shape)
    is_alike = guided and shape == schema.shape
    if is_alike and not channel.structure.back_project:
        units = measure_signal(some.y, space, recipe)
    elif guided:
        units = signal_units(channel, shape, some, per_value, recipe.start.pull)
    else:
        units = _unseen_units(channel, shape, some, recipe, bounds, start.budget)
    made_up = units.unstandardise(np.random.default_rng(0).normal(size=(8, *shape)))
    probe(channel, filled(y)[:8] if is_alike else made_up, schema.shape, sample.known, bounds)
    y_units = measure_signal(y, schema.space, recipe)
    has_guess = is_alike or channel.structure.back_project
    return LiftedFlow(
        *(recipe, channel, schema, units, measure_facts(sample, shape)),
        residual_scale=recipe.start.guess_error if has_guess else 1.0,
        bounds=bounds,
        signal=Space(shape, space.axes),
        y_units=robust_units(y) if not guided and recipe.is_per_value(schema.shape) else y_units,
        guided=guided,
    )


def _kind_of_mask(channel: Channel) -> defaults.Mask:
    """Which values lack an error bar may depend on the signal, so those do not count."""
    kind = channel.structure
    is_noisy = kind.masked and kind.pointwise and (channel.runner.known == "unused" or kind.marker)
    return "exact" if kind.exact else "noisy" if is_noisy else None


def _with_safe_rate(flow: Flow, sample: Batch) -> Flow:
    """A severity multiplies the drift, and so each update. A large one lets the pool run away."""
    if (severity := flow.severity(sample)) is None:
        return flow
    rate = flow.recipe.train.learning_rate * min(1.0, _SAFE_SEVERITY / float(severity.max()))
    return dataclasses.replace(flow, recipe=flow.recipe.override({"train.learning_rate": rate}))


def prepare(
    observations: Observations,
    channel: Channel,
    overrides: Mapping[str, Any],
    seed: int,
    start: Start = Start(),  # noqa: B008 (a tuple)
) -> Flow:
    """The flow for self-consistent training."""
    sample, schema = sample_of(observations, seed, "observation"), observations.schema
    if can_unroll(channel, overrides):
        shape = start.shape or schema.shape
        recipe = unrolled_recipe(schema.shape, len(observations))
        recipe = recipe.override({**for_masks(channel, sample), **overrides})
        flow: Flow = unrolled_flow(channel, schema, shape, recipe, sample, start.bounds)
    elif start.kind != "observed":
        flow = _lifted(observations, channel, overrides, sample, start)
    else:
        choices = overrides, _kind_of_mask(channel) if schema.masked else None
        recipe = defaults.default_recipe(
            space_of(schema, sample), len(observations), *choices
        ).override(overrides)
        _require_transport(recipe, "A restorer", ("linear", "square_root"), sde=True)
        probe(channel, filled(sample.y)[:8], None, sample.known, start.bounds)
        flow = measure_flow(jax.random.key(seed), recipe, channel, schema, sample, start.bounds)
        flow = flow if overrides.get("train.learning_rate") else _with_safe_rate(flow, sample)
    return checked(flow, sample)


def checked(flow: Prepared, sample: Batch) -> Prepared:
    """The flow, unless its channel has failed, or loses the data or gives other latents."""
    channel, schema = flow.channel, flow.schema
    raise_if_failed(channel)
    require_resolvable(channel, flow.units)
    require_resolvable(channel, flow.observed_units)
    batch = standard_batch(flow.observed_units, sample.rows(slice(_SIMULATED)))
    noise = np.random.default_rng(0).normal(size=(len(batch.y), *flow.shape)).astype(np.float32)
    x = batch.y if flow.shape == schema.shape else noise
    draw = standardised(channel, flow.units, flow.observed_units)
    require_like_simulated(lambda key, x: draw(key, flow.bounded(x)), x, batch)
    return flow


def _sampler_recipe(
    default: Callable[..., Recipe], space: Space, count: int, overrides: Mapping[str, Any]
) -> Recipe:
    recipe = default(space, count, overrides.get("network.name"))
    if unused := [key for key in overrides if key.startswith(("schedule.", "start."))]:
        raise InputError(f"{unused[0]} belongs to self-consistent training. Leave it out here.")
    return recipe.override(overrides)


def prepare_posterior(
    examples: Observations,
    channel: Channel,
    overrides: Mapping[str, Any],
    seed: int,
    bounds: Bounds | None = None,
) -> LiftedFlow:
    """The flow of a posterior sampler that is trained on given signals."""
    sample, shape = sample_of(examples, seed, "example"), examples.schema.shape
    space = space_of(examples.schema, sample)
    recipe = _sampler_recipe(defaults.sampler_recipe, space, len(examples), overrides)
    key = jax.random.key(seed)
    _require_transport(recipe, "A posterior sampler", ("linear",), sde=False)
    schema = trace_schema(channel, shape, examples.schema)
    if schema.shape != shape:
        schema = dataclasses.replace(schema, columns=None, units=None)
    if can_unroll(channel, overrides):
        recipe = unrolled_recipe(schema.shape, len(examples)).override(overrides)
        return unrolled_flow(channel, schema, shape, recipe, sample, bounds, are_examples=True)
    probe(channel, sample.y[:8], schema.shape, sample.known, bounds)
    units = measure_signal(sample.y, space, recipe)
    require_resolvable(channel, units)

    given = standard_batch(units, sample.rows(np.arange(_SIMULATED) % len(sample.y)))
    rough = units if schema.shape == shape else Units(np.zeros(()), np.ones(()))
    simulate = jit_once(functools.partial(draw_batch, key, standardised(channel, units, rough)))
    is_double = channel.runner.in_units is not None
    x = given.y if bounds is None else np.clip(given.y, *bounds.standardised(*units, is_double))
    simulated = jax.device_get(simulate(x, given.known))
    raise_if_failed(channel)
    facts = measure_facts(simulated._replace(known=given.known, covariates=given.covariates), shape)
    y = rough.unstandardise(simulated.seen)
    flow = LiftedFlow(
        *(recipe, channel, schema, units, facts),
        bounds=bounds,
        signal=Space(shape, space.axes),
        y_units=measure_signal(y, schema.space, recipe),
    )
    error = float(jit_once(flow.error_of_guess)(key, given.y, given.known))
    raise_if_failed(channel)
    return dataclasses.replace(flow, residual_scale=error)


def prepare_generator(
    examples: Observations, overrides: Mapping[str, Any], seed: int
) -> GenerativeFlow:
    """The flow of a generator of these examples, which is conditioned on their latents."""
    sample, schema = sample_of(examples, seed, "example"), examples.schema
    recipe = _sampler_recipe(
        defaults.generator_recipe, space_of(schema, sample), len(examples), overrides
    )
    _require_transport(recipe, "A generator", ("linear", "edm"), sde=False)
    if recipe.train.flip and sample.conditions:
        raise InputError("A flip would part examples from their latents. Set train.flip=false.")
    if recipe.train.shift and sample.conditions:
        raise InputError("A shift would part examples from their latents. Set train.shift=0.")
    recipe = recipe.override({"train.endpoint_share": 0.0})  # nobody reads a generator's mean
    units = measure_signal(sample.y, schema.space, recipe)
    flow = GenerativeFlow(recipe, UNCORRUPTED, schema, units, measure_facts(sample, schema.shape))
    if recipe.network.prototypes and not (sample.conditions or recipe.train.shift or flow.is_table):
        return dataclasses.replace(flow, prototypes=_prototypes(flow, examples, seed))
    if overrides.get("network.prototypes"):
        raise InputError(
            "Prototypes are for images and spectra without latents, covariates or train.shift. "
            "Set network.prototypes=0."
        )
    return dataclasses.replace(flow, recipe=recipe.override({"network.prototypes": 0}))


def _prototypes(flow: Flow, examples: Observations, seed: int) -> Prototypes:
    count = min(len(examples), max(64, defaults.VALUES_FOR_PROTOTYPES // math.prod(flow.shape)))
    x = flow.units.standardise(examples.take(examples.order(seed, 0, count)).y)
    if flow.recipe.train.flip:
        x = np.concatenate([x, np.flip(x, len(flow.grid))])
    network = flow.recipe.network
    return find_prototypes(x, network.prototypes, network.prototype_members, seed)
