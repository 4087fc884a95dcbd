"""What `identify` finds in black boxes whose truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scsi_jax as scsi
from scsi_jax import channels as c
from scsi_jax.channels.prober import Prober

pytestmark = pytest.mark.brief

X = np.random.default_rng(1).normal(3, 1, (2000, 2))
MATRIX = np.array([[2.0, 0.0], [-1.0, 30.0], [0.5, 0.5]])


def identified(simulate, x=X, structure=None, **options):
    return c.identify(c.from_numpy(simulate, batched=True, structure=structure), x, **options)


def counted(simulate):
    def run(rng, x):
        run.calls += len(x)
        return simulate(rng, x)

    run.calls = 0
    return run


def test_a_linear_instrument_is_measured():
    noise = np.array([[1.0, 0.6, 0], [0.6, 4.0, 0], [0, 0, 0.01]])
    found = identified(
        lambda rng, x: x @ MATRIX.T + rng.multivariate_normal([9, 0, 0], noise, len(x))
    ).linear
    assert_allclose(found.matrix, MATRIX, atol=0.05)
    assert_allclose(found.offset, [9, 0, 0], atol=0.2)
    assert_allclose(np.outer(found.std, found.std) * found.correlation, noise, rtol=0.1)


@pytest.mark.parametrize("power", [1, 0.5])
def test_known_error_bars_are_found_with_their_exact_and_useless_rows(power):
    known = np.random.default_rng(2).choice([0, 0.5, 1e6], X.shape)
    found = identified(lambda rng, x, known: rng.normal(x, known**power), known=known).linear
    assert found.is_identity
    assert (found.std_from, found.std_power) == (0, power)
    assert_allclose(found.std, 1, atol=0.03)


def test_a_mask_without_noise_is_exact_only_once_it_is_declared():
    def simulate(rng, x):
        mask = rng.random(x.shape) < 0.7
        return x * mask, mask

    found = identified(simulate)
    assert (found.linear.mask_from, found.exact) == (0, False)
    assert identified(simulate, structure=c.Structure(masked=True)).exact


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng, x: rng.normal(x + 0.03 * x**2, 0.5),
        lambda rng, x: rng.normal(x + 0.05 * x[:, :1] * x[:, 1:], 0.5),
        lambda rng, x: rng.normal(x, 0.5 + 0.03 * abs(x)),
        lambda rng, x: x + rng.standard_t(15, x.shape),
        lambda rng, x: np.maximum(rng.normal(x, 0.5), 1.0),
        lambda rng, x: rng.poisson(10 * abs(x)) / 10,
        lambda rng, x: (rng.normal(x, 0.5), rng.normal(x, 3)),
    ],
    ids=["bent", "crossed", "growing noise", "tails", "a limit", "counts", "a telling latent"],
)
def test_what_is_nearly_linear_and_gaussian_is_not_taken_for_it(simulate):
    assert identified(simulate).linear is None


@pytest.mark.parametrize(
    ("simulate", "expected"),
    [
        (lambda rng, x: rng.normal(x, 10), (True, False)),
        (lambda rng, x: x + rng.standard_cauchy(x.shape), (True, False)),
        (lambda rng, x: rng.normal(0.8 * x, 0.3).round(3), (True, False)),
        (lambda rng, x: rng.normal((2 * x + x[:, ::-1]) / 3, 0.3), (True, False)),
        (lambda rng, x: rng.poisson(x.clip(0)) * 1.0, (True, True)),
        (lambda rng, x: rng.normal(x, 0.3).clip(4), (True, True)),
        (lambda rng, x: rng.normal(50 * x, 5), (False, False)),
        (lambda rng, x: rng.normal(x + 30, 0.3), (False, False)),
        (lambda rng, x: rng.normal(8 - x, 0.3), (False, False)),
        (lambda rng, x: rng.normal(x[:, ::-1], 0.3), (False, False)),
    ],
)
def test_it_tells_what_a_transport_can_start_from(simulate, expected):
    x = np.random.default_rng(0).multivariate_normal([4, 4], [[1, 0.9], [0.9, 1]], 300)
    found = identified(simulate, x, max_simulations=1100)
    assert (found.like_signal, found.discrete) == expected


@pytest.mark.parametrize(("gain", "expected"), [(1 / 30, True), (10, False)])
def test_images_are_unlike_their_signals_only_in_other_units(gain, expected):
    x = np.random.default_rng(0).random((16, 8, 8))
    assert identified(lambda rng, x: gain * rng.poisson(30 * x.clip(0)), x).like_signal is expected


def test_declared_facts_are_kept_and_not_measured_again():
    simulate, said = counted(lambda rng, x: rng.normal(x, 2)), c.LinearGaussian(std=7)
    found = identified(simulate, structure=c.Structure(linear=said, like_signal=True))
    assert found.linear is said
    assert simulate.calls == 256  # the observations, whose ties would make it discrete


@pytest.mark.parametrize("most", [1, 50, 1100, 5000])
def test_it_keeps_to_the_budget_and_the_bounds(most):
    simulate = counted(lambda rng, x: rng.normal(x, 0.1) / ((x >= 2) & (x <= 4)))
    found = identified(simulate, bounds=(2, 4), max_simulations=most)
    assert simulate.calls <= most
    assert (found.linear is not None) == (most == 5000)


@pytest.mark.parametrize(
    ("channel", "x", "message"),
    [
        (lambda rng, x: x, X[0], "first"),
        (lambda rng, x: x, X * np.nan, "NaN"),
        (lambda rng, x: None, X, "detected none"),
        (lambda rng, x: 1 / 0, X, "ZeroDivisionError"),
        (c.error_bars(), X, "known="),
    ],
)
def test_bad_input_is_explained(channel, x, message):
    with pytest.raises(scsi.InputError, match=message):
        c.identify(channel, x)


def test_a_prober_counts_and_tries_failed_rows_again_with_their_own_facts():
    calls = []

    def simulate(rng, x, known):
        calls.append(rng.random() < 0.2)
        return x + known + (np.nan if calls[-1] else 0), -known

    known, x = np.arange(3.0)[:, None], np.zeros((90, 1))
    prober = Prober(c.from_numpy(simulate, workers=1), 0, known, budget=1000)
    found = prober.complete(x)
    np.testing.assert_array_equal(found.y, np.tile(known, (30, 1)))
    np.testing.assert_array_equal(found.latents["latent"], -found.y)
    assert found.calls == prober.tally.calls == 1000 - prober.left == len(calls)
    assert prober.tally.failed == sum(calls) > 0
    with pytest.raises(scsi.InputError, match="NaN or infinity"):
        Prober(c.from_numpy(lambda rng, x: np.sqrt(x))).complete(np.array([[1.0], [-1.0]]))
