"""The mixture's formulas, against SciPy and against sums over a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import scsi_jax as scsi
from scsi_jax.core.batch import Batch
from scsi_jax.methods import gaussians
from scsi_jax.methods.mixture import linear, mixture, particles, sampling
from scsi_jax.methods.mixture.additive import of_structure
from scsi_jax.methods.mixture.ascent import log_likelihoods
from scsi_jax.methods.mixture.rows import Scaling
from scsi_jax.methods.mixture.settings import Settings
from scsi_jax.methods.patches import mixture as patches

WEIGHT, MEAN = np.array([0.3, 0.7]), np.array([[-1.0, 0.5], [1.0, -0.5]])
COVARIANCE = np.array([[[0.3, 0.2], [0.2, 0.4]], [[0.5, -0.1], [-0.1, 0.2]]])
LAW = mixture.of_gaussians(np.log(WEIGHT), MEAN[None], COVARIANCE[None])
UNITS = Scaling(np.zeros(2), np.ones(2), np.full(2, -np.inf), np.full(2, np.inf))
GRID = np.stack(np.meshgrid(*[np.linspace(-5, 5, 401)] * 2), axis=-1).reshape(-1, 2)

pytestmark = pytest.mark.brief


def density(x, weight=WEIGHT, mean=MEAN, noise=0):
    parts = zip(weight, mean, COVARIANCE + noise, strict=True)
    return sum(w * stats.multivariate_normal(m, c).pdf(x) for w, m, c in parts)


def moments_on_grid(likelihood):
    weight = density(GRID) * likelihood
    return weight @ GRID / weight.sum(), np.sqrt(np.diag(np.cov(GRID.T, aweights=weight)))


def no_covariates(n):
    return np.zeros((n, 0), np.float32)


def sample(rng, rows):
    target = sampling.Target(rows, LAW, UNITS.box, no_covariates(len(rows.y)))
    return sampling.posterior(rng, Settings(), target)


@pytest.mark.parametrize("d", [1, 3, 7])
def test_the_log_density_and_its_gradient_match_lapack(d):
    rng = np.random.default_rng(d)
    root, offset = rng.normal(size=(d, 2 * d)), rng.normal(size=d).astype(np.float32)
    root = root.astype(np.float32)

    def ours(offset, root):
        return (
            gaussians.log_normal(offset, root @ root.T) + gaussians.invert(root @ root.T)[0].sum()
        )

    def theirs(offset, root):
        value = jax.scipy.stats.multivariate_normal.logpdf(offset, 0 * offset, root @ root.T)
        return value + jnp.linalg.inv(root @ root.T).sum()

    found, wanted = (jax.jit(jax.value_and_grad(f, (0, 1)))(offset, root) for f in (ours, theirs))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-3, atol=1e-4)


def test_covariates_move_the_weights_the_means_and_the_widths():
    gate, slope = np.array([[2.0], [0.0]]), np.array([[[0.5, 0.0]], [[0.0, -1.0]]])
    law = LAW._replace(gate=gate, slope=slope, growth=np.full((2, 1), 0.1))
    rng, c = np.random.default_rng(0), np.full((20_000, 1), 0.8)
    weight = WEIGHT * np.exp(0.8 * gate[:, 0]) / (WEIGHT @ np.exp(0.8 * gate[:, 0]))
    mean, x = MEAN + 0.8 * slope[:, 0], rng.normal(size=(5, 2))
    wanted = density(x, weight, mean, COVARIANCE * np.expm1(0.16))
    found = mixture.log_densities(law, x[:, None], c[:5])[:, 0]
    np.testing.assert_allclose(found, np.log(wanted), atol=1e-3)
    draws = mixture.draw(law, rng.random(len(c)), rng.normal(size=(len(c), 2)), c)
    even = jax.jit(mixture.quasi_random, static_argnums=3)(jax.random.key(0), law, c[:1], 4096)[0]
    for sample in (draws, even):
        np.testing.assert_allclose(sample.mean(axis=0), weight @ mean, atol=0.03)
    np.testing.assert_allclose(np.cov(draws.T), np.cov(even.T), atol=0.04)


def test_closed_form_posteriors_with_covariances_and_unseen_values():
    noise = np.array([[[0.5, 0.3], [0.3, 0.4]], [[0.2, 0], [0, np.inf]]])
    rows = Batch(np.array([[0.2, 0.9], [-0.3, 7.0]]), known=noise)
    form = of_structure(scsi.channels.error_bars().structure, rows).linear(
        rows, UNITS, no_covariates(2)
    )
    likelihoods = (
        stats.multivariate_normal(rows.y[0], noise[0]).pdf(GRID),
        stats.norm(-0.3, 0.2**0.5).pdf(GRID[:, 0]),
    )
    mean, std = np.moveaxis([moments_on_grid(each) for each in likelihoods], 1, 0)
    np.testing.assert_allclose(linear.posterior_mean(LAW, form), mean, atol=1e-3)
    draws = np.asarray(linear.posterior_draws(np.arange(4000), LAW, form))
    np.testing.assert_allclose(draws.mean(axis=1), mean, atol=4 * std.max() / 4000**0.5)
    np.testing.assert_allclose(draws.std(axis=1), std, rtol=0.05)
    wanted = np.log(density(rows.y[0], noise=noise[0]))
    assert log_likelihoods(form, LAW, 2)[0, 0] == pytest.approx(wanted, abs=1e-3)


def test_patches_and_tables_get_the_same_posterior_mean():
    rows, c = Batch(np.array([[0.2, 0.9], [-1.3, 2.0]])), no_covariates(2)
    form = of_structure(scsi.channels.gaussian_noise(0.7).structure, rows).linear(rows, UNITS, c)
    filters = patches.filters(patches.Mixture(WEIGHT, MEAN, COVARIANCE), 0.49 * np.eye(2))
    found = jax.jit(patches.posterior)(filters, rows.y, 1.0)[0]
    np.testing.assert_allclose(found, linear.posterior_mean(LAW, form), atol=1e-4)


def test_the_exact_drift_carries_noisy_rows_to_the_clean_law():
    rng, n = np.random.default_rng(0), 20_000
    x = mixture.draw(LAW, rng.random(n), rng.normal(size=(n, 2)), no_covariates(n))
    rows = Batch(x + rng.normal(size=x.shape))
    form = of_structure(scsi.channels.gaussian_noise(1.0).structure, rows).linear(
        rows, UNITS, no_covariates(n)
    )
    moved = np.asarray(linear.transported(LAW, form, 12))
    for direction in ([1, 0], [0, 1], [0.7, 0.7]):
        assert stats.wasserstein_distance(moved @ direction, x @ direction) < 0.02


CASES = {
    "an upper limit": (None, {"std": [0.3, 0.5], "limit": [-1, 0]}, lambda r: (
        stats.norm.cdf(r[:, 0] / 0.3) * stats.norm.pdf(r[:, 1] / 0.5))),
    "a hard lower limit": (None, {"std": [0.0, 0.5], "limit": [1, 0]}, lambda r: (
        (r[:, 0] < 0) * stats.norm.pdf(r[:, 1] / 0.5))),
    "heavy tails": (2.0, {"std": [0.3, 0.5]}, lambda r: stats.t.pdf(r / [0.3, 0.5], 2).prod(1)),
    "more room above": (None, {"minus": [0.2, 0.5], "plus": [0.9, 0.5]}, lambda r: (
        stats.norm.pdf(r, scale=np.where(r < 0, [0.9, 0.5], [0.2, 0.5])).prod(1))),
    "so sharp that chains are needed": (None, {"std": [0.03, 0.03], "limit": [0, 1]}, lambda r: (
        stats.norm.pdf(r[:, 0] / 0.03) * stats.norm.sf(r[:, 1] / 0.03))),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_sampled_posteriors_match_a_grid(case):
    (freedom, known, likelihood), y, n = CASES[case], np.array([-0.51, 1.3]), 512
    rows = Batch(np.tile(y, (n, 1)), known={k: np.tile(v, (n, 1)) for k, v in known.items()})
    exact = of_structure(scsi.channels.error_bars(freedom).structure, rows).likelihood(rows, UNITS)
    x = sample(np.random.default_rng(0), exact)
    mean, std = moments_on_grid(likelihood(y - GRID))
    np.testing.assert_allclose((x.mean(axis=(0, 1)) - mean) / std, 0, atol=0.08)
    np.testing.assert_allclose(x.std(axis=(0, 1)), std, rtol=0.08)


def test_draws_under_one_law_give_the_likelihood_of_another():
    rng, n, other = np.random.default_rng(0), 1024, LAW._replace(mean=LAW.mean + 0.15)
    rows = Batch(1.2 * rng.normal(size=(n, 2)))
    exact = of_structure(scsi.channels.gaussian_noise(0.7).structure, rows).likelihood(rows, UNITS)
    c = no_covariates(n)
    x = sample(rng, exact)
    evidence = particles.Particles(x, mixture.log_densities(LAW, x, c), c, UNITS.box, None)
    noise = 0.49 * np.eye(2)
    wanted = np.log(density(rows.y, mean=MEAN + 0.15, noise=noise) / density(rows.y, noise=noise))
    error = log_likelihoods(evidence, other, n)[:, 0] - wanted
    assert abs(error.mean()) < 0.01
    assert error.std() < 0.3 * wanted.std()


def test_one_far_draw_cannot_make_a_hidden_component_likely():
    """Detection falls to the left, where a component may hide and the reference has few draws."""
    rng, box = np.random.default_rng(0), np.array([[-1e6], [1e6]], np.float32)
    x, pool = rng.normal(1, 0.1, (1, 32, 1)), np.r_[-7, rng.normal(size=15)][None, :, None]
    selection = particles.Selection(pool, stats.norm.logpdf(pool[..., 0]), 1.0 * (pool[..., 0] > 0))
    evidence = particles.Particles(
        x, stats.norm.logpdf(x[..., 0]), no_covariates(1), box, selection
    )
    wide = mixture.of_gaussians(np.zeros(1), np.full((1, 1, 1), -3.0), np.full((1, 1, 1, 1), 9.0))
    wanted = np.log(stats.norm.pdf(1, -3, 3) / stats.norm.sf(0, -3, 3) / stats.norm.pdf(1))
    assert log_likelihoods(evidence, wide, 1).item() == pytest.approx(wanted, abs=0.7)
