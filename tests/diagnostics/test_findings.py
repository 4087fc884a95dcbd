"""Both tests on tables: their false alarms, their power, and the words of their findings."""

import dataclasses
import re

import numpy as np
import pytest
from scipy.stats import binom

from scsi_jax.diagnostics.consistency import Verdict, compare
from scsi_jax.diagnostics.law_check import compare_to_law
from scsi_jax.errors import InputError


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


def judge(test, real, made, n, seed=0, **options):
    rng = np.random.default_rng([2, seed])
    sides = real(rng, n), made(rng, n if test is compare else 4 * n)
    (y, facts), (z, others) = (s if isinstance(s, tuple) else (s, None) for s in sides)
    options |= {"facts": facts, "simulated_facts": others, "columns": "abcd"[: y.shape[1]]}
    return test(y, z, seed=seed, **options)


def assert_valid(p_values):
    for level in (0.01, 0.1, 0.5):
        assert np.sum(np.array(p_values) <= level) <= binom.ppf(0.999, len(p_values), level)


both = pytest.mark.parametrize("test", [compare, compare_to_law])


@both
def test_p_values_are_valid_for_an_awkward_table(test):
    assert_valid([judge(test, awkward, awkward, 40, seed).p_value for seed in range(40)])


def test_p_values_stay_uniform_when_rows_are_summed_in_blocks():
    def draw(rng, n):
        return rng.poisson(rng.lognormal(size=(n, 1)))

    p_values = [judge(compare_to_law, draw, draw, 650, seed).p_value for seed in range(40)]
    assert_valid(p_values)
    assert_valid(1.001 - np.array(p_values))


def tilted(seed, shift):
    """Rows of N(0, 1), whose weights make them N(1, 1)."""
    rng = np.random.default_rng([3, seed])
    y = rng.normal(size=600)
    return compare_to_law(y, rng.normal(shift, size=2400), weights=np.exp(y), seed=seed)


def test_weights_are_honoured_without_false_alarms():
    assert_valid([tilted(seed, 1).p_value for seed in range(40)])
    assert tilted(0, -0.2).finding == "column 1 is too low"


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
    "known": (error_bars(slope=0.9), error_bars(), "column a is too low where fact 2 is large"),
    "error bars": (error_bars(power=2), error_bars(power=0.5), "too narrow where fact . is large"),
    "rate": (successes(0.025), successes(0), "a (is too low where|varies with) fact 1"),
    "latent": (projections(0.4), projections(-0.4), "column a varies with fact 1"),
}


@both
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_and_named(test, fault):
    real, made, words = FAULTS[fault]
    verdict = judge(test, real, made, 2000)
    assert not verdict.consistent
    assert re.search(words, verdict.finding)
    assert (verdict.fact is not None) == ("fact" in words)
    assert verdict.finding in str(verdict)


@both
def test_a_law_that_follows_a_known_fact_is_told_to_take_it_as_a_covariate(test):
    def verdict(only_known):
        return judge(test, error_bars(slope=2), error_bars(), 500, only_known=only_known)

    assert "fact 2, which was passed only as known=. Pass it as cov" in str(verdict(["fact 2"]))
    assert "covariates=" not in str(verdict(["fact 1"]))


@both
def test_a_table_s_last_digit_is_no_fault(test):
    assert judge(test, lambda rng, n: normal(rng, n).round(1), normal, 3000).consistent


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

    assert not judge(compare_to_law, draw(1), draw(2), 3000).consistent


def test_images_whose_noise_ignores_its_latent_are_found():
    rng = np.random.default_rng(0)
    level, other = rng.uniform(0.1, 1, (2, 100))
    y, z = (std[:, None, None] * rng.normal(size=(100, 12, 12)) for std in (level, other))
    named = {"facts": level, "fact_names": ["noise"]}
    assert compare(y, z, simulated_facts=other, **named).consistent
    assert compare(y, z, simulated_facts=level, **named).fact == "noise"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, np.nan, np.inf, 1e300])
def test_a_collapsed_or_diverged_law_is_rejected(value):
    y = np.random.default_rng(0).normal(size=(100, 2))
    constant = np.full((400, 2), value)
    assert not compare_to_law(y, constant).consistent
    assert compare_to_law(constant, constant).p_value == 1


def test_a_large_table_is_sampled_from_end_to_end():
    observed, simulated = np.random.default_rng(0).normal(size=(2, 200_000))
    observed[100_000:] += 0.3
    assert not compare_to_law(observed, simulated).consistent


def test_advice_is_for_a_rejection_and_notes_are_for_any_verdict():
    rejected = Verdict(False, 9, 3, 0.001, "column a is too low", None, "Do this.", ("Mind that.",))
    assert str(rejected).endswith("column a is too low. Do this. Mind that.")
    passed = str(dataclasses.replace(rejected, consistent=True))
    assert passed.endswith("not sufficient. Mind that.")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"simulated": np.zeros((40, 3))}, "the same columns"),
        ({"observed": np.zeros((5, 2))}, "10 rows or more"),
        ({"facts": np.zeros(20)}, "Give the same facts"),
        ({"columns": ["a"]}, "1 names for 2 columns"),
        ({"weights": np.ones(3)}, "one for each of the 20"),
        ({"weights": -np.ones(20)}, "zero or more"),
    ],
)
def test_unusable_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        compare_to_law(**{"observed": np.zeros((20, 2)), "simulated": np.ones((40, 2))} | arguments)
