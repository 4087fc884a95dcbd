import numpy as np
from scipy.spatial.distance import cdist

from scsi_jax.diagnostics.summaries import RESOLUTION, coarse_values, crowding, textures


def test_crowding_is_a_kernel_density():
    x = np.random.default_rng(0).normal(size=(150, 3))
    expected = np.exp(-cdist(x, x, "sqeuclidean") / 2).sum(axis=1)
    np.testing.assert_allclose(np.exp(crowding(x)[:, 0]), expected)


def test_coarse_values_are_block_means_of_what_was_seen():
    x = np.random.default_rng(0).normal(size=(2, 16, 24, 3))
    x[0, 0, 0] = np.nan
    means, shares = np.split(coarse_values(x), 2, axis=1)
    expected = np.nanmean(x.reshape(2, 8, 2, 8, 3, 3), axis=(2, 4))
    np.testing.assert_allclose(means, expected.reshape(2, -1))
    np.testing.assert_allclose(shares[0, :4], [5 / 6, 5 / 6, 5 / 6, 1])


def test_textures_of_a_ramp_with_a_gap():
    x = -np.arange(41.0)[None]
    x[0, 20] = np.nan
    level, unseen, *logs = textures(x)[0]
    np.testing.assert_allclose([level, unseen], [-20, 1 / 41])
    expected = [np.nanstd(x), 4, 16, 1, 0, 0, 0]
    np.testing.assert_allclose(np.exp(logs) - RESOLUTION, expected, atol=1e-12)
