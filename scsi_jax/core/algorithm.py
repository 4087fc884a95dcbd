"""Self-consistent training, and the same regression on given examples.

Each step restores some observations, corrupts restored examples again, and regresses:

    x̂ = Φ(y),    ŷ = F(x̂),    I_t = α_t x̂ + β_t ŷ + γ_t z

At a fixed point ``F(x̂)`` has the law of ``y``.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core import pool as pools
from scsi_jax.core import regression as regress
from scsi_jax.core.batch import Batch, Observation
from scsi_jax.core.channel import Channel, batch_size, draw_batch, embed_batch, simulate_batch
from scsi_jax.core.discrete import Unmasking
from scsi_jax.core.regression import Apply, Info, Pairs, Params, Regression, State
from scsi_jax.core.transport import Field, Transport, posterior_mean, solve
from scsi_jax.errors import is_traced, require_between, require_integer, require_non_negative

Observations = Observation | Batch
"""A batch of the form that the channel's ``simulate`` returns."""

Augment = Callable[[PRNGKeyArray, Float[Array, "batch *signal"]], Float[Array, "batch *signal"]]
"""A random map of a batch that leaves the law of clean data unchanged, such as a flip."""

Regularise = Callable[[PRNGKeyArray, Array, Array], Array]
"""``regularise(key, x, mean)`` changes restored examples, given their posterior means."""


class Algorithm(NamedTuple):
    """Pure ``init(key, params, batch) -> State`` and ``step(key, state, batch)``."""

    init: Callable[..., State]
    step: Callable[..., tuple[State, Info]]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How restoring and regressing alternate.

    Attributes:
        pool_draws: How many examples each step draws from the pool. With 0 there is no pool,
            and a step trains on the batch that it has just restored, as in the paper.
        corruptions: How many times each drawn example is corrupted.
        mixing: The paper's ``p``: the chance that a pair ends at a simulated observation and
            not at the real one that it was restored from.
        hold_steps: The paper's ``T_tr``: for how many steps the restoring weights are held.
        shrink: How far training pulls restored examples towards their posterior mean. With
            finite data the exact fixed point explains sampling noise with stray mass. A pull of
            a few percent removes that, and narrows the law a little.
        jitter: The noise that training adds to restored examples, as a share of how far the
            transport moved the batch. A law that collapses onto a curve feels no force back from
            the data, and a little noise prevents that.
        keep_spread: Whether the pull spares each value's variance over the batch, so that it
            changes only the shape of the law. That needs several examples in each batch.
        reuse: Whether an example is corrupted once, as it enters the pool, and not each time that
            it is drawn. That spares a slow simulator.
        momentum: Restoring uses the weights ``θ + momentum · (θ − θ')``, where ``θ'`` are those of
            a round ago. That is Nesterov's acceleration of the fixed-point iteration.
        filled_weight: How much a value counts in the loss if its own observation's mask hid it.
            It then holds only what the model believes already, which slows the rounds and lets
            errors build up. Below 1, this needs masks that do not depend on the signal.
        dropout: Whether training restores through ``train_apply``, with its dropout on.
        averaged: Whether the moving average of the weights restores. The loop would take the
            optimiser's noise for a part of the law, and add to it in each round.
    """

    pool_draws: int = 0
    corruptions: int = 1
    mixing: float = 0.9
    hold_steps: int = 1
    shrink: float = 0.0
    jitter: float = 0.0
    keep_spread: bool = False
    reuse: bool = False
    momentum: float = 0.0
    filled_weight: float = 1.0
    dropout: bool = False
    averaged: bool = False

    def __post_init__(self) -> None:
        require_integer(0, pool_draws=self.pool_draws)
        require_integer(1, corruptions=self.corruptions, hold_steps=self.hold_steps)
        require_between(0, 1, "[]", shrink=self.shrink)
        require_non_negative(jitter=self.jitter)
        require_between(0, 1, "(]", mixing=self.mixing, filled_weight=self.filled_weight)
        require_between(0, 1, "[)", momentum=self.momentum)


class Restored(NamedTuple):
    x: Float[Array, "batch *signal"]
    source: Observations
    weight: Float[Array, "batch *signal"] | None = None


@dataclasses.dataclass(frozen=True)
class PairMaker:
    """An ``augment`` that makes the pairs of a step itself, from the pool's examples."""

    pairs: Callable[[PRNGKeyArray, Restored], Restored]
    augment: Augment

    def __call__(self, key: PRNGKeyArray, x: Float[Array, "batch *signal"]) -> Array:
        return self.augment(key, x)


def _condition(observations: Observations) -> Any:
    """What ``apply`` is told: a whole `Batch`, or the latent of an `Observation`."""
    return observations if isinstance(observations, Batch) else observations.latent


def less_linear_part(
    pull: Float[Array, "batch *signal"], x: Float[Array, "batch *signal"]
) -> Float[Array, "batch *signal"]:
    """What is left of ``pull`` after regressing it on ``x``, for each value apart."""
    finite = jnp.isfinite(pull + x)
    centred = jnp.where(finite, x - jnp.mean(x, axis=0, where=finite), 0)
    variance = jnp.sum(centred**2, axis=0)
    slope = jnp.sum(pull * centred, axis=0, where=finite) / jnp.where(variance > 0, variance, 1)
    return pull - slope * centred


def _typical(move: Float[Array, "batch *signal"]) -> Float[Array, "batch *signal"]:
    """Each value's RMS over the batch, and 0 for one that stayed put.

    Noise in step with each example's own move would gather mass in false peaks where that is small.
    """
    return (move != 0) * jnp.sqrt(jnp.mean(move**2, axis=0, where=jnp.isfinite(move)))


def _transported(
    embed_key: PRNGKeyArray,
    solve_key: PRNGKeyArray,
    model: tuple[Transport | Unmasking, Apply, Params, Channel],
    observations: Observations,
) -> tuple[Field, Float[Array, "batch *signal"], Float[Array, "batch *signal"]]:
    """The field for these observations, where they start at ``t = 1``, and where they end."""
    transport, apply, params, channel = model

    def field(x: Float[Array, "batch *signal"], t: Float[Array, " batch"]) -> Any:
        return apply(params, x, t, _condition(observations))

    x1 = embed_batch(embed_key, channel, observations)
    return field, x1, solve(solve_key, transport, field, x1)


def restore(
    key: PRNGKeyArray,
    transport: Transport | Unmasking,
    apply: Apply,
    params: Params,
    channel: Channel,
    observations: Observations,
    *,
    shrink: float = 0.0,
    jitter: float = 0.0,
    keep_spread: bool = False,
) -> Float[Array, "batch *signal"]:
    """``x̂ = Φ(y)``: embed a batch of observations and carry it to ``t = 0``.

    Training may regularise the result (see `Schedule`), to
    ``x̂ + shrink · (E[x | y] − x̂) + jitter · rms(y − x̂) z``.
    """
    embed_key, solve_key, jitter_key = jax.random.split(key, 3)
    model = transport, apply, params, channel
    field, x1, x = _transported(embed_key, solve_key, model, observations)
    pull = noise = jnp.zeros_like(x)
    if is_traced(shrink) or shrink:
        pull = shrink * (posterior_mean(transport, field, x1) - x)
        pull = less_linear_part(pull, x) if keep_spread else pull
    if is_traced(jitter) or jitter:
        noise = jitter * _typical(x1 - x) * jax.random.normal(jitter_key, x.shape)
    return x + pull + noise


def _restored_for_training(
    key: PRNGKeyArray,
    model: tuple[Transport | Unmasking, Apply, Params, Channel],
    observations: Observations,
    schedule: Schedule,
    regularise: Regularise | None,
) -> Float[Array, "batch *signal"]:
    if regularise is None:
        options = {name: getattr(schedule, name) for name in ("shrink", "jitter", "keep_spread")}
        return restore(key, *model, observations, **options)
    embed_key, solve_key, own_key = jax.random.split(key, 3)
    field, x1, x = _transported(embed_key, solve_key, model, observations)
    return regularise(own_key, x, posterior_mean(model[0], field, x1))


def _weighted(given: Restored, filled_weight: float, move: Callable[[Array], Array]) -> Restored:
    """Mark the values that a mask hid as NaN, to see where ``move`` takes them."""
    mask = getattr(given.source, "mask", None)
    if mask is None or filled_weight == 1 or given.source.y.shape != given.x.shape:
        return given
    is_filled = jnp.isnan(move(jnp.where(mask > 0, given.x, jnp.nan)))
    return given._replace(weight=jnp.where(is_filled, filled_weight, 1.0))


def _corrupt(
    key: PRNGKeyArray,
    channel: Channel,
    given: Restored,
    augment: Augment | None,
    filled_weight: float = 1.0,
) -> Restored:
    """Simulate each example afresh. It keeps the known facts and the covariates of its row."""
    augment_key, simulate_key = jax.random.split(key)
    move = functools.partial(augment or (lambda _, x: x), augment_key)
    x, real = move(given.x), given.source
    if not isinstance(real, Batch):
        return Restored(x, simulate_batch(simulate_key, channel, x))
    simulated = draw_batch(simulate_key, channel.simulate, x, real.known)  # type: ignore[arg-type]
    known = real.known if simulated.known is None else simulated.known
    simulated = simulated._replace(known=known, covariates=real.covariates)
    return Restored(x, simulated, _weighted(given, filled_weight, move).weight)


def _regress(
    key: PRNGKeyArray, regression: Regression, channel: Channel, state: State, pairs: Restored
) -> tuple[State, Info]:
    embed_key, update_key = jax.random.split(key)
    x1 = embed_batch(embed_key, channel, pairs.source)
    ends = Pairs(pairs.x, x1, _condition(pairs.source), pairs.weight)
    return regress.update(update_key, regression, state, ends)


def init(
    key: PRNGKeyArray,
    params: Params,
    observations: Observations,
    warm: bool = False,
    *,
    regression: Regression,
    channel: Channel,
    schedule: Schedule,
) -> State:
    """Fill the pool with ``observations``: merely embedded, or restored if the weights are warm."""
    state = regress.init(regression, params)
    if schedule.pool_draws:
        x = embed_batch(key, channel, observations)
        x = jnp.where(jnp.isfinite(x), x, 0)
        if warm or isinstance(regression.transport, Unmasking):  # which embeds to nothing
            model = regression.transport, regression.apply, params, channel
            restored = restore(key, *model, observations)
            x = pools.select(pools.is_finite(restored), restored, x)
        pool = Restored(x, observations)
        if schedule.reuse:
            pool = _corrupt(jax.random.fold_in(key, 1), channel, pool, None, schedule.filled_weight)
        state = state._replace(pool=jax.tree.map(jnp.copy, pool))
    if schedule.hold_steps > 1:
        state = state._replace(frozen=jax.tree.map(jnp.copy, params))
    if schedule.momentum:
        state = state._replace(frozen=(state.frozen, jax.tree.map(jnp.copy, params)))
    return state


def _restoring_weights(
    state: State, regression: Regression, schedule: Schedule, restored: int
) -> tuple[State, Params]:
    """The present weights, pushed on by any momentum, and held for any ``hold_steps``."""
    params = present = state.ema if schedule.averaged else state.params
    due = state.step % schedule.hold_steps == 0
    held, trail = state.frozen if schedule.momentum else (state.frozen, None)
    if schedule.momentum:
        mean_age = pools.count(state.pool) / restored / 2 if schedule.pool_draws else 0
        rate = jnp.where(due, schedule.hold_steps / max(schedule.hold_steps, mean_age), 0)
        pushed = regress.blend(present, trail, 1 + schedule.momentum)
        # Batch statistics stay as they are, since a push could make a variance negative.
        statistics = regress.split_statistics(regression, present)[1]
        params = regress.with_statistics(pushed, statistics)
        trail = regress.blend(present, trail, rate)
    if schedule.hold_steps > 1:
        params = held = jax.tree.map(functools.partial(jnp.where, due), params, held)
    return state._replace(frozen=(held, trail) if schedule.momentum else held), params


def _restoring_apply(key: PRNGKeyArray, regression: Regression, schedule: Schedule) -> Apply:
    if not schedule.dropout or (dropping := regression.train_apply) is None:
        return regression.apply

    def apply(params: Params, x: Array, t: Array, condition: Any) -> Any:
        moment = jax.lax.bitcast_convert_type(t[0].astype(jnp.float32), jnp.uint32)
        return dropping(params, x, t, condition, jax.random.fold_in(key, moment))

    return apply


def _paired(
    key: PRNGKeyArray, real: Restored, channel: Channel, schedule: Schedule, augment: Augment | None
) -> Restored:
    corrupt_key, mix_key = jax.random.split(key, 5)[2:4]
    if isinstance(augment, PairMaker):
        return augment.pairs(corrupt_key, real)
    simulated = _corrupt(corrupt_key, channel, real, augment, schedule.filled_weight)
    real = _weighted(real, schedule.filled_weight, lambda x: x)
    use_simulated = jax.random.bernoulli(mix_key, schedule.mixing, (len(real.x),))
    return pools.select(use_simulated, simulated, real)


def restore_phase(
    key: PRNGKeyArray,
    state: State,
    observations: Observations,
    *,
    regression: Regression,
    channel: Channel,
    schedule: Schedule,
    regularise: Regularise | None = None,
) -> tuple[State, Restored]:
    """The first of a `step`'s four phases, each of which takes its own part of the same key."""
    key = jax.random.split(key, 5)[0]
    state, params = _restoring_weights(state, regression, schedule, batch_size(observations))
    apply = _restoring_apply(jax.random.fold_in(key, 3), regression, schedule)
    model = regression.transport, apply, params, channel
    x = _restored_for_training(key, model, observations, schedule, regularise)
    return state, Restored(x, observations)


def store_phase(
    key: PRNGKeyArray,
    pool: Restored,
    fresh: Restored,
    turn: Array,
    augment: Augment | None,
    *,
    channel: Channel,
    schedule: Schedule,
) -> Restored:
    """The pool after its ``turn``-th push or, for a schedule with none, the fresh examples."""
    fresh = _paired(key, fresh, channel, schedule, augment) if schedule.reuse else fresh
    if not schedule.pool_draws:
        return fresh
    return pools.push(pool, fresh, turn, pools.is_finite((fresh.x, fresh.source.y)))


def draw_phase(
    key: PRNGKeyArray,
    pool: Restored,
    augment: Augment | None,
    *,
    channel: Channel,
    schedule: Schedule,
) -> Restored:
    """The pairs of a step. They do not depend on the weights."""
    if schedule.pool_draws:
        pool = pools.sample(jax.random.split(key, 5)[1], pool, schedule.pool_draws)
    pairs = jax.tree.map(lambda a: jnp.concatenate([a] * schedule.corruptions), pool)
    return pairs if schedule.reuse else _paired(key, pairs, channel, schedule, augment)


def learn_phase(
    key: PRNGKeyArray,
    state: State,
    pairs: Restored,
    is_sound: Array,
    *,
    regression: Regression,
    channel: Channel,
) -> tuple[State, Info]:
    """Regress once. ``is_sound`` says whether the last restorations were finite."""
    state, info = _regress(jax.random.split(key, 5)[4], regression, channel, state, pairs)
    finite = info.finite & is_sound
    if regression.axis_name is not None:
        finite = jax.lax.pmin(finite.astype(jnp.int32), regression.axis_name) > 0
    return state, info._replace(finite=finite)


def step(
    key: PRNGKeyArray,
    state: State,
    observations: Observations,
    *,
    regression: Regression,
    channel: Channel,
    schedule: Schedule,
    augment: Augment | None = None,
    regularise: Regularise | None = None,
) -> tuple[State, Info]:
    """Restore ``observations``, corrupt restored examples again, and regress once.

    ``regularise`` takes the place of the schedule's pull and jitter.
    """
    parts: dict[str, Any] = {"channel": channel, "schedule": schedule}
    state, fresh = restore_phase(
        key, state, observations, regression=regression, regularise=regularise, **parts
    )
    pool = store_phase(key, state.pool, fresh, state.step, augment, **parts)
    state = state._replace(pool=pool) if schedule.pool_draws else state
    pairs, is_sound = draw_phase(key, pool, augment, **parts), jnp.isfinite(fresh.x).all()
    return learn_phase(key, state, pairs, is_sound, regression=regression, channel=channel)


def supervised_pairs(
    key: PRNGKeyArray,
    x: Float[Array, "batch *signal"] | Batch,
    augment: Augment | None,
    *,
    channel: Channel,
) -> Restored:
    """Given examples, each with a fresh corruption."""
    given = Restored(x.y, x) if isinstance(x, Batch) else Restored(x, Observation(x))
    return _corrupt(key, channel, given, augment)


def self_consistent(
    regression: Regression, channel: Channel, schedule: Schedule, augment: Augment | None = None
) -> Algorithm:
    """Learn to invert ``channel`` from batches of observations alone.

    The batch given to ``init`` sets the size of the pool. The batch given to ``step`` is
    restored, so with a pool it can be far smaller than ``schedule.pool_draws``.
    """
    return Algorithm(
        functools.partial(init, regression=regression, channel=channel, schedule=schedule),
        functools.partial(
            step, regression=regression, channel=channel, schedule=schedule, augment=augment
        ),
    )


def supervised(
    regression: Regression, channel: Channel, augment: Augment | None = None, pool_draws: int = 0
) -> Algorithm:
    """The oracle, and the posterior model: regress on given examples, corrupted afresh.

    With ``pool_draws``, the pairs enter a pool, from which each step draws so many. That spares a
    slow simulator. The batch given to ``init`` fills the pool.
    """

    paired = functools.partial(supervised_pairs, augment=augment, channel=channel)

    def supervised_init(
        key: PRNGKeyArray, params: Params, x: Float[Array, "batch *signal"] | Batch
    ) -> State:
        state = regress.init(regression, params)
        if not pool_draws:
            return state
        pairs = paired(key, x)
        sound = pools.is_finite((pairs.x, pairs.source.y))
        # A failed simulation would stay long in a large pool, and void each step that drew it.
        rows = jnp.argsort(~sound)[jnp.arange(len(sound)) % jnp.maximum(sound.sum(), 1)]
        return state._replace(pool=jax.tree.map(lambda a: a[rows], pairs))

    def supervised_step(
        key: PRNGKeyArray, state: State, x: Float[Array, "batch *signal"] | Batch
    ) -> tuple[State, Info]:
        corrupt_key, regress_key = jax.random.split(key)
        pairs = paired(corrupt_key, x)
        if pool_draws:
            sound = pools.is_finite((pairs.x, pairs.source.y))
            state = state._replace(pool=pools.push(state.pool, pairs, state.step, sound))
            pairs = pools.sample(jax.random.fold_in(key, 2), state.pool, pool_draws)
        return _regress(regress_key, regression, channel, state, pairs)

    return Algorithm(supervised_init, supervised_step)


def generative(
    regression: Regression,
    channel: Channel,
    augment: Augment | None = None,
    label: Callable[[Batch], Batch] = lambda batch: batch,
) -> Algorithm:
    """A generator: regress on batches whose ``y`` are the examples, embedded as noise.

    ``label`` may add to a batch what the network is to be told about its augmented examples.
    """

    def generative_step(key: PRNGKeyArray, state: State, batch: Batch) -> tuple[State, Info]:
        augment_key, regress_key = jax.random.split(key)
        x = batch.y if augment is None else augment(augment_key, batch.y)
        pairs = Restored(x, label(batch._replace(y=x)))
        return _regress(regress_key, regression, channel, state, pairs)

    return Algorithm(lambda key, params, x: regress.init(regression, params), generative_step)
