"""The factor network: exact for its Gaussian start, and a whole model like any other."""

import flax.linen as nn
import jax
import numpy as np
import pytest
from scipy import stats

import scsi_jax as scsi
from scsi_jax.channels.prober import Prober
from scsi_jax.loading import read_warm_start
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.scsi import budget, factor_defaults, factoring
from scsi_jax.methods.scsi.fitting import plan
from scsi_jax.methods.scsi.training.augmentation import augmentation
from scsi_jax.observations.observations import Observations

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]

SIZE, THICKNESS = 20, 0.15
MEAN, *FACTORS = np.random.default_rng(0).normal(size=(3, SIZE))
COVARIANCE = np.transpose(FACTORS) @ FACTORS + THICKNESS**2 * np.eye(SIZE)
SMALL = {"network.width": 8, "network.depth": 1, "train.optimizer": "adam", "transport.steps": 2}


def photometer(rng, x, std):
    return np.where(std > 0, rng.normal(x, std), 0)


def observed(count, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal(MEAN, COVARIANCE, count)
    std = rng.lognormal(0, 0.5, x.shape) * (rng.random(x.shape) > 0.3)
    return x, photometer(rng, x, std), std


def bayes(y, std):
    """Each row's posterior mean, and the spread of each value."""
    weight = np.where(std > 0, 1 / np.maximum(std, 1e-9) ** 2, 0)
    covariance = np.linalg.inv(np.linalg.inv(COVARIANCE) + weight[:, None] * np.eye(SIZE))
    mean = MEAN + np.einsum("nij,nj->ni", covariance, weight * (y - MEAN))
    return mean, np.sqrt(np.einsum("nii->ni", covariance))


def fit(**given):
    _, y, std = observed(2000)
    channel = scsi.channels.from_numpy(photometer, batched=True)
    given = {"steps": 100, "overrides": SMALL, "progress": False, "max_simulations": 60_000} | given
    return scsi.fit(y, channel, known=std, **given)


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    return tmp_path_factory.mktemp("factors")


@pytest.fixture(scope="module")
def model(workdir):
    return fit(workdir=workdir)


def test_the_mean_is_near_that_of_bayes_under_each_rows_error_bars_and_gaps(model):
    x, y, std = observed(500, seed=1)
    errors = [np.mean((m - x) ** 2) for m in (model.posterior_mean(y, known=std), bayes(y, std)[0])]
    assert model.method.overrides["network.name"] == "factors"
    assert errors[0] < 1.25 * errors[1]


def test_the_draws_are_as_wide_as_those_of_bayes(model):
    _, y, std = observed(8, seed=1)
    spread = model.posterior(y, 64, known=std).std(axis=0)
    assert np.median(spread / bayes(y, std)[1]) == pytest.approx(1, abs=0.25)


def test_the_value_in_a_gap_is_never_read(model):
    _, y, std = observed(500, seed=1)
    other = np.where(std > 0, y, 1.5)
    np.testing.assert_array_equal(*(model.restore(each, known=std) for each in (y, other)))


def test_both_trainings_and_the_start_keep_to_the_budget(model):
    assert 30_000 < model.simulations <= 60_000


@pytest.mark.parametrize("most", [800, 5000, 60_000, 700_000, 10**7])
@pytest.mark.parametrize("values", [100, 20_000])
def test_a_sampler_uses_its_budget_and_bounds_its_pool(most, values):
    recipe = factor_defaults.sampler_recipe(10**6)
    cut, wanted = budget.pooled(recipe, most, values), 256 * recipe.train.steps
    assert 0.8 * min(most, wanted) < budget.simulations(cut) <= most
    assert cut.pool_size * values <= 2**24 or not cut.schedule.reuse
    assert cut.train.steps == recipe.train.steps or most < wanted / 32


def test_the_loop_keeps_its_targets_from_the_push_of_a_bound():
    _, y, std = observed(200)
    channel = scsi.channels.from_numpy(photometer, batched=True)
    flow = plan(read_problem(y, channel, known=std, bounds=(-9, 9), overrides=SMALL)).flow
    far, key = np.full((1, SIZE), -1e3, "f"), jax.random.key(0)
    np.testing.assert_array_equal(augmentation(flow)(key, far), far)
    np.testing.assert_allclose(flow.units.unstandardise(flow.bounded(far)), -9, atol=1e-3)


def test_a_simulated_zero_stays_zero_for_the_verdict(model):
    real, simulated = model.law.last_comparison[:2]
    np.testing.assert_array_equal(simulated.y == 0, real.y == 0)


@pytest.mark.parametrize("spread", [0, 0.7])
def test_a_bias_and_a_surplus_of_spread_in_the_examples_are_found(model, spread):
    real, flow, rng = model.law.observations, model.law.network.flow, np.random.default_rng(0)
    x, bias = bayes(real.all().y, real.all().known)[0], np.linspace(0, 0.2, SIZE)
    examples = Observations(real.stored._replace(y=rng.normal(x + bias, spread)), real.schema)
    fault = factoring.measure_discrepancy(flow, examples, real, Prober(flow.channel))
    assert np.abs(flow.units.scale * fault.shift + bias).mean() < 0.5 * bias.mean()
    assert (fault.excess > 0) == (spread > 0)


class Linear(nn.Module):
    @nn.compact
    def __call__(self, x, t, condition):
        assert x.shape[1:] == condition.shape[1:] == (SIZE,)  # the signal, and its error bars
        return nn.Dense(SIZE)(x)


def test_a_network_of_the_user_s_starts_from_the_gaussian_and_gives_the_answers(tmp_path):
    method = scsi.methods.SCSI(network=Linear())
    overrides = {"train.optimizer": "adam", "train.learning_rate": 0.03, "transport.steps": 2}
    own = fit(method=method, overrides=overrides, steps=200)
    x, y, std = observed(500, seed=1)
    found = own.posterior_mean(y, known=std)
    assert np.mean((found - x) ** 2) < 1.3 * np.mean((bayes(y, std)[0] - x) ** 2)
    assert not own.law.samplers
    own.save(tmp_path / "model")
    loaded = scsi.load(tmp_path / "model", network=Linear())
    np.testing.assert_allclose(loaded.posterior_mean(y, known=std), found, atol=1e-4)
    draws = own.posterior(y[:50], 20, known=std[:50])
    np.testing.assert_allclose(draws.std(axis=0).mean(), bayes(y, std)[1].mean(), rtol=0.3)


def test_a_saved_model_draws_without_its_simulator(model, workdir):
    _, y, std = observed(8, seed=1)
    loaded = scsi.load(workdir)
    assert isinstance(loaded, scsi.Posterior)
    draws = (each.posterior(y, 64, known=std) for each in (model, loaded))
    np.testing.assert_allclose(*draws, atol=1e-4)


def test_a_warm_start_keeps_its_factors_and_refuses_other_facts(model):
    _, y, std = observed(200, seed=2)
    channel, warm = scsi.channels.from_numpy(photometer, batched=True), read_warm_start(model)
    flow = plan(read_problem(y, channel, known=std, warm_start=warm)).flow
    np.testing.assert_array_equal(flow.gaussian.loadings, warm.flow.gaussian.loadings)
    with pytest.raises(scsi.InputError, match="does not fit"):
        plan(read_problem(y, channel, known=std[:, :1], warm_start=warm))


def test_a_resumed_run_takes_its_start_from_the_work_directory(model, workdir):
    _, y, std = observed(2000)
    channel, saved = scsi.channels.from_numpy(photometer, batched=True), read_warm_start(workdir)
    problem, before = read_problem(y, channel, known=std, overrides=SMALL), channel.runner.calls
    scales = {key: getattr(saved.flow, key) for key in ("gaussian", "units", "y_units")}
    flow = plan(problem, "factors", True, scales).flow
    assert channel.runner.calls - before < 1000
    assert flow.takes(saved.params)


def test_an_untrained_generator_is_the_gaussian_of_its_examples():
    x = observed(4000)[0]
    settings = {"network.name": "factors", "network.depth": 1, "transport.steps": 16}
    made = scsi.fit_generator(x, steps=0, overrides=settings, progress=False).sample(4000)
    assert np.linalg.eigvalsh(np.cov(made.T))[-2:] == pytest.approx(
        np.linalg.eigvalsh(COVARIANCE)[-2:], rel=0.1
    )
    law = stats.multivariate_normal(MEAN, COVARIANCE)
    assert law.logpdf(made).mean() == pytest.approx(-law.entropy(), abs=2)


def start_for(y, simulate, **given):
    channel = scsi.channels.from_numpy(simulate, batched=True)
    return plan(read_problem(y, channel, **given)).flow.start


def noise(rng, x):
    return rng.normal(x, 0.3)


def test_a_line_gets_factors_only_if_its_rank_is_low():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 64)
    bump = np.exp(-(((grid - rng.uniform(0.4, 0.6, (1000, 1))) / 0.1) ** 2))
    spikes = rng.exponential(size=(1000, 64)) ** 2
    starts = [start_for(noise(rng, x), noise, axes="X") for x in (bump, spikes)]
    assert starts == ["factors", "observed"]
    assert start_for(noise(rng, bump.repeat(4, axis=1)), noise, axes="X") == "observed"  # few rows


def test_a_simulator_without_slopes_is_lifted_or_refused():
    def deaf(rng, x):
        return rng.normal(size=x.shape)

    y = deaf(np.random.default_rng(0), np.zeros((200, 8)))
    assert start_for(y, deaf, bounds=(-5, 5)) == "noise"
    with pytest.raises(scsi.InputError, match="not seen to rise or fall"):
        start_for(y, deaf, bounds=(-5, 5), overrides={"network.name": "factors"})
