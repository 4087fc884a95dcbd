import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scsi_jax.experiments.baselines import dps

KEY, VARIANCE = jax.random.key(0), 4.0


def exact_prior_drift(x, t):
    t = t[:, None]
    return (t - (1 - t) * VARIANCE) * x / ((1 - t) ** 2 * VARIANCE + t**2)


def test_without_guidance_it_samples_the_prior():
    x = dps.sample(KEY, exact_prior_drift, lambda x: x, jnp.zeros((5000, 2)), 0.0, 1000)
    assert x.var() == pytest.approx(VARIANCE, rel=4 * np.sqrt(2 / x.size))


def test_guidance_fits_what_was_seen_and_leaves_the_rest_to_the_prior():
    seen, y = jnp.array([1.0, 0.0]), jnp.tile(jnp.array([3.0, 0.0]), (5000, 1))
    x = dps.sample(KEY, exact_prior_drift, lambda x: seen * x, y, 0.05, 500)
    assert np.abs(x[:, 0] - 3).max() < 0.2
    assert x[:, 1].var() == pytest.approx(VARIANCE, rel=4 * np.sqrt(2 / 5000))
