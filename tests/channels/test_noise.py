import jax
import numpy as np
import pytest
from scipy import stats

from scsi_jax import channels as c
from scsi_jax.channels.noise import _poisson_quantile

pytestmark = pytest.mark.brief

N = 20_000
# By the Dvoretzky-Kiefer-Wolfowitz inequality, an empirical CDF strays further once in 10,000.
BAND = np.sqrt(np.log(2e4) / (2 * N))


def distance_to_poisson(counts, mean):
    values, frequencies = np.unique(counts, return_counts=True)
    return np.abs(frequencies.cumsum() / len(counts) - stats.poisson.cdf(values, mean)).max()


def test_gaussian_noise_has_each_columns_std(run):
    y, latent = run(c.gaussian_noise([0.5, 2.0]), np.full((N, 2), 3.0))
    assert latent is None
    assert stats.kstest(y[:, 0], stats.norm(3, 0.5).cdf).statistic < BAND
    assert stats.kstest(y[:, 1], stats.norm(3, 2.0).cdf).statistic < BAND
    assert abs(np.corrcoef(y.T)[0, 1]) < 4 / np.sqrt(N)


@pytest.mark.parametrize("mean", [0, 0.01, 3, 9.99, 10, 50, 1e3, 1e6])
def test_poisson_quantile_matches_scipy(mean):
    u = (np.arange(2**16, dtype=np.float32) + 0.5) / 2**16
    u[[0, -1]] = 2**-24, 1 - 2**-23
    counts = np.asarray(jax.jit(_poisson_quantile)(u, np.float32(mean)), float)
    assert distance_to_poisson(counts, mean) < 1e-4
    np.testing.assert_allclose(counts[[0, -1]], stats.poisson.ppf(u[[0, -1]], mean), 1e-5, 1)


def test_poisson_noise_counts_photons(run):
    intensities = [-1, 0, 0.05, 1, 300]
    y, _ = run(c.poisson_noise(16), np.tile(intensities, (N, 1)))
    for counts, intensity in zip(16 * y.T, intensities, strict=True):
        np.testing.assert_array_equal(counts, counts.round())
        assert distance_to_poisson(counts, 16 * max(intensity, 0)) < BAND


def test_additive_poisson_noise_ignores_the_signal(run, rng):
    x, scale = rng.normal(size=(N, 2)), [0.25, 2.0]
    counts = (run(c.additive_poisson_noise(0.3, scale), x).y - x) / scale
    np.testing.assert_allclose(counts, counts.round(), atol=1e-4)
    assert all(distance_to_poisson(column, 0.3) < BAND for column in counts.round().T)
