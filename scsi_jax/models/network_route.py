"""The route for images, spectra, wide tables, and any fit with a network's settings."""

import dataclasses
import math
from pathlib import Path

import numpy as np

from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.flows.preparation import prepare
from scsi_jax.flows.recipe import Recipe
from scsi_jax.models import storage
from scsi_jax.models.network import Network
from scsi_jax.models.problem import Problem
from scsi_jax.models.restorer import Restorer, model_of
from scsi_jax.models.stages import Stage
from scsi_jax.training import hosts
from scsi_jax.training.folder import Folder
from scsi_jax.training.job import Job, self_consistent_job

_MOST_CLEAN_VALUES = 2**24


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


def _lifts(problem: Problem) -> bool:
    """Whether to lift a training that has no ``signal_shape``.

    A transport from ``y`` cannot reverse the order of points, so it would lose a sign again that
    clean examples had settled.
    """
    if problem.warm_start:
        return problem.warm_start.flow.kind == "posterior"
    transport = Recipe().override(problem.overrides).transport
    can_lift = (transport.dynamics, transport.interpolant) == ("ode", "linear")
    return can_lift and problem.clean is not None


def plan(problem: Problem, lifted: bool | None = None) -> Job:
    """The self-consistent training of a problem. Bad input fails here.

    Args:
        lifted: What an earlier start of this training chose.
    """
    if problem.replicas:
        raise InputError("A network is trained once, with no replicas. Leave out replicas=.")
    observations, clean, warm = problem.split()[0], _clean(problem), problem.warm_start
    lifted = bool(problem.signal_shape or _lifts(problem)) if lifted is None else lifted
    overrides = warm.settings(problem.overrides) if warm else problem.overrides
    shape = problem.shape if lifted else None
    flow = prepare(observations, problem.channel, overrides, problem.seed, shape)
    clean_examples = 0 if clean is None else len(clean)
    if warm:
        warm.require_fit(flow)
        clean_examples = max(clean_examples, warm.flow.clean_examples)
    flow = dataclasses.replace(flow, clean_examples=clean_examples)
    return self_consistent_job(flow, observations, problem.seed, clean, warm and warm.params)


def fit_network(problem: Problem, folder: Folder) -> Restorer:
    with hosts.together():
        job = plan(problem, folder.lifted)

    def build(params: Params) -> Restorer:
        model = model_of(Network(job.flow, params))
        model._bounds = problem.bounds
        return model

    def write(path: Path, params: Params) -> None:
        storage.write(path, build(params)._archive())

    model = build(folder.train(job, write, problem.progress))
    model._observations, model._origin = job.data, folder.path and folder.path.absolute()
    model._stage = Stage(model, model._origin, seed=problem.seed, progress=problem.progress)
    return model
