"""The yardsticks of the catalogue benchmarks, against cases whose answer is known."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.catalogues import batting, intervals, pairs
from benchmarks.catalogues.study import Figure, at_most, means


def test_a_figure_is_a_mean_over_seeds_and_is_held_to_its_own_target():
    runs = [{"Error a": 0.1, "Other": 5}, {"Error a": 0.3, "Other": 7}]
    error, other = means(Error=at_most(0.15))(runs)
    assert error.cells() == ["Error a", "0.2", "at most 0.15", "MISSED"]
    assert other.cells() == ["Other", "6", "", ""]
    assert Figure("", np.nan, most=1).cells()[-1] == "MISSED"


def test_exact_normal_intervals_cover_nine_in_ten_at_the_width_called_for():
    estimates = np.random.default_rng(0).normal(size=(4000, 3))
    runs = [
        {
            "problem": "gaussian",
            "truth": [0] * 3,
            "estimate": x,
            "low": x - 1.645,
            "high": x + 1.645,
        }
        for x in estimates
    ]
    coverage, width, *_ = intervals.coverage_figures(runs)
    assert coverage.found == pytest.approx(0.9, abs=0.02)
    assert width.found == pytest.approx(1, abs=0.05)


def test_reweighting_moves_a_normal_law_as_em_does():
    rng = np.random.default_rng(0)
    x = rng.normal(1, size=(4000, 1))
    observed = rng.normal(0, 2**0.5, (4000, 1))
    weights = next(pairs.reweightings(0, observed, x, rng.normal(x)))
    assert weights @ x[:, 0] == pytest.approx(0.5, abs=0.12)  # Half way, as signal equals noise.


def test_empirical_bayes_finds_a_beta_prior_and_its_error_is_measured_without_the_truth():
    rng = np.random.default_rng(0)
    rate, trials = rng.beta(10, 30, 10_000), rng.integers(2, 100, 10_000)
    hits, later = rng.binomial(trials, rate, (2, len(rate)))
    estimate = batting.empirical_bayes(hits, trials, 1)
    np.testing.assert_allclose(estimate, (hits + 10) / (trials + 40), atol=0.02)
    true_error = np.average((estimate - rate) ** 2, weights=trials) ** 0.5
    assert batting.error(estimate, later, trials) == pytest.approx(true_error, rel=0.06)


def test_careers_are_split_by_the_parity_of_the_year(tmp_path):
    seasons = [("a", 1971, 1, 4), ("a", 1973, 2, 5), ("a", 1972, 7, 20), ("b", 1972, 1, 2)]
    path = tmp_path / "Batting.csv"
    pd.DataFrame(seasons, columns=["playerID", "yearID", "H", "AB"]).to_csv(path)
    assert batting.careers(path).to_numpy().tolist() == [[3, 9, 7, 20]]
