import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax.core import pool as pools

pytestmark = pytest.mark.brief


def test_the_pool_keeps_the_newest_examples():
    pool = jnp.full(7, -1.0)
    for step in range(9):
        pool = pools.push(pool, 3.0 * step + jnp.arange(3), jnp.array(step))
    assert_array_equal(np.sort(pool), np.arange(20, 27))


def test_an_example_with_any_non_finite_part_stays_out():
    pool = {"x": jnp.zeros((3, 2)), "y": jnp.zeros(3)}
    fresh = {"x": jnp.array([[1, jnp.nan], [2, 2], [3, 3]]), "y": jnp.array([1, 2, jnp.inf])}
    pool = pools.push(pool, fresh, jnp.array(0))
    assert_array_equal(pool["x"], [[0, 0], [2, 2], [0, 0]])
    assert_array_equal(pool["y"], [0, 2, 0])


def test_draws_are_uniform_and_keep_an_examples_parts_together():
    pool, keys = (jnp.arange(10), -jnp.arange(10)), jax.random.split(jax.random.key(0), 5000)
    a, b = jax.vmap(lambda key: pools.sample(key, pool, 4))(keys)
    assert_array_equal(a, -b)
    assert_allclose(np.bincount(a.ravel()) / a.size, 0.1, atol=4 * np.sqrt(0.09 / a.size))
