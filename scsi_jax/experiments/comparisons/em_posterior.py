"""The rounds of EM Posterior, on a generator's network and its regression."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from ml_collections import ConfigDict

from scsi_jax.compiling import jit_once
from scsi_jax.config.channels import build_channel
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import embed_batch
from scsi_jax.core.regression import Params
from scsi_jax.errors import require_between, require_integer
from scsi_jax.experiments.baselines import em_posterior as em
from scsi_jax.experiments.comparisons.blocks import Blockwise, in_float32
from scsi_jax.experiments.comparisons.guidance import operator_of, rows_of
from scsi_jax.experiments.comparisons.trainer import LEAST_SHARE, Trained, Trainer, with_steps
from scsi_jax.experiments.datasets import TestSet, example_keys
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.preparation import prepare_generator, sample_of
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training import memory
from scsi_jax.methods.scsi.training.job import Job, generator_job
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.reading import read_examples
from scsi_jax.spaces.units import Units, measure_units, standard_batch
from scsi_jax.store.workdir import remembered

# The Gaussian start's rounds and the observations in each. A table's is cheap, and is full.
_START_OF_IMAGES, _START_OF_TABLES = (2, 256), (32, 4096)
_ITERATIONS = 16  # of conjugate gradients, in a draw under the Gaussian
_FARTHEST = 20  # standard deviations, beyond which a draw has diverged


class Rounds(NamedTuple):
    """The last prior with the time of all stages, and the draws that it was trained on."""

    trained: Trained
    draws: np.ndarray


def require_possible(config: ConfigDict) -> None:
    """Refuse a channel or a setting that EM Posterior cannot work with."""
    counts = ("em_rounds", "em_steps", "em_iterations")
    require_integer(1, **{f"evaluate.{key}": config.evaluate[key] for key in counts})
    require_between(0, 1, "()", **{"evaluate.em_share": config.evaluate.em_share})
    em.noise_std(build_channel(config))


def _noise(config: ConfigDict, units: Units) -> np.ndarray:
    return np.asarray((em.noise_std(build_channel(config)) / units.scale) ** 2, np.float32)


def _gaussian_start(config: ConfigDict, observations: Observations, keys: Any) -> dict[str, Any]:
    """Draws under a Gaussian, whose rounds begin at the first guess that our restorer has."""
    seed, some = config.seed, sample_of(observations, config.seed, "observation")
    units = measure_units(some.y, table := observations.schema.space.is_table)
    operator, noise = operator_of(config, units), _noise(config, units)
    rounds, count = _START_OF_TABLES if table else _START_OF_IMAGES

    def draw(key: PRNGKeyArray, prior: em.Gaussian, keys: Array, y: Array) -> Array:
        own = functools.partial(operator, keys)
        return em.sample_gaussian(key, prior, own, y, noise, _ITERATIONS)

    guess = jit_once(functools.partial(embed_batch, jax.random.key(seed), build_channel(config)))
    x = np.asarray(guess(standard_batch(units, some.rows(slice(count))).observation()))
    sampler, rows = Blockwise(draw, x.shape[1:]), rows_of(observations, keys, units)
    for i in range(rounds):
        chosen = observations.order(seed, i * count, count)
        x = sampler((seed, i), em.fit_gaussian(x), *(a[chosen] for a in rows))
    x = units.unstandardise(sampler((seed, rounds), em.fit_gaussian(x), *rows))
    return {"x": x.astype(np.float32), "seconds": sampler.seconds}


def _sampler(config: ConfigDict, flow: Flow) -> Blockwise:
    """A prior with prototypes is told that of each row's last draw, as in Gibbs sampling."""
    operator, noise = operator_of(config, flow.units), _noise(config, flow.units)
    flow = in_float32(flow)
    effort = config.evaluate.em_steps, config.evaluate.em_iterations

    def draw(key: PRNGKeyArray, params: Params, keys: Array, y: Array, last: Array) -> Array:
        drift = functools.partial(flow.apply, params, batch=flow.lift(Batch(last)))
        return em.sample(key, drift, functools.partial(operator, keys), y, noise, *effort)

    return Blockwise(draw, flow.shape)


def train_em(
    trainer: Trainer,
    folder: Path,
    config: ConfigDict,
    observations: Observations,
    settings: Mapping[str, Any],
    seconds: float | None = None,
) -> Rounds:
    """Run or resume all rounds, on the training observations of a config.

    Args:
        settings: Those of the generator. Without ``seconds``, the rounds share its steps.
        seconds: The time for all stages. Sampling gets a share of it, and if that is too short
            for all observations, each round draws for the next few and keeps the other draws.
    """
    require_possible(config)
    seed, count, rounds = config.seed, len(observations), config.evaluate.em_rounds
    keys = example_keys(seed, 0, np.arange(count))
    start = remembered(folder / "draws-0.npz", lambda: _gaussian_start(config, observations, keys))
    draws, spent = start["x"], float(start["seconds"])
    examples = read_examples(draws, "The posterior draws")
    flow = prepare_generator(examples, settings, seed)
    rows = rows_of(observations, keys, flow.units)

    def rows_at(chosen: np.ndarray) -> list[np.ndarray]:
        return [*(a[chosen] for a in rows), flow.units.standardise(draws[chosen])]

    def job_of(flow: Flow) -> Job:
        return generator_job(flow, examples, seed)

    def plan() -> dict[str, Any]:
        steps, renewed = flow.recipe.train.steps, count
        if seconds:
            left = max(seconds - spent, LEAST_SHARE * seconds)
            if rounds > 1:
                trial, weights = _sampler(config, flow), job_of(flow).initial_state().params
                trial((seed,), weights, *rows_at(np.arange(count)[: 2 * trial.size]))
                each = (rounds - 1) * trial.seconds / min(count, 2 * trial.size)
                renewed = int(np.clip(config.evaluate.em_share * left / each, 1, count))
                left = max(left - renewed * each, LEAST_SHARE * seconds)
            steps = trainer.steps("generator", flow, job_of, left)
        each_round = with_steps(flow, max(1, steps // rounds))
        return {"recipe": each_round.recipe.flatten(), "renewed": renewed}

    planned = remembered(folder / "plan.json", plan)
    flow = dataclasses.replace(flow, recipe=Recipe().override(planned["recipe"]))
    first, sampler, params = job_of(flow), _sampler(config, flow), None
    first, layout, *_ = memory.plan(first, first.blank_state())

    def renew(i: int, chosen: np.ndarray, params: Params) -> dict[str, Any]:
        before, x = sampler.seconds, sampler((seed, i), params, *rows_at(chosen))
        is_sound = (np.abs(x) < _FARTHEST).reshape(len(x), -1).all(axis=1)
        x = flow.units.unstandardise(x[is_sound]).astype(np.float32)
        return {"rows": chosen[is_sound], "x": x, "seconds": sampler.seconds - before}

    for i in range(rounds):
        if i:
            chosen = ((i - 1) * planned["renewed"] + np.arange(planned["renewed"])) % count
            new = remembered(folder / f"draws-{i}.npz", functools.partial(renew, i, chosen, params))
            draws[new["rows"]], spent = new["x"], spent + float(new["seconds"])
        data = read_examples(draws, "The posterior draws")
        own: dict[str, Any] = {"data": data, "weights": params, "seed": seed + i}
        job = dataclasses.replace(first, flow=layout.applied_to(flow), **own)
        vars(job)["compiled"] = first.compiled  # the rounds differ in nothing that it holds
        _, params, taken = trainer.run(folder / f"round-{i + 1}", job)
        spent += taken
    whole = with_steps(flow, rounds * flow.recipe.train.steps)
    return Rounds(Trained(whole, jax.device_get(params), spent), draws)


def restore_by_em(config: ConfigDict, prior: Trained, test: TestSet) -> np.ndarray:
    """One posterior draw for each observation."""
    keys, y = rows_of(test.observations, test.keys, prior.flow.units)
    x = _sampler(config, prior.flow)((config.seed,), prior.params, keys, y, y)
    return prior.flow.units.unstandardise(x)
