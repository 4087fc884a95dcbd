"""Models saved in each format version, which every later release must open and reproduce.

Each folder holds a tiny model, and ``expected.npz``, ``law.npz`` or ``frame.npz``, with inputs and
what it made of them. Never write these again: if one fails, a change needs a migration.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
# Flax names the weights, so each network and each kind of model is opened in every environment.
IN_EVERY_ENVIRONMENT = (
    "format-1-motion",
    "format-2-generator",
    "format-2-posterior",
    "format-3-gated",
    "format-3-network",
)

pytestmark = [pytest.mark.brief, pytest.mark.usefixtures("no_report")]


@pytest.mark.parametrize(
    "file",
    [
        pytest.param(
            file, marks=[pytest.mark.versions] * (file.parent.name in IN_EVERY_ENVIRONMENT)
        )
        for file in sorted(FIXTURES.glob("*/expected.npz"))
    ],
    ids=lambda file: file.parent.name,
)
def test_a_saved_model_still_gives_its_results(file):
    model = scsi.load(file.parent)
    with np.load(file) as expected:
        if isinstance(model, scsi.Generator):
            assert_allclose(model.sample(2), expected["sample"], atol=1e-4)
            return
        several = tuple(expected[name] for name in sorted(expected) if name.startswith("latent_"))
        observations = expected["y"], several or expected.get("latents")
        assert_allclose(model.posterior_mean(*observations), expected["mean"], atol=1e-4)
        assert_allclose(model.restore(*observations), expected["sample"], atol=1e-4)


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*/law.npz")), ids=lambda f: f.parent.name)
@pytest.mark.versions
def test_a_saved_mixture_still_gives_its_results(file):
    """With a learnt likelihood the mean is that of random draws, so many are averaged."""
    model, expected = scsi.load(file.parent), dict(np.load(file))
    facts = {name: expected.get(name) for name in ("known", "covariates")}
    density = model.log_density(expected["x"], covariates=facts["covariates"])
    assert_allclose(density, expected["log_density"], atol=1e-3)
    copies = np.tile(np.arange(len(expected["y"])), 20)
    facts = {name: values[copies] for name, values in facts.items() if values is not None}
    means = model.posterior_mean(expected["y"][copies], **facts).reshape(
        20, *expected["mean"].shape
    )
    error = np.std(means, axis=0) / 20**0.5
    assert np.all(abs(np.mean(means, axis=0) - expected["mean"]) < 1e-4 + 6 * error)
    if "interval" in expected:
        assert_allclose(model.interval(np.std), expected["interval"], atol=0.02)
    assert model.verdict.consistent


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*/frame.npz")), ids=lambda f: f.parent.name)
def test_a_saved_model_of_frames_still_gives_its_results(file):
    """Rounding may swap two patches that match a third equally well."""
    model, expected = scsi.load(file.parent), np.load(file)
    gap = model.posterior_mean(expected["y"]) - expected["mean"]
    assert np.std(gap) + abs(gap.mean()) < 0.01 * np.std(expected["y"] - expected["mean"])
    assert model.verdict.consistent


def test_a_work_directory_of_format_1_resumes(tmp_path, capsys):
    run = shutil.copytree(FIXTURES / "format-1-workdir", tmp_path / "run")
    before = scsi.load(run).posterior_mean(np.eye(2))
    settings = (
        "train.steps=20 train.batch_size=32 network.width=4 network.depth=1 schedule.turnover=4 "
        "data.count=200 evaluate.count=50"
    )
    overrides = [f"--config.{setting}" for setting in settings.split()]
    for _ in range(2):  # the first start writes the present format
        assert main(["--config=two_moons:small", f"--workdir={run}", *overrides]) == 0
        assert "Resuming from step 20" in capsys.readouterr().err
    config = json.loads((run / "config.json").read_text())["config"]
    assert (config["schedule.keep_spread"], config["transport.gamma"]) == (False, 1.0)
    assert_allclose(scsi.load(run).posterior_mean(np.eye(2)), before, atol=1e-6)


TINY = "train.batch_size=16 network.width=4 network.depth=1 train.optimizer=adam transport.steps=1"


def scsi_command(words, settings=""):
    assert main([*words.split(), *(f"--config.{setting}" for setting in settings.split())]) == 0


def test_a_finished_run_of_format_2_keeps_its_model_and_its_samplers(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "format-2-workdir", tmp_path / "run"))
    expected = np.load("expected.npz")
    np.save("y.npy", expected["y"])
    sizes = "train.steps=20 schedule.turnover=4 data.count=200 evaluate.count=50"
    scsi_command("train --config=two_moons:small --workdir=.", f"{TINY} {sizes}")
    scsi_command("generate --workdir=. --count=4 --output=new.npy")
    scsi_command("posterior --workdir=. --count=4 --input=y.npy --output=draws.npy")
    assert "Training:" not in capsys.readouterr().err
    assert_allclose(scsi.load(".").restore(expected["y"]), expected["sample"], atol=1e-4)
    assert_allclose(np.load("new.npy"), expected["generated"], atol=1e-4)
    assert_allclose(np.load("draws.npy"), expected["draws"], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "settings"), [("run", ""), ("lifted", "channel.missing=0.01 data.signal_shape=2")]
)
@pytest.mark.usefixtures("two_cpu_devices")
def test_a_half_finished_run_of_format_2_ends_as_it_did_then(
    name, settings, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "format-2-half-finished", tmp_path / "copy"))
    scsi_command(
        f"train --config=custom --workdir={name}",
        f"{TINY} {settings} train.steps=100 schedule.turnover=4 data.observations=table.csv "
        "data.latents=errors.npy channel.simulator=instrument.py:observe",
    )
    assert "Resuming from step 50" in capsys.readouterr().err
    expected = np.load("finished.npz")
    found = scsi.load(name).posterior_mean(expected["y"], expected["latents"])
    assert_allclose(found, expected[name], atol=1e-4)
