"""The trainings of a generator and of a posterior sampler, on examples that a model restored."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from scsi_jax.channels.prober import Prober
from scsi_jax.core.channel import Channel
from scsi_jax.io.lazy import LazyRows
from scsi_jax.methods.law import Law
from scsi_jax.methods.scsi import budget, factor_defaults, factoring
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.start.discrepancy import Discrepancy
from scsi_jax.methods.scsi.training.job import Job, generator_job, supervised_job
from scsi_jax.observations.arrays import gather
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import Field
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.symmetry import Symmetry

_GENERATED = 20_000  # examples to pretrain on, which know the law to under 1% of a spread
_TRIALS = 1000  # the most simulations that preparing a posterior sampler takes


def restored_examples(
    law: Law, observations: Observations, seed: int = 0, scratch: Any = None
) -> Observations:
    """Each with the facts of its row. Many lie in a temporary file in ``scratch``."""
    x = gather(law.stream(observations, "sample", seed), len(observations), scratch)
    return _in_place_of(observations, x)


def generated_examples(law: Law, observations: Observations, seed: int) -> Observations:
    """Draws from the law, each with the facts of a row that it need not have seen."""
    rows = observations.subset(observations.order(seed, 0, _GENERATED))
    rows.stored = rows.stored._replace(weight=None)
    has_same = law.schema.covariates == observations.schema.covariates
    given = rows.stored.covariates if has_same else None
    return _in_place_of(rows, law.new_examples(len(rows), seed, given))


def _in_place_of(observations: Observations, x: np.ndarray) -> Observations:
    stored = observations.stored._replace(y=x, mask=None, latents=OrderedDict())
    schema = observations.schema

    def marked(field: Field) -> LazyRows:
        """Without ``y``, its gaps live on in the error bars."""

        def read(rows: np.ndarray) -> np.ndarray:
            return schema.known_by_name(observations.take(rows).known)[field.name]

        return LazyRows((len(x), *field.shape), np.dtype(field.dtype), read)

    if schema.bars_mark_gaps:
        stored = stored._replace(known={field.name: marked(field) for field in schema.known})
    return Observations(stored, schema.for_signals(x.shape[1:]))


def plan_generator(
    examples: Observations, settings: Mapping[str, Any], seed: int, symmetry: Symmetry | None = None
) -> Job:
    """The law of the signal depends on no known fact, so a generator is told none."""
    schema = dataclasses.replace(
        examples.schema, known=(), known_is_array=True, error_bars=False, bars_mark_gaps=False
    )
    examples = Observations(examples.stored._replace(known={}), schema)
    if symmetry:  # Prototypes would be counted in the poses that the examples happen to have.
        settings = {**settings, "network.prototypes": 0}
    flow = factoring.generator_flow(examples, settings, seed)
    return generator_job(dataclasses.replace(flow, symmetry=symmetry), examples, seed)


def plan_factor_posterior(
    flow: Flow,
    examples: Observations,
    count: int,
    fault: Discrepancy,
    most: int | None,
    settings: Mapping[str, Any],
    seed: int,
) -> Job:
    """The sampler of a transport of factors. It keeps the linearisation, which costs nothing."""
    recipe = factor_defaults.sampler_recipe(len(examples)).override(settings)
    sampler, examples = factoring.posterior_of(flow, recipe, examples, count, fault)
    values = sum(a.size for a in jax.tree.leaves(sampler.example()))
    sampler = dataclasses.replace(sampler, recipe=budget.pooled(recipe, most, values))
    return supervised_job(sampler, examples, seed)


def plan_posterior(
    examples: Observations,
    channel: Channel,
    bounds: Bounds | None,
    most: int | None,
    settings: Mapping[str, Any],
    seed: int,
    symmetry: Symmetry | None = None,
) -> Job:
    """It simulates ``most`` examples at the most, unless the settings give its steps."""
    prober = Prober(channel, seed, budget=budget.for_start(Recipe(), most) if most else 2**62)
    flow = factoring.posterior_flow(examples, prober, bounds, settings, seed)
    if most and "train.steps" not in settings:
        unasked = {"transport.match_levels": False, "transport.damping": False}
        recipe = flow.recipe.override(unasked)  # Both would simulate.
        flow = dataclasses.replace(
            flow, recipe=budget.afresh(recipe, most - _TRIALS - prober.tally.calls)
        )
    return supervised_job(dataclasses.replace(flow, symmetry=symmetry), examples, seed)
