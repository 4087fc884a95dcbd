import jax
import numpy as np
import pytest
from scipy import ndimage

from scsi_jax import channels as c
from scsi_jax.core.channel import Observation, embed_batch

pytestmark = pytest.mark.brief


def embed(channel, observation):
    return np.asarray(jax.jit(lambda o: embed_batch(jax.random.key(1), channel, o))(observation))


def test_random_mask_hides_whole_pixels_at_its_rate(run, rng):
    x = 1 + rng.random((100, 10, 10, 3), np.float32)
    channel = c.random_mask(0.3, fill="noise")
    y, mask = observation = run(channel, x)
    assert mask.shape == (100, 10, 10, 1)
    assert mask.mean() == pytest.approx(0.7, abs=4 * np.sqrt(0.21 / mask.size))
    np.testing.assert_array_equal(y, x * mask)

    filled, kept = embed(channel, observation), y > 0
    np.testing.assert_array_equal(filled[kept], x[kept])
    error = 4 / np.sqrt((~kept).sum())
    assert (filled[~kept].mean(), filled[~kept].std()) == pytest.approx((0, 1), abs=error)


def test_guess_interpolates_a_ramp():
    ramp = np.add.outer(np.arange(11.0), 2 * np.arange(11.0)).astype(np.float32)
    mask = np.ones_like(ramp)
    mask[5, 5] = 0
    guess = jax.jit(c.random_mask(0.5).guess)(ramp * mask, mask)
    assert guess[5, 5] == pytest.approx(ramp[5, 5], rel=1e-3)


def test_block_mask_hides_one_square_anywhere(run):
    y, masks = run(c.block_mask(3), np.ones((300, 5, 6, 3)))
    np.testing.assert_array_equal(y, np.broadcast_to(masks, y.shape))
    np.testing.assert_array_equal((1 - masks).sum((1, 2, 3)), 9)
    boxes = [ndimage.find_objects((mask[..., 0] == 0).astype(int))[0] for mask in masks]
    corners = {(rows.start, rows.stop, columns.start, columns.stop) for rows, columns in boxes}
    assert corners == {(i, i + 3, j, j + 3) for i in range(3) for j in range(4)}


def test_blocks_fall_independently(run):
    _, masks = run(c.block_mask(4, 2), np.ones((4000, 13)))
    covered = np.convolve(np.ones(10) / 10, np.ones(4))
    np.testing.assert_allclose(masks.mean(0), (1 - covered) ** 2, atol=4 * 0.5 / np.sqrt(4000))


def test_projection_is_orthogonal_and_uniform(run, rng):
    x = rng.normal(size=(4000, 3, 2))
    y, basis = run(c.random_projection(2), x)
    assert basis.shape == (4000, 2, 6)
    np.testing.assert_allclose(basis @ basis.mT - np.eye(2), 0, atol=1e-5)
    projector = np.linalg.pinv(basis) @ basis
    np.testing.assert_allclose(y.reshape(-1, 6, 1), projector @ x.reshape(-1, 6, 1), atol=1e-5)
    np.testing.assert_allclose(projector.mean(0), np.eye(6) / 3, atol=1 / np.sqrt(4000))
    np.testing.assert_allclose(basis.mean(0), 0, atol=4 / np.sqrt(6 * 4000))


def test_projection_embeds_with_noise_in_the_complement():
    basis, y = np.float32([[0.6, 0.8]]), np.float32([5, 5])
    observations = Observation(np.tile(y, (4000, 1)), np.tile(basis, (4000, 1, 1)))
    filled = embed(c.random_projection(1), observations)
    np.testing.assert_allclose(filled @ basis[0], 7, rtol=1e-5)
    across = filled @ [0.8, -0.6]
    assert (across.mean(), across.std()) == pytest.approx((0, 1), abs=4 / np.sqrt(4000))
