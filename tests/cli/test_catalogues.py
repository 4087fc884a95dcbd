"""Error bars, limits, pairs, executors and intervals, from the command line."""

import json
import os
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from scsi_jax import fitting as fit
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.config import default_config
from scsi_jax.config.channels import build_channel

COUNT = 500
QUICK = {"mixture.components": "1,2,3", "mixture.warped_margin": 0, "mixture.adam_steps": 300}

pytestmark = pytest.mark.brief


def keys(**values):
    return [f"--config.{key.replace('__', '.')}={value}" for key, value in values.items()]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def stars(scsi, tmp_path_factory):
    """Fluxes of mean 5 + 2 age and std 1. The young have error bars of 0.2, and the old of 1."""
    folder, rng = tmp_path_factory.mktemp("stars"), np.random.default_rng(0)
    age = np.arange(COUNT) % 2
    std = np.where(age, 1.0, 0.2)
    flux = rng.normal(rng.normal(5 + 2 * age), std)
    names = [f"NGC {i}" for i in range(COUNT)]
    frame = pd.DataFrame({"name": names, "flux": flux, "flux_err": std, "age": age})
    frame.to_csv(folder / "stars.csv", index=False)
    data = keys(data__observations=folder / "stars.csv", data__covariates="age", data__missing=-99)
    run = f"--workdir={folder / 'run'}"
    result = scsi(
        "--config=custom",
        run,
        *data,
        *keys(channel__name="error_bars", replicas=8, **QUICK),
    )
    assert result.status == 0, result.err
    return SimpleNamespace(folder=folder, frame=frame, run=run, result=result)


def test_training_reports_intervals_on_the_law(stars):
    assert "The columns to restore are flux." in stars.result.err
    assert "| std of flux" in stars.result.out
    found = json.loads((stars.folder / "run/metrics.json").read_text())["intervals"]
    for name, truth in {"mean": 6, "std": np.sqrt(2), "median": 6}.items():
        estimate, low, high = found[f"{name} of flux"].values()
        assert low < estimate < high < low + 0.6
        assert abs(estimate - truth) < 0.25  # four standard errors


def test_an_interval_for_a_statistic_of_the_user(scsi, refused, stars, tmp_path):
    code = "def bright(x):\n    return (x > 7).mean()\n\ndef broken(x):\n    return x[:, 5]\n"
    (tmp_path / "mine.py").write_text(code)
    widths = []
    for level in (0.5, 0.99):
        result = scsi("interval", stars.run, "--statistic=mine.py:bright", f"--level={level}")
        label, *figures = result.out.splitlines()[-1].replace("|", " ").split()
        estimate, low, high = map(float, figures)
        assert (label, estimate) == (
            "bright",
            pytest.approx(stats.norm.sf([2, 0]).mean(), abs=0.08),
        )
        widths.append(high - low)
    assert 0 < 3 * widths[0] < widths[1]
    assert (
        "mine.py:5: return x[:, 5]" in scsi("interval", stars.run, "--statistic=mine.py:broken").err
    )
    assert "statistic's file" in refused("interval", stars.run, "--statistic=other.py:bright")


def test_the_density_is_written_beside_each_row(scsi, refused, stars):
    grid = pd.DataFrame({"age": [0, 0, 1, 1], "label": list("abcd"), "flux": [5, 6, 6, 7]})
    grid.to_csv("grid.csv", index=False)
    words = "density", stars.run, "--input=grid.csv"
    for flags, mean in (((), 5 + 2 * grid["age"]), (("--covariates=age=1",), 7)):
        assert scsi(*words, "--output=out.csv", *flags).status == 0
        found = pd.read_csv("out.csv")
        pd.testing.assert_frame_equal(found[grid.columns], grid)
        assert_allclose(found["log_density"], stats.norm.logpdf(grid["flux"], mean), atol=0.5)
    assert "overwrite" in refused(*words, "--output=grid.csv")


def test_draws_keep_their_ids_and_the_marker_of_missing_values(scsi, stars):
    rows = pd.DataFrame({"age": [0, 1], "flux": [9.0, -99], "name": ["a", "b"], "flux_err": 0.01})
    rows.to_parquet("new.parquet")
    words = "--input=new.parquet", "--output=d.csv", "--count=200", "--with_ids"
    assert scsi("posterior", stars.run, *words).status == 0
    draws = pd.read_csv("d.csv")
    assert (draws["name"].tolist(), draws["age"].dtype) == (["a", "b"] * 200, np.int64)
    assert_allclose(draws.groupby("name")["flux"].mean(), [9, 7], atol=0.4)
    assert_allclose(pd.read_csv("d-std.csv")["flux"], [0.01, 1], rtol=0.3)


def test_clean_rows_are_scored_under_the_error_bars_of_like_rows(scsi, refused, stars):
    rng = np.random.default_rng(1)
    for age, std in enumerate((0.2, 1.0)):
        truth = pd.DataFrame({"mass": rng.random(1000), "age": age})
        truth.assign(flux=rng.normal(5 + 2 * age, 1, 1000)).to_csv("truth.csv", index=False)
        assert scsi("evaluate", stars.run, *keys(data__path="truth.csv")).status == 0
        scores = json.loads((stars.folder / "run/evaluation/metrics.json").read_text())["scores"]
        found = [scores[name]["mse"] for name in ("observed", "mean")]
        assert_allclose(found, [std**2, std**2 / (1 + std**2)], rtol=0.2)
    pd.DataFrame({"flux": [1.5, 2.5]}).to_csv("bare.csv", index=False)
    assert "covariates age" in refused("evaluate", stars.run, *keys(data__path="bare.csv"))


@pytest.fixture
def problem_of(scsi, monkeypatch, tmp_path):
    """What ``scsi train`` hands to the fit, and what it said on the way."""

    def run(text, **values):
        monkeypatch.setattr(fit, "_learn", route := mock.Mock(side_effect=KeyboardInterrupt))
        (tmp_path / "y.csv").write_text(text)
        result = scsi("--config=custom", *keys(data__observations="y.csv", **values))
        assert route.called, result.err
        return route.call_args.args[0], result.err

    return run


@pytest.mark.parametrize(
    ("names", "known"),
    [
        ("a,b,c,d", "a,b,c,d"),
        ("g_err_lo,g_err_hi,r_err_lo,r_err_hi", "r_err_hi,g_err_hi,r_err_lo,g_err_lo"),
        ("e_g,E_g,e_r,E_r", ""),
    ],
)
def test_two_error_bars_for_each_column(problem_of, names, known):
    text = f"g,r,{names}\n" + "<1.5,2.5,0.1,0.2,0.3,0.4\n" * 30
    problem, said = problem_of(text, channel__name="error_bars", data__known=known)
    found = {name: rows[0].tolist() for name, rows in problem.observations.all().known.items()}
    assert found == {"minus": [0.1, 0.3], "plus": [0.2, 0.4], "limit": [-1, 0]}
    assert "Warning" not in said


def test_error_bars_that_are_named_out_of_order_find_their_columns(problem_of):
    text = "g,r,g_err,r_err\n" + "1.5,2.5,0.1,0.3\n" * 30
    problem, _ = problem_of(text, channel__name="error_bars", data__known="r_err,g_err")
    assert problem.observations.all().known[0].tolist() == [0.1, 0.3]


@pytest.mark.filterwarnings("default:.*is a limit")
@pytest.mark.parametrize(("low", "warns"), [(0.3, False), (0.2, True)])
def test_limits_get_a_warning_unless_the_channel_cuts_there(problem_of, low, warns):
    _, said = problem_of("flux\n" + "<0.3\n1.5\n" * 15, channel__noise=0.1, channel__low=low)
    assert ("is a limit" in said) == warns


def test_held_out_rows_come_from_a_file_with_their_own_facts(problem_of, tmp_path):
    (tmp_path / "later.csv").write_text("s,flux\n" + "0.7,9.5\n" * 25)
    given = {"channel__name": "error_bars", "data__known": "s"}
    text = "flux,s\n" + "1.5,0.1\n" * 30
    held_out = problem_of(text, **given, data__held_out="later.csv")[0].held_out.all()
    assert_array_equal(np.column_stack([held_out.y, held_out.known]), [[9.5, 0.7]] * 25)
    assert problem_of(text, **given, data__held_out=0.25)[0].held_out == 0.25


def test_pairs_come_from_the_columns_of_one_file(problem_of, refused):
    x = np.random.default_rng(0).normal(size=(300, 2))
    y = np.where(x[:, :1] > -1, x + 0.5, np.nan)
    columns = {"event": range(300), "t [ms]": y[:, 1], "E": y[:, 0], "a": x[:, 0], "b": x[:, 1]}
    pd.DataFrame(columns).to_csv("pairs.csv", index=False)
    text = "E,t [s]\n" + "0.5,0.001\n" * 30
    problem, _ = problem_of(text, channel__pairs="pairs.csv", channel__pairs_x="a,b")
    pairs = problem.channel.runner.source
    assert_allclose(pairs.x, x)
    assert_allclose(pairs.y, y * [1, 1e-3])
    words = keys(data__observations="y.csv", channel__pairs="pairs.csv")
    assert "event, t [ms], E, a, b" in refused("--config=custom", *words)


def test_the_weights_of_pairs_come_from_a_column_or_a_file(problem_of):
    x, weight = np.random.default_rng(0).uniform(1, 2, (2, 300))
    pd.DataFrame({"true": x, "E": x + 0.5, "w": weight}).to_csv("pairs.csv", index=False)
    for name, values in {"x": x, "made": x + 0.5, "w": weight}.items():
        np.save(name, values)
    one = {"pairs": "pairs.csv", "pairs_x": "true", "pairs_weights": "w"}
    three = {"pairs_x": "x.npy", "pairs_y": "made.npy", "pairs_weights": "w.npy"}
    for given in (one, three):
        problem, _ = problem_of(
            "E\n" + "2\n" * 30, **{f"channel__{k}": v for k, v in given.items()}
        )
        assert_allclose(problem.channel.runner.source.weight, weight / weight.mean())


def test_an_executor_runs_the_simulator_elsewhere_with_the_same_result(refused, tmp_path):
    distributed = pytest.importorskip("distributed")
    code = "import os\ndef observe(rng, x):\n    return rng.normal(x), os.getpid()\n"
    (tmp_path / "sim.py").write_text(code)

    def simulated(executor):
        config = default_config()
        config.channel.update(simulator="sim.py:observe", executor=executor, workers=1)
        return simulate_rows(build_channel(config), np.zeros((5, 2)), 0)

    here, apart = simulated(""), simulated("processes")
    assert_array_equal(apart.y, here.y)
    assert os.getpid() not in next(iter(apart.latents.values()))
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **where) as cluster:
        assert_array_equal(simulated(cluster.scheduler_address).y, here.y)
        assert cluster.scheduler.n_tasks
    words = keys(channel__simulator="sim.py:observe", channel__executor="pool")
    assert "Give processes" in refused("--config=custom", *words)
