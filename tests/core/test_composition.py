"""Many small models in one compiled loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import core

pytestmark = pytest.mark.brief

Y = 2 * jax.random.normal(jax.random.key(0), (512, 1))


def linear(params, x, t, latent):
    return jnp.polyval(params, t)[:, None] * x


def restored_variance(seed, noise, rate, shrink):
    channel = scsi.channels.gaussian_noise(noise)
    regression = core.Regression(linear, optax.adam(rate), core.Transport(steps=4))
    algorithm = core.self_consistent(regression, channel, core.Schedule(shrink=shrink))
    key, batch = jax.random.key(seed), scsi.Observation(Y)
    state, _ = jax.lax.scan(
        lambda state, key: algorithm.step(key, state, batch),
        algorithm.init(key, jnp.zeros(3), batch),
        jax.random.split(key, 600),
    )
    return core.restore(key, regression.transport, linear, state.ema, channel, batch).var()


def test_seeds_and_numeric_settings_can_be_vectorised():
    seeds, noises = jnp.array([0, 1, 2, 3]), jnp.array([1.0, 1.0, 0.5, 1.0])
    rates, shrinks = jnp.array([0.02, 0.02, 0.02, 0.0]), jnp.zeros(4)
    found = jax.jit(jax.vmap(restored_variance))(seeds, noises, rates, shrinks)
    assert found[0] != found[1]
    assert_allclose(found, Y.var() - np.array([1, 1, 0.25, 0]), atol=0.2)
