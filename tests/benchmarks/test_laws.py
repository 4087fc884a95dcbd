"""The yardsticks themselves, against closed forms and SciPy."""

import json

import numpy as np
import pytest
from scipy.stats import wasserstein_distance

from benchmarks.laws.__main__ import main
from benchmarks.laws.measures import distance, scatter
from benchmarks.laws.problems import PROBLEMS, SPLITS
from benchmarks.laws.unfolding import unfold
from benchmarks.laws.xd import extreme_deconvolution


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_distance_is_scipys_in_units_of_the_std(rng):
    sample, truth = rng.normal(3, 2, (5000, 1)), rng.gamma(2, 2, (8000, 1))
    expected = wasserstein_distance(sample[:, 0], truth[:, 0]) / truth.std()
    assert distance(sample, truth) == pytest.approx(expected, rel=0.02)


def test_xd_finds_the_scatter_beneath_the_noise(rng):
    x = PROBLEMS["line"].law(rng, 4000)
    law = extreme_deconvolution(rng, rng.normal(x, 0.3), 0.09 * np.eye(2)[None])
    assert scatter(law.sample(rng, 20_000)) == pytest.approx(0.4, abs=0.04)


def test_unfolding_undoes_a_shift_and_a_spread(rng):
    def simulate(x):
        return rng.normal(x + 2, 1)

    x = unfold(rng, simulate(rng.normal(size=(5000, 1))), simulate, *np.c_[[-6, 6]], 20_000)
    assert (x.mean(), x.std()) == pytest.approx((0, 1), abs=0.08)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in SPLITS["growth"]])
def test_bounds_hold_the_law_and_simulators_take_any_x(rng, name):
    problem = PROBLEMS[name]
    x = problem.law(rng, 2000)
    low, high = problem.bounds or (-np.inf, np.inf)
    assert np.mean((x >= low) & (x <= high)) > 0.999
    assert np.isfinite(problem.observe(rng, 100 * rng.normal(size=x.shape))[0]).all()


def test_the_runner_resumes(tmp_path, monkeypatch, capsys):
    output = tmp_path / "laws.jsonl"
    for seeds in (1, 2):
        options = "--problems=few_rows", "--methods=xd", f"--seeds={seeds}", f"--output={output}"
        monkeypatch.setattr("sys.argv", ["laws", *options])
        main()
        printed = capsys.readouterr().out
    records = [json.loads(line) for line in output.read_text().splitlines()]
    assert [record["seed"] for record in records] == [0, 1]
    assert f"{np.mean([record['distance'] for record in records]):.3f}" in printed
