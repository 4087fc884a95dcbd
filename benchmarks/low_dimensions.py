"""The accuracy of `fit`, with its defaults, on laws whose right answer is known.

Run it as ``python benchmarks/low_dimensions.py moons gaussian verdict``. Each seed draws
its own training data, and each figure is taken on fresh examples.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import scsi_jax as scsi
from scsi_jax.experiments.data.synthetic import moons_width, two_moons

Fit = Callable[..., scsi.Model]


def _noisy_moons(count: int, noise: float, rng: np.random.Generator) -> np.ndarray:
    return two_moons(count, int(rng.integers(2**31))) + noise * rng.normal(size=(count, 2))


def _arm_width(model: scsi.Model, noise: float, rng: np.random.Generator) -> str:
    restored = model.restore(_noisy_moons(20_000, noise, rng))
    return f"arm width {moons_width(restored) / moons_width(two_moons(100_000, 0)):.3f}"


def moons(rng: np.random.Generator, fit: Fit, noise: float = 1.0) -> str:
    """Two moons under noise 1: the arms' width as a share of the truth's."""
    model = fit(_noisy_moons(10_000, noise, rng), scsi.channels.gaussian_noise(noise))
    return _arm_width(model, noise, rng)


def verdict(rng: np.random.Generator, fit: Fit) -> str:
    """Two moons under noise 0.5: the width, and the check of a good and of two bad models."""
    y, held_out = (_noisy_moons(count, 0.5, rng) for count in (10_000, 2_000))
    right, wrong = map(scsi.channels.gaussian_noise, (0.5, 1.5))
    models = {
        "good": fit(y, right),
        "untrained": fit(y, right, steps=0),
        "wrong simulator": fit(y, wrong),
    }
    p_values = [f"{name} p={model.check(held_out).p_value:.3f}" for name, model in models.items()]
    return ", ".join([_arm_width(models["good"], 0.5, rng), *p_values])


def gaussian(rng: np.random.Generator, fit: Fit) -> str:
    """An 8-D Gaussian under noise 1: the covariance's error, and the mean's against Bayes."""
    root = np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.sqrt(np.geomspace(0.25, 4, 8))
    cov, x = root @ root.T, rng.normal(size=(70_000, 8)) @ root.T
    y = x + rng.normal(size=x.shape)
    model = fit(y[:20_000], scsi.channels.gaussian_noise(1.0))
    x, y = x[20_000:], y[20_000:]
    error = np.linalg.norm(np.cov(model.restore(y).T) - cov) / np.linalg.norm(cov)
    bayes = np.mean((y @ np.linalg.solve(cov + np.eye(8), cov) - x) ** 2)
    ratio = np.mean((model.posterior_mean(y) - x) ** 2) / bayes
    return f"covariance error {error:.3f}, squared error {ratio:.3f} of Bayes"


def instrument(rng: np.random.Generator, fit: Fit) -> str:
    """The two clusters and the distorting instrument of docs/your-data.md."""
    channel = scsi.channels.from_jax(
        lambda key, x: x + 0.1 * x**3 + 0.5 * jax.random.laplace(key, x.shape)
    )
    x = 0.4 * rng.normal(size=(30_000, 2))
    x[:, 0] += rng.choice([-1.5, 1.5], len(x), p=[0.6, 0.4])
    y = x + 0.1 * x**3 + rng.laplace(0, 0.5, x.shape)
    restored = fit(y[:10_000], channel).restore(y[10_000:])
    left = restored[:, 0] < 0
    widths = np.concatenate([restored[left].std(axis=0), restored[~left].std(axis=0)]) / 0.4
    return f"weight {left.mean():.3f}, widths {np.round(widths, 3)}"


def main() -> None:
    tasks = {task.__name__: task for task in (moons, verdict, gaussian, instrument)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+", choices=tasks)
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--network", action="store_true", help="in place of a mixture")
    args = parser.parse_args()
    for name in args.tasks:
        for seed in range(args.first_seed, args.first_seed + args.seeds):
            start = time.perf_counter()
            overrides = {"network.name": "mlp"} if args.network else None
            fit = partial(scsi.fit, seed=seed, overrides=overrides, progress=False)
            result = tasks[name](np.random.default_rng([2025, seed]), fit)
            print(
                f"{name}, seed {seed}: {result} ({time.perf_counter() - start:.0f} s)", flush=True
            )


if __name__ == "__main__":
    main()
