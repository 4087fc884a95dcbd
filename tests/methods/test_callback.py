"""A callback sees the training as it goes, and leaves it as it is."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import scsi_jax as scsi

pytestmark = pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")
NOISE = scsi.channels.gaussian_noise(1.0)
Y = np.random.default_rng(0).normal(5, 2**0.5, (500, 1))
SMALL = {"network.width": 8, "network.depth": 1, "train.optimizer": "adam", "transport.steps": 1}
METHOD = scsi.methods.SCSI(steps=220, overrides=SMALL | {"train.batch_size": 64})


def fit(**keywords):
    return scsi.fit(Y, NOISE, method=METHOD, progress=False, **keywords)


def error(model):
    return np.mean((model.posterior_mean(Y) - (5 + Y) / 2) ** 2)


@pytest.fixture(scope="module")
def watched():
    seen = []

    def callback(progress):
        seen.append((progress, error(progress.model())))

    return fit(callback=callback), seen


def test_it_sees_the_model_improve_and_may_keep_what_it_saw(watched):
    model, seen = watched
    assert [(p.step, p.steps) for p, _ in seen] == [(n, 220) for n in (50, 100, 150, 200, 220)]
    assert all(0.1 < progress.loss < 1 for progress, _ in seen)
    assert error(model) == seen[-1][1] < 0.1  # y itself has 0.5
    assert error(seen[0][0].model()) == seen[0][1] != seen[-1][1]


def test_the_model_holds_every_setting(watched, tmp_path):
    (model := watched[0]).save(tmp_path)
    assert (model.method.steps, model.method.overrides["network.width"]) == (220, 8)
    assert model.method.overrides["train.learning_rate"] == 8e-3
    assert scsi.load(tmp_path).method == model.method


def test_an_error_in_it_leaves_a_checkpoint_and_the_result_is_the_same_without_it(
    watched, tmp_path, no_pictures
):
    with pytest.raises(ZeroDivisionError):
        fit(workdir=tmp_path, callback=lambda progress: 1 / (progress.step - 100))
    assert (tmp_path / "checkpoints" / "100").is_dir()
    with pytest.raises(scsi.InputError, match='method "scsi", not "auto"'):
        scsi.fit(Y, NOISE, workdir=tmp_path)
    assert_array_equal(fit(workdir=tmp_path).restore(Y), watched[0].restore(Y))
