"""A plain function where a channel is expected."""

import inspect
from typing import Any

from scsi_jax.channels.registry import FACTORIES
from scsi_jax.channels.simulators.jax_simulator import from_jax
from scsi_jax.channels.simulators.numpy_simulator import from_numpy
from scsi_jax.core.channel import Channel, require_channel


def _first_argument(fn: Any) -> str | None:
    try:
        return next(iter(inspect.signature(fn).parameters), None)
    except ValueError:  # A compiled function need not have a signature.
        return None


def as_channel(simulator: Any) -> Channel:
    """A channel as it is, ``fn(key, x)`` by `from_jax`, and any other function by `from_numpy`."""
    is_factory = (getattr(simulator, "__module__", None) or "").startswith("scsi_jax.")
    is_factory = is_factory or any(simulator is factory for factory in FACTORIES.values())
    if is_factory or not callable(simulator):
        require_channel(simulator)
        return simulator
    return (from_jax if _first_argument(simulator) == "key" else from_numpy)(simulator)
