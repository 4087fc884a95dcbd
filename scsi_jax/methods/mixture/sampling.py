"""Posterior draws for any likelihood, by importance sampling and then Markov chains.

Each row weighs a pool of draws of the law, and resamples a few. Those then take steps of
differential-evolution Metropolis (ter Braak, 2006), in which a row's draws set their own scale. So
no step size needs tuning, though the posteriors of two rows may differ in width a thousandfold.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from scsi_jax.methods.gaussians import LOG_TWO_PI, product
from scsi_jax.methods.mixture import mixture
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import in_blocks
from scsi_jax.methods.mixture.settings import Settings

NEVER = -1e30  # the log-density of the impossible, whose differences are still numbers
_FOR_QUANTILES = 2**14  # draws, which are thinned to a pool of one column
_MOST_FOR_A_POOL = 3  # columns, beyond which it is too thin at the edges


class Likelihood(Protocol):
    """Some rows, and the density of each given ``x`` in standard units, as a pytree."""

    @property
    def facts(self) -> Float[Any, "n q"]:
        """What makes the likelihood of each row costly on its own, so that its pool is small."""

    @property
    def floor(self) -> Float[Any, ""]:
        """A log-likelihood that the true ``x`` of nearly every row exceeds."""

    def take(self, rows: Int[np.ndarray, " b"]) -> "Likelihood": ...

    def log_likelihood(self, x: Float[Array, "#n g d"]) -> Float[Array, "n g"]: ...

    def guess(self, mean: Array, covariance: Array) -> tuple[Array, Array] | None:
        """Each row's rough posterior under a Gaussian law: a mean, and a root of the precision."""


class Target(NamedTuple):
    """The posteriors of some rows with covariates ``c``, under a law that is cut to a box."""

    rows: Likelihood
    law: Mixture
    box: Float[Any, "2 d"]
    c: Float[Any, "n f"]

    def take(self, rows: Int[np.ndarray, " b"]) -> "Target":
        return self._replace(rows=self.rows.take(rows), c=self.c[rows])

    @property
    def has_own_pools(self) -> bool:
        """Whether rows cannot share the work on one set of draws."""
        return bool(self.c.shape[1] or self.rows.facts.shape[1])

    def holds(self, x: Float[Array, "#n g d"]) -> Bool[Array, "#n g"]:
        return ((x >= self.box[0]) & (x <= self.box[1])).all(axis=-1)

    def log_prior(self, x: Float[Array, "#n g d"]) -> Float[Array, "#n g"]:
        return jnp.where(self.holds(x), mixture.log_density(self.law, x, self.c), NEVER)

    def log_joint(self, x: Float[Array, "#n g d"]) -> Float[Array, "n g"]:
        return self.log_prior(x) + self.rows.log_likelihood(x)


def chain_count(settings: Settings, d: int) -> int:
    """How many draws each row gets at a time."""
    return settings.chains * (2 if d <= 2 else 1)


def shuffled(rng: np.random.Generator, x: Float[np.ndarray, "n g d"]) -> Float[np.ndarray, "n g d"]:
    """With each row's draws in random order. They come sorted."""
    return np.take_along_axis(x, rng.random(x.shape[:2]).argsort(axis=1)[..., None], axis=1)


def _resample(key: PRNGKeyArray, x: Array, log_weight: Array, count: int) -> Array:
    """Systematic resampling, under which draws that come in order stay evenly spread."""
    levels = jnp.cumsum(jax.nn.softmax(log_weight), axis=1)
    u = (jnp.arange(count) + jax.random.uniform(key, (len(levels), 1))) / count
    picks = jax.vmap(jnp.searchsorted)(levels, u * levels[:, -1:])
    return jnp.take_along_axis(x, picks[..., None], axis=1, mode="clip")


def _pool(key: PRNGKeyArray, law: Mixture, c: Array, count: int) -> Float[Array, "#n count d"]:
    """Draws of the law, sorted by their first column. Those of one column are its quantiles."""
    draw_key, start_key = jax.random.split(key)
    stride = _FOR_QUANTILES // count if law.mean.shape[1] == 1 and not c.shape[1] else 1
    x = mixture.quasi_random(draw_key, law, c, stride * count)
    kept = stride * jnp.arange(count) + jax.random.randint(start_key, (), 0, stride)
    return jnp.take_along_axis(x, jnp.argsort(x[..., :1], axis=1)[:, kept], axis=1)


def _with_guesses(
    key: PRNGKeyArray, target: Target, pool: Array, count: int
) -> tuple[Float[Array, "#n g d"], Float[Array, "#n g"]]:
    """Multiple importance sampling: the pool, and ``count`` draws from each row's own guess.

    The weights take them back to the law.
    """
    n, d = len(target.c), pool.shape[2]
    pooled = pool.reshape(-1, d)
    guess = target.rows.guess(pooled.mean(axis=0), 2 * jnp.atleast_2d(jnp.cov(pooled.T)))
    if guess is None:
        return pool, jnp.where(target.holds(pool), 0, NEVER)

    def joined(shared: Array, own: Array) -> Array:
        return jnp.hstack([jnp.broadcast_to(shared, (n, *shared.shape[1:])), own])

    mean, root = guess
    near = mean[:, None] + product(jax.random.normal(key, (n, count, d)), jnp.linalg.inv(root))
    x, log_law = joined(pool, near), joined(target.log_prior(pool), target.log_prior(near))
    log_det = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    log_guess = log_det - ((product(x - mean[:, None], root) ** 2).sum(-1) + d * LOG_TWO_PI) / 2
    return x, log_law - jnp.logaddexp(log_law, log_guess + np.log(count / pool.shape[1]))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _importance_sample(seed: Array, target: Target, pool_size: int, count: int) -> tuple:
    """``count`` draws for each row, their effective sample size, the pool and its log-weights."""
    pool_key, guess_key, pick_key = jax.random.split(jax.random.key(seed), 3)
    own = pool_size // (8 if target.box.shape[1] == 1 else 4)
    x = _pool(pool_key, target.law, target.c, own if target.has_own_pools else pool_size)
    x, log_weight = _with_guesses(guess_key, target, x, own // 2)
    fit = jnp.nan_to_num(target.rows.log_likelihood(x), nan=NEVER, neginf=NEVER)
    log_weight = jnp.nan_to_num(log_weight + fit, nan=NEVER, neginf=NEVER)
    weight = jax.nn.softmax(log_weight)
    # A pool that misses a narrow peak altogether has even weights too.
    effective = ((weight * fit).sum(axis=1) > target.rows.floor) / (weight**2).sum(axis=1)
    return _resample(pick_key, x, log_weight, count), effective, x, log_weight


def _proposal(x: Float[Array, "n g d"], u: Array, step: Array, is_far: Array) -> Array:
    """A symmetric proposal from ``d + 1`` uniform variates for each draw.

    It jumps by the difference of two other draws of the row. Draws that are not far from their law
    only jitter, since they are evenly spread, and their differences would bias them. The length
    varies over a decade, below about the ``2.38 / √(2d)`` that is best for a Gaussian.
    """
    _, count, d = x.shape
    a = 1 + step % (count - 1)
    b = 1 + (a + step // (count - 1) % (count - 2)) % (count - 1)  # Each pair comes in its turn.
    jump = is_far * (jnp.roll(x, a, axis=1) - jnp.roll(x, b, axis=1))
    jitter = jnp.where(is_far, 0.3, 1) * x.std(axis=1, keepdims=True) + 1e-3  # parts equal draws
    size = 2 * u[..., :1] - 1
    jump += (u[..., 1:] - 0.5) * jitter
    return x + jump * jnp.sign(size) * 2 / np.sqrt(d) * 0.1 ** abs(size)


def _without_outliers(x: Array, log_p: Array, is_due: Array) -> tuple[Array, Array]:
    """Move stranded chains to the best of their row, as DREAM does during its burn-in.

    A Gaussian's draws lie ``χ²_d / 2`` below its peak, and under one in 10,000 is as low as these.
    """
    top = log_p.max(axis=1, keepdims=True)
    is_stranded = (log_p < top - 8 - 1.5 * x.shape[2]) & is_due
    best = jnp.take_along_axis(x, log_p.argmax(axis=1)[:, None, None], axis=1)
    return jnp.where(is_stranded[..., None], best, x), jnp.where(is_stranded, top, log_p)


@jax.jit
def _metropolis(seed: Array, target: Target, x: Array, steps: Array, is_far: Array) -> Array:
    """Run the chains. Step 0 only evaluates the start, so that the target is compiled once."""
    n, count, d = x.shape

    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, here = carry
        u = jax.random.uniform(jax.random.fold_in(jax.random.key(seed), i), (n, count, d + 2))
        new = jnp.where(i == 0, x, _proposal(x, jnp.delete(u, 1, axis=2), i, is_far))
        there = jnp.nan_to_num(target.log_joint(new), nan=NEVER)
        moves = (jnp.log(u[..., 1]) < there - here) | (i == 0)
        x, here = jnp.where(moves[..., None], new, x), jnp.where(moves, there, here)
        return _without_outliers(x, here, is_far & (i == steps // 2))

    return jax.lax.fori_loop(0, steps, step, (x, jnp.zeros((n, count))))[0]


def _steps(settings: Settings, d: int) -> tuple[int, int, int]:
    """For chains that start from a good pool, from an earlier round's draws, and from afar."""
    few = max(2 * settings.mcmc_steps // 5, 2)
    return (
        few * (1 if d <= _MOST_FOR_A_POOL else d),
        few * (2 + d),
        4 * few + settings.mcmc_steps * d,
    )


def posterior(
    rng: np.random.Generator,
    settings: Settings,
    target: Target,
    earlier: Float[np.ndarray, "n draws d"] | None = None,
    even: bool = False,
) -> Float[np.ndarray, "n draws d"]:
    """`chain_count` draws for each row. Those that the pool serves badly go on from ``earlier``.

    With ``even``, the draws of one column stay at the posterior's quantiles where the pool allows.
    Their luck would count against every other law, by a few nats in thousands of rows.
    """
    target, d = target._replace(law=mixture.padded(target.law)), target.box.shape[1]
    count = chain_count(settings, d)

    def start(block: np.ndarray) -> tuple:
        x, effective, pool, log_weight = jax.device_get(
            _importance_sample(rng.integers(2**31), target.take(block), settings.pool_size, count)
        )
        x, poor = x.copy(), effective < count / 2
        if earlier is None and poor.any():  # Without replacement, by the Gumbel top-k trick.
            odds = log_weight[poor] + rng.gumbel(size=pool.shape[1])
            picks = np.argpartition(-odds, count, axis=1)[:, :count, None]
            x[poor] = np.take_along_axis(pool if len(pool) == 1 else pool[poor], picks, axis=1)
        return x, poor, (effective > count) & even & (d == 1)

    def move(start: np.ndarray, steps: int, is_far: bool, block: np.ndarray) -> Array:
        return _metropolis(rng.integers(2**31), target.take(block), start[block], steps, is_far)

    x, is_poor, stays = in_blocks(start, np.arange(len(target.c)))
    few, more, most = _steps(settings, d)
    # Rows share a pool, and a narrow component would fit its clumps. A few short steps part them.
    polish = x, few, d > _MOST_FOR_A_POOL
    chains = (x, most, True) if earlier is None else (earlier, more, True)
    for chosen, how in ((~is_poor & ~stays, polish), (is_poor, chains)):
        if chosen.any():
            x[chosen] = in_blocks(functools.partial(move, *how), np.flatnonzero(chosen))
    return x.clip(*target.box)


def traced_posterior(
    key: PRNGKeyArray,
    settings: Settings,
    target: Target,
    to_user: Callable[[Array], Array],
    is_draw: bool,
) -> Float[Array, "n d"]:
    """The posterior mean of ``to_user(x)``, or a draw, as a pure function of JAX.

    The mean is by self-normalised importance sampling. Where that leaves few draws, and for a
    draw, Markov chains go on from the best of them. Both have the derivative of the exact mean,
    ``Cov(x, ∂ log p(x, y))``, which comes from weights on draws that are held fixed.
    """
    fixed, seeds = jax.lax.stop_gradient(target), jax.random.randint(key, (2,), 0, 2**31 - 1)
    n, d = len(target.c), target.box.shape[1]
    count = chain_count(settings, d)
    start, effective, pool, log_weight = _importance_sample(
        seeds[0], fixed, settings.pool_size, count
    )

    def mean(x: Array, log_weight: Any = 0.0) -> Array:
        joint = target.log_joint(x.clip(*target.box))
        joint = jnp.where(jnp.isfinite(joint), joint, 0)
        weight = jax.nn.softmax(log_weight + (joint - jax.lax.stop_gradient(joint)))
        return (weight[..., None] * to_user(x)).sum(axis=1)

    def chains(key: PRNGKeyArray) -> Array:
        pick_key, move_key = jax.random.split(key)
        best = jax.lax.top_k(log_weight + jax.random.gumbel(pick_key, log_weight.shape), count)[1]
        distinct = jnp.take_along_axis(pool, best[..., None], axis=1)
        x = jnp.where((effective < count / 2)[:, None, None], distinct, start)
        seed = jax.random.randint(move_key, (), 0, 2**31 - 1)
        return _metropolis(seed, fixed, x, _steps(settings, d)[2], True)

    chain_key, draw_key = jax.random.split(jax.random.key(seeds[1]))
    if is_draw:
        x = chains(chain_key)
        average, pick = mean(x), jax.random.randint(draw_key, (n,), 0, count)
        return to_user(x[jnp.arange(n), pick]) + (average - jax.lax.stop_gradient(average))

    def by_chains() -> Array:
        x = jax.lax.map(chains, jax.random.split(chain_key, -(-settings.mean_draws // count)))
        return mean(x.swapaxes(0, 1).reshape(n, -1, d))

    weighed, is_poor = mean(pool, log_weight), (effective < settings.mean_draws / 2)[:, None]
    return jnp.where(is_poor, jax.lax.cond(is_poor.any(), by_chains, lambda: weighed), weighed)
