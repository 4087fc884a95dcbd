"""What a fit learns about a black box before it fits a law."""

import jax
import numpy as np
import pytest
from scipy import stats

import scsi_jax as scsi
from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture.additive import hidden_directions, recognise
from scsi_jax.methods.mixture.emulator import dependent_facts, emulate
from scsi_jax.methods.mixture.encoding import fit_output_encoder
from scsi_jax.methods.mixture.rows import Scaling
from scsi_jax.methods.mixture.search import search, sign_symmetries
from scsi_jax.methods.mixture.settings import Settings
from scsi_jax.methods.mixture.simulations import Simulations


def simulations(simulate, x, known=None, **options):
    rng, channel = np.random.default_rng(0), scsi.channels.from_numpy(simulate, batched=True)
    made = simulate(rng, x) if known is None else simulate(rng, x, known)
    y, latents = made if isinstance(made, tuple) else (made, None)
    real = Batch(y, latents={} if latents is None else {"a": latents}, known=known)
    return Simulations(rng, channel, real, **options)


def pairs(simulate, known=None):
    x = np.random.default_rng(1).normal(3, 1, (20_000, 2))
    return simulations(simulate, x, known).run(x)


def scaling(d, low=-np.inf, high=np.inf):
    return Scaling(np.zeros(d), np.ones(d), np.full(d, low), np.full(d, high))


def test_a_sum_hides_the_difference():
    made = pairs(lambda rng, x: rng.normal(x.sum(axis=1, keepdims=True), 0.1))
    ((a, b),) = hidden_directions(recognise(made), made.x)
    assert a == pytest.approx(-b, rel=0.05)


def test_only_a_latent_that_depends_on_the_signal_counts_as_an_output():
    def simulate(rng, x):
        return x, np.column_stack([rng.random(len(x)), abs(x[:, 0] - 3) > rng.random(len(x))])

    assert dependent_facts(pairs(simulate)).tolist() == [False, True]


def test_counts_limits_and_copies_of_a_fact_are_told_apart():
    rng = np.random.default_rng(0)
    limit, z = rng.random((5000, 1)), rng.normal(size=5000)
    y = np.column_stack([rng.poisson(3, 5000), z.clip(0.3), np.maximum(z, limit[:, 0]), z])
    cells = fit_output_encoder(y, limit, y, limit)(y, limit)
    assert (cells.high > cells.low).all(axis=0).tolist() == [True, False, False, False]
    is_special = np.column_stack([0 * z, z < 0.3, z < limit[:, 0], 0 * z])
    np.testing.assert_array_equal(cells.state > 0, is_special)


@pytest.mark.parametrize(
    ("simulate", "middle", "std"),
    [
        (lambda rng, x: rng.normal(10 ** (10 - x.clip(0, 40) / 2.5), 15), 19, 0.8),
        (lambda rng, x: rng.poisson(x.clip(0, 1e9)) * 1.0, 2, 0.6),
        (lambda rng, x: rng.normal(np.log(x.clip(1e-9)), 0.05), 4e5, 5e4),
        (lambda rng, x: rng.normal(np.tanh(300 * x), 0.05), -2e-3, 1e-3),
    ],
    ids=["magnitudes", "counts", "large", "small"],
)
def test_the_signals_are_found_without_bounds(simulate, middle, std):
    x = np.random.default_rng(1).normal(middle, std, (1000, 1))
    *_, (_, pool) = search(simulations(simulate, x), scaling(1))
    low, median, high = (np.quantile(pool, [0.05, 0.5, 0.95]) - middle) / std
    assert -12 < low < -1
    assert abs(median) < 1.5
    assert 1 < high < 12


def test_a_simulator_that_never_matches_asks_for_bounds():
    x = np.random.default_rng(1).normal(123_456, 1, (500, 1))
    made = simulations(lambda rng, x: rng.normal(100 * (abs(x - 123_456) < 5), 1), x)
    with pytest.raises(scsi.InputError, match="bounds="):
        list(search(made, scaling(1)))


def test_a_sign_is_open_unless_the_bounds_settle_it():
    x = np.random.default_rng(1).normal(2, 0.3, (500, 2))
    made = simulations(lambda rng, x: rng.normal(np.column_stack([x[:, 0], x[:, 1] ** 2]), 0.1), x)
    assert np.array_equal(sign_symmetries(made, scaling(2), x), [[1, -1]])
    assert not sign_symmetries(made, scaling(2, low=0), x)


def test_failing_batches_stay_within_the_budget():
    calls = []

    def simulate(rng, x):
        calls.append(len(x))
        return rng.poisson(x) * 1.0

    x = np.random.default_rng(1).normal(2, 1, (3000, 1))
    made = simulations(simulate, abs(x), most=2000)
    calls.clear()
    found = made.run(x)
    assert made.tally.calls == sum(calls) <= 2000
    assert found.failed[found.x[:, 0] < 0].all()
    assert found.detected.any()


def test_the_emulator_learns_counts_and_their_chance_of_detection():
    def simulate(rng, x):
        return scsi.channels.Detected(rng.poisson(x) * 1.0, rng.random(len(x)) < x[:, 0] / 10)

    rng, real = np.random.default_rng(0), Batch(np.arange(12.0)[:, None])
    channel, x = scsi.channels.from_numpy(simulate, batched=True), rng.uniform(0, 10, (60_000, 1))
    units = scaling(1).around(x)
    rows = emulate(
        rng, Settings(), real, Simulations(rng, channel, real).run(x), units, x, 0.5
    ).likelihood(real)
    rate = np.array([2.0, 4.0, 7.0])
    found = np.exp(
        jax.jit(type(rows).log_likelihood)(
            rows, units.standard(rate[None, :, None]).astype(np.float32)
        )
    )
    np.testing.assert_allclose(found, stats.poisson.pmf(real.y, rate) * rate / 10, atol=0.008)
