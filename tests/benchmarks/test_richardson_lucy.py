from itertools import islice

import numpy as np
import pytest
from scipy import ndimage, special
from skimage import restoration

from benchmarks.richardson_lucy import richardson_lucy
from scsi_jax.errors import InputError


def test_the_interior_is_scikit_images():
    rng = np.random.default_rng(0)
    y, kernel = rng.poisson(20, (64, 70)).astype(float), rng.random((3, 5))
    *_, ours = islice(richardson_lucy(y + 100, kernel, offset=100), 4)
    theirs = restoration.richardson_lucy(y, kernel / kernel.sum(), 4, clip=False)
    np.testing.assert_allclose(ours[20:-20, 20:-20] - 100, theirs[20:-20, 20:-20], 1e-8)


@pytest.mark.parametrize(
    ("shape", "taps"), [((12, 14), (4, 5)), ((12, 14, 2), (3, 2, 1)), ((30,), (6,))]
)
def test_each_step_keeps_the_light_and_raises_the_likelihood(shape, taps):
    rng = np.random.default_rng(0)
    y, kernel = rng.poisson(3, shape), rng.random(taps)
    means = [
        ndimage.convolve(x, kernel / kernel.sum(), mode="mirror")
        for x in islice(richardson_lucy(y, kernel), 20)
    ]
    np.testing.assert_allclose([mean.sum() for mean in means], y.sum())
    assert np.all(np.diff([np.sum(special.xlogy(y, mean) - mean) for mean in means]) > 0)


def test_a_dark_frame_stays_at_the_offset():
    np.testing.assert_array_equal(next(richardson_lucy(np.ones((8, 8)), np.ones((3, 3)), 2)), 2)


def test_bad_input_is_refused_at_once():
    with pytest.raises(InputError, match="clip the kernel"):
        richardson_lucy(np.ones((8, 8)), [[-1, 3, -1]])
    with pytest.raises(InputError, match="1-D kernel"):
        richardson_lucy(np.ones(8), np.ones((3, 3)))
