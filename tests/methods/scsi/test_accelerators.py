"""Gradient accumulation, the guard on the weights, and lowering for devices that are not here."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax import channels
from scsi_jax.compiling import jit_once
from scsi_jax.core import edm
from scsi_jax.core import regression as regress
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import simulate_batch
from scsi_jax.core.regression import Pairs, Regression
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.flows.generative import GenerativeFlow
from scsi_jax.methods.scsi.flows.lifted import LiftedFlow
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training.job import self_consistent_job
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import trace_schema
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import Units

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)
SHAPE, UNITS = (8, 8, 3), Units(np.zeros(()), np.ones(()))
WEIGHTS = np.array([0.5, -1.0, 2.0], np.float32)
PAIRS = Pairs(*np.random.default_rng(0).standard_normal((3, 12, 3), np.float32))
OPTIONS = {"network.precision": "bfloat16", "network.remat": True, "train.microbatches": 2}


def linear(params, x, t, condition):
    return params * x + t[:, None] * condition


def one_step(apply=linear, optimizer=None, **options):
    regression = Regression(apply, optimizer or optax.sgd(1.0), **options)
    return jit_once(lambda w: regress.update(KEY, regression, regress.init(regression, w), PAIRS))(
        WEIGHTS
    )


@pytest.mark.parametrize(
    ("microbatches", "size", "emphasis"), [(3, 4, None), (5, 2, edm.EMPHASIS), (99, 1, None)]
)
def test_microbatches_take_the_step_of_the_whole_batch(microbatches, size, emphasis):
    def apply(params, x, t, condition):
        assert len(x) == len(t) == len(condition) == size
        return linear(params, x, t, condition)

    (state, info), (expected, expected_info) = (
        one_step(apply, microbatches=microbatches, emphasis=emphasis),
        one_step(emphasis=emphasis),
    )
    assert_allclose(state.params, expected.params, rtol=1e-5, atol=1e-6)
    assert_allclose(info, expected_info, rtol=1e-5)


def test_each_microbatch_has_its_own_dropout():
    def train_apply(params, x, t, condition, key):
        return x + params * (jnp.arange(3) == jax.random.randint(key, (), 0, 3))

    state, _ = one_step(train_apply=train_apply, microbatches=6)
    assert np.sum(state.params != WEIGHTS) > 1  # one key would reach one weight


def test_an_update_that_overflows_is_dropped():
    state, info = one_step(optimizer=optax.chain(optax.adam(1e30), optax.scale(1e30)))
    assert np.isfinite([info.loss, info.gradient_norm]).all()
    assert not info.finite
    assert_array_equal(state.params, WEIGHTS)
    assert_allclose(state.ema, WEIGHTS, rtol=1e-6)
    assert optax.tree.get(state.opt_state, "count") == 0


@pytest.mark.parametrize(
    ("key", "value"),
    [("network.precision", "float8"), ("network.remat", "no"), ("train.microbatches", 0)],
)
def test_a_bad_option_is_named(key, value):
    with pytest.raises(InputError, match=f"{key} is"):
        Recipe().override({key: value})


def make_flow(network, channel, kind=Flow, **fields):
    recipe = Recipe().override(
        {"network.name": network, "network.width": 8, "network.dropout": 0.1}
        | {"network.depth": 1 if network == "unet" else 2}
        | {"train.batch_size": 8, "schedule.renewal": 0.25, "schedule.turnover": 4}
        | OPTIONS
    )
    schema = trace_schema(channel, SHAPE)
    return kind(recipe, channel, schema, UNITS, (UNITS,) * len(schema.drawn), **fields)


@pytest.mark.parametrize(
    ("kind", "fields"),
    [(GenerativeFlow, {}), (LiftedFlow, {"signal": Space((4, 4, 3)), "y_units": UNITS})],
    ids=["generator", "posterior"],
)
@pytest.mark.parametrize("network", ["mlp", "compact"])
def test_samplers_take_the_options(network, kind, fields):
    flow = make_flow(network, channels.gaussian_noise(0.1), kind, **fields)
    params, (x, batch) = jax.eval_shape(flow.init, KEY), flow.example()
    jaxpr = jax.make_jaxpr(flow.apply)(params, x, jnp.zeros(1), batch)
    assert re.search(r"remat.*bf16", str(jaxpr), re.DOTALL)
    assert {a.dtype.name for a in (*jax.tree.leaves(params), *jaxpr.out_avals)} == {"float32"}


def test_the_pooled_step_of_a_unet_exports_for_cuda_and_tpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    flow = make_flow("unet", channels.gaussian_noise(0.5))
    job = self_consistent_job(flow, Observations(Batch(np.ones((8, *SHAPE))), flow.schema), 0)
    params, pool = jax.eval_shape(flow.init, KEY), job.read(np.arange(job.initial_rows))
    state = jax.eval_shape(job.algorithm.init, KEY, params, pool)
    exported = jax.export.export(job.compiled, platforms=("cuda", "tpu"))(state, job.batches(0), 1)
    text = exported.mlir_module()
    assert set(re.findall(r"stablehlo\.convolution.*x(\w+)>", text)) == {"bf16"}
    assert "callback" not in text
    assert "bfloat16" not in {a.dtype.name for a in exported.out_avals}


@pytest.mark.versions
@pytest.mark.usefixtures("two_cpu_devices")
def test_the_accelerators_way_to_the_host_gives_the_cpus_result(monkeypatch):
    """JAX lowers a callback only for a device that is present, so this runs it on the CPU."""
    x = np.random.default_rng(0).random((2, *SHAPE), np.float32)

    def compress():
        traced = jit_once(lambda x: simulate_batch(KEY, channels.jpeg(10, 90), x).y).trace(x)
        return "pure_callback" in str(traced.jaxpr), traced.lower().compile()(x)

    portable, expected = compress()
    assert not portable
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    portable, found = compress()
    assert portable
    assert_array_equal(found, expected)
