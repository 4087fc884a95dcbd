"""The benchmark tasks of Vetter et al., "Sourcerer" (2024), github.com/mackelab/sourcerer.

Several laws of ``x`` explain each task's observations. So the figure is not a distance to the
source, but how well a classifier tells real ``y`` from re-simulated ones.
"""

import numpy as np
from numpy.random import Generator
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import KFold, cross_val_score

from benchmarks.laws.sources import Rows

ROWS = 10_000  # The paper fits to this many, and tests on as many fresh ones.


def two_moons(rng: Generator, x: Rows) -> Rows:
    arc = rng.normal(0.1, 0.01, len(x)) * np.exp(1j * np.pi * rng.uniform(-0.5, 0.5, len(x)))
    centre = np.column_stack([-abs(x[:, 0] + x[:, 1]), x[:, 1] - x[:, 0]]) / np.sqrt(2)
    return centre + np.column_stack([arc.real + 0.25, arc.imag])


def inverse_kinematics(rng: Generator, x: Rows) -> Rows:
    """The tip of an arm of three segments on a rail. Its angles jitter by 0.01 degrees."""
    first, second = rng.normal(x[:, 1:].cumsum(axis=1), np.radians(0.01), (2, len(x), 3))
    lengths = [0.5, 0.5, 1]
    return np.column_stack([x[:, 0] + np.sin(first) @ lengths, np.cos(second) @ lengths])


def slcp(rng: Generator, x: Rows) -> Rows:
    """Four points from a Gaussian whose mean, widths and correlation are set by ``x``."""
    mean, widths, correlation = x[:, None, :2], x[:, None, 2:4] ** 2, np.tanh(x[:, 4:])
    u, v = rng.normal(size=(2, len(x), 4))
    z = np.stack([u, correlation * u + np.sqrt(1 - correlation**2) * v], axis=-1)
    return rng.normal(mean + widths * z, np.sqrt(1e-3)).reshape(len(x), 8)


def gaussian_mixture(rng: Generator, x: Rows) -> Rows:
    return rng.normal(x, rng.choice([0.1, 1], (len(x), 1)))


def classifier_accuracy(real: Rows, simulated: Rows) -> float:
    """A default random forest's accuracy over five folds, as in the paper. The best is 0.5."""
    rows = (np.vstack([real, simulated]) - real.mean(axis=0)) / real.std(axis=0)
    is_real = np.arange(len(rows)) < len(real)
    forest, folds = RandomForestClassifier(random_state=1), KFold(5, shuffle=True, random_state=1)
    return float(cross_val_score(forest, rows, is_real, cv=folds).mean())
