"""The error and the time of a trained image model's solvers, against the paper's 64 Euler steps.

Run it as ``python benchmarks/restoring.py --workdir=DIR --clean=test.npy``. The error is the RMS
distance to a solve with 64 midpoint steps from the same start, in the units of the data.
"""

import argparse
import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from harness import fastest, record

from scsi_jax import core
from scsi_jax.evaluation.metrics import mse, psnr, sharpness
from scsi_jax.models.load import read_warm_start
from scsi_jax.observations.arrays import to_float

FINE, PAPER = ("midpoint", 64), ("euler", 64)
SOLVERS = PAPER, *(("midpoint", n) for n in (8, 4, 2, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", required=True, help="a trained restorer")
    parser.add_argument("--clean", required=True, help="an .npy file of test images")
    parser.add_argument("--count", type=int, default=32)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    flow, params = read_warm_start(args.workdir)
    truth = to_float(np.load(args.clean)[: args.count]).reshape(-1, *flow.shape)
    channel, keys = flow.standard_channel, jax.random.split(jax.random.key(0))
    batch = flow.simulate(keys[0], flow.units.standardise(truth), None)

    def restore(solver: str, steps: int, params: Any, batch: Any) -> Any:
        transport = dataclasses.replace(flow.recipe.transport, solver=solver, steps=steps).build()
        return core.restore(keys[1], transport, flow.apply, params, channel, batch)

    compiled = jax.jit(restore, static_argnums=(0, 1))
    fine = flow.units.unstandardise(np.asarray(compiled(*FINE, params, batch)))
    runs = {
        f"{solver} {steps}": functools.partial(compiled, solver, steps, params, batch)
        for solver, steps in SOLVERS
    }
    results = {name: flow.units.unstandardise(np.asarray(run())) for name, run in runs.items()}
    seconds = fastest(runs, args.repeats)
    print(f"fine: PSNR {psnr(fine, truth):.2f}, sharpness {sharpness(fine, truth):.3f}")
    for name, x in results.items():
        ratio = seconds["euler 64"] / seconds[name]
        record(f"Restoring by {name}: times faster", "The `:paper` solver, euler 64", ratio)
        print(
            f"{name}: error {mse(x, fine) ** 0.5:.5f}, PSNR {psnr(x, truth):.2f}, sharpness "
            f"{sharpness(x, truth):.3f}, {ratio:.2f} times as fast"
        )


if __name__ == "__main__":
    main()
