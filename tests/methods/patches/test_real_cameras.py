"""Stripes, counts of a few grey levels, and a file's own variance plane and mask."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.channels.identification.response import Probe, as_planes, measure
from scsi_jax.io.pixel_facts import flagged_share, std_of
from scsi_jax.main import main

pytestmark = pytest.mark.filterwarnings("error::scsi_jax.VerdictWarning")


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def test_a_cameras_stripes_have_their_std_and_are_estimated(made):
    camera = channels.camera_noise(2.0, 3.0, 100.0, row_std=4.0, column_std=2.5)
    dark = made[1](camera, np.full((600, 600), 100.0))[0]
    assert_allclose([dark.mean(1).std(), dark.mean(0).std()], [4, 2.5], rtol=0.1)
    frames = np.concatenate([made[1](camera, 100 + 90 * made[0](seed=i), i) for i in range(8)])
    found = channels.estimate_camera_noise(frames)
    assert_allclose([found.row_std, found.column_std, found.gain], [4, 2.5, 2], rtol=0.15)


def test_lines_in_the_scene_are_not_taken_for_stripes(made):
    x = 100 + 90 * made[0](192, 192) + 60 * (np.arange(192)[:, None] // 40 % 2)
    found = channels.estimate_camera_noise(made[1](channels.camera_noise(2.0, 3.0, 100.0), x))
    assert (found.row_std, found.column_std) == (0, 0)


@pytest.mark.parametrize("shape", [(96, 1), (1, 96)])
def test_a_simulators_stripes_cost_no_more_than_white_noise(made, quick, shape):
    def striped(rng, x):
        along = np.where(np.equal(shape, 1), 1, x.shape)
        return x + 0.1 * (rng.normal(size=x.shape) + rng.normal(size=along))

    x, rng, errors = made[0](), np.random.default_rng(0), []
    for simulator in striped, lambda rng, x: rng.normal(x, 0.1 * np.sqrt(2)):
        y = simulator(rng, x)[None]
        errors.append(rms(scsi.fit(y, simulator, **quick).posterior_mean(y)[0] - x))
    assert errors[0] < 1.12 * errors[1]


@pytest.mark.parametrize("shape", [(1, 96, 96, 1), (1, 8, 48, 48, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_stripes_do_not_lift_the_floor_of_a_cameras_response(shape, seed):
    camera, rng = channels.camera_noise(0.5, 10.0, 0.0, row_std=10.0), np.random.default_rng(0)
    y = rng.normal(200 * (rng.random(shape) > 0.8), 14)
    (response,) = measure(Probe(camera, shape[1:], seed), as_planes(y))
    assert_allclose(response.stripes, [100, 0], rtol=0.2)
    assert -10 < response.levels[0] < 2
    assert_allclose(response.means, response.levels.clip(0), atol=2, rtol=0.01)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_an_unbiased_camera_has_the_mean_of_its_input(made, spread):
    x = np.broadcast_to(np.linspace(1.3, 3, 8)[:, None], (8, 20_000))
    for unbiased, least, most in (True, 0, 0.015), (False, 0.05, 1):
        camera = channels.camera_noise(0.1, 0.05, 1.0, spread=spread, bits=8, unbiased=unbiased)
        assert least <= abs(made[1](camera, x)[0].mean(1) - x[:, 0]).max() < most


def test_a_few_grey_levels_come_back_at_their_mean(quick):
    light, rng = (
        np.repeat([3.5, 4.5, 6.5, 10, 22], 32) * np.ones((160, 1)),
        np.random.default_rng(0),
    )
    frames = np.rint(
        1 + 0.1 * rng.poisson(light, (40, 160, 160)) + rng.normal(0, 0.05, (40, 160, 160))
    )
    y = frames[:1].astype(np.uint8)
    camera = channels.estimate_camera_noise(y)
    assert_allclose(camera.gain, 0.1, rtol=0.25)
    found = 255 * scsi.fit(y, camera, **quick).posterior_mean(y)
    levels = (x.reshape(-1, 5, 32)[..., 4:-4].mean((0, 2)) for x in (found, frames))
    assert_allclose(*levels, rtol=0.02)


def test_each_pixels_own_std_is_followed_and_checked(made, quick):
    x, std = made[0](96, 192), np.repeat([0.04, 0.25], 96) * np.ones((96, 1))
    y = np.random.default_rng(0).normal(x, std)[None]
    model = scsi.fit(y, channels.error_bars(), known=std[None], **quick)
    error = model.posterior_mean(y, known=std[None])[0] - x
    spread = model.posterior_std(y, known=std[None])[0]
    assert model.method.name == "patches"
    for half, most in (np.s_[:, :90], 0.7 * 0.04), (np.s_[:, 102:], 0.33 * 0.25):
        assert rms(error[half]) < most
        assert_allclose(rms(spread[half]), rms(error[half]), rtol=0.3)
    assert "too weak" in model.check(y, known=0.6 * std[None]).finding


@pytest.mark.parametrize("planes", [("VAR", "DQ"), ("DQ",)])
def test_the_two_commands_use_a_files_variance_and_mask(made, tmp_path, monkeypatch, planes):
    fits = pytest.importorskip("astropy.io.fits")
    monkeypatch.chdir(tmp_path)
    x, rng = 100 + 300 * made[0](), np.random.default_rng(0)
    variance = x * (np.linspace(0.2, 3, 96) if "VAR" in planes else 1)
    y, is_bad = rng.normal(x, np.sqrt(variance)), rng.random(x.shape) < 0.01
    beside = {"VAR": variance, "DQ": np.int16(4 * is_bad)}
    hdus = [fits.ImageHDU(beside[name], name=name) for name in planes]
    fits.HDUList([fits.PrimaryHDU(np.where(is_bad, 3000, y)), *hdus]).writeto("y.fits")
    train = ["train", "--config=camera", "--config.data.observations=y.fits", "--workdir=run"]
    train += ["--config.patches.image_scales=[[8,2,64,4]]", "--config.patches.group_weight=0"]
    assert main(train) == 0
    assert (
        main(["restore", "--workdir=run", "--input=y.fits", "--output=x.fits", "--estimate=mean"])
        == 0
    )
    error = fits.getdata("x.fits") - x
    assert rms(error) < 0.65 * rms(y - x)
    assert rms(error[is_bad]) < 1.5 * rms(y - x)
    assert scsi.load("run").law.schema.error_bars == ("VAR" in planes)


@pytest.mark.parametrize(
    ("name", "stored", "card"),
    [("ERR", 2, ""), ("VARIANCE", 4, ""), ("IVAR", 0.25, ""), ("UNCERT", 4, "VarianceUncertainty")],
)
def test_the_planes_of_a_file_are_read_by_their_conventions(tmp_path, name, stored, card):
    fits = pytest.importorskip("astropy.io.fits")
    values, mask = np.full((10, 12), float(stored)), np.full((10, 12), 32, np.int32)
    values[0, 0], mask[1] = 0, 33
    own = fits.ImageHDU(values, fits.Header({"UTYPE": card}), name)
    marks = fits.ImageHDU(mask, fits.Header({"MP_BAD": 0, "HIERARCH MP_DETECTED": 5}), "MASK")
    fits.HDUList([fits.PrimaryHDU(np.ones((10, 12))), own, marks]).writeto(tmp_path / "a.fits")
    table = scsi.read(tmp_path / "a.fits")
    assert_allclose(std_of(table), np.where(values > 0, 2, np.inf))
    assert flagged_share(table) == 0.1
