"""What the schedule gains: one small network on half-masked CIFAR-10, trained in both ways.

    python benchmarks/schedule.py CIFAR

``CIFAR`` holds train.npy, whose last 250 images are the validation split. Compiling is not timed.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from harness import record

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.config.schema import default_config, recipe_overrides
from scsi_jax.config.sizes import use_paper_schedule
from scsi_jax.diagnostics import metrics
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.training.sharding import place_state, split_cpu
from scsi_jax.model import model_of

NETWORK = {"network.name": "gated", "network.width": 16, "network.depth": 2}
_STEPS_PER_TIMING = 10


class Result(NamedTuple):
    seconds: float
    mean: float
    sample: float
    sharpness: float

    def __str__(self) -> str:
        return "{:6.1f} s; PSNR of the mean {:.2f}, of a sample {:.2f}; sharpness {:.3f}".format(
            *self
        )


def train(x: np.ndarray, channel: scsi.Channel, steps: int, overrides: dict[str, Any]) -> Result:
    """The time per step is its lower quartile, which other load disturbs least."""
    y, latents = jax.device_get(scsi.observe(jax.random.key(0), channel, x))
    seen, held = (jax.tree.map(lambda a, s=s: a[s], (y, latents)) for s in np.s_[:-250, -250:])
    settings = {**NETWORK, **overrides, "train.steps": steps}
    job = plan(read_problem(seen[0], channel, latents=seen[1], overrides=settings))
    state, ticks = place_state(job.initial_state(), job.mesh), []
    for step in range(steps):
        state, info = job.advance(state, step, 1)
        if step % _STEPS_PER_TIMING == 0:
            jax.block_until_ready(info)
            ticks.append(time.perf_counter())
    model, truth = model_of(NetworkLaw(Network(job.flow, state.ema))), x[-250:] / 255
    sample = model.restore(*held)
    return Result(
        steps * np.quantile(np.diff(ticks), 0.25) / _STEPS_PER_TIMING,
        metrics.psnr(model.posterior_mean(*held), truth),
        metrics.psnr(sample, truth),
        metrics.sharpness(sample, truth),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=200, help="of the paper's schedule")
    args = parser.parse_args()
    split_cpu(2)  # as the :small configs do
    x, channel = np.load(args.folder / "train.npy"), channels.random_mask(0.5)
    use_paper_schedule(config := default_config())
    paper = train(x, channel, args.steps, recipe_overrides(config))
    print(f"The paper's schedule, {args.steps} steps: {paper}", flush=True)
    for factor in (1, 1.5, 2, 3, 4):
        ours = train(x, channel, steps := round(factor * args.steps), {})
        ratio = paper.seconds / ours.seconds
        print(f"The default, {steps} steps: {ours}; {ratio:.1f} times faster", flush=True)
        sharp = abs(ours.sharpness - 1) <= abs(paper.sharpness - 1) + 0.02
        if sharp and ours.sample >= paper.sample and ours.mean >= paper.mean:
            record("Equal quality: times sooner", "The `:paper` schedule", ratio)
            return print("That budget matches both PSNRs, and the sharpness to 0.02.")
    return print("No budget matched both PSNRs and the sharpness.")


if __name__ == "__main__":
    main()
