"""The warped Gaussian, against the laws of SciPy that it contains."""

import jax
import numpy as np
import pytest
from scipy import stats

from scsi_jax.methods.mixture import mixture, warped

pytestmark = pytest.mark.brief
laws = jax.jit(warped._laws)


def draws(skew, tail, start):
    d, rng, n = len(start), np.random.default_rng(0), 100_000
    zero = np.zeros((1, d))
    shape = warped._Shape(zero, zero, np.zeros((1, d, d)), zero + skew, zero + tail)
    law = laws(shape, np.zeros(d), np.array(start))[0]
    return mixture.draw(law, rng.random(n), rng.normal(size=(n, d)), np.zeros((n, 0)))


@pytest.mark.parametrize(
    ("skew", "tail", "law"),
    [(0, 0, stats.norm()), (0.5, 0, stats.lognorm(0.5)), (0, -1, stats.uniform())],
)
def test_one_column_has_the_named_shape(skew, tail, law):
    x, levels = stats.zscore(draws(skew, tail, [[1.0]])[:, 0]), np.linspace(0.01, 0.99, 50)
    wanted = (law.ppf(levels) - law.mean()) / law.std()
    np.testing.assert_allclose(np.quantile(x, levels), wanted, atol=0.05)


def test_warping_keeps_the_correlation_of_the_ranks():
    x = draws(np.array([0.5, 0]), np.array([0, 0.2]), [[2, 0], [0.6, 0.8]])
    wanted = 6 / np.pi * np.arcsin(0.6 / 2)
    assert stats.spearmanr(x).statistic == pytest.approx(wanted, abs=0.01)
