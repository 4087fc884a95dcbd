"""What the schedule gains: one small U-Net on CIFAR-10, trained in different ways.

    python benchmarks/schedule.py CIFAR paper
    python benchmarks/schedule.py CIFAR mask

``paper`` sets the default schedule against the paper's, on half-masked images. The name of a
channel sweeps the pool and the solver, on the central 16 x 16 pixels. ``CIFAR`` holds train.npy,
whose last 250 images are the validation split. Times leave out compiling.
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
from scsi_jax.evaluation import metrics
from scsi_jax.models.network import Network
from scsi_jax.models.network_route import plan
from scsi_jax.models.problem import read_problem
from scsi_jax.models.restorer import Restorer
from scsi_jax.training.sharding import place_state

CHANNELS = {
    "mask": lambda: channels.random_mask(0.5),
    "blur": lambda: channels.chain(channels.gaussian_blur(1.0), channels.gaussian_noise(0.025)),
    "noise": lambda: channels.gaussian_noise(0.1),
}
NETWORK = {"network.width": 16, "network.depth": 1, "network.multipliers": (1, 2)}
PAPER = {
    "schedule.turnover": 0,
    "schedule.corruptions": 2,
    "schedule.shrink": 0.0,
    "transport.solver": "euler",
    "transport.steps": 64,
    "train.endpoint_share": 0.0,
}
SWEEP = {
    "renewal 1/4": {"schedule.renewal": 1 / 4},
    "turnover 16": {"schedule.turnover": 16},
    "turnover 128": {"schedule.turnover": 128},
    "midpoint 2": {"transport.steps": 2},
    "midpoint 8": {"transport.steps": 8},
    "euler 8": {"transport.solver": "euler", "transport.steps": 8},
}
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
    model, truth = Restorer(Network(job.flow, state.ema)), x[-250:] / 255
    sample = model.restore(*held)
    return Result(
        steps * np.quantile(np.diff(ticks), 0.25) / _STEPS_PER_TIMING,
        metrics.psnr(model.posterior_mean(*held), truth),
        metrics.psnr(sample, truth),
        metrics.sharpness(sample, truth),
    )


def against_paper(x: np.ndarray, steps: int, turnover: int | None) -> None:
    channel = CHANNELS["mask"]()
    paper = train(x, channel, steps, PAPER)
    print(f"The paper's schedule, {steps} steps: {paper}", flush=True)
    for budget in (steps, 3 * steps // 2, 2 * steps, 3 * steps, 4 * steps):
        ours = train(x, channel, budget, {"schedule.turnover": turnover})
        print(
            f"The default, {budget} steps: {ours}; {paper.seconds / ours.seconds:.1f} times faster"
        )
        sharp = abs(ours.sharpness - 1) <= abs(paper.sharpness - 1) + 0.02
        if sharp and ours.sample >= paper.sample and ours.mean >= paper.mean:
            ratio = paper.seconds / ours.seconds
            record("Equal quality: times sooner", "The `:paper` schedule", ratio)
            return print("That budget matches both PSNRs, and the sharpness to 0.02.")
    return print("No budget matched both PSNRs and the sharpness.")


def sweep(x: np.ndarray, task: str, steps: int) -> None:
    """Each variant's time, over the time in which the default reaches its mean's PSNR."""
    curve, channel = [], CHANNELS[task]()
    for budget in (steps // 2, steps, 2 * steps):
        curve.append(train(x, channel, budget, {}))
        print(f"default, {budget} steps: {curve[-1]}", flush=True)
    scores, log_seconds = [r.mean for r in curve], np.log([r.seconds for r in curve])
    for name, overrides in SWEEP.items():
        found = train(x, channel, steps, overrides)
        ratio = found.seconds / np.exp(np.interp(found.mean, scores, log_seconds))
        bound = "over " if found.mean < scores[0] else "under " if found.mean > scores[-1] else ""
        print(f"{name}: {found}; {bound}{ratio:.2f} of the default's time", flush=True)
        record(f"`{task}`, {name}: share of the time {bound}".strip(), "The default", ratio)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("task", choices=("paper", *CHANNELS))
    parser.add_argument("--steps", type=int, help="by default 200 for paper, and otherwise 400")
    parser.add_argument("--turnover", type=int, help="for paper, in place of the default")
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)  # as the :small configs do
    images = np.load(args.folder / "train.npy")
    if args.task == "paper":
        against_paper(images, args.steps or 200, args.turnover)
    else:
        sweep(images[:, 8:24, 8:24], args.task, args.steps or 400)
