import jax
import numpy as np
import pytest
from scipy import stats

import scsi_jax as scsi
from scsi_jax.channels import error_bars, from_pairs, limits
from scsi_jax.channels.measurement_errors import as_bars, require_valid
from scsi_jax.channels.simulators.rows import simulate_rows

pytestmark = pytest.mark.brief

N = 20_000


def noise(channel, known):
    known = jax.tree.map(lambda row: np.broadcast_to(row, (N, *row.shape)), known)
    made = simulate_rows(channel, np.zeros((N, 2)), 0, known)
    return np.where(made.mask > 0, made.y, np.nan)


def test_zero_is_exact_and_infinity_and_nan_are_unseen():
    for unseen in (np.inf, np.nan):
        y = noise(error_bars(), np.array([0, unseen]))
        assert (y[:, 0] == 0).all()
        assert np.isnan(y[:, 1]).all()


@pytest.mark.parametrize("covariance", [[[4, -1], [-1, 0.5]], [[1, 1], [1, 1]], [[0, 0], [0, 2]]])
def test_covariances_may_be_singular(covariance):
    found = np.cov(noise(error_bars(), np.array(covariance, float)).T)
    np.testing.assert_allclose(found, covariance, rtol=0.05, atol=1e-6)


def test_the_truth_lies_above_the_value_by_plus():
    gap = -noise(error_bars(), {"minus": np.array([1.0, 2]), "plus": np.array([3.0, 2])})
    quantiles = np.quantile(gap, stats.norm.cdf([-1, 0, 1]), axis=0)
    np.testing.assert_allclose(quantiles, [[-1, -2], [0, 0], [3, 2]], atol=0.1)


def test_heavy_tails_are_students():
    y = noise(error_bars(degrees_of_freedom=3), np.array([2.0, 2.0]))
    assert stats.kstest(y[:, 0] / 2, stats.t(3).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("known", "message"),
    [
        (np.array([[1.0, 1], [1, -1]]), "Row 1 .* negative"),
        (np.ones((2, 3)), r"shape \(3,\)"),
        (np.tile([[1.0, 2], [2, 1]], (2, 1, 1)), "positive semi-definite"),
        (np.tile([[1.0, 0.5], [0, 1]], (2, 1, 1)), "symmetric"),
        ({"sigma": np.ones((2, 2))}, "takes std"),
        ({"std": np.ones((2, 2)), "limit": np.full((2, 2), 0.3)}, "upper limit"),
    ],
)
def test_bad_error_bars_are_refused(known, message):
    with pytest.raises(scsi.InputError, match=message):
        require_valid(as_bars(known, (2,), (2,)))


def test_limits_cut_each_column_at_its_own_ends():
    x = np.array([[-5.0, -5], [0.5, 0.5], [5, 5]])
    y, _ = scsi.observe(jax.random.key(0), limits(low=[0, None], high=2), x)
    assert y.tolist() == [[0, -5], [0.5, 0.5], [2, 2]]
    with pytest.raises(scsi.InputError, match="below high"):
        limits(1, 0)


def test_pairs_stand_in_for_their_simulator_and_its_misses():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, (N, 1))
    y = np.column_stack([rng.normal(x**2, 0.1), rng.poisson(x)])
    y[rng.random(N) < 0.25] = np.nan
    at = rng.uniform(1, 3, (N, 1))
    made = simulate_rows(from_pairs(x, y), at, 0)
    (smooth, counts), at = made.y[made.detected].T, at[made.detected, 0]
    assert made.detected.mean() == pytest.approx(0.75, abs=0.02)
    assert np.std(smooth - at**2) == pytest.approx(0.1, rel=0.05)
    assert np.all(counts % 1 == 0)
    assert np.var(counts - at) == pytest.approx(2, rel=0.08)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (np.arange(300.0), np.arange(301.0), "one row for each pair"),
        (np.arange(30.0), np.arange(30.0), "too few"),
        (np.ones(300), np.arange(300.0), "constant"),
        (np.r_[np.inf, np.arange(299.0)], np.arange(300.0), "Pair 0"),
    ],
)
def test_bad_pairs_are_refused(x, y, message):
    with pytest.raises(scsi.InputError, match=message):
        from_pairs(x, y)
