import numpy as np
from numpy.testing import assert_allclose

from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture.additive import plain
from scsi_jax.methods.mixture.initialisation import initial_draws, starts
from scsi_jax.methods.mixture.rows import Scaling, TrainingRows, measured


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


def test_more_clusters_than_values_still_give_a_start():
    rng, x = np.random.default_rng(0), np.repeat([[0.0], [1.0]], 50, axis=0)
    law = starts(rng, x, np.zeros((100, 0)), np.eye(1), [2, 0, 8])
    assert_allclose(np.sort(law.mean[:2, 0]), [0, 1])
    assert law.membership.sum(axis=0).tolist() == [2, 0, 8]
    assert np.isfinite(law.logit).all()
