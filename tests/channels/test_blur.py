import dataclasses

import jax
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from scsi_jax import channels as c
from scsi_jax.channels import deconvolution

pytestmark = pytest.mark.brief

KERNEL = np.array([[0.1, 0.05, 0], [0.15, 0.4, 0.15], [0, 0.05, 0.1]], np.float32)


@pytest.fixture(scope="module")
def photographs():
    x = data.astronaut().reshape(4, 32, 4, 4, 32, 4, 3).mean((2, 5)).swapaxes(1, 2) / 255
    return x.reshape(16, 32, 32, 3)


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


def test_guess_undoes_much_of_motion_blur_in_standardised_units(run, photographs):
    x, channel = photographs, c.motion_blur(5, deconvolve=False)
    y, angles = run(channel, x)
    x, y = (x - 0.5) / 0.25, (y - 0.5) / 0.25
    guess = np.asarray(jax.jit(jax.vmap(channel.guess))(y, angles))
    assert np.mean((guess - x) ** 2) < 0.6 * np.mean((y - x) ** 2)
    inner = np.s_[:, 4:-4, 4:-4]  # Away from the dark border, it still gains 1 dB.
    assert np.mean((guess - x)[inner] ** 2) < 0.8 * np.mean((y - x)[inner] ** 2)
    embedded = jax.jit(jax.vmap(c.motion_blur(5).embed, (None, 0)))(
        jax.random.key(0), c.Observation(y, angles)
    )
    np.testing.assert_allclose(embedded, guess, atol=1e-3)


def test_the_fitted_inverse_converges_to_the_least_squares_solution(rng, monkeypatch):
    """The unknowns are the image and a rim, which no step ties to it."""
    monkeypatch.setattr(deconvolution, "_ITERATIONS", 200)
    monkeypatch.setattr(deconvolution, "_LEAST_SMOOTHNESS", 0.09)
    y, basis = rng.random((6, 7, 2)), np.eye(72).reshape(72, 8, 9)
    inside = np.pad(np.ones((6, 7)), 1)
    blur = ndimage.correlate(basis, KERNEL[None])[:, 1:-1, 1:-1].reshape(72, -1)
    steps = [np.diff(basis, axis=a + 1)[:, np.diff(inside, axis=a) == 0] for a in (0, 1)]
    matrix = np.hstack([blur, *(0.3 * step for step in steps)]).T
    wanted = np.pad(y.reshape(42, 2), [(0, len(matrix) - 42), (0, 0)])
    expected = np.linalg.lstsq(matrix, wanted)[0].reshape(8, 9, 2)[1:-1, 1:-1]
    found = jax.jit(lambda y: deconvolution.fitted_inverse(y, KERNEL, 0.0))(y)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_fitted_start_beats_the_fixed_one_at_any_noise(run, photographs, rng):
    """With the simulator's dark border, and as a tile beyond which the scene goes on."""
    blur, inner = c.motion_blur(5), np.s_[:, 4:-4, 4:-4]
    whole, angles = run(blur, photographs)
    embed, invert = jax.vmap(blur.embed, (None, 0)), jax.vmap(blur.structure.invert, (0, None))
    starts = jax.jit(lambda seen, variance: (embed(None, seen), invert(seen, variance)))
    for x, y in (photographs, whole), (photographs[inner], whole[inner]):
        for noise, most in (0.0, 0.5), (0.025, 1), (0.15, 0.5):
            fixed, fitted = starts(
                c.Observation(np.float32(rng.normal(y, noise)), angles), noise**2
            )
            assert np.mean((fitted - x) ** 2) < most * np.mean((fixed - x) ** 2)


def test_a_chain_tells_the_inverse_how_much_noise_follows():
    conditions = c.from_jax(
        lambda key, x: x, structure=c.Structure(invert=lambda _, variance: variance)
    )
    invert = c.chain(conditions, c.gaussian_noise(0.3), c.gaussian_noise(0.4)).structure.invert
    assert jax.jit(invert)(c.Observation(np.zeros(20_000)), 1.0) == pytest.approx(1.25, abs=0.01)


@pytest.mark.parametrize("shape", [(5, 5), (6, 7, 3)])
def test_the_fitted_start_of_a_flat_image_is_that_image(shape):
    seen = c.Observation(np.full(shape, 3.0, np.float32), np.float32(1))
    np.testing.assert_allclose(
        jax.jit(c.motion_blur(5).structure.invert)(seen, 0.0), seen.y, atol=1e-5
    )


def test_there_is_no_fitted_start_where_the_blur_does_not_decide_the_embedding():
    own = dataclasses.replace(blur := c.motion_blur(3), embed=lambda key, seen: seen.y)
    others = c.motion_blur(3, deconvolve=False), c.chain(blur, c.random_mask(0.5)), own
    assert [channel.structure.invert for channel in others] == [None] * 3
