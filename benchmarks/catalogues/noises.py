"""Error bars that are not plain bells, against the Bayes estimate that knows the true law."""

from collections.abc import Callable

import numpy as np
from scipy import stats

import scsi_jax as scsi
from benchmarks.catalogues.study import Measures, Study, fit, means
from benchmarks.laws.measures import DRAWS, distance
from benchmarks.laws.sources import Rows
from benchmarks.laws.xd import Mixture

_ROWS, _FREEDOM = 3_000, 3
_PEAKS = Mixture(np.array([0.6, 0.4]), np.array([[-1.0], [1.5]]), np.full((2, 1, 1), 0.25))
_CLOUDS = Mixture(
    np.array([0.6, 0.4]),
    np.array([[0, 0], [2.5, 1]]),
    np.array([[[1, 0.5], [0.5, 0.8]], [[0.4, -0.2], [-0.2, 0.6]]]),
)


def _bayes(y: Rows, density_of_error: Callable[[Rows], Rows]) -> Rows:
    """The posterior mean under the two peaks, by quadrature. The error is ``y - x``."""
    grid = np.linspace(-4, 4.5, 1000)
    prior = _PEAKS.weights @ stats.norm.pdf(grid, _PEAKS.means, _PEAKS.covs[:, 0] ** 0.5)
    posterior = prior * density_of_error(y - grid)
    return (posterior @ grid / posterior.sum(axis=1))[:, None]


def _scores(model: scsi.Model, law: Mixture, x: Rows, ours: Rows, bayes: Rows) -> Measures:
    truth = law.sample(np.random.default_rng(0), DRAWS)
    return {
        "Distance": distance(model.generate(DRAWS), truth),
        "Error over Bayes's": np.sum((ours - x) ** 2) / np.sum((bayes - x) ** 2),
    }


def asymmetric(seed: int) -> Measures:
    """The upper bar is three times the lower one."""
    rng = np.random.default_rng(seed)
    x, minus = rng.permutation(_PEAKS.sample(rng, _ROWS)), rng.uniform(0.2, 0.5, (_ROWS, 1))
    known, z = {"minus": minus, "plus": 3 * minus}, rng.normal(size=x.shape)
    y = x + z * np.where(z > 0, minus, 3 * minus)
    bayes = _bayes(y, lambda error: stats.norm.pdf(error, 0, np.where(error > 0, minus, 3 * minus)))
    model = fit(y, scsi.channels.error_bars(), seed, known=known)
    return _scores(model, _PEAKS, x, model.posterior_mean(y, known=known), bayes)


def heavy_tails(seed: int) -> Measures:
    rng = np.random.default_rng(seed)
    x, scale = rng.permutation(_PEAKS.sample(rng, _ROWS)), rng.uniform(0.3, 1, (_ROWS, 1))
    y = x + scale * rng.standard_t(_FREEDOM, x.shape)
    bayes = _bayes(y, stats.t(_FREEDOM, scale=scale).pdf)
    model = fit(y, scsi.channels.error_bars(_FREEDOM), seed, known=scale)
    return _scores(model, _PEAKS, x, model.posterior_mean(y, known=scale), bayes)


def covariances(seed: int) -> Measures:
    """Each row's errors have a covariance of their own, and most are strongly correlated."""
    rng = np.random.default_rng(seed)
    x, root = rng.permutation(_CLOUDS.sample(rng, _ROWS)), rng.normal(0, 0.6, (_ROWS, 2, 2))
    y, known = x + (root @ rng.normal(size=(_ROWS, 2, 1)))[..., 0], root @ root.mT
    model = fit(y, scsi.channels.error_bars(), seed, known=known)
    ours, bayes = model.posterior_mean(y, known=known), _CLOUDS.posterior_mean(y, known)
    return _scores(model, _CLOUDS, x, ours, bayes)


STUDIES = {
    study.__name__: Study(study, means()) for study in (asymmetric, heavy_tails, covariances)
}
