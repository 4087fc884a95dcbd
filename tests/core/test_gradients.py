"""Derivatives of the transport, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import core

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)
Y = jnp.array([[1.5], [-0.5]])


@pytest.mark.versions
def test_the_gradient_of_a_gaussians_transport_is_the_closed_form():
    """Under unit noise, the transport multiplies ``y`` by ``√(v / (v + 1))``."""

    def apply(v, x, t, latent):
        return t[:, None] * x / (v + t[:, None] ** 2)

    def total(v, y):
        model = core.Transport(steps=32), apply, v, scsi.channels.gaussian_noise(1.0)
        return core.restore(KEY, *model, scsi.Observation(y)).sum()

    by_variance, by_y = jax.jit(jax.grad(total, (0, 1)))(0.5, Y)
    assert_allclose(by_y, np.sqrt(0.5 / 1.5), rtol=1e-3)
    assert_allclose(by_variance, Y.sum() / (2 * 0.5**0.5 * 1.5**1.5), rtol=1e-3)


def test_both_derivatives_of_the_sde_are_its_finite_difference():
    transport = core.Transport(core.noisy_interpolant(1.0), "sde", "heun", 6)

    def total(rate):
        return jnp.sum(core.solve(KEY, transport, lambda x, t: rate * jnp.tanh(x), Y) ** 2)

    value, reverse = (jax.jit(f) for f in (total, jax.grad(total)))
    difference = (value(0.51) - value(0.49)) / 0.02
    assert_allclose([reverse(0.5), jax.jit(jax.jacfwd(total))(0.5)], difference, rtol=2e-3)
