"""Channels as functions of NumPy rows: known facts, selection and failures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import scsi_jax as scsi
from scsi_jax import channels as c
from scsi_jax.channels.simulators import as_channel
from scsi_jax.channels.simulators.known import require_known, takes_known
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.channels.simulators.validation import probe
from scsi_jax.core.channel import simulate_batch

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)
X = np.arange(-3.0, 5).reshape(8, 1)
WRAPS = [
    pytest.param(lambda fn, w=wrap, b=batched: w(fn, batched=b), id=f"{wrap.__name__}-{batched}")
    for wrap in (c.from_numpy, c.from_jax)
    for batched in (False, True)
]


@pytest.mark.parametrize("wrap", WRAPS)
def test_known_facts_and_selection_keep_their_rows(wrap):
    def fn(_, x, known):
        return c.Detected((x * known["gain"], {"twice": 2 * x}), x[..., 0] > 0)

    known = {"gain": 10 + X}
    expected = np.where(X > 0, X * (10 + X), np.nan)
    for channel in (wrap(fn), c.chain(wrap(fn), c.gaussian_noise(0))):
        rows = simulate_rows(channel, X, 0, known)
        np.testing.assert_array_equal(rows.y, expected)
        np.testing.assert_array_equal(rows.latents["twice"], np.where(X > 0, 2 * X, np.nan))
        np.testing.assert_array_equal(rows.detected, X[:, 0] > 0)
        assert (rows.calls, rows.failed.any(), rows.error) == (8, False, None)
        np.testing.assert_array_equal(scsi.observe(KEY, channel, X, known=known).y, expected)


def test_none_is_not_detected_and_no_call_is_hidden():
    seen = []

    def fn(rng, x):
        seen.append(x[0])
        return x + 1e-12 if x[0] > 0 else None

    channel = c.from_numpy(fn, workers=1)
    rows = simulate_rows(channel, X, 0)
    assert seen == X[:, 0].tolist()
    np.testing.assert_array_equal(rows.y, np.where(X > 0, X + 1e-12, np.nan))
    np.testing.assert_array_equal(scsi.observe(KEY, channel, X).y, rows.y)
    assert not simulate_rows(channel, -abs(X), 0).detected.any()
    with pytest.raises(scsi.InputError, match="for each of 8 examples"):
        scsi.observe(KEY, channel, -abs(X))


def test_compiled_training_refuses_a_selection_that_it_would_ignore():
    channel = c.from_jax(lambda key, x: c.Detected(x, x[0] > 0))
    with pytest.raises(scsi.InputError, match="undetected examples"):
        simulate_batch(KEY, channel, jnp.asarray(X))


@pytest.mark.parametrize(
    ("channel", "calls"),
    [
        (c.from_numpy(lambda rng, x: x + 0 * rng.poisson(x)), 8),
        (c.from_numpy(lambda rng, x: x + 0 * rng.poisson(x), batched=True), 16),
        (c.from_numpy(lambda rng, x: x + 0 * np.sqrt(x), batched=True), 8),
        (c.from_jax(lambda key, x: x + 0 * jnp.sqrt(x)), 8),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_failures_are_raised_or_counted(channel, calls):
    rows = simulate_rows(channel, X, 0, strict=False)
    np.testing.assert_array_equal(rows.failed, X[:, 0] < 0)
    np.testing.assert_array_equal(rows.y, np.where(X < 0, np.nan, X))
    assert rows.calls == calls
    assert "test_rows.py" in str(rows.error)
    with pytest.raises(scsi.InputError, match=r"test_rows\.py"):
        simulate_rows(channel, X, 0)


def test_a_batch_fails_whole_without_retries():
    channel = c.from_numpy(lambda rng, x: rng.poisson(x), batched=True)
    rows = simulate_rows(channel, X, 0, strict=False, retry=False)
    assert (rows.failed.all(), rows.calls) == (True, 8)


@pytest.mark.parametrize(
    "channel",
    [
        c.gaussian_noise(1),
        c.from_numpy(lambda rng, x: x + rng.normal(size=x.shape)),
        c.from_numpy(lambda rng, x: x + rng.normal(size=x.shape), batched=True),
        c.Channel(lambda key, x: c.Observation(x + jax.random.normal(key, x.shape))),
    ],
)
def test_noise_is_fresh_in_each_block_and_follows_the_seed(channel):
    first, again, other = (simulate_rows(channel, np.zeros((9000, 1)), s).y for s in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    both = np.concatenate([first, other]).ravel()
    assert len(np.unique(both)) > 0.99 * len(both)
    assert stats.kstest(both, "norm").pvalue > 1e-4
    assert simulate_rows(channel, np.zeros((0, 1)), 0).y.shape == (0, 1)


def test_a_jax_channel_is_traced_once():
    traces = []
    channel = c.from_jax(lambda key, x: traces.append(1) or x)
    for count in (3, 5000):
        simulate_rows(channel, np.zeros((count, 2)), count)
    assert len(traces) == 1


@pytest.mark.versions
def test_a_chain_multiplies_its_last_masks():
    shift = c.from_numpy(lambda rng, x: (x + 1, 7))
    channel = c.chain(shift, c.random_mask(0.5), c.random_mask(0.5), c.gaussian_noise(0.01))
    rows = simulate_rows(channel, np.zeros((2000, 2)), 0)
    assert rows.mask.mean() == pytest.approx(0.25, abs=0.03)
    np.testing.assert_allclose(rows.y, rows.mask, atol=0.06)
    assert not rows.y[rows.mask == 0].any()
    np.testing.assert_array_equal(rows.latents["latent"], 7)


def test_who_takes_known():
    built = c.from_jax(lambda key, x, known: x + known)
    np.testing.assert_array_equal(simulate_rows(built, X, 0, X).y, 2 * X)
    optional = c.from_numpy(lambda rng, x, known=1: x + known)
    np.testing.assert_array_equal(simulate_rows(optional, X, 0).y, X + 1)
    np.testing.assert_array_equal(simulate_rows(optional, X, 0, X).y, 2 * X)
    assert takes_known(c.from_jax(jax.jit(lambda key, x, known: x)))
    setting = c.from_numpy(lambda rng, x, std=1: x)
    with pytest.raises(scsi.InputError, match="takes no known="):
        require_known(setting, X)
    for channel in (built, c.error_bars(), c.from_numpy(lambda rng, x, sigma: x)):
        with pytest.raises(scsi.InputError, match="Give them as known="):
            simulate_rows(channel, X, 0)
        with pytest.raises(scsi.InputError, match="Give them as known="):
            simulate_batch(KEY, channel, jnp.asarray(X))
        with pytest.raises(scsi.InputError, match="one row for each"):
            simulate_rows(channel, X, 0, X[:3])


def test_a_numpy_simulator_may_be_given_words_and_may_change_its_facts():
    def fn(rng, x, known):
        known["offset"] += 1
        return x + known["offset"] * (known["band"] == "g")

    known = {"band": np.array(["g", "r"]), "offset": np.ones((2, 1))}
    assert simulate_rows(c.from_numpy(fn), np.zeros((2, 1)), 0, known).y.tolist() == [[2], [0]]
    np.testing.assert_array_equal(known["offset"], 1)


def test_plain_functions_become_channels():
    for fn in (lambda rng, x: x + rng.integers(1, 2), lambda key, x: x + key.size):
        np.testing.assert_array_equal(simulate_rows(as_channel(fn), X, 0).y, X + 1)
    channel = c.gaussian_noise(1)
    assert as_channel(channel) is channel
    for wrong in (c.random_mask, 0.5):
        with pytest.raises(scsi.InputError, match="Call a factory"):
            as_channel(wrong)


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.versions
def test_compiled_code_hands_over_the_known_facts(wrap):
    channel = wrap(lambda _, x, known: x * known["gain"] + known["trials"])
    known, keys = {"gain": 10 + X, "trials": np.arange(8)[:, None]}, jax.random.split(KEY, 8)
    probe(channel, X, known=known)
    y = jax.jit(jax.vmap(channel.runner.draw_given))(keys, X, known).y
    np.testing.assert_array_equal(y, X * (10 + X) + known["trials"])
    with pytest.raises(scsi.InputError, match="NaN or inf"):
        probe(channel, X, known=known | {"gain": np.nan * X})


def test_a_host_counts_its_calls_and_leaves_known_facts_in_their_units():
    seen = []
    channel = c.from_numpy(lambda rng, x, known: seen.append(x) or x + known, workers=2)
    draw = channel.runner.in_units(np.array(5), np.array(2))
    y = jax.jit(jax.vmap(draw))(jax.random.split(KEY, 8), X, X).y
    np.testing.assert_array_equal(y, X + X / 2)
    simulate_rows(channel, X, 0, X)
    assert channel.runner.calls == len(seen) > 16


def test_training_tries_a_failed_example_again_with_fresh_noise():
    channel = c.from_numpy(lambda rng, x: x if rng.random() < 0.8 else 1 / 0, workers=1)
    x, draw = np.tile(X, (8, 1)), channel.runner.in_units(0.0, 1.0)
    np.testing.assert_array_equal(jax.jit(jax.vmap(draw))(jax.random.split(KEY, 64), x).y, x)
    tally = channel.runner.hosts[0].tally
    assert 0 < tally.failed <= tally.calls - len(x)
    assert "ZeroDivisionError" in str(tally.error)
