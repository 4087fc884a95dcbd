"""From a problem to a network's law: check it, plan the training, run that, and calibrate."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from scsi_jax.channels.prober import Prober
from scsi_jax.core.regression import Params
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS, Verdict
from scsi_jax.errors import InputError
from scsi_jax.methods.judging import plain_verdict
from scsi_jax.methods.law import Law
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi import budget, defaults, factor_defaults, factoring, samplers
from scsi_jax.methods.scsi.categorical import preparation as categorical
from scsi_jax.methods.scsi.categorical.stopping import best_of_looks
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.law import ONLY_FOR_TABLES, NetworkLaw
from scsi_jax.methods.scsi.laws import law_for
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.preparation import Start, prepare, sample_of
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.resuming import earlier_scales, train_or_resume
from scsi_jax.methods.scsi.stages import Stage
from scsi_jax.methods.scsi.start import gaussian
from scsi_jax.methods.scsi.start.choice import choose_start, most_factors
from scsi_jax.methods.scsi.start.spectrum import measure_spectrum
from scsi_jax.methods.scsi.start.warm import WarmStart
from scsi_jax.methods.scsi.training.early_stopping import EarlyStopping
from scsi_jax.methods.scsi.training.job import Job, self_consistent_job, supervised_job
from scsi_jax.methods.scsi.training.looks import Looks
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.methods.scsi.training.stopping import Stopping
from scsi_jax.observations.observations import Observations
from scsi_jax.store import hosts, storage

_LOG = logging.getLogger(__name__)
_MOST_CLEAN_VALUES = 2**24  # which the compiled step holds as a constant
_MOST_RESTORED_VALUES = 2**25  # for a sampler to train on
_FOR_CHECKING = 5  # One in so many of the sampler's simulations may go into checking its examples.
# The most simulations that reading the problem takes, and that the trials before training take.
_READING, _PREPARING = 400, 1600
_WATCHED = 128  # observations, which show a divergence that matters at the cost of some 20 steps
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
    if most is not None and most < budget.FEWEST_SIMULATIONS - _READING:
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


def _flow(
    problem: Problem,
    overrides: Mapping[str, Any],
    start: str | None,
    resumed: bool,
    earlier: Mapping[str, Any],
) -> tuple[Flow, int]:
    """The flow, and the most simulations that finding its start can have taken."""
    share, spent = budget.for_start(Recipe().override(overrides), problem.max_simulations or 0), 0
    if problem.space.categories:
        return categorical.flow_of(problem, overrides, share)
    usual = start or choose_start(problem, probing=not resumed)
    if most := (usual == "factors" or not resumed) and most_factors(problem, usual):
        prober = Prober(problem.channel, problem.seed, budget=share or 2**62)
        try:
            found = factoring.prepare_transport(problem, overrides, prober, earlier)
            if found.gaussian.loadings.shape[1] <= most:
                return found, prober.tally.calls
        except gaussian.UnseenError as error:
            if overrides.get("network.name") == "factors":
                raise InputError(f"{error} Leave out network.name, or give bounds.") from error
            _LOG.info("%s So training does not start from a Gaussian.", error)
        spent = prober.tally.calls
    share *= usual == "noise"
    where = Start(usual, problem.shape, problem.bounds, share or None, problem.space.axes)
    flow = prepare(problem.split()[0], problem.channel, overrides, problem.seed, where)
    return flow, spent + share


def _with_spectrum(
    flow: Flow, observations: Observations, overrides: Mapping[str, Any], most: int | None
) -> tuple[Flow, int]:
    """With that of clean images, if it is wanted and can be measured, and the simulations taken."""
    recipe = flow.recipe
    is_placed = flow.start == "observed" or flow.channel.structure.back_project
    if not (recipe.start.spectrum and flow.has_bands and is_placed):
        return flow, 0
    spectrum, spent = measure_spectrum(flow, observations, most and budget.for_start(recipe, most))
    if spectrum:
        recipe = recipe.override(
            {**defaults.for_held_spectrum(recipe, len(observations)), **overrides}
        )
    return dataclasses.replace(flow, recipe=recipe, spectrum=spectrum), spent


def _besides(problem: Problem, recipe: Recipe) -> int:
    """The most simulations of the trials, the verdict and any pretraining."""
    checks = _PREPARING + problem.most_checked
    if not isinstance(problem.warm_start, Law):
        return checks
    return checks + budget.simulations(budget.for_pretraining(recipe, problem.max_simulations))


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
    earlier = scales or (warm.start_for(problem.schema, problem.shape) if warm else {})
    flow, finding = _flow(problem, overrides, start, resumed, earlier)
    if problem.network:
        flow = dataclasses.replace(flow, custom=problem.network)
        flow.signature()  # A faulty network fails here.
    clean_examples = 0 if clean is None else len(clean)
    if warm:
        warm.require_fit(flow)
        clean_examples = max(clean_examples, warm.flow.clean_examples)
    flow = dataclasses.replace(flow, clean_examples=clean_examples, **(scales or {}))
    flow = dataclasses.replace(flow, symmetry=problem.symmetry)
    flow, measuring = _with_spectrum(flow, observations, overrides, most)
    if most:
        left = most - finding - measuring - _besides(problem, flow.recipe)
        left -= budget.for_start(flow.recipe, most) * flow.ends_with_sampler
        flow = dataclasses.replace(flow, recipe=budget.within(flow.recipe, left, overrides))
    weights = warm and warm.params
    return self_consistent_job(flow, observations, problem.seed, clean, weights, problem.optimizer)


def _pretrained(job: Job, law: Law, problem: Problem) -> tuple[Job, int]:
    """The job, starting from weights that have learnt a law, and the simulations that this took."""
    recipe = budget.for_pretraining(job.flow.recipe, problem.max_simulations)
    examples = samplers.generated_examples(law, job.data, job.seed)
    pretraining = supervised_job(dataclasses.replace(job.flow, recipe=recipe), examples, job.seed)
    weights = jax.device_get(train(pretraining, progress=problem.progress).ema)
    job = self_consistent_job(
        job.flow, job.data, job.seed, _clean(problem), weights, problem.optimizer
    )
    return job, budget.simulations(recipe)


def _add_posterior(law: NetworkLaw, problem: Problem) -> int:
    """Train the sampler with which a law of factors answers, and count its simulations."""
    flow, most = law.network.flow, problem.max_simulations
    if not law.observations:
        return 0
    some = law.observations.spread(_MOST_RESTORED_VALUES // math.prod(flow.shape))
    examples = samplers.restored_examples(law, some, problem.seed)
    settings = factor_defaults.posterior_settings(flow.recipe)
    spent = budget.simulations(flow.recipe)
    if most:  # its own share, and whatever the loop has left
        share = budget.for_start(flow.recipe, most)
        most = max(share, most - share - _besides(problem, flow.recipe) - spent)
    elif flow.recipe.schedule.reuse:  # Pairs are dear.
        most = spent
    prober = Prober(flow.channel, problem.seed, budget=most // _FOR_CHECKING if most else 2**62)
    fault = factoring.measure_discrepancy(flow, examples, some, prober)
    most = most and most - prober.tally.calls
    plan = functools.partial(
        samplers.plan_factor_posterior, flow, examples, len(law.observations), fault, most
    )
    stage = Stage(law, typed=settings, seed=problem.seed, progress=problem.progress)
    sampler = law.samplers["posterior"] = stage.train(plan, NetworkLaw)
    return prober.tally.calls + budget.simulations(sampler.network.flow.recipe)


def _can_stop_early(problem: Problem, recipe: Recipe, held_out: int) -> bool:
    """A budget of simulations has none to spare for this."""
    is_possible = recipe.transport.has_mean and held_out >= FEWEST_PAIRS
    return bool(recipe.train.min_gain and is_possible and not problem.max_simulations)


def _watcher(blank: Network, problem: Problem) -> Callable[[Params], Verdict]:
    """On held-out rows, or else on those that are trained on, where a divergence shows too."""
    trained, held_out = problem.split()
    rows = held_out if held_out and len(held_out) >= FEWEST_PAIRS else trained
    some = rows.spread(_WATCHED)
    return lambda params: plain_verdict(NetworkLaw(blank.with_params(params), problem.setup), some)


def _stopping(blank: Network, problem: Problem) -> Stopping:
    """By the likelihood of held-out rows if the flow has one, and else by errors and verdicts."""
    flow, held_out = blank.flow, problem.split()[1]
    if by_likelihood := best_of_looks(blank, held_out, looks := Looks(flow, problem.folder.path)):
        return by_likelihood
    can_stop = _can_stop_early(problem, flow.recipe, len(held_out or ()))
    is_watched = flow.recipe.train.keep_best and flow.can_diverge and not problem.max_simulations
    judge = _watcher(blank, problem) if is_watched else None
    return EarlyStopping(blank, held_out if can_stop else None, looks, judge)


def fit_network(problem: Problem) -> NetworkLaw:
    """Plan the self-consistent training, run or resume it, and measure what the recipe asks for."""
    folder = problem.folder
    scales = earlier_scales(folder)
    with hosts.together():
        start = folder.resumed.start if folder.resumed else None
        job, spent = plan(problem, start, bool(folder.resumed), scales), 0
    if isinstance(problem.warm_start, Law) and not folder.resumed:
        job, spent = _pretrained(job, problem.warm_start, problem)

    blank = Network(job.flow, None)
    job = dataclasses.replace(job, is_enough=(stopping := _stopping(blank, problem)))

    def build(network: Network, observations: Observations | None = None) -> NetworkLaw:
        law = law_for(network.flow.kind)(network, problem.setup)
        law.budget, law.observations = problem.max_simulations, observations
        return law

    def write(path: Path, params: Params) -> None:
        storage.write(path, build(blank.with_params(params)).archive())

    def report(step: int, loss: float, params: Params) -> None:
        problem.report(step, job.steps, loss, lambda: build(blank.with_params(params), job.data))

    if problem.callback:
        job = dataclasses.replace(job, report=report)
    kept = stopping.kept(functools.partial(train_or_resume, folder, job, write, problem.progress))
    recipe = job.flow.recipe.override({"train.steps": stopping.stopped_at})
    network = blank.with_params(kept.params)
    network.flow = dataclasses.replace(job.flow, recipe=recipe.override({"train.steps": kept.step}))
    law = build(finished(network, job), job.data)
    law.mishaps = kept.mishaps
    law.simulations = spent + budget.simulations(recipe)
    if job.flow.ends_with_sampler:
        law.simulations += _add_posterior(law, problem)
    law.origin = folder.path and folder.path.absolute()
    how: dict[str, Any] = {"seed": problem.seed, "progress": problem.progress}
    law.stage = Stage(law, law.origin, checkpoint_minutes=folder.checkpoint_minutes, **how)
    return law
