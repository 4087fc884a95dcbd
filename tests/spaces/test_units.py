"""Standard units, and values that lie beyond single precision."""

import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import scsi_jax as scsi
from scsi_jax import channels
from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture.additive import recognise
from scsi_jax.methods.mixture.rows import Scaling, is_same
from scsi_jax.methods.mixture.search import sign_symmetries
from scsi_jax.methods.mixture.simulations import Pairs, Simulations
from scsi_jax.spaces.precision import exceeds_float32
from scsi_jax.spaces.units import measure_units

JULIAN = 2_460_000.0
OFFSETS = st.floats(-1e8, 1e8)  # in units of the spread
SCALES = st.integers(-25, 25).map(lambda power: 10.0**power)


def noise(scale):
    return lambda rng, x: x + 0.5 * scale * rng.normal(size=x.shape)


def test_units_go_there_and_back():
    x = np.random.default_rng(0).normal([JULIAN, -3], [1, 20], (500, 2))
    units = measure_units(x, per_value=True)
    assert_allclose(units.standardise(x), stats.zscore(x), atol=1e-6)
    assert_allclose(units.unstandardise(units.standardise(x, None)), x, rtol=1e-14)


@pytest.mark.parametrize("level", [0, 30, -900, 1100, -JULIAN])
def test_float32_is_exceeded_where_it_rounds_by_a_ten_thousandth_of_the_spread(level):
    x = np.random.default_rng(0).normal(level, 1, 1000)
    error = abs(x.astype(np.float32) - x).max()
    assert error > 3.5e-5 if exceeds_float32(level, 1) else error < 3.5e-5
    assert exceeds_float32(0, np.array([1e-36, 1e-20, 1e36])).tolist() == [True, False, True]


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
