"""Gaps, outliers, blank planes, other units and a failing simulator, in a frame of stars."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.channels.identification import response
from scsi_jax.channels.outliers import find_outliers
from scsi_jax.methods.patches import mixture
from scsi_jax.methods.patches.inpainting import Inpainter
from scsi_jax.methods.patches.layout import Layout
from scsi_jax.methods.patches.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::scsi_jax.VerdictWarning")

ROWS, COLUMNS = np.indices((96, 96))
NOISE = channels.gaussian_noise(1.0)
MASKED = channels.chain(NOISE, channels.random_mask(0.05))


@pytest.fixture(autouse=True)
def small_test_frames(monkeypatch):
    """Measuring the simulator is most of the cost of these fits."""
    monkeypatch.setitem(response._PROBE, 2, (128, 128))


def star(row, column, peak):
    return peak * np.exp(-((ROWS - row) ** 2 + (COLUMNS - column) ** 2) / 4)


RNG = np.random.default_rng(0)
X = 100 + sum(star(*RNG.uniform(5, (60, 90)), RNG.uniform(20, 80)) for _ in range(25))
Y = X + RNG.normal(size=X.shape)


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def fit(y, channel, axes=None):
    method = scsi.methods.Patches(image_scales=((8, 2, 64, 4),), last_round=2, group_weight=0)
    return scsi.fit(y, channel, method=method, axes=axes, progress=False)


@functools.cache
def usual():
    model = fit(Y[None], NOISE)
    return model.posterior_mean(Y[None])[0], model.posterior_std(Y[None])[0]


def assert_as_good(x, where=...):
    """Two fits with different random numbers differ by about 1%."""
    assert rms((x - X)[where]) < 1.05 * rms((usual()[0] - X)[where])


def test_a_gap_gets_the_conditional_mean_of_a_gaussian():
    rng, layout = np.random.default_rng(0), Layout((4, 4))
    root, mean, basis = rng.normal(size=(16, 16)), rng.normal(size=16), layout.basis(16)
    law = mixture.Mixture(np.ones(1), (basis @ mean)[None], (basis @ root @ root.T @ basis.T)[None])
    y, c = rng.normal(size=16), root @ root.T + np.eye(16)
    gap = np.isin(np.arange(16), [0, 5, 6, 15])
    expected = mean[gap] + c[gap][:, ~gap] @ np.linalg.solve(c[~gap][:, ~gap], (y - mean)[~gap])
    found = Inpainter.of(law, np.eye(16), layout, Settings())(
        np.where(gap, np.nan, y).reshape(4, 4)
    )
    assert_allclose(found.ravel()[gap], expected, atol=1e-4)


def test_stars_under_a_track_are_filled_better_than_by_a_straight_line():
    y = np.where(COLUMNS // 3 == 10, np.nan, Y)[None]
    x, line = fit(y, MASKED).posterior_mean(y)[0], np.linspace(Y[:, 29], Y[:, 33], 5, axis=1)
    assert rms((x - X)[:, 30:33]) < rms(line[:, 1:-1] - X[:, 30:33])


def test_tracks_are_filled_with_sky_whatever_stands_in_them():
    is_gap = (COLUMNS // 3 == 10) | (ROWS // 4 == 20) | ((ROWS > 87) & (COLUMNS > 80))
    hot = np.zeros(X.shape)
    hot[[79, 84, 70, 75], [10, 60, 29, 33]] = 100  # beside the tracks
    hot[np.random.default_rng(1).random(X.shape) < 0.003] = 100
    y = np.where(is_gap, np.nan, Y + hot)[None]
    model = fit(y, MASKED)
    x = model.posterior_mean(y)[0]
    assert is_gap.mean() > 0.08
    assert abs(x - X)[is_gap & (ROWS > 68)].max() < 3
    for value in (0, 1e20, np.inf):
        given = np.where(is_gap, value, y)
        assert_array_equal(model.posterior_mean(given, 1.0 * ~is_gap[None])[0], x)


@pytest.mark.parametrize(
    ("scale", "shift", "is_built_in"),
    [(0.5, 2_460_000, True), (0.5, 2_460_000, False), (1e-9, 0, True), (1e9, 0, False)],
)
def test_other_units_give_the_same_answer_in_those_units(scale, shift, is_built_in):
    def add_noise(rng, x):
        return x + scale * rng.normal(size=x.shape)

    y = scale * Y[None] + shift
    model = fit(y, channels.gaussian_noise(scale) if is_built_in else add_noise)
    mean, std = usual()
    assert rms((model.posterior_mean(y) - shift) / scale - mean) < 0.3 * rms(mean - X)
    assert_allclose(rms(model.posterior_std(y)) / scale, rms(std), rtol=0.05)


@pytest.mark.parametrize("value", [-3e6, 1e20])
def test_an_outlier_is_named_and_kept_and_spoils_nothing(value):
    y = Y[None].copy()
    y[0, 40, 50] = value
    with pytest.warns(UserWarning, match=r"example 0, index \[40, 50\]"):
        model = fit(y, NOISE)
    with pytest.warns(UserWarning, match="stay as they were measured") as said:
        x = model.posterior_mean(y.repeat(2, axis=0))[0]
    assert (len(said), x[40, 50]) == (1, value)
    assert_as_good(x, y[0] != value)


def test_stars_and_hot_pixels_are_no_outliers_but_a_frame_in_other_units_is():
    y = np.stack([Y + star(50.3, 50, 1e7), Y + 5000 * (Y.max() == Y), 1e6 * (Y - 100)])
    assert find_outliers(y).mean((1, 2)).tolist() == [0, 0, 1]


def test_faint_stars_are_still_denoised_beside_a_very_bright_one():
    y = (Y + star(20, 20, 1e5))[None]
    assert rms((fit(y, NOISE).posterior_mean(y)[0] - X)[40:]) < 0.8 * rms(Y - X)


@pytest.mark.parametrize("other", [0 * Y, 1e6 * Y], ids=["black", "wild"])
def test_a_spoilt_frame_is_named_and_left_out(other):
    with pytest.warns(UserWarning, match="xample 0.*left out"):
        model = fit(np.stack([other, Y]), NOISE)
    assert_as_good(model.posterior_mean(Y[None])[0])


@pytest.mark.parametrize(
    ("y", "channel", "steps", "words"),
    [
        (0 * Y, NOISE, None, r"the same \(0 in"),
        (0 * Y + 4095, channels.camera_noise(1, 2, 0, bits=12), 9, r"the same \(4095 in"),
        (np.nan * Y, MASKED, None, "are missing"),
        (1.0 * (Y.max() == Y), channels.camera_noise(1, 2, 500), None, "below the camera's offset"),
    ],
)
def test_a_blank_frame_is_refused(y, channel, steps, words):
    with pytest.raises(scsi.InputError, match=words):
        scsi.fit(y[None], channel, steps=steps)


def test_a_blank_colour_stays_and_spoils_no_other(tmp_path):
    y = np.stack([0 * Y + 7, Y])[None]
    fit(y, NOISE, "CYX").save(tmp_path)
    model = scsi.load(tmp_path)
    x = model.posterior_mean(y)[0]
    assert "Colour 0 held a single value" in str(model.verdict)
    assert_array_equal(x[0], 7)
    assert_as_good(x[1])
    assert_array_equal(model.posterior_mean(y[..., :40])[0, 0], np.full((96, 40), 7))


def test_a_camera_is_measured_beside_a_blank_colour_and_an_outlier():
    rng = np.random.default_rng(0)
    y = np.stack([rng.normal(2 * rng.poisson(5 * COLUMNS), 3), 0 * Y], axis=-1)
    y[40, 50, 0] = 1e20
    assert_allclose(channels.estimate_camera_noise(y).gain, [2, 0], rtol=0.15)


def test_failed_simulations_are_counted_and_left_out():
    def simulate(rng, x):
        y = ndimage.uniform_filter(x, 3, mode="mirror") + rng.normal(size=x.shape)
        return y * (np.nan if rng.random() < 0.3 else 1)

    model = fit((ndimage.uniform_filter(X, 3, mode="mirror") + Y - X)[None], simulate)
    assert_allclose(model.law.colours[0].response.kernel, np.full((3, 3), 1 / 9), atol=1e-6)
    assert "The simulator failed on" in str(model.verdict)
