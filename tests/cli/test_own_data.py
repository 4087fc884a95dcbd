"""A user's own table and simulator."""

import json
from unittest import mock

import numpy as np
import pytest

import scsi_jax
from scsi_jax import fitting as fit

SIMULATOR = """
import os

calls = 0

def observe(rng, x):
    global calls
    calls += 1
    if calls > int(os.environ.get("BREAK_AFTER", 10**9)):
        raise RuntimeError("the licence server is down")
    return x + rng.normal(0, 0.5, x.shape)
"""
TRAIN = [
    "train",
    "--config=custom",
    "--config.data.observations=table.csv",
    "--config.channel.simulator=instrument.py:observe",
    "--config.train.steps=100",
    "--config.train.batch_size=32",
    "--config.network.width=8",
    "--config.network.depth=1",
    "--config.train.optimizer=adam",
    "--config.transport.solver=euler",
]

pytestmark = [pytest.mark.brief, pytest.mark.usefixtures("no_report")]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = np.random.default_rng(0).normal(size=(300, 2)) + np.array([0, 100])
    rows = [f"star-{i},{a},{b}" for i, (a, b) in enumerate(values)]
    (tmp_path / "table.csv").write_text("\n".join(["name,flux,colour", *rows]))
    (tmp_path / "instrument.py").write_text(SIMULATOR)
    return values


def weights(workdir):
    with np.load(f"{workdir}/model.npz") as archive:
        return dict(archive)


def test_clean_data_for_scoring_leaves_the_weights_identical(scsi, refused, tmp_path, table):
    np.save("clean.npy", 7 * table)
    assert scsi(*TRAIN, "--workdir=blind").status == 0
    assert scsi(*TRAIN, "--config.data.path=clean.npy", "--workdir=scored").status == 0
    np.testing.assert_equal(weights("blind"), weights("scored"))
    assert json.loads((tmp_path / "scored/metrics.json").read_text())["scores"]["mean"]["mse"] > 0
    assert "no clean data" in refused("evaluate", "--workdir=blind")
    assert "300 test examples" in scsi("evaluate", "--workdir=scored").out

    (tmp_path / "instrument.py").unlink()  # restoring needs no simulator
    assert scsi("restore", "--workdir=blind", "--input=table.csv", "--output=out.csv").status == 0
    header, *rows = (line.split(",") for line in (tmp_path / "out.csv").read_text().splitlines())
    assert header == ["name", "flux", "colour"]
    assert [row[0] for row in rows] == [f"star-{i}" for i in range(300)]
    restored = np.array([row[1:] for row in rows], float)
    np.testing.assert_allclose(restored, scsi_jax.load("blind").restore(table), rtol=1e-6)
    with pytest.raises(scsi_jax.InputError, match="channel=your_channel"):
        scsi_jax.load("blind").check(table)

    (tmp_path / "swapped.csv").write_text("colour,flux\n100,0\n")
    assert scsi("restore", "--workdir=blind", "--input=swapped.csv", "--output=s.csv").status == 0
    assert (tmp_path / "s.csv").read_text().startswith("colour,flux\n")
    expected = scsi_jax.load("blind").restore([[0.0, 100.0]])[0, ::-1]
    np.testing.assert_allclose(np.loadtxt("s.csv", delimiter=",", skiprows=1), expected, rtol=1e-6)
    (tmp_path / "other.csv").write_text("colour,mass\n100,0\n")
    message = refused("restore", "--workdir=blind", "--input=other.csv", "--output=no.csv")
    assert "needs each of flux, colour" in message


def test_a_run_with_gaps_that_fails_midway_says_where_saves_and_resumes(
    scsi, refused, tmp_path, monkeypatch
):
    with (tmp_path / "table.csv").open("a") as file:
        file.write("\nstar-300,,100.5")
    assert "line 302, column flux: a missing value" in refused(*TRAIN, "--workdir=run")
    command = *TRAIN, "--config.train.steps=200", "--config.channel.missing=0.01", "--workdir=run"

    monkeypatch.setenv("BREAK_AFTER", "2000")
    result = scsi(*command)
    assert result.status == 1
    assert "instrument.py:10" in result.err.replace('", line ', ":").replace(", line ", ":")
    assert "the licence server is down" in result.err
    assert all(np.isfinite(v).all() for k, v in weights("run").items() if k != "header")

    monkeypatch.delenv("BREAK_AFTER")
    result = scsi(*command)
    assert result.status == 0
    assert "Resuming from step" in result.err
    assert np.isfinite(scsi_jax.load("run").restore([[np.nan, 100.0]])).all()


CATALOGUE = [
    "--config=custom",
    "--config.data.observations=catalogue.csv",
    "--config.channel.simulator=survey.py:observe",
    "--config.data.known=exposure",
    "--config.data.covariates=age",
    "--config.data.weights=count",
    "--config.bounds=flux=0:8",
    "--workdir=run",
]


@pytest.fixture
def catalogue(tmp_path):
    rng = np.random.default_rng(0)
    exposure, age = rng.uniform(1, 9, 300), rng.integers(2, size=300)
    flux = rng.normal(2 + 4 * age, np.sqrt(0.25 + 0.25 / exposure))
    rows = np.column_stack([exposure, flux, age, rng.integers(1, 4, 300)])
    np.savetxt("catalogue.csv", rows, delimiter=",", header="exposure,flux,age,count", comments="")
    code = "def observe(rng, x, known):\n    return rng.normal(x, 0.5 / known**0.5)\n"
    (tmp_path / "survey.py").write_text(code)
    return rows


def test_a_table_reaches_the_route_with_its_facts_and_no_overrides(scsi, catalogue, monkeypatch):
    route = mock.Mock(side_effect=KeyboardInterrupt)
    monkeypatch.setattr(fit, "_learn", route)
    scsi(*CATALOGUE, "--config.replicas=20", "--config.max_simulations=9000")
    problem = route.call_args.args[0]
    assert (problem.overrides, problem.asks_for_a_network, problem.replicas) == ({}, False, 20)
    assert 8900 < problem.max_simulations <= 9000
    assert problem.bounds.to_json() == [["0.0"], ["8.0"]]
    batch = problem.observations.all()
    found = np.column_stack([batch.known, batch.y, batch.covariates, batch.weight])
    np.testing.assert_array_equal(found, catalogue)


def test_later_verbs_take_the_facts_from_the_same_columns(scsi, catalogue):
    assert scsi(*CATALOGUE, *TRAIN[4:]).status == 0
    assert scsi("restore", "--workdir=run", "--input=catalogue.csv", "--output=x.csv").status == 0
    restored = np.loadtxt("x.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(restored[:, [0, 2, 3]], catalogue[:, [0, 2, 3]])
    exposure, flux, age, _ = catalogue.T
    expected = scsi_jax.load("run").restore(flux[:, None], known=exposure, covariates=age)
    np.testing.assert_allclose(restored[:, 1:2], expected, rtol=1e-6)
    words = "generate", "--workdir=run", "--count=500", "--covariates=age=1", "--output=new.npy"
    assert scsi(*words, *TRAIN[4:]).status == 0
    assert 5 < np.load("new.npy").mean() < np.load("new.npy").max() <= 8


def test_results_are_written_in_the_order_of_the_axes(scsi):
    """The two channels are far apart, so a mixed-up axis shows in their means."""
    np.save("y.npy", np.random.default_rng(0).normal([[0.0], [50.0]], 1, (20, 2, 6)))
    data = "--config.data.observations=y.npy", "--config.data.axes=CX", "--config.channel.noise=0.5"
    tiny = *TRAIN[4:], "--config.train.steps=1", "--config.network.name=mlp", "--workdir=run"
    assert scsi("--config=custom", *data, "--config.data.signal_shape=2,6", *tiny).status == 0
    for words, shape in [
        (("restore", "--input=y.npy"), (20, 2, 6)),
        (("posterior", "--input=y.npy", "--count=3"), (3, 20, 2, 6)),
    ]:
        result = scsi(*words, "--workdir=run", "--output=x.npy")
        assert result.status == 0, result.err
        x = np.load("x.npy")
        assert x.shape == shape
        np.testing.assert_allclose(x.reshape(-1, 2, 6).mean(axis=(0, 2)), [0, 50], atol=2)
