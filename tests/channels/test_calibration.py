"""The frames are drawn with NumPy, independently of `camera_noise`."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import data

from scsi_jax.channels import estimate_camera_noise
from scsi_jax.errors import InputError
from scsi_jax.io.lazy import LazyRows

pytestmark = [
    pytest.mark.brief,
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
]

ROW, COLUMN = np.mgrid[:320, :320] / 320
SMOOTH = np.maximum(np.sin(7 * ROW) * np.cos(5 * COLUMN) + 0.3, 0) / 1.3
PHOTO = data.camera()[40:360, 100:420] / 255


def shoot(rng, photons, gain=2.0, read_std=3.0, offset=100.0):
    return gain * rng.poisson(photons) + rng.normal(offset, read_std, photons.shape)


@pytest.mark.parametrize(
    ("scene", "photons", "gain"),
    [(SMOOTH, 0.5, 30), (SMOOTH, 5000, 0.5), (PHOTO, 2, 10), (PHOTO, 200, 2)],
)
def test_the_gain(rng, scene, photons, gain):
    camera = estimate_camera_noise(shoot(rng, photons * scene, gain))
    assert camera.gain == pytest.approx(gain, rel=0.05)
    assert camera.correlation == [0, 0]
    assert camera.spread == 0
    # The darkest plateau may pass for the offset, with details a little below it.
    darkest = photons * np.quantile(scene, 0.001)
    assert camera.offset < 100 + gain * darkest + np.sqrt(gain**2 * darkest + 9) / 4
    assert camera.bits is camera.step is camera.saturation is None


def test_a_dark_region_gives_the_offset_and_the_read_noise(rng):
    camera = estimate_camera_noise(np.rint(shoot(rng, 100 * SMOOTH)).astype(np.uint16))
    assert (camera.offset, camera.read_std) == pytest.approx((100, 3), abs=0.4)
    assert camera.bits == 16


def test_a_photomultiplier(rng):
    y = rng.gamma(rng.poisson(4 * SMOOTH) / 0.36, 15 * 0.36) + rng.normal(3, 0.4, SMOOTH.shape)
    camera = estimate_camera_noise(np.rint(y).clip(0, 255).astype(np.uint8))
    assert camera.gain == pytest.approx(15 * 1.36, rel=0.05)
    assert (camera.spread, camera.read_std, camera.offset) == pytest.approx((0.6, 0.4, 3), abs=0.06)
    assert camera.bits == 8


@pytest.mark.parametrize("photons", [1, 50])
def test_bare_counts(rng, photons):
    camera = estimate_camera_noise(rng.poisson(photons * SMOOTH))
    assert camera.gain == pytest.approx(1, rel=0.04)
    assert abs(camera.offset) + camera.read_std < 0.3
    assert camera.spread == 0


def test_gaussian_noise(rng):
    camera = estimate_camera_noise(SMOOTH + rng.normal(0, 0.05, SMOOTH.shape))
    variance = camera.gain * (np.array([0, 1]) - camera.offset) + camera.read_std**2
    np.testing.assert_allclose(variance, 0.05**2, 0.05)
    assert camera.offset < 0


def test_clipping_at_both_ends(rng):
    camera = estimate_camera_noise(np.rint(shoot(rng, 150 * SMOOTH, offset=0)).clip(0, 200))
    assert camera.gain == pytest.approx(2, rel=0.05)
    assert (camera.offset, camera.read_std) == pytest.approx((0, 3), abs=0.6)
    assert camera.saturation == 200


@pytest.mark.parametrize(("value", "share"), [(np.nan, 0.1), (5000, 0.002), (0, 0.002)])
def test_missing_hot_and_dead_pixels(rng, value, share):
    y = shoot(rng, 100 * SMOOTH)
    y[rng.random(y.shape) < share] = value
    camera = estimate_camera_noise(y)
    assert camera.gain == pytest.approx(2, rel=0.05)
    assert camera.offset == pytest.approx(100, abs=1)


def test_correlation_along_the_scan(rng):
    x = 100 + 200 * SMOOTH
    noise = shoot(rng, 100 * SMOOTH) - x
    camera = estimate_camera_noise(x + (noise + 0.2 * np.roll(noise, 1, 1)) / np.hypot(1, 0.2))
    assert camera.correlation == pytest.approx([0, 0.2 / 1.04], abs=0.015)
    assert camera.gain == pytest.approx(2, rel=0.05)


def test_each_colour_of_a_lazy_stack(rng, monkeypatch):
    monkeypatch.setattr(f"{estimate_camera_noise.__module__}._MOST_READ", 2**19)

    def fetch(rows):
        return shoot(rng, np.tile(50 * SMOOTH[..., None], (len(rows), 1, 1, 2)), np.array([1, 4]))

    camera = estimate_camera_noise(LazyRows((10**6, 320, 320, 2), np.dtype(float), fetch))
    assert camera.gain == pytest.approx([1, 4], rel=0.05)


@pytest.mark.parametrize("shape", [(-1,), (2, -1), (40, -1, 1)])
def test_long_signals(rng, shape):
    photons = 50 + 50 * np.sin(np.arange(80_000) / 500)
    camera = estimate_camera_noise(shoot(rng, photons).reshape(shape))
    assert camera.gain == pytest.approx(2, rel=0.06)


def test_a_file_is_in_counts_and_floats_are_in_their_own_units(rng, tmp_path):
    y = np.rint(shoot(rng, 100 * SMOOTH)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "frame.tif", y)
    camera, scaled = estimate_camera_noise(y), estimate_camera_noise(y / 65535)
    assert repr(estimate_camera_noise(tmp_path / "frame.tif")) == repr(camera)
    assert (scaled.gain * 65535, scaled.step * 65535) == pytest.approx((camera.gain, 1), rel=0.01)


@pytest.mark.parametrize("photons", [0.3, 1000])
def test_a_flat_frame_warns_and_has_the_right_variance(rng, photons):
    with pytest.warns(UserWarning, match="too narrow"):
        camera = estimate_camera_noise(shoot(rng, np.full((320, 320), photons), 20))
    variance = camera.gain * (100 + 20 * photons - camera.offset) + camera.read_std**2
    assert variance == pytest.approx(400 * photons + 9, rel=0.03)


@pytest.mark.parametrize(
    ("process", "words"),
    [
        (lambda rng, y: ndimage.gaussian_filter(y, 0.8), "beyond neighbouring"),
        (lambda rng, y: ndimage.zoom(y, 1.5), "beyond neighbouring"),
        (lambda rng, y: np.tanh((y - 100) / 120), "no straight line"),
    ],
)
def test_processed_frames_warn(rng, process, words):
    with pytest.warns(UserWarning, match="Give|Subtract|Add") as caught:
        estimate_camera_noise(process(rng, shoot(rng, 100 * SMOOTH)))
    assert any(words in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("images", "words"),
    [
        (np.ones((64, 64)), "too few pixels"),
        (np.full((64, 64), np.nan), "too few pixels"),
        (np.ones((5, 6, 6)), "8 x 8"),
        (np.ones((2,) * 5), "Give numbers"),
    ],
)
def test_frames_without_measurable_noise(images, words):
    with pytest.raises(InputError, match=words):
        estimate_camera_noise(images)
