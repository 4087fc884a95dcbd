"""Clean laws. Each is a function ``(rng, n)`` that returns ``n`` rows."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

Rows = Float[np.ndarray, "n d"]
Law = Callable[[Generator, int], Rows]


def independent(distribution: str, *parameters: float, columns: int = 1, shift: float = 0) -> Law:
    """Independent columns from the method of `numpy.random.Generator` with that name."""
    return lambda rng, n: shift + getattr(rng, distribution)(*parameters, size=(n, columns))


def normal(mean: Sequence[float], cov: Sequence[Sequence[float]]) -> Law:
    return lambda rng, n: rng.multivariate_normal(mean, cov, n)


def two_peaks(major: float, minor: float, width: float) -> Law:
    """Gaussian peaks that hold 60% and 40% of the rows."""

    def draw(rng: Generator, n: int) -> Rows:
        in_major = rng.random((n, 1)) < 0.6
        return rng.normal(np.where(in_major, major, minor), width)

    return draw


def clusters(weights: Sequence[float], columns: int, spread: float, width: float) -> Law:
    """Round Gaussian clusters about fixed centres."""
    centres = np.random.default_rng(1).normal(0, spread, (len(weights), columns))
    return lambda rng, n: rng.normal(centres[rng.choice(len(weights), n, p=weights)], width)


def spike_and_slab(rng: Generator, n: int) -> Rows:
    """Seven effects in ten are exactly zero."""
    is_real = rng.random((n, 1)) >= 0.7
    return is_real * rng.normal(0, 2, (n, 1))


def line(rng: Generator, n: int) -> Rows:
    """A slope of 1.5, with a scatter of 0.4 about it."""
    abscissa = rng.normal(size=n)
    return np.column_stack([abscissa, rng.normal(1.5 * abscissa, 0.4)])


def curve(rng: Generator, n: int) -> Rows:
    """A sine whose scatter grows from 0.15 to 0.55."""
    abscissa = rng.uniform(-2, 2, n)
    return np.column_stack([abscissa, rng.normal(np.sin(1.5 * abscissa), 0.35 + abscissa / 10)])


def ring(rng: Generator, n: int) -> Rows:
    points = np.exp(1j * rng.uniform(0, 2 * np.pi, n)) * rng.normal(2, 0.25, n)
    return np.column_stack([points.real, points.imag])


def bananas(rng: Generator, n: int) -> Rows:
    """Five independent pairs, each bent along a parabola."""
    along, across = np.moveaxis(rng.normal(size=(n, 5, 2)), -1, 0)
    return np.stack([along, (across + along**2 - 1) / 2], axis=-1).reshape(n, 10)


def factors(columns: int, rank: int) -> Law:
    """A Gaussian with a few strong directions."""
    loadings = np.random.default_rng(2).normal(0, rank**-0.5, (rank, columns))
    return lambda rng, n: rng.normal(rng.normal(size=(n, rank)) @ loadings, 0.5)


def skewed(columns: int, correlation: float, skew: float = 0.5) -> Law:
    """A log-normal law whose logarithms are correlated less the further apart their columns."""
    lags = abs(np.subtract.outer(np.arange(columns), np.arange(columns)))
    return lambda rng, n: np.exp(skew * normal([0] * columns, correlation**lags)(rng, n))


def funnel(rng: Generator, n: int) -> Rows:
    """The first column sets the spread of the other two."""
    x = rng.normal(size=(n, 3))
    x[:, 1:] *= np.exp(x[:, :1] / 2)
    return x


def spiral(rng: Generator, n: int) -> Rows:
    turn = rng.uniform(0.5, 3, n)
    points = turn * np.exp(3j * turn)
    return rng.normal(np.column_stack([points.real, points.imag]), 0.15)


def triangle(rng: Generator, n: int) -> Rows:
    """Two of three shares that add up to one."""
    return rng.dirichlet([1, 2, 1], n)[:, :2]


def stream(rng: Generator, n: int) -> Rows:
    """A thin stream of one row in five, across a broad background."""
    along = rng.normal(size=(n, 1))
    thin = rng.normal(along * [1.5, 1, -0.5, 0] + [0, 1, 1, 1.5], 0.2)
    return np.where(rng.random((n, 1)) < 0.2, thin, rng.normal(0, 1.2, (n, 4)))


def power_law(rng: Generator, n: int) -> Rows:
    """A density that falls as ``x ** -2.35`` between 1 and 30, as the masses of stars do."""
    return rng.uniform(30**-1.35, 1, (n, 1)) ** (-1 / 1.35)


def resonance(rng: Generator, n: int) -> Rows:
    """A narrow peak of one row in five, on a falling background."""
    peak, background = rng.normal(90, 4, (n, 1)), 40 + rng.exponential(40, (n, 1))
    return np.where(rng.random((n, 1)) < 0.2, peak, background)


def scaled(law: Law, scale: Sequence[float] | float, shift: Sequence[float] | float = 0) -> Law:
    return lambda rng, n: law(rng, n) * scale + shift
