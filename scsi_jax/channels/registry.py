"""Channels as JSON, so that a saved model can rebuild its channel without running any code."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np

from scsi_jax.channels.compose import chain
from scsi_jax.core.channel import Channel, as_observed
from scsi_jax.errors import InputError, is_traced

P = ParamSpec("P")
C = TypeVar("C", bound=Channel)

FACTORIES: dict[str, Callable[..., Channel]] = {}
_USER_CODE = "user_code"


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple) and any(np.ndim(part) for part in value):
        return [_plain(part) for part in value]  # The parts may differ in shape.
    return np.asarray(value).tolist()


def built_in(factory: Callable[P, C]) -> Callable[P, C]:
    """Register a factory whose arguments are plain values, and record them in its channels.

    A factory that reads a file writes its own ``spec``, with what it read in place of the path.
    """
    signature = inspect.signature(factory)

    @functools.wraps(factory)
    def record(*args: P.args, **kwargs: P.kwargs) -> C:
        channel = factory(*args, **kwargs)
        if (channel.runner.spec or {}).get("name") == factory.__name__:
            return channel
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        if is_traced(*bound.arguments.values()):  # under jax.vmap there is no one value to record
            return channel
        arguments = {name: _plain(value) for name, value in bound.arguments.items()}
        spec = {"name": factory.__name__, "arguments": arguments}
        parts = channel.embed, channel.guess, channel.structure
        runner = dataclasses.replace(channel.runner, spec=spec, made_with=parts)
        return type(channel)(runner, channel.embed, channel.guess)

    FACTORIES[factory.__name__] = record
    return record


def describe(channel: Channel) -> list[dict[str, Any]]:
    """One JSON object for each stage. User code is noted, not stored."""

    def user_code(stage: Channel) -> dict[str, Any]:
        restores_alone = stage.embed is as_observed and stage.guess is None
        return {"name": _USER_CODE, "needed_to_restore": not restores_alone}

    return [stage.runner.spec or user_code(stage) for stage in channel.stages]


def rebuild(stages: list[dict[str, Any]]) -> Channel:
    """The channel that `describe` described. User code becomes a stage that asks for it."""

    def ask(*_: Any) -> NoReturn:
        raise InputError(
            "This needs the model's simulator, and a saved model holds no code. "
            "Open it with scsi.load(path, channel=your_channel)."
        )

    def build(stage: dict[str, Any]) -> Channel:
        if stage["name"] == _USER_CODE:
            return ask() if stage["needed_to_restore"] else Channel(ask)
        if stage["name"] not in FACTORIES:
            raise InputError(f"Unknown channel {stage['name']!r}. Upgrade scsi-jax.")
        return FACTORIES[stage["name"]](**stage["arguments"])

    return chain(*map(build, stages))
