import numpy as np
import pytest
from scipy import stats

from scsi_jax import channels as c
from scsi_jax.errors import InputError

N = 40_000
# By the Dvoretzky-Kiefer-Wolfowitz inequality, an empirical CDF strays further once in 10,000.
BAND = np.sqrt(np.log(2e4) / (2 * N))


def distance(values, cdf):
    at = np.quantile(values, np.linspace(0.01, 0.99, 50))
    return np.abs(np.mean(values[:, None] <= at, axis=0) - cdf(at)).max()


@pytest.mark.brief
def test_three_arguments_give_the_formula(run):
    gain, read_std, offset, x = [2, 0.01, 5], [0.5, 0.02, 3], [100, -1, 20], [101, -0.7, 0]
    y = run(c.camera_noise(gain, read_std, offset), np.tile(x, (N, 1))).y
    n = np.arange(100)[:, None]
    for i, values in enumerate(y.T):
        weights = stats.poisson.pmf(n[:, 0], max(x[i] - offset[i], 0) / gain[i])
        given = stats.norm(offset[i] + gain[i] * n, read_std[i])
        assert distance(values, lambda at, w=weights, law=given: w @ law.cdf(at)) < BAND


@pytest.mark.brief
def test_no_gain_is_gaussian_noise(run):
    y = run(c.camera_noise(0, 2, 0), np.full((N, 1), 5.0)).y
    assert stats.kstest(y[:, 0], stats.norm(5, 2).cdf).statistic < BAND


@pytest.mark.parametrize("spread", [0.4, 1.0])
@pytest.mark.brief
def test_photons_have_gamma_amplitudes(run, spread):
    y = run(c.camera_noise(20, 0, 0, spread=spread), np.full((N, 1), 15.0)).y[:, 0]
    amplitude, n = 20 / (1 + spread**2), np.arange(1, 30)
    count = stats.poisson(15 / amplitude)
    given = stats.gamma(n[:, None] / spread**2, scale=amplitude * spread**2)
    assert distance(y, lambda at: count.pmf(0) + count.pmf(n) @ given.cdf(at)) < BAND
    assert y.var() == pytest.approx(20 * 15, rel=0.05)


def test_correlation_leaves_the_law_of_each_pixel(run):
    x = np.broadcast_to([[0.5, 0.5, 0.5, 0.5, 9, 0]] * 3, (N, 3, 6))
    y = run(c.camera_noise(1, 0, 0, correlation=(0.1, 0.3)), x).y
    for row, column in np.ndindex(3, 6):
        assert distance(y[:, row, column], stats.poisson(x[0, row, column]).cdf) < BAND


@pytest.mark.parametrize(("gain", "read_std"), [(4, 0), (0, 2)])
def test_only_neighbours_are_correlated(run, gain, read_std):
    camera = c.camera_noise(gain, read_std, 0, spread=0.5, correlation=(0.1, 0.3))
    y = run(camera, np.ones((N, 3, 3, 1))).y.reshape(N, 9)
    beside = np.eye(3, k=1) + np.eye(3, k=-1)
    expected = np.eye(9) + 0.1 * np.kron(beside, np.eye(3)) + 0.3 * np.kron(np.eye(3), beside)
    np.testing.assert_allclose(np.corrcoef(y.T), expected, atol=0.04)
    np.testing.assert_allclose(y.var(0), 4, 0.1)


@pytest.mark.brief
def test_a_signal_is_one_row(run):
    y = run(c.camera_noise(1, 1, 0, correlation=(0.1, 0.3)), np.ones((1, N))).y[0]
    assert np.corrcoef(y[1:], y[:-1])[0, 1] == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"bits": 4}, [0, 2, 3, 15]),
        ({"bits": 4, "step": 0.5}, [0, 2.5, 2.5, 7.5]),
        ({"step": 2}, [-4, 2, 2, 100]),
        ({"saturation": 50}, [-3.7, 2.4, 2.6, 50]),
    ],
)
@pytest.mark.brief
def test_rounding_and_clipping(run, settings, expected):
    y = run(c.camera_noise(0, 0, -10, **settings), np.array([[-3.7, 2.4, 2.6, 100]])).y
    np.testing.assert_allclose(y[0], expected, 1e-5)


def test_its_numbers_can_be_read():
    camera = c.camera_noise([1, 2], 3, 4, correlation=(0, 0.1))
    assert (camera.gain, camera.offset, camera.bits) == ([1, 2], 4, None)
    assert repr(camera) == "camera_noise(gain=[1, 2], read_std=3, offset=4, correlation=[0, 0.1])"


@pytest.mark.parametrize(
    "bad",
    [
        {"gain": -1},
        {"offset": np.nan},
        {"spread": 2},
        {"correlation": 0.1},
        {"correlation": (0.3, 0.3)},
        {"bits": 12.5},
        {"step": 0},
    ],
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=f"{next(iter(bad))} is"):
        c.camera_noise(**{"gain": 1, "read_std": 1, "offset": 0} | bad)
