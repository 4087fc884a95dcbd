"""Stacks and movies, from `fit` to their files."""

import warnings

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import scsi_jax as scsi
from benchmarks.richardson_lucy import richardson_lucy
from scsi_jax import channels
from scsi_jax.main import main
from scsi_jax.methods import Patches
from scsi_jax.methods.problem import read_problem
from scsi_jax.methods.selection import auto
from scsi_jax.observations import stacks, volumes
from scsi_jax.spaces import sizes

SCALES = (64, 64, 4), (512, 64, 4)
QUICK = {"method": Patches(volume_scales=SCALES, rounds=4, last_round=2), "progress": False}
NOISE = channels.gaussian_noise(0.3)


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def blobs(shape=(16, 48, 48), width=2.0, seed=0):
    """Bright lumps on a dark ground, from 0 to 1."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return ndimage.gaussian_filter(1.0 * (field > 0.7 * field.std()), 0.7)


def noisy(x, seed=1):
    return np.random.default_rng(seed).normal(x, 0.3)


def best_blur(y, x, axes=None):
    stds = np.geomspace(0.4, 4, 12)
    return min(rms(ndimage.gaussian_filter(y, std, axes=axes) - x) for std in stds)


@pytest.fixture(scope="module")
def stack():
    """A model, its stack and the truth."""
    x = blobs()
    return scsi.fit(noisy(x)[None], NOISE, axes="ZYX", **QUICK), noisy(x), x


def test_neighbouring_planes_inform_each_other(stack):
    model, y, x = stack
    mean, std = model.posterior_mean(y[None])[0], model.posterior_std(y[None])[0]
    assert (model.space.axes, model.shape, model.verdict.consistent) == ("ZYX", x.shape, True)
    assert rms(mean - x) < min(best_blur(y, x), 0.8 * best_blur(y, x, (1, 2)))
    assert 0.8 < np.mean(abs(mean - x) < 1.645 * std) < 0.98
    assert_allclose(rms(model.posterior(y[None], 2)[:, 0] - mean), rms(std), rtol=0.15)
    assert model.generate(1).shape == (1, *x.shape)


def test_a_saved_model_takes_one_volume_in_any_form(stack, tmp_path):
    model, y, _ = stack
    model.save(tmp_path / "model")
    again, expected = scsi.load(tmp_path / "model"), model.posterior_mean(y[None])[0]
    assert_array_equal(again.posterior_mean(y), expected)
    assert_array_equal(again.posterior_mean(y[..., None]), expected[..., None])
    np.save(tmp_path / "y.npy", y)
    again.restore_to(tmp_path / "x.npy", tmp_path / "y.npy", estimate="mean")
    assert_allclose(np.load(tmp_path / "x.npy"), expected, atol=1e-6)


@pytest.mark.parametrize("depth", [1, 3])
def test_a_stack_thinner_than_a_patch_is_restored(stack, depth):
    model, y, x = stack
    y, x = y[5 : 5 + depth], x[5 : 5 + depth]
    assert rms(model.posterior_mean(y[None])[0] - x) < 1.05 * best_blur(y, x)


def test_a_still_movie_gets_patches_that_are_long_in_time():
    x = np.broadcast_to(np.random.default_rng(0).random((32, 32)), (32, 32, 32))
    model = scsi.fit(y := noisy(x), NOISE, axes="TYX", **QUICK)
    error = rms(model.posterior_mean(y) - x)
    assert not model.verdict.finding  # Its texture is as fine as noise, but stays.
    assert error < 1.2 * 0.3 / np.sqrt(32)
    assert_allclose(rms(model.posterior_std(y)), error, rtol=0.3)


def test_blocks_of_a_huge_file_leave_no_seams(stack, tmp_path, monkeypatch):
    model, x = stack[0], blobs((40, 70, 90), seed=2)
    y = noisy(x).astype(np.float32)
    whole, read = model.posterior_mean(y), []
    tifffile.imwrite(tmp_path / "y.tif", y, metadata={"axes": "ZYX"})
    for module in sizes, volumes:
        monkeypatch.setattr(module, "MOST_VOXELS", 2**16)
    monkeypatch.setattr("scsi_jax.io.lazy.SMALL_BYTES", 0)
    monkeypatch.setattr("scsi_jax.observations.arrays._MOST_BYTES_IN_MEMORY", 0)
    estimated = model.law._estimated
    monkeypatch.setattr(
        model.law, "_estimated", lambda rows, *a: read.append(rows.y.size) or estimated(rows, *a)
    )
    model.restore_to(tmp_path / "x.tif", tmp_path / "y.tif", estimate="mean")
    found = tifffile.imread(tmp_path / "x.tif")
    assert len(read) > 3
    assert max(read) <= 2**16
    for axes in (0, 1), (0, 2), (1, 2):
        errors = (np.sqrt(np.mean((each - x) ** 2, axis=axes)) for each in (found, whole))
        assert_allclose(*errors, rtol=0.1)
    assert_allclose(rms(found - x), rms(whole - x), rtol=0.02)
    y[31, 60, 7] = np.inf
    with pytest.raises(scsi.InputError, match="Z 31, Y 60, X 7: an infinite"):
        model.posterior_mean(y)


def test_a_fit_reads_blocks_of_a_huge_volume(monkeypatch):
    monkeypatch.setattr(stacks, "_MOST_LEARNT", 2**19)
    y = np.arange(2 * 50 * 200 * 30.0).reshape(2, 50, 200, 30)
    blocks = read_problem(y, NOISE, axes="CZYX").observations.all().y
    assert blocks.shape == (3, 25, 100, 30, 2)
    assert [np.unique(np.diff(blocks, axis=a)).item() for a in (1, 2, 4)] == [6000, 30, 300_000]


def test_a_users_own_simulator_is_measured_and_undone():
    def microscope(rng, x):
        assert x.ndim == 3
        return rng.poisson(ndimage.gaussian_filter(x.clip(0), (1.5, 0.8, 1.1), mode="mirror"))

    x = 1 + 30 * blobs()
    y = microscope(np.random.default_rng(0), x).astype(float)
    model = scsi.fit(y[None], microscope, axes="ZYX", **QUICK)
    kernel = model.law.colours[0].response.kernel
    point = np.zeros(kernel.shape)
    point.flat[point.size // 2] = 1
    assert_allclose(
        kernel, ndimage.gaussian_filter(point, (1.5, 0.8, 1.1)), atol=0.02 * kernel.max()
    )
    assert max(kernel.shape) < 20
    steps = richardson_lucy(y[..., None], kernel.clip(0)[..., None])
    rival = min(rms(next(steps)[..., 0] - x) for _ in range(25))
    assert rms(model.posterior_mean(y[None])[0] - x) < rival


def test_deconvolution_stops_in_time_under_few_photons():
    channel = channels.chain(channels.gaussian_blur((2, 2, 2)), channels.poisson_noise(1.0))
    x = 0.6 * blobs(width=3)
    y = np.random.default_rng(0).poisson(ndimage.gaussian_filter(x, 2, mode="mirror")) * 1.0
    law = scsi.fit(y, channel, axes="ZYX", **QUICK).law.colours[0]
    errors = []
    for steps in [law.steps, 4, 8, 16, 32]:
        law.steps = steps
        errors.append(rms(law.mean(y) - x))
    assert errors[0] < 1.05 * min(errors) < errors[-1]


def test_the_two_commands_keep_a_hyperstack_as_it_was(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scenes = [blobs((4, 6, 48, 48), (4, 2, 2, 2), seed) for seed in (0, 1)]
    x, rng = 100 + np.stack([60 * scenes[0], 400 * scenes[1]], axis=2), np.random.default_rng(0)
    gains = np.array([4, 12])[:, None, None]
    y = np.rint(rng.normal(gains * rng.poisson((x - 100) / gains) + 100, 3)).astype(np.uint16)
    about = {"axes": "TZCYX", "finterval": 0.5, "spacing": 0.7, "unit": "um"}
    tifffile.imwrite("y.tif", y, imagej=True, resolution=(4, 4), metadata=about)
    train = ["train", "--config=camera", "--config.data.observations=y.tif", "--workdir=run"]
    assert (
        main([*train, "--config.patches.volume_scales=[[64,64,4]]", "--config.patches.rounds=4"])
        == 0
    )
    restore = ["restore", "--workdir=run", "--input=y.tif", "--output=x.tif", "--estimate=mean"]
    assert main(restore) == 0
    model = scsi.load("run")
    assert model.space.axes == "TZYXC"
    assert (tmp_path / "run/pictures/restored.png").is_file()
    with tifffile.TiffFile("x.tif") as file:
        assert file.series[0].axes == "TZCYX"
        assert about.items() - {("axes", "TZCYX")} <= file.imagej_metadata.items()
        found = file.asarray()
    for colour in range(2):
        assert rms((found - x)[:, :, colour]) < 0.5 * rms((y - x)[:, :, colour])
    frames = 65535 * model.posterior_mean("y.tif")
    assert_allclose(frames, np.moveaxis(found, 2, -1).reshape(24, 48, 48, 2), rtol=1e-4)


@pytest.mark.parametrize(
    ("is_related", "channel", "given", "axes"),
    [
        (True, NOISE, {}, "ZYXC"),
        (False, NOISE, {}, "YXC"),
        (False, NOISE, {"axes": "TYX"}, "TYXC"),
        (False, channels.gaussian_blur((1, 1, 1)), {}, "ZYXC"),
        (True, NOISE, {"axes": "YXC"}, "YXC"),
        (True, NOISE, {"overrides": {"train.steps": 9}}, "YXC"),
        (True, lambda rng, x: rng.normal(x), {}, "YXC"),
    ],
)
def test_a_file_is_one_volume_if_its_planes_are_related(tmp_path, is_related, channel, given, axes):
    y = noisy(
        blobs((6, 96, 96), (2 * is_related, 2, 2))
        if is_related
        else [blobs((96, 96), 2, s) for s in range(6)]
    )
    tifffile.imwrite(tmp_path / "y.tif", y, photometric="minisblack")
    assert read_problem(tmp_path / "y.tif", channel, **given).space.axes == axes


def test_one_width_of_blur_stays_within_the_planes_of_a_file(tmp_path):
    tifffile.imwrite(tmp_path / "y.tif", noisy(blobs()))
    blur = channels.gaussian_blur(1.0)
    assert read_problem(tmp_path / "y.tif", blur).channel.structure.kernel.shape == (7, 7)
    with pytest.warns(UserWarning, match="along time too"):
        read_problem(blobs(), blur, axes="TYX")


@pytest.mark.parametrize(
    ("shape", "channel", "axes", "words"),
    [
        ((1, 8, 20, 20), channels.gaussian_blur((1, 1, 1)), "TYX", "no depth"),
        ((2, 20, 20), channels.psf(np.ones((5, 5, 5))), "YX", "for a z-stack"),
        ((1, 8, 20, 20), NOISE, "XYZ", "in the order T, Z, Y, X"),
        ((1, 20, 20, 3), NOISE, "ZYX", "name it C"),
    ],
)
def test_axes_that_do_not_fit_are_refused(shape, channel, axes, words):
    with pytest.raises(scsi.InputError, match=words):
        scsi.fit(np.ones(shape), channel, axes=axes)


def test_a_volume_without_its_axes_gets_a_warning():
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match='axes="ZYX"'):
        scsi.fit(noisy(blobs())[None], NOISE)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scsi_jax.VerdictWarning")
def test_a_network_learns_from_the_blocks_of_one_volume(tmp_path):
    def instrument(rng, x):
        assert x.ndim == 3
        return rng.normal(x, 0.3)

    x, small = blobs((16, 40, 40)), {"network.width": 16, "train.batch_size": 8, "train.crop": 8}
    how = {"steps": 150, "overrides": small, "workdir": tmp_path, "progress": False}
    model = scsi.fit(y := noisy(x), instrument, axes="ZYX", **how)
    assert (model.method.name, model.shape) == ("scsi", (8, 8, 8))
    assert rms(model.posterior_mean(y) - x) < 0.55 * rms(y - x)
    assert (tmp_path / "pictures/check.png").is_file()


def test_many_small_volumes_take_a_network_whole():
    y = np.random.default_rng(0).normal(size=(40, 2, 8, 8, 8))
    method, problem = auto(read_problem(y, NOISE, axes="CZYX"))
    assert (method.name, problem.shape) == ("scsi", (8, 8, 8, 2))
