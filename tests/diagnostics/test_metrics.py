from itertools import permutations

import numpy as np
import pytest

from scsi_jax.diagnostics import metrics
from scsi_jax.errors import InputError


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_mse_neither_clips_nor_underflows():
    assert metrics.mse(np.array([[3.0, -1.0]]), np.zeros((1, 2))) == 5
    tiny = np.full((1, 2), 1e-30, np.float32)
    assert metrics.mse(tiny, 0 * tiny) == pytest.approx(1e-60, rel=1e-6, abs=0)


def test_psnr_is_the_mean_of_each_images_decibels():
    truth = np.full((2, 4, 4, 3), 0.5)
    assert metrics.psnr(truth + np.reshape([0.1, -0.01], (2, 1, 1, 1)), truth) == pytest.approx(30)


def test_psnr_clips_and_stays_finite():
    truth = np.full((1, 4, 4, 1), 0.9)
    assert metrics.psnr(truth + 5, truth) == pytest.approx(20)
    assert metrics.psnr(truth, truth) == pytest.approx(100)


@pytest.mark.parametrize("shape", [(7, 7, 3), (7, 7), (5, 5, 1)])
def test_ssim_of_one_window_matches_the_formula(rng, shape):
    a, b = rng.random((2, 1, *shape))
    b = (a + b) / 2
    scores = []
    for x, y in zip(*(z.reshape(shape[0] ** 2, -1).T for z in (a, b)), strict=True):
        cov = np.cov(x, y)
        light = (2 * x.mean() * y.mean() + 0.01**2) / (x.mean() ** 2 + y.mean() ** 2 + 0.01**2)
        scores.append(light * (2 * cov[0, 1] + 0.03**2) / (np.trace(cov) + 0.03**2))
    assert metrics.ssim(a, b) == pytest.approx(np.mean(scores))


def test_sharpness_counts_both_directions_but_not_colours():
    rows, columns = np.mgrid[:6, :6][:, None, :, :, None] / 20
    truth = np.repeat(rows, 3, axis=-1)
    assert metrics.sharpness(2 * columns + [0, 0.1, 0.4], truth) == pytest.approx(4)
    assert metrics.sharpness(truth + 1, truth) == 0
    assert np.isnan(metrics.sharpness(truth, 0 * truth))


def test_wasserstein_matches_a_search_over_all_pairings(rng):
    a, b = rng.normal(size=(2, 6, 3))
    best = min(np.sum((a - b[list(order)]) ** 2) / 6 for order in permutations(range(6)))
    assert metrics.wasserstein(a, b) == pytest.approx(best)


def test_wasserstein_on_a_line_pairs_sorted_points(rng):
    a, b = rng.normal(size=(300, 1)), rng.exponential(size=(300, 1))
    expected = np.mean((np.sort(a, axis=0) - np.sort(b, axis=0)) ** 2)
    assert metrics.wasserstein(a, b) == pytest.approx(expected)


def test_wasserstein_cuts_a_sorted_set_at_random():
    a, b = np.linspace(0, 1, 100_000)[:, None], np.linspace(0, 1, 200)[:, None]
    assert metrics.wasserstein(a, b) < 1.17 / 200  # The 99.9% point of Cramér-von Mises.


@pytest.mark.parametrize(
    "metric", [metrics.mse, metrics.psnr, metrics.ssim, metrics.sharpness, metrics.wasserstein]
)
def test_contract(rng, metric):
    a, b = rng.random((2, 3, 8, 8, 3), np.float32)
    assert type(metric(a, b)) is float
    with pytest.raises(InputError, match="shape"):
        metric(a, b[..., :1])
    a[0, 0, 0] = np.nan
    assert np.isnan(metric(a, b))


@pytest.mark.parametrize(
    ("shape", "wavelength", "octave"), [((32, 32, 3), 3.2, 0), ((64,), 12.8, 2)]
)
def test_a_wave_adds_power_to_its_own_octave_alone(shape, wavelength, octave):
    truth = 0.5 + 0.05 * np.random.default_rng(0).normal(size=(200, *shape))
    wave = np.cos(2 * np.pi * (np.arange(shape[0]) + 0.5) / wavelength)
    ratios = metrics.power_by_octave(truth + 0.05 * wave.reshape(-1, *[1] * len(shape[1:])), truth)
    assert ratios[octave] > 1.5
    np.testing.assert_allclose(np.delete(ratios, octave), 1)
