"""One step of least squares on an interpolant: the regression that every model here shares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Scalar

from scsi_jax.core import discrete
from scsi_jax.core.loss_scale import LossScale
from scsi_jax.core.losses import Draw, Emphasis, draw, mirrored, weighted
from scsi_jax.core.transport import Transport, field_loss
from scsi_jax.errors import require_between, require_integer

Params: TypeAlias = PyTree[Array]
Apply = Callable[..., Any]
"""``apply(params, x, t, condition)`` on a batch, with one time for each example."""
STATISTICS = "statistics"


class State(NamedTuple):
    """Everything that training carries from step to step.

    Attributes:
        step: The number of steps taken.
        params: The weights that the optimiser moves.
        ema: Their moving average, which is the trained model.
        opt_state: The optimiser's state.
        pool: Recently restored examples, if the schedule keeps any.
        frozen: The weights that restore, if the schedule holds them for several steps. With
            momentum it is a pair: those, and the weights of about one round ago.
        loss_scale: The present one, if the regression scales its loss.
    """

    step: Int[Array, ""]
    params: Params
    ema: Params
    opt_state: optax.OptState
    pool: Any = None
    frozen: Params = None
    loss_scale: LossScale | None = None


class Info(NamedTuple):
    """What one step reports. ``finite`` is false if it met a NaN or an infinity."""

    loss: Scalar
    gradient_norm: Scalar
    finite: Bool[Array, ""]


class Pairs(NamedTuple):
    """The two ends of the interpolant, and what the network is told about each pair.

    ``weight`` is how much the squared error of each value counts, if not all count alike.
    """

    x0: Float[Array, "batch *signal"]
    x1: Float[Array, "batch *signal"]
    condition: PyTree[Array] = None
    weight: Float[Array, "batch *signal"] | None = None


@dataclasses.dataclass(frozen=True)
class Regression:
    """A network, its optimiser, and the field that it learns.

    Attributes:
        apply: ``apply(params, x, t, condition)``.
        optimizer: Any Optax optimiser. One that takes extra arguments gets the loss as ``value``.
        transport: The interpolant and the equation, which decide the loss.
        ema_decay: The decay of the weights' moving average. It starts lower and rises to this.
        endpoint_share: The share of examples trained at exactly ``t = 1``.
        train_apply: ``train_apply(params, x, t, condition, key)`` replaces ``apply`` in the
            loss, for a network with dropout.
        axis_name: The axis to average over, when the step runs inside ``jax.shard_map``.
        emphasis: Other times and weights than uniform ones, for the ODE.
        microbatches: In how many equal parts, one after another, a step takes its gradient.
            If the batch does not divide, the next number that divides it is used.
        stateful_apply: Replaces ``train_apply`` in the loss, for a network with batch statistics.
            ``params`` is then a dict that holds those under ``"statistics"``, which the optimiser
            does not see. It returns the output and their new values, which are averaged over
            microbatches and devices.
        by_example: Whether a loop takes the gradient of one example after another, whose
            feature maps then stay in a CPU's cache. Convolutions are very slow in that loop.
        loss_scaling: Whether the loss is scaled, as a network in float16 needs. A step whose
            gradient overflows is then dropped, but counts as finite.
        weighting: ``weighting(error, weight)`` gives the values whose squares the ODE's loss
            averages, where the pairs' weights are of something else than each value.
    """

    apply: Apply
    optimizer: optax.GradientTransformation
    transport: Transport | discrete.Unmasking = dataclasses.field(default_factory=Transport)
    ema_decay: float = 0.999
    endpoint_share: float = 0.1
    train_apply: Apply | None = None
    axis_name: str | None = None
    emphasis: Emphasis | None = None
    microbatches: int = 1
    stateful_apply: Apply | None = None
    by_example: bool = False
    loss_scaling: bool = False
    weighting: Callable[[Array, Any], Array] | None = None

    def __post_init__(self) -> None:
        require_between(0, 1, "[)", ema_decay=self.ema_decay, endpoint_share=self.endpoint_share)
        require_integer(1, microbatches=self.microbatches)


def split_statistics(regression: Regression, params: Params) -> tuple[Params, Params]:
    """What the optimiser moves, and any batch statistics."""
    if regression.stateful_apply is None:
        return params, None
    return {name: part for name, part in params.items() if name != STATISTICS}, params[STATISTICS]


def with_statistics(weights: Params, statistics: Params) -> Params:
    return weights if statistics is None else {**weights, STATISTICS: statistics}


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.inexact)


def blend(new: Params, old: Params, rate: Scalar | float) -> Params:
    """``rate · new + (1 − rate) · old``. Whole numbers, such as counters, take the new value."""
    return jax.tree.map(
        lambda a, b: optax.incremental_update(a, b, rate) if _is_float(a) else a, new, old
    )


def init(regression: Regression, params: Params) -> State:
    # Copies, so that the state can be donated without taking the caller's weights with it.
    params, ema = (jax.tree.map(jnp.copy, params) for _ in range(2))
    opt_state = regression.optimizer.init(split_statistics(regression, params)[0])
    scale = LossScale.first() if regression.loss_scaling else None
    return State(jnp.zeros((), jnp.int32), params, ema, opt_state, loss_scale=scale)


def _loss(
    weights: Params,
    statistics: Params,
    regression: Regression,
    factor: Scalar | float,
    key: PRNGKeyArray,
    sample: Draw,
    condition: Any,
) -> tuple[Scalar, Params]:
    inputs = with_statistics(weights, statistics), sample.point, sample.t, condition
    if regression.stateful_apply is not None:
        output, statistics = regression.stateful_apply(*inputs, key)
    elif regression.train_apply is not None:
        output = regression.train_apply(*inputs, key)
    else:
        output = regression.apply(*inputs)
    if regression.emphasis is not None:
        output, sample = weighted(regression.emphasis, output, sample)
    if regression.weighting is not None and sample.weight is not None:
        output = regression.weighting(output - sample.velocity, sample.weight)
        sample = sample._replace(velocity=jnp.zeros_like(output), weight=None)
    return factor * field_loss(regression.transport, output, sample), statistics


def _loss_and_gradient(
    params: Params,
    regression: Regression,
    factor: Scalar | float,
    key: PRNGKeyArray,
    sample: Draw,
    condition: Any,
) -> tuple[Scalar, Params, Params]:
    """Both times ``factor``, and the new statistics."""
    (weights, statistics), n = split_statistics(regression, params), len(sample.t)
    differentiated = jax.value_and_grad(_loss, has_aux=True)
    of_part = functools.partial(differentiated, weights, statistics, regression, factor)
    least = n if regression.by_example else min(regression.microbatches, n)
    count = next(k for k in range(least, n + 1) if n % k == 0)
    if count == 1:
        (loss, statistics), gradient = of_part(key, sample, condition)
        return loss, gradient, statistics

    def add(total: Any, part: Any) -> tuple[Any, Params]:
        total, part = jax.lax.optimization_barrier((total, part))  # one part's memory at a time
        (loss, statistics), gradient = of_part(*part)
        return optax.tree.add_scale(total, 1 / count, (loss, gradient)), statistics

    parts = jax.tree.map(lambda a: a.reshape(count, n // count, *a.shape[1:]), (sample, condition))
    zero = jnp.zeros(()), optax.tree.zeros_like(weights)
    # On a CPU, a convolution's gradient is many times slower inside a loop than outside.
    unroll = jax.default_backend() == "cpu" and not regression.by_example
    total, each = jax.lax.scan(add, zero, (jax.random.split(key, count), *parts), unroll=unroll)
    return *total, jax.tree.map(lambda a: a.mean(axis=0) if _is_float(a) else a[0], each)


def _points(key: PRNGKeyArray, regression: Regression, pairs: Pairs) -> tuple[Any, Any]:
    """Points on the interpolant between the pairs, and what the network is told about each."""
    transport, share = regression.transport, regression.endpoint_share
    if isinstance(transport, discrete.Unmasking):
        return discrete.draw(key, pairs.x0, share), pairs.condition
    sample = draw(key, transport.interpolant, pairs.x0, pairs.x1, share, regression.emphasis)
    sample = sample._replace(weight=pairs.weight)
    batch = sample, pairs.condition
    if transport.dynamics != "ode":  # z swamps the rest of an SDE's target, and cancels with −z
        mirror = mirrored(transport.interpolant, sample), pairs.condition
        batch = jax.tree.map(lambda *halves: jnp.concatenate(halves), batch, mirror)
    return batch


def update(
    key: PRNGKeyArray, regression: Regression, state: State, pairs: Pairs
) -> tuple[State, Info]:
    """Take one optimiser step. It is dropped if the loss, gradient or result is not finite."""
    draw_key, dropout_key = jax.random.split(key)
    batch = _points(draw_key, regression, pairs)
    factor = scale.factor if (scale := state.loss_scale) else 1.0
    *scaled, statistics = _loss_and_gradient(state.params, regression, factor, dropout_key, *batch)
    loss, gradient = optax.tree.scale(1 / factor, scaled) if scale else scaled
    if (axis := regression.axis_name) is not None:
        loss, gradient = jax.lax.pmean((loss, gradient), axis)
        statistics = jax.tree.map(
            lambda a: jax.lax.pmean(a, axis) if _is_float(a) else jax.lax.pmax(a, axis), statistics
        )
    norm = optax.tree.norm(gradient)

    weights = split_statistics(regression, state.params)[0]
    optimizer = optax.with_extra_args_support(regression.optimizer)
    updates, opt_state = optimizer.update(gradient, state.opt_state, weights, value=loss)
    params = with_statistics(optax.apply_updates(weights, updates), statistics)
    floats = [leaf for leaf in jax.tree.leaves(params) if _is_float(leaf)]
    finite = jnp.isfinite(loss + norm + optax.tree.norm(floats))
    params, opt_state = optax.tree.where(
        finite, (params, opt_state), (state.params, state.opt_state)
    )
    decay = jnp.minimum(regression.ema_decay, (1 + state.step) / (10 + state.step))
    ema = blend(params, state.ema, 1 - decay)
    state = state._replace(step=state.step + 1, params=params, ema=ema, opt_state=opt_state)
    if scale:
        overflowed = scale.overflowed(loss, norm)
        state = state._replace(loss_scale=scale.after(overflowed))
        norm, finite = jnp.where(overflowed, 0, norm), finite | overflowed
    return state, Info(loss, norm, finite)
