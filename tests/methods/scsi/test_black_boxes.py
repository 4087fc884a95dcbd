"""A network's training on simulators whose output is unlike their input."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import scsi_jax as scsi
from scsi_jax.channels import from_numpy
from scsi_jax.core.batch import Batch
from scsi_jax.methods.scsi import budget
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.stages import Stage
from scsi_jax.methods.scsi.start.gaussian_em import gaussian_em
from scsi_jax.spaces.bounds import read_bounds

SMALL = {"network.width": 32, "train.batch_size": 256, "train.optimizer": "adam"}
SHORT = SMALL | {"train.learning_rate": 0.012, "schedule.renewal": 0.25, "schedule.turnover": 8}
X = np.random.default_rng(0).multivariate_normal([4, 4], [[1, 0.9], [0.9, 1]], 3000)

pytestmark = pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")


def observed(simulate, x=X):
    return from_numpy(simulate, batched=True), simulate(np.random.default_rng(1), x)


@pytest.mark.parametrize("bounds", [None, (-5, 25)])
@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng, x: rng.normal(1000 + 50 * x[:, ::-1], 10),
        lambda rng, x: rng.normal(10 ** (4 - x.clip(-20, 20) / 2.5), 10),
    ],
    ids=["converter", "fluxes"],
)
def test_the_signal_is_located(simulate, bounds):
    channel, y = observed(simulate)
    units = gaussian_em(channel, (2,), Batch(y), read_bounds(bounds, (2,)), Recipe().start, None)
    assert_allclose(units, [[4, 4], [1, 1]], atol=0.3)


def test_a_signal_that_cannot_be_found_needs_bounds():
    channel, y = observed(lambda rng, x: rng.normal(np.clip(x - 1e6, 0, 50), 0.1), X + 1e6)
    with pytest.raises(scsi.InputError, match=r"bounds=\(low, high\)"):
        scsi.fit(y, channel, steps=100)


def test_rates_are_recovered_from_counts_within_bounds_and_a_budget():
    """The simulator raises outside the bounds. The posterior is a beta law."""
    rng, calls = np.random.default_rng(0), []
    trials = rng.integers(5, 60, 3000)
    y = rng.binomial(trials, rng.beta(2, 6, 3000))[:, None]

    def simulate(rng, x, known):
        calls.append(len(x))
        return rng.binomial(known[:, None], x)

    model = scsi.fit(
        y,
        from_numpy(simulate, batched=True),
        steps=490,
        known=trials,
        bounds=(0, 1),
        max_simulations=60_000,
        overrides=SHORT,
        progress=False,
    )
    assert 10_000 < model.simulations == sum(calls) <= 60_000
    draws = model.posterior(y, 4, known=trials)
    assert 0 <= draws.min() < draws.max() <= 1
    assert stats.kstest(draws.ravel(), stats.beta(2, 6).cdf).statistic < 0.07
    exact = (2 + y[:, 0]) / (8 + trials)
    assert np.std(model.posterior_mean(y, known=trials)[:, 0] - exact) < 0.025


@pytest.mark.slow
def test_a_later_posterior_sampler_keeps_to_the_budget_too(tmp_path):
    """For x ~ N(0, 1) under unit noise, the posterior is N(y / 2, 1 / 2)."""
    y, calls = np.random.default_rng(0).normal(0, 2**0.5, (3000, 1)), []
    channel = from_numpy(lambda rng, x: calls.append(len(x)) or rng.normal(x, 1), batched=True)
    options = {"max_simulations": 60_000, "overrides": SMALL, "progress": False}
    scsi.fit(y, channel, steps=800, **options).save(tmp_path)
    model = scsi.load(tmp_path, channel)
    model.law.stage = Stage(model.law, typed=SMALL, progress=False)
    calls.clear()
    gaps = model.posterior(y, 4) - y / 2
    assert 10_000 < sum(calls) <= 60_000
    assert_allclose([gaps.mean(), gaps.std()], [0, 0.5**0.5], atol=0.07)


@pytest.mark.brief
def test_weights_and_covariates_shape_the_law_and_its_density():
    """Weights tilt ``y − 3c`` from N(0, 1.09) to N(0.545, 1.09), so x is N(3c + 0.545, 1)."""
    rng = np.random.default_rng(0)
    c, noisy = rng.integers(2, size=6000), rng.normal(0, 1.09**0.5, 6000)
    y, channel = (noisy + 3 * c)[:, None], scsi.channels.gaussian_noise(0.3)
    model = scsi.fit(
        y, channel, steps=300, covariates=c, weights=np.exp(noisy / 2), overrides=SHORT
    )
    model.law.stage = Stage(
        model.law, typed={**SMALL, "train.steps": 490, "train.learning_rate": 0.012}
    )
    assert model.verdict.consistent
    x = model.generate(4000, covariates=1)
    assert_allclose([x.mean(), x.std()], [3.545, 1], atol=0.12)
    assert_allclose(model.generate(4000).mean(), 2.045, atol=0.15)

    grid = np.linspace(-3, 10, 131)[:, None]
    found = model.log_density(grid, covariates=1)
    assert_allclose(0.1 * np.exp(found).sum(), 1, atol=0.01)
    law = stats.norm(3.545)
    assert 0.1 * law.pdf(grid[:, 0]) @ (law.logpdf(grid[:, 0]) - found) < 0.03


@pytest.mark.parametrize("most", [3000, 20_000, 10**5, 10**7])
@pytest.mark.parametrize("given", [(), ("train.steps",)])
def test_a_budget_is_kept_with_the_same_pool(most, given):
    recipe = Recipe().override({"train.steps": 1000})
    cut = budget.within(recipe, most, given)
    assert min(most, 128_000) / 16 <= budget.simulations(cut) <= most
    assert cut.pool_size == recipe.pool_size
    assert (cut == recipe) == (most >= 128_000)
    assert cut.train.steps == 1000 or not given
