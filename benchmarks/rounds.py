"""What momentum gains in outer rounds: on the Gaussian closed form, and on noisy photographs.

    python benchmarks/rounds.py CIFAR

Under unit noise a round takes a mode's variance ``v`` to ``v (s + 1) / (v + 1)``, with ``s`` the
true one. The photographs are the central 16 x 16 pixels of ``CIFAR``'s train.npy, whose last 250
are the validation split. Their noise is heavy, so a sample's sharpness falls to 1 only slowly.
"""

import argparse
from pathlib import Path

import numpy as np
from harness import record
from schedule import train

from scsi_jax import channels
from scsi_jax.methods.scsi.training.sharding import split_cpu

MOMENTA = 0.0, 0.5
_TOLERANCE = 0.01


def closed_form(share: float, momentum: float) -> int:
    """The rounds from the observed variance to within 1% of the true one, for good."""
    s = share / (1 - share)
    path = [np.log(s + 1)] * 2
    for _ in range(2000):
        v = np.exp(path[-1] + momentum * (path[-1] - path[-2]))
        path.append(np.log(v * (s + 1) / (v + 1)))
    return int(np.flatnonzero(abs(np.array(path[1:]) - np.log(s)) > _TOLERANCE)[-1]) + 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=300)
    args = parser.parse_args()
    split_cpu(2)  # as the :small configs do
    for share in (0.5, 0.1, 0.02):
        plain, pushed = (closed_form(share, momentum) for momentum in MOMENTA)
        print(f"Signal share {share}: {plain} rounds, and {pushed} with momentum")
        record(f"Rounds at a signal share of {share}: times fewer", "No momentum", plain / pushed)
    x, channel = np.load(args.folder / "train.npy")[:, 8:24, 8:24], channels.gaussian_noise(0.2)
    for momentum, steps in (0.0, args.steps), (0.5, args.steps), (0.0, 2 * args.steps):
        found = train(x, channel, steps, {"schedule.momentum": momentum})
        print(f"Momentum {momentum}, {steps} steps: {found}", flush=True)


if __name__ == "__main__":
    main()
