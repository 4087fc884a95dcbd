"""The time of a planned job's step, and of the bare gradient in it. What is learnt is dropped."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scsi_jax.compiling import convolution_options, cpu_options
from scsi_jax.core import State
from scsi_jax.core.regression import Params
from scsi_jax.methods.scsi.training.loop import placed
from scsi_jax.methods.scsi.training.memory import Plan
from scsi_jax.methods.scsi.training.optimizers import quiet_threads
from scsi_jax.store import hosts

_SECONDS = 2.0  # of calls, which is long beside the clock's grain and the wait for the last


def _seconds_for(function: Callable[[], Any], calls: int) -> float:
    """The host runs ahead of the device, as it does in training.

    All processes get the same time, so that they go on to take the same number of steps.
    """
    started = time.perf_counter()
    for _ in range(calls):
        result = function()
    jax.block_until_ready(result)
    return max(hosts.exchange(time.perf_counter() - started))


def seconds_per_call(function: Callable[[], Any], period: int = 1) -> float:
    """Over whole periods of calls, after one that may compile."""
    _seconds_for(function, period)
    first = _seconds_for(function, period)
    if (calls := period * int(_SECONDS / first)) <= period:
        return first / period
    return _seconds_for(function, calls) / calls


def seconds_per_step(plan: Plan, state: State) -> float:
    """With reading, simulating and restoring, from a whole state that this uses up."""
    job, step, count = plan.job, 0, 1
    state = placed(job, state)

    def advance() -> State:
        nonlocal state, step
        state, step = job.advance(state, step, count)[0], step + count
        return state

    with quiet_threads(job.flow.recipe.train):
        if job.steps_per_call > 1:  # A whole call may take minutes with a slow simulator.
            _seconds_for(advance, 1)
            count = int(np.clip(_SECONDS / 4 / _seconds_for(advance, 1), 1, job.steps_per_call))
        return seconds_per_call(advance, job.flow.recipe.restoring_interval) / count


def seconds_per_gradient(plan: Plan, params: Params) -> float:
    """That of the network alone, on as many pairs as one device trains on in a step."""
    recipe, parts = plan.job.flow.recipe, plan.layout.microbatches
    flow = plan.layout.applied_to(plan.job.flow)
    rows = math.ceil(
        recipe.train.batch_size * recipe.schedule.corruptions / plan.job.mesh.size / parts
    )
    x = np.random.default_rng(0).standard_normal((rows, *flow.shape), np.float32)
    batch = jax.tree.map(lambda a: np.repeat(a, rows, axis=0), flow.example()[1])

    def loss(params: Params, x: Any, t: Any, batch: Any) -> Any:
        fields = jax.tree.leaves(flow.apply(params, x, t, batch, jax.random.key(0)))
        return sum(jnp.mean((field - x) ** 2) for field in fields)

    gradient = jax.jit(jax.grad(loss), compiler_options=cpu_options() | convolution_options())
    inputs = jax.device_put((params, x, np.linspace(0, 1, rows, dtype=np.float32), batch))
    return parts * seconds_per_call(lambda: gradient(*inputs))
