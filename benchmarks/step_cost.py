"""A training step of the paper's U-Net on the default schedule, against one on the paper's.

Run it as ``python benchmarks/step_cost.py``. The images are random: only their shape matters.
"""

import argparse
import time

import jax
import numpy as np

import scsi_jax as scsi
from scsi_jax.config.channels import build_channel
from scsi_jax.config.loading import load_config
from scsi_jax.config.schema import recipe_overrides
from scsi_jax.fitting import read_observations
from scsi_jax.training.job import self_consistent_job
from scsi_jax.training.preparation import prepare
from scsi_jax.training.sharding import place_state


def seconds_per_step(name: str, batch_size: int, side: int, repeats: int) -> float:
    config = load_config(name)
    config.train.batch_size = batch_size
    channel = build_channel(config)
    x = np.random.default_rng(0).random((64, side, side, 3))
    observations = read_observations(*scsi.observe(jax.random.key(0), channel, x), channel)
    drift = prepare(observations, channel, recipe_overrides(config), seed=0)
    job = self_consistent_job(drift, observations, seed=0)
    state = place_state(job.initial_state(), job.mesh)
    job.compiled.lower(state, job.batches(0), 1).compile()

    times = []
    for step in range(repeats):
        start = time.perf_counter()
        state, _ = jax.block_until_ready(job.advance(state, step, 1))
        times.append(time.perf_counter() - start)
    print(f"{name}: restores {job.rows_per_step} a step, {np.round(times, 2)} s", flush=True)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch-size", type=int, default=16, help="a multiple of 16")
    parser.add_argument("--side", type=int, default=32, help="of the images, in pixels")
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    sizes = args.batch_size, args.side, args.repeats
    default, paper = (seconds_per_step(f"cifar_mask{size}", *sizes) for size in ("", ":paper"))
    print(f"A default step is {paper / default:.1f} times faster than a :paper step.")


if __name__ == "__main__":
    main()
