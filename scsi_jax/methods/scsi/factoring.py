"""From data and a channel to a flow of factors: find the Gaussian start, and choose the recipe."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from scsi_jax.channels.prober import Prober
from scsi_jax.channels.simulators.validation import probe
from scsi_jax.core.batch import Batch
from scsi_jax.errors import InputError
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi import factor_defaults
from scsi_jax.methods.scsi.flows.factors import FactorFlow, FactorGenerator, FactorPosterior
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.preparation import (
    checked,
    prepare_generator,
    prepare_posterior,
    sample_of,
    space_of,
)
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.start import gaussian
from scsi_jax.methods.scsi.start.components import without_false_components
from scsi_jax.methods.scsi.start.discrepancy import Discrepancy, discrepancy
from scsi_jax.methods.scsi.start.features import Rows, is_per_row
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import measure_facts, robust_units

MOST_VALUES = 4096  # of a signal or an observation. Each has weights of its own.
_WIDE = 32  # columns, beyond which a perceptron cannot carry the noise of each through its layers
# These bound the memory. A row with error bars of its own also has a covariance of its own.
_MOST_ROWS, _MOST_ROWS_WITH_BARS, _VALUES_FOR_THE_START = 20_000, 5_000, 2**23
_REPEATS = 4  # simulations of each example, for their discrepancy


def _rows(data: Observations, size: int, most: int = _MOST_ROWS) -> Batch:
    count = min(len(data), most, _VALUES_FOR_THE_START // size)
    return data.take(data.order(0, 0, count))


def _require_factors(recipe: Recipe, size: int) -> None:
    if not recipe.transport.is_plain:
        raise InputError(
            "A factor network follows the ODE of the linear interpolant. Leave out "
            "transport.dynamics and transport.interpolant, or set network.name=mlp."
        )
    if size > MOST_VALUES:
        raise InputError(
            f"A factor network takes up to {MOST_VALUES:,} values, and an example has "
            f"{size:,}. Leave out network.name, or keep fewer values."
        )


def prepare_transport(
    problem: Problem, overrides: Mapping[str, Any], prober: Prober, earlier: Mapping[str, Any]
) -> FactorFlow:
    """The flow for self-consistent training.

    Args:
        prober: Simulates for the start, within its budget.
        earlier: The fields of a flow whose weights this one goes on from, if there is one.

    Raises:
        UnseenError: If the simulator does not respond to first order.
    """
    observations, schema, shape = problem.split()[0], problem.schema, problem.shape
    size = max(math.prod(shape), math.prod(schema.shape))
    some = sample_of(observations, problem.seed, "observation")
    has_bars = is_per_row(schema.masked, Rows.of(some, some.y).marks.shape[1])
    recipe = factor_defaults.transport_recipe(len(observations), has_bars).override(overrides)
    _require_factors(recipe, size)
    space = space_of(schema, some) if shape == schema.shape else Space(shape, problem.space.axes)
    found = {key: earlier[key] for key in ("units", "y_units", "gaussian") if key in earlier}
    if "gaussian" not in found:
        sample = _rows(observations, size, _MOST_ROWS_WITH_BARS if has_bars else _MOST_ROWS)
        prober.known, y_units = sample.known, robust_units(sample.y)
        trials = gaussian.Trials(prober, schema, shape, problem.bounds, y_units)
        units, start = gaussian.from_observations(trials, sample, recipe.start.factors)
        found = {"units": units, "y_units": y_units, "gaussian": start}
    facts = measure_facts(some, shape)
    flow = FactorFlow(
        recipe,
        problem.channel,
        schema,
        fact_units=facts,
        bounds=problem.bounds,
        signal=space,
        **found,
    )
    typical = flow.units.unstandardise(0.1 * np.random.default_rng(0).normal(size=(8, *shape)))
    probe(flow.channel, typical, schema.shape, some.known, flow.bounds)
    return checked(flow, some)


def measure_discrepancy(
    flow: Any, examples: Observations, observations: Observations, prober: Prober
) -> Discrepancy:
    """That of the ``examples`` which a `FactorFlow` restored from these ``observations``."""
    size = max(math.prod(flow.shape), math.prod(flow.schema.shape))
    most = min(prober.left, _MOST_ROWS, _VALUES_FOR_THE_START // size)
    rows = examples.order(0, 0, min(len(examples), most))
    index = np.tile(np.arange(len(rows)), min(_REPEATS, most // len(rows)))
    real = observations.take(rows)
    prober.known = real.known
    trials = gaussian.Trials(prober, flow.schema, flow.shape, flow.bounds, flow.y_units)
    try:
        made = trials.through(examples.take(rows).y[index], index)[1]
    except gaussian.UnseenError:  # Too few were simulated.
        return Discrepancy()
    found = discrepancy(flow.gaussian, trials.rows(real), made)
    trust = len(index) / (len(index) + len(examples))  # The simulations have noise of their own.
    return found._replace(shift=trust * found.shift)


def posterior_of(
    flow: Any, recipe: Recipe, examples: Observations, count: int, fault: Discrepancy
) -> tuple[FactorPosterior, Observations]:
    """The sampler that follows a `FactorFlow` of ``count`` observations, and what it learns from.

    Its factors are the real ones among the principal components of the restored examples.
    """
    x, linear = examples.all().y, flow.gaussian.linear
    units = flow.units._replace(shift=x.mean(axis=0, dtype=float))
    u, most = units.standardise(x).reshape(len(x), -1), flow.recipe.start.factors
    u, law = without_false_components(u, linear, flow.shape, most, count, fault.excess)
    shift = units.scale * np.broadcast_to(fault.shift, u.shape[1:]).reshape(flow.shape)
    units = units._replace(shift=units.shift + shift)
    shuffled = units.unstandardise(u.reshape(x.shape)).astype(units.dtype)
    law = law._replace(linear=linear.around(flow.units.standardise(units.shift).ravel()))
    fields = {field.name: getattr(flow, field.name) for field in dataclasses.fields(flow)}
    fields.update(recipe=recipe, units=units, gaussian=law)
    return FactorPosterior(**fields), Observations(
        examples.stored._replace(y=shuffled), examples.schema
    )


def posterior_flow(
    examples: Observations,
    prober: Prober,
    bounds: Bounds | None,
    settings: Mapping[str, Any],
    seed: int,
) -> Flow:
    """That of a sampler behind the prober's channel: of factors, if that is asked and can be."""
    flow = prepare_posterior(examples, prober.channel, settings, seed, bounds)
    if flow.recipe.network.name != "factors":
        return flow
    size = max(math.prod(flow.shape), math.prod(flow.schema.shape))
    _require_factors(flow.recipe, size)
    sample = _rows(examples, size)
    units, law = gaussian.from_examples(sample.y, flow.recipe.start.factors)
    prober.known = sample.known
    try:
        trials = gaussian.Trials(prober, flow.schema, flow.shape, bounds, flow.y_units)
        law = gaussian.behind(trials, units, law)
    except gaussian.UnseenError:
        others = {key: value for key, value in settings.items() if key != "network.name"}
        return prepare_posterior(examples, prober.channel, others, seed, bounds)
    return FactorPosterior(
        *(flow.recipe, flow.channel, flow.schema, units, flow.fact_units),
        bounds=bounds,
        gaussian=law,
        signal=flow.space,
        y_units=flow.y_units,
    )


def generator_flow(examples: Observations, settings: Mapping[str, Any], seed: int) -> Flow:
    """That of a generator: of factors if that is asked, and by default for a wide table."""
    size = math.prod(examples.schema.shape)
    is_wide = _WIDE < size <= MOST_VALUES and len(examples.schema.shape) == 1
    is_free = not any(key.startswith(("network.", "transport.interpolant")) for key in settings)
    if (
        is_wide
        and is_free
        and space_of(examples.schema, sample_of(examples, seed, "example")).is_table
    ):
        settings = {**settings, "network.name": "factors"}
    flow = prepare_generator(examples, settings, seed)
    if flow.recipe.network.name != "factors":
        return flow
    _require_factors(flow.recipe, size)
    units, law = gaussian.from_examples(_rows(examples, size).y, flow.recipe.start.factors)
    about = flow.recipe, flow.channel, flow.schema, units, flow.fact_units
    return FactorGenerator(*about, gaussian=law)
