import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.experiments.baselines import em_posterior as em

KEY, N = jax.random.key(0), 8000
COV = np.array([[1.5, 0.9, -0.3], [0.9, 1.0, 0.2], [-0.3, 0.2, 0.8]], np.float32)
A = np.array([[1, 0.5, 0], [0, -1, 1], [0, 0, 0]], np.float32)
Y, OFFSET, NOISE = np.array([2, -1, 0], np.float32), 0.5, 0.25


def exact_drift(x, t):
    t, (values, vectors) = t[:, None], np.linalg.eigh(COV)
    return (x @ vectors * (t - (1 - t) * values) / ((1 - t) ** 2 * values + t**2)) @ vectors.T


def assert_is_the_posterior(x, bias=0.0):
    gain = COV @ A.T @ np.linalg.inv(A @ COV @ A.T + NOISE * np.eye(3))
    cov = COV - gain @ A @ COV
    assert_allclose(x.mean(axis=0), gain @ (Y - OFFSET), atol=4 * np.sqrt(cov.max() / N))
    assert_allclose(np.cov(x.T), cov, atol=cov.max() * (4 * np.sqrt(2 / N) + bias))


def test_moment_matching_is_exact_under_a_gaussian_prior():
    y, steps = jnp.tile(Y, (N, 1)), 200
    x = jax.jit(lambda: em.sample(KEY, exact_drift, lambda x: x @ A.T + OFFSET, y, NOISE, steps, 3))
    assert_is_the_posterior(x(), bias=8 / steps)  # ancestral steps are of the first order


def test_the_first_prior_is_sampled_exactly():
    values, vectors = np.linalg.eigh(COV)
    prior, y = em.Gaussian(np.zeros(3, np.float32), [vectors], values), jnp.tile(Y, (N, 1))
    x = jax.jit(lambda: em.sample_gaussian(KEY, prior, lambda x: x @ A.T + OFFSET, y, NOISE, 6))
    assert_is_the_posterior(x())


def test_rounds_find_a_gaussian_from_masked_noisy_images_of_it():
    rng, rows = np.random.default_rng(0), np.array([[1, 0.6], [0.6, 1]])
    cov = np.kron(rows, COV)
    x = 1 + rng.multivariate_normal(np.zeros(6), cov, N).reshape(N, 2, 3)
    mask = np.float32(rng.random((N, 2, 1)) > 0.3)
    y = np.float32(mask * (x + 0.3 * rng.normal(size=x.shape)))
    draw = jax.jit(lambda key, law: em.sample_gaussian(key, law, lambda x: mask * x, y, 0.09, 12))
    draws = y
    for key in jax.random.split(KEY, 25):
        draws = np.asarray(draw(key, em.fit_gaussian(draws)))
    both_seen = 0.7**2 * N
    assert_allclose(draws.mean(axis=0), 1, atol=4 * np.sqrt(1.5 / both_seen))
    assert_allclose(np.cov(draws.reshape(N, 6).T), cov, atol=4 * 1.5 * np.sqrt(2 / both_seen))


def test_noises_add_in_variance():
    stages = channels.gaussian_blur(1.0), *map(channels.gaussian_noise, (0.3, 0.4))
    assert em.noise_std(channels.chain(*stages, channels.random_mask(0.5))) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("stages", "reason"),
    [
        ([channels.jpeg(10, 50)], "has jpeg"),
        (
            [channels.gaussian_blur(1.0), channels.additive_poisson_noise(0.1)],
            "then additive_poisson",
        ),
        ([channels.gaussian_noise(0.1), channels.gaussian_blur(1.0)], "noise, then gaussian_blur"),
        ([channels.from_numpy(lambda rng, x: x)], "has user_code"),
    ],
)
def test_a_channel_without_a_gaussian_likelihood_is_refused(stages, reason):
    with pytest.raises(scsi.InputError, match=reason):
        em.noise_std(channels.chain(*stages))
