"""Host simulators give the same results when the parts of JAX that are not stable are gone."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scsi_jax import channels, internals, observe
from scsi_jax.errors import InputError

pytestmark = pytest.mark.versions
KEY, X = jax.random.key(0), np.arange(6, dtype=np.float32).reshape(3, 2)


def simulate(rng, x):
    if x[0] > 9:
        raise KeyError("saturated")
    return jnp.square(x) + rng.random()


def run(x):
    return observe(KEY, channels.from_numpy(simulate, workers=1), x).y


@pytest.fixture(autouse=True)
def _fresh_runtime():
    internals._runtime.cache_clear()
    yield
    internals._runtime.cache_clear()


@pytest.mark.filterwarnings("error:JAX .* lacks")
def test_this_jax_needs_no_fallback():
    assert "buffer_callback" in str(jax.make_jaxpr(lambda: run(X))())
    with internals.separate_jax():
        assert jnp.ones(1).devices().isdisjoint(jax.devices())


def test_the_fallbacks_give_the_same_results_and_errors(monkeypatch):
    expected = run(X)
    internals._runtime.cache_clear()
    monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
    monkeypatch.delattr("jaxlib.xla_client.make_cpu_client")

    with pytest.warns(UserWarning, match="may hang") as caught:
        assert "pure_callback" in str(jax.make_jaxpr(lambda: run(X))())
    assert {"buffer_callback" in str(warning.message) for warning in caught} == {True, False}
    with pytest.warns(UserWarning, match="may hang"):
        np.testing.assert_array_equal(run(X), expected)
    with pytest.warns(UserWarning, match="may hang"), pytest.raises(InputError, match="saturated"):
        run(X + 6)
