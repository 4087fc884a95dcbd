"""The drifts that the gated network steers, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from scsi_jax import core
from scsi_jax.networks.filtering import adaptive, filter_gates, filtered, from_noise, gaussian_drift

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)


def log_ratio(rho):
    return np.log(rho - 1e-3) + 0.5


@pytest.mark.parametrize("t", [0.0, 0.3, 0.8, 1.0])
def test_the_gaussian_drift_is_the_regression_of_the_velocity_on_the_point(t):
    rng, n = np.random.default_rng(0), 200_000
    signal, noise = rng.normal(0.7, 0.5, n), rng.normal(0, 2, n)
    line = np.polyfit((1 - t) * signal + t * noise, noise - signal, 1)
    r = np.array([0.0, 1.0])
    found = gaussian_drift(r, t, 0.7, log_ratio((0.5 / 2) ** 2))
    assert_allclose(found, np.polyval(line, r), atol=20 / np.sqrt(n))


def test_a_constant_network_carries_noise_to_its_gaussian():
    def network(h):  # the mean is 0.5 + 0.25 · 2, and the variance 0.09
        return jnp.broadcast_to(jnp.array([0.5, log_ratio(0.09), 0.25]), (*h.shape[:-1], 3))

    z = jnp.linspace(-2, 2, 5).reshape(1, 5, 1)
    x = core.solve(KEY, core.Transport(steps=64), lambda r, t: from_noise(network, r, t, 2.0), z)
    assert_allclose(x, 1 + 0.3 * z, atol=1e-3)


@pytest.mark.parametrize("grid", [(7,), (5, 6)], ids=str)
def test_constant_weights_are_a_correlation_of_the_guess(grid):
    rng = np.random.default_rng(0)
    x, guess = rng.normal(size=(2, 2, *grid, 3))
    taps = rng.normal(size=filter_gates(len(grid)) - 2)
    output = np.broadcast_to(np.r_[1, 2, 3, 0.5, 0, 4 * taps], (2, *grid, 5 + len(taps)))
    kernel = np.insert(taps, len(taps) // 2, -taps.sum()).reshape(1, *[3] * len(grid), 1)
    expected = ndimage.correlate(guess, kernel, mode="nearest") + 0.5 * (x - guess)
    found = jax.jit(lambda: filtered(lambda _: output, x, guess, 0.1, 1.0, np.ones(2)))()
    assert_allclose(found, expected + np.array([0.1, 0.2, 0.3]), atol=1e-5)


def test_the_mean_of_a_hidden_value_owes_nothing_to_the_noise_that_stands_in_for_it():
    rng = np.random.default_rng(0)
    guess, hidden = rng.normal(size=(1, 4, 4, 1)), 1.0 * (rng.random((1, 4, 4, 1)) < 0.5)
    weights = rng.normal(size=(12, 1 + filter_gates(2)))

    def field(x, t):
        return filtered(lambda h: jnp.tanh(h @ weights), x, guess, 1.0, 1.0, t, hidden)

    starts = guess + hidden * rng.normal(size=(2, *guess.shape))
    first, second = map(jax.jit(lambda x: core.posterior_mean(core.Transport(), field, x)), starts)
    assert_allclose(first, second, atol=1e-5)
    assert np.abs(first - guess).max() > 0.1


def test_brightness_and_colour_have_gates_of_their_own():
    rng = np.random.default_rng(0)
    x, guess = rng.normal(size=(2, 2, 5, 6, 3))
    taps = rng.normal(size=8)
    output = np.broadcast_to(np.r_[0, 0, 0, 4 * taps, 0.5, 0, -2, 0], (2, 5, 6, 15))
    kernel = np.insert(taps, 4, -taps.sum()).reshape(1, 3, 3, 1)
    grey = (x - guess).mean(axis=-1, keepdims=True)
    expected = ndimage.correlate(guess, kernel, mode="nearest") + 0.5 * grey
    found = jax.jit(lambda: adaptive(lambda _: output, x, guess, 0.1, 1.0, np.ones(2)))()
    assert_allclose(found, expected - 2 * (x - guess - grey), atol=1e-5)


def test_hidden_values_start_out_as_rough_as_their_neighbourhood_and_as_grey():
    rng = np.random.default_rng(0)
    guess = np.repeat(rng.normal(size=(1, 32, 32, 1)), 3, axis=-1) * [[[[1.0]]], [[[0.25]]]]
    noise, zeros = rng.normal(size=guess.shape[1:]), np.zeros((2, 32, 32, 15))

    def field(x, t):
        return adaptive(lambda _: zeros, x, guess, 1.0, 1.0, t, np.ones((2, 32, 32, 1)))

    added = core.solve(KEY, core.Transport(steps=32), field, jnp.asarray(guess + noise)) - guess
    grey = added.mean(axis=-1, keepdims=True)
    assert grey[1].std() / grey[0].std() == pytest.approx(0.25, abs=0.01)
    assert (added - grey)[0].std() < 0.15 * grey[0].std()
