"""The masking interpolant, against laws that are small enough to enumerate."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

from scsi_jax import core
from scsi_jax.core import discrete
from scsi_jax.core.channel import Channel, Observation

STATES = np.array(list(itertools.product(range(3), repeat=3)))
LAW = np.random.default_rng(0).dirichlet(np.full(len(STATES), 0.4))
DRAWS = 40_000


def conditionals(log_weights, x):
    """The exact law of each value, from a weight for each state, given what ``x`` reveals."""
    agrees = (jnp.isnan(x)[:, None] | (x[:, None] == STATES)).all(axis=-1)
    chances = jax.nn.softmax(jnp.where(agrees, log_weights, -1e9))
    return core.Conditionals(jnp.log(jnp.einsum("ns,sik->nik", chances, np.eye(3)[STATES]) + 1e-30))


def exact(x, t):
    return conditionals(np.log(LAW), x)


def shares(x):
    return np.bincount(np.ravel_multi_index(np.int64(x).T, (3, 3, 3)), minlength=27) / len(x)


def is_drawn_from(x, law):
    return stats.chisquare(shares(x)[law > 0] * len(x), law[law > 0] * len(x)).pvalue > 1e-3


def test_a_step_for_each_value_draws_the_law_and_one_step_its_marginals():
    hidden, key = jnp.full((DRAWS, 3), jnp.nan), jax.random.key(0)
    marginals = np.einsum("s,sik->ik", LAW, np.eye(3)[STATES])
    product = marginals[np.arange(3), STATES].prod(axis=1)
    assert is_drawn_from(core.solve(key, core.Unmasking(8), exact, hidden), LAW)
    assert is_drawn_from(core.solve(key, core.Unmasking(1), exact, hidden), product)
    mean = core.posterior_mean(core.Unmasking(), exact, hidden[:1])
    np.testing.assert_allclose(mean[0], LAW @ STATES, rtol=1e-5)


def test_revealed_values_stay_and_the_rest_follow_them():
    start = jnp.tile(jnp.array([jnp.nan, 2, jnp.nan]), (DRAWS, 1))
    law = LAW * (STATES[:, 1] == 2)
    x = core.solve(jax.random.key(0), core.Unmasking(3), exact, start)
    assert is_drawn_from(x, law / law.sum())


def test_the_chain_rule_gives_the_law():
    np.testing.assert_allclose(discrete.log_density(exact, 1.0 * STATES), np.log(LAW), atol=1e-4)


def test_the_loss_is_the_conditional_entropy_of_the_hidden_values():
    x = 1.0 * STATES[np.random.default_rng(0).choice(27, DRAWS, p=LAW)]
    sample = discrete.draw(jax.random.key(0), x)

    def entropy(places):
        others = tuple(set(range(3)) - set(places))
        return stats.entropy(np.ravel(LAW.reshape(3, 3, 3).sum(axis=others)))

    # Over uniform t, a value is hidden and r given others are not with the chance B(4 - r, r + 1).
    expected = np.mean(
        [
            sum(
                (entropy((i, *shown)) - entropy(shown)) * (1 / 4, 1 / 12, 1 / 12)[r]
                for r in range(3)
                for shown in itertools.combinations(set(range(3)) - {i}, r)
            )
            for i in range(3)
        ]
    )
    found = discrete.cross_entropy(exact(sample.point, sample.t), sample)
    assert found == pytest.approx(expected, abs=4 * 0.5 / DRAWS**0.5)


@pytest.mark.parametrize("shape", [(5,), (40,), (9, 7, 1), (12, 2)])
def test_every_value_is_revealed_and_neighbours_seldom_at_once(shape):
    def by_step(x, t):
        means = jnp.broadcast_to(t.reshape(-1, *[1] * x.ndim), (*x.shape, 1))
        return core.Conditionals(0 * means, means, 1e-9 + 0 * means)

    hidden = jnp.full((500, *shape), jnp.nan)
    times = np.asarray(core.solve(jax.random.key(0), core.Unmasking(8), by_step, hidden)).round(3)
    assert np.isfinite(times).all()
    assert len(np.unique(times)) == min(8, np.prod(shape))
    assert np.mean(times[:, 1:] == times[:, :-1]) < 0.5 / 8  # half of what chance would give


def test_a_real_value_has_a_mixture_beside_a_category():
    weights, means, stds = np.array([0.3, 0.7]), np.array([-1.0, 2.0]), np.array([0.5, 1.5])

    def field(x, t):
        parts = np.log([weights, weights]), [means, means], [stds, 0 * stds]
        return core.Conditionals(*(jnp.broadcast_to(np.array(a), (len(x), 2, 2)) for a in parts))

    x = core.solve(jax.random.key(0), core.Unmasking(), field, jnp.full((5000, 2), jnp.nan))
    real, codes = np.asarray(x).T
    assert stats.kstest(real, lambda a: stats.norm.cdf(a[:, None], means, stds) @ weights)[1] > 1e-3
    assert stats.binomtest(int(codes.sum()), len(x), 0.7).pvalue > 1e-3
    expected = stats.norm.pdf(real[:, None], means, stds) @ weights, weights[np.int64(codes)]
    found = discrete.log_probability(field(x, None), x)
    np.testing.assert_allclose(np.exp(found).T, expected, rtol=1e-4)


def test_the_self_consistent_loop_finds_what_exact_em_does():
    rng, matrix = np.random.default_rng(1), 0.8 * np.eye(3) + 0.2 / 3
    x = STATES[rng.choice(27, 4000, p=LAW)]
    y = np.where(rng.random(x.shape) < 0.2, rng.integers(3, size=x.shape), x)
    likelihood, best = matrix[STATES, y[:, None]].prod(axis=-1), np.full(27, 1 / 27)
    for _ in range(300):
        best *= likelihood.T @ (1 / (likelihood @ best)) / len(y)

    def simulate(key, x):
        y = jax.random.categorical(key, jnp.log(matrix)[x.astype(int)])
        return Observation(1.0 * y, y)

    def apply(log_law, x, t, y):
        return conditionals(log_law + jnp.log(matrix)[STATES, y[:, None]].sum(axis=-1), x)

    channel = Channel(simulate, lambda key, observation: jnp.nan * observation.y)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 1500))
    regression = core.Regression(apply, optimizer, core.Unmasking(), ema_decay=0.99)
    algorithm = core.self_consistent(regression, channel, core.Schedule(mixing=1.0))

    def step(state, key):
        rows = jax.random.choice(jax.random.fold_in(key, 1), y, (256,))
        return algorithm.step(key, state, Observation(1.0 * rows, rows))[0], None

    state = algorithm.init(jax.random.key(0), jnp.zeros(27), Observation(1.0 * y, y))
    state = jax.lax.scan(step, state, jax.random.split(jax.random.key(1), 1500))[0]
    assert abs(shares(y) - best).sum() / 2 > 0.15
    assert abs(jax.nn.softmax(state.ema) - best).sum() / 2 < 0.03
