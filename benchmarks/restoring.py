"""The error and the time of a trained image model's solvers, against the paper's 64 Euler steps.

Run it as ``python benchmarks/restoring.py --workdir=DIR --clean=test.npy``. The error is the RMS
distance to a solve with 32 midpoint steps from the same start, in the units of the data.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from harness import fastest, record

import scsi_jax as scsi
from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.metrics import mse, psnr, sharpness
from scsi_jax.methods.scsi.network import Network
from scsi_jax.observations.arrays import to_float

FINE, PAPER = ("midpoint", 32), ("euler", 64)
SOLVERS = PAPER, *(("midpoint", n) for n in (4, 2, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workdir", required=True, help="a trained restorer")
    parser.add_argument("--clean", required=True, help="an .npy file of test images")
    parser.add_argument("--count", type=int, default=32)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    network = scsi.load(args.workdir).law.network
    flow = network.flow
    truth = to_float(np.load(args.clean)[: args.count]).reshape(-1, *flow.shape)
    batch = network.simulate(truth, Batch(None), (0, 0))

    def solving(solver: str, steps: int) -> Callable[[], np.ndarray]:
        recipe = flow.recipe.override({"transport.solver": solver, "transport.steps": steps})
        other = Network(
            dataclasses.replace(flow, recipe=recipe), network.params, None, network.levels
        )
        return functools.partial(other.sample, batch, (1, 0))

    fine = solving(*FINE)()
    runs = {f"{solver} {steps}": solving(solver, steps) for solver, steps in SOLVERS}
    if network.shortcut:
        runs["the shortcut"] = functools.partial(network.sample, batch, (1, 0))
    results = {name: run() for name, run in runs.items()}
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
