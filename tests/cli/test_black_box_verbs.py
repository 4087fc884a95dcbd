"""The verbs after a training that has found out more about the simulator than was declared."""

import json
import runpy

import numpy as np
import pytest
from scipy import ndimage

pytestmark = [pytest.mark.brief, pytest.mark.usefixtures("tiny_budget", "no_report")]

SIMULATORS = """
import numpy as np

def coded(rng, x):
    return np.where(rng.random(x.shape) < 0.3, -999, rng.normal(x, 0.1))

def blank(rng, x):
    return np.where(rng.random(x.shape) < 0.3, np.nan, rng.normal(x, 0.1))

def rolled(rng, x):
    return rng.normal(np.roll(x, rng.integers(len(x))), 0.1)
"""


@pytest.fixture
def trained(scsi, tmp_path, monkeypatch):
    """Trains on these signals, and returns a function that runs a verb and gives any scores."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "instruments.py").write_text(SIMULATORS)

    def verb(*words, folder="."):
        result = scsi(*words, "--workdir=run")
        assert result.status == 0, result.err
        return json.loads((tmp_path / "run" / folder / "metrics.json").read_text())["scores"]

    def train(name, x, *keys):
        simulate, rng = runpy.run_path("instruments.py")[name], np.random.default_rng(1)
        np.save("y.npy", y := np.stack([simulate(rng, each) for each in x]))
        np.save("few.npy", y[:2])
        np.save("clean.npy", x[:16])
        keys += "data.observations=y.npy", "data.path=clean.npy", "train.steps=4"
        keys += (f"channel.simulator=instruments.py:{name}",)
        return verb("train", "--config=custom", *(f"--config.{key}" for key in keys)), verb

    return train


@pytest.mark.parametrize(
    ("name", "shape"),
    [("coded", (96, 3)), ("blank", (96, 3)), ("coded", (96, 18, 18, 1)), ("coded", (2, 64, 64, 1))],
    ids=["table", "table with NaN", "images", "patches of frames"],
)
def test_every_verb_reads_the_gaps_as_the_training_did(trained, name, shape):
    x = np.random.default_rng(0).normal(size=shape)
    x = ndimage.gaussian_filter(x, (0, 2, 2, 0)) if x.ndim > 2 else x
    first, verb = trained(name, x := 20 + x / x.std())
    for scores in first, verb("evaluate", folder="evaluation"):
        assert scores["mean"]["mse"] < 1
        if x.ndim == 2:  # A gap counts as the mean of its column.
            assert scores["observed"]["mse"] < 1
        else:
            expected = 10 * np.log10(np.ptp(x[:16]) ** 2 / scores["mean"]["mse"])
            assert scores["mean"]["psnr"] == pytest.approx(expected, abs=1)
    verb("restore", "--input=few.npy", "--output=x.npy", "--std=std.npy")
    assert np.load("std.npy").shape == x[:2].shape
    assert 0 < np.load("std.npy").mean() < 2
    for words in ("generate",), ("posterior", "--input=few.npy"):
        verb(*words, "--count=4", "--output=x.npy")
        assert abs(np.load("x.npy") - 20).mean() < 2


def test_results_in_the_observed_pose_are_scored_against_the_truth_in_that_pose(trained):
    place, rng = np.arange(16), np.random.default_rng(0)
    x = rng.uniform(2, 4, (90, 1)) * (np.exp(-((place - 4) ** 2) / 4) + 0.5 * (place == 9))
    first, verb = trained("rolled", x, "symmetry=shift")
    for scores in first, verb("evaluate", folder="evaluation"):
        assert scores["observed"]["mse"] == pytest.approx(0.01, rel=0.3)
