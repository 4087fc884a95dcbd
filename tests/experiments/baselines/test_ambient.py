import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import channels, core
from scsi_jax.core import regression
from scsi_jax.core.losses import Emphasis
from scsi_jax.experiments.baselines import ambient

KEY, T = jax.random.key(0), 0.3
COV = np.array([[1.0, 0.8], [0.8, 1.0]], np.float32)
PATTERNS = np.array([[1, 0], [0, 1], [1, 1]], np.float32)


def exact_denoiser(shown, t):
    """The matrix of ``E[x | Ã x_t]``."""
    seen = (1 - t) ** 2 * shown[:, None] * COV * shown + np.diag(t**2 + 1 - shown)
    return (1 - t) * (COV * shown) @ np.linalg.inv(seen)


def linear(params, shown, x, t):
    """A matrix for each pattern of the mask."""
    return jnp.einsum("nij,nj->ni", params[(shown @ jnp.array([1, 2])).astype(int)], x)


def test_the_regression_finds_the_clean_denoiser_even_where_the_mask_hides():
    def apply(params, x, t, seen, key):
        shown = ambient.hide_more(key, seen.latent, 0.4)
        return ambient.scored_drift(functools.partial(linear, params, shown), x, t, *seen, shown)

    steps, size = 600, 1024
    at_one_time = Emphasis(lambda key, n: jnp.full(n, T), jnp.ones_like)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    problem = core.Regression(apply, optimizer, train_apply=apply, emphasis=at_one_time)

    def step(state, key):
        keys = jax.random.split(key, 4)
        x = jax.random.normal(keys[0], (size, 2)) @ np.linalg.cholesky(COV).T
        mask = jnp.float32(jax.random.bernoulli(keys[1], 0.6, x.shape))
        seen = scsi.Observation(mask * x, mask)
        pairs = regression.Pairs(seen.y, jax.random.normal(keys[2], x.shape), seen)
        return regression.update(keys[3], problem, state, pairs)[0], None

    start = regression.init(problem, jnp.zeros((4, 2, 2)))
    params = jax.lax.scan(step, start, jax.random.split(KEY, steps))[0].ema
    shown = np.repeat(PATTERNS, 2, axis=0)
    network, units = functools.partial(linear, params, shown), np.tile(np.eye(2), (3, 1))
    found = jax.jit(lambda: ambient.denoise(network, units, jnp.full(6, T), shown))()
    expected = np.concatenate([exact_denoiser(pattern, T).T for pattern in PATTERNS])
    assert_allclose(found, expected, atol=0.03)


def test_a_sample_has_the_law_where_shown_and_the_conditional_mean_elsewhere():
    def network(x, t):  # the exact one, where only the first value is shown
        first, variance = x[:, 0], (1 - t) ** 2 + t**2
        mean, reach = 0.8 * (1 - t) * first / variance, ambient._reach(t, 0)
        return jnp.stack([(2 * t - 1) * first / variance, -mean / reach], axis=1)

    noise = jax.random.normal(KEY, (100, 2))
    shown = jnp.tile(PATTERNS[0], (100, 1))
    x = jax.jit(lambda: ambient.sample(core.Transport(steps=32), network, noise, shown))()
    assert_allclose(x, noise[:, :1] * np.array([1, 0.8]), atol=0.01)


@pytest.mark.parametrize(
    "stages",
    [[channels.gaussian_blur(1.0)], [channels.random_mask(0.5), channels.gaussian_noise(0.1)]],
)
def test_anything_but_an_exact_random_mask_is_refused(stages):
    with pytest.raises(
        scsi.InputError, match=r"random_mask alone, and this channel has .*gaussian_"
    ):
        ambient.require_masks(channels.chain(*stages))
