"""What a job and its report cost, worked out before anything is compiled."""

import logging
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsi_jax.core.regression import Params
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.store.workdir import split_name

# The share of a large matrix product's speed that XLA reaches on these networks.
_EFFICIENCY = 0.4
_FORWARDS_IN_A_GRADIENT = 3
_REPORT_SHARE = 0.1  # of the training's operations, which each part of the report may take
_ALLOWANCE = 2e12  # operations, which two CPU cores do in under a minute
_LOG = logging.getLogger(__name__)


def _flops_per_second() -> float:
    size, times = 1024, []
    matrix = np.ones((size, size), np.float32)
    for _ in range(3):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)


def flops_per_call(flow: Flow) -> float | None:
    """The network's operations on one example, if this backend counts them."""
    x, batch = flow.example()
    params = jax.eval_shape(flow.init, jax.random.key(0))
    cost: Any = jax.jit(flow.apply).lower(params, x, jnp.zeros(1), batch).cost_analysis()
    return cost and cost["flops"]


def _calls_per_step(recipe: Recipe, restored: int) -> int:
    calls = recipe.pool_transport.calls + (recipe.schedule.shrink > 0)  # the posterior mean
    trained = recipe.train.batch_size * recipe.schedule.corruptions
    return calls * restored + (_FORWARDS_IN_A_GRADIENT + recipe.network.remat) * trained


def flops_per_step(job: Job) -> float:
    """The network's operations in a step. XLA counts a loop's body once, so this counts calls."""
    restored = job.rows_per_step if job.restores else 0
    return _calls_per_step(job.flow.recipe, restored) * (flops_per_call(job.flow) or math.nan)


def restorable(flow: Flow, params: Params, wanted: int) -> int:
    """How many of ``wanted`` examples one part of the report on a training may restore.

    That is as many as a share of the training's operations pays for, or else a fixed allowance.
    """
    recipe, weights = flow.recipe, sum(leaf.size for leaf in jax.tree.leaves(params))
    calls = recipe.transport.calls + recipe.transport.mean_draws
    paid = _REPORT_SHARE * recipe.train.steps * _calls_per_step(recipe, recipe.renewed)
    most_flops = 2 * weights * math.prod(flow.grid)  # every weight at every position
    if wanted * calls <= max(paid, _ALLOWANCE / most_flops):
        return wanted
    return min(wanted, int(max(paid, _ALLOWANCE / (flops_per_call(flow) or most_flops)) / calls))


def expected_cpu_seconds(job: Job) -> float:
    return job.steps * flops_per_step(job) / (_EFFICIENCY * _flops_per_second())


def warn_of_cpu(job: Job, config: str) -> None:
    """``config`` is the name of the job's config with any size, or is empty."""
    file, size = split_name(config)
    network = job.flow.recipe.network.name
    if jax.default_backend() == "cpu" and size != "small" and (size or network == "unet"):
        minutes = expected_cpu_seconds(job) / 60
        days, hours = minutes / 1440, minutes / 60
        amount, unit = (
            (days, "days") if days > 2 else (hours, "hours") if hours > 2 else (minutes, "minutes")
        )
        _LOG.warning(
            "This size is meant for an accelerator, and JAX found none. Expect it to take about "
            "%.0f %s on this CPU.%s",
            *(max(amount, 2), unit, file and f" For a CPU, use --config={file}:small."),
        )
