import jax
import numpy as np
import pytest
from skimage.transform import resize

from scsi_jax import channels as c
from scsi_jax import observe
from scsi_jax.errors import InputError
from scsi_jax.experiments.baselines.resampling import bicubic, filtered_back_projection


def bumps(shape):
    """Four copies of an off-centre Gaussian bump, of another height in each colour."""
    row, column = np.mgrid[: shape[0], : shape[1]]
    bump = np.exp(-((row - 10) ** 2 + (column - 17) ** 2) / 24)
    image = bump[..., None] * (1 + np.arange(shape[2])) if len(shape) == 3 else bump
    return np.float32([image] * 4)


@pytest.mark.parametrize(
    ("channel", "invert", "shape"),
    [
        (c.tomography(24), filtered_back_projection, (21, 30, 2)),
        (c.tomography(24, rotate=False), filtered_back_projection, (28, 28)),
        (c.downsample(3, dither=True), bicubic, (21, 30, 2)),
    ],
)
def test_a_smooth_image_comes_back(channel, invert, shape):
    x = bumps(shape)
    y, latents = jax.device_get(jax.jit(lambda x: observe(jax.random.key(0), channel, x))(x))
    estimate = invert(y, latents, shape)
    assert estimate.shape == x.shape
    assert np.linalg.norm(estimate - x) < 0.05 * np.linalg.norm(x)


@pytest.mark.parametrize(("coarse", "fine"), [((5,), (20,)), ((3, 4), (6, 8))])
def test_bicubic_without_shifts_is_a_cubic_resize(coarse, fine):
    y = np.random.default_rng(0).random(coarse)
    expected = resize(y, fine, order=3, mode="edge", clip=False)
    np.testing.assert_allclose(bicubic(y[None], None, fine)[0], expected, atol=1e-6)


def test_bad_input():
    with pytest.raises(InputError, match="shape of the image"):
        filtered_back_projection(np.zeros((2, 8, 40)), None, (20, 20))
    with pytest.raises(InputError, match="offsets has shape"):
        filtered_back_projection(np.zeros((2, 8, 40)), np.zeros(3), (28, 28))
    with pytest.raises(InputError, match="no whole factor"):
        bicubic(np.zeros((2, 7, 7)), None, (28, 21))
    with pytest.raises(InputError, match="shifts has shape"):
        bicubic(np.zeros((2, 7, 7)), np.zeros(2), (28, 28))
