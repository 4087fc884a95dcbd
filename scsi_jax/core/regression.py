"""One step of least squares on an interpolant: the regression that every model here shares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Scalar

from scsi_jax.core.losses import Emphasis, draw, weighted
from scsi_jax.core.transport import Transport, field_loss
from scsi_jax.errors import require_between

Params: TypeAlias = PyTree[Array]
Apply = Callable[..., Any]
"""``apply(params, x, t, condition)`` on a batch, with one time for each example."""


class State(NamedTuple):
    """Everything that training carries from step to step.

    Attributes:
        step: The number of steps taken.
        params: The weights that the optimiser moves.
        ema: Their moving average, which is the trained model.
        opt_state: The optimiser's state.
        pool: Recently restored examples, if the schedule keeps any.
        frozen: The weights that restore, if the schedule holds them for several steps.
    """

    step: Int[Array, ""]
    params: Params
    ema: Params
    opt_state: optax.OptState
    pool: Any = None
    frozen: Params = None


class Info(NamedTuple):
    """What one step reports. ``finite`` is false if it met a NaN or an infinity."""

    loss: Scalar
    gradient_norm: Scalar
    finite: Bool[Array, ""]


class Pairs(NamedTuple):
    """The two ends of the interpolant, and what the network is told about each pair."""

    x0: Float[Array, "batch *signal"]
    x1: Float[Array, "batch *signal"]
    condition: PyTree[Array] = None


@dataclasses.dataclass(frozen=True)
class Regression:
    """A network, its optimiser, and the field that it learns.

    Attributes:
        apply: ``apply(params, x, t, condition)``.
        optimizer: Any Optax optimiser.
        transport: The interpolant and the equation, which decide the loss.
        ema_decay: The decay of the weights' moving average. It starts lower and rises to this.
        endpoint_share: The share of examples trained at exactly ``t = 1``.
        train_apply: ``train_apply(params, x, t, condition, key)`` replaces ``apply`` in the
            loss, for a network with dropout.
        axis_name: The axis to average over, when the step runs inside ``jax.shard_map``.
        emphasis: Other times and weights than uniform ones, for the ODE.
    """

    apply: Apply
    optimizer: optax.GradientTransformation
    transport: Transport = dataclasses.field(default_factory=Transport)
    ema_decay: float = 0.999
    endpoint_share: float = 0.1
    train_apply: Apply | None = None
    axis_name: str | None = None
    emphasis: Emphasis | None = None
    microbatches: int = 1

    def __post_init__(self) -> None:
        require_between(0, 1, "[)", ema_decay=self.ema_decay, endpoint_share=self.endpoint_share)


def init(regression: Regression, params: Params) -> State:
    # Copies, so that the state can be donated without taking the caller's weights with it.
    params, ema = (jax.tree.map(jnp.copy, params) for _ in range(2))
    return State(jnp.zeros((), jnp.int32), params, ema, regression.optimizer.init(params))


def update(
    key: PRNGKeyArray, regression: Regression, state: State, pairs: Pairs
) -> tuple[State, Info]:
    """Take one optimiser step. A non-finite loss or gradient leaves the weights as they were."""
    draw_key, dropout_key = jax.random.split(key)
    transport, emphasis = regression.transport, regression.emphasis
    ends = pairs.x0, pairs.x1
    sample = draw(draw_key, transport.interpolant, *ends, regression.endpoint_share, emphasis)

    def loss_fn(params: Params) -> Scalar:
        inputs = params, sample.point, sample.t, pairs.condition
        if regression.train_apply is None:
            output = regression.apply(*inputs)
        else:
            output = regression.train_apply(*inputs, dropout_key)
        if emphasis is None:
            return field_loss(transport, output, sample)
        return field_loss(transport, *weighted(emphasis, output, sample))

    loss, gradient = jax.value_and_grad(loss_fn)(state.params)
    if regression.axis_name is not None:
        loss, gradient = jax.lax.pmean((loss, gradient), regression.axis_name)
    norm = optax.tree.norm(gradient)
    finite = jnp.isfinite(loss + norm)

    updates, opt_state = regression.optimizer.update(gradient, state.opt_state, state.params)
    params, opt_state = jax.tree.map(
        functools.partial(jnp.where, finite),
        (optax.apply_updates(state.params, updates), opt_state),
        (state.params, state.opt_state),
    )
    decay = jnp.minimum(regression.ema_decay, (1 + state.step) / (10 + state.step))
    ema = optax.incremental_update(params, state.ema, 1 - decay)
    state = state._replace(step=state.step + 1, params=params, ema=ema, opt_state=opt_state)
    return state, Info(loss, norm, finite)
