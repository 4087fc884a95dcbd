import jax
import numpy as np
import pytest
from PIL import Image
from skimage.transform import downscale_local_mean

from scsi_jax import channels as c
from scsi_jax.errors import InputError

pytestmark = pytest.mark.brief


def back_project(channel, observations, shape):
    return jax.jit(jax.vmap(lambda each: channel.structure.back_project(each, shape)))(observations)


@pytest.mark.parametrize(
    ("shape", "blocks"),
    [((12,), (3,)), ((12, 2), (3, 1)), ((6, 9), (3, 3)), ((6, 9, 3), (3, 3, 1))],
)
def test_block_means_match_scikit_image(shape, blocks, run, rng):
    x = rng.random((1, *shape), np.float32)
    y, latent = run(c.downsample(3), x)
    assert latent is None
    np.testing.assert_allclose(y[0], downscale_local_mean(x[0], blocks), atol=1e-6)


@pytest.mark.parametrize(("factor", "values"), [(3, [-1, 0, 1]), (4, [-2, -1, 0, 1])])
def test_dither_moves_the_blocks_by_the_latent(factor, values, run, rng):
    x = rng.random((300, 12, 24), np.float32)
    y, shifts = run(c.downsample(factor, dither=True), x)
    assert shifts.dtype == np.float32
    assert set(map(tuple, shifts)) == {(down, right) for down in values for right in values}
    for image, coarse, (down, right) in zip(x, y, shifts.astype(int), strict=True):
        moved = np.pad(image, 2, "reflect")[2 + down :, 2 + right :][:12, :24]
        np.testing.assert_allclose(coarse, downscale_local_mean(moved, factor), atol=1e-6)


def test_back_projection_matches_pillow_inside_the_border(rng):
    y = rng.random((1, 7, 8), np.float32)
    x = back_project(c.downsample(4), c.Observation(y), (28, 32))[0]
    expected = np.asarray(Image.fromarray(y[0]).resize((32, 28), Image.Resampling.BICUBIC))
    np.testing.assert_allclose(np.asarray(x)[6:-6, 6:-6], expected[6:-6, 6:-6], atol=1e-5)


def test_back_projection_restores_a_plane_under_every_shift(run):
    row, column = np.mgrid[:24, :28]
    x = np.tile(np.float32(row - 3 * column)[..., None] * np.float32([1, -2]), (100, 1, 1, 1))
    channel = c.downsample(4, dither=True)
    error = np.asarray(back_project(channel, run(channel, x), x.shape[1:])) - x
    np.testing.assert_allclose(error[:, 9:-9, 9:-9], 0, atol=1e-4)


def test_bad_input():
    for factor in (0, 1.5):
        with pytest.raises(InputError, match="factor is"):
            c.downsample(factor)
    with pytest.raises(InputError, match="True or False"):
        c.downsample(2, dither="no")
    with pytest.raises(InputError, match=r"multiples of 4.*\(8, 10\)"):
        c.downsample(4).simulate(jax.random.key(0), np.zeros((8, 10, 3)))
    with pytest.raises(InputError, match="signal_shape"):
        c.downsample(2).structure.back_project(c.Observation(np.zeros(4)), (6,))
    with pytest.raises(InputError, match="Give the latents"):
        c.downsample(2, dither=True).structure.back_project(c.Observation(np.zeros(3)), (6,))
