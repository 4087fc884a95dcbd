"""What the gated network's flows, shifts and the report's budget do, with no training."""

import io

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from scipy import stats

import scsi_jax as scsi
from scsi_jax.core.batch import Batch, named
from scsi_jax.methods.scsi import preparation
from scsi_jax.methods.scsi.defaults import default_recipe
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.training import forecast
from scsi_jax.methods.scsi.training.augmentation import augmentation
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.schema import trace_schema
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import Units

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)
NOISE = scsi.channels.gaussian_noise(0.1)
UNITS = Units(np.zeros(()), np.ones(()))


def flow_of(channel, shape, overrides, *fact_units):
    recipe = Recipe().override(overrides)
    return Flow(recipe, channel, trace_schema(channel, shape), UNITS, fact_units)


def test_beyond_the_trained_qualities_the_drift_falls_with_the_codecs_steps():
    channel = scsi.channels.chain(scsi.channels.jpeg(10, 30), scsi.channels.gaussian_noise(0.01))
    network = {"network.name": "gated", "network.width": 4, "network.depth": 1}
    quality = Units(np.array(20.0), np.array(6.0))
    flow = flow_of(channel, (8, 8, 1), network | {"network.precondition": True}, quality)
    rng, qualities = np.random.default_rng(0), np.array([40, 70, 100])
    params = jax.tree.map(lambda a: rng.normal(size=a.shape) / 5, jax.eval_shape(flow.init, KEY))
    x = np.repeat(rng.normal(size=(1, 8, 8, 1)), 3, axis=0)
    b = jax.jit(flow.apply)(params, x, np.ones(3), Batch(x, latents=named(1.0 * qualities)))

    def step(quality):
        Image.new("L", (8, 8)).save(file := io.BytesIO(), "JPEG", quality=int(quality))
        return np.mean(Image.open(file).quantization[0])

    sizes = np.array([step(q) / step(50) + 0.1 for q in qualities])
    assert_allclose(b.std(axis=(1, 2, 3)) / b[0].std(), sizes / sizes[0], atol=0.02)


def test_a_network_is_told_the_cosines_and_sines_of_a_uniform_angle():
    channel, angles = scsi.channels.motion_blur(3), np.linspace(-3, 3, 7)
    units = Units(np.zeros(()), np.array(stats.uniform(-np.pi, 2 * np.pi).std()))
    batch = Batch(np.zeros((7, 8, 8, 1)), latents=named(angles, "angle"))
    conditions = [
        flow_of(channel, (8, 8, 1), {"network.harmonics": n}, units)._condition(batch).vector
        for n in (0, 2)
    ]
    waves = [wave(k * angles) for wave in (np.cos, np.sin) for k in (1, 2)]
    assert_allclose(conditions[0].ravel(), angles / units.scale, atol=1e-6)
    assert_allclose(conditions[1], np.column_stack([conditions[0], *waves]), atol=1e-5)


@pytest.mark.parametrize("shape", [(9,), (9, 2), (5, 6), (5, 6, 3)], ids=str)
def test_shifts_are_all_the_windows_of_the_mirrored_example(shape):
    x = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    axes = 1 if shape[0] == 9 else 2
    padded = np.pad(x, [(1, 1)] * axes + [(0, 0)] * (len(shape) - axes), "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, shape).reshape(-1, *shape)
    flow = flow_of(scsi.channels.gaussian_noise(1.0), shape, {"train.shift": 1})
    found = jax.jit(augmentation(flow))(KEY, np.repeat(x[None], 200, axis=0))
    assert {np.asarray(a).tobytes() for a in found} == {w.tobytes() for w in windows}


def test_the_report_of_a_large_network_is_in_proportion_to_its_training(monkeypatch):
    monkeypatch.setattr(forecast, "flops_per_call", lambda flow: 1e10)
    weights = [np.broadcast_to(0.0, 30_000_000)]

    def count(steps):
        flow = flow_of(scsi.channels.gaussian_noise(1.0), (32, 32, 3), {"train.steps": steps})
        return forecast.restorable(flow, weights, 10_000)

    calls = 16 + 4, 3 * 128 + 16 * 8  # for an example of the report, and in a step
    assert count(1) == 2e12 / 1e10 / calls[0]
    assert count(1000) == 0.1 * 1000 * calls[1] / calls[0]
    assert count(50_000) == 10_000


def test_a_fit_checks_no_more_rows_than_it_can_afford(tiny_budget, monkeypatch):
    monkeypatch.setattr("scsi_jax.methods.scsi.law.restorable", lambda flow, params, wanted: 0)
    y = np.random.default_rng(0).normal(size=(1000, 2))
    model = scsi.fit(y, scsi.channels.gaussian_noise(0.5), steps=4, progress=False)
    assert len(model.law.last_comparison[0].y) == 16


@pytest.mark.parametrize(
    ("stages", "weight"),
    [((), 0.1), ((NOISE,), 0.1), ((scsi.channels.gaussian_blur(1.0), NOISE), 1.0)],
    ids=["alone", "noise", "blur"],
)
def test_filled_pixels_count_less_where_the_seen_ones_show_the_signal(stages, weight):
    channel = scsi.channels.chain(*stages, scsi.channels.random_mask(0.5))
    mask = preparation._kind_of_mask(channel)
    assert default_recipe(Space((8, 8, 1)), 50, {}, mask).schedule.filled_weight == weight


@pytest.mark.parametrize(
    ("best", "given", "rate"), [(30, None, 7e-3), (100, None, 2.8e-3), (100, 0.01, 0.01)]
)
@pytest.mark.usefixtures("two_cpu_devices")
def test_a_wide_range_of_qualities_lowers_the_default_learning_rate(best, given, rate):
    """The codec's steps at quality 10 are 2 times those at 20, and 5 times those at 55."""
    y, qualities = np.random.default_rng(0).random((4, 8, 8, 1)), np.array([10.0, 15, 20, 30])
    channel = scsi.channels.jpeg(10, best)
    observations = Observations.of(
        Batch(y, latents=named(qualities, "quality")), trace_schema(channel, y.shape[1:])
    )
    flow = preparation.prepare(observations, channel, {"train.learning_rate": given}, 0)
    assert flow.recipe.train.learning_rate == pytest.approx(rate, rel=0.05)
