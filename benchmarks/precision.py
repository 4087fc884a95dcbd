"""What an accelerator's defaults cost in quality, on a small U-Net that a CPU can train.

Run it as ``python benchmarks/precision.py CIFAR``. It trains ``cifar_mask`` on the middle of each
image, and scores on a validation split. The first case has none of those defaults.
"""

import argparse
import warnings

import numpy as np

import scsi_jax as scsi
from scsi_jax.diagnostics.metrics import psnr
from scsi_jax.runs import Training

SMALL = {
    **{"data.crop": 8, "data.validation": 750, "train.batch_size": 32, "train.min_gain": 0.0},
    **{"network.width": 16, "network.depth": 1, "network.multipliers": "1,2"},
    **{"train.learning_rate": 4e-3, "train.keep_best": False, "evaluate.count": 750},
}
BATCHED = {"schedule.interval": 8}
CASES = {
    "before": {"transport.steps": 8},
    "float32": BATCHED,
    "float16": BATCHED | {"network.precision": "float16"},
    "bfloat16": BATCHED | {"network.precision": "bfloat16"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a folder with train.npy and test.npy")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print("| Case | Sample, dB | Mean, dB | Verdict |\n|---|---|---|---|")
    for case in args.cases:
        own = {"data.path": args.data, "train.steps": args.steps, "seed": args.seed}
        plain = {"network.precision": "float32", "schedule.interval": 1}
        keys = {key: str(value) for key, value in (SMALL | own | plain | CASES[case]).items()}
        arguments = Training("cifar_mask", keys).arguments() | {"workdir": None, "progress": False}
        with warnings.catch_warnings(action="ignore"):
            model = scsi.fit(**arguments)
        truth = np.load(f"{args.data}/train.npy")[-750:, 12:20, 12:20] / 255
        y, mask = arguments["held_out"]
        scores = (psnr(f(y, mask), truth) for f in (model.restore, model.posterior_mean))
        verdict = model.verdict.grade
        print(f"| {case} | {' | '.join(f'{s:.2f}' for s in scores)} | {verdict} |", flush=True)


if __name__ == "__main__":
    main()
