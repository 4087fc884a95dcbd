"""Shifting and rescaling the data and the simulator together shifts and rescales the answer."""

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture.additive import recognise
from scsi_jax.methods.mixture.rows import Scaling, is_same
from scsi_jax.methods.mixture.search import sign_symmetries
from scsi_jax.methods.mixture.simulations import Pairs, Simulations

JULIAN = 2_460_000.0
OFFSETS = st.floats(-1e8, 1e8)  # in units of the spread
SCALES = st.integers(-25, 25).map(lambda power: 10.0**power)


def noise(scale):
    return lambda rng, x: x + 0.5 * scale * rng.normal(size=x.shape)


def answers(model, y, shift, scale):
    """The means and the samples, back in the units of the clusters."""
    return [(estimate(y) - shift) / scale for estimate in (model.posterior_mean, model.restore)]


@pytest.fixture(scope="module")
def mixture(clusters):
    return scsi.fit(clusters[1], noise(1), progress=False)


@settings(max_examples=2)
@given(OFFSETS, SCALES)
@example(JULIAN, 1.0)
def test_a_mixture_follows_the_units(clusters, mixture, offset, scale):
    y = scale * (clusters[1] + offset)
    model = scsi.fit(y, noise(scale), progress=False)
    assert_allclose(
        answers(model, y, scale * offset, scale), answers(mixture, clusters[1], 0, 1), atol=0.01
    )
    # Under one cluster alone it would be 0.447, and a row between the two has more doubt.
    assert 0.44 < model.posterior_std(y).mean() / scale < 0.47


def test_a_network_follows_the_units_and_keeps_its_bounds(clusters, short_training):
    found = []
    for shift, scale in ((0, 1), (JULIAN * 1e-20, 1e-20)):
        y, (low, high) = shift + scale * clusters[1], shift + scale * np.array([-4, 7])

        def simulate(rng, x, low=low, high=high, scale=scale):
            assert np.all((low <= x) & (x <= high))
            return noise(scale)(rng, x)

        model = scsi.fit(y, simulate, bounds=(low, high), **short_training)
        found.append(answers(model, y, shift, scale))
    assert_allclose(*found, atol=0.01)
    assert np.std(found[1][0] - clusters[0]) < 0.49


def pairs_of(x, y):
    return Pairs(x, Batch(y), np.ones(len(x), bool), np.zeros(len(x), bool))


@given(OFFSETS, SCALES)
@example(JULIAN, 1.0)
def test_noise_is_recognised_beside_any_offset(offset, scale):
    rng = np.random.default_rng(0)
    x, z = scale * (offset + rng.normal(size=(2000, 2))), scale * rng.normal(size=(2000, 2))
    sensor = recognise(pairs_of(x, x + [0.5, 0] * z))
    assert sensor.is_identity
    assert_allclose(sensor.std / scale, [0.5, 0], atol=0.03)
    assert not recognise(pairs_of(x, x + 0.5 * z + scale)).is_identity
    assert recognise(pairs_of(x, x + scale * rng.laplace(size=x.shape))) is None


def test_rounding_to_float32_is_no_noise():
    x = 100 + np.random.default_rng(0).normal(size=(2000, 1))
    sensor = recognise(pairs_of(x, x.astype(np.float32).astype(float)))
    assert (sensor.is_identity, sensor.std) == (True, 0)


def test_a_value_is_at_a_limit_only_if_it_is_that_limit_rounded():
    assert is_same(np.float64(np.float32(0.3)), 0.3, 1.0)
    assert is_same(0.3, np.float64(np.float32(0.3)), 1.0)
    assert is_same(np.float64(np.float32(JULIAN + 0.3)), JULIAN + 0.3, 1.0)
    assert not is_same(JULIAN + 0.1, JULIAN, 1.0)


@pytest.mark.parametrize(("response", "count"), [(np.positive, 0), (np.square, 1)])
def test_an_offset_hides_no_sign(response, count):
    rng = np.random.default_rng(0)
    channel = channels.from_numpy(lambda rng, x: JULIAN + response(x) + rng.normal(size=1))
    simulations = Simulations(rng, channel, Batch(np.full((20, 1), JULIAN)))
    frame = Scaling(np.zeros(1), np.ones(1), np.full(1, -np.inf), np.full(1, np.inf))
    assert len(sign_symmetries(simulations, frame, rng.normal(size=(50, 1)))) == count


@pytest.mark.parametrize(
    "channel",
    [
        channels.gaussian_noise(0.01),
        channels.from_numpy(noise(0.02)),
        channels.from_jax(lambda key, x: x + 0.01 * jax.random.normal(key, x.shape)),
    ],
    ids=["built in", "NumPy", "JAX"],
)
@pytest.mark.versions
def test_observing_dates_keeps_their_fractions(channel):
    x = JULIAN + np.random.default_rng(0).random((2000, 1))
    y, _ = scsi.observe(jax.random.key(0), channel, x)
    assert np.std(y - x) == pytest.approx(0.01, rel=0.08)
