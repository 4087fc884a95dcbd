"""The training time of ``:small`` configs, against the compact network at about equal quality.

Run it as ``python benchmarks/networks.py``. Each side's time is its compiling, plus its steps times
the median time of a step. docs/performance.md has what each side reaches in those steps.
"""

import argparse
import time

import jax
import numpy as np
from harness import random_job, record, stepper

from scsi_jax.methods.scsi.training.sharding import split_cpu

COMPACT = {
    "cifar_mask:small": {"network.depth": 3, "schedule.shrink": 0.06, "train.steps": 4000},
    "cifar_blur:small": {"train.steps": 2500},
}
_STRETCH = 16  # steps, in which the optimiser renews its bases once


def totals(name: str, repeats: int) -> list[float]:
    """The two sides take turns, so that a busy spell hits both."""
    jobs = [random_job(name, own)[0] for own in ({"network.name": "compact"} | COMPACT[name], {})]
    steppers, compiling, times = [], [], np.empty((repeats, 2))
    for job in jobs:
        start = time.perf_counter()
        steppers.append(stepper(job))
        compiling.append(time.perf_counter() - start)
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        for _ in range(_STRETCH):
            state = steppers[index[1]]()
        jax.block_until_ready(state)
        times[index] = (time.perf_counter() - start) / _STRETCH
    found = []
    for job, start, step in zip(jobs, compiling, np.median(times, axis=0), strict=True):
        found.append(start + job.steps * step)
        print(
            f"{name}, {job.flow.recipe.network.name}: {start:.0f} s to compile and {job.steps:,} "
            f"steps of {1e3 * step:.0f} ms make {found[-1]:.0f} s"
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    split_cpu(2)  # as the :small configs do
    for name in COMPACT:
        compact, gated = totals(name, args.repeats)
        record(f"Training `{name}`: times faster", "The compact network", compact / gated)


if __name__ == "__main__":
    main()
