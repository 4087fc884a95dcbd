"""The method that is asked for is used, named, saved, and kept apart from others."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import scsi_jax as scsi
from scsi_jax.main import main
from scsi_jax.methods import SCSI, GaussianMixture, Patches
from scsi_jax.methods.mixture import method as mixture_route

pytestmark = pytest.mark.usefixtures("no_pictures")
FIXTURES = Path(__file__).parents[1] / "fixtures"
NOISE = scsi.channels.gaussian_noise(1.0)
Y = np.random.default_rng(0).normal(5, 2**0.5, (1000, 1))


def noise(*shape):
    return np.random.default_rng(0).normal(0, 2, shape)


class ChosenError(Exception):
    pass


@pytest.fixture
def chosen(monkeypatch):
    """The method that a fit hands its problem to."""

    def stop(method, problem):
        raise ChosenError(method)

    def run(y, **keywords):
        with pytest.raises(ChosenError) as caught:
            scsi.fit(y, NOISE, **keywords)
        return caught.value.args[0]

    for method in (SCSI, GaussianMixture, Patches):
        monkeypatch.setattr(method, "fit", stop)
    return run


@pytest.mark.parametrize(
    ("shape", "keywords", "name", "reason"),
    [
        ((100, 12), {}, "mixture", "at most 12 columns"),
        ((100, 32), {}, "mixture", "noise is additive"),
        ((100, 33), {}, "scsi", "over 32 columns"),
        ((100, 12), {"steps": 5}, "scsi", "steps"),
        ((100, 12), {"callback": print}, "mixture", "at most 12 columns"),
        ((100, 8, 8, 1), {}, "scsi", "images"),
        ((1, 64, 64), {}, "patches", "large frames"),
        ((100, 12), {"method": "scsi"}, "scsi", "asked for"),
        ((200, 48, 48), {"method": Patches(reason="stale")}, "patches", "asked for"),
    ],
)
def test_the_choice_and_its_reason(chosen, shape, keywords, name, reason):
    method = chosen(noise(*shape), **keywords)
    assert method.name == name
    assert reason in method.reason


def test_the_keywords_of_fit_go_before_the_methods_own(chosen):
    given = SCSI(steps=5, overrides={"train.batch_size": 8, "train.clip": 2.0})
    method = chosen(Y, method=given, steps=7, overrides={"train.clip": 3.0})
    assert method.overrides == {"train.batch_size": 8, "train.clip": 3.0, "train.steps": 7}


@pytest.mark.parametrize(
    ("shape", "keywords", "message"),
    [
        ((100, 2), {"method": "gmm"}, 'Give "auto", "scsi"'),
        ((100, 2), {"method": SCSI}, r"SCSI\(\)"),
        ((100, 2), {"callback": 3}, "Give a function"),
        ((100, 2), {"method": "mixture", "steps": 5}, "cannot follow train.steps"),
        ((100, 8, 8), {"method": "mixture"}, "rows of a table"),
        ((30, 40), {"method": "mixture"}, "covariance of 40 columns"),
        ((100, 2), {"method": "patches"}, "48 pixels"),
        ((2, 64, 64), {"method": "patches", "weights": [1, 2]}, "weights"),
        ((100, 2), {"method": "scsi", "replicas": 5}, "no replicas"),
    ],
)
def test_a_method_that_cannot_serve_is_refused(shape, keywords, message, tmp_path):
    with pytest.raises(scsi.InputError, match=message):
        scsi.fit(noise(*shape), NOISE, workdir=tmp_path / "run", **keywords)
    assert not (tmp_path / "run").exists()


def test_patches_that_were_asked_for_do_not_give_way_to_a_network():
    y = noise(1, 64, 64)
    y[np.random.default_rng(1).random(y.shape) < 0.3] = np.nan
    channel = scsi.channels.chain(NOISE, scsi.channels.random_mask(0.3))
    with pytest.raises(scsi.InputError, match=r'are missing.*"patches" cannot be used'):
        scsi.fit(y, channel, method="patches")


def test_a_mixture_that_is_asked_for_takes_a_wide_table(monkeypatch):
    def estimate(simulations, *_):
        raise ChosenError(simulations.real.y.shape)

    monkeypatch.setattr(mixture_route, "estimate", estimate)
    with pytest.raises(ChosenError, match="100, 40"):
        scsi.fit(noise(100, 40), NOISE, method="mixture", progress=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixture")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("scsi_jax.report._pictures", lambda *_: None)
        return scsi.fit(Y, NOISE, workdir=folder, progress=False), folder


def test_the_method_is_shown_saved_and_loaded(run):
    model, folder = run
    assert "method: mixture, since the table has at most 12 columns" in repr(model)
    assert repr(scsi.load(folder).method) == repr(model.method)
    assert repr(pickle.loads(pickle.dumps(model)).method) == repr(model.method)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("format-1-table", SCSI), ("format-3-counts", GaussianMixture), ("format-3-frames", Patches)],
)
def test_an_older_model_has_the_method_of_its_kind(name, kind):
    method = scsi.load(FIXTURES / name).method
    assert (type(method), method.reason) == (kind, "")
    assert kind is not SCSI or method.overrides["network.name"] == "mlp"


def test_a_folder_serves_only_the_method_that_it_holds(run, monkeypatch):
    model, folder = run
    monkeypatch.delattr(mixture_route, "estimate")
    again = scsi.fit(Y, NOISE, workdir=folder, method="mixture")
    assert_array_equal(again.restore(Y), model.restore(Y))
    with pytest.raises(scsi.InputError, match='method "mixture", not "scsi"'):
        scsi.fit(Y, NOISE, workdir=folder, method="scsi")


def test_the_command_line_names_the_method(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)
    words = "train --config=custom --config.data.observations=y.npy --config.channel.noise=1"
    words = [*words.split(), "--workdir=run"]
    assert main([*words, "--config.method=mixture"]) == 0
    assert json.loads(Path("run/config.json").read_text())["method"] == "mixture"
    assert scsi.load("run").method.reason == "it was asked for"
    assert main([*words, "--config.method=scsi"]) != 0
    assert "its method is 'mixture'" in capsys.readouterr().err
