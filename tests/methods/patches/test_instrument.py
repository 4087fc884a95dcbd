"""What probing finds, for simulators whose response is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.channels.identification.response import Probe, measure

KERNEL = np.array([[0, 0.05, 0], [0.1, 0.5, 0.25], [0, 0, 0.1]])


def response(made, channel, x):
    y = made[1](channel, x)
    return measure(Probe(channel, x.shape, 0), y[None])[0]


def test_photon_counts_are_stabilised_and_come_back_without_bias(made):
    photons = channels.from_numpy(lambda rng, x: rng.poisson(x))  # It raises below zero.
    found, counts = response(made, photons, 300 * made[0]()), np.arange(2000)
    for level in (0.3, 2, 10, 100, 1000):
        chances, stable = stats.poisson(level).pmf(counts), found.stabilise(counts)
        mean = chances @ stable
        assert abs(found.level(mean) - level) < 0.04 * level**0.5
        assert level < 2 or 0.85 < chances @ (stable - mean) ** 2 < 1.2
    assert found.kernel.shape == (1, 1)


def test_noise_that_grows_with_the_level_and_other_units(made):
    channel = channels.from_numpy(lambda rng, x: 50 + 1e3 * x * rng.gamma(25, 1 / 25, x.shape))
    found, rng = response(made, channel, 0.1 + made[0]()), np.random.default_rng(0)
    for level in (0.2, 1.0):
        stable = found.stabilise(50 + 1e3 * level * rng.gamma(25, 1 / 25, 50_000))
        assert_allclose([found.level(stable.mean()) / level, stable.std()], 1, rtol=0.04)


def test_a_lopsided_blur_and_correlated_noise_in_a_black_box(made):
    def simulate(rng, x):
        z = rng.normal(size=(len(x), x.shape[1] + 1))
        return ndimage.convolve(x, KERNEL, mode="mirror") + 0.1 * (z[:, 1:] + 0.5 * z[:, :-1])

    found = response(made, channels.from_numpy(simulate), made[0]())
    assert_allclose(found.kernel, KERNEL, atol=1e-6)
    expected = np.pad([[0.4, 1, 0.4]], [(12, 12), (11, 11)])
    assert_allclose(found.autocovariance, expected, atol=0.02)


def test_a_blur_is_found_under_few_photons(made):
    def simulate(rng, x):
        return rng.poisson(ndimage.convolve(x.clip(0), KERNEL, mode="mirror"))

    found = response(made, channels.from_numpy(simulate), 3 * made[0]())
    assert_allclose(found.kernel, KERNEL, atol=0.002)


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda x: ndimage.median_filter(x, 7),
        lambda x: x * np.linspace(0.3, 1.7, len(x))[:, None],
        lambda x: x[::-1],
        lambda x: x + np.zeros((96, 96)),
        lambda x: -x,
    ],
)
def test_other_simulators_are_told_apart(made, corrupt):
    channel = channels.from_numpy(lambda rng, x: corrupt(x) + rng.normal(0, 0.01, x.shape))
    with pytest.raises(scsi.InputError):
        response(made, channel, made[0]())
