"""A step of the default image training in this checkout, against one in others.

Run it as ``python benchmarks/image_step.py OTHER``, where ``git worktree add OTHER COMMIT`` made
the folder. Each checkout runs in a process of its own, with no compilation cache.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import threadpoolctl

CONFIGS = "cifar_mask:small", "cifar_blur:small"
_STRETCH, _REPEATS = 16, 5  # In a stretch of steps the optimiser renews its bases once.


def clocks() -> np.ndarray:
    return np.array([time.process_time(), time.perf_counter()])


def measure(name: str, devices: int) -> str:
    """With the package and the harness of whichever checkout is on the path."""
    jax.config.update("jax_num_cpu_devices", devices)
    from harness import random_job, stepper

    job, start = random_job(name, {})[0], clocks()
    step, stretches = stepper(job), []
    compiling = clocks() - start
    with threadpoolctl.threadpool_limits(1, "blas"):  # as training does
        for _ in range(_REPEATS):
            start = clocks()
            for _ in range(_STRETCH):
                jax.block_until_ready(step())
            stretches.append(clocks() - start)
    cpu, wall = 1e3 * np.median(stretches, axis=0) / _STRETCH
    return f"{cpu:.1f} | {wall:.1f} | {compiling[0]:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", type=Path, help="the folders of other checkouts")
    parser.add_argument("--cpu-devices", type=int, default=2, help="the :small configs have 2")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(measure(args.measure, args.cpu_devices))
        return
    print("| Config | Checkout | A step, CPU ms | A step, ms | Compiling, CPU s |")
    print("|---|---|---|---|---|")
    for name in CONFIGS:
        for folder in (*args.others, Path(__file__).resolve().parents[1]):
            path = os.pathsep.join(map(str, (folder, folder / "benchmarks")))
            variables = os.environ | {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "false"}
            flags = f"--measure={name}", f"--cpu-devices={args.cpu_devices}"
            command = [sys.executable, "-P", __file__, *flags]
            row = subprocess.check_output(command, env=variables, text=True).strip()
            print(f"| `{name}` | {folder.name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
