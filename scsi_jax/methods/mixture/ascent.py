"""Fit many mixtures in one compiled loop, each from its own start and to its own row weights.

Each member climbs the likelihood of the observations, plus a weak prior. Its fixed point is
that of the self-consistent rounds, but a gradient with momentum moves the modes that the noise
hides as fast as the others.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from scsi_jax.methods.mixture.gaussians import invert, product
from scsi_jax.methods.mixture.mixture import Mixture, log_weights

_STEPS, _RATE = 600, 0.04
_PASSES = 6  # over the rows, at least
_NARROWEST = 3e-3  # float32 cannot resolve a thinner component
# The prior, in rows: against thin components, against light ones, and against covariates.
_WIDE, _EVEN, _FLAT = 1.0, 2.0, 1.0


class Evidence(Protocol):
    """The observations and their likelihood, as a pytree."""

    @property
    def batch_size(self) -> int: ...

    def log_likelihood(self, law: Mixture, rows: Int[Array, " b"]) -> Float[Array, "b m"]:
        """Of these rows under each member, up to a constant for each row."""

    def log_prior(self, law: Mixture, rows: Int[Array, " b"]) -> Float[Array, ""]:
        """What keeps the law where the likelihood can be trusted."""


class _Move(NamedTuple):
    """How far each component is from its start, in units of its first width."""

    logit: Float[Array, " k"]
    mean: Float[Array, "k d"]
    factor: Float[Array, "k d d"]
    size: Float[Array, " k"]
    gate: Float[Array, "k f"]
    slope: Float[Array, "k f d"]
    growth: Float[Array, "k f"]


def _moved(start: Mixture, root: Float[Array, "k d d"], move: _Move) -> Mixture:
    identity = jnp.eye(root.shape[1], dtype=root.dtype)
    factor = product(root, identity + jnp.tril(move.factor)) * jnp.exp(move.size)[:, None, None]
    return start._replace(
        logit=start.logit + 2 * move.logit,
        mean=start.mean + product(root, move.mean[..., None])[..., 0],
        covariance=product(factor, factor.swapaxes(1, 2)) + _NARROWEST**2 * identity,
        gate=start.gate + 2 * move.gate,
        slope=start.slope + product(move.slope, root.swapaxes(1, 2)),
        growth=move.growth / 2,
    )


def log_wideness(covariance: Float[Array, "k d d"], spread: Float[Array, "d d"]) -> Array:
    """Noise hides a component's width, and the plain maximum then makes it a point or a sheet."""
    both = jnp.concatenate([covariance, covariance + spread])
    own, widened = jnp.split(invert(jnp.moveaxis(both, 0, -1))[1], 2)
    return _WIDE * (own - widened).sum() / 2


def ascend(objective: Callable[[Any, Array], Array], start: Any, batches: Int[Array, "t b"]) -> Any:
    """Adam, on ``objective(parameters, rows)``."""
    rate = optax.warmup_cosine_decay_schedule(0.0, _RATE, _STEPS // 30, _STEPS, _RATE / 100)
    optimiser = optax.adam(rate, b2=0.99)

    def step(carry: tuple, rows: Int[Array, " b"]) -> tuple[tuple, None]:
        here, state = carry
        descent = jax.tree.map(lambda a: -jnp.nan_to_num(a), jax.grad(objective)(here, rows))
        update, state = optimiser.update(descent, state)
        return (optax.apply_updates(here, update), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), batches)[0][0]


def batches(rng: np.random.Generator, evidence: Evidence, n: int) -> Int[np.ndarray, "t b"]:
    size = min(n, max(evidence.batch_size, _PASSES * n // _STEPS))
    passes = [rng.permutation(n) for _ in range(-(-_STEPS * size // n))]
    return np.concatenate(passes)[: _STEPS * size].reshape(_STEPS, size)


@jax.jit
def _maximise(
    evidence: Evidence,
    start: Mixture,
    root: Float[Array, "k d d"],
    spread: Float[Array, "d d"],
    weights: Float[Array, "n groups"],
    group: Int[Array, " m"],
    batches: Int[Array, "t b"],
) -> Mixture:
    def objective(move: _Move, rows: Int[Array, " b"]) -> Float[Array, ""]:
        law = _moved(start, root, move)
        fit = (weights[rows][:, group] * evidence.log_likelihood(law, rows)).mean(axis=0).sum()
        even = log_weights(law, jnp.zeros((1, 0))).sum()
        tilt = sum((part**2).sum() for part in (move.gate, move.slope, move.growth))
        prior = log_wideness(law.covariance, spread) + _EVEN * even - _FLAT * tilt / 2
        return len(weights) * fit + prior + evidence.log_prior(law, rows)

    shapes = start.logit, start.mean, root, start.logit, start.gate, start.slope, start.growth
    return _moved(start, root, ascend(objective, _Move(*map(jnp.zeros_like, shapes)), batches))


def maximise(
    rng: np.random.Generator,
    evidence: Evidence,
    start: Mixture,
    spread: Float[np.ndarray, "d d"],
    weights: Float[np.ndarray, "n groups"],
    group: Int[np.ndarray, " m"],
) -> Mixture:
    """Fit every member of ``start``. Member ``m`` weighs the rows by column ``group[m]``."""
    rows = batches(rng, evidence, len(weights))
    root = np.linalg.cholesky(np.asarray(start.covariance, np.float64))
    floats = (np.asarray(part, np.float32) for part in (root, spread, weights))
    return jax.device_get(_maximise(evidence, start, *floats, group, rows))


_log_likelihood = jax.jit(lambda evidence, law, rows: evidence.log_likelihood(law, rows))


def log_likelihoods(evidence: Evidence, law: Mixture, n: int) -> Float[np.ndarray, "n m"]:
    """Of every row under every member."""
    size = min(n, 4 * evidence.batch_size)
    blocks = np.resize(np.arange(n), (-(-n // size), size))
    return np.concatenate([_log_likelihood(evidence, law, rows) for rows in blocks])[:n]


def clusters(
    rng: np.random.Generator, x: Float[np.ndarray, "n d"], k: int, rounds: int = 4
) -> Int[np.ndarray, " n"]:
    """A few rounds of k-means, from centres that are drawn far apart."""
    centres, gap = [x[rng.integers(len(x))]], np.full(len(x), np.inf)
    for _ in range(k - 1):
        gap = np.minimum(gap, np.linalg.norm(x - centres[-1], axis=1) + 1e-12)
        centres.append(x[rng.choice(len(x), p=gap / gap.sum())])
    mean = np.array(centres)
    for _ in range(rounds + 1):
        label = np.argmin((mean**2).sum(1) - 2 * x @ mean.T, axis=1)
        inside = label == np.arange(k)[:, None]
        mean = (inside @ x + 1e-6 * mean) / (inside.sum(1, keepdims=True) + 1e-6)
    return label


def starts(
    rng: np.random.Generator,
    x: Float[np.ndarray, "n d"],
    c: Float[np.ndarray, "n f"],
    spread: Float[np.ndarray, "d d"],
    sizes: Sequence[int],
) -> Mixture:
    """A member of each size, from clusters of rough restorations ``x``. Size 0 pads."""
    (n, d), f, parts = x.shape, c.shape[1], []
    whitened = np.linalg.solve(np.linalg.cholesky(spread), x.T).T
    for k in filter(None, sizes):
        label = clusters(rng, np.concatenate([whitened, c / np.sqrt(max(f, 1))], axis=1), k)
        for j in range(k):
            rows = np.flatnonzero(label == j) if np.any(label == j) else rng.integers(n, size=1)
            offset, gate = x[rows] - x[rows].mean(0), c[rows].mean(0)
            covariance = (offset.T @ offset + spread) / (len(rows) + 1)
            covariance += (k > 1) * 0.25 * spread / k ** (2 / d)  # clusters do not overlap
            logit = np.log((len(rows) + 1) / n) - gate @ gate / 2
            parts.append((logit, x[rows].mean(0), covariance, gate, np.zeros((f, d)), np.zeros(f)))
    membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    fields = *map(np.array, zip(*parts, strict=True)), membership, np.ones(len(sizes))
    return Mixture(*(field.astype(np.float32) for field in fields))
