"""A user's own table and simulator."""

import json

import numpy as np
import pytest

import scsi_jax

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
]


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


def test_a_failure_in_mid_run_points_at_its_line_and_saves_first(scsi, tmp_path, monkeypatch):
    monkeypatch.setenv("BREAK_AFTER", "2000")
    result = scsi(*TRAIN, "--config.train.steps=400", "--workdir=run")
    assert result.status == 1
    assert "instrument.py:10" in result.err.replace('", line ', ":").replace(", line ", ":")
    assert "the licence server is down" in result.err
    assert all(np.isfinite(v).all() for k, v in weights("run").items() if k != "header")

    monkeypatch.delenv("BREAK_AFTER")
    result = scsi(*TRAIN, "--config.train.steps=400", "--workdir=run")
    assert result.status == 0
    assert "Resuming from step" in result.err


def test_missing_values_need_a_mask_and_then_train(scsi, refused, tmp_path):
    with (tmp_path / "table.csv").open("a") as file:
        file.write("\nstar-300,,100.5")
    assert "line 302, column flux: a missing value" in refused(*TRAIN, "--workdir=run")
    assert scsi(*TRAIN, "--config.channel.missing=0.01", "--workdir=run").status == 0
    assert np.isfinite(scsi_jax.load("run").restore([[np.nan, 100.0]])).all()
