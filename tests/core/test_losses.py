import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scsi_jax import core
from scsi_jax.core import losses
from scsi_jax.core.interpolants import epsilon_over_gamma, interpolate

pytestmark = pytest.mark.brief

INTERPOLANTS = {
    "linear": core.linear_interpolant(),
    "noisy": core.noisy_interpolant(1.0),
    "constant epsilon": core.noisy_interpolant(1.0, 0.1),
    "square root": core.square_root_interpolant(),
}


@pytest.mark.parametrize("interpolant", INTERPOLANTS.values(), ids=INTERPOLANTS)
def test_ends_and_velocity(interpolant):
    x0, x1, z = np.random.default_rng(0).normal(size=(3, 1, 4))

    def at(t):
        return interpolate(interpolant, jnp.array([t]), x0, x1, z)

    assert_allclose(at(0.0)[0], x0, atol=1e-6)
    assert_allclose(at(1.0)[0], x1, atol=1e-6)
    assert_allclose(at(0.3)[1], (at(0.31)[0] - at(0.29)[0]) / 0.02, atol=2e-3)
    assert np.isfinite(epsilon_over_gamma(interpolant, jnp.array([0.0, 1.0]))).all()


def test_times_are_uniform_but_for_the_share_at_the_end():
    x = jnp.zeros((1000, 1))
    t = np.sort(losses.draw(jax.random.key(0), INTERPOLANTS["linear"], x, x, 0.2).t)
    assert_allclose(t, np.minimum(np.arange(1000) / 800, 1), atol=2e-3)


@pytest.mark.parametrize("field", ["drift", "denoiser", "combined"])
def test_each_loss_is_least_at_the_exact_field(field):
    """For x ~ N(0, 1) and y = x + w, the best linear field at a time has a known slope."""
    t, gamma, epsilon, n = 0.3, 2.0, 0.3, 400_000
    interpolant = core.noisy_interpolant(gamma, epsilon)
    x, w, z = np.random.default_rng(0).normal(size=(3, n, 1))
    times = jnp.full(n, t)
    sample = losses.Draw(times, *interpolate(interpolant, times, x, x + w, z), z)

    gamma_t = gamma * t * (1 - t)
    variance = 1 + t**2 + gamma_t**2
    b, g = (t + gamma_t * gamma * (1 - 2 * t)) / variance, gamma_t / variance
    loss, exact = {
        "drift": (lambda v: losses.drift_loss(v, sample, interpolant), b),
        "denoiser": (lambda v: losses.denoiser_loss(v, sample), g),
        "combined": (
            lambda v: losses.combined_drift_loss(v, sample, interpolant),
            b + epsilon / gamma_t * g,
        ),
    }[field]
    slopes = [-1.0, 0.0, 1.0]
    parabola = np.polyfit(slopes, [loss(slope * sample.point) for slope in slopes], 2)
    assert -parabola[1] / (2 * parabola[0]) == pytest.approx(exact, abs=4 * 2 / np.sqrt(n))


@pytest.mark.parametrize("interpolant", INTERPOLANTS.values(), ids=INTERPOLANTS)
def test_a_mirrored_draw_has_the_opposite_noise(interpolant):
    x0, x1 = np.random.default_rng(0).normal(size=(2, 8, 3))
    sample = losses.draw(jax.random.key(0), interpolant, x0, x1)._replace(weight=x0**2)
    expected = sample.t, *interpolate(interpolant, sample.t, x0, x1, -sample.z), -sample.z, x0**2
    for found, value in zip(losses.mirrored(interpolant, sample), expected, strict=True):
        assert_allclose(found, value, atol=1e-5)
