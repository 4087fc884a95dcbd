import numpy as np
import pytest

from scsi_jax.diagnostics.metrics import psnr
from scsi_jax.errors import InputError
from scsi_jax.experiments.baselines.inpainting import biharmonic


@pytest.mark.parametrize("colours", [(), (1,), (3,)])
def test_a_cubic_is_recovered_because_it_is_biharmonic(colours):
    u, v = np.mgrid[:12, :14] / 14
    x = np.multiply.outer(u**3 + u * v + v**2, np.ones(colours))[None]
    mask = np.ones((1, 12, 14, 1))
    mask[:, 3:8, 4:9] = 0
    y = x.copy()
    y[:, 3:8, 4:9] = np.nan
    np.testing.assert_allclose(biharmonic(y, mask), x, atol=1e-9)
    assert np.isnan(y).any()


def test_images_that_are_all_kept_or_all_hidden():
    y = np.random.default_rng(0).random((2, 6, 6, 3))
    mask = np.stack([np.ones((6, 6, 1)), np.zeros((6, 6, 1))])
    filled = biharmonic(y, mask)
    np.testing.assert_array_equal(filled[0], y[0])
    np.testing.assert_allclose(filled[1, 2, 3], y[0].mean(axis=(0, 1)))


def test_a_mask_of_another_shape_is_refused():
    with pytest.raises(InputError, match="one value for each pixel"):
        biharmonic(np.zeros((2, 6, 6, 3)), np.ones((1, 6, 6, 1)))


def test_half_masked_cifar(real_data):
    x = np.load(real_data / "cifar10/test.npy")[:60] / 255
    mask = np.random.default_rng(0).random((len(x), 32, 32, 1)) < 0.5
    # The mask moves one image's PSNR by about 1 dB.
    assert psnr(biharmonic(x * mask, mask), x) == pytest.approx(28.7, abs=4 / np.sqrt(len(x)))
