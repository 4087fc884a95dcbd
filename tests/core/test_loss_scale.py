import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax.core import loss_scale
from scsi_jax.core import regression as regress
from scsi_jax.core.regression import Pairs, Regression

pytestmark = pytest.mark.brief

KEY, WEIGHTS = jax.random.key(0), np.array([0.5, -1.0], np.float32)
PAIRS = Pairs(*np.random.default_rng(0).standard_normal((2, 64, 2), np.float32))


def steps(gain, dtype, count=1, pairs=PAIRS, **options):
    """``gain`` sets the size of the gradient that flows through ``dtype``."""

    def apply(params, x, t, condition):
        return gain * (params.astype(dtype) * x.astype(dtype)).astype(jnp.float32)

    regression = Regression(apply, optax.sgd(1e-3 / gain**2), **options)
    update = jax.jit(lambda state: regress.update(KEY, regression, state, pairs))
    found = [(regress.init(regression, WEIGHTS), None)]
    for _ in range(count):
        found.append(update(found[-1][0]))
    return found[1:]


@pytest.mark.parametrize("microbatches", [1, 2])
def test_scaling_keeps_a_gradient_that_float16_would_lose(microbatches):
    ((exact, exact_info),) = steps(1e-7, jnp.float32)
    assert steps(1e-7, jnp.float16)[0][1].gradient_norm == 0
    ((scaled, info),) = steps(1e-7, jnp.float16, loss_scaling=True, microbatches=microbatches)
    assert_allclose(scaled.params, exact.params, rtol=0.01)
    assert_allclose(info, exact_info, rtol=0.01)


def test_an_overflow_drops_the_step_and_halves_the_factor_until_it_fits():
    found = steps(10.0, jnp.float16, 12, loss_scaling=True)
    dropped = [state for state, info in found if info.gradient_norm == 0]
    assert 0 < len(dropped) < 12
    assert all(info.finite and np.isfinite(info.loss) for _, info in found)
    assert_array_equal(dropped[-1].params, WEIGHTS)
    assert found[-1][0].loss_scale.factor == 2.0 ** (15 - len(dropped))
    assert_allclose(found[len(dropped)][0].params, steps(10.0, jnp.float32)[0][0].params, 1e-3)


def test_the_factor_rises_again_and_a_fault_is_not_taken_for_an_overflow(monkeypatch):
    monkeypatch.setattr(loss_scale, "_STEPS_TO_DOUBLE", 2)
    factors = [state.loss_scale.factor for state, _ in steps(1e-3, "f2", 4, loss_scaling=True)]
    assert_array_equal(np.log2(factors), [15, 16, 16, 17])
    ((state, info),) = steps(1.0, "f2", 1, PAIRS._replace(x0=PAIRS.x0 * np.nan), loss_scaling=True)
    assert not info.finite
    assert state.loss_scale.factor == 2.0**15
    assert not loss_scale.LossScale(1.0, 0).overflowed(1.0, np.inf)
