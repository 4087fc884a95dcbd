import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import scsi_jax as scsi
from scsi_jax import core

pytestmark = pytest.mark.brief

KEY, STEPS = jax.random.key(0), 4


@pytest.mark.parametrize(("dropout", "variance"), [(False, 0), (True, 1 / STEPS)])
def test_training_restores_with_fresh_dropout_in_each_call_only_if_asked(dropout, variance):
    """The drift is unit noise in training mode, and else 0. Euler's steps average that noise."""
    regression = core.Regression(
        lambda params, x, t, condition: 0 * x,
        optax.sgd(0.0),
        core.Transport(solver="euler", steps=STEPS),
        train_apply=lambda params, x, t, condition, key: jax.random.normal(key, x.shape),
    )
    schedule, y = core.Schedule(8, dropout=dropout), scsi.Observation(jnp.zeros((4000, 1)))
    algorithm = core.self_consistent(regression, scsi.channels.gaussian_noise(1.0), schedule)
    state, _ = jax.jit(lambda: algorithm.step(KEY, algorithm.init(KEY, 0.0, y), y))()
    assert state.pool.x.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / 4000))
