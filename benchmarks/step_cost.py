"""A training step of the paper's U-Net on the default schedule, against one on the paper's.

Run it as ``python benchmarks/step_cost.py``. Both sides run the same code, so the ratio is what
the schedule gains.
"""

import argparse

from harness import fastest, random_job, record, stepper


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch-size", type=int, default=16, help="a multiple of 16")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    steps = {
        name: stepper(random_job(name, {"train.batch_size": args.batch_size})[0])
        for name in ("cifar_mask", "cifar_mask:paper")
    }
    default, paper = fastest(steps, args.repeats).values()
    print(f"A default step takes {default:.2f} s and a :paper step {paper:.2f} s.")
    print(f"The default is {paper / default:.1f} times faster.")
    record("A step of the paper's U-Net: times faster", "The `:paper` schedule", paper / default)


if __name__ == "__main__":
    main()
