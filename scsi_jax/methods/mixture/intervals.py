"""Bootstrap intervals for any statistic of a law, and its histogram, from its replicas."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from scsi_jax.arrays import as_real
from scsi_jax.methods.histogram import Histogram, Quantity
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.mixture import Mixture, members
from scsi_jax.methods.mixture.resolution import Tilts
from scsi_jax.methods.mixture.rows import Signals, generator

_DRAWS = 2**15  # Sobol points, whose error is far below that of any table of as many rows
_PARTS = np.geomspace(1, _DRAWS // 8, 48).astype(int)  # the rows in each of `_extreme_samples`


class Population(NamedTuple):
    """How many objects the rows stand for, with those that were missed.

    Attributes:
        size: Their number under the law, in the unit of the rows' weights.
        error: Its relative standard error, from the luck of how many were detected.
        factors: The number under each replica, over ``size``.
    """

    size: float
    error: float
    factors: Float[np.ndarray, " replica"]


def _samples(law: FittedMixture, replicas: Mixture) -> Iterator[Signals]:
    """One of the law, and one of each replica with the covariates of a bootstrap of its own."""
    yield law.sample(generator(0), _DRAWS, even=True)
    for i, share in enumerate(np.eye(len(replicas.share))):
        rng, count = generator(i), len(law.covariate_rows)
        rows = law.covariate_rows[rng.integers(max(count, 1), size=count)]
        replica = law._replace(mixture=members(replicas, share), covariate_rows=rows)
        yield replica.sample(rng, _DRAWS, even=True)


def _extreme_samples(samples: list[Signals]) -> Iterator[Signals]:
    """Samples of the usual size that repeat few rows, and so take a statistic to its extremes."""
    rng, x = generator(0), samples[0]
    parts = [x[[row]] for row in (*x.argmin(axis=0), *x.argmax(axis=0))]
    parts += [rng.choice(sample, size) for size, sample in zip(_PARTS, itertools.cycle(samples))]
    return (np.resize(part, x.shape) for part in parts)


def interval(
    law: FittedMixture,
    replicas: Mixture,
    tilts: Tilts | None,
    statistic: Callable[[Signals], Any],
    level: float,
) -> tuple[Any, Any]:
    """The law's own value, give or take Student's multiple of the replicas' RMS gap from it.

    What each tilt does to the statistic is added in quadrature.

    An end stands if the statistic reaches it on some sample, and is otherwise the nearest value
    that it does reach. So the interval of a share stays in [0, 1], and that of a width above 0.
    """
    samples = list(_samples(law, replicas))
    count = len(samples)
    samples += tilts.applied(samples[0]) if tilts else ()
    values = np.array([as_real(statistic(x), "The result of statistic", float) for x in samples])
    middle, squares = values[0], (values - values[0]) ** 2
    variance = squares[1:count].mean(axis=0) + squares[count:].sum(axis=0)
    reach = scipy.stats.t.ppf((1 + level) / 2, count - 1) * np.sqrt(variance)
    low, high, least, most = middle - reach, middle + reach, values.min(0), values.max(0)
    for x in _extreme_samples(samples):
        if not np.any((low < least) | (high > most)):
            break
        # The statistic may be undefined on such a sample, which then shows nothing.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
            value = np.asarray(statistic(x), float).reshape(middle.shape)
            least, most = np.fmin(least, value), np.fmax(most, value)
    return np.maximum(low, least)[()], np.minimum(high, most)[()]


def histogram(
    law: FittedMixture,
    replicas: Mixture,
    tilts: Tilts | None,
    population: Population,
    quantity: Quantity,
    edges: np.ndarray,
) -> Histogram:
    """The covariance is that of the replicas about the law, with what each tilt does added."""

    def shares_of(x: Signals) -> np.ndarray:
        return np.histogram(quantity(x), edges)[0] / len(x)

    samples = _samples(law, replicas)
    shares = shares_of(own := next(samples))
    others = np.array([shares_of(x) for x in samples])
    tilted = np.reshape(
        [shares_of(x) - shares for x in tilts.applied(own)] if tilts else [], (-1, len(shares))
    )

    def covariance(found: np.ndarray) -> np.ndarray:
        return (found - shares).T @ (found - shares) / len(found) + tilted.T @ tilted

    size, error, factors = population
    of_counts = covariance(factors[:, None] * others) + error**2 * np.outer(shares, shares)
    return Histogram(edges, size * shares, size**2 * of_counts, shares, covariance(others))
