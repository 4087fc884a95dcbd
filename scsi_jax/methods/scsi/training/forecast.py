"""What a job and its report cost, worked out before anything is compiled."""

import logging
import math
import time
from typing import Any

import jax
import numpy as np

from scsi_jax import devices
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


def _most_flops(flow: Flow, params: Params) -> float:
    """With every weight at every position."""
    return 2 * sum(leaf.size for leaf in jax.tree.leaves(params)) * math.prod(flow.grid)


def flops_per_call(flow: Flow) -> float:
    """The network's operations on one example.

    A GPU's or a TPU's plugin does not count them before it compiles, so the CPU's backend does.
    """
    params = jax.eval_shape(flow.init, jax.random.key(0))
    x, batch = jax.eval_shape(flow.example)
    with jax.default_device(devices.host()):
        cost: Any = jax.jit(flow.apply).lower(params, x, np.zeros(1), batch).cost_analysis()
    counted = (cost or {}).get("flops", 0)
    return counted if 0 < counted < math.inf else _most_flops(flow, params)


def _calls_per_step(recipe: Recipe, restored: int) -> int:
    calls = recipe.pool_transport.calls + (recipe.schedule.shrink > 0)  # the posterior mean
    trained = recipe.train.batch_size * recipe.schedule.corruptions
    return calls * restored + (_FORWARDS_IN_A_GRADIENT + recipe.network.remat) * trained


def flops_per_step(job: Job) -> float:
    """The network's operations in a step. XLA counts a loop's body once, so this counts calls."""
    restored = job.rows_per_step if job.restores else 0
    return _calls_per_step(job.flow.recipe, restored) * flops_per_call(job.flow)


def restorable(flow: Flow, params: Params, wanted: int) -> int:
    """How many of ``wanted`` examples one part of the report on a training may restore.

    That is as many as a share of the training's operations pays for, or else a fixed allowance.
    """
    recipe = flow.recipe
    calls = recipe.transport.calls + recipe.transport.mean_draws
    paid = _REPORT_SHARE * recipe.train.steps * _calls_per_step(recipe, recipe.renewed)
    if wanted * calls <= max(paid, _ALLOWANCE / _most_flops(flow, params)):
        return wanted
    return min(wanted, int(max(paid, _ALLOWANCE / flops_per_call(flow)) / calls))


def cpu_seconds_per_step(job: Job) -> float:
    """Projected from the count of operations, and the speed of a large product on this CPU."""
    return flops_per_step(job) / (_EFFICIENCY * _flops_per_second())


def in_words(seconds: float) -> str:
    """A time, in the largest unit of which it has two or more.

    Examples:
        >>> in_words(0.2), in_words(100), in_words(4000), in_words(3e5)
        ('2 seconds', '100 seconds', '67 minutes', '3 days')
    """
    units = {"days": 86_400, "hours": 3600, "minutes": 60}
    unit = next((unit for unit, length in units.items() if seconds >= 2 * length), "seconds")
    return f"{max(seconds / units.get(unit, 1), 2):,.0f} {unit}"


def warn_of_cpu(job: Job, config: str) -> None:
    """``config`` is the name of the job's config with any size, or is empty."""
    file, size = split_name(config)
    is_large = size != "small" and (size or job.flow.recipe.network.name == "unet")
    if is_large and not devices.current().is_accelerator:
        _LOG.warning(
            "This size is meant for an accelerator, and JAX found none. Expect it to take about "
            "%s on this CPU.%s",
            in_words(max(job.steps * cpu_seconds_per_step(job), 120)),
            file and f" For a CPU, use --config={file}:small.",
        )
