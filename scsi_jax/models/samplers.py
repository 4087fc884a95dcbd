"""The trainings of a generator and of a posterior sampler, on examples that a model restored."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from scsi_jax.core.channel import Channel
from scsi_jax.flows.preparation import prepare_generator, prepare_posterior
from scsi_jax.models.model import Model
from scsi_jax.observations.arrays import gather
from scsi_jax.observations.bounds import Bounds
from scsi_jax.observations.observations import Observations
from scsi_jax.training.job import Job, generator_job, supervised_job


def restored_examples(
    model: Model, observations: Observations, seed: int = 0, scratch: Any = None
) -> Observations:
    """Each with the facts of its row. Many lie in a temporary file in ``scratch``."""
    x = gather(model._stream(observations, "sample", seed), len(observations), scratch)
    stored = observations.stored._replace(y=x, mask=None, latents=OrderedDict())
    return Observations(stored, model._schema.for_signals(model.shape))


def plan_generator(examples: Observations, settings: Mapping[str, Any], seed: int) -> Job:
    """The law of the signal depends on no known fact, so a generator is told none."""
    schema = dataclasses.replace(examples.schema, known=(), known_is_array=True, error_bars=False)
    examples = Observations(examples.stored._replace(known={}), schema)
    return generator_job(prepare_generator(examples, settings, seed), examples, seed)


def plan_posterior(
    examples: Observations,
    channel: Channel,
    bounds: Bounds | None,
    settings: Mapping[str, Any],
    seed: int,
) -> Job:
    return supervised_job(
        prepare_posterior(examples, channel, settings, seed, bounds), examples, seed
    )
