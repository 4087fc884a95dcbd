"""The pure functions, against the model's own methods, closed forms and sums over the law."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import scsi_jax as scsi

pytestmark = pytest.mark.brief

FIXTURES = Path(__file__).parent / "fixtures"
RUNS = FIXTURES / "format-3-runs"
KEY = jax.random.fold_in(jax.random.key(0), 0)  # that of a network's first rows, for seed 0


def posterior_moments(x, y, std):
    """The mean, and its derivative ``Cov(x | y) / std²`` in ``y``, under the law of the draws."""
    weight = special.softmax(stats.norm.logpdf(y, x, std).sum(axis=1))
    return weight @ x, np.atleast_2d(np.cov(x.T, aweights=weight)) / std**2


def test_a_mixture_with_error_bars_gaps_and_covariates():
    model = scsi.load(FIXTURES / "format-3-error-bars")
    f, y = model.functional(), np.array([[1.0, 0.5], [np.nan, -1], [2, 0.3], [0.5, 0]])
    std, c = np.array([[1.0, 0.5], [0.5, 0.5], [0, 1], [2, np.inf]]), np.array([0.0, 1, -1, 0.5])

    def total(params, y, std, c):
        mean = f.posterior_mean(params, y, known=std, covariates=c)
        return mean.sum(), mean

    each = jax.vmap(jax.grad(total, (0, 1), has_aux=True), (None, 0, 0, 0))
    (by_params, by_y), mean = jax.jit(each)(f.params, y, std, c)
    assert_allclose(mean, model.posterior_mean(y, known=std, covariates=c), atol=1e-5)
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in by_params.values())
    assert by_y[1, 0] == by_y[3, 1] == 0
    slope = posterior_moments(model.generate(40_000, covariates=0.0), y[0], std[0])[1]
    assert_allclose(by_y[0], slope.sum(axis=0), rtol=0.05)


def test_a_learnt_likelihood_and_a_law_with_bounds_are_sampled():
    model = scsi.load(FIXTURES / "format-3-counts")
    f, y, x = model.functional(), np.array([[0.0], [3], [9]]), model.generate(40_000)
    exact = special.softmax(stats.poisson.logpmf(y, x.T), axis=1) @ x

    def means(shift):
        """Under the law moved by ``shift``. Its terms are in units of 2.0847."""
        return f.posterior_mean(f.params | {"mean": f.params["mean"] + shift / 2.0847}, y)

    mean, slope = jax.jit(lambda: jax.jvp(means, (0.0,), (1.0,)))()
    assert_allclose(mean, exact, rtol=0.06)  # the emulator's own error
    moved = special.softmax(stats.poisson.logpmf(y, x.T + 0.01), axis=1) @ (x + 0.01)
    assert_allclose(slope[1:], (moved - exact)[1:] / 0.01, atol=0.1)
    drawn = np.asarray(f.sample(f.params, KEY, 4000))
    assert stats.ks_2samp(drawn[:, 0], x[:, 0]).pvalue > 1e-3


def test_a_network_fills_gaps_as_its_model_does_and_they_spoil_no_gradient():
    model = scsi.load(RUNS / "restorer" / "saved")
    f, y = model.functional(), np.load(RUNS / "restorer" / "outputs.npz")["y"][:4]
    expected = np.load(RUNS / "restorer" / "outputs.npz")

    def total(y):
        mean = f.posterior_mean(f.params, y)
        return mean.sum(), mean

    by_y, mean = jax.jit(jax.grad(total, has_aux=True))(y)
    assert_allclose(mean, expected["mean"], atol=1e-4)
    assert np.isfinite(by_y).all()
    assert np.array_equal(by_y == 0, np.isnan(y))
    with pytest.raises(scsi.InputError, match="saved with none"):
        f.sample(f.params, KEY, 1)


@pytest.mark.versions
def test_a_network_restores_samples_and_denoises():
    """With no weights it is a Gaussian, whose denoiser is a closed form for any levels."""
    f = scsi.load(RUNS / "commands" / "saved").functional()
    expected = np.load(RUNS / "commands" / "outputs.npz")
    assert_allclose(f.sample(f.params, KEY, 4), expected["own_generated"], atol=1e-4)
    assert_allclose(f.restore(f.params, KEY, expected["y"]), expected["sample"], atol=1e-4)
    blank, x = jax.tree.map(jnp.zeros_like, f.params), np.array([[1.0, -0.5], [-0.3, 0.8]])
    centre = np.asarray(f.sample(blank, KEY, 2**13)).mean(axis=0)
    for std in (0.7 * f.scale, np.array([0.7, 0.7 * 1.09]) * f.scale, np.array([0.3, 1.0])):
        exact = centre + (x - centre) * f.scale**2 / (f.scale**2 + std**2)
        assert_allclose(f.denoise(blank, x, std), exact, atol=0.04)


def test_what_cannot_be_given_is_refused():
    with pytest.raises(scsi.InputError, match="no pure functions"):
        scsi.load(RUNS / "frames" / "saved").functional()
    f = scsi.load(RUNS / "commands" / "saved").functional(generator=False)
    for call, words in [
        (lambda: f.denoise(f.params, np.zeros(2), 1.0), "generator=False"),
        (lambda: f.denoise(f.params, np.zeros(2), 0.0), "above zero"),
        (lambda: f.posterior_mean(f.params, np.zeros((2, 3))), r"last axes must be \(2,\)"),
        (lambda: f.posterior_mean(f.params, [np.nan, 0]), "no mask"),
        (lambda: f.posterior_mean(f.params, np.zeros(2), known=1.0), "fitted without"),
    ]:
        with pytest.raises(scsi.InputError, match=words):
            call()
