import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal

from scsi_jax.experiments.baselines import gaussian

EYE = np.eye(3)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draw_law(rng):
    factor = rng.normal(size=(3, 3))
    return rng.normal(size=3), factor @ factor.T / 3 + 0.1 * EYE


def test_score_is_the_gradient_of_the_log_density(rng):
    mean, cov = draw_law(rng)
    x = rng.normal(size=3)
    log_density = multivariate_normal(mean, cov + 0.3 * EYE).logpdf
    expected = (log_density(x + 1e-3 * EYE) - log_density(x - 1e-3 * EYE)) / 2e-3
    np.testing.assert_allclose(gaussian.score(x, 0.3, mean, cov), expected, atol=1e-8)


@pytest.mark.parametrize("epsilon", [0.0, 0.4, 1.0])
def test_solution_map_solves_the_drift(rng, epsilon):
    mean, cov = draw_law(rng)
    y = rng.normal(size=3)

    def drift(s, y):
        return (1 + epsilon) / 2 * gaussian.score(y, 1 - s, mean, cov)

    expected = solve_ivp(drift, (0.2, 0.9), y, rtol=1e-10, atol=1e-10).y[:, -1]
    actual = mean + gaussian.solution_map(cov, 0.9, 0.2, epsilon) @ (y - mean)
    np.testing.assert_allclose(actual, expected, atol=1e-7)


@pytest.mark.parametrize("epsilon", [0.0, 0.4, 1.0])
def test_update_follows_the_moments_of_the_sde(rng, epsilon):
    (mean, cov), (true_mean, true_cov) = draw_law(rng), draw_law(rng)

    def moments(s, state):
        a = -(1 + epsilon) / 2 * np.linalg.inv(cov + (1 - s) * EYE)
        m, c = state[:3], state[3:].reshape(3, 3)
        return np.append(a @ (m - mean), a @ c + c @ a.T + epsilon * EYE)

    start = np.append(true_mean, true_cov + EYE)
    expected = solve_ivp(moments, (0, 1), start, rtol=1e-10, atol=1e-10).y[:, -1]
    actual = np.append(*gaussian.update(mean, cov, true_mean, true_cov, epsilon))
    np.testing.assert_allclose(actual, expected, atol=1e-7)


def test_em_update_is_the_law_of_a_posterior_draw(rng):
    (mean, cov), (true_mean, true_cov) = draw_law(rng), draw_law(rng)
    posterior = np.linalg.inv(np.linalg.inv(cov) + EYE)
    new_mean, new_cov = gaussian.em_update(mean, cov, true_mean, true_cov)
    np.testing.assert_allclose(new_mean, posterior @ (np.linalg.solve(cov, mean) + true_mean))
    np.testing.assert_allclose(new_cov, posterior + posterior @ (true_cov + EYE) @ posterior)


@pytest.mark.parametrize("epsilon", [0.0, 1.0])
def test_rate_bound_holds_at_every_step_and_is_attained(rng, epsilon):
    (mean, cov), (true_mean, true_cov) = draw_law(rng), draw_law(rng)
    rate = gaussian.rate_bound(cov, true_cov, epsilon)
    for _ in range(20):
        new_mean, new_cov = gaussian.update(mean, cov, true_mean, true_cov, epsilon)
        assert np.linalg.norm(true_cov - new_cov) <= rate * np.linalg.norm(true_cov - cov)
        assert np.sum((true_mean - new_mean) ** 2) <= rate * np.sum((true_mean - mean) ** 2)
        mean, cov = new_mean, new_cov

    _, new_cov = gaussian.update(mean, 0.5 * EYE, mean, EYE, epsilon)
    assert (1 - new_cov[0, 0]) / 0.5 == pytest.approx(gaussian.rate_bound(0.5 * EYE, EYE, epsilon))


def test_transport_cost_against_monte_carlo(rng):
    a, b = draw_law(rng)[1], draw_law(rng)[1]
    y = rng.multivariate_normal(np.zeros(3), a + EYE, 100_000)
    restored_a, restored_b = (y @ sqrtm(c @ np.linalg.inv(c + EYE)) for c in (a, b))
    costs = np.sum((restored_a - restored_b) ** 2, axis=1)
    error = costs.std() / np.sqrt(len(y))
    assert gaussian.transport_cost(a, b) == pytest.approx(costs.mean(), abs=4 * error)


def test_wasserstein_is_the_distance_between_best_aligned_factors(rng):
    a, b = draw_law(rng)[1], draw_law(rng)[1]
    f, g = np.linalg.cholesky(a), np.linalg.cholesky(b)
    u, _, vt = np.linalg.svd(g.T @ f)
    assert gaussian.wasserstein(a, b) == pytest.approx(np.sum((f - g @ u @ vt) ** 2))
    assert gaussian.wasserstein(a, a) == pytest.approx(0, abs=1e-12)


def test_condition_number_bound_holds_and_is_attained(rng):
    def ratio(a, b):
        def kl(a, b):
            values = np.linalg.eigvals(np.linalg.solve(b, a)).real
            return np.sum(values - 1 - np.log(values)) / 2

        return kl(a, b) / kl(a + EYE, b + EYE)

    cov = draw_law(rng)[1]
    values, vectors = np.linalg.eigh(cov)
    bound = gaussian.condition_number_bound(cov)
    assert all(ratio(cov, draw_law(rng)[1] + values[0] * EYE) <= bound for _ in range(50))
    nudged = cov + 1e-4 * np.outer(vectors[:, 0], vectors[:, 0])
    assert ratio(cov, nudged) == pytest.approx(bound, rel=2e-3)
