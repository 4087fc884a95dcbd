"""An adapter changes what a user's function takes and gives, and nothing else about its channel."""

import functools

import cloudpickle
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.channels.simulators.adapting import adapted

MASK = np.array([1.0, 0.0, 1.0])


def hide(_, x):
    return x * MASK, MASK


def doubled(fn):
    return functools.wraps(fn)(lambda rng, x: fn(rng, 2 * x))


@pytest.mark.parametrize("make", [channels.from_numpy, channels.from_jax, scsi.Channel])
def test_adapters_compose_and_keep_the_mask(make):
    channel = make(hide, structure=channels.Structure(masked=True))
    twice = cloudpickle.loads(cloudpickle.dumps(adapted(adapted(channel, doubled), doubled)))
    for each, gain in ((twice, 4), (channel, 1)):
        y, mask = scsi.observe(jax.random.key(0), each, np.ones((2, 3)))
        assert_allclose(y, gain * mask)
        assert_allclose(mask, [MASK, MASK])
        assert each.runner.draw(jax.random.key(0), np.ones(3, "f4")).mask is not None
