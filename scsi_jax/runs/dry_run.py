"""What ``scsi train --dry_run`` says: the devices, the data, the memory and the time."""

import dataclasses
import math
import time

import jax
from ml_collections import ConfigDict

from scsi_jax import devices
from scsi_jax.config.schema import recipe_overrides
from scsi_jax.devices import GB
from scsi_jax.experiments.datasets import RunData
from scsi_jax.fitting import read_settings, settle_method
from scsi_jax.loading import read_warm_start
from scsi_jax.methods import SCSI, Method
from scsi_jax.methods.problem import Problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.training import forecast, memory, timing
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.store import hosts

_LONGEST_TIMED_STEP = 1.0  # seconds on a CPU, beyond which a count of operations must do


def settled(config: ConfigDict, data: RunData, method: object) -> tuple[Method, Problem]:
    """The method that `fit` would use, and the problem as that would get it."""
    chosen, overrides = read_settings(method, recipe_overrides(config), None)
    warm = read_warm_start(config.warm_start or None)
    problem = dataclasses.replace(data.problem(), overrides=overrides, warm_start=warm)
    return settle_method(problem, chosen)


def _about_data(problem: Problem) -> str:
    rows = problem.observations
    size = 4 * len(rows) * math.prod(rows.schema.shape) / GB
    noun = "patch" if problem.is_cut else "observation"
    return f"Data: {len(rows):,} x {rows.schema.shape}, one for each {noun}: {size:.2f} GB."


def _about_training(job: Job, done: int) -> list[str]:
    recipe, left, started = job.flow.recipe, max(job.steps - done, 0), time.monotonic()
    counted = None if devices.current().is_accelerator else forecast.cpu_seconds_per_step(job)
    is_timed = max(hosts.exchange(counted or 0)) < _LONGEST_TIMED_STEP
    state = memory.initial_state(job) if is_timed else job.blank_state()
    planned, weights = memory.plan(job, state), sum(a.size for a in jax.tree.leaves(state.params))
    compiling = time.monotonic() - started
    if is_timed:
        with memory.explained(job, planned.layout):
            seconds = timing.seconds_per_step(planned, state)
        how = "timed on trial steps, which were thrown away"
    else:
        seconds, how = counted or 0, "projected from the count of operations"
    return [
        f"Network: {recipe.network.name}, {weights:,} weights in {recipe.network.precision}, "
        f"with batches of {recipe.train.batch_size:,}.",
        f"Memory: {planned}.",
        f"Expected time: about {forecast.in_words(left * seconds)} for {left:,} steps"
        f"{f' more, after {done:,}' * bool(done)}. A step takes {1e3 * seconds:,.1f} ms, {how}. "
        f"Compiling it took {forecast.in_words(compiling)}, and the check comes on top.",
    ]


def describe(method: Method, problem: Problem, done: int, config: str) -> str:
    """The text. ``done`` counts the steps of an earlier start of the config with this name."""
    lines = [devices.summary(), devices.unused_accelerator(), _about_data(problem)]
    lines.append(f"Method: {method.name}, since {getattr(method, 'reason', 'it was asked for')}.")
    if isinstance(method, SCSI):
        job = plan(dataclasses.replace(problem, method=method))
        forecast.warn_of_cpu(job, config)  # before the minutes that compiling may take
        lines += _about_training(job, done)
    else:
        lines.append("Memory: that of the data. This method has no training step to measure.")
        lines.append("Expected time: seconds to minutes. It stops once it has converged.")
    return "".join(f"{line}\n" for line in (*lines, "Nothing was trained or saved.") if line)
