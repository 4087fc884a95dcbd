import jax
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from scsi_jax import channels as c


@pytest.mark.parametrize(
    ("shape", "axes", "std"),
    [
        ((9, 14, 3), (1, 2), 1.0),
        ((3, 6), (1, 2), 1.7),
        ((200,), (1,), 2.1),
        ((20, 2), (1,), 0.4),
        ((5, 130, 1), (1, 2), 0.8),
    ],
)
def test_gaussian_blur_matches_scipy(shape, axes, std, run, rng):
    x = rng.random((2, *shape))
    radius = int(np.ceil(3 * std))
    expected = ndimage.gaussian_filter(x, std, mode="mirror", radius=radius, axes=axes)
    np.testing.assert_allclose(run(c.gaussian_blur(std), x).y, expected, atol=1e-6)


@pytest.mark.parametrize(("shape", "size"), [((8, 11, 3), 5), ((12, 9), 9), ((5, 5), 1)])
def test_motion_blur_matches_scipy(shape, size, run, rng):
    x = rng.random((40, *shape))
    y, angles = run(c.motion_blur(size), x)
    assert -np.pi <= angles.min() < -2 < 2 < angles.max() < np.pi
    line = np.zeros((size, size))
    line[size // 2] = 1
    for image, blurred, angle in zip(x, y, np.degrees(angles.astype(float)), strict=True):
        kernel = ndimage.rotate(line, angle, reshape=False, order=1, mode="grid-constant")
        kernel = (kernel / kernel.sum()).reshape(size, size, *[1] * (image.ndim - 2))
        expected = ndimage.convolve(image, kernel, mode="constant")
        np.testing.assert_allclose(blurred, expected, atol=1e-5)


def test_guess_undoes_much_of_motion_blur_in_standardised_units(run):
    x = data.astronaut().reshape(4, 32, 4, 4, 32, 4, 3).mean((2, 5)).swapaxes(1, 2) / 255
    x, channel = x.reshape(16, 32, 32, 3), c.motion_blur(5, deconvolve=False)
    y, angles = run(channel, x)
    x, y = (x - 0.5) / 0.25, (y - 0.5) / 0.25
    guess = np.asarray(jax.jit(jax.vmap(channel.guess))(y, angles))
    assert np.mean((guess - x) ** 2) < 0.6 * np.mean((y - x) ** 2)
    inner = np.s_[:, 4:-4, 4:-4]  # Away from the dark border, it still gains 1 dB.
    assert np.mean((guess - x)[inner] ** 2) < 0.8 * np.mean((y - x)[inner] ** 2)
    embedded = jax.vmap(c.motion_blur(5).embed, (None, 0))(
        jax.random.key(0), c.Observation(y, angles)
    )
    np.testing.assert_allclose(embedded, guess, atol=1e-3)
