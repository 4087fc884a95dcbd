"""The suite's yardsticks against closed forms and SciPy, and its commands."""

import numpy as np
import pytest
from scipy.stats import wasserstein_distance
from sklearn.decomposition import PCA

from benchmarks.wide import limits, low_rank, runs, trials
from benchmarks.wide.__main__ import main
from benchmarks.wide.measures import covered, distance, error
from benchmarks.wide.problems import HELD_OUT, Problem
from benchmarks.wide.report import GIVEN, report

OWN = """
from types import SimpleNamespace

def simulate(rng, x, std):
    return rng.normal(x[:, :2], std), rng.random((len(x), 1))

PROBLEMS = {"mine": SimpleNamespace(
    law=lambda rng, n: rng.normal(size=(n, 3)), simulate=simulate, count=100, bounds=(-9, 9),
    known=lambda rng, n: rng.uniform(0.99, 1.01, (n, 1)),
)}
"""


class Exact:
    """The posterior of a standard normal under noise of 1."""

    def posterior_mean(self, y, latents, known):
        return y / 2

    def posterior(self, y, n, latents, known):
        return np.random.default_rng(1).normal(y / 2, 0.5**0.5, (n, *y.shape))

    def restore(self, y, latents, known):
        return y / 2**0.5


@pytest.fixture
def own(tmp_path):
    (path := tmp_path / "own.py").write_text(OWN)
    return path


def test_the_distance_is_scipys_in_units_of_the_std(rng):
    sample, truth = rng.normal(3, 2, (5000, 1)), rng.gamma(2, 2, (8000, 1))
    expected = wasserstein_distance(sample[:, 0], truth[:, 0]) / truth.std()
    assert distance(np.tile(sample, 2), np.tile(truth, 2)) == pytest.approx(expected, rel=0.02)


def test_the_distance_sees_a_lost_correlation(rng):
    """Along the one direction of the truth, independent columns have a quarter of its spread."""
    truth = np.tile(rng.normal(size=(8000, 1)), 16)
    expected = 0.75 * np.sqrt(2 / np.pi)
    assert distance(rng.permuted(truth, axis=0), truth) == pytest.approx(expected, abs=0.02)


def test_an_exact_posterior_gets_the_ideal_figures():
    problem = Problem(lambda rng, n: rng.normal(size=(n, 40)), low_rank.add_noise, 10, (-9, 9))
    record = trials.measure(Exact(), problem, trials.draw(problem, 0))
    assert record["error"] == pytest.approx(0.5, abs=0.01)
    assert record["coverage"] == pytest.approx(0.9, abs=0.007)  # Three standard errors.
    assert record["distance"] < 0.03


def test_narrow_intervals_do_not_cover(rng):
    draws, truth = rng.normal(0, 0.41, (200, 4000)), rng.normal(size=4000)
    assert covered(draws, truth).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("name", HELD_OUT)
def test_bounds_hold_the_law_and_simulators_take_any_x(rng, name):
    problem = HELD_OUT[name]
    x, observed = problem.pairs(rng, 1000)
    assert problem.bounds[0] <= x.min() < x.max() <= problem.bounds[1]
    wild = problem._replace(law=lambda rng, n: 1000 * rng.normal(size=x.shape)).pairs(rng, 1000)
    assert wild[1].y.shape == observed.y.shape
    assert np.isfinite(wild[1].y).all()


@pytest.mark.slow
def test_the_limit_learns_what_no_line_can(rng):
    """A known label flips the sign of a reading with noise of 1/3, so the Bayes error is 0.1."""
    problem = Problem(
        lambda rng, n: rng.normal(size=(n, 1)),
        lambda rng, x, label: rng.normal(x * (-1) ** label, 1 / 3),
        10,
        (-9, 9),
        known=lambda rng, n: rng.integers(2, size=(n, 1)),
    )
    x, observed = problem.pairs(rng, 5000)
    assert error(limits.linear(problem, rng)(observed), x) == pytest.approx(1, abs=0.01)
    estimate = limits.network(problem, rng, pairs=20_000, steps=100)
    assert error(estimate(observed), x) == pytest.approx(0.1, abs=0.015)


def test_the_summary_takes_each_seeds_latest_and_compares_budgets(tmp_path):
    path = tmp_path / "records.jsonl"
    for case, run, found in [
        ("a", runs.Run("limit"), 0.5),
        ("a", runs.Run(GIVEN), 0.1),
        ("b", runs.Run("limit"), 0.2),
        ("a", runs.Run(), 9.0),
        ("a", runs.Run(), 0.3),
        ("a", runs.Run(seed=1), 0.5),
        ("b", runs.Run(), 0.2),
        ("b", runs.Run(max_simulations=10), 0.3),
    ]:
        runs.append(path, case, run, {"error": found})
    printed = report(path, ["a", "b"])
    assert "| Error over the limit | 2 | 2.00 | 2.50 | 4.00 (a) |" in printed
    assert "| Error over that with no budget | 1 | 1.50 | 1.50 | 1.50 (b) |" in printed


def test_a_refusal_is_recorded_as_the_worst(command, own):
    printed, (_, record) = command(
        main, "--from", own, "--limits", "mine=0.5", "--overrides", "no.such=1"
    )
    assert "no.such" in record["refusal"]
    assert "inf (mine)" in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--skip=nothing", "no problem is named nothing"), ("--limits=spikes=low", "positive number")],
)
def test_bad_flags_are_refused(command, capsys, flags, message):
    with pytest.raises(SystemExit):
        command(main, flags)
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.brief
def test_a_file_of_problems_is_fitted_with_its_facts(command, own, tiny_budget):
    printed, (_, record) = command(main, "--from", own, "--limits", "mine=0.5", "--draws=20")
    assert record["used"] == "scsi"
    assert min(record[key] for key in ("simulations", "cpu_seconds", "coverage", "distance")) > 0
    assert f"{record['error'] / 0.5:.2f} (mine)" in printed


def test_the_bayes_error_is_that_of_the_eigenvalues(command):
    printed, (record,) = command(low_rank.main, "--method=pca", "--columns=33")
    variances = np.linalg.svd(low_rank.LowRank.of(33, 4).factors)[1] ** 2
    variances = np.r_[variances, np.zeros(29)] + low_rank.THICKNESS**2
    expected = np.sum(variances / (1 + variances)) / variances.sum()
    assert record["bayes"] == pytest.approx(expected, rel=0.04)
    assert record["chosen_rank"] == 4
    assert 1 < record["over"] < 1.25
    assert f"{record['over']:.3f}" in printed


def test_the_best_pca_is_scikit_learns(rng):
    x = rng.normal(size=(600, 8)) * np.geomspace(4, 0.2, 8)
    train, y = np.split(rng.normal(x, 1), 2)
    fitted = [PCA(rank).fit(train) for rank in range(1, 9)]
    errors = [error(pca.inverse_transform(pca.transform(y)), x[300:]) for pca in fitted]
    expected = min(errors), 1 + np.argmin(errors)
    assert low_rank.best_pca(train, y, x[300:]) == pytest.approx(expected)
