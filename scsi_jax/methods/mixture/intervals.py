"""Bootstrap intervals for any statistic of a law, from its replicas."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from scsi_jax.arrays import as_real
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.mixture import Mixture, members
from scsi_jax.methods.mixture.resolution import Tilts
from scsi_jax.methods.mixture.rows import Signals, generator

_DRAWS = 2**15  # Sobol points, whose error is far below that of any table of as many rows
_PARTS = np.geomspace(1, _DRAWS // 8, 48).astype(int)  # the rows in each of `_extreme_samples`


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
