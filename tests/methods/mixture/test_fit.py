"""`fit` on tables, against laws that are known. Sizes repeat, so that fits share compiled code."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import scsi_jax as scsi
from scsi_jax.channels import Detected, chain, error_bars, from_numpy, gaussian_noise, limits
from scsi_jax.methods.mixture import storing

N = 3000
pytestmark = pytest.mark.filterwarnings("error::scsi_jax.VerdictWarning")
# For fits that compile programs of their own: laws of a few Gaussians need no more.
SMALL = scsi.methods.GaussianMixture(components=(1, 2, 3), warped_margin=0, adam_steps=300)


def fit(y, channel, **options):
    channel = channel if isinstance(channel, scsi.Channel) else from_numpy(channel, batched=True)
    return scsi.fit(y, channel, progress=False, **options)


def two_peaks(rng, n=N):
    return rng.normal(rng.choice([-1, 1.5], (n, 1), p=[0.6, 0.4]), 0.4)


def distance(model, truth):
    return stats.wasserstein_distance(model.generate(20_000)[:, 0], truth[:, 0]) / truth.std()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def gaussian():
    y = np.random.default_rng(0).normal(1e6, np.hypot(2, 1.5), (N, 1))
    return y, fit(y, gaussian_noise(1.5), replicas=20)


def test_a_gaussian_comes_out_as_the_gaussian_of_most_likelihood(gaussian):
    y, model = gaussian
    wanted = stats.norm(y.mean(), np.sqrt(y.var() - 1.5**2))
    at = wanted.ppf([[0.001], [0.3], [0.9]])
    np.testing.assert_allclose(model.log_density(at), wanted.logpdf(at)[:, 0], atol=0.06)
    assert "one Gaussian" in repr(model)
    assert model.verdict.consistent
    share = wanted.var() / y.var()
    np.testing.assert_allclose(
        model.posterior_mean(y) - y.mean(), share * (y - y.mean()), atol=0.05
    )
    np.testing.assert_allclose(model.restore(y) - y.mean(), share**0.5 * (y - y.mean()), atol=0.06)


def test_a_skewed_law_comes_out_as_a_warped_gaussian(rng):
    model = fit(rng.normal(rng.lognormal(0, 0.5, (N, 1)), 0.5), gaussian_noise(0.5))
    assert "warped Gaussian" in repr(model)
    assert distance(model, rng.lognormal(0, 0.5, (50_000, 1))) < 0.06


def test_an_interval_is_as_wide_as_the_standard_error(gaussian):
    y, model = gaussian
    low, high = model.interval(lambda x: [x.mean(), x.var()])
    errors = np.array([y.std(), y.var() * 2**0.5]) / N**0.5
    np.testing.assert_allclose((high - low) / 2, 1.645 * errors, rtol=0.45)
    np.testing.assert_allclose(
        ((high + low) / 2 - [y.mean(), y.var() - 2.25]) / errors, 0, atol=0.5
    )


def test_an_interval_stays_among_the_values_that_its_statistic_can_take(gaussian):
    model = gaussian[1]
    far = np.quantile(model.generate(100_000), 0.9998)

    def statistics(x):
        return [np.mean(x > far), np.mean(x < far), 100 * np.mean(x > far), x.mean()]

    low, high = model.interval(statistics, level=1 - 1e-12)
    assert (low[0], high[1], low[2]) == (0, 1, 0)
    assert high[2] == pytest.approx(100 * high[0])
    usual = np.ptp(model.interval(np.mean))
    assert (high[3] - low[3]) / usual == pytest.approx(stats.t.isf(5e-13, 20) / 1.725, rel=1e-3)


def test_a_statistic_that_needs_a_large_sample_gets_its_interval(gaussian):
    middle = gaussian[0].mean()
    low, high = gaussian[1].interval(lambda x: np.quantile(x[x > middle + 4], 0.5) - middle)
    assert low < 2 * stats.norm.isf(stats.norm.sf(2) / 2) < high


def test_the_interval_of_a_difference_of_shares_may_reach_below_zero(gaussian):
    model, seen = gaussian[1], []
    low, high = np.quantile(model.generate(100_000), [0.001, 0.99])

    def difference(x):
        seen.append(value := np.mean(x > high) - np.mean(x < low))
        return value

    interval = model.interval(difference, level=1 - 1e-12)
    assert min(seen[:21]) > 0  # in the law and in each replica
    assert interval[0] < 0


def test_a_saved_model_gives_the_same_answers(gaussian, tmp_path):
    y, model = gaussian
    model.save(tmp_path)
    loaded = scsi.load(tmp_path)
    assert repr(loaded) == repr(model)
    assert loaded.interval(np.std) == model.interval(np.std)
    np.testing.assert_array_equal(loaded.posterior(y, 1), model.posterior(y, 1))


def test_a_linear_black_box_in_other_units_needs_no_bounds(rng):
    def converter(rng, x):
        return rng.normal(1000 + 50 * x, 20)

    model = fit(converter(rng, two_peaks(rng)), converter, max_simulations=30_000)
    assert distance(model, two_peaks(rng, 50_000)) < 0.05
    assert "likelihood: exact" in repr(model)
    assert model.simulations <= 30000


def test_a_simulator_with_too_much_noise_is_rejected_with_advice(rng):
    with pytest.warns(scsi.VerdictWarning, match="Check the size and the tails of its noise"):
        model = fit(rng.normal(two_peaks(rng), 0.3), gaussian_noise(1.0))
    assert not model.verdict.consistent


def test_weights_turn_one_law_into_another(rng):
    x = two_peaks(rng)
    model = fit(rng.normal(x, 0.3), gaussian_noise(0.3), weights=1 + 2.0 * (x > 0.25))
    assert np.mean(model.generate(20_000) > 0.25) == pytest.approx(1.2 / 1.8, abs=0.03)


@pytest.mark.brief
def test_exact_and_useless_rows_beside_ordinary_ones(rng):
    x, std = rng.normal(size=(N, 1)), rng.choice([0, 0.5, 1e6], (N, 1))
    y = rng.normal(x, std)
    found = fit(y, error_bars(), known=std, method=SMALL).posterior_mean(y, known=std)
    np.testing.assert_array_equal(found[std == 0], y[std == 0])
    np.testing.assert_allclose(found, y / (1 + std**2), atol=0.15)


@pytest.mark.brief
def test_a_law_that_depends_on_the_error_bar_asks_for_covariates(rng):
    std = rng.uniform(0.2, 1, (N, 1))
    y = rng.normal(rng.normal(3 * std, 0.5), std)
    with pytest.warns(scsi.VerdictWarning, match="covariates"):
        fit(y, error_bars(), known=std, method=SMALL)
    model = fit(y, error_bars(), known=std, covariates=std, method=SMALL)
    x = model.generate(20_000, covariates=[0.8])
    assert (x.mean(), x.std()) == pytest.approx((2.4, 0.5), abs=0.08)
    assert model.generate(20_000).std() == pytest.approx(np.hypot(3 * std.std(), 0.5), abs=0.06)


@pytest.mark.parametrize("how", ["shared", "flagged"])
def test_rows_at_a_limit_get_the_law_below_it(how, rng):
    x = rng.normal(size=(N, 1))
    y = np.maximum(rng.normal(x, 0.5), -0.3)
    is_cut, channel, facts = y == -0.3, chain(gaussian_noise(0.5), limits(low=-0.3)), {}
    if how == "flagged":
        channel = error_bars()
        facts = {"known": {"std": np.where(is_cut, np.nan, 0.5), "limit": -1 * is_cut}}
    found = fit(y, channel, method=SMALL, **facts).restore(y, **facts)[is_cut]
    assert (found.mean(), found.std()) == pytest.approx(
        (x[is_cut].mean(), x[is_cut].std()), abs=0.1
    )


def test_a_law_that_is_densest_at_its_bound(rng):
    x = rng.exponential(size=(N, 1))
    model = fit(rng.normal(x, 0.4), gaussian_noise(0.4), bounds=(0, np.inf), method=SMALL)
    assert distance(model, rng.exponential(size=(50_000, 1))) < 0.05
    assert model.restore(x - 1).min() >= 0
    grid = np.linspace(-1, 15, 3201)
    assert np.exp(model.log_density(grid[:, None])).sum() / 200 == pytest.approx(1, abs=0.02)


def counter(rng, x):
    """Counts that ignore the sign, of which the low ones are often missed."""
    y = rng.poisson(abs(x)) * 1.0
    return Detected(y, rng.random(len(x)) < 1 / (1 + np.exp((8 - y[:, 0]) / 3)))


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    """A fit of that black box, which was interrupted once."""
    rng, calls, steps, folder = np.random.default_rng(0), [], [], tmp_path_factory.mktemp("counts")

    def simulate(rng, x):
        calls.append(len(x))
        if is_interrupted and sum(calls) > 9000:
            raise KeyboardInterrupt
        return counter(rng, x)

    x = rng.gamma(8, 1, (4 * N, 1))
    y, detected = counter(rng, x)
    method = dataclasses.replace(
        SMALL, emulator_rounds=2, emulator_steps=1000, em_rounds=3, pool_size=512
    )
    options = {"bounds": (-60, 60), "max_simulations": 60_000, "replicas": 12, "method": method}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("scsi_jax.report._pictures", lambda *_: None)
        is_interrupted = True
        with pytest.raises(KeyboardInterrupt):
            fit(y[detected][:N], simulate, workdir=folder, **options)
        calls, is_interrupted = [], False
        with pytest.warns(scsi.VerdictWarning, match="cannot decide the sign of x"):
            model = fit(y[detected][:N], simulate, workdir=folder, callback=steps.append, **options)
    return SimpleNamespace(
        model=model, x=x, y=y[:9], detected=detected, calls=sum(calls), steps=steps, folder=folder
    )


def test_selected_counts_give_the_whole_population(counts):
    found = abs(counts.model.generate(20_000)[:, 0])
    assert stats.wasserstein_distance(found, counts.x[:, 0]) / counts.x.std() < 0.12
    assert counts.model.efficiency == pytest.approx(counts.detected.mean(), abs=0.05)


def test_an_open_sign_is_reported_and_widens_the_interval(counts):
    low, high = counts.model.interval(np.mean)
    assert low < -8
    assert high > 8
    assert "sign" in str(counts.model.verdict)
    assert np.ptp(counts.model.interval(lambda x: abs(x).mean())) < 0.7


def test_an_interrupt_loses_no_simulations(counts):
    assert counts.calls + 3000 < counts.model.simulations <= 60_000


def test_the_callback_gets_the_law_between_stages(counts):
    assert [(each.step, each.steps) for each in counts.steps] == [(1, 3), (2, 3), (3, 3)]
    pilot = counts.steps[0].model()
    assert pilot.verdict is None
    assert abs(pilot.generate(5000)).mean() == pytest.approx(8, abs=1.5)


def test_an_emulator_is_saved_whole_with_its_settings(counts, monkeypatch):
    monkeypatch.setattr(storing, "initial_offsets", lambda *shape: np.zeros(shape))
    loaded = scsi.load(counts.folder)
    assert loaded.method == counts.model.method != scsi.methods.GaussianMixture()
    np.testing.assert_array_equal(loaded.restore(counts.y), counts.model.restore(counts.y))


@pytest.mark.brief
def test_the_sizes_that_are_given_are_those_that_are_tried(rng):
    method = dataclasses.replace(SMALL, components=[3])
    assert "mixtures of 3 Gaussians" in repr(
        fit(rng.normal(size=(N, 1)), gaussian_noise(0.3), method=method)
    )


@pytest.mark.parametrize(
    "setting",
    [
        {"components": (2, 1)},
        {"components": (0, 1)},
        {"components": "many"},
        {"folds": 1},
        {"adam_steps": 1e3},
        {"pool_size": 1000},
        {"verdict_share": 1.0},
        {"width_prior": -1},
        {"em_tolerance": [0.1, 0.2]},
    ],
    ids=str,
)
def test_a_bad_setting_is_refused_by_name(setting):
    with pytest.raises(scsi.InputError, match=f"{next(iter(setting))} is"):
        scsi.methods.GaussianMixture(**setting)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicas": 1}, "about 20"),
        ({"max_simulations": 50}, "1,000 or more"),
        ({"weights": np.r_[1e9, np.ones(99)]}, "effective number"),
    ],
)
def test_what_cannot_work_is_refused(options, message, rng):
    with pytest.raises(scsi.InputError, match=message):
        fit(rng.normal(size=(100, 1)), gaussian_noise(1.0), **options)


@pytest.mark.brief
def test_a_wide_black_box_that_is_linear_gets_the_closed_form_within_its_budget():
    rng, calls = np.random.default_rng(0), []

    def simulate(rng, x):
        calls.append(len(x))
        return 100 + 20 * rng.normal(x[:, ::-1], 0.5)

    method = dataclasses.replace(SMALL, components=(1,))
    x = rng.normal(size=(1000, 14)) + rng.normal(size=(1000, 1))
    y, channel = simulate(rng, x), scsi.channels.from_numpy(simulate, batched=True)
    model = scsi.fit(
        y, channel, bounds=(-9, 9), max_simulations=30_000, progress=False, method=method
    )
    assert model.simulations == sum(calls[1:]) <= 30_000
    assert "likelihood: exact" in str(model)
    assert_allclose(np.cov(model.generate(50_000).T), np.cov(x.T), atol=0.2)
