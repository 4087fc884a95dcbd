"""What probing finds, for simulators whose response is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from scsi_jax import channels
from scsi_jax.channels.identification.response import Probe, as_planes, measure

pytestmark = pytest.mark.brief

KERNEL = np.array([[0, 0.05, 0], [0.1, 0.5, 0.25], [0, 0, 0.1]])


# Smooth, with values from 0 to 1.
SCENE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 3)
SCENE = (SCENE - SCENE.min()) / np.ptp(SCENE)


def response(channel, x):
    return (channels.identify(channel, x[None]).response or [None])[0]


@pytest.fixture
def small_frames(monkeypatch):
    """Enough for what needs no precise variances."""
    monkeypatch.setattr(f"{measure.__module__}._PROBE", {1: (1, 4096), 2: (64, 64)})


def test_photon_counts_are_stabilised_and_come_back_without_bias():
    photons = channels.from_numpy(lambda rng, x: rng.poisson(x))  # It raises below zero.
    found, counts = response(photons, 300 * SCENE), np.arange(2000)
    for level in (0.3, 2, 10, 100, 1000):
        chances, stable = stats.poisson(level).pmf(counts), found.stabilise(counts)
        mean = chances @ stable
        assert abs(found.level(mean) - level) < 0.04 * level**0.5
        assert level < 2 or 0.85 < chances @ (stable - mean) ** 2 < 1.2
    assert found.kernel.shape == (1, 1)


def test_noise_that_grows_with_the_level_and_other_units():
    channel = channels.from_numpy(lambda rng, x: 50 + 1e3 * x * rng.gamma(25, 1 / 25, x.shape))
    found, rng = response(channel, 0.1 + SCENE), np.random.default_rng(0)
    for level in (0.2, 1.0):
        stable = found.stabilise(50 + 1e3 * level * rng.gamma(25, 1 / 25, 50_000))
        assert_allclose([found.level(stable.mean()) / level, stable.std()], 1, rtol=0.04)


def test_a_lopsided_blur_and_correlated_noise_in_a_black_box():
    def simulate(rng, x):
        z = rng.normal(size=(len(x), x.shape[1] + 1))
        return ndimage.convolve(x, KERNEL, mode="mirror") + 0.1 * (z[:, 1:] + 0.5 * z[:, :-1])

    found = response(channels.from_numpy(simulate), SCENE)
    assert_allclose(found.kernel, KERNEL, atol=1e-6)
    expected = np.pad([[0.4, 1, 0.4]], [(12, 12), (11, 11)])
    assert_allclose(found.autocovariance, expected, atol=0.02)


def test_a_blur_is_found_under_few_photons():
    def simulate(rng, x):
        return rng.poisson(ndimage.convolve(x.clip(0), KERNEL, mode="mirror"))

    found = response(channels.from_numpy(simulate), 3 * SCENE)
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
def test_other_simulators_are_told_apart(corrupt, small_frames):
    channel = channels.from_numpy(lambda rng, x: corrupt(x) + rng.normal(0, 0.01, x.shape))
    assert response(channel, SCENE) is None
    assert response(channels.from_numpy(lambda rng, x: rng.normal(x, 0.01)), SCENE) is not None


def test_a_declared_kernel_or_response_spares_simulations(small_frames):
    def simulate(rng, x):
        return ndimage.convolve(x, KERNEL, mode="mirror") + rng.normal(0, 0.1, x.shape)

    def measured(structure):
        channel = channels.from_numpy(simulate, structure=structure)
        return channels.identify(channel, SCENE[None]), channel.runner.calls

    found, calls = measured(None)
    assert_allclose(found.kernel, KERNEL, atol=1e-6)
    conditions, fewer = measured(channels.Structure(kernel=KERNEL))
    assert_allclose(conditions.response[0].kernel, KERNEL, atol=1e-15)
    assert calls > fewer > measured(found)[1] == 4


@pytest.mark.parametrize("shape", [(40, 50, 2), (300,)])
def test_built_in_blurs_declare_the_kernels_that_they_apply(shape, run, small_frames):
    x = np.random.default_rng(0).random((1, *shape))
    taps = np.dstack([KERNEL, KERNEL.T]) if shape[1:] else KERNEL[1]
    blur = channels.chain(channels.psf(taps), channels.gaussian_blur(0.8))
    y = as_planes(run(blur, x).y)
    for colour, found in enumerate(measure(Probe(blur, shape, 0), y)):
        inner = np.s_[len(y[0, 0]) // 2, 5:-5]  # Two blurs mirror the border twice.
        assert_allclose(found.blur(as_planes(x)[0, colour])[inner], y[0, colour][inner], atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_sampling_noise_below_a_cameras_offset_is_no_rise(seed):
    """The table would start far below the offset, and dark pixels would be restored there."""
    from scsi_jax.channels.identification.response import _response

    rng, levels = np.random.default_rng(seed), np.arange(-400.0, 200, 5)
    flats = rng.normal(np.maximum(levels, 100)[:, None, None], 3, (len(levels), 64, 64))
    found = _response(levels, flats, rng.normal(150, 15, 1000), np.ones((1, 1)))
    assert found.levels[0] == 100
