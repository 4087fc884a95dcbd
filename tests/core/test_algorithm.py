"""The algorithm with a hand-written field and a plain Optax optimiser: no Flax, no config."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scsi_jax as scsi
from scsi_jax import core
from scsi_jax.core.batch import Batch

pytestmark = pytest.mark.brief

KEY = jax.random.key(0)
CHANNEL = scsi.channels.gaussian_noise(1.0)
PARAMS = {"log_variance": jnp.array(1.5)}


def gaussian_drift(params, x, t, condition):
    """The exact drift under unit noise, if the signal is a centred Gaussian."""
    return t[:, None] * x / (jnp.exp(params["log_variance"]) + t[:, None] ** 2)


def observations(key, n, variance=0.5):
    return scsi.Observation(np.sqrt(variance + 1) * jax.random.normal(key, (n, 4)))


def run(algorithm, batch, steps, initial):
    def step(state, key):
        batch_key, step_key = jax.random.split(key)
        return algorithm.step(step_key, state, batch(batch_key))

    @jax.jit
    def train(initial):
        first = algorithm.init(KEY, PARAMS, initial)
        return jax.lax.scan(step, first, jax.random.split(KEY, steps))

    return train(initial)


def first_step(algorithm, params, batch):
    """As one program, which compiles sooner than its operations one by one."""
    return jax.jit(lambda b: algorithm.step(KEY, algorithm.init(KEY, params, b), b))(batch)


@pytest.mark.parametrize(
    ("schedule", "restored"),
    [
        (core.Schedule(pool_draws=256, mixing=1.0), 32),
        (core.Schedule(corruptions=2, mixing=1.0, hold_steps=10), 128),
    ],
    ids=["pool", "no pool and held"],
)
def test_the_fixed_point_is_the_clean_law(schedule, restored):
    """Without mixing, because real pairs would take the drift out of this one-number family."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 2000))
    algorithm = core.self_consistent(core.Regression(gaussian_drift, optimizer), CHANNEL, schedule)
    state, _ = run(algorithm, lambda key: observations(key, restored), 2000, observations(KEY, 512))
    # About 10^5 values set the last iterates, so the observed variance is known to 0.007.
    assert np.exp(state.ema["log_variance"]) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("count", [1, 50])
def test_shrinking_can_spare_the_variance(count):
    """A Gaussian's pull is linear, so none of it is left. A spoilt example spoils no other."""
    y = np.r_[np.full((1, 4), np.inf), np.random.default_rng(0).normal(size=(count, 4))].astype("f")
    model = KEY, core.Transport(), gaussian_drift, PARAMS, CHANNEL, scsi.Observation(y)
    ways = {}, {"shrink": 0.5}, {"shrink": 0.5, "keep_spread": True}
    x, pulled, kept = np.array(jax.jit(lambda: [core.restore(*model, **w)[1:] for w in ways])())
    assert_allclose(pulled, (x + y[1:] / (1 + np.exp(-1.5))) / 2, atol=1e-5)
    assert_allclose(kept - kept.mean(axis=0), x - x.mean(axis=0), atol=1e-5)


def test_jitter_is_as_strong_where_the_transport_barely_moves():
    y = jax.device_get(observations(KEY, 5000))
    model = jax.random.key(1), core.Transport(), gaussian_drift, PARAMS, CHANNEL, y
    x, jittered = np.array(jax.jit(lambda: [core.restore(*model, jitter=j) for j in (0, 0.1)])())
    assert (jittered - x)[abs(y.y) < 0.3].std() == pytest.approx(0.1 * (y.y - x).std(), rel=0.05)


def test_the_oracle_learns_the_variance_of_its_clean_examples():
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
    algorithm = core.supervised(core.Regression(gaussian_drift, optimizer), CHANNEL)
    state, _ = run(algorithm, lambda key: 0.5 * jax.random.normal(key, (256, 4)), 1000, None)
    assert np.exp(state.ema["log_variance"]) == pytest.approx(0.25, abs=0.015)


def test_a_pool_of_given_examples_learns_from_few_simulations_of_which_some_fail():
    def simulate(key, x):
        y = x + jax.random.normal(key, x.shape)
        return scsi.Observation(
            jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < 0.1, jnp.nan, y)
        )

    regression = core.Regression(gaussian_drift, optax.adam(optax.cosine_decay_schedule(0.05, 500)))
    algorithm = core.supervised(regression, scsi.Channel(simulate), pool_draws=256)
    first = 0.5 * jax.random.normal(jax.random.key(1), (4096, 4))
    state, info = run(algorithm, lambda key: 0.5 * jax.random.normal(key, (4, 4)), 500, first)
    assert info.finite.all()
    assert np.exp(state.ema["log_variance"]) == pytest.approx(0.25, abs=0.03)


def test_restoring_weights_are_held_for_the_given_number_of_steps():
    regression = core.Regression(gaussian_drift, optax.sgd(1.0))
    algorithm = core.self_consistent(regression, CHANNEL, core.Schedule(hold_steps=3))
    batch, step = observations(KEY, 8), jax.jit(algorithm.step)
    states = [algorithm.init(KEY, PARAMS, batch)]
    for i in range(7):
        states.append(step(jax.random.key(i), states[-1], batch)[0])
    for i, state in enumerate(states[1:]):
        chex.assert_trees_all_equal(state.frozen, states[i - i % 3].params)


def test_one_pair_in_ten_keeps_its_real_observation_and_latent():
    """Real observations end at 1 with latent 0, simulated ones at 3 with latent 1."""
    channel = scsi.Channel(lambda key, x: scsi.Observation(x + 2, jnp.ones(())))
    batch = scsi.Observation(jnp.ones((20_000, 1)), jnp.zeros(20_000))
    losses = {}
    for slope in (0.0, 2.0):
        regression = core.Regression(
            lambda params, x, t, latent, slope=slope: slope * latent[:, None], optax.sgd(0.0)
        )
        algorithm = core.self_consistent(regression, channel, core.Schedule(mixing=0.9))
        losses[slope] = first_step(algorithm, PARAMS, batch)[1].loss
    assert losses[0.0] == pytest.approx(0.9 * 2**2, abs=4 * 4 * np.sqrt(0.09 / 20_000))
    assert losses[2.0] == pytest.approx(0, abs=1e-6)


def test_a_non_finite_step_changes_neither_the_weights_nor_the_pool():
    regression = core.Regression(gaussian_drift, optax.adam(0.1))
    broken = scsi.Channel(lambda key, x: scsi.Observation(x / 0))
    algorithm = core.self_consistent(regression, broken, core.Schedule(pool_draws=8))
    before = algorithm.init(KEY, PARAMS, observations(KEY, 8))
    spoilt = scsi.Observation(jnp.full((2, 4), jnp.nan))
    after, info = jax.jit(algorithm.step)(KEY, before, spoilt)
    assert not info.finite
    assert_array_equal(after.step, 1)
    chex.assert_trees_all_close(after._replace(step=before.step), before)


def test_the_moving_average_follows_its_definition():
    regression = core.Regression(gaussian_drift, optax.sgd(1.0), ema_decay=0.05)
    algorithm = core.supervised(regression, CHANNEL)
    state, _ = first_step(algorithm, PARAMS, np.ones((8, 4), "f"))
    assert state.params["log_variance"] != 1.5
    assert_allclose(
        state.ema["log_variance"], 0.05 * 1.5 + 0.95 * state.params["log_variance"], 1e-6
    )


@pytest.mark.parametrize("dynamics", ["sde", "sde_separate"])
def test_the_noise_in_an_sdes_target_cancels_in_the_gradient(dynamics):
    """With x0 = x1 and a constant field, the mean of z is all that could move the weights."""

    def constant(params, x, t, condition):
        field = jnp.broadcast_to(params, x.shape)
        return field if dynamics == "sde" else (field, field)

    transport = core.Transport(core.noisy_interpolant(0.05), dynamics)
    regression = core.Regression(constant, optax.sgd(1.0), transport=transport)
    algorithm = core.supervised(regression, scsi.channels.from_jax(lambda key, x: x))
    x = jnp.ones((16, 4))
    state, info = first_step(algorithm, jnp.zeros(4), x)
    assert info.loss > 0.5
    assert_allclose(state.params, 0, atol=1e-6)


@pytest.mark.parametrize("momentum", [0.0, 0.5])
def test_rounds_follow_the_gaussian_closed_form(momentum):
    """A round takes ``v`` to ``v (s + 1) / (v + 1)``, from weights that momentum has pushed on."""
    schedule = core.Schedule(mixing=1.0, hold_steps=40, momentum=momentum)
    regression = core.Regression(gaussian_drift, optax.sgd(4.0), endpoint_share=0.0)
    algorithm = core.self_consistent(regression, CHANNEL, schedule)
    state, _ = run(algorithm, lambda key: observations(key, 2048), 3 * 40, observations(KEY, 8))
    old = new = 1.5
    for _ in range(3):
        v = np.exp(new + momentum * (new - old))
        old, new = new, np.log(v * 1.5 / (v + 1))
    assert state.params["log_variance"] == pytest.approx(new, abs=0.1)  # the two differ by 0.29


def test_filled_values_count_less_wherever_a_flip_takes_them():
    """The drift is a constant, so the loss is the weighted mean square of that constant."""
    mask, constant = jnp.array([[1.0, 0.0, 0.0]] * 4), jnp.array([1.0, 2.0, 3.0])
    channel = scsi.Channel(lambda key, x: Batch(x, mask=jnp.ones(3)))
    regression = core.Regression(lambda params, x, t, _: params + 0 * x, optax.sgd(0.0))
    schedule = core.Schedule(mixing=1.0, filled_weight=0.1)
    algorithm = core.self_consistent(regression, channel, schedule, lambda key, x: x[:, ::-1])
    batch = Batch(jnp.zeros((4, 3)), mask=mask)
    _, info = first_step(algorithm, constant, batch)
    assert info.loss == pytest.approx((0.1 * 1 + 0.1 * 4 + 9) / 3)


def test_a_plain_function_and_a_bare_array_are_refused_with_the_remedy():
    regression, batch = core.Regression(gaussian_drift, optax.sgd(0.1)), observations(KEY, 8)
    plain = core.self_consistent(regression, lambda rng, x: x, core.Schedule(pool_draws=8))
    with pytest.raises(scsi.InputError, match="from_numpy"):
        plain.init(KEY, PARAMS, batch)
    algorithm = core.self_consistent(regression, CHANNEL, core.Schedule())
    with pytest.raises(scsi.InputError, match=r"scsi.Observation\(y\)"):
        algorithm.step(KEY, algorithm.init(KEY, PARAMS, batch), batch.y)
