"""Posterior draws for any likelihood, and the evidence that they give about other laws.

With draws ``x_j`` from the posterior of a row under a reference law ``r``,

    p(y) / r(y) ≈ mean_j p(x_j) / r(x_j).

Fitting ``p`` to one draw for each row is one lifted round of the method. Many draws for each row
let one round go as far as about that many.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from scsi_jax.methods.mixture import mixture
from scsi_jax.methods.mixture.gaussians import LOG_TWO_PI, product
from scsi_jax.methods.mixture.mixture import Mixture

_BLOCK = 256  # rows in one compiled call
_SHARED_POOL, _OWN_POOL, _FOR_QUANTILES = 1024, 128, 2**14
_MOST_FOR_A_POOL = 3  # columns
_CHAINS = 128  # for a mean, whose error is then a tenth of the posterior's spread
_SHARED_SELECTION = 2**16
_AGAINST_HIDING = 4.0  # rows
_TINY, _NEVER = 1e-30, -1e30


class Likelihood(Protocol):
    """Some rows, and the density of each given ``x`` in standard units, as a pytree."""

    @property
    def facts(self) -> Float[Any, "n q"]: ...

    @property
    def floor(self) -> Float[Any, ""]:
        """A log-likelihood that the true ``x`` of nearly every row exceeds."""

    def take(self, rows: Int[np.ndarray, " b"]) -> "Likelihood": ...

    def log_likelihood(self, x: Float[Array, "#n g d"]) -> Float[Array, "n g"]: ...

    def guess(self, mean: Array, covariance: Array) -> tuple[Array, Array] | None:
        """Each row's rough posterior under a Gaussian law: a mean, and a root of the precision."""


def draws_for_each_row(d: int) -> int:
    return 32 if d <= 2 else 16


def _log_law(law: Mixture, box: Array, x: Array, c: Array) -> Array:
    inside = ((x >= box[0]) & (x <= box[1])).all(axis=-1)
    return jnp.where(inside, mixture.log_density(law, x, c), _NEVER)


def _resample(key: PRNGKeyArray, x: Array, log_weight: Array, count: int) -> Array:
    """Systematically, so that draws which come in order stay evenly spread."""
    levels = jnp.cumsum(jax.nn.softmax(log_weight), axis=1)
    u = (jnp.arange(count) + jax.random.uniform(key, (len(levels), 1))) / count
    picks = jax.vmap(jnp.searchsorted)(levels, u * levels[:, -1:])
    return jnp.take_along_axis(x, picks[..., None], axis=1, mode="clip")


def _pool(key: PRNGKeyArray, law: Mixture, c: Array, count: int) -> Float[Array, "#n count d"]:
    """Draws of the law, sorted by their first column. Those of one column are its quantiles."""
    draw_key, start_key = jax.random.split(key)
    stride = _FOR_QUANTILES // count if law.mean.shape[1] == 1 and not c.shape[1] else 1
    x = mixture.spread_out(draw_key, law, c, stride * count)
    kept = stride * jnp.arange(count) + jax.random.randint(start_key, (), 0, stride)
    return jnp.take_along_axis(x, jnp.argsort(x[..., :1], axis=1)[:, kept], axis=1)


@jax.jit
def _propose(seed: Array, rows: Likelihood, law: Mixture, box: Array, c: Array) -> tuple:
    """Weigh a pool of draws. Return draws for each row, their effective number, and the pool."""
    pool_key, guess_key, pick_key = jax.random.split(jax.random.key(seed), 3)
    d, is_own = box.shape[1], c.shape[1] or rows.facts.shape[1]
    x = _pool(pool_key, law, c, _OWN_POOL * (1 + (d > 1)) if is_own else _SHARED_POOL)
    pooled = x.reshape(-1, d)
    guess = rows.guess(pooled.mean(axis=0), 2 * jnp.atleast_2d(jnp.cov(pooled.T)))
    log_weight = jnp.where(((x >= box[0]) & (x <= box[1])).all(axis=-1), 0, _NEVER)
    if guess is not None:  # Each row adds some draws from its guess to the pool.
        (mean, root), own = guess, _OWN_POOL // (1 + (d == 1))
        z = jax.random.normal(guess_key, (len(c), own, d))
        near, share = mean[:, None] + product(z, jnp.linalg.inv(root)), own / x.shape[1]

        def joined(shared: Array, own: Array) -> Array:
            return jnp.hstack([jnp.broadcast_to(shared, (len(c), *shared.shape[1:])), own])

        log_law = joined(_log_law(law, box, x, c), _log_law(law, box, near, c))
        x = joined(x, near)
        log_det = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        log_guess = log_det - ((product(x - mean[:, None], root) ** 2).sum(-1) + d * LOG_TWO_PI) / 2
        log_weight = log_law - jnp.logaddexp(log_law, log_guess + np.log(share))
    fit = jnp.nan_to_num(rows.log_likelihood(x), nan=_NEVER, neginf=_NEVER)
    log_weight = jnp.nan_to_num(log_weight + fit, nan=_NEVER, neginf=_NEVER)
    weight = jax.nn.softmax(log_weight)
    # A pool that misses a narrow peak altogether has even weights too.
    effective = ((weight * fit).sum(axis=1) > rows.floor) / (weight**2).sum(axis=1)
    count = draws_for_each_row(d)
    return _resample(pick_key, x, log_weight, count), effective, x, log_weight


@jax.jit
def _move(
    seed: Array,
    rows: Likelihood,
    law: Mixture,
    box: Array,
    c: Array,
    x: Array,
    steps: Array,
    is_far: Array,
) -> Array:
    """Metropolis steps, whose scale a row's draws set themselves.

    Draws that may be far from their law step along their differences. That would bias draws which
    are evenly spread, since those are not independent.
    """
    n, count, d = x.shape

    def log_posterior(x: Array) -> Array:
        return jnp.nan_to_num(_log_law(law, box, x, c) + rows.log_likelihood(x), nan=_NEVER)

    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, here = carry
        u = jax.random.uniform(jax.random.fold_in(jax.random.key(seed), i), (n, count, d + 2))
        a = 1 + i % (count - 1)
        b = 1 + (a + i // (count - 1) % (count - 2)) % (count - 1)
        jump = is_far * (jnp.roll(x, a, axis=1) - jnp.roll(x, b, axis=1))
        jump += (u[..., 2:] - 0.5) * (
            jnp.where(is_far, 0.3, 1) * x.std(axis=1, keepdims=True) + 1e-3
        )
        size = 2 * u[..., :1] - 1
        new = x + jump * jnp.sign(size) * 2 / np.sqrt(d) * 0.1 ** abs(size)
        there = log_posterior(jnp.where(i == 0, x, new))  # Step 0 only evaluates the start.
        moves = (jnp.log(u[..., 1]) < there - here) & (i > 0)
        x, here = jnp.where(moves[..., None], new, x), jnp.where(moves | (i == 0), there, here)
        # Early on, a draw that is stranded far below the row's best takes the place of that one.
        lost = (here < here.max(axis=1, keepdims=True) - 8 - 1.5 * d) & (i == steps // 2) & is_far
        best = jnp.take_along_axis(x, here.argmax(axis=1)[:, None, None], axis=1)
        return jnp.where(lost[..., None], best, x), jnp.where(
            lost, here.max(1, keepdims=True), here
        )

    return jax.lax.fori_loop(0, steps, step, (x, jnp.zeros((n, count))))[0]


def in_blocks(function: Callable[[np.ndarray], Any], rows: Int[np.ndarray, " n"]) -> Any:
    """Call it on blocks of one size, so that what it calls is compiled once."""
    blocks = np.resize(rows, (-(-len(rows) // _BLOCK), _BLOCK))
    results = jax.device_get([function(block) for block in blocks])
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *results)


def posterior(
    rng: np.random.Generator,
    rows: Likelihood,
    law: Mixture,
    box: Float[np.ndarray, "2 d"],
    c: Float[np.ndarray, "n f"],
    earlier: Float[np.ndarray, "n draws d"] | None = None,
    even: bool = False,
) -> Float[np.ndarray, "n draws d"]:
    """Draws by importance sampling. Where that leaves few, Markov chains go on from ``earlier``.

    With ``even``, the draws of one column stay at the posterior's quantiles where the pool allows.
    Their luck would count against every law but ``law``, by a few nats in thousands of rows.
    """
    law, d = mixture.padded(law), box.shape[1]
    count = draws_for_each_row(d)

    def propose(block: np.ndarray) -> tuple:
        x, effective, pool, log_weight = jax.device_get(
            _propose(rng.integers(2**31), rows.take(block), law, box, c[block])
        )
        best, poor = x.copy(), effective < count / 2
        if earlier is None and poor.any():
            odds = log_weight[poor] + rng.gumbel(size=pool.shape[1])
            picks = np.argpartition(-odds, count, axis=1)[:, :count, None]
            best[poor] = np.take_along_axis(pool if len(pool) == 1 else pool[poor], picks, axis=1)
        return best, poor, (effective > count) & even & (d == 1)

    x, is_poor, stays = in_blocks(propose, np.arange(len(c)))

    def move(start: np.ndarray, steps: int, is_far: bool, block: np.ndarray) -> Array:
        seed = rng.integers(2**31)
        return _move(seed, rows.take(block), law, box, c[block], start[block], steps, is_far)

    # Rows share a pool, and a narrow component would fit its clumps. A few short steps part them.
    # In many columns the pool is too thin at the edges, so the steps must be more and longer.
    polish = (x, 4, False) if d <= _MOST_FOR_A_POOL else (x, 4 * d, True)
    chains = (x, 16 + 10 * d, True) if earlier is None else (earlier, 8 + 4 * d, True)
    for chosen, how in ((~is_poor & ~stays, polish), (is_poor, chains)):
        if chosen.any():
            x[chosen] = in_blocks(functools.partial(move, *how), np.flatnonzero(chosen))
    return x.clip(*box)


def _reweighted(
    x: Float[Array, "#n g d"], log_weight: Float[Array, "n g"], rows: Likelihood, *prior: Any
) -> Float[Array, "n g"]:
    """The weights of fixed draws, whose derivatives are those of the posterior's density.

    A mean under them has the derivative ``Cov(x, ∂ log p(x, y))``, as the exact mean has.
    """
    law, box, c = prior
    x = x.clip(*box)
    joint = _log_law(law, box, x, c) + rows.log_likelihood(x)
    joint = jnp.where(jnp.isfinite(joint), joint, 0)
    return jax.nn.softmax(log_weight + (joint - jax.lax.stop_gradient(joint)))


def traced_posterior(
    key: PRNGKeyArray,
    rows: Likelihood,
    law: Mixture,
    box: Float[Array, "2 d"],
    c: Float[Array, "n f"],
    to_user: Callable[[Array], Array],
    is_draw: bool,
) -> Float[Array, "n d"]:
    """The posterior mean of ``to_user(x)``, or a draw, as a pure function of JAX.

    The mean is by self-normalised importance sampling. Where that leaves few draws, and for a
    draw, Markov chains go on from the best of them. A draw has the derivatives of the mean.
    """
    d, seeds = box.shape[1], jax.random.randint(key, (2,), 0, 2**31 - 1)
    fixed = jax.lax.stop_gradient((rows, law, box, c))
    start, effective, pool, log_weight = _propose(seeds[0], *fixed)
    n, count = start.shape[:2]

    def mean(x: Array, log_weight: Array) -> Array:
        weight = _reweighted(x, log_weight, rows, law, box, c)
        return (weight[..., None] * to_user(x)).sum(axis=1)

    def chains(key: PRNGKeyArray) -> Array:
        pick_key, move_key = jax.random.split(key)
        best = jax.lax.top_k(log_weight + jax.random.gumbel(pick_key, log_weight.shape), count)[1]
        distinct = jnp.take_along_axis(pool, best[..., None], axis=1)
        x = jnp.where((effective < count / 2)[:, None, None], distinct, start)
        seed = jax.random.randint(move_key, (), 0, 2**31 - 1)
        return _move(seed, *fixed, x, 16 + 10 * d, True)

    chain_key, draw_key = jax.random.split(jax.random.key(seeds[1]))
    if is_draw:
        x = chains(chain_key)
        average, pick = mean(x, jnp.zeros((n, count))), jax.random.randint(draw_key, (n,), 0, count)
        return to_user(x[jnp.arange(n), pick]) + (average - jax.lax.stop_gradient(average))

    def by_chains() -> Array:
        x = jax.lax.map(chains, jax.random.split(chain_key, _CHAINS // count))
        return mean(x.swapaxes(0, 1).reshape(n, -1, d), jnp.zeros((n, _CHAINS)))

    weighed, is_poor = mean(pool, log_weight), (effective < _CHAINS / 2)[:, None]
    return jnp.where(is_poor, jax.lax.cond(is_poor.any(), by_chains, lambda: weighed), weighed)


_log_density = jax.jit(mixture.log_density)


def log_densities(law: Mixture, x: Float[np.ndarray, "n g d"], c: np.ndarray) -> np.ndarray:
    law = mixture.padded(law)
    return in_blocks(lambda block: _log_density(law, x[block], c[block]), np.arange(len(x)))


@functools.partial(jax.jit, static_argnums=3)
def shares_inside(law: Mixture, box: Array, c: Array, count: int) -> Float[Array, " #n"]:
    x = mixture.spread_out(jax.random.key(0), law, c, count)
    return ((x >= box[0]) & (x <= box[1])).all(axis=-1).mean(axis=1)


class Selection(NamedTuple):
    """Draws of the reference law, for all rows or for each, and their chances of detection."""

    x: Float[Any, "#n g d"]
    log_reference: Float[Any, "#n g"]
    efficiency: Float[Any, "#n g"]

    def of_rows(self, rows: Int[Array, " b"]) -> "Selection":
        """Shared draws are dealt out, since a fit would learn the luck of any few of them."""
        if len(self.x) > 1:
            return Selection(*(a[rows] for a in self))
        hands = (a.reshape(-1, 16, *a.shape[2:]) for a in self)
        return Selection(*(a[rows % len(a)].reshape(1, -1, *a.shape[2:]) for a in hands))

    @property
    def is_inside(self) -> Any:
        return self.log_reference < -_NEVER / 2

    @property
    def chance(self) -> Float[np.ndarray, " #n"]:
        """Of detection, under the reference law."""
        found = (self.efficiency * self.is_inside).sum(axis=1)
        return np.maximum(found / np.maximum(self.is_inside.sum(axis=1), 1), 1e-3)


@functools.partial(jax.jit, static_argnums=5)
def _select(seed: Array, rows: Any, law: Mixture, box: Array, c: Array, count: int) -> Selection:
    x = mixture.spread_out(jax.random.key(seed), law, c, count)
    efficiency = rows.efficiency(x)
    log_law = _log_law(law, box, x, c)
    log_reference = jnp.broadcast_to(
        jnp.where(log_law > _NEVER, log_law, -_NEVER), efficiency.shape
    )
    return Selection(
        jnp.broadcast_to(x, (*efficiency.shape, x.shape[2])), log_reference, efficiency
    )


def selection(
    rng: np.random.Generator, rows: Likelihood, law: Mixture, box: np.ndarray, c: np.ndarray
) -> Selection:
    def select(block: np.ndarray, count: int = 64) -> Selection:
        return _select(
            rng.integers(2**31), rows.take(block), mixture.padded(law), box, c[block], count
        )

    if c.shape[1] or rows.facts.shape[1]:
        return in_blocks(select, np.arange(len(c)))
    return jax.device_get(select(np.arange(1), _SHARED_SELECTION))


def _ratios(law: Mixture, x: Array, log_reference: Array, c: Array) -> Float[Array, "n g k"]:
    return jnp.exp((mixture.log_terms(law, x, c) - log_reference[..., None]).clip(-60, 40))


class Particles(NamedTuple):
    """Posterior draws under a reference law, as evidence about laws that are cut to the box."""

    x: Float[Any, "n draws d"]
    log_reference: Float[Any, "n draws"]
    c: Float[Any, "n f"]
    box: Float[Any, "2 d"]
    selection: Selection | None

    @property
    def batch_size(self) -> int:
        return 4096 // self.x.shape[1] // (2 if self.c.shape[1] else 1)

    def _shares(self, law: Mixture, rows: Int[Array, " b"]) -> tuple[Array, Array]:
        """Of each component, as ``(#b, k)``: what lies in the box, and of that what is detected."""
        c = self.c[rows]
        inside = mixture.mass_within(law, self.box, c) + 1e-6
        if self.selection is None:
            return inside, jnp.ones_like(inside)
        x, log_reference, efficiency = self.selection.of_rows(rows)
        ratio = _ratios(law, x, log_reference, c)
        total, found = (product(a[:, None], ratio)[:, 0] for a in (1 + 0 * efficiency, efficiency))
        if len(x) == 1:  # One far draw must not swell the total, which would lift every row.
            total = jnp.minimum(total, x.shape[1] * inside)
        return inside, (found + 1e-12) / (total + 1e-12) + 1e-4

    def log_likelihood(self, law: Mixture, rows: Int[Array, " b"]) -> Float[Array, "b m"]:
        c, (inside, detected) = self.c[rows], self._shares(law, rows)
        ratio = _ratios(law, self.x[rows], self.log_reference[rows], c).mean(axis=1)
        weight = jnp.exp(mixture.log_weights(law, c))
        found, reached = (product(weight * a, law.membership) for a in (ratio, inside * detected))
        return jnp.log(found + _TINY) - jnp.log(reached + _TINY)

    def log_prior(self, law: Mixture, rows: Int[Array, " b"]) -> Float[Array, ""]:
        """Nothing else stops a component from hiding where no row can be seen."""
        inside, detected = (jnp.log(a.mean(axis=0)).sum() for a in self._shares(law, rows))
        return inside + _AGAINST_HIDING * detected
