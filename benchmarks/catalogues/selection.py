"""A smooth selection that loses half of the rows, with pygmmis beside us if it is installed."""

import importlib.util
from functools import partial
from multiprocessing.pool import ThreadPool
from unittest import mock

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit

from benchmarks.catalogues.study import Measures, Study, at_most, fit, means
from benchmarks.laws import sources
from benchmarks.laws.measures import DRAWS, distance
from benchmarks.laws.sources import Law, Rows
from benchmarks.laws.xd import Mixture

_POPULATION = 10_000
_NOISE = 0.4


def _two_clouds(rng: np.random.Generator, n: int) -> Rows:
    return rng.normal(np.where(rng.random((n, 1)) < 0.6, [-0.8, 0], [1.2, 1.5]), [0.7, 0.5])


def _chance(y: Rows) -> Float[np.ndarray, " n"]:
    return expit(1.5 * y[:, 0])


def _detected(rng: np.random.Generator, y: Rows) -> Bool[np.ndarray, " n"]:
    return rng.random(len(y)) < _chance(y)


def _simulate(rng: np.random.Generator, x: np.ndarray) -> np.ndarray | None:
    y = rng.normal(x, _NOISE)
    return y if _detected(rng, y[None])[0] else None


def _pygmmis(y: Rows, components: int, seed: int) -> Mixture:
    import pygmmis

    def completeness(rows: Rows) -> Float[np.ndarray, " n"]:
        """Version 1.2.3 imputes the lost rows, and also divides the real rows' weights by this.

        That corrects twice, and gives distances above 0.2. So the real rows are called certain.
        """
        return np.ones(len(y)) if np.array_equal(rows, y) else _chance(rows)

    noise = _NOISE**2 * np.eye(2)
    mixture = pygmmis.GMM(K=components, D=2)
    shared = {"covar": noise, "w": 0.05, "tol": 1e-4, "rng": np.random.RandomState(seed)}
    pygmmis.fit(mixture, y, init_method="kmeans", **shared)  # A start that ignores the selection.
    mixture.covar *= 2
    pygmmis.fit(
        mixture,
        y,
        init_method="none",
        miniter=100,  # Its random imputations would trip the test of convergence far too early.
        maxiter=100,
        sel_callback=completeness,
        oversampling=4,
        covar_callback=partial(pygmmis.covar_callback_default, default=noise),
        **shared,
    )
    return Mixture(mixture.amp / mixture.amp.sum(), mixture.mean, mixture.covar)


def _data(law: Law, rng: np.random.Generator) -> tuple[Rows, Rows]:
    y, truth = rng.normal(law(rng, _POPULATION), _NOISE), law(rng, DRAWS)
    return y[_detected(rng, y)], truth


def rival(law: Law, components: int, seed: int) -> Measures:
    """pygmmis is told the selection function, the noise and a fitting number of components."""
    rng = np.random.default_rng(seed)
    y, truth = _data(law, rng)
    with mock.patch("multiprocessing.Pool", ThreadPool):  # Its own workers would have to fork.
        mixture = _pygmmis(y, components, seed)
    return {"pygmmis's distance": distance(mixture.sample(rng, DRAWS), truth)}


def measure(law: Law, seed: int) -> Measures:
    rng = np.random.default_rng(seed)
    y, truth = _data(law, rng)
    efficiency = _chance(rng.normal(truth, _NOISE)).mean()
    model = fit(y, _simulate, seed)
    return {
        "Distance to the population": distance(model.generate(DRAWS), truth),
        "Error of the efficiency": abs(model.efficiency - efficiency),
        "The detected rows' distance": distance(y, truth),
    }


def _study(law: Law, components: int) -> Study:
    figures = means(Distance=at_most(0.07), Error=at_most(0.05))
    theirs = partial(rival, law, components) if importlib.util.find_spec("pygmmis") else None
    return Study(partial(measure, law), figures, rival=theirs)


STUDIES = {"selection_clouds": _study(_two_clouds, 2), "selection_curve": _study(sources.curve, 5)}
