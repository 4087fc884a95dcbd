"""The verdict on examples of any shape, and above all on pairs."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from scipy.stats import binom
from sklearn.datasets import make_moons

from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics import two_sample
from scsi_jax.diagnostics.verdict import Verdict, judge
from scsi_jax.errors import InputError
from scsi_jax.observations.schema import Schema


def compare(y, z, seed=0, paired=True):
    return judge(Batch(y), Batch(z), Schema(y.shape[1:]), paired=paired, seed=seed)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def verdicts(draw, count):
    for seed in range(count):
        yield compare(*draw(np.random.default_rng([1, seed])), seed=seed)


def rejections(draw, count):
    return sum(not verdict.consistent for verdict in verdicts(draw, count))


def noisy(rng, x, std):
    return x + std * rng.normal(size=x.shape)


def exact_restoration(rng):
    y = noisy(rng, rng.normal(size=(40, 2)), 0.5)
    return y, noisy(rng, y / np.sqrt(1.25), 0.5)


def mirrored(rng):
    """Pairs that disagree as much as they can, which breaks a plain permutation test."""
    y = rng.normal(size=(40, 1))
    return y, -y


def cycled(rng):
    """Equal laws in pairs that are not exchangeable."""
    y = rng.random((40, 1))
    return y, (y + 1 / 3) % 1


def masked_signals(rng):
    x = rng.normal(size=(20, 8)).cumsum(axis=1)
    return [np.where(rng.random(x.shape) < 0.3, np.nan, noisy(rng, x, 1)) for _ in range(2)]


@pytest.mark.parametrize("draw", [exact_restoration, mirrored, cycled, masked_signals])
def test_p_values_are_valid_for_paired_samples_of_one_law(draw):
    p_values = np.array([verdict.p_value for verdict in verdicts(draw, 80)])
    for level in (0.01, 0.1, 0.5):
        assert np.sum(p_values <= level) <= binom.ppf(0.999, len(p_values), level)


def moons(rng, count, width=0.1):
    return 4 * (make_moons(count, noise=width, random_state=rng.integers(2**31))[0] - 0.5)


def posterior_draws(rng, y, atoms, weights, std):
    totals = np.cumsum(weights * np.exp(-cdist(y, atoms, "sqeuclidean") / (2 * std**2)), axis=1)
    return atoms[np.sum(totals < rng.random((len(y), 1)) * totals[:, -1:], axis=1)]


def test_two_moons_with_arms_a_tenth_too_wide_is_accepted():
    def draw(rng):
        learnt = rng.choice(moons(rng, 10_000, width=0.11), 2000)
        return noisy(rng, moons(rng, 2000), 0.5), noisy(rng, learnt, 0.5)

    assert not rejections(draw, 2)


def test_two_moons_with_an_untrained_model_is_rejected():
    def draw(rng):
        y = noisy(rng, moons(rng, 2000), 0.5)
        return y, noisy(rng, y, 0.5)

    assert rejections(draw, 1)


def test_two_moons_with_the_best_fit_to_a_wrong_simulator_is_rejected(rng):
    atoms = np.mgrid[-6:6:0.5, -4:3:0.5].reshape(2, -1).T
    likelihood = np.exp(-cdist(noisy(rng, moons(rng, 2000), 0.5), atoms, "sqeuclidean") / 4.5)
    weights = np.ones(len(atoms))
    for _ in range(100):  # EM for the prior, under noise of 1.5.
        weights *= (1 / (likelihood @ weights)) @ likelihood / len(likelihood)

    def draw(rng):
        y = noisy(rng, moons(rng, 2000), 0.5)
        return y, noisy(rng, posterior_draws(rng, y, atoms, weights, 1.5), 1.5)

    assert rejections(draw, 1)


@pytest.mark.parametrize("shape", [(512,), (128, 2), (16, 16), (16, 16, 3)])
def test_wrong_noise_is_found_beneath_strong_content(rng, shape):
    x = rng.normal(size=(60, *shape)).cumsum(axis=1).cumsum(axis=1)
    x = x / x.std() * rng.uniform(0.3, 2, (60, *[1] * len(shape)))
    assert compare(noisy(rng, x, 0.1), noisy(rng, x, 0.1)).consistent
    assert not compare(noisy(rng, x, 0.1), noisy(rng, x, 0.13)).consistent


def test_wrong_noise_is_found_in_independent_images(rng):
    def draw(count, std):
        return noisy(rng, rng.normal(size=(count, 12, 12)).cumsum(axis=1).cumsum(axis=2) / 20, std)

    assert compare(draw(60, 0.1), draw(240, 0.1), paired=False).consistent
    assert "noise" in compare(draw(60, 0.1), draw(240, 0.13), paired=False).finding


def test_the_units_of_images_do_not_matter(rng):
    y, z = rng.normal(size=(2, 60, 12, 12)).cumsum(axis=2)
    assert compare(1e4 * y + 5e4, 1e4 * z + 5e4).score == pytest.approx(compare(y, z).score, 0.01)
    assert not compare(1e4 * y, 2e4 * z).consistent


def test_one_wrong_column_among_many_is_found(rng):
    observed, simulated = rng.normal(size=(2, 500, 30))
    simulated[:, 17] *= 1.6
    assert not compare(observed, simulated).consistent


def test_a_wrong_correlation_is_found(rng):
    x = rng.normal(size=(300, 1))
    assert not compare(*(noisy(rng, x * [1, sign], 0.7) for sign in (1, -1))).consistent


def test_a_wrong_share_of_missing_values_is_found(rng):
    x = rng.normal(size=(300, 2))
    pair = (np.where(rng.random(x.shape) < rate, np.nan, x) for rate in (0.2, 0.5))
    assert not compare(*pair).consistent


def test_smooth_inpainting_of_real_images_is_found(rng, real_data):
    x = (np.load(real_data / "cifar10/test.npy") / 255 - 0.47) / 0.25
    kept, kept_again = rng.random((2, *x.shape[:-1], 1)) < 0.5
    observed = np.where(kept, x, np.nan)
    smooth = np.where(kept, x, gaussian_filter(x, (0, 1, 1, 0)))
    assert compare(observed, np.where(kept_again, x, np.nan)).consistent
    assert not compare(observed, np.where(kept_again, smooth, np.nan)).consistent


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1,), (2,), (12, 12, 3)])
@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, 1e30])
def test_a_collapsed_or_diverged_model_is_rejected(rng, shape, value):
    y = rng.normal(size=(100, *shape))
    constant = np.full_like(y, value)
    assert not compare(y, constant).consistent
    assert compare(constant, constant).p_value == 1


def test_score_floor_and_p_value_agree(rng):
    y, z = rng.normal(size=(2, 50, 1))
    found = [compare(y, z + shift) for shift in np.linspace(0, 2, 20)]
    assert {verdict.consistent for verdict in found} == {True, False}
    for verdict in found:
        assert verdict.consistent == (verdict.score <= verdict.floor) == (verdict.p_value > 0.01)
    assert compare(y, z) == found[0]


@pytest.mark.parametrize("paired", [True, False])
def test_a_large_set_is_sampled_from_end_to_end(rng, monkeypatch, paired):
    monkeypatch.setattr(two_sample, "_MOST_PAIRS", 300)
    monkeypatch.setattr(two_sample, "_MOST_REAL", 300)
    observed, simulated = rng.normal(size=(2, 10_000, 1))
    observed[5000:] += 2
    assert not compare(observed, simulated, paired=paired).consistent


def test_the_verdict_claims_no_more_than_it_can():
    assert "necessary for a correct restoration, not sufficient" in str(Verdict(True, 1, 3, 0.4))
    assert str(Verdict(False, 9, 3, 0.001)).startswith("Not consistent")


@pytest.mark.parametrize("shapes", [((20, 2), (20, 3)), ((20, 2), (21, 2)), ((5, 2), (5, 2))])
def test_unusable_samples_are_refused(shapes):
    with pytest.raises(InputError, match="equal shapes, and 10 examples or more"):
        compare(*map(np.zeros, shapes))
