"""Unfolding as physicists do it: weights, backgrounds, fakes, misses and a covariance matrix."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

import scsi_jax as scsi
from scsi_jax.channels import from_pairs
from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture.rows import TrainingRows
from scsi_jax.methods.mixture.simulations import Pairs
from scsi_jax.methods.mixture.stored_pairs import luck_of_pairs

ROWS, EDGES = 6000, np.array([-np.inf, -1, 0, 1, np.inf])


def fit(y, channel, **facts):
    return scsi.fit(y, channel, progress=False, **facts)


def smeared(rng, count, mean=0.0, std=1.0):
    x = rng.normal(mean, std, (count, 1))
    return x, rng.normal(x, 0.5)


def moments(model):
    x = model.generate(50_000)
    return x.mean(), x.std()


def test_a_background_is_subtracted_by_negative_weights_and_by_fakes():
    rng = np.random.default_rng(0)
    y = np.vstack([smeared(rng, 4000)[1], rng.uniform(0, 6, (1000, 1))])
    sidebands, (x, made) = rng.uniform(0, 6, (1000, 1)), smeared(rng, 16_000, 0.2, 1.2)
    signed = np.r_[np.ones(5000), -np.ones(1000)]
    first = fit(np.vstack([y, sidebands]), scsi.channels.gaussian_noise(0.5), weights=signed)
    fakes = rng.uniform(0, 6, (4000, 1))
    second = fit(y, from_pairs(np.vstack([x, np.nan * fakes]), np.vstack([made, fakes])))
    for model in (first, second):
        # Their standard errors are 0.03, and the background would move them by 0.17 and 0.5.
        quartiles = np.quantile(model.generate(50_000), [0.25, 0.75])
        assert quartiles == pytest.approx(norm.ppf([0.25, 0.75]), abs=0.1)
        assert model.verdict.grade != "wrong"
    assert second.check(y).grade != "wrong"


def test_the_weights_of_pairs_shape_the_response():
    """Weights of ``exp(2 e)`` move noise ``e`` of std 0.5 up by 0.5. Those of ``x`` do nothing."""
    rng = np.random.default_rng(1)
    x, y = smeared(rng, 40_000, 0, 1.5)
    weights = np.exp(2 * (y - x) + x / 2)[:, 0]
    channel = from_pairs(x, y, weights=weights)
    again = channel.runner.source(rng, np.zeros((4000, 1)) + rng.normal(size=(4000, 1)))
    assert again.mean() == pytest.approx(0.5, abs=0.1)
    model = fit(smeared(rng, ROWS)[1] + 0.5, channel)
    assert moments(model) == pytest.approx((0, 1), abs=0.07)


@pytest.mark.parametrize(
    ("weights", "message"),
    [(np.ones(7), "each of the 300 pairs"), (np.full(300, np.nan), "weight of pair 0 is nan")],
)
def test_unusable_weights_of_pairs_are_refused(weights, message):
    with pytest.raises(scsi.InputError, match=message):
        from_pairs(*smeared(np.random.default_rng(0), 300), weights=weights)


def test_a_simulation_lends_its_fine_structure_only_where_the_rows_agree():
    def comb(rng, count):
        return rng.normal(rng.binomial(8, 0.5, (count, 1)) / 2, 0.1)

    def near_a_tooth(model):
        x = model.generate(20_000)
        return np.mean(abs(x - np.round(2 * x) / 2) < 0.125)

    rng = np.random.default_rng(2)
    channel = from_pairs(x := comb(rng, 20_000), rng.normal(x, 0.5))
    assert near_a_tooth(fit(rng.normal(comb(rng, ROWS), 0.5), channel)) > 0.7  # of 0.79
    other = rng.normal(rng.choice([0.8, 2, 3.2], (ROWS, 1), p=[0.2, 0.6, 0.2]), 0.1)
    x = rng.uniform(-1, 5, (20_000, 1))
    model = fit(rng.normal(other, 0.3), from_pairs(x, rng.normal(x, 0.3)))
    assert "reweighted" not in model.law.form


@pytest.fixture(scope="module")
def precise():
    """Under faint noise, the counts are nearly independent Poisson variates."""
    y = np.random.default_rng(3).normal(size=(ROWS, 1))
    return fit(y, scsi.channels.gaussian_noise(0.05), weights=np.full(ROWS, 2.0), replicas=24)


def test_the_histogram_has_the_counts_and_the_covariance_of_the_weights(precise):
    found = copy.deepcopy(precise).histogram(EDGES)
    expected = 2 * ROWS * np.diff(norm.cdf(EDGES))
    assert np.all(abs(found.counts - expected) < 4 * found.errors)
    assert found.errors == pytest.approx(np.sqrt(2 * expected), rel=0.45)
    assert found.covariance.sum() == pytest.approx(4 * ROWS)
    assert found.share_covariance.sum() == pytest.approx(0, abs=1e-12)
    assert precise.histogram([0, 1], of=lambda x: x**2).shares == pytest.approx(0.683, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((10,), "two or more numbers"),
        ((EDGES, "mass"), "column's number"),
        ((EDGES, np.sum), "one number for each"),
    ],
)
def test_a_histogram_refuses_what_it_cannot_count(precise, arguments, message):
    with pytest.raises(scsi.InputError, match=message):
        precise.histogram(*arguments)


@pytest.mark.parametrize("is_linear", [False, True])
def test_the_luck_of_pairs_moves_the_rows_as_other_pairs_would_move_their_prediction(is_linear):
    """Over new simulations of the same ``x``, the mean of ``y`` has the variance 0.5² / pairs."""
    rng, count = np.random.default_rng(5), 2000
    (x, made), y = smeared(rng, count), smeared(rng, 20_000)[1]
    pairs = Pairs(x, Batch(made), np.ones(count, bool), np.zeros(count, bool))
    law = SimpleNamespace(sample=lambda rng, n, even: rng.normal(size=(n, 1)), is_exact=is_linear)
    rows = TrainingRows(Batch(y), y[:, :0], np.ones(len(y)))
    factors = luck_of_pairs(rng, pairs, law, rows, 400)
    assert np.mean(factors * y, axis=0).std() == pytest.approx(0.5 / count**0.5, rel=0.15)
    assert factors.mean(axis=0).std() < 0.005
    # If half are missed, the efficiency has the relative error of a binomial share.
    halved = pairs._replace(detected=rng.random(count) < 0.5)
    totals = luck_of_pairs(rng, halved, law, rows, 400).mean(axis=0)
    assert totals.std() == pytest.approx(count**-0.5, rel=0.15)


@pytest.mark.slow
def test_misses_are_counted_in_the_histogram():
    def recorded(rng, count, mean):
        x, y = smeared(rng, count, mean)
        return x, np.where(rng.random(x.shape) < norm.cdf(1 + x / 2), y, np.nan)

    rng = np.random.default_rng(4)
    x, y = recorded(rng, 8000, 0)
    channel = from_pairs(*recorded(rng, 40_000, 0.3), weights=rng.uniform(0.5, 1.5, 40_000))
    found = fit(y[~np.isnan(y[:, 0])], channel, replicas=8).histogram(EDGES)
    assert found.counts == pytest.approx(np.histogram(x, EDGES)[0], rel=0.08)
    assert np.all(found.errors < 0.1 * found.counts)
