"""The scores alone. Each candidate simulates from the best law that its channel allows."""

import numpy as np
import pytest
from scipy import ndimage, stats

from scsi_jax.diagnostics.ranking import LEVEL, Side, rank

REAL, SIMULATED = 500, 4000


def ranked(draw, truth, values, seed=0, rows=REAL):
    rng = np.random.default_rng(seed)
    real = Side(*draw(rng, rows, truth))
    return rank([(real, Side(*draw(rng, SIMULATED, value))) for value in values])


def normal(rng, n, width):
    return (rng.normal(0, width, (n, 1)),)


def masked(rng, n, rate):
    return (np.where(rng.random((n, 2)) < rate, np.nan, rng.normal(size=(n, 2))),)


def counts(rng, n, gain):
    """Each gain has the mean 60 and the variance 400, so only the lattice differs."""
    spread = 400 - 60 * gain
    return (gain * rng.poisson(rng.gamma(3600 / spread, spread / 60, (n, 1)) / gain),)


def twice(rng, n, std):
    return (rng.normal(0, np.sqrt(1.25 - std**2), (n, 1)) + rng.normal(0, std, (n, 2)),)


def bars(rng, n, power):
    """Each power gives y the same law. It differs only beside the fact."""
    fact = rng.choice([0.5, 2.0], (n, 1))
    return rng.normal(0, fact**power), fact


@pytest.mark.parametrize(
    ("draw", "truth", "others"),
    [
        (normal, 1, [0.7, 1.4]),
        (masked, 0.3, [0.15, 0.45]),
        (counts, 2.0, [1.7, 2.3]),
        (twice, 0.5, [0.3, 0.75]),
        (bars, 1, [-1, 0]),
    ],
)
def test_a_signature_singles_out_the_truth(draw, truth, others):
    found = ranked(draw, truth, [truth, *others])
    assert found.plausible.tolist() == [True, False, False]
    assert found.behind[0] == found.error[0] == 0


def test_equal_candidates_are_seldom_excluded():
    kept = np.array([ranked(normal, 1, [1, 1, 1], seed, 200).plausible[0] for seed in range(100)])
    assert np.sum(~kept) <= stats.binom.isf(0.001, len(kept), LEVEL)


def test_the_error_is_the_scatter_of_the_gap():
    found = [ranked(normal, 1, [1, 1.5], seed) for seed in range(60)]
    behind, error = np.array([(each.behind[1], each.error[1]) for each in found]).T
    assert behind.std() / error.mean() == pytest.approx(1, abs=3 / np.sqrt(2 * len(found)))


def test_the_gap_is_a_chi_squared_divergence():
    """Of two coins, it is the squared difference of their rates over the pool's variance."""

    def coin(rng, n, rate):
        return (1.0 * (rng.random((n, 1)) < rate),)

    found = ranked(coin, 0.3, [0.3, 0.7], rows=3000)
    pooled = (10 * 0.3 + 4 * 0.7) / 14
    assert abs(found.behind[1] - 0.4**2 / (pooled * (1 - pooled))) < 3 * found.error[1]


def test_rows_count_by_their_weights_in_any_order():
    rng = np.random.default_rng(0)
    y = np.sort(rng.normal(size=(2000, 1)), axis=0)
    real = Side(y, weight=np.exp(0.5 * y[:, 0]))
    found = rank([(real, Side(rng.normal(mean, 1, (SIMULATED, 1)))) for mean in (0, 0.5, 1)])
    assert found.plausible.tolist() == [False, True, False]


def test_a_copy_of_the_rows_does_not_exclude_a_model_that_is_barely_off():
    y = np.random.default_rng(0).normal(size=(REAL, 2))
    found = rank([(Side(y), Side(scale * y)) for scale in (1, 1.03, 1.5)])
    assert found.plausible.tolist() == [True, True, False]


def smooth(rng, shape):
    x = ndimage.gaussian_filter(rng.normal(size=shape), (0, *[3] * (len(shape) - 1)), mode="wrap")
    return x / x.std()


@pytest.mark.parametrize("shape", [(64, 32, 32), (64, 512)])
def test_images_and_signals_exclude_noise_that_is_too_strong_or_too_smooth(shape):
    """The noise is a twentieth of the signal. Less of it is made up for by the law."""
    rng = np.random.default_rng(0)
    x, z = smooth(rng, shape), rng.normal(size=shape)
    real, correlated = Side(x + 0.05 * z), ndimage.gaussian_filter1d(z[::-1], 0.6)
    noises = [
        0.05 * rng.normal(size=shape),
        0.04 * z + 0.03 * rng.normal(size=shape),
        0.051 * rng.normal(size=shape),
        0.06 * rng.normal(size=shape),
        0.05 * correlated / correlated.std(),
    ]
    found = rank([(real, Side(x + noise)) for noise in noises])
    assert found.plausible.tolist() == [True, True, True, False, False]


def test_images_show_how_the_noise_grows_with_the_light_and_how_much_is_hidden():
    rng = np.random.default_rng(0)
    x = 100 + 90 * np.tanh(smooth(rng, (64, 32, 32)))

    def observed(variance, rate=0.1):
        return Side(np.where(rng.random(x.shape) < rate, np.nan, rng.normal(x, np.sqrt(variance))))

    real, diverged = observed(x), Side(np.full_like(x, np.nan))
    others = observed(x), observed(100), observed(x, 0.15), diverged
    assert rank([(real, side) for side in others]).plausible.tolist() == [True] + 3 * [False]
