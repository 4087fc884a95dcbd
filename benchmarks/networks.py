"""The training time of ``cifar_mask:small`` with the gated network, against the compact one.

Run it as ``python benchmarks/networks.py``. Each side's time is its compiling, plus its steps times
the least time of a step. docs/results.md has what each side reaches in those steps.
"""

import argparse
import time

from harness import fastest, random_job, record, stepper

from scsi_jax.training.sharding import split_cpu

NAME = "cifar_mask:small"
SIDES = {"compact": {}, "gated": {"network.name": "gated", "network.depth": 6, "train.steps": 4400}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=15)
    args = parser.parse_args()
    split_cpu(2)  # as the :small configs do
    jobs = {side: random_job(NAME, overrides)[0] for side, overrides in SIDES.items()}
    steppers, compiling, totals = {}, {}, {}
    for side, job in jobs.items():
        start = time.perf_counter()
        steppers[side] = stepper(job)
        compiling[side] = time.perf_counter() - start
    for side, step in fastest(steppers, args.repeats).items():
        totals[side] = compiling[side] + jobs[side].steps * step
        print(
            f"{side}: {compiling[side]:.0f} s to compile and {jobs[side].steps:,} steps of "
            f"{1e3 * step:.0f} ms make {totals[side]:.0f} s"
        )
    ratio = totals["compact"] / totals["gated"]
    print(f"The gated network is {ratio:.2f} times faster.")
    record(f"Training the gated network on `{NAME}`: times faster", "The compact one", ratio)


if __name__ == "__main__":
    main()
