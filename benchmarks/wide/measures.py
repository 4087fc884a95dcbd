"""How far estimates, samples and intervals are from a known truth in many dimensions."""

import numpy as np
from jaxtyping import Float

Examples = Float[np.ndarray, "n *shape"]

_QUANTILES, _DIRECTIONS = 200, 64


def flat(examples: Examples) -> Float[np.ndarray, "n d"]:
    return np.asarray(examples, float).reshape(len(examples), -1)


def error(estimates: Examples, truth: Examples) -> float:
    """The squared error as a share of the variance, so that the truth's own mean scores 1."""
    truth = flat(truth)
    return float(np.sum((flat(estimates) - truth) ** 2) / np.sum((truth - truth.mean(0)) ** 2))


def distance(sample: Examples, truth: Examples) -> float:
    """A sliced 1-Wasserstein distance, in the truth's standard deviations.

    It is the larger of two means: over the single values, and over random directions that are
    multiplied by the truth's covariance. Those favour where the law varies, which in many
    dimensions a uniform direction would miss.
    """
    both = flat(sample), flat(truth)
    random = np.random.default_rng(0).normal(size=(both[1].shape[1], _DIRECTIONS))
    leading = np.cov(both[1], rowvar=False) @ random
    levels, found = np.linspace(0, 1, 2 * _QUANTILES + 1)[1::2], []
    for slices in (both, [rows @ leading for rows in both]):
        gaps = np.subtract(*(np.quantile(np.sort(rows.T), levels, axis=1) for rows in slices))
        found.append(np.mean(abs(gaps)) / np.mean(slices[1].std(0)))
    return float(np.max(found))


def covered(draws: Float[np.ndarray, "draws n *shape"], truth: Examples) -> np.ndarray:
    """Whether each value lies in the central 90% of its draws.

    Weibull's plotting positions make that chance 90% for few draws too. With NumPy's default, an
    exact posterior would cover 88% at 100 draws.
    """
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    return (low <= truth) & (truth <= high)
