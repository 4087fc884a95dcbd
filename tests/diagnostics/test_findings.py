"""The verdict on tables: its false alarms, its power, and the words of its findings."""

import dataclasses
import re
from collections import OrderedDict

import numpy as np
import pytest
from scipy.stats import binom

from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.verdict import Verdict, judge
from scsi_jax.errors import InputError
from scsi_jax.observations.schema import Field, Schema


def normal(rng, n, correlation=0.0):
    return rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)


def with_second(draw):
    return lambda rng, n: np.column_stack([rng.normal(size=n), draw(rng, n)])


def sometimes(value, share):
    return with_second(lambda rng, n: np.where(rng.random(n) < share, value, rng.normal(size=n)))


def error_bars(slope=0.0, power=1.0):
    def draw(rng, n):
        facts = rng.uniform(0.2, 1.5, (n, 2))
        y = normal(rng, n) + facts**power * normal(rng, n)
        y[:, 0] += slope * (facts[:, 1] - 0.85)
        return y, facts

    return draw


def projections(correlation):
    def draw(rng, n):
        angle = rng.uniform(0, 2 * np.pi, (n, 1))
        x = normal(rng, n, correlation)
        return x[:, :1] * np.cos(angle) + x[:, 1:] * np.sin(angle), angle

    return draw


def successes(slope):
    """The count follows the trials so closely that a trend in the rate is a small part of it."""

    def draw(rng, n):
        size = rng.uniform(0, 8, (n, 1))
        trials = np.exp(size).astype(int)
        return rng.binomial(trials, rng.normal(0.25 + slope * (size - 4), 0.02)), trials

    return draw


def awkward(rng, n):
    """Counts, a limit, gaps, Cauchy tails and a constant, with a fact that the first follows."""
    trials = rng.integers(1, 9, n)
    columns = [rng.binomial(trials, 0.2), np.maximum(rng.normal(size=n), 0.3)]
    columns += [np.where(rng.random(n) < 0.3, np.nan, rng.standard_cauchy(n)), np.ones(n)]
    return np.column_stack(columns), trials[:, None]


def batch(y, facts=None, weight=None):
    known = None if facts is None else np.reshape(facts, (len(y), -1))
    return Batch(y.reshape(-1, *(y.shape[1:] or (1,))), known=known, weight=weight)


def compare(real, made, paired=False, seed=0):
    """Known facts are called ``known`` or ``column 2 of known``, and columns a to d."""
    shape = real.y.shape[1:]
    schema = Schema(
        shape,
        known=() if real.known is None else (Field("", real.known.shape[1:]),),
        covariates=() if real.covariates is None else (Field("c", ()),),
        columns=tuple("abcd"[: shape[0]]) if len(shape) == 1 else None,
    )
    return judge(real, made, schema, paired=paired, seed=seed)


def sides(paired, real, made, n, seed=0):
    rng = np.random.default_rng([2, seed])
    drawn = real(rng, n), made(rng, n if paired else 4 * n)
    return [batch(*side) if isinstance(side, tuple) else batch(side) for side in drawn]


def trial(paired, real, made, n, seed=0):
    return compare(*sides(paired, real, made, n, seed), paired, seed)


def compare_to_law(y, z, weights=None, seed=0):
    return compare(batch(y, weight=weights), batch(z), seed=seed)


def assert_valid(p_values):
    for level in (0.01, 0.1, 0.5):
        assert np.sum(np.array(p_values) <= level) <= binom.ppf(0.999, len(p_values), level)


both = pytest.mark.parametrize("paired", [True, False])


@both
def test_p_values_are_valid_for_an_awkward_table(paired):
    assert_valid([trial(paired, awkward, awkward, 40, seed).p_value for seed in range(40)])


def test_p_values_stay_uniform_when_rows_are_summed_in_blocks():
    def draw(rng, n):
        return rng.poisson(rng.lognormal(size=(n, 1)))

    p_values = [trial(False, draw, draw, 650, seed).p_value for seed in range(40)]
    assert_valid(p_values)
    assert_valid(1.001 - np.array(p_values))


def tilted(seed, shift):
    """Rows of N(0, 1), whose weights make them N(1, 1)."""
    rng = np.random.default_rng([3, seed])
    y = rng.normal(size=600)
    return compare_to_law(y, rng.normal(shift, size=2400), weights=np.exp(y), seed=seed)


def test_weights_are_honoured_without_false_alarms():
    assert_valid([tilted(seed, 1).p_value for seed in range(40)])
    assert tilted(0, -0.2).finding == "column a is too low"


def test_the_verdict_admits_that_one_huge_weight_blinds_it():
    y = np.arange(100.0)
    assert "only 1 of the rows" in str(compare_to_law(y, y, weights=np.r_[1e9, np.ones(99)]))


FAULTS = {
    "shift": (normal, with_second(lambda r, n: r.normal(0.25, size=n)), "column b is too high"),
    "width": (normal, with_second(lambda r, n: r.normal(0, 0.8, n)), "column b is too narrow"),
    "tails": (with_second(lambda r, n: r.standard_t(3, n) / 1.35), normal, "b has.*too light"),
    "correlation": (
        lambda r, n: normal(r, n, 0.5),
        lambda r, n: normal(r, n, 0.3),
        "correlation of column a and column b is too low",
    ),
    "tight relation": (
        lambda r, n: normal(r, n, -0.99),
        lambda r, n: normal(r, n, -0.983),
        "correlation of column a and column b is too high",
    ),
    "atom": (sometimes(0.4, 0.03), normal, "b has too few rows at one repeated value"),
    "gaps": (sometimes(np.nan, 0.1), sometimes(np.nan, 0.2), "b is missing too often"),
    "counts": (
        lambda r, n: r.poisson(r.gamma(4, 1, (n, 1))),
        lambda r, n: r.poisson(r.gamma(14, 2 / 7, (n, 1))),
        "column a is too narrow",
    ),
    "zeros": (
        lambda r, n: r.poisson(30, (n, 1)) * (r.random((n, 1)) > 0.02),
        lambda r, n: r.poisson(30, (n, 1)),
        "a has (too few rows at its lowest value|a lower tail that is too light)",
    ),
    "known": (
        error_bars(slope=0.9),
        error_bars(),
        "column a is too low where column 2 of known is large",
    ),
    "error bars": (
        error_bars(power=2),
        error_bars(power=0.5),
        "too narrow where column . of known is large",
    ),
    "rate": (successes(0.025), successes(0), "a (is too low where|varies with) known"),
    "latent": (projections(0.4), projections(-0.4), "column a varies with known"),
}


@pytest.mark.parametrize(
    ("paired", "fault"),  # The contrasts are the same with pairs, so each kind of words will do.
    [*((False, fault) for fault in FAULTS), (True, "shift"), (True, "counts"), (True, "latent")],
)
def test_a_fault_is_found_and_named(paired, fault):
    real, made, words = FAULTS[fault]
    verdict = trial(paired, real, made, 2000)
    assert not verdict.consistent
    assert re.search(words, verdict.finding)
    assert (verdict.fact is not None) == ("known" in words)
    assert verdict.finding in str(verdict)


@both
def test_the_advice_depends_on_how_the_fact_was_given(paired):
    batches = sides(paired, error_bars(slope=2), error_bars(), 500)
    advice = compare(*batches, paired).advice
    assert "column 2 of known, which was passed only as known=. Pass it as cov" in advice
    repeated = (b._replace(covariates=b.known[:, 1:]) for b in batches)
    assert "covariates=" not in str(compare(*repeated, paired))
    drawn = (Batch(b.y, latents=OrderedDict(dose=b.known[:, 1])) for b in batches)
    assert compare(*drawn, paired).advice.startswith("Check how the simulator draws and uses dose")


@both
def test_a_table_s_last_digit_is_no_fault(paired):
    assert trial(paired, lambda rng, n: normal(rng, n).round(1), normal, 3000).consistent


def test_units_and_precision_do_not_matter():
    rng = np.random.default_rng(0)
    y, z = (np.maximum(normal(rng, n), 0.3) for n in (500, 2000))
    plain = compare_to_law(y, z)
    assert plain.consistent
    assert compare_to_law(1e-20 * y, 1e-20 * z).score == pytest.approx(plain.score, abs=0.05)
    assert compare_to_law(y + 9000, (z + 9000).astype(np.float32)).consistent


def test_a_fault_is_found_beside_rows_with_huge_errors():
    def draw(width):
        return lambda rng, n: rng.normal(size=(n, 1)) * rng.choice([width, 1e6, 1e6], (n, 1))

    assert not trial(False, draw(1), draw(2), 3000).consistent


def test_images_whose_noise_ignores_its_latent_are_found():
    rng = np.random.default_rng(0)
    level, other = rng.uniform(0.1, 1, (2, 100))
    y, z = (std[:, None, None] * rng.normal(size=(100, 12, 12)) for std in (level, other))
    assert compare(batch(y, level), batch(z, other), paired=True).consistent
    assert compare(batch(y, level), batch(z, level), paired=True).fact == "known"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, 1e300])
def test_a_collapsed_or_diverged_law_is_rejected(value):
    y = np.random.default_rng(0).normal(size=(100, 2))
    constant = np.full((400, 2), value)
    assert not compare_to_law(y, constant).consistent
    assert compare_to_law(constant, constant).p_value == 1


def test_advice_is_for_a_rejection_and_notes_are_for_any_verdict():
    rejected = Verdict(False, 9, 3, 0.001, "column a is too low", None, "Do this.", ("Mind that.",))
    assert str(rejected).endswith("column a is too low. Do this. Mind that.")
    passed = str(dataclasses.replace(rejected, consistent=True))
    assert passed.endswith("not sufficient. Mind that.")


@pytest.mark.parametrize(
    ("simulated", "message"),
    [
        (Batch(np.zeros((40, 3))), "equal shapes"),
        (Batch(np.zeros((5, 2))), "10 examples or more"),
        (Batch(np.zeros((40, 2)), latents=OrderedDict(dose=np.ones(40))), "the same in both"),
    ],
)
def test_unusable_simulations_are_refused(simulated, message):
    with pytest.raises(InputError, match=message):
        compare(batch(np.zeros((20, 2))), simulated)
