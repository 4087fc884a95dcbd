import numpy as np
from numpy.testing import assert_allclose

from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture.additive import plain
from scsi_jax.methods.mixture.em import TrainingRows
from scsi_jax.methods.mixture.initialisation import initial_draws
from scsi_jax.methods.mixture.rows import Scaling, measured


def test_the_start_reaches_beyond_lower_and_upper_limits():
    rng, covariance, n = np.random.default_rng(0), [[1, 0.6], [0.6, 1]], 3000
    limits = np.array([[-0.3, -np.inf], [np.inf, 0.3]])
    y = rng.normal(rng.multivariate_normal([0, 0], covariance, n), 0.5).clip(*limits)
    sample = TrainingRows(measured(Batch(y)), np.zeros((n, 0)), np.ones(n))
    scaling = Scaling(np.zeros(2), np.ones(2), np.full(2, -np.inf), np.full(2, np.inf))
    instrument = plain(np.full(2, 0.5))._replace(limits=limits)
    x = initial_draws(rng, instrument, sample, scaling, None)[0][:, 0]
    assert_allclose(x.mean(axis=0), 0, atol=0.08)
    assert_allclose(np.cov(x.T), covariance, atol=0.15)
