"""Unfolding from a file of simulated pairs, whose law is half a std away from the true one.

The rival is the iterated reweighting of OmniFold (Andreassen et al., 2020), written here with
scikit-learn's classifiers. It is given the number of rounds that comes nearest to the truth.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.stats import norm
from sklearn.neural_network import MLPClassifier

import scsi_jax as scsi
from benchmarks.catalogues.study import Figure, Measures, Study, at_most, fit, means
from benchmarks.laws import instruments, sources
from benchmarks.laws.instruments import Simulator
from benchmarks.laws.measures import DRAWS, distance
from benchmarks.laws.sources import Law, Rows

Weights = Float[np.ndarray, " pair"]

_ROWS, _PAIRS, _ROUNDS = 10_000, 50_000, 5
_FEW_PAIRS, _EDGES = 800, [-np.inf, -1.2, -0.4, 0.4, 1.2, np.inf]


def _odds(seed: int, target: Rows, aim: Weights, source: Rows, start: Weights) -> Weights:
    """The ratio of two weighted samples' densities at the source's rows, from a classifier."""
    rows = (np.vstack([target, source]) - source.mean(axis=0)) / source.std(axis=0)
    weights = np.concatenate([aim / aim.sum(), start / start.sum()]) * len(rows) / 2
    network = MLPClassifier(
        (32, 32), batch_size=1000, learning_rate_init=3e-3, tol=2e-5, random_state=seed
    )
    network.fit(rows, np.arange(len(rows)) < len(target), sample_weight=weights)
    chances = network.predict_proba(rows[len(target) :])
    return chances[:, 1] / np.maximum(chances[:, 0], 1e-6)


def reweightings(seed: int, observed: Rows, x: Rows, y: Rows) -> Iterator[Weights]:
    """Each round weights the pairs to match in ``y``, then makes that a function of ``x``."""
    weights = even = np.ones(len(x))
    for _ in range(_ROUNDS):
        pulled = weights * _odds(seed, observed, np.ones(len(observed)), y, weights)
        weights = _odds(seed, x, pulled, x, even)
        yield weights / weights.sum()


def _data(law: Law, simulate: Simulator, rng: np.random.Generator) -> tuple[Rows, Rows, Rows, Rows]:
    observed, truth = simulate(rng, law(rng, _ROWS)), law(rng, DRAWS)
    x = law(rng, _PAIRS) + truth.std(axis=0) / 2
    return observed, x, simulate(rng, x), truth


def measure(law: Law, simulate: Simulator, seed: int) -> Measures:
    observed, x, y, truth = _data(law, simulate, np.random.default_rng(seed))
    model = fit(observed, scsi.channels.from_pairs(x, y), seed)
    return {
        "Distance": distance(model.generate(DRAWS), truth),
        "The simulated law's distance": distance(x, truth),
    }


def rival(law: Law, simulate: Simulator, seed: int) -> Measures:
    rng = np.random.default_rng(seed)
    observed, x, y, truth = _data(law, simulate, rng)
    samples = (rng.choice(x, DRAWS, p=weights) for weights in reweightings(seed, observed, x, y))
    return {"Reweighting's distance": min(distance(sample, truth) for sample in samples)}


def _figures(runs: list[Measures]) -> Iterator[Figure]:
    ours, start, theirs = means(Distance=at_most(0.07))(runs)
    yield from (ours, start, theirs)
    yield Figure("Ours over reweighting's", ours.found / theirs.found, most=1)


def _study(law: Law, simulate: Simulator) -> Study:
    return Study(partial(measure, law, simulate), _figures, rival=partial(rival, law, simulate))


def _detector(rng: np.random.Generator, x: Rows) -> Rows:
    """A bent response, with noise that grows with the signal."""
    return rng.normal(x + 0.3 * np.tanh(x[:, ::-1]) - 0.2, 0.4 + 0.1 * abs(x))


def _histogram(loses: bool, seed: int) -> Measures:
    """One experiment with fewer pairs than rows, so that their luck is most of the error."""

    def recorded(count: int, mean: float) -> tuple[Rows, Rows]:
        y = rng.normal(x := rng.normal(mean, 1, (count, 1)), 0.6)
        return x, np.where(loses & (rng.random(x.shape) > norm.cdf(0.5 + x / 3)), np.nan, y)

    rng = np.random.default_rng(seed)
    y, channel = recorded(_ROWS, 0)[1], scsi.channels.from_pairs(*recorded(_FEW_PAIRS, 0.2))
    found = fit(y[~np.isnan(y[:, 0])], channel, seed, replicas=20).histogram(_EDGES)
    return {"pulls": (found.counts - _ROWS * np.diff(norm.cdf(_EDGES))) / found.errors}


def _pulls(runs: list[Measures]) -> Iterator[Figure]:
    pulls = np.array([run["pulls"] for run in runs])
    yield Figure("RMS of a count's error over its error bar", np.sqrt(np.mean(pulls**2)), most=1.25)
    yield Figure("Share of the counts within 1.645 error bars", np.mean(abs(pulls) < 1.645), 0.85)


STUDIES = {
    "pairs_histogram": Study(partial(_histogram, False), _pulls, repeats=30),
    "pairs_histogram_with_misses": Study(partial(_histogram, True), _pulls, repeats=12),
    "pairs_normal": _study(sources.independent("normal"), instruments.gaussian(0.5)),
    "pairs_clusters": _study(sources.clusters([0.6, 0.4], 2, 1.5, 0.8), _detector),
}
