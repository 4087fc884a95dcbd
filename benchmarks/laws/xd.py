"""Extreme deconvolution (Bovy, Hogg and Roweis, 2011): a Gaussian mixture under Gaussian noise.

Given component ``k``, a row with noise covariance ``S`` has ``y ~ N(m_k, V_k + S)``. EM fits the
weights, means and covariances, and the Bayesian information criterion chooses their number.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from benchmarks.laws.sources import Rows

# One covariance for all rows, or one for each.
Noise = Float[np.ndarray, "#n d d"]

_SIZES = (1, 2, 3, 4, 6, 9, 13)
_MOST_STEPS = 300
_LEAST_GAIN = 0.01  # In the log-likelihood of all rows.


class Mixture(NamedTuple):
    weights: Float[np.ndarray, " k"]
    means: Float[np.ndarray, "k d"]
    covs: Float[np.ndarray, "k d d"]

    def sample(self, rng: np.random.Generator, n: int) -> Rows:
        parts = zip(self.means, self.covs, rng.multinomial(n, self.weights), strict=True)
        return np.vstack([rng.multivariate_normal(*part) for part in parts])

    def posterior_mean(self, y: Rows, noise: Noise) -> Rows:
        posterior = _condition(self, y, noise)
        return np.einsum("kn,knd->nd", posterior.shares, posterior.means)


class _Posterior(NamedTuple):
    log_likelihood: float  # Up to a constant.
    shares: Float[np.ndarray, "k n"]
    means: Float[np.ndarray, "k n d"]
    covs: Float[np.ndarray, "k #n d d"]


def _condition(mixture: Mixture, y: Rows, noise: Noise) -> _Posterior:
    covs = mixture.covs[:, None]
    precisions = np.linalg.inv(covs + noise)
    residuals = y - mixture.means[:, None]
    if len(noise) == 1:
        scores = residuals @ precisions[:, 0]
    else:
        scores = np.einsum("knd,knde->kne", residuals, precisions)
    misfits = np.einsum("knd,knd->kn", scores, residuals) - np.linalg.slogdet(precisions)[1]
    joint = np.log(mixture.weights)[:, None] - misfits / 2
    marginal = logsumexp(joint, axis=0)
    means = mixture.means[:, None] + scores @ mixture.covs
    shares = np.exp(joint - marginal) + 1e-12
    return _Posterior(marginal.sum(), shares, means, covs - covs @ precisions @ covs)


def _maximise(posterior: _Posterior) -> Mixture:
    totals = posterior.shares.sum(axis=1)
    shares = posterior.shares / totals[:, None]
    means = (shares[:, None] @ posterior.means)[:, 0]
    centred = posterior.means - means[:, None]
    between = (centred.mT * shares[:, None]) @ centred
    shared = posterior.covs.shape[1] == 1
    within = posterior.covs[:, 0] if shared else np.einsum("kn,knde->kde", shares, posterior.covs)
    return Mixture(totals / totals.sum(), means, between + within)


def _fit_size(rng: np.random.Generator, y: Rows, noise: Noise, k: int) -> tuple[float, Mixture]:
    """The criterion and the fit for ``k`` components, which start at random rows."""
    n, d = y.shape
    cov = np.cov(y, rowvar=False).reshape(1, d, d) * k ** (-1 / d)
    mixture = Mixture(np.ones(k) / k, y[rng.choice(n, k, replace=False)], cov.repeat(k, axis=0))
    best = -np.inf
    for _ in range(_MOST_STEPS):
        posterior = _condition(mixture, y, noise)
        if posterior.log_likelihood < best + _LEAST_GAIN:
            break
        best, mixture = posterior.log_likelihood, _maximise(posterior)
    parameters = k * (d + 1) * (d + 2) / 2
    return parameters * np.log(n) - 2 * best, mixture


def extreme_deconvolution(rng: np.random.Generator, y: Rows, noise: Noise) -> Mixture:
    """Try ever larger mixtures until the criterion has worsened twice running."""
    criteria, mixtures = [], []
    for size in _SIZES:
        criterion, mixture = _fit_size(rng, y, noise, size)
        criteria.append(criterion)
        mixtures.append(mixture)
        if len(criteria) >= 3 and np.all(np.diff(criteria[-3:]) > 0):
            break
    return mixtures[np.argmin(criteria)]
