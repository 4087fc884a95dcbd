"""One large frame, from `fit` to its files."""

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
from scsi_jax.methods.patches.plane_law import PlaneLaw

pytestmark = pytest.mark.filterwarnings("error::scsi_jax.VerdictWarning")


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def best_blur(y, x):
    return min(rms(ndimage.gaussian_filter(y, std) - x) for std in np.geomspace(0.3, 30, 30))


def test_one_frame_is_restored_with_its_error_map(fitted):
    model, y, x = fitted
    mean, std = model.posterior_mean(y)[0], model.posterior_std(y)[0]
    assert model.verdict.consistent
    assert rms(mean - x) < 0.85 * best_blur(y[0], x)
    assert abs(np.mean(mean - x)) < 0.4
    assert 0.8 < np.mean(abs(mean - x) < 1.645 * std) < 0.98
    assert std[x > 180].mean() > 1.5 * std[x < 125].mean()


def test_draws_differ_by_the_error_map_and_repeat_with_their_seed(fitted):
    model, y, _ = fitted
    draws = model.posterior(y, 6)
    assert draws.shape == (6, *y.shape)
    assert_allclose(rms(draws - model.posterior_mean(y)), rms(model.posterior_std(y)), rtol=0.15)
    assert_array_equal(model.restore(y, seed=3), model.restore(y, seed=3))


def test_generated_frames_have_the_level_and_the_smoothness(fitted):
    model, _, x = fitted
    new = model.generate(1)
    assert new.shape == (1, *x.shape)
    assert abs(new.mean() - x.mean()) < x.std()
    assert 0.1 < rms(np.diff(new)) / rms(np.diff(x)) < 2


def test_non_local_bayes_lowers_the_error(fitted):
    model, y, x = fitted
    without = PlaneLaw.from_arrays(model.law.colours[0].arrays(), Patches(group_weight=0))
    assert rms(model.posterior_mean(y)[0] - x) < rms(without.mean(y[0]) - x)


def test_settings_are_saved_and_a_callback_gets_each_scale(fitted, tmp_path):
    _, y, x = fitted
    method, seen = Patches(rounds=2, last_round=1, temperature=2, scale_weight=0.3), []
    noise = channels.gaussian_noise(float(np.std(y - x)))
    with warnings.catch_warnings(action="ignore"):
        model = scsi.fit(y, noise, method=method, callback=seen.append, progress=False)
    assert [(each.step, each.steps) for each in seen] == [(1, 3), (2, 3), (3, 3)]
    for name, each in {"first": seen[0].model(), "last": model}.items():
        each.save(tmp_path / name)
        again = scsi.load(tmp_path / name)
        assert again.method == method
        assert_array_equal(again.posterior_mean(y), each.posterior_mean(y))
        assert rms(again.posterior_mean(y) - x) < 0.7 * rms(y - x)
    assert rms(seen[0].model().posterior_mean(y) - model.posterior_mean(y)) > 0.1


@pytest.mark.parametrize(
    "setting",
    [
        {"rounds": 0},
        {"group_weight": 1.5},
        {"temperature": [1, 2]},
        {"spike": 2},
        {"image_tile": 40},
        {"image_scales": [(8, 3, 64, 4)]},
        {"line_scales": [(16, 1, 8, 4)]},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(scsi.InputError, match=f"{next(iter(setting))} .*Give"):
        Patches(**setting)


def test_tiles_leave_no_seams(fitted, made, camera):
    x, arrays = 100 + 150 * made[0](96, 200, seed=1), fitted[0].law.colours[0].arrays()
    y = made[1](camera, x)[0]
    arrays = {name: values for name, values in arrays.items() if name[-2:] not in (" 1", " 2")}
    whole, tiled = (
        PlaneLaw.from_arrays(arrays, Patches(image_tile=side)).mean(y) for side in (200, 96)
    )
    assert 0 < np.sqrt(np.mean((tiled - whole) ** 2, axis=0)).max() < 0.3 * rms(whole - x)


def test_a_frame_smaller_than_a_patch_is_restored(fitted):
    model, y, x = fitted
    found = model.posterior_mean(y[:, :7, :13, None])
    assert found.shape == (1, 7, 13, 1)
    assert rms(found[0, ..., 0] - x[:7, :13]) < rms(y[0, :7, :13] - x[:7, :13])
    with pytest.raises(scsi.InputError, match=r"y\[None\]"):
        model.restore(y[0])


def test_a_saved_model_takes_counts_and_files_alike(fitted, tmp_path):
    model, y, _ = fitted
    model.save(tmp_path / "model")
    again, expected = scsi.load(tmp_path / "model"), model.posterior_mean(y)
    assert_allclose(again.posterior_mean(y.astype(np.uint16)), expected, rtol=1e-5)
    assert again.verdict == model.verdict
    tifffile.imwrite(tmp_path / "y.tif", y[0].astype(np.uint16))
    again.restore_to(tmp_path / "x.tif", tmp_path / "y.tif", estimate="mean")
    assert_allclose(tifffile.imread(tmp_path / "x.tif"), expected[0], rtol=1e-3)
    with pytest.warns(UserWarning, match="other units"):
        again.posterior_mean(y / 65535)


@pytest.mark.parametrize(("std", "words"), [(0.07, "too weak"), (0.14, "too strong")])
def test_a_wrong_noise_is_rejected(made, quick, std, words):
    y = np.random.default_rng(0).normal(made[0](), 0.1)[None]
    with pytest.warns(scsi.VerdictWarning, match=words):
        verdict = scsi.fit(y, channels.gaussian_noise(std), **quick).verdict
    # Cohen's d of the squares of the two noises, in their pooled sample.
    squares = np.random.default_rng(0).normal(0, [[0.1], [std]], (2, 10**5)) ** 2
    expected = abs(np.diff(squares.mean(axis=1))).item() / squares.std()
    assert verdict.differences[0].gap == pytest.approx(expected, abs=0.06)
    assert verdict.gap >= verdict.differences[0].gap - 1e-4


def test_other_frames_are_checked_whole(fitted, made, camera):
    model, _, x = fitted
    assert model.check(made[1](camera, x, seed=1)).consistent
    noisier = model.check(made[1](channels.camera_noise(4.0, 20.0, 100.0), x))
    assert not noisier.consistent
    assert "too weak" in noisier.finding


def test_a_frame_without_its_first_axis_gets_a_warning(fitted, camera):
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=r"96 signals of 96 values.*y\[None\]"),
    ):
        scsi.fit(fitted[1][0], camera)


def test_deconvolution_beats_richardson_lucy_at_its_best_up_to_the_border(made):
    kernel = ndimage.gaussian_filter(np.pad([[2.0, 0, 0], [0, 0, 0], [0, 1, 1]], 4), 1.0)
    channel = channels.chain(channels.psf(kernel), channels.camera_noise(1.0, 0.0, 0.0))
    x = 200 * made[0]()
    y = made[1](channel, x)
    error = scsi.fit(y, channel, progress=False).posterior_mean(y)[0] - x
    rival = min(
        (found - x for found, _ in zip(richardson_lucy(y[0], kernel), range(60), strict=False)),
        key=rms,
    )
    is_border = np.pad(np.zeros((90, 90), bool), 3, constant_values=True)
    assert rms(error) < 0.93 * rms(rival)
    assert rms(error[is_border]) < rms(rival[is_border])


def test_a_long_signal_is_restored_at_any_length():
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.normal(size=12_000) * (rng.random(12_000) < 0.01))
    y = x + rng.normal(0, 0.5, x.shape)
    # In tiles of the fit's length, its programs serve for any other.
    method = Patches(line_scales=Patches.line_scales[:1], line_tile=6000, last_round=2)
    model = scsi.fit(y[None, :6000], channels.gaussian_noise(0.5), method=method, progress=False)
    assert rms(model.posterior_mean(y[None])[0] - x) < best_blur(y, x)


def test_missing_and_saturated_pixels_have_no_error_bar(made, quick):
    camera = channels.camera_noise(2.0, 1.0, 10.0, bits=8)
    x = 10 + 350 * made[0]()
    y = made[1](camera, x)
    y[0, 5::17, 3::13] = np.nan
    model = scsi.fit(y, channels.chain(camera, channels.random_mask(0.01)), **quick)
    mean, std = model.posterior_mean(y)[0], model.posterior_std(y)[0]
    assert "saturated" in str(model.verdict)
    assert np.isnan(std[np.isnan(y[0])]).all()
    assert np.isnan(std[x > 330]).mean() > 0.5
    assert rms((mean - x)[np.isnan(y[0]) & (x < 230)]) < 20


def test_few_counts_of_8_bits_tie_with_their_simulations(made, quick):
    camera = channels.camera_noise(3.0, 0.2, 3.0, bits=8)
    y = made[1](camera, 3 + 30 * (made[0]() - 0.2).clip(0)).astype(np.uint8)
    real, simulated, *_ = scsi.fit(y, camera, **quick).law.last_comparison
    assert np.isin(simulated.y, y / 255).mean() > 0.98 > np.mean(simulated.y == real.y)


def test_the_two_commands_keep_a_stack_as_it_was(made, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = 100 + np.array([[150 * made[0](seed=i), 900 * made[0](seed=9 + i)] for i in range(2)])
    gains, rng = np.array([4, 12])[:, None, None], np.random.default_rng(0)
    y = np.rint(rng.normal(gains * rng.poisson((x - 100) / gains) + 100, 3)).astype(np.uint16)
    about = {"axes": "TCYX", "finterval": 0.5, "unit": "um"}
    tifffile.imwrite("y.tif", y, imagej=True, resolution=(4, 4), metadata=about)
    train = ["train", "--config=camera", "--config.data.observations=y.tif", "--workdir=run"]
    train += ["--config.patches.image_scales=[[8,2,64,4]]", "--config.patches.group_weight=0"]
    assert main(train) == 0
    restore = ["restore", "--workdir=run", "--input=y.tif", "--output=x.tif", "--estimate=mean"]
    assert main([*restore, "--std=x.tif"]) != 0
    assert main([*restore, "--std=std.tif", "--picture=x.png"]) == 0
    with tifffile.TiffFile("x.tif") as file:
        assert (file.series[0].axes, file.imagej_metadata["finterval"]) == ("TCYX", 0.5)
        assert file.pages.first.resolution == (4, 4)
        error = file.asarray() - x
    for colour in range(2):
        assert rms(error[:, colour]) < 0.5 * rms((y - x)[:, colour])
        assert_allclose(rms(tifffile.imread("std.tif")[:, colour]), rms(error[:, colour]), rtol=0.3)
    assert (tmp_path / "x.png").is_file()
    assert (tmp_path / "run/pictures/restored.png").is_file()
    capsys.readouterr()
    assert main([*train, "--config.channel.psf=1.5"]) != 0
    assert "another blur" in capsys.readouterr().err


def test_a_real_confocal_frame_beats_any_gaussian_blur(real_data):
    files = (real_data / "confocal" / kind / "fish.tif" for kind in ("noisy", "averaged"))
    y, x = (tifffile.imread(file)[:96, 160:256] for file in files)
    model = scsi.fit(y[None], channels.estimate_camera_noise(y), progress=False)
    assert rms(255 * model.posterior_mean(y[None])[0] - x) < best_blur(1.0 * y, x)
