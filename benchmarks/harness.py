"""What the benchmarks of speed share: jobs on random data, and timing side by side."""

import itertools
import json
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import scsi_jax as scsi
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import load_config
from scsi_jax.config.schema import recipe_overrides
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.sharding import place_state
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.shapes import Shape

IMAGE = (32, 32, 3)
RATIOS = "SCSI_BENCHMARK_RATIOS"  # the variable in which speed.py names its file


def record(what: str, against: str, ratio: float) -> None:
    """Add a row to the table of speed.py, if that runs this script."""
    if path := os.environ.get(RATIOS):
        with Path(path).open("a", encoding="utf-8") as file:
            print(json.dumps([what, against, float(ratio)]), file=file)


def random_job(
    name: str, overrides: Mapping[str, Any], shape: Shape = IMAGE
) -> tuple[Job, Observations]:
    """The training of a config on random examples, of which only the shape matters."""
    config = load_config(name)
    channel = build_channel(config)
    x = np.random.default_rng(0).random((256, *shape))
    y, latents = scsi.observe(jax.random.key(0), channel, x)
    overrides = {**recipe_overrides(config), **overrides}
    lifted = None if y.shape == x.shape else shape
    job = plan(read_problem(y, channel, latents=latents, overrides=overrides, signal_shape=lifted))
    return job, job.data


def stepper(job: Job) -> Callable[[], Any]:
    """A function that advances the job by one call, reading its batches as training does."""
    state = place_state(job.initial_state(), job.mesh)
    steps = itertools.count(0, job.steps_per_call)
    job.compiled.lower(state, job.batches(0), 1).compile()

    def advance() -> Any:
        nonlocal state
        state, _ = job.advance(state, next(steps), job.steps_per_call)
        return state

    return advance


def fastest(functions: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The least seconds of each function. They take turns, so that a busy spell hits them all."""
    least = dict.fromkeys(functions, np.inf)
    for _ in range(repeats):
        for name, function in functions.items():
            start = time.perf_counter()
            jax.block_until_ready(function())
            least[name] = min(least[name], time.perf_counter() - start)
    return least
