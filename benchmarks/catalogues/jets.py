"""Unfolding jets' momenta from simulated pairs, beside iterative Bayesian unfolding.

Half of the pairs play the observations, and their particle-level histogram is the truth. The other
half are the simulation, either as they are or thinned to a softer spectrum. The rival starts from
the simulation's law, and is given the number of iterations that comes nearest to the truth.
"""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import scsi_jax as scsi
from benchmarks.catalogues.study import Figure, Measures, fit, graded, means
from benchmarks.laws.sources import Rows

_BINS, _MOST_ITERATIONS = 30, 50
_SIMULATIONS = {"the true spectrum": 0.0, "a softer spectrum": 1.0}  # slopes of the thinning


def _halves(path: Path, seed: int, slope: float) -> tuple[Rows, Rows, Rows, Rows]:
    """The truth and its observations, and the simulated ``x`` and ``y``."""
    rng = np.random.default_rng(seed)
    with np.load(path) as file:
        pairs = rng.permutation(np.column_stack([file["particle"], file["detector"]]))
    real, made = np.array_split(pairs.astype(float), 2)
    made = made[rng.random(len(made)) < np.exp(-slope * made[:, 0] / (2 * made[:, 0].std()))]
    return real[:, :1], real[:, 1:], made[:, :1], made[:, 1:]


def _bins(truth: Rows, x: Rows) -> np.ndarray:
    """Of equal width over the middle 99% of the truth, with the rest in the outermost."""
    edges = np.linspace(*np.quantile(truth, [0.005, 0.995]), _BINS + 1)
    return np.searchsorted(edges[1:-1], x[:, 0])


def _shares(truth: Rows, x: Rows) -> np.ndarray:
    return np.bincount(_bins(truth, x), minlength=_BINS) / len(x)


def _distance(truth: Rows, shares: np.ndarray) -> float:
    return float(abs(shares - _shares(truth, truth)).sum() / 2)


def _iterates(truth: Rows, observed: Rows, x: Rows, y: Rows) -> Iterator[np.ndarray]:
    joint = np.full((_BINS, _BINS), 1e-9)
    np.add.at(joint, (_bins(truth, y), _bins(truth, x)), 1)
    response, shares, found = joint / joint.sum(0), _shares(truth, x), _shares(truth, observed)
    while True:
        yield (shares := shares * (found / (response @ shares) @ response))


def measure(path: Path, seed: int) -> Measures:
    found = {}
    for name, slope in _SIMULATIONS.items():
        truth, observed, x, y = _halves(path, seed, slope)
        model = fit(observed, scsi.channels.from_pairs(x, y), seed)
        ours = _shares(truth, model.generate(400_000))
        found[f"Total variation, from {name}"] = _distance(truth, ours)
        iterates = itertools.islice(_iterates(truth, observed, x, y), _MOST_ITERATIONS)
        found[f"Unfolding's, from {name}"] = min(_distance(truth, each) for each in iterates)
        found |= graded(model, f"from {name}")
    return found


def figures(runs: list[Measures]) -> Iterator[Figure]:
    figures = list(means()(runs))
    for name in _SIMULATIONS:
        ours, theirs, *verdict = (figure for figure in figures if figure.name.endswith(name))
        yield from (ours._replace(most=theirs.found), theirs, *verdict)
