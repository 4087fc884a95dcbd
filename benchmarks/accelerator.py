"""The time and the memory of a training step, against the bare gradient of its network.

Run it as ``python benchmarks/accelerator.py``, on a machine with a GPU. Each case has a process of
its own, so that the peak of memory is its own. All compile at once, and are then timed in turn.
"""

import argparse
import itertools
import multiprocessing
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import random_job, stepper

from scsi_jax.methods.scsi.training.job import Job

CONFIGS = ("cifar_mask", "cifar_mask:paper", "celeba_jpeg", "celeba_jpeg:paper")
PRECISIONS = ("float32", "bfloat16")
_SECONDS, _STRETCHES = 0.5, 3  # of each stretch of calls, of which the median counts


def bare_gradient(job: Job) -> Callable[[], Any]:
    """On as many pairs as a step trains on, which already lie on the device."""
    flow, recipe = job.flow, job.flow.recipe
    count = recipe.train.batch_size * recipe.schedule.corruptions
    batch = jax.device_put(job.read(np.arange(count) % len(job.data)))
    params, t = job.initial_state().params, jnp.linspace(0, 1, count)

    def loss(params: Any, batch: Any, t: Any) -> Any:
        return jnp.mean((flow.apply(params, batch.y, t, batch, jax.random.key(0)) - batch.y) ** 2)

    gradient = jax.jit(jax.grad(loss)).lower(params, batch, t).compile()
    return lambda: gradient(params, batch, t)


def seconds_per_call(function: Callable[[], Any]) -> float:
    """The host runs ahead of the device, as it does in training."""

    def stretch(calls: int) -> float:
        start = time.perf_counter()
        for _ in range(calls):
            result = function()
        jax.block_until_ready(result)
        return (time.perf_counter() - start) / calls

    stretch(1)
    calls = max(1, round(_SECONDS / stretch(1)))
    return float(np.median([stretch(calls) for _ in range(_STRETCHES)]))


def measure(name: str, overrides: dict[str, Any], compiled: Any, turn: Any) -> None:
    try:
        job = random_job(name, overrides)[0]
        step, gradient = stepper(job), bare_gradient(job)
    finally:
        compiled.wait()
    with turn:
        whole = seconds_per_call(step) / job.steps_per_call
        peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", np.nan)
        bare = seconds_per_call(gradient)
        cells = (
            f"`{name}`",
            overrides["network.precision"],
            *(f"{1e3 * seconds:,.1f}" for seconds in (whole, bare)),
            f"{whole / bare:.2f}",
            f"{peak / 1e9:.1f}",
            f"{whole * job.steps / 3600:.2f}",
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=CONFIGS, help="all on images of 32 × 32")
    parser.add_argument("--precisions", nargs="+", default=PRECISIONS, choices=PRECISIONS)
    parser.add_argument("--batch-size", type=int, help="in place of the config's")
    args = parser.parse_args()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The processes share one device.
    sizes = {"train.batch_size": args.batch_size} if args.batch_size else {}
    cases = list(itertools.product(args.configs, args.precisions))
    context = multiprocessing.get_context("spawn")
    compiled, turns = context.Barrier(len(cases) + 1), [context.Semaphore(0) for _ in cases]
    workers = [
        context.Process(
            target=measure, args=(name, {"network.precision": precision, **sizes}, compiled, turn)
        )
        for (name, precision), turn in zip(cases, turns, strict=True)
    ]
    for worker in workers:
        worker.start()
    compiled.wait()
    print("| Config | Precision | Step, ms | Gradient, ms | Ratio | Peak, GB | Hours in all |")
    print("|---" * 7 + "|", flush=True)
    for worker, turn in zip(workers, turns, strict=True):
        turn.release()
        worker.join()  # Only its end gives its memory back.
    if any(worker.exitcode for worker in workers):
        raise SystemExit("Some cases failed. With less memory, name fewer configs at a time.")


if __name__ == "__main__":
    main()
