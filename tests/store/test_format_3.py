"""A work directory and a saved model of each kind, as 87dc220 wrote them, with their results.

In ``fixtures/format-3-runs``, each folder holds ``run``, ``saved`` and ``outputs.npz``.
"""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax.main import main
from scsi_jax.methods.scsi import preparation
from scsi_jax.spaces.units import Units

RUNS = Path(__file__).parents[1] / "fixtures" / "format-3-runs"
INSTRUMENT = runpy.run_path(str(RUNS / "instrument.py"))
TINY = {
    "train.batch_size": 16,
    "network.width": 4,
    "network.depth": 1,
    "train.optimizer": "adam",
    "transport.steps": 1,
}
CALLS = {
    "mixture": {"channel": INSTRUMENT["add_noise"]},
    "mixture-posterior": {
        "channel": INSTRUMENT["count"],
        "bounds": (-2, 5),
        "max_simulations": 20_000,
    },
    "frames": {"channel": scsi.channels.gaussian_noise(0.05)},
    "restorer": {"channel": scsi.channels.random_mask(0.3), "steps": 20, "overrides": TINY},
    "lifted": {
        "channel": INSTRUMENT["add_noise"],
        "steps": 50,
        "overrides": TINY,
        "signal_shape": (2,),
    },
}
# Rounding may swap two patches that match a third equally well, or turn a step of a Markov chain.
RMS_ERROR = {"frames": 2e-3, "mixture-posterior": 0.05}

pytestmark = [
    pytest.mark.brief,
    pytest.mark.usefixtures("no_report"),
    pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning"),
]


def assert_same_results(model, name):
    expected = np.load(RUNS / name / "outputs.npz")
    y = expected["y"][:4]
    results = {
        "mean": lambda: model.posterior_mean(y),
        "sample": lambda: model.restore(y),
        "draws": lambda: model.posterior(y, 3),
        "generated": lambda: model.generate(4),
    }
    for key in results.keys() & expected.keys():
        assert np.sqrt(np.mean((results[key]() - expected[key]) ** 2)) < RMS_ERROR.get(name, 1e-4)


@pytest.mark.parametrize("name", CALLS)
def test_a_saved_model_gives_the_same_results(name):
    assert_same_results(scsi.load(RUNS / name / "saved", CALLS[name]["channel"]), name)


@pytest.mark.parametrize("name", CALLS)
def test_the_same_call_finds_its_model_in_the_work_directory(name, tmp_path, monkeypatch):
    """It keeps the units that it was trained in, though a later release may measure others."""
    other = Units(np.ones(2), np.full(2, 9.0))
    monkeypatch.setattr(preparation, "signal_units", lambda *_: other)
    run = shutil.copytree(RUNS / name / "run", tmp_path / "run")
    y = np.load(RUNS / name / "outputs.npz")["y"]
    assert_same_results(scsi.fit(y, workdir=run, progress=False, **CALLS[name]), name)


@pytest.mark.parametrize("name", ["restorer", "lifted"])
@pytest.mark.usefixtures("two_cpu_devices")
def test_a_training_goes_on_as_it_did_then(name, tmp_path):
    run = shutil.copytree(RUNS / name / "run", tmp_path / "run")
    expected, call = np.load(RUNS / name / "outputs.npz"), CALLS[name]
    model = scsi.fit(
        expected["y"], workdir=run, progress=False, **call | {"steps": 2 * call["steps"]}
    )
    assert_allclose(model.posterior_mean(expected["y"][:4]), expected["continued"], atol=1e-4)


def test_a_run_of_the_command_line_keeps_its_model_and_its_samplers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(RUNS / "commands", tmp_path / "copy"))
    expected = np.load("outputs.npz")
    np.save("y.npy", y := expected["y"])
    sizes = {"train.steps": 20, "schedule.turnover": 4, "data.count": 200, "evaluate.count": 50}
    flags = [f"--config.{key}={value}" for key, value in (TINY | sizes).items()]
    assert main(["train", "--config=two_moons:small", "--workdir=run", *flags]) == 0
    assert main(["generate", "--workdir=run", "--count=4", "--output=new.npy"]) == 0
    assert main(["posterior", "--workdir=run", "--count=4", "--input=y.npy", "--output=d.npy"]) == 0
    assert "Training:" not in capsys.readouterr().err
    assert_allclose(np.load("new.npy"), expected["generated"], atol=1e-4)
    assert_allclose(np.load("d.npy"), expected["draws"], atol=1e-4)
    assert_allclose(scsi.load("generator").sample(4), expected["generator"], atol=1e-4)
    for model in map(scsi.load, ("run", "saved")):
        assert_allclose(model.restore(y), expected["sample"], atol=1e-4)
        assert_allclose(model.generate(4), expected["own_generated"], atol=1e-4)
        assert_allclose(model.posterior(y, 3), expected["own_draws"], atol=1e-4)
