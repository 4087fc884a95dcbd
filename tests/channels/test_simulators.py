import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from scsi_jax import channels as c
from scsi_jax import observe
from scsi_jax.channels.simulators.validation import raise_if_failed
from scsi_jax.core.channel import simulate_batch
from scsi_jax.errors import InputError

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("wrap", [c.from_numpy, c.from_jax])
def test_latents_keep_their_examples(wrap, batched, run):
    def fn(_, x):
        assert x.ndim == 1 + batched
        return x[..., :2] ** 2, {"sum": x.sum(-1), "big": x > 4}

    x = np.arange(12.0).reshape(4, 3)
    y, (big, total) = run(wrap(fn, batched=batched), x)
    assert y.dtype == big.dtype == total.dtype == np.float32
    np.testing.assert_equal((y, big, total), (x[:, :2] ** 2, x > 4, x.sum(1)))


def test_a_batched_function_gets_the_whole_batch_with_fresh_noise(run):
    channel = c.from_numpy(lambda rng, x: len(x) + rng.random(x.shape), batched=True)
    y = np.concatenate([run(channel, np.zeros((7, 1)), seed).y for seed in (0, 1)])
    np.testing.assert_array_equal(np.floor(y), 7)
    assert len(np.unique(y)) == 14


def test_fn_may_change_its_argument_and_reuse_its_result():
    scratch = np.empty(2)

    def fn(rng, x):
        assert x.dtype == np.float64
        x *= 2
        scratch[:] = x
        return scratch

    x = jnp.arange(6.0).reshape(3, 2)
    y, _ = observe(KEY, c.from_numpy(fn, workers=1), x)
    np.testing.assert_array_equal(x.ravel(), np.arange(6))
    np.testing.assert_array_equal(y.ravel(), 2 * np.arange(6))


def test_streams_are_independent_and_the_same_for_any_workers(run):
    def fn(rng, x):
        return [rng.random(dtype=np.float32), rng.random(), rng.spawn(1)[0].random()]

    x = np.zeros((1000, 3))
    first, *others = (run(c.from_numpy(fn, workers=n), x).y for n in (1, 7, None))
    np.testing.assert_array_equal(others, [first, first])
    assert stats.kstest(first.ravel(), "uniform").pvalue > 1e-4
    correlations = np.corrcoef(np.hstack([first[1:], first[:-1]]).T)
    np.testing.assert_allclose(correlations, np.eye(6), atol=4 / np.sqrt(1000))


def test_fn_may_use_jax_transformations(run):
    weights = jnp.array([2.0, 3.0])

    def fn(rng, x):
        slopes = jax.vmap(jax.grad(lambda x, w: w * jax.nn.relu(x) ** 2))(x, weights)
        return jax.lax.fori_loop(0, 3, lambda i, y: y + weights, slopes)

    np.testing.assert_array_equal(run(c.from_numpy(fn), np.ones((2, 2))).y, [[10, 15]] * 2)


def test_a_sharded_batch_gives_the_same_result(run, rng):
    channel, x = c.from_numpy(lambda rng, x: x + rng.random()), rng.random((4, 2), np.float32)
    mesh = jax.sharding.Mesh(jax.devices()[:2], "devices")
    sharded = jax.device_put(x, jax.NamedSharding(mesh, jax.P("devices")))
    np.testing.assert_array_equal(run(channel, sharded).y, run(channel, x).y)


def test_workers_run_side_by_side():
    everyone = threading.Barrier(4, timeout=30)
    channel = c.from_numpy(lambda rng, x: x + (everyone.wait() if x[0] < 0 else 0), workers=4)
    y, _ = observe(KEY, channel, np.float32([[1], [-1]] * 4))
    assert sorted(y[1::2, 0].tolist()) == [-1, 0, 1, 2]


def test_in_units_converts_in_float64(rng):
    shift, scale = np.array([1e6, 1e-17]), np.array([1e-3, 1e-18])
    channel = c.from_numpy(lambda rng, x: (shift + 2 * (x - shift), x[0]))
    standardised = c.Channel(
        lambda key, x: channel.runner.in_units(shift, scale)(key, x).observation()
    )
    x = rng.normal(size=(5, 2)).astype(np.float32)
    y, latent = jax.jit(lambda x: simulate_batch(KEY, standardised, x))(x)
    np.testing.assert_allclose(y, 2 * x, atol=1e-6)
    np.testing.assert_allclose(latent, 1e6)


def test_shapes_are_found_for_a_function_of_tiny_values(run):
    channel = c.from_numpy(lambda rng, x: rng.poisson(x * 1e23) / 1e23)
    np.testing.assert_allclose(run(channel, np.full((3, 2), 1e-17)).y, 1e-17, rtol=0.01)


def raises(rng, x):
    if x[0] > 9:
        raise KeyError("saturated")
    return x


@pytest.mark.parametrize(
    ("fn", "workers", "message"),
    [
        (raises, 1, r"KeyError: 'saturated'\n  at .*test_simulators.py:\d+: raise KeyError"),
        (raises, 3, "saturated"),
        (lambda rng, x: np.where(x > 9, np.inf, x), 1, r"simulators.py:\d+\) returned NaN.*10 to"),
        (lambda rng, x: (x, np.nan if x[0] > 9 else 0), 1, "returned NaN"),
        (lambda rng, x: x[0] if x[0] > 9 else x, 1, "same shapes on every call"),
    ],
)
def test_a_failure_gives_nan_and_is_raised_once(fn, workers, message):
    channel = c.chain(c.from_numpy(fn, workers=workers), c.from_jax(lambda key, x: x + 1))
    step = jax.jit(lambda x: observe(KEY, channel, x).y)
    assert np.isnan(step(np.float32([[1, 2], [10, 11]]))).all()
    np.testing.assert_array_equal(step(np.ones((2, 2), np.float32)), 2)
    with pytest.raises(InputError, match=message):
        raise_if_failed(channel)
    raise_if_failed(channel)


def test_observe_raises_a_failure():
    with pytest.raises(InputError, match="saturated"):
        observe(KEY, c.from_numpy(raises), np.float32([[1], [10]]))


def test_nan_input_is_not_blamed_on_the_simulator():
    y, _ = observe(KEY, c.from_numpy(raises), np.float32([[np.inf], [1]]))
    np.testing.assert_array_equal(y, [[np.nan], [1]])


def test_ctrl_c_waits_until_the_step_has_ended(run):
    def fn(rng, x):
        if x[0] > 9:
            raise KeyboardInterrupt
        return x

    channel = c.from_numpy(fn)
    assert np.isnan(run(channel, np.full((2, 1), 10.0)).y).all()
    with pytest.raises(KeyboardInterrupt):
        raise_if_failed(channel)


def test_a_jax_simulator_multiplies_in_full_precision():
    def fn(key, x):
        return jnp.convolve(x @ jnp.eye(4), jnp.ones(3), "same")

    def precisions(function, x):
        with jax.default_matmul_precision("bfloat16"):
            return re.findall(
                r"precision=\(Precision\.(\w+)", str(jax.make_jaxpr(function)(KEY, x))
            )

    own = c.Channel(lambda key, x: c.Observation(fn(key, x)))
    assert "HIGHEST" not in precisions(fn, np.ones(4))
    assert precisions(c.from_jax(fn).simulate, np.ones(4)) == ["HIGHEST"] * 2
    assert precisions(lambda key, x: observe(key, own, x), np.ones((1, 4))) == ["HIGHEST"] * 2
