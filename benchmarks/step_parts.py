"""Where a training step's CPU time goes, beside the bare gradient of its network.

Run it as ``python benchmarks/step_parts.py celeba_jpeg:small``, on smooth random images. Each
part is compiled and timed alone, so the parts need not add up to the whole.
"""

import argparse
import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from described import T4, described

from scsi_jax.methods.scsi.training import memory, timing
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.optimizers import make_optimizer
from scsi_jax.methods.scsi.training.sharding import training_options
from scsi_jax.runs.machine_trials import job_of

PARTS = "gradient", "restoring", "pairs", "simulator", "optimiser", "step"


def seconds_of(job: Job, state: Any, part: str) -> float:
    """``pairs`` holds all that lies between the pool and the network, with the ``simulator``."""
    phases, flow, key = job.phases, job.flow, jax.random.key(0)
    if not phases:
        raise SystemExit("This config has no pool, or a dense network. Give another.")

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        whole = jax.shard_map(
            function, mesh=job.mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False
        )
        return jax.jit(whole, compiler_options=training_options(job.mesh, quick=False))

    if part == "step":
        return timing.seconds_per_step(memory.plan(job, state), jax.tree.map(np.array, state))
    if part == "gradient":
        planned = memory.Plan(job, memory.Layout(1, False, False), 0, 0)
        return timing.seconds_per_gradient(planned, state.params)
    state = jax.device_put(state)
    if part == "optimiser":
        update, moments = compiled(make_optimizer(flow.recipe.train).update), state.opt_state
        rng = np.random.default_rng(0)
        gradient = jax.tree.map(lambda a: rng.standard_normal(a.shape, np.float32), state.params)

        def call() -> Any:
            nonlocal moments
            moments = update(gradient, moments, state.params)[1]
            return moments

        return timing.seconds_per_call(call, flow.recipe.train.basis_steps)
    batch = jax.tree.map(lambda a: a[0], job.batches(0))
    x = jax.numpy.resize(state.pool.x, (flow.recipe.train.batch_size, *flow.shape))
    function, *inputs = {
        "restoring": (lambda *given: phases.restore(*given)[1].x, state, batch),
        "pairs": (lambda k, pool: phases.draw(k, pool, phases.augmentation(0, pool)), state.pool),
        "simulator": (lambda k, x: flow.simulate(k, x, None), x),
    }[part]
    return timing.seconds_per_call(functools.partial(compiled(function), key, *inputs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    parser.add_argument("--side", type=int, default=32, help="of the images")
    parser.add_argument("--described", action="store_true", help="take the CPU for a T4")
    args = parser.parse_args()
    with (
        described(T4) if args.described else contextlib.nullcontext(),
        mock.patch.object(time, "perf_counter", time.process_time),
    ):
        state = memory.initial_state(job := job_of(args.config, args.side))
        print("| Part | CPU ms |\n|---|---|")
        for part in args.parts:
            print(f"| {part} | {1e3 * seconds_of(job, state, part):.1f} |", flush=True)


if __name__ == "__main__":
    main()
