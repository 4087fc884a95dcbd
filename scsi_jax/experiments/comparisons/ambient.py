"""Ambient Diffusion, on a generator's network and its regression."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from ml_collections import ConfigDict

from scsi_jax.config.channels import build_channel
from scsi_jax.core.batch import Batch, named
from scsi_jax.core.regression import Params
from scsi_jax.core.transport import Field
from scsi_jax.errors import require_between
from scsi_jax.experiments.baselines import ambient
from scsi_jax.experiments.comparisons.blocks import Blockwise
from scsi_jax.experiments.comparisons.trainer import Trained, Trainer
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.flows.generative import GenerativeFlow
from scsi_jax.methods.scsi.preparation import prepare_generator, sample_of
from scsi_jax.methods.scsi.training.job import generator_job
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.reading import read_examples
from scsi_jax.spaces.shapes import grid_shape
from scsi_jax.spaces.units import measure_facts, measure_units, standard_batch


def _network(flow: Flow, params: Params, batch: Batch, shown: Array, key: Any = None) -> Field:
    conditions = batch._replace(y=None, latents=named((shown,)))
    return lambda x, t: Flow.apply(flow, params, x, t, conditions, key)


@dataclasses.dataclass(frozen=True, eq=False)
class _AmbientFlow(GenerativeFlow):
    """Its examples are the observations, and their one latent is the mask. A key means training."""

    hidden_share: float = 0.1

    def apply(
        self, params: Params, x: Array, t: Array, batch: Batch, dropout_key: Any = None
    ) -> Any:
        if dropout_key is None:
            return super().apply(params, x, t, batch)
        mask_key, network_key = jax.random.split(dropout_key)
        shown = ambient.hide_more(mask_key, kept := batch.drawn[0], self.hidden_share)
        network = _network(self, params, batch, shown, network_key)
        return ambient.scored_drift(network, x, t, batch.y, kept, shown)


def require_possible(config: ConfigDict) -> None:
    """Refuse a channel or a setting that Ambient Diffusion cannot work with."""
    require_between(0, 1, "()", **{"evaluate.ambient_share": config.evaluate.ambient_share})
    ambient.require_masks(build_channel(config))


def _interpolated(observations: Observations) -> np.ndarray:
    """What is filled in is never scored. It serves only to measure units and to find prototypes."""
    units = measure_units(sample_of(observations, 0, "observation").y, per_value=False)
    seen = standard_batch(units, observations.all())
    fill = Blockwise(lambda key, _, y, kept: ambient.filled(y, kept), seen.y.shape[1:])
    return units.unstandardise(fill((0,), None, seen.y, seen.mask)).astype(np.float32)


def train_ambient(
    trainer: Trainer,
    folder: Path,
    config: ConfigDict,
    observations: Observations,
    settings: Mapping[str, Any],
    seconds: float | None = None,
) -> Trained:
    """Run or resume it with a generator's ``settings``, for their steps or for a time."""
    require_possible(config)
    seed, y, mask = config.seed, _interpolated(observations), observations.all().mask
    if settings.get("train.flip"):  # a mask must turn with its example
        axis = len(grid_shape(y.shape[1:]))
        y, mask = (np.concatenate([a, np.flip(a, axis)]) for a in (y, mask))
    settings = {**settings, "train.flip": False, "train.shift": 0}
    plain = prepare_generator(read_examples(y, "The observations"), settings, seed)
    examples = read_examples(y, "The observations", (mask,))
    fields = {field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)}
    conditions = measure_facts(sample_of(examples, seed, "observation"), plain.shape)
    fields |= {"schema": examples.schema, "fact_units": conditions}
    flow = _AmbientFlow(**fields, hidden_share=config.evaluate.ambient_share)
    return trainer.fit(
        folder, "ambient", flow, lambda f: generator_job(f, examples, seed), seconds
    )[1]


def generate_by_ambient(
    config: ConfigDict, model: Trained, observations: Observations, count: int
) -> np.ndarray:
    """New examples, under the masks of real observations with some more hidden."""
    flow = model.flow
    assert isinstance(flow, GenerativeFlow)

    def draw(key: PRNGKeyArray, params: Params, kept: Array, starts: Array) -> Array:
        mask_key, noise_key = jax.random.split(key)
        shown = ambient.hide_more(mask_key, kept, config.evaluate.ambient_share)
        noise = jax.random.normal(noise_key, (len(kept), *flow.shape))
        network = _network(flow, params, flow.lift(Batch(starts)), shown)
        return ambient.sample(flow.recipe.transport.build(), network, noise, shown)

    masks = observations.take(observations.order(config.seed, 0, count)).mask
    starts = flow.units.standardise(flow.starts(count, (config.seed, 0)))
    x = Blockwise(draw, flow.shape)((config.seed,), model.params, masks, starts)
    return flow.units.unstandardise(x)


def restore_by_ambient(model: Trained, observations: Observations) -> np.ndarray:
    """The denoiser's mean of what each observation hides."""
    flow = model.flow

    def mean(key: PRNGKeyArray, params: Params, y: Array, kept: Array) -> Array:
        network = _network(flow, params, flow.lift(Batch(ambient.filled(y, kept))), kept)
        return ambient.denoise(network, y, jnp.zeros(len(y)), kept)

    seen = standard_batch(flow.units, observations.all())
    return flow.units.unstandardise(
        Blockwise(mean, flow.shape)((0,), model.params, seen.y, seen.mask)
    )
