"""Penalised maximum likelihood by Adam, for many mixtures in one compiled loop.

Each member has its own start and its own weights for the rows. The maximum is the fixed point of
EM, but a gradient with momentum moves the modes that the noise hides as fast as the others.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from scsi_jax.methods.gaussians import invert, product
from scsi_jax.methods.mixture.mixture import Mixture, log_weights
from scsi_jax.methods.mixture.settings import Settings

_PASSES = 6  # Batches grow with the table, so that each row is read at least so often.
_NARROWEST = 3e-3  # in standard units: float32 cannot resolve a thinner component
_IDLE_TREND = 0.2  # in a component's widths, for one standard deviation of a covariate
_VOLUME_SCATTER = 0.06  # the standard deviation of the logarithms of tied volumes


class Evidence(Protocol):
    """The observations and their likelihood, as a pytree."""

    @property
    def batch_size(self) -> int: ...

    def log_likelihood(self, law: Mixture, rows: Int[Array, " b"]) -> Float[Array, "b m"]:
        """Of these rows under each member, up to a constant for each row."""

    def log_prior(
        self, law: Mixture, rows: Int[Array, " b"], settings: Settings
    ) -> Float[Array, ""]:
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


def covariance_of(root: Float[Array, "*k d d"]) -> Float[Array, "*k d d"]:
    """``root @ root.T``, with a floor under its variances."""
    return product(root, root.mT) + _NARROWEST**2 * jnp.eye(root.shape[-1], dtype=root.dtype)


def _moved(start: Mixture, root: Float[Array, "k d d"], move: _Move) -> Mixture:
    identity = jnp.eye(root.shape[1], dtype=root.dtype)
    factor = product(root, identity + jnp.tril(move.factor)) * jnp.exp(move.size)[:, None, None]
    return start._replace(
        logit=start.logit + 2 * move.logit,
        mean=start.mean + product(root, move.mean[..., None])[..., 0],
        covariance=covariance_of(factor),
        gate=start.gate + 2 * move.gate,
        slope=start.slope + product(move.slope, root.swapaxes(1, 2)),
        growth=move.growth / 2,
    )


def log_wideness(
    covariance: Float[Array, "k d d"], spread: Float[Array, "d d"]
) -> Float[Array, " k"]:
    """``log(det Σ_k / det(Σ_k + spread)) / 2``: a log-prior that is flat for wide components."""
    both = jnp.concatenate([covariance, covariance + spread])
    own, widened = jnp.split(invert(jnp.moveaxis(both, 0, -1))[1], 2)
    return (own - widened) / 2


def _log_prior_of_widths(
    settings: Settings, law: Mixture, spread: Float[Array, "d d"], is_tied: Bool[Array, ""]
) -> Float[Array, ""]:
    """Tied components lie about their member's mean volume, and only that mean is widened."""
    each = log_wideness(law.covariance, spread)
    shared = product(each[None], law.membership) / law.membership.sum(axis=0).clip(1)
    gaps = (each - product(shared, law.membership.T)) / _VOLUME_SCATTER
    tied = settings.width_prior * shared.sum() - (gaps**2).sum() / 2
    return jnp.where(is_tied, tied, settings.width_prior * each.sum())


def _log_prior_of_trends(move: _Move) -> Float[Array, ""]:
    """Normal for the gates, and Cauchy's for what moves or widens a component.

    Gates only reweight the components, so the law of all rows together keeps their sharpness.
    Slopes that fit noise smear it. So they stay near zero, unless the rows plainly ask for them.
    """
    smears = (jnp.log1p((part / _IDLE_TREND) ** 2).sum() for part in (move.slope, move.growth))
    return -(move.gate**2).sum() / 2 - sum(smears)


def ascend(
    objective: Callable[[Any, Array], Array], start: Any, batches: Int[Array, "t b"], peak: float
) -> Any:
    """Adam on ``objective(parameters, rows)``, with a short warm-up and a cosine decay."""
    steps = len(batches)
    rate = optax.warmup_cosine_decay_schedule(0.0, peak, steps // 30, steps, peak / 100)
    optimiser = optax.adam(rate, b2=0.99)  # The usual 0.999 remembers more steps than are taken.

    def step(carry: tuple, rows: Int[Array, " b"]) -> tuple[tuple, None]:
        here, state = carry
        descent = jax.tree.map(lambda a: -jnp.nan_to_num(a), jax.grad(objective)(here, rows))
        update, state = optimiser.update(descent, state)
        return (optax.apply_updates(here, update), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), batches)[0][0]


def batches(
    rng: np.random.Generator, evidence: Evidence, n: int, steps: int
) -> Int[np.ndarray, "t b"]:
    """The rows of each step, from shuffled passes over all ``n``."""
    size = min(n, max(evidence.batch_size, _PASSES * n // steps))
    passes = [rng.permutation(n) for _ in range(-(-steps * size // n))]
    return np.concatenate(passes)[: steps * size].reshape(steps, size)


@functools.partial(jax.jit, static_argnums=0)
def _maximise(
    settings: Settings,
    evidence: Evidence,
    start: Mixture,
    root: Float[Array, "k d d"],
    spread: Float[Array, "d d"],
    weights: Float[Array, "n groups"],
    group: Int[Array, " m"],
    batches: Int[Array, "t b"],
    is_tied: Bool[Array, ""],
) -> Mixture:
    def objective(move: _Move, rows: Int[Array, " b"]) -> Float[Array, ""]:
        law = _moved(start, root, move)
        fit = (weights[rows][:, group] * evidence.log_likelihood(law, rows)).mean(axis=0).sum()
        even = log_weights(law, jnp.zeros((1, 0))).sum()
        prior = _log_prior_of_widths(settings, law, spread, is_tied)
        prior += settings.weight_prior * even + settings.covariate_prior * _log_prior_of_trends(
            move
        )
        return len(weights) * fit + prior + evidence.log_prior(law, rows, settings)

    shapes = start.logit, start.mean, root, start.logit, start.gate, start.slope, start.growth
    still = _Move(*map(jnp.zeros_like, shapes))
    return _moved(start, root, ascend(objective, still, batches, settings.learning_rate))


def maximise(
    rng: np.random.Generator,
    settings: Settings,
    evidence: Evidence,
    start: Mixture,
    spread: Float[np.ndarray, "d d"],
    weights: Float[np.ndarray, "n groups"],
    group: Int[np.ndarray, " m"],
    is_tied: bool = False,
) -> Mixture:
    """Fit every member of ``start``. Member ``m`` weighs the rows by column ``group[m]``."""
    rows = batches(rng, evidence, len(weights), settings.adam_steps)
    root = np.linalg.cholesky(np.asarray(start.covariance, np.float64))
    floats = (np.asarray(part, np.float32) for part in (root, spread, weights))
    return jax.device_get(_maximise(settings, evidence, start, *floats, group, rows, is_tied))


_log_likelihood = jax.jit(lambda evidence, law, rows: evidence.log_likelihood(law, rows))


def log_likelihoods(evidence: Evidence, law: Mixture, n: int) -> Float[np.ndarray, "n m"]:
    """Of every row under every member."""
    size = min(n, 4 * evidence.batch_size)
    blocks = np.resize(np.arange(n), (-(-n // size), size))
    return np.concatenate([_log_likelihood(evidence, law, rows) for rows in blocks])[:n]
