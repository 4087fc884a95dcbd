"""The route for images, spectra, wide tables, and any fit with a network's settings."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from scsi_jax.channels.identification import sensitivity
from scsi_jax.channels.prober import Prober
from scsi_jax.core.regression import Params
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS
from scsi_jax.errors import InputError
from scsi_jax.methods.law import Law
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi import budget, samplers
from scsi_jax.methods.scsi.law import ONLY_FOR_TABLES, NetworkLaw
from scsi_jax.methods.scsi.network import Network, read_weights
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.preparation import Start, prepare, sample_of
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.resuming import train_or_resume
from scsi_jax.methods.scsi.stages import Stage
from scsi_jax.methods.scsi.start.warm import WarmStart
from scsi_jax.methods.scsi.training.early_stopping import EarlyStopping
from scsi_jax.methods.scsi.training.job import Job, self_consistent_job, supervised_job
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.shapes import is_image, is_table
from scsi_jax.store import hosts, storage
from scsi_jax.store.folder import Folder

_LOG = logging.getLogger(__name__)
_MOST_CLEAN_VALUES = 2**24
_SCALES = "units", "y_units", "fact_units", "drift_scale", "residual_scale"
# The most simulations that reading the problem takes, and that the trials before training take.
_MEETING, _PREPARING = 400, 1600
# A user's network gets x and its condition as they are.
_PLAIN_INPUTS = {"network.precondition": False, "network.harmonics": 0}


def _clean(problem: Problem) -> np.ndarray | None:
    if (examples := problem.clean) is None:
        return None
    if len(examples) > (most := _MOST_CLEAN_VALUES // math.prod(problem.shape)):
        raise InputError(
            f"{len(examples):,} clean examples are too many to keep on the device. Give up to "
            f"{most:,}, or train on them alone with fit_posterior."
        )
    if problem.schema.covariates:
        raise InputError("Clean examples have no covariates. Leave out clean= or covariates=.")
    return examples.all().y


def _require_possible(problem: Problem) -> None:
    """Refuse, before any work, what a network cannot do."""
    schema, most = problem.schema, problem.max_simulations
    if problem.replicas:
        raise InputError(f"A network is trained with no replicas. {ONLY_FOR_TABLES}")
    if schema.has_limits:
        raise InputError(f"A network cannot use the limits in known. {ONLY_FOR_TABLES}")
    if schema.bars_mark_gaps:
        some = sample_of(problem.observations, 0, "observation")
        is_marked = any(np.isinf(bars).any() for bars in jax.tree.leaves(some.known))
        if np.isnan(some.y).any() and not is_marked:
            raise InputError(
                "y has gaps, so a network needs an error bar for each value, not one for each row. "
                "Give known=np.broadcast_to(std[:, None], y.shape), or a column for each."
            )
    if most is not None and most < budget.FEWEST_SIMULATIONS - _MEETING:
        raise InputError(
            f"A network needs max_simulations={budget.FEWEST_SIMULATIONS:,} at the least, and "
            "better 100,000. Raise it."
        )
    if problem.overrides.get("train.flip") and (schema.known or schema.covariates):
        raise InputError("A flip would part examples from their facts. Set train.flip=false.")
    if problem.overrides.get("train.shift") and (schema.known or schema.covariates):
        raise InputError("A shift would part examples from their facts. Set train.shift=0.")
    if isinstance(warm := problem.warm_start, WarmStart) and warm.is_custom != bool(
        problem.network
    ):
        raise InputError(
            f"The warm start has {'your own' if warm.is_custom else 'a built-in'} network, and "
            "this training has not. Give the same network, or start from another model."
        )
    if isinstance(law := problem.warm_start, Law) and law.space.shape != problem.shape:
        raise InputError(
            f"The warm start takes examples of shape {law.space.shape}, and this training has "
            f"examples of shape {problem.shape}. Start from another model, or from none."
        )


def _start(problem: Problem, probing: bool) -> str:
    """What the transport starts from. Runs of formats 1 and 2 chose it without ``probing``."""
    if isinstance(problem.warm_start, WarmStart):
        start = problem.warm_start.flow.start
        return "guess" if problem.signal_shape and start == "observed" else start
    recipe, channel = Recipe().override(problem.overrides), problem.channel
    can_lift = recipe.transport.is_plain
    # A transport from y cannot reverse the order of points, so it would lose a sign again that
    # clean examples or a warm start had settled.
    is_helped = problem.clean is not None or getattr(problem.warm_start, "is_posterior", False)
    is_asked = problem.signal_shape or (can_lift and is_helped)
    is_free = can_lift and recipe.schedule.turnover  # with no pool, it is the paper's algorithm
    if not probing or channel.structure.back_project or not (is_asked or is_free):
        return "guess" if is_asked else "observed"
    if problem.shape != problem.schema.shape:
        return "noise" if problem.bounds or problem.max_simulations else "guess"
    sample, network = (
        sample_of(problem.observations, 0, "observation"),
        problem.overrides.get("network.name"),
    )
    table = network == "mlp" if network else is_table(sample.y)
    prober, table = Prober(channel, known=sample.known), table and not is_image(problem.shape)
    found = sensitivity.measure(prober, sample.y, problem.bounds, table)
    if found.discrete or not found.like_signal:
        _LOG.info(
            "y is %s, so training is lifted.", "discrete" if found.like_signal else "unlike x"
        )
    return (
        "noise" if not found.like_signal else "guess" if is_asked or found.discrete else "observed"
    )


def _earlier_scales(folder: Folder) -> dict[str, Any]:
    """Those that a resumed run was trained in. A later release may measure others."""
    found: dict[str, Any] = {}
    if folder.path and folder.resumed:
        with contextlib.suppress(InputError):  # The checkpoints then write the model again.
            if earlier := read_weights(folder.path):
                found = {key: value for key, value in vars(earlier.flow).items() if key in _SCALES}
    return hosts.exchange(found)[0]


def plan(
    problem: Problem,
    start: str | None = None,
    resumed: bool = False,
    scales: Mapping[str, Any] | None = None,
) -> Job:
    """The self-consistent training of a problem. Bad input fails here.

    Args:
        start: What an earlier start of this training chose, if it says.
        resumed: Whether there was one.
        scales: What that one measured on the data.
    """
    _require_possible(problem)
    observations, clean = problem.split()[0], _clean(problem)
    warm = problem.warm_start if isinstance(problem.warm_start, WarmStart) else None
    overrides = warm.settings(problem.overrides) if warm else problem.overrides
    overrides = {**overrides, **_PLAIN_INPUTS} if problem.network else overrides
    most = problem.max_simulations
    start = start or _start(problem, probing=not resumed)
    is_sought = most and start == "noise"
    finding = budget.for_start(Recipe().override(overrides), most) if is_sought else 0
    where = Start(start, problem.shape, problem.bounds, finding or None)
    flow = prepare(observations, problem.channel, overrides, problem.seed, where)
    if problem.network:
        flow = dataclasses.replace(flow, custom=problem.network)
        flow.signature()  # A faulty network fails here.
    clean_examples = 0 if clean is None else len(clean)
    if warm:
        warm.require_fit(flow)
        clean_examples = max(clean_examples, warm.flow.clean_examples)
    flow = dataclasses.replace(flow, clean_examples=clean_examples, **(scales or {}))
    if most:
        left = most - finding - _PREPARING - problem.most_checked
        if isinstance(problem.warm_start, Law):
            left -= budget.simulations(budget.for_pretraining(flow.recipe, most))
        flow = dataclasses.replace(flow, recipe=budget.within(flow.recipe, left, overrides))
    weights = warm and warm.params
    return self_consistent_job(flow, observations, problem.seed, clean, weights, problem.optimizer)


def _taught(job: Job, law: Law, problem: Problem) -> tuple[Job, int]:
    """The job, starting from weights that have learnt a law, and the simulations that this took."""
    recipe = budget.for_pretraining(job.flow.recipe, problem.max_simulations)
    examples = samplers.generated_examples(law, job.data, job.seed)
    lesson = supervised_job(dataclasses.replace(job.flow, recipe=recipe), examples, job.seed)
    weights = jax.device_get(train(lesson, progress=problem.progress).ema)
    job = self_consistent_job(
        job.flow, job.data, job.seed, _clean(problem), weights, problem.optimizer
    )
    return job, budget.simulations(recipe)


def _can_be_watched(problem: Problem, recipe: Recipe, held_out: int) -> bool:
    """A budget of simulations has none to spare for this."""
    is_possible = recipe.transport.has_mean and held_out >= FEWEST_PAIRS
    return bool(recipe.train.min_gain and is_possible and not problem.max_simulations)


def fit_network(problem: Problem) -> NetworkLaw:
    """Plan the self-consistent training, run or resume it, and measure what the recipe asks for."""
    folder = problem.folder
    scales = _earlier_scales(folder)
    with hosts.together():
        start = folder.resumed.start if folder.resumed else None
        job, spent = plan(problem, start, bool(folder.resumed), scales), 0
    if isinstance(problem.warm_start, Law) and not folder.resumed:
        job, spent = _taught(job, problem.warm_start, problem)

    blank, held_out = Network(job.flow, None), problem.split()[1]
    watcher = None
    if held_out and _can_be_watched(problem, job.flow.recipe, len(held_out)):
        watcher = EarlyStopping(blank, held_out, folder.path)
        job = dataclasses.replace(job, is_enough=watcher)

    def build(network: Network, observations: Observations | None = None) -> NetworkLaw:
        law = NetworkLaw(network, problem.setup)
        law.budget, law.observations = problem.max_simulations, observations
        return law

    def write(path: Path, params: Params) -> None:
        storage.write(path, build(blank.with_params(params)).archive())

    def report(step: int, loss: float, params: Params) -> None:
        problem.report(step, job.steps, loss, lambda: build(blank.with_params(params), job.data))

    if problem.callback:
        job = dataclasses.replace(job, report=report)
    network = blank.with_params(train_or_resume(folder, job, write, problem.progress))
    recipe = job.flow.recipe.override({"train.steps": watcher and watcher.stopped_at})
    network.flow = dataclasses.replace(job.flow, recipe=recipe)
    law = build(finished(network, job), job.data)
    law.simulations = spent + budget.simulations(recipe)
    law.origin = folder.path and folder.path.absolute()
    law.stage = Stage(law, law.origin, seed=problem.seed, progress=problem.progress)
    return law
