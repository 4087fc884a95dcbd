"""How long a job would take on this machine's CPU, worked out before anything is compiled."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsi_jax.training.job import Job

# The share of a large matrix product's speed that XLA reaches on these networks.
_EFFICIENCY = 0.4
_FORWARDS_IN_A_GRADIENT = 3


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
    drift, recipe = job.drift, job.drift.recipe
    x, latent = drift.example()
    params = jax.eval_shape(drift.init, jax.random.key(0))
    cost: Any = jax.jit(drift.apply).lower(params, x, jnp.zeros(1), latent).cost_analysis()

    calls = recipe.transport.steps * (1 if recipe.transport.solver == "euler" else 2)
    calls += recipe.schedule.shrink > 0  # the posterior mean
    trained = recipe.train.batch_size * recipe.schedule.corruptions
    restored = job.rows_per_step if job.restores else 0
    forwards = calls * restored + (_FORWARDS_IN_A_GRADIENT + recipe.network.remat) * trained
    return forwards * cost["flops"]


def expected_cpu_seconds(job: Job) -> float:
    return job.steps * flops_per_step(job) / (_EFFICIENCY * _flops_per_second())
