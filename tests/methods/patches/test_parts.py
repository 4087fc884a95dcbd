"""Tiles, patches, the mixture, the groups and the deblurring, each against a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from scsi_jax.methods.patches import mixture
from scsi_jax.methods.patches.crops import patches_at, read_crops
from scsi_jax.methods.patches.deblurring import deblur
from scsi_jax.methods.patches.layout import Layout
from scsi_jax.methods.patches.settings import Settings
from scsi_jax.observations.reading import read_examples
from scsi_jax.spaces.tiles import tiled, tiles

pytestmark = pytest.mark.brief


@pytest.mark.parametrize("fade", [0, 5, 16])
@pytest.mark.parametrize(("height", "width"), [(1, 200), (32, 41), (33, 40), (48, 64), (199, 7)])
def test_the_weights_of_windows_sum_to_one(height, width, fade):
    total = np.zeros((height, width))
    for window, weights in tiles((height, width), (32, 40), 8, fade):
        assert total[window].shape == (min(height, 32), min(width, 40))
        assert np.outer(*weights).min() >= 0
        total[window] += np.outer(*weights)
    assert_allclose(total, 1)


def test_a_local_filter_in_tiles_equals_that_of_the_whole_frame():
    x = np.random.default_rng(0).normal(size=(150, 97))
    found = tiled(lambda at: ndimage.uniform_filter(x[at], 7)[None], x.shape, (40, 40), 8)
    assert_allclose(found[0], ndimage.uniform_filter(x, 7), atol=1e-6)


def test_patches_are_cut_as_numpy_cuts_them_and_join_to_the_plane():
    x, layout = np.random.default_rng(0).random((21, 30), np.float32), Layout((12, 12), (3, 3))
    cut = layout.cut(jnp.asarray(x))
    assert_allclose(cut, sliding_window_view(x, (12, 12))[::3, ::3].reshape(4, 7, -1))
    assert_allclose(layout.join(cut, jnp.ones((4, 7))), x, atol=1e-5)
    expected = fft.dctn(x[:12, :12], norm="ortho")[tuple(layout.orders(20))]
    assert_allclose(layout.basis(20) @ cut[0, 0], expected, atol=1e-5)


def test_the_covariance_of_a_patch_is_that_of_sampled_noise():
    z = np.random.default_rng(0).normal(size=(50_000, 3, 5))
    noise = (z[..., 1:] + 0.5 * z[..., :-1]).reshape(-1, 12) / 1.25**0.5
    found = Layout((3, 4)).covariance(np.array([[0, 0, 0], [0.4, 1, 0.4], [0, 0, 0]]), 0)
    assert_allclose(found, np.cov(noise.T), atol=0.025)


def test_one_component_gives_the_posterior_of_a_gaussian():
    rng = np.random.default_rng(0)
    signal, noise = (a @ a.T + 0.1 * np.eye(5) for a in rng.normal(size=(2, 5, 5)))
    centre, y = rng.normal(size=5), rng.normal(size=(5, 5)).astype(np.float32)
    own = mixture.filters(mixture.Mixture(np.ones(1), centre[None], signal[None]), noise, True)
    gain = signal @ np.linalg.inv(signal + noise)
    mean, chances = mixture.posterior(own, y)
    assert_allclose(mean, centre + (y - centre) @ gain.T, atol=1e-4)
    root = mixture.deviation(own, chances, jnp.eye(5))
    assert_allclose(root.T @ root, signal - gain @ signal, atol=1e-4)


def test_a_mixture_is_learnt_through_coloured_noise():
    rng, stds = np.random.default_rng(0), np.linspace(0.5, 2, 9)

    def draw(count):
        is_wide = rng.random((count, 1)) < 0.3
        x = is_wide * 10 * rng.normal(size=(count, 9)) * (np.arange(9) < 3)
        return (x + stds * rng.normal(size=(count, 9))).astype(np.float32)

    weights, means, covariances = mixture.learn(rng, draw, np.diag(stds**2), 4, 1e4, Settings())
    variances = weights @ (np.diagonal(covariances, axis1=1, axis2=2) + means**2)
    assert_allclose(variances[:3], 30, rtol=0.06)
    assert variances[3:].max() < 0.05
    assert_allclose(weights[np.trace(covariances, axis1=1, axis2=2) < 3].sum(), 0.7, atol=0.03)


def test_deblurring_inverts_scipys_convolution_up_to_the_border(made):
    x, kernel = made[0](40, 50) + 0.1, np.array([[0, 0, 0], [0.1, 0.6, 0.2], [0, 0, 0.1]])
    z = ndimage.convolve(x, kernel, mode="mirror")
    assert abs(z - x).max() > 0.1
    assert_allclose(deblur(z.astype(np.float32), kernel.astype(np.float32), 60), x, atol=0.005)


@pytest.mark.parametrize("shape", [(1, 200, 150), (40, 700, 600, 1), (2, 70_000)])
@pytest.mark.filterwarnings("error:.*far from all the rest")
def test_no_patch_for_training_touches_a_held_out_cell(shape):
    y = np.arange(np.prod(shape), dtype=float).reshape(shape)
    crops = read_crops(read_examples(y, "y"), 0.1)
    assert crops.y.size <= 2**22
    assert_allclose(crops.is_held.mean(), 0.1, atol=0.025)
    patch = (8, 8) if len(shape) > 2 else (1, 64)
    trained = patches_at(crops.is_held[:, None], crops.for_training(patch)[::7], patch)
    held = patches_at(crops.y, crops.for_checking(patch), patch)
    assert not trained.any()
    assert_allclose(np.sort(held.ravel()), np.sort(crops.y[:, 0][crops.is_held]))
