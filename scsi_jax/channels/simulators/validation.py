"""Finding a simulator's faults: before training, and while it runs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.simulators.calls import take
from scsi_jax.channels.simulators.user_code import blame, cannot_select, name_of, not_finite
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import (
    Channel,
    Observation,
    require_channel,
)
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape

_EXAMPLES = 4
# In standard deviations: how far out the trials go, and how near zero must be to be crossed.
_FAR_OUT, _ZERO_IN_REACH = 5, 100


def raise_if_failed(channel: Channel) -> None:
    """Raise, once, the first failure of a NumPy simulator in the steps that have run so far."""
    for host in channel.runner.hosts:
        host.raise_if_failed()


def _centre_and_spread(x: Float[np.ndarray, "batch *signal"]) -> tuple[np.ndarray, np.ndarray]:
    axes = tuple(range(max(x.ndim - 1, 1)))
    centre, spread = x.mean(axes), x.std(axes)
    return centre, np.where(spread > 0, spread, np.where(centre != 0, abs(centre) / 10, 1))


def _trials(x: Float[np.ndarray, "batch *signal"]) -> Float[np.ndarray, "trials *signal"]:
    """Observations, and what an untrained network may make of them."""
    centre, spread = _centre_and_spread(x)
    x = x[:_EXAMPLES]
    noise = centre + spread * np.random.default_rng(0).normal(size=x.shape)
    negative = np.where(centre < _ZERO_IN_REACH * spread, -abs(x) - spread / 10, x)
    return np.concatenate([x, noise, x - _FAR_OUT * spread, x + _FAR_OUT * spread, negative])


def _try(stage: Channel, x: Float[np.ndarray, "batch *signal"], known: Any) -> np.ndarray:
    kind, keys = stage.runner, jax.random.split(jax.random.key(0), len(x))
    source, known = kind.source or stage.simulate, None if kind.known == "unused" else known
    draw: Callable[..., Batch] = kind.draw_given
    shift, scale = np.zeros(()), np.ones(())

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"], known: Any) -> Any:
        if known is None and kind.in_units is None:
            return stage.simulate(key, x)
        batch = draw(key, x, known)
        if batch.detected is not None:
            raise cannot_select(source)
        return batch.observation()

    try:
        if kind.in_units is not None:  # As in training, so that no precision is lost.
            kind.hosts[0].prepare(x[0], take(known, 0))
            if jax.eval_shape(draw, keys[0], x[0], take(known, 0)).y.shape == x.shape[1:]:
                shift, scale = _centre_and_spread(x)
                draw = kind.in_units(shift, scale)
        observation = jax.device_get(jax.jit(jax.vmap(simulate))(keys, (x - shift) / scale, known))
    except Exception as error:
        raise blame(source, error) from error
    raise_if_failed(stage)
    if not isinstance(observation, Observation):
        raise InputError(
            f"{name_of(source)} returned a {type(observation).__name__}. A Channel's simulate "
            "returns Observation(y, latent); from_jax wraps a function that returns y."
        )
    for array in jax.tree.leaves(observation):
        if not np.isfinite(array).all():
            raise not_finite(source, x[np.argwhere(~np.isfinite(array))[0, 0]])
    return np.asarray(observation.y) * scale + shift


def probe(
    channel: Channel,
    x: Float[np.ndarray, "batch *signal"],
    observed: Shape | None = None,
    known: Any = None,
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Try a channel on a few examples, and on negative and out-of-range variations of them.

    Args:
        channel: The corruption.
        x: Finite examples, in the units of the data.
        observed: The shape of an observation, if it is not that of an example.
        known: The facts of one row or more, as an array or a dict of arrays.
        bounds: If there are any, no trial leaves them.

    Raises:
        InputError: For an exception, NaN, infinity or a wrong shape, with the file and the line.
    """
    require_channel(channel)
    y = _trials(np.asarray(x, np.float64))
    if bounds is not None:  # with room for the rounding to float32
        inside = np.clip(y, *bounds)
        level = inside.mean(axis=0) if channel.runner.in_units else 0
        room = 1e-5 * np.abs(inside - level).max(axis=0)
        y = np.clip(y, bounds[0] + room, bounds[1] - room)
    if known is not None:
        known = take(known, np.arange(len(y)) % len(jax.tree.leaves(known)[0]))
    culprit = channel
    for stage in channel.stages:
        before, y = y, _try(stage, y, known)
        culprit = stage if y.shape != before.shape else culprit
    if y.shape[1:] != (observed or x.shape[1:]):
        raise InputError(
            f"{name_of(culprit.runner.source or culprit.simulate)} returned y of shape "
            f"{y.shape[1:]} for x of shape {x.shape[1:]}. Return one observation with the shape "
            "of x, or give a signal_shape."
        )
