"""Channels that are given facts about each real row, such as its error bar."""

from collections.abc import Callable
from numbers import Number
from typing import Any, NoReturn

import numpy as np

from scsi_jax.arrays import as_real, dense, is_mapping
from scsi_jax.channels.simulators.user_code import name_of
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError


def _name(source: Callable[..., Any] | None) -> str:
    return name_of(source) if source else "This channel"


def ask_for_known(source: Callable[..., Any] | None = None) -> NoReturn:
    raise InputError(
        f"{_name(source)} needs facts about each row, such as its error bars, and got none. "
        "Give them as known=, with one row for each observation."
    )


def takes_known(channel: Channel) -> bool:
    return channel.runner.known != "unused"


def require_known(channel: Channel, known: Any) -> None:
    """Require ``known`` if the channel needs it, and refuse it if the channel would ignore it."""
    kind = channel.runner
    if known is None and kind.known == "required":
        ask_for_known(kind.source)
    if known is not None and kind.known == "unused":
        raise InputError(
            f"{_name(kind.source)} takes no known=. Write the simulator as fn(rng, x, known), or "
            "use scsi.channels.error_bars(). Facts on which the law of x depends are covariates=."
        )


def as_rows(known: Any, count: int) -> Any:
    """``known`` as an array or a dict of arrays, each with ``count`` rows."""
    if known is None:
        return None
    if is_mapping(known):
        return {name: as_rows(column, count) for name, column in known.items()}
    array = np.asarray(dense(known))
    if array.dtype.kind in "iufc" or all(isinstance(item, Number) for item in array.flat):
        array = as_real(array, "known")
    if array.shape[:1] != (count,):
        raise InputError(
            f"known has shape {array.shape}, but there are {count} examples. Give one row for each."
        )
    return array
