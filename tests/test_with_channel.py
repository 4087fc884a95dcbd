"""One law behind other instruments, against Bayes' rule for the true law and for the learnt one."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import scsi_jax as scsi
from scsi_jax.channels import error_bars, gaussian_noise

pytestmark = pytest.mark.brief

RUNS = Path(__file__).parent / "fixtures" / "format-3-runs"
INSTRUMENT = runpy.run_path(str(RUNS / "instrument.py"))


@pytest.fixture(scope="module")
def mixture():
    return scsi.load(RUNS / "mixture" / "saved")


def bayes(model, log_likelihood):
    """The posterior means under the model's law, by weighing its draws."""
    x = model.generate(40_000, seed=1)
    return special.softmax(log_likelihood(x[None]).sum(axis=-1), axis=1) @ x


def test_a_users_linear_instrument_is_recognised_saved_and_told_from_the_old(mixture, tmp_path):
    def gain(rng, x):
        return 3 + 2 * x[:, :1] + 1.5 * rng.normal(size=(len(x), 1))

    channel, before = scsi.channels.from_numpy(gain, batched=True), repr(mixture)
    other, y = mixture.with_channel(channel), np.array([[1.0], [3.0], [6.0]])
    expected = bayes(mixture, lambda x: stats.norm.logpdf(y[:, None], 3 + 2 * x[..., :1], 1.5))
    assert_allclose(other.posterior_mean(y), expected, atol=0.03)
    assert_array_equal(other.generate(5), mixture.generate(5))
    assert (other.verdict, repr(mixture)) == (None, before)
    assert "likelihood: exact" in repr(other)
    other.save(tmp_path)
    assert_array_equal(scsi.load(tmp_path, channel).posterior_mean(y), other.posterior_mean(y))
    noisier = scsi.channels.from_numpy(lambda rng, x: 2 * gain(rng, x), batched=True)
    with pytest.raises(scsi.InputError, match="with_channel"):
        scsi.load(tmp_path, noisier)


def test_error_bars_come_from_known(mixture):
    with pytest.raises(scsi.InputError, match="known="):
        mixture.with_channel(error_bars())
    d = mixture.shape[0]
    y, std = np.full((2, d), 0.8), np.outer([0.4, 2.0], np.ones(d))
    other = mixture.with_channel(error_bars(), known=std)
    expected = bayes(mixture, lambda x: stats.norm.logpdf(y[:, None], x, std[:, None]))
    assert_allclose(other.posterior_mean(y, known=std), expected, atol=0.03)


def test_a_network_trains_a_sampler_that_saves_and_loads(tiny_budget, tmp_path):
    """Barely trained, it is the sampler of a Gaussian around its guess, in the new units."""
    model = scsi.load(RUNS / "commands" / "saved")
    channel = scsi.channels.from_jax(
        lambda key, x: 100 + 10 * gaussian_noise(0.05).simulate(key, x).y
    )
    other, x = model.with_channel(channel, progress=False), model.generate(64)
    assert isinstance(other, scsi.Posterior)
    assert other.verdict is None
    assert_allclose(found := other.posterior_mean(100 + 10 * x), x, atol=0.3)
    other.save(tmp_path)
    loaded = scsi.load(tmp_path)
    assert_array_equal(loaded.posterior_mean(100 + 10 * x), found)
    assert_array_equal(loaded.generate(64), x)


def test_frames_say_what_to_do():
    with pytest.raises(scsi.InputError, match="Fit the new instrument's frames"):
        scsi.load(RUNS / "frames" / "saved").with_channel(gaussian_noise(0.1))


def test_a_law_of_two_peaks_serves_other_instruments_as_the_true_one_would():
    """By Bayes' rule on a grid: under more noise, and as the prior of Langevin's dynamics."""
    rng, grid = np.random.default_rng(0), np.linspace(-5, 5, 1001)
    x = rng.normal(rng.choice([-2.0, 2.0], (2000, 1)), 0.4)
    model = scsi.fit(rng.normal(x, 0.5), gaussian_noise(0.5), progress=False)
    law, y = stats.norm.pdf(abs(grid), 2, 0.4), rng.normal(x, 1.2)
    weight = law * stats.norm.pdf(y, grid, 1.2)
    least = np.mean((weight @ grid / weight.sum(axis=1) - x[:, 0]) ** 2)
    noisier = model.with_channel(gaussian_noise(1.2))
    assert np.mean((noisier.posterior_mean(y) - x) ** 2) < 1.05 * least

    f, step, std = model.functional(), 0.002, 0.1

    def langevin(x, key):
        score = (f.denoise(f.params, x, std) - x) / std**2 + x**2 * (12 - x**3) / 3
        return x + step * score + (2 * step) ** 0.5 * jax.random.normal(key, x.shape), None

    keys = jax.random.split(jax.random.key(0), 300)
    draws = jax.lax.scan(langevin, np.full((500, 1), 2, "f"), keys)[0]
    weight = law * stats.norm.pdf(12, grid**3, 3)
    mean = np.average(grid, weights=weight)
    spread = np.sqrt(np.average((grid - mean) ** 2, weights=weight))
    assert_allclose([draws.mean(), draws.std()], [mean, spread], atol=0.035)
