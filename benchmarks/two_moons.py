"""The wall time of ``scsi train`` on two moons, start-up included, and the W2² that it reaches.

Run it as ``python benchmarks/two_moons.py``. W2² is between 4,000 restored fresh observations and
4,000 other clean points. Both are scikit-learn's, as the authors' are, whose even spacing along the
arcs lowers the floor. It varies much between draws, so it is averaged, and its floor is given.
"""

import argparse
import subprocess
import sys
import tempfile
import time

import numpy as np
from sklearn.datasets import make_moons

import scsi_jax as scsi
from scsi_jax.diagnostics.metrics import wasserstein

POINTS, NOISE = 4000, 0.5


def two_moons(rng: np.random.Generator) -> np.ndarray:
    return 4 * (make_moons(POINTS, noise=0.1, random_state=rng.integers(2**31))[0] - 0.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="two_moons:small")
    parser.add_argument("--seeds", type=int, default=3, help="how many, counting from 0")
    parser.add_argument("--draws", type=int, default=2, help="of test points, for each seed")
    args, overrides = parser.parse_known_args()
    for seed in range(args.seeds):
        with tempfile.TemporaryDirectory() as folder:
            flags = f"--config={args.config}", f"--config.seed={seed}", f"--workdir={folder}"
            command = [sys.executable, "-m", "scsi_jax.main", "train", *flags, *overrides]
            start = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            seconds, model = time.perf_counter() - start, scsi.load(folder)
        rng, distances = np.random.default_rng([2025, seed]), []
        for _ in range(args.draws):
            x, other = two_moons(rng), two_moons(rng)
            restored = model.restore(x + NOISE * rng.normal(size=x.shape))
            distances.append([wasserstein(restored, other), wasserstein(x, other)])
        distance, floor = np.mean(distances, axis=0)
        print(f"seed {seed}: {seconds:.1f} s, W2² {distance:.4f}, floor {floor:.4f}", flush=True)


if __name__ == "__main__":
    main()
