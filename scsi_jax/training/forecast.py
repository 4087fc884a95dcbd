"""How long a job would take on this machine's CPU, worked out before anything is compiled."""

import logging
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsi_jax.training.job import Job
from scsi_jax.training.workdir import split_name

# The share of a large matrix product's speed that XLA reaches on these networks.
_EFFICIENCY = 0.4
_FORWARDS_IN_A_GRADIENT = 3
_LOG = logging.getLogger(__name__)


def _flops_per_second() -> float:
    size, times = 1024, []
    matrix = np.ones((size, size), np.float32)
    for _ in range(3):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)


def flops_per_step(job: Job) -> float:
    """The network's operations in a step. XLA counts a loop's body once, so this counts calls."""
    flow, recipe = job.flow, job.flow.recipe
    x, batch = flow.example()
    params = jax.eval_shape(flow.init, jax.random.key(0))
    cost: Any = jax.jit(flow.apply).lower(params, x, jnp.zeros(1), batch).cost_analysis()

    calls = recipe.transport.steps * (1 if recipe.transport.solver == "euler" else 2)
    calls += recipe.schedule.shrink > 0  # the posterior mean
    trained = recipe.train.batch_size * recipe.schedule.corruptions
    restored = job.rows_per_step if job.restores else 0
    forwards = calls * restored + (_FORWARDS_IN_A_GRADIENT + recipe.network.remat) * trained
    return forwards * cost["flops"]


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
