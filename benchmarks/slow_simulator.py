"""How much a pool of workers speeds up a slow simulator, and what a fast one costs per example.

Run it as ``python benchmarks/slow_simulator.py``.
"""

import time

import jax
import numpy as np

from scsi_jax import observe
from scsi_jax.channels import Channel, from_numpy

BATCH = 128


def cheap(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return x + 0.1 * x**3 + rng.laplace(0, 0.5, x.shape)


def sleeper(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    time.sleep(0.01)
    return cheap(rng, x)


def seconds_per_batch(channel: Channel, repeats: int) -> float:
    """The median time of a compiled call."""
    run = jax.jit(lambda key, x: observe(key, channel, x))
    key, x, times = jax.random.key(0), np.ones((BATCH, 2), np.float32), []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(run(key, x))
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def main() -> None:
    one, many, default = (
        seconds_per_batch(from_numpy(sleeper, workers=workers), 3) for workers in (1, 16, None)
    )
    print(f"10 ms per example, batch {BATCH}")
    print(f"  1 worker:   {one:.3f} s")
    print(f"  16 workers: {many:.3f} s, {one / many:.1f} times faster")
    print(f"  default:    {default:.3f} s")
    print("Microseconds per example")
    for name, channel in {
        "identity": from_numpy(lambda rng, x: x),
        "cubic with Laplace noise": from_numpy(cheap),
        "the same, batched": from_numpy(cheap, batched=True),
    }.items():
        print(f"  {name}: {1e6 * seconds_per_batch(channel, 200) / BATCH:.1f}")


if __name__ == "__main__":
    main()
