"""A program that was written for a network keeps working where its table now gets a mixture."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax.channels import error_bars
from scsi_jax.main import main
from scsi_jax.methods.mixture import method as mixture_route
from scsi_jax.methods.scsi.training.job import Job

NOISE = scsi.channels.gaussian_noise(1.0)
Y = np.random.default_rng(0).normal(5, 2**0.5, (3000, 1))
SMALL = {"network.width": 16, "network.depth": 1, "train.optimizer": "adam"}
TRAIN = "train --config=custom --config.data.observations=y.npy --config.channel.noise=1"


def command(text):
    assert main(text.split()) == 0


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("routes"))
        np.save("y.npy", Y)
        command(f"{TRAIN} --workdir=run")
    return folder


@pytest.fixture
def model(trained, tmp_path, monkeypatch):
    """The run's mixture, from inside a copy of its folder."""
    monkeypatch.chdir(shutil.copytree(trained, tmp_path / "copy"))
    model = scsi.load("run")
    assert "one Gaussian" in repr(model)
    return model


def test_the_verbs_draw_from_the_mixture_and_train_nothing(model, monkeypatch):
    monkeypatch.delattr(Job, "advance")
    command("generate --workdir=run --count=50 --output=new.npy --config.cpu_devices=1")
    command("posterior --workdir=run --count=20 --input=y.npy --output=draws.npy")
    command("restore --workdir=run --input=y.npy --output=x.npy")
    assert_array_equal(np.load("new.npy"), model.generate(50))
    assert_array_equal(np.load("x.npy"), model.restore(Y))
    assert_allclose(np.std(np.load("draws.npy") - (5 + Y) / 2), 0.5**0.5, atol=0.03)


@pytest.mark.brief
def test_a_sampler_or_an_oracle_that_is_asked_for_is_trained(model, tiny_budget, tmp_path):
    np.save("clean.npy", np.random.default_rng(1).normal(5, 1, (200, 1)))
    command("generate --workdir=run --count=2000 --output=new.npy --config.train.steps=4")
    assert_array_equal(np.load("new.npy"), scsi.load("run/generator").sample(2000))
    assert_allclose(np.load("new.npy").mean(), 5, atol=0.15)
    command("evaluate --workdir=run --config.data.path=clean.npy")
    scores = json.loads((tmp_path / "copy/run/evaluation/metrics.json").read_text())["scores"]
    assert_allclose(scores["mean"]["mse"], 0.5, atol=0.15)


def test_results_have_the_type_of_the_observations(model):
    for kind in (np.float32, np.float64):
        assert model.restore(Y.astype(kind)).dtype == kind


@pytest.mark.filterwarnings("error::scsi_jax.VerdictWarning", "error:overflow")
@pytest.mark.parametrize("unit", [1e44, 1e-42])
def test_a_mixture_is_checked_in_units_beyond_float32(unit):
    std = np.full(Y.shape, unit)
    for channel, known in ((scsi.channels.gaussian_noise(unit), None), (error_bars(), std)):
        x = scsi.fit(Y * unit, channel, known=known, progress=False).generate(5000) / unit
        assert_allclose([x.mean(), x.std()], [5, 1], atol=0.08)


@pytest.mark.brief
def test_asking_a_finished_run_for_steps_trains_a_network_and_keeps_the_mixture(model, tiny_budget):
    command(f"{TRAIN} --workdir=run --config.train.steps=4")
    assert "network: mlp" in repr(scsi.load("run"))
    assert_array_equal(scsi.load("run/mixture").restore(Y), model.restore(Y))


@pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")
@pytest.mark.parametrize("source", ["model", "folder"])
def test_a_network_starts_warm_from_a_mixture(model, source):
    """With no step of its own it knows only what it was taught: the mean is half way to 5."""
    calls = []

    def simulate(rng, x):
        calls.append(len(x))
        return rng.normal(x, 1)

    with pytest.raises(scsi.InputError, match=r"takes examples of shape \(1,\)"):
        scsi.fit(Y.reshape(-1, 2), NOISE, warm_start=model)
    options = {"warm_start": model} if source == "model" else {"warm_start": "run"}
    options |= {"max_simulations": 100_000} if source == "folder" else {}
    channel = scsi.channels.from_numpy(simulate, batched=True)
    warm = scsi.fit(Y, channel, steps=0, overrides=SMALL, progress=False, **options)
    assert np.std(warm.posterior_mean(Y) - (5 + Y) / 2) < 0.1
    assert warm.simulations == sum(calls) <= options.get("max_simulations", np.inf)
    assert warm.clean_examples == 0


@pytest.mark.parametrize(
    ("stop", "change", "is_reused"),
    [
        (KeyboardInterrupt, {}, True),
        (KeyboardInterrupt, {"channel": lambda rng, x: x + 1}, False),
        (scsi.InputError, {}, False),
    ],
)
def test_kept_simulations_serve_only_the_call_that_was_interrupted(
    stop, change, is_reused, tmp_path, monkeypatch
):
    def simulate(rng, x):
        return x

    def estimate(simulations, *_):
        found.append(simulations.folder.exists())
        simulations.run(np.ones((5, 1)))
        raise stop

    found = []
    monkeypatch.setattr(mixture_route, "estimate", estimate)
    for arguments in ({}, change):
        with pytest.raises(stop):
            scsi.fit(**{"y": Y, "channel": simulate, "workdir": tmp_path} | arguments)
    assert found == [False, is_reused]


@pytest.mark.parametrize("size", ["", ":small", ":paper"])
def test_the_named_experiment_on_a_table_trains_a_network(size, tmp_path, monkeypatch):
    def stop(problem, *_):
        asked.append(problem.overrides["network.name"])
        raise KeyboardInterrupt

    asked = []
    monkeypatch.setattr("scsi_jax.methods.scsi.method.fit_network", stop)
    words = f"--config=two_moons{size} --config.data.count=50 --config.evaluate.count=50"
    assert main([*words.split(), f"--workdir={tmp_path}"]) == 130
    assert asked == ["mlp"]
