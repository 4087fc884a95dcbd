import jax
import numpy as np
import pytest

from scsi_jax import channels as c
from scsi_jax import observe
from scsi_jax.core.batch import pack

pytestmark = pytest.mark.brief


def test_chain_runs_from_left_to_right_and_lists_latents(run):
    add, double = c.from_jax(lambda key, x: (x + 1, 5)), c.from_jax(lambda key, x: (2 * x, (6, 7)))
    y, latents = run(c.chain(add, c.chain(double, add)), np.ones((1, 1)))
    assert y == 5
    np.testing.assert_array_equal(latents, [[5], [6], [7], [5]])


def test_latents_have_names_and_a_final_mask_stands_apart():
    own = c.from_numpy(lambda rng, x: (x, {"gain": 2.0, "error": (3.0, 4.0)}))
    blur, mask = c.motion_blur(3), c.random_mask(0.5)
    draw = c.chain(mask, blur, own, blur, mask).runner.draw
    batch = jax.eval_shape(draw, jax.random.key(0), np.zeros((5, 5), np.float32))
    assert list(batch.latents) == ["inner_mask", "angle", "error_0", "error_1", "gain", "angle_2"]
    assert batch.mask.shape == (5, 5)


def test_stages_have_their_own_noise(run):
    y, _ = run(c.chain(c.gaussian_noise(3), c.gaussian_noise(4)), np.zeros((100, 100)))
    assert y.std() == pytest.approx(5, rel=4 / np.sqrt(2 * y.size))


def test_two_half_masks_keep_a_quarter_and_noise_stays_off_the_rest(run):
    channel = c.chain(c.random_mask(0.5), c.random_mask(0.5), c.gaussian_noise(0.1))
    y, mask = run(channel, np.ones((100, 100)))
    assert mask.mean() == pytest.approx(0.25, abs=4 * np.sqrt(3 / 16 / mask.size))
    np.testing.assert_array_equal(y != 0, mask)
    assert channel.structure.masked
    assert not channel.structure.exact


def test_a_blurred_mask_no_longer_marks_what_is_seen():
    assert not c.chain(c.random_mask(0.5), c.gaussian_blur(1)).structure.masked
    assert not c.chain(c.random_mask(0.5), c.spectrograph(50, 1, 2)).structure.masked
    assert c.chain(c.gaussian_blur(1), c.block_mask(2), c.poisson_noise(9)).structure.masked


def test_noise_leaves_the_embedding_to_the_stage_before():
    channel = c.chain(c.random_projection(1), c.gaussian_noise(1))
    observation = c.Observation(np.float32([3, 4]), np.float32([[1, 0]]))
    seen, unseen = jax.jit(channel.embed)(jax.random.key(0), observation)
    assert seen == pytest.approx(3)
    assert unseen != pytest.approx(4)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("dither", [False, True])
def test_back_projection_gets_only_its_own_latent(dither, masked):
    stage = c.downsample(2, dither=dither)
    after = [c.random_mask(0.5)] * masked + [c.gaussian_noise(1)]
    channel = c.chain(c.from_jax(lambda key, x: (x, 7.0)), stage, *after)
    y, shift = np.float32([1, 4, 2]), np.float32([-1]) if dither else None
    latent = pack([np.float32(7), *[shift] * dither, *[np.ones(3, np.float32)] * masked])
    np.testing.assert_array_equal(
        channel.structure.back_project(c.Observation(y, latent), (6,)),
        stage.structure.back_project(c.Observation(y, shift), (6,)),
    )


def test_back_projection_is_dropped_where_it_no_longer_applies():
    assert c.chain(c.downsample(2), c.gaussian_blur(1)).structure.back_project is None
    assert c.chain(c.downsample(2), c.tomography(4)).structure.back_project is None
    assert c.chain(c.gaussian_blur(1), c.gaussian_noise(1)).structure.back_project is None


@pytest.mark.parametrize(("dtype", "expected"), [(np.uint8, 0.2), (np.int32, 51), (float, 51)])
def test_observe_reads_only_bytes_as_fractions(dtype, expected):
    y, _ = observe(jax.random.key(0), c.from_jax(lambda key, x: x), np.full((2, 3), 51, dtype))
    assert y.dtype == np.float32
    np.testing.assert_allclose(y, expected, rtol=1e-6)
