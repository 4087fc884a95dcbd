import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import data
from skimage.restoration import inpaint_biharmonic

from scsi_jax.channels.inpainting import interpolate, typical_error

pytestmark = pytest.mark.brief


def test_the_guess_is_as_good_as_biharmonic_inpainting_and_blind_to_what_is_hidden():
    x = data.astronaut()[::4, ::4][:48, 32:80] / 255 - 0.5
    mask = (np.random.default_rng(0).random((48, 48, 1)) > 0.5).astype(np.float32)
    guess = interpolate(x, mask)
    reference = inpaint_biharmonic(x * mask, mask[..., 0] == 0, channel_axis=-1)
    assert np.mean((guess - x) ** 2) < 1.05 * np.mean((reference - x) ** 2)
    assert_allclose(guess * mask, x * mask, atol=1e-7)
    assert_array_equal(interpolate(np.where(mask, x, 9.0), mask), guess)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_noise_is_small_beside_kept_pixels_and_one_in_a_wide_hole(channels):
    mask = np.zeros((1, 12, 1), np.float32)
    mask[0, 0] = 1
    keys = jax.random.split(jax.random.key(0), 10_000)
    noise = jax.vmap(lambda key: typical_error(key, (1, 12, channels), mask))(keys)
    assert_allclose(noise[:, 0, 1].std(axis=0), 0.2, rtol=4 / np.sqrt(20_000))
    assert_allclose(noise[:, 0, -1].std(axis=0), 1.0, rtol=4 / np.sqrt(20_000))
