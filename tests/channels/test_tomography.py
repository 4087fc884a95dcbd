import jax
import numpy as np
import pytest
from scipy import ndimage, stats
from skimage.transform import iradon, radon

from scsi_jax import channels as c
from scsi_jax.errors import InputError

pytestmark = pytest.mark.brief

norm = np.linalg.norm


def blobs(rng, grid):
    """A smooth image with no symmetry, which fades towards the border."""
    x = np.pad(rng.random(np.subtract(grid, 8)) < 0.05, 4)
    return ndimage.gaussian_filter(np.float32(x), 1.5)


def degrees(count, offset):
    return np.degrees(offset + np.pi * np.arange(count) / count)


def back_project(channel, observations, shape):
    one = channel.structure.back_project
    return np.asarray(jax.jit(jax.vmap(lambda each: one(each, shape)))(observations))


@pytest.mark.parametrize("grid", [(28, 28), (27, 27), (21, 30), (29, 20)])
def test_geometry_is_that_of_scikit_image(grid, run, rng):
    x = blobs(rng, grid)
    (y,), (offset,) = run(c.tomography(40), x[None])
    theta = degrees(40, offset)
    expected = radon(x, theta, circle=False).T
    assert y.shape == expected.shape
    assert norm(y - expected) < 0.01 * norm(expected)  # Half a pixel's shift gives ten times that.
    if grid[0] == grid[1]:
        assert norm(iradon(y.T, theta, circle=False, output_size=len(x)) - x) < 0.08 * norm(x)


def test_two_fixed_angles_sum_the_columns_and_rows_of_each_colour(run, rng):
    x = rng.random((7, 7, 3), np.float32)
    (y,), latent = run(c.tomography(2, rotate=False), x[None])
    assert latent is None
    expected = np.pad([x.sum(0), x.sum(1)[::-1]], [(0, 0), (2, 1), (0, 0)])
    np.testing.assert_allclose(y, expected, atol=1e-5)


def test_offset_is_uniform_over_one_spacing(run):
    _, offsets = run(c.tomography(3), np.zeros((2000, 2, 2, 1), np.float32))
    assert stats.kstest(offsets, "uniform", (0, np.pi / 3)).pvalue > 1e-4


def test_back_projection_is_linear_and_near_least_squares(rng):
    channel, x = c.tomography(6), blobs(rng, (20, 20))
    pixels = np.eye(400, dtype=np.float32).reshape(-1, 20, 20)
    columns, offsets = jax.jit(jax.vmap(channel.simulate, (None, 0)))(jax.random.key(0), pixels)
    a, offsets = np.float64(columns).reshape(400, -1).T, np.asarray(offsets)[:4]
    y, flat = a @ x.ravel(), a.sum(1)
    noise = 0.01 * y.max() * rng.normal(size=y.shape)
    batch = np.float32([y, noise, y + noise, flat]).reshape(4, 6, -1)
    clean, of_noise, noisy, ones = back_project(channel, c.Observation(batch, offsets), x.shape)

    np.testing.assert_allclose(noisy, clean + of_noise, atol=1e-5)
    np.testing.assert_allclose(ones, 1, atol=1e-4)
    ridge = np.linalg.solve(a.T @ a + 0.3 * np.eye(400), a.T @ (y + noise)).reshape(x.shape)
    filtered = iradon(batch[2].T, degrees(6, offsets[0]), circle=False, output_size=20)
    assert norm(noisy - ridge) < 0.15 * norm(ridge)
    assert norm(noisy - x) < 1.05 * norm(ridge - x)
    assert norm(noisy - x) < 0.85 * norm(filtered - x)


@pytest.mark.parametrize(("count", "error"), [(1, 1), (48, 0.1)])
def test_back_projection_is_stable_for_few_and_many_angles(count, error, run, rng):
    x = np.stack([blobs(rng, (14, 31)) for _ in range(16)]).reshape(8, 2, 14, 31)
    x, channel = np.moveaxis(x, 1, -1), c.tomography(count)
    assert norm(back_project(channel, run(channel, x), x.shape[1:]) - x) < error * norm(
        x - x.mean()
    )


def test_bad_input():
    for count in (0, 2.5):
        with pytest.raises(InputError, match="count is"):
            c.tomography(count)
    with pytest.raises(InputError, match="True or False"):
        c.tomography(4, rotate=0.3)
    with pytest.raises(InputError, match="needs images"):
        c.tomography(4).simulate(jax.random.key(0), np.zeros(40))
    with pytest.raises(InputError, match="signal_shape"):
        c.tomography(4).structure.back_project(c.Observation(np.zeros((4, 40)), 0.0), (20, 20))
    with pytest.raises(InputError, match="Give the latents"):
        c.tomography(4).structure.back_project(c.Observation(np.zeros((4, 40))), (28, 28))
