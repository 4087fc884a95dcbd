import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from sklearn.linear_model import LinearRegression

from scsi_jax.diagnostics.metrics import psnr
from scsi_jax.errors import InputError
from scsi_jax.experiments.baselines.wiener import fit_wiener


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(3,), (100,), (40, 2), (9, 7), (6, 5, 3), (1, 9, 1)])
def test_white_signal_in_white_noise_reaches_the_bayes_error(rng, shape):
    x = 5 + 2 * rng.normal(size=(4000, *shape))
    y = x + rng.normal(size=x.shape) - 3
    errors = (fit_wiener(x[:2000], y[:2000])(y[2000:]) - x[2000:]) ** 2
    fitting = 5 / 2000
    assert errors.mean() == pytest.approx(4 / 5, rel=4 * np.sqrt(2 / errors.size) + fitting)


def test_a_mirrored_blur_without_noise_is_undone(rng):
    x = rng.normal(size=(30, 80))
    y = gaussian_filter1d(x, 1.0, mode="mirror")
    np.testing.assert_allclose(fit_wiener(x[:20], y[:20])(y[20:]), x[20:], atol=1e-9)


@pytest.mark.parametrize("columns", [2, 3])
def test_a_table_gets_least_squares_in_any_units(rng, columns):
    x = rng.normal(size=(200, 3)) + 1
    y = x @ rng.normal(size=(3, columns)) + rng.normal(size=(200, columns))
    units = np.array([1e-17, 1e6, 1])
    estimate = fit_wiener(x * units, y * units[:columns])(y * units[:columns])
    np.testing.assert_allclose(estimate / units, LinearRegression().fit(y, x).predict(y), atol=1e-9)


def test_constant_and_missing_values_give_the_mean(rng):
    x = rng.normal(size=(50, 2))
    y = np.stack([np.ones(50), np.full(50, np.nan)], axis=1)
    np.testing.assert_allclose(fit_wiener(x, y)(y[:1])[0], x.mean(axis=0))


def test_mismatched_shapes_are_refused():
    x = np.zeros((5, 2))
    with pytest.raises(InputError, match="one observation of each"):
        fit_wiener(x, x[:4])
    with pytest.raises(InputError, match="fitted on"):
        fit_wiener(x, x)(x[:, :1])


def test_blurred_cifar(rng, real_data):
    def corrupt(x):
        blurred = gaussian_filter(x, (0, 1, 1, 0), mode="mirror", truncate=3)
        return blurred + [0.02470, 0.02435, 0.02616] * rng.normal(size=x.shape)

    train, test = (np.load(real_data / f"cifar10/{name}.npy") / 255 for name in ("train", "test"))
    estimate = fit_wiener(train, corrupt(train))(corrupt(test))
    assert psnr(estimate, test) == pytest.approx(27.5, abs=0.1)
