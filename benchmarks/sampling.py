"""Generators and posteriors in two dimensions, by the default networks, against closed forms.

python benchmarks/sampling.py lifted --seeds 3
"""

import argparse
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import scsi_jax as scsi

COUNT, NOISE = 10_000, 0.7
MEAN, COVARIANCE = np.array([1.0, -0.5]), np.array([[1.0, 0.6], [0.6, 0.8]])
MATRIX = np.array([[1.0, 0.3], [-0.4, 0.9], [0.5, 0.5]])


def _fit(y: np.ndarray, channel: scsi.Channel, seed: int, **others: Any) -> scsi.Model:
    network = {"network.name": "mlp"}  # By default these tables would get a mixture.
    return scsi.fit(y, channel, seed=seed, overrides=network, progress=False, **others)


def gaussian_posterior(seed: int, matrix: np.ndarray, fit: object) -> dict[str, object]:
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal(MEAN, COVARIANCE, COUNT + 2000)
    y = x @ matrix.T + NOISE * rng.normal(size=(len(x), len(matrix)))
    draws = fit(y[:COUNT]).sample(y[COUNT:], 200)

    exact = np.linalg.inv(np.linalg.inv(COVARIANCE) + matrix.T @ matrix / NOISE**2)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    return {
        "90% coverage": np.mean((low < x[COUNT:]) & (x[COUNT:] < high), axis=0),
        "std over exact": np.sqrt(draws.var(axis=0, ddof=1).mean(axis=0) / np.diag(exact)),
    }


def lifted(seed: int) -> dict[str, object]:
    """A correlated Gaussian through a 3x2 matrix and noise."""
    project = scsi.channels.from_jax(lambda key, x: jnp.asarray(MATRIX) @ x)
    channel = scsi.channels.chain(project, scsi.channels.gaussian_noise(NOISE))
    return gaussian_posterior(seed, MATRIX, lambda y: _fit(y, channel, seed, signal_shape=(2,)))


def posterior(seed: int) -> dict[str, object]:
    """The same Gaussian under noise alone: ``fit``, then ``fit_posterior``."""
    channel = scsi.channels.gaussian_noise(NOISE)

    def fit(y: np.ndarray) -> scsi.Posterior:
        restored = _fit(y, channel, seed).restore(y)
        return scsi.fit_posterior(restored, channel, seed=seed, progress=False)

    return gaussian_posterior(seed, np.eye(2), fit)


def clusters(seed: int) -> dict[str, object]:
    """Two clusters of std 0.4 at ±1.5 on the first axis: ``fit``, then ``fit_generator``."""
    rng, channel = np.random.default_rng(seed), scsi.channels.gaussian_noise(NOISE)
    x = 0.4 * rng.normal(size=(COUNT, 2))
    x[:, 0] += np.where(rng.random(COUNT) < 0.6, 1.5, -1.5)
    y = x + NOISE * rng.normal(size=x.shape)
    restored = _fit(y, channel, seed).restore(y)
    new = scsi.fit_generator(restored, seed=seed, progress=False).sample(20_000)
    right = new[:, 0] > 0
    widths = np.concatenate([new[right].std(axis=0), new[~right].std(axis=0)])
    return {"weight (0.6)": right.mean(), "widths over true": widths / 0.4}


def sign(seed: int) -> dict[str, object]:
    """``y = |x| + noise``, for clusters at −2 and 1, with 0 and with 20 clean examples."""
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((COUNT + 2020, 1)) < 0.7, -2.0, 1.0)
    x += 0.15 * rng.normal(size=x.shape)
    channel = scsi.channels.from_jax(lambda key, x: abs(x) + 0.1 * jax.random.normal(key, x.shape))
    y, _ = scsi.observe(jax.random.key(seed), channel, x)
    found, test = {}, slice(COUNT, -20)
    for name, clean in (("none", None), ("20", x[-20:])):
        model = _fit(y[:COUNT], channel, seed, clean=clean)
        found[f"right sign with {name} clean"] = np.mean(model.restore(y[test]) * x[test] > 0)
    return found


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (lifted, posterior, clusters, sign)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    for seed in range(args.first_seed, args.first_seed + args.seeds):
        start, found = time.monotonic(), tasks[args.task](seed)
        figures = "; ".join(f"{name} {np.round(value, 3)}" for name, value in found.items())
        print(f"Seed {seed}: {figures}; {time.monotonic() - start:.0f} s", flush=True)
