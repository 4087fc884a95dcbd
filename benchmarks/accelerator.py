"""The time and the memory of a training step, against the bare gradient of its network.

Run it as ``python benchmarks/accelerator.py``, on a machine with a GPU. Each case has a process of
its own, so that the peak of memory is its own. With ``--described`` a CPU takes an accelerator's
steps, and its CPU time shows their work but not an accelerator's waits.
"""

import argparse
import contextlib
import functools
import itertools
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax
import numpy as np
from described import T4, config_job, described

from scsi_jax import devices
from scsi_jax.methods.scsi.training import memory, timing

CONFIGS = ("cifar_mask", "cifar_mask:paper", "celeba_jpeg", "celeba_jpeg:paper")
PRECISIONS = ("float32", "bfloat16", "float16")


def row(args: argparse.Namespace, case: tuple[str, str]) -> str:
    name, precision = case
    overrides = dict(word.split("=", 1) for word in args.set) | {"network.precision": precision}
    with contextlib.ExitStack() as stack:
        if args.described:
            stack.enter_context(described(T4))
            stack.enter_context(mock.patch.object(time, "perf_counter", time.process_time))
        job = config_job(name, overrides, args.side)
        state = memory.initial_state(job)
        params, planned = jax.tree.map(np.array, state.params), memory.plan(job, state)
        whole, peak = timing.seconds_per_step(planned, state), devices.peak_memory()
        bare = timing.seconds_per_gradient(planned, params)
    cells = (
        *(f"`{name}`", precision, f"{1e3 * whole:,.1f}", f"{1e3 * bare:,.1f}"),
        *(f"{whole / bare:.2f}", f"{planned.need / devices.GB:.1f}"),
        *(f"{peak / devices.GB:.1f}" if peak else "", f"{whole * job.steps / 3600:.2f}"),
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=CONFIGS)
    parser.add_argument("--precisions", nargs="+", default=PRECISIONS, choices=PRECISIONS)
    parser.add_argument("--side", type=int, default=32, help="of the images")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="config keys")
    parser.add_argument("--described", action="store_true", help="take the CPU for a T4")
    args = parser.parse_args()
    print("| Config | Precision | Step, ms | Gradient, ms | Ratio | Plan, GB | Peak, GB | Hours |")
    print("|---" * 8 + "|", flush=True)
    cases = itertools.product(args.configs, args.precisions)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as fresh:
        for line in fresh.map(functools.partial(row, args), cases):
            print(line, flush=True)


if __name__ == "__main__":
    main()
