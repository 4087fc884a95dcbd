"""How far a sample is from a known law."""

import numpy as np

from benchmarks.laws.sources import Rows

DRAWS = 50_000  # The size of each sample that is compared.


def distance(sample: Rows, truth: Rows) -> float:
    """The sliced 1-Wasserstein distance, in the truth's standard deviations.

    Both samples are whitened by the truth, and compared at 500 quantiles along 128 directions.
    """
    directions = np.random.default_rng(0).normal(size=(truth.shape[1], 128))
    directions /= np.linalg.norm(directions, axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(truth, rowvar=False)))
    directions = (axes * variances**-0.5) @ directions

    def quantiles(rows: Rows) -> Rows:
        ordered = np.sort(directions.T @ rows.reshape(len(rows), -1).T)
        below, share = np.divmod(np.linspace(0.001, 0.999, 500) * (len(rows) - 1), 1)
        low, high = ordered[:, below.astype(int)], ordered[:, below.astype(int) + 1]
        return low + share * (high - low)

    return float(np.mean(abs(quantiles(sample) - quantiles(truth))))


def scatter(sample: Rows) -> float:
    """The std of the second column about its least-squares line on the first."""
    abscissa, ordinate = sample.T
    return float(np.std(ordinate - np.polyval(np.polyfit(abscissa, ordinate, 1), abscissa)))
