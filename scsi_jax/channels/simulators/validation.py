"""Finding a simulator's faults: before training, and while it runs."""

from typing import Any

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.prober import Prober
from scsi_jax.channels.registry import has_user_code
from scsi_jax.channels.simulators.user_code import cannot_select, name_of, source_of
from scsi_jax.core.channel import Channel, require_channel
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape

_EXAMPLES = 4
# In standard deviations: how far out the trials go, and how near zero must be to be crossed.
_FAR_OUT, _ZERO_IN_REACH = 5, 100
_ROOM = 1e-5  # kept from a bound, as a share of the values, which float32 may round past it


def raise_if_failed(channel: Channel) -> None:
    """Raise, once, the first failure of a NumPy simulator in the steps that have run so far."""
    for host in channel.runner.hosts:
        host.raise_if_failed()


def _trials(x: Float[np.ndarray, "batch *signal"]) -> Float[np.ndarray, "trials *signal"]:
    """Observations, and what an untrained network may make of them."""
    axes = tuple(range(max(x.ndim - 1, 1)))
    centre, spread, x = x.mean(axes), x.std(axes), x[:_EXAMPLES]
    spread = np.where(spread > 0, spread, np.where(centre != 0, abs(centre) / 10, 1))
    noise = centre + spread * np.random.default_rng(0).normal(size=x.shape)
    negative = np.where(centre < _ZERO_IN_REACH * spread, -abs(x) - spread / 10, x)
    return np.concatenate([x, noise, x - _FAR_OUT * spread, x + _FAR_OUT * spread, negative])


def probe(
    channel: Channel,
    x: Float[np.ndarray, "batch *signal"],
    observed: Shape | None = None,
    known: Any = None,
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Try user code on a few examples, and on negative and out-of-range variations of them.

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
    if not has_user_code(channel):
        return
    y, prober, culprit = _trials(np.asarray(x, np.float64)), Prober(channel, 0, known), channel
    is_host = channel.runner.in_units is not None  # Training gives only such a one further tries.
    if bounds is not None:
        inside = np.clip(y, *bounds)
        room = _ROOM * np.abs(inside - is_host * inside.mean(axis=0)).max(axis=0)
        y = np.clip(y, bounds[0] + room, bounds[1] - room)
    for stage in channel.stages:
        found = (prober.complete if is_host else prober)(y, stage=stage)
        if found.error:
            raise found.error
        if not found.detected.all():
            raise cannot_select(source_of(stage))
        culprit, y = culprit if found.y.shape == y.shape else stage, found.y
    if y.shape[1:] != (observed or x.shape[1:]):
        raise InputError(
            f"{name_of(source_of(culprit))} returned y of shape {y.shape[1:]} for x of shape "
            f"{x.shape[1:]}. Return one observation with the shape of x, or give a signal_shape."
        )
