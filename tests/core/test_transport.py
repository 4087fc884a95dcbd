"""The transport on the exact fields of Gaussians, where every answer has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scsi_jax import core
from scsi_jax.experiments.baselines import gaussian
from scsi_jax.internals import in_float64

KEY = jax.random.key(0)
SIGNAL, NOISE = 0.5, 1.0  # variances


def exact_fields(x, t, gamma=0.0):
    """b and g of x + t w + gamma t (1 - t) z, derived by hand."""
    t = t[:, None]
    gamma_t = gamma * t * (1 - t)
    variance = SIGNAL + t**2 * NOISE + gamma_t**2
    return (t * NOISE + gamma_t * gamma * (1 - 2 * t)) * x / variance, gamma_t * x / variance


@pytest.mark.brief
@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("midpoint", 2), ("heun", 2)])
def test_order_of_convergence(solver, order):
    # On x + sqrt(t) w, no leading term of the error happens to cancel.
    def field(x, t):
        return NOISE * x**3 / (2 * (SIGNAL + t[:, None] * NOISE))

    steps = np.array([16, 32, 64])
    exact = (1 + np.log((SIGNAL + NOISE) / SIGNAL)) ** -0.5
    with in_float64():
        transports = [core.Transport(solver=solver, steps=int(n)) for n in steps]
        ends = [float(core.solve(KEY, t, field, jnp.ones((1, 1)))[0, 0]) for t in transports]
    slope = np.polyfit(np.log(steps), np.log(np.abs(np.array(ends) - exact)), 1)[0]
    assert -slope == pytest.approx(order, abs=0.1)


@pytest.mark.brief
@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("midpoint", 2), ("heun", 2)])
def test_order_of_convergence_on_the_exact_gaussian_drift(solver, order):
    """At least the nominal order: on this linear drift, a leading term can be very small."""
    steps, exact = np.array([16, 32, 64]), np.sqrt(SIGNAL / (SIGNAL + NOISE))
    with in_float64():
        transports = [core.Transport(solver=solver, steps=int(n)) for n in steps]
        field, one = lambda x, t: exact_fields(x, t)[0], jnp.ones((1, 1))
        ends = [float(core.solve(KEY, t, field, one)[0, 0]) for t in transports]
    slope = np.polyfit(np.log(steps), np.log(np.abs(np.array(ends) - exact)), 1)[0]
    assert order - 0.1 < -slope < order + 1.1


@pytest.mark.brief
@pytest.mark.parametrize("steps", [1, 7, 49])
@pytest.mark.versions
def test_a_solve_reaches_time_zero(steps):
    x0 = core.solve(KEY, core.Transport(steps=steps), lambda x, t: 2 * t[:, None], jnp.ones((1, 1)))
    assert_allclose(x0, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("dynamics", "epsilon"),
    [pytest.param("sde", None, marks=pytest.mark.versions), ("sde_separate", 0.5)],
)
def test_the_sde_has_the_clean_covariance_with_independent_coordinates(dynamics, epsilon):
    gamma, n = 2.0, 40_000

    def field(x, t):
        b, g = exact_fields(x, t, gamma)
        return (b, g) if dynamics == "sde_separate" else b + g

    transport = core.Transport(core.noisy_interpolant(gamma, epsilon), dynamics, "midpoint", 200)
    y = np.sqrt(SIGNAL + NOISE) * jax.random.normal(jax.random.key(1), (n, 3))
    x = core.solve(KEY, transport, field, y)
    assert_allclose(np.cov(x.T), SIGNAL * np.eye(3), atol=4 * SIGNAL * np.sqrt(2 / n))
    assert np.corrcoef(x[:, 0], y[:, 0])[0, 1] < 0.9  # the ODE would give 1


@pytest.mark.parametrize("epsilon", [0.0, 1.0])
def test_one_outer_update_matches_the_papers_closed_form(epsilon):
    mean, cov = np.array([0.5, -1.0]), np.array([[1.0, 0.3], [0.3, 0.5]])
    true_mean, true_cov = np.array([-1.0, 1.0]), np.array([[2.0, -0.8], [-0.8, 1.5]])
    n = 100_000

    def reverse_drift(x, t):  # -(1 + ε) / 2 times the score of N(mean, cov + t I)
        return (1 + epsilon) / 2 * (x - mean) @ jnp.linalg.inv(cov + t[0] * jnp.eye(2))

    interpolant = core.square_root_interpolant()._replace(epsilon=lambda t: epsilon / 2 + 0 * t)
    transport = core.Transport(interpolant, "sde" if epsilon else "ode", steps=32)
    y = np.random.default_rng(0).multivariate_normal(true_mean, true_cov + np.eye(2), n)
    x = np.asarray(core.solve(KEY, transport, reverse_drift, jnp.asarray(y)))

    new_mean, new_cov = gaussian.update(mean, cov, true_mean, true_cov, epsilon)
    assert_allclose(x.mean(axis=0), new_mean, atol=4 * np.sqrt(new_cov.max() / n))
    assert_allclose(np.cov(x.T), new_cov, atol=4 * new_cov.max() * np.sqrt(2 / n))


def test_the_posterior_mean_is_the_bayes_estimate():
    y = jnp.array([[1.0], [-3.0]])
    bayes = y * SIGNAL / (SIGNAL + NOISE)
    linear = core.posterior_mean(core.Transport(), lambda x, t: exact_fields(x, t)[0], y)
    root = core.posterior_mean(
        core.Transport(core.square_root_interpolant()),
        lambda x, t: NOISE * x / (2 * (SIGNAL + t[:, None] * NOISE)),
        y,
    )
    assert_allclose(linear, bayes, rtol=1e-6)
    assert_allclose(root, bayes, rtol=1e-6)


@pytest.mark.brief
@pytest.mark.parametrize(
    ("solver", "steps", "width"),
    [
        ("euler", 16, 0),
        ("euler", 64, 0.87),
        ("heun", 8, 1.07),
        ("midpoint", 4, 0.98),
        ("midpoint", 8, 0.997),
    ],
)
def test_the_fixed_point_amplifies_a_solvers_bias(solver, steps, width):
    def outer_update(_, variance):
        def field(x, t):
            return t[:, None] * x / (variance + t[:, None] ** 2 + 1e-12)

        gain = core.solve(KEY, core.Transport(solver=solver, steps=steps), field, jnp.ones((1, 1)))
        return gain[0, 0] ** 2 * (0.4**2 + 1)

    variance = jax.lax.fori_loop(0, 1000, outer_update, 1.0)
    assert np.sqrt(variance) / 0.4 == pytest.approx(width, abs=0.005)


@pytest.mark.filterwarnings("error")
def test_a_batch_of_numpy_is_taken_without_a_warning():
    x1, transport = np.ones((3, 2)), core.Transport()
    assert_allclose(core.solve(jax.random.key(0), transport, lambda x, t: 0 * x + 0.25, x1), 0.75)
    assert_allclose(core.posterior_mean(transport, lambda x, t: t[:, None] * x / 4, x1), 0.75)
