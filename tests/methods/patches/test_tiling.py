"""Networks on patches of large frames, and on frames of another size than they were trained on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.core.batch import Batch
from scsi_jax.methods.patches.routing import suits_patches
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.selection import auto
from scsi_jax.observations.reading import read_examples
from scsi_jax.observations.schema import Schema
from scsi_jax.observations.tiles import as_examples, in_tiles

pytestmark = [pytest.mark.brief, pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")]
SMALL = {"network.width": 8, "network.depth": 1, "train.batch_size": 8, "train.crop": 16}


@pytest.mark.parametrize("shape", [(70, 45, 2), (9, 100, 2)])
@pytest.mark.parametrize("is_random", [False, True])
def test_tiles_of_a_local_estimate_equal_the_whole(shape, is_random):
    rng = np.random.default_rng(0)
    y, mask = rng.random((1, *shape)), rng.random((1, *shape[:2], 1))

    def estimate(batch, seed):
        return ndimage.uniform_filter(batch.y * batch.mask, (1, 3, 3, 1), mode="mirror")

    frame, schema = Batch(y, mask), Schema((32, 32, 2), mask=(32, 32, 1))
    found = in_tiles(estimate, frame, (0, 0), schema, lambda count: 3, is_random)
    assert_allclose(found, estimate(frame, None), atol=1e-12)


def test_tiles_for_a_check_do_not_overlap():
    y = np.arange(2 * 40 * 50.0).reshape(2, 40, 50)
    found = as_examples(read_examples(y, "y"), Schema((16, 16)), 100).all().y
    assert_array_equal(
        found, y[:, :32, :48].reshape(2, 2, 16, 3, 16).swapaxes(2, 3).reshape(-1, 16, 16)
    )


def test_a_network_learns_from_the_patches_of_one_frame(made, tmp_path, no_report):
    channel, x = channels.gaussian_noise(0.2), made[0](160, 120)
    y = made[1](channel, x)
    model = scsi.fit(y, channel, steps=150, overrides=SMALL, workdir=tmp_path, progress=False)
    assert model.shape == (16, 16)
    assert np.std(model.posterior_mean(y)[0] - x) < 0.12
    assert (tmp_path / "pictures/restored.png").is_file()


def test_many_missing_pixels_take_a_network_that_is_checked_on_other_patches():
    x = np.arange(160 * 160.0).reshape(1, 160, 160, 1)
    y = np.where(np.random.default_rng(0).random(x.shape) < 0.5, np.nan, x)
    method, problem = auto(read_problem(y, channels.random_mask(0.5)))
    assert (method.name, problem.shape) == ("scsi", (32, 32, 1))
    trained, held = (part.all().y for part in problem.split())
    assert_allclose(np.isnan(trained).mean(), 0.5, atol=0.02)
    assert np.nanmax(abs(np.diff(trained, axis=1) - 160)) == 0
    assert not np.isin(held, trained).any()


@pytest.mark.slow
def test_a_model_of_thumbnails_restores_a_large_image_and_one_of_spectra_does_not(tiny_budget):
    rng, channel = np.random.default_rng(0), channels.gaussian_noise(0.1)
    thumbnails, y = rng.random((32, 12, 12, 3)), rng.random((2, 30, 41, 3))
    images = scsi.fit(thumbnails, channel, progress=False)
    # On white noise even four steps learn most of Wiener's shrinkage, by the noise's share.
    wiener = y - 0.1**2 / y.var() * (y - 0.5)
    assert_allclose(mean := images.posterior_mean(y), wiener, atol=0.1)
    assert np.std(mean - wiener) < 0.5 * np.std(y - wiener)
    assert images.check(y).floor > 0
    assert images.posterior(y, 2).shape == (2, 2, 30, 41, 3)
    with pytest.raises(scsi.InputError, match="needs"):
        images.restore(y[..., :1])
    tiny_budget["train.steps"] = 0
    untrained = scsi.fit(thumbnails, channel, progress=False)
    assert_allclose(untrained.posterior_mean(y), y, atol=1e-6)
    spectra = scsi.fit(rng.normal(size=(8, 64)).cumsum(1), channel, progress=False)
    with pytest.raises(scsi.InputError, match="needs"):
        spectra.restore(np.ones((2, 100)))


def test_a_crop_that_cannot_be_is_refused(made):
    y, channel = made[0]()[None], channels.gaussian_noise(0.1)
    with pytest.raises(scsi.InputError, match="from 8 to the frames' own, 96"):
        scsi.fit(y, channel, overrides={"train.crop": 128})
    with pytest.raises(scsi.InputError, match="no facts"):
        scsi.fit(y, channel, covariates=[1.0], overrides={"train.crop": 16})


def test_a_simulator_of_one_size_keeps_its_frames_whole(made):
    flat, y = np.linspace(0.8, 1.2, 48 * 48).reshape(48, 48), np.stack([made[0](48, 48)] * 3)
    with pytest.warns(UserWarning, match="cannot be cut into patches"):
        method, problem = auto(read_problem(y, lambda rng, x: rng.normal(flat * x, 0.1)))
    assert (method.name, problem.shape) == ("scsi", (48, 48))


@pytest.mark.parametrize(
    ("shape", "is_suited"),
    [
        ((1, 6000), True),
        ((9, 48, 48), True),
        ((10, 48, 48), True),
        ((500, 48, 48), False),
        ((1, 47, 300), False),
    ],
)
def test_few_large_examples_are_learnt_from_their_patches(shape, is_suited):
    y = np.random.default_rng(0).normal(size=shape)
    assert suits_patches(read_problem(y, channels.gaussian_noise(1))) == is_suited
