"""SOAP against Optax's Adam, and against SciPy's polar decomposition."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import polar
from scipy.stats import ortho_group

from scsi_jax.methods.scsi.training.soap import scale_by_soap

SOAP = scale_by_soap(0.9, 0.98, 16)


def descend(scaling, loss, params, steps):
    rate = optax.cosine_decay_schedule(0.1, steps)
    optimizer = optax.chain(scaling, optax.scale_by_learning_rate(rate))

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def test_on_vectors_it_is_adam():
    params = {"a": jnp.arange(3.0), "b": -jnp.ones(3), "c": jnp.array(2.0)}

    def loss(p):
        return jnp.sum(jnp.cos(p["a"] * p["b"] + 1)) * p["c"]

    found = descend(SOAP, loss, params, 20)
    expected = descend(optax.scale_by_adam(0.9, 0.98, 1e-9), loss, params, 20)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-4), found, expected)


@pytest.mark.versions
def test_a_steady_gradient_is_whitened():
    """In its own bases it is diagonal, and Adam keeps only the signs of that."""
    u, v = ortho_group.rvs(4, 4, random_state=0).reshape(2, 2, 4, 4)
    matrices = u @ np.diag([1, 1.5, 2, 3]) @ v
    gradient = list(jnp.asarray(matrices.reshape(2, 2, 2, 4)))
    _, steps = jax.lax.scan(
        lambda state, _: SOAP.update(gradient, state)[::-1], SOAP.init(gradient), length=100
    )
    for step, matrix in zip(steps, matrices, strict=True):
        assert_allclose(step[-1].reshape(4, 4), polar(matrix)[0], atol=0.02)
