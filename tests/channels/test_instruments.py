import io

import jax
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, stats

from scsi_jax import channels as c

pytestmark = pytest.mark.brief


def through_pillow(image, quality, **options):
    file = io.BytesIO()
    Image.fromarray(image.squeeze()).save(file, "JPEG", quality=int(quality), **options)
    return np.asarray(Image.open(file)).reshape(image.shape) / 255


@pytest.mark.parametrize("shape", [(17, 10, 3), (9, 12, 1), (9, 12)])
def test_jpeg_matches_pillow(shape, run, rng):
    x = rng.integers(256, size=(30, *shape), dtype=np.uint8)
    y, qualities = run(c.jpeg(20, 22), x)
    assert set(qualities) == {20, 21, 22}
    np.testing.assert_allclose(y, list(map(through_pillow, x, qualities)), atol=1e-6)


@pytest.mark.parametrize(("subsampling", "number"), [("4:4:4", 0), ("4:2:2", 1)])
def test_jpeg_subsamples_as_asked(subsampling, number, run, rng):
    x = rng.integers(256, size=(1, 16, 16, 3), dtype=np.uint8)
    y, _ = run(c.jpeg(100, 100, subsampling), x)
    np.testing.assert_allclose(y[0], through_pillow(x[0], 100, subsampling=number), atol=1e-6)
    assert (np.abs(y - x / 255).max() < 0.02) == (subsampling == "4:4:4")


def test_jpeg_clips_and_takes_the_accelerators_route(run, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    y, _ = run(c.jpeg(100, 100), np.stack([np.full((8, 8), -3.0), np.full((8, 8), 1.5)]))
    np.testing.assert_allclose(y.mean((1, 2)), [0, 1], atol=1e-6)


@pytest.mark.parametrize(("resolution", "shape"), [(50, (1024,)), (5000, (1024, 1))])
def test_spectrograph_smooths_like_scipy(resolution, shape, run, rng):
    x = rng.random((2, *shape))
    channel = c.spectrograph(resolution, 1e9, 1e9, tilt=0, resolution_scatter=0)
    y, latent = run(channel, x)
    std = 1 / resolution / np.diff(np.log(np.geomspace(4000, 6500, 1024)))[0]
    radius = int(np.ceil(4 * std))
    assert latent is None
    expected = ndimage.gaussian_filter1d(x, std, axis=1, mode="constant", radius=radius)
    np.testing.assert_allclose(y, expected, atol=1e-5)


def test_spectrograph_draws_its_tilt_and_resolution_uniformly(run):
    wavelength = np.geomspace(4000, 6500, 257)
    line = np.zeros((500, 257))
    line[:, 200] = 1
    y, _ = run(c.spectrograph(100, 1e9, 1e9), line)
    tilt = (y.sum(1) - 1) / ((wavelength[200] - 5250) / 1250)
    # The peak of a Gaussian of unit area is 1 / (std √2π).
    resolution = y[:, 200] / y.sum(1) * np.sqrt(2 * np.pi) / np.log(wavelength[1] / wavelength[0])
    assert stats.kstest(tilt, stats.uniform(-0.05, 0.1).cdf).pvalue > 1e-4
    assert stats.kstest(resolution, stats.uniform(95, 10).cdf).pvalue > 1e-4


def test_spectrograph_noise_follows_the_mean_flux(run):
    y, _ = run(c.spectrograph(1e6, 2, 8, tilt=0), np.full((300, 2048), 7.0))
    assert stats.kstest(7 / y.std(1), stats.uniform(2, 6).cdf).pvalue > 1e-4
