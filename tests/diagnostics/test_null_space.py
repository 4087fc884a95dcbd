"""What a channel's structure hides from all rows, and the variance that draws get there."""

import jax
import numpy as np
import pytest
from scipy import fft

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.diagnostics import widening
from scsi_jax.diagnostics.null_space import Instrument, null_space
from scsi_jax.methods.problem import read_problem

pytestmark = pytest.mark.brief

SIDE = 32
NOISE = channels.gaussian_noise(0.05)
LINES = (np.arange(SIDE) % 2 == 0) | (abs(np.arange(SIDE) - SIDE // 2) < 4)
HOLE = np.pad(np.ones((8, 8), bool), 12)


def fields(count, seed=0):
    """Gaussian images whose power falls as the cube of the frequency."""
    radius = np.linalg.norm(widening.frequencies((SIDE, SIDE)), axis=0).clip(0.01)
    z = np.random.default_rng(seed).normal(size=(count, SIDE, SIDE))
    return fft.idctn(z * 0.03 * radius**-1.5, axes=(1, 2), norm="ortho")


def found(channel, y, x=None, is_symmetric=False, **facts):
    problem = read_problem(y, channel, **facts)
    kernel = problem.channel.stages[0].structure.kernel
    instrument = Instrument(problem.channel, problem.space, kernel, lambda: None, is_symmetric)
    return null_space(instrument, problem.observations, x)


def behind(channel, count=40, x=None, **named):
    y, latents = scsi.observe(jax.random.key(0), channel, fields(count))
    shape = {} if y.shape[1:] == (SIDE, SIDE) else {"signal_shape": (SIDE, SIDE)}
    return found(channel, np.asarray(y), x, latents=latents, **shape, **named)


@pytest.mark.parametrize(
    "channel",
    [
        channels.gaussian_noise(3.0),
        channels.random_mask(0.9),  # Of 12 rows, none sees a quarter of the pixels.
        channels.chain(channels.gaussian_blur(1.5), NOISE),
        channels.downsample(2, dither=True),
        channels.tomography(4),
        channels.fourier_mask(4.0),
    ],
)
def test_noise_mild_blur_and_instruments_that_vary_hide_nothing(channel):
    assert behind(channel, 12) is None


@pytest.mark.parametrize(
    ("channel", "feature"),
    [
        # exp(-2 (π σ f)²) is 0.05 at a wavelength of 2.57 σ.
        (channels.gaussian_blur(3.0), "the detail in waves shorter than 8 pixels"),
        (channels.gaussian_blur((0.5, 2.0)), "the detail in waves shorter than 5 pixels along X"),
        (channels.downsample(4), "the detail in waves shorter than 8 pixels"),
        (channels.tomography(4, rotate=False), "the law along 840 of the 1,024 directions of x"),
        (channels.fourier_mask(mask=LINES), "38% of k-space"),
    ],
)
def test_what_a_fixed_instrument_removes_is_named(channel, feature):
    assert behind(channels.chain(channel, NOISE)).feature == feature


def test_half_of_k_space_decides_a_real_image():
    half = channels.fourier_mask(mask=np.arange(SIDE) <= SIDE // 2)
    assert behind(half, signal_dtype=float) is None
    assert behind(half).feature == "47% of k-space"


def test_pixels_that_no_row_sees_get_the_variance_of_the_others():
    x, channel = fields(200), channels.random_mask(0.01)
    y = np.where(HOLE, np.nan, x)
    hidden = found(channel, y, x)
    noise = hidden.widening.noise(np.random.default_rng(0), (2000, SIDE, SIDE))
    assert hidden.feature == "the law of 6% of the values, from (12, 12) on"
    assert not noise[:, ~HOLE].any()
    assert noise[:, HOLE].std() == pytest.approx(x[:, HOLE].std(), rel=0.15)
    assert found(channel, y, x, is_symmetric=True) is None


def test_lost_waves_get_back_the_power_of_the_truth():
    x, is_lost = fields(200), np.max(widening.frequencies((SIDE, SIDE)), axis=0) >= 0.25
    waves = fft.dctn(x, axes=(1, 2), norm="ortho")
    smooth = fft.idctn(waves * ~is_lost, axes=(1, 2), norm="ortho")
    guess = behind(channels.downsample(2), x=smooth).widening
    noise = guess.noise(np.random.default_rng(0), x.shape)
    assert abs(fft.dctn(noise, axes=(1, 2))[:, ~is_lost]).max() < 1e-6
    assert noise.std() == pytest.approx((x - smooth).std(), rel=0.1)
    larger = guess.noise(np.random.default_rng(0), (20, 80, 50))
    assert larger.std() == pytest.approx(noise.std(), rel=0.1)


@pytest.mark.parametrize("parts", [1, 2])
def test_lost_lines_of_k_space_get_the_power_of_their_neighbours(parts):
    x = np.random.default_rng(0).normal(size=(100, SIDE, SIDE, parts))
    is_lost = np.tile(np.arange(SIDE) % 2 == 1, (SIDE, 1))
    aliased = (x + np.roll(x, SIDE // 2, axis=2)) / 2
    guess = widening.of_waves(aliased, ~is_lost, is_lost, is_k_space=True)
    noise = guess.noise(np.random.default_rng(0), x.shape)
    np.testing.assert_allclose(noise, -np.roll(noise, SIDE // 2, axis=2), atol=1e-6)
    assert noise.std() == pytest.approx((x - aliased).std(), rel=0.05)


@pytest.mark.slow
def test_too_few_outputs_of_a_black_box_leave_a_wide_posterior_in_the_rest(tmp_path):
    rng = np.random.default_rng(0)
    x, matrix = rng.normal(size=(1000, 16)), rng.normal(size=(10, 16)) / 4
    channel = channels.from_numpy(lambda rng, x: rng.normal(x @ matrix.T, 0.1), batched=True)
    y = rng.normal(x @ matrix.T, 0.1)
    with pytest.warns(scsi.VerdictWarning, match="6 of the 16 directions"):
        model = scsi.fit(y, channel, signal_shape=(16,), bounds=(-6, 6), steps=50, progress=False)
    blind = np.linalg.svd(matrix)[2][10:]
    draws = model.posterior(y[:100], 16)
    assert 0.8 < (draws @ blind.T).std(axis=0).mean() < 1.8  # The truth has 1.
    assert (draws @ matrix.T - y[:100]).std() < 0.3
    assert model.check(y[:200]).undecided == model.verdict.undecided
    model.save(tmp_path)
    np.testing.assert_allclose(
        scsi.load(tmp_path, channel).posterior(y[:100], 16), draws, atol=1e-5
    )
