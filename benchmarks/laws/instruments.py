"""Simulators. Each takes ``(rng, x)`` for a batch, and returns ``y`` or ``(y, latent)``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.laws.sources import Rows

Simulator = Callable[[Generator, Rows], Any]


def gaussian(std: float, response: Callable[[Rows], Rows] = lambda x: x) -> Simulator:
    """Gaussian noise on a deterministic response."""
    return lambda rng, x: rng.normal(response(x), std)


def additive(distribution: str, *parameters: float, scale: float = 1) -> Simulator:
    """Noise from the method of `numpy.random.Generator` with that name."""
    return lambda rng, x: x + scale * getattr(rng, distribution)(*parameters, size=x.shape)


def flux_of(magnitude: Rows) -> Rows:
    return 10 ** (10 - magnitude.clip(0, 40) / 2.5)


def rotate(x: Rows, angle: float = 2.2) -> Rows:
    points = (x[:, 0] + 1j * x[:, 1]) * np.exp(1j * angle)
    return np.column_stack([points.real, points.imag])


def four_bands(x: Rows) -> Rows:
    """Four fluxes from a brightness and a colour."""
    return np.exp((x @ [[0.5, 0.5, 0.5, 0.5], [-0.6, -0.2, 0.2, 0.6]]).clip(-20, 20))


def crosstalk(x: Rows) -> Rows:
    return x @ [[0.2, 0.9, 0.3], [-0.3, 0.3, 1.0], [1.0, 0.2, -0.4]]


def counts(rng: Generator, rate: Rows) -> Rows:
    return rng.poisson(rate.clip(0, 1e6)).astype(float)


def successes(rng: Generator, chance: Rows) -> Rows:
    return rng.binomial(20, chance.clip(0, 1)).astype(float)


def reads(rng: Generator, log_rate: Rows) -> Rows:
    """Overdispersed counts, as in sequencing."""
    return counts(rng, np.exp(log_rate.clip(-20, 12)) * rng.gamma(10, 0.1, log_rate.shape))


def calorimeter(rng: Generator, energy: Rows) -> Rows:
    energy = energy.clip(0)
    return rng.normal(0.85 * energy, np.sqrt(energy * (1 + energy / 50)))


def inclination(rng: Generator, speed: Rows) -> Rows:
    """The speed along the line of sight, for an axis that points anywhere."""
    cosine = rng.random(speed.shape)
    return rng.normal(speed * np.sqrt(1 - cosine**2), 5)


def multiplicative(rng: Generator, x: Rows) -> Rows:
    return x * rng.lognormal(0, 0.3, x.shape)


def rounding(rng: Generator, x: Rows) -> Rows:
    return np.round(rng.normal(x, 0.3))


def saturation(rng: Generator, x: Rows) -> Rows:
    """A response that flattens, and a converter that cuts it off."""
    return rng.normal(255 * np.tanh(x / 4), 10).clip(0, 255)


def outliers(rng: Generator, x: Rows) -> Rows:
    """One row in ten has nothing to do with its source."""
    return np.where(rng.random((len(x), 1)) < 0.1, rng.uniform(-8, 8, x.shape), rng.normal(x, 0.3))


def parallax(rng: Generator, distance: Rows) -> Rows:
    return rng.normal(1 / distance.clip(0.01), 0.05)


def waiting_times(rng: Generator, lifetime: Rows) -> Rows:
    """Five decays of each source."""
    return lifetime.clip(0) * rng.exponential(size=(len(lifetime), 5))


def drawn_error_bars(rng: Generator, x: Rows) -> tuple[Rows, Rows]:
    std = rng.lognormal(-0.7, 0.6, x.shape)
    return rng.normal(x, std), std


def missing(rng: Generator, x: Rows) -> tuple[Rows, Rows]:
    """Three values in ten are lost, and the latent says which were seen."""
    seen = (rng.random(x.shape) < 0.7).astype(float)
    return seen * rng.normal(x, 0.3), seen


def projection(rng: Generator, x: Rows) -> tuple[Rows, Rows]:
    """One component of each vector, along a random direction that is returned."""
    direction = rng.normal(size=x.shape)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    return rng.normal(np.sum(direction * x, axis=1, keepdims=True), 0.1), direction
