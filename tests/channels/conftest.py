import jax
import numpy as np
import pytest

from scsi_jax import observe


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def run():
    """`observe` as one compiled program, with NumPy results."""

    def run(channel, x, seed=0):
        compiled = jax.jit(lambda key, x: observe(key, channel, x))
        return jax.device_get(compiled(jax.random.key(seed), x))

    return run
