"""Channels as JSON, so that a saved model can rebuild its channel without running stored code."""

import dataclasses
import functools
import inspect
import json
from collections.abc import Callable
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np

from scsi_jax.channels.compose import chain
from scsi_jax.channels.inpainting import declared
from scsi_jax.channels.inverses import Inverse
from scsi_jax.core.channel import Channel, require_channel
from scsi_jax.core.structure import (
    LinearGaussian,
    Structure,
    marker_from_json,
    marker_to_json,
)
from scsi_jax.errors import InputError, is_traced

P = ParamSpec("P")
C = TypeVar("C", bound=Channel)

FACTORIES: dict[str, Callable[..., Channel]] = {}
_USER_CODE = "user_code"
_INVERSES = "invert", "back_project", "operator"


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple) and any(np.ndim(part) for part in value):
        return [_plain(part) for part in value]  # The parts may differ in shape.
    return np.asarray(value).tolist()


def _is_ours(factory: Callable[..., Any]) -> bool:
    return str(factory.__module__).startswith("scsi_jax.")


def register(factory: Callable[P, C]) -> Callable[P, C]:
    """Let saved models rebuild the channels of a factory from its name and its arguments.

    Without this, a model that is to simulate needs its channel handed to `load`. With it, importing
    the factory's module is enough. The arguments must be numbers, text, or arrays of them, and
    arrays come back as lists.

    Examples:
        >>> import jax, scsi_jax as scsi
        >>> @scsi.channels.register
        ... def multiplicative_noise(std):
        ...     return scsi.channels.from_jax(
        ...         lambda key, x: x * (1 + std * jax.random.normal(key, x.shape)),
        ...         structure=scsi.channels.Structure(pointwise=True, like_signal=True),
        ...     )
        >>> multiplicative_noise(0.1).structure
        Structure(pointwise=True, like_signal=True)
    """
    signature, name = inspect.signature(factory), factory.__name__
    if name == _USER_CODE or (name in FACTORIES and _is_ours(FACTORIES[name]) > _is_ours(factory)):
        raise InputError(f"There is a built-in channel called {name}. Give yours another name.")

    @functools.wraps(factory)
    def record(*args: P.args, **kwargs: P.kwargs) -> C:
        require_channel(channel := factory(*args, **kwargs))
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        # A factory that reads a file writes its own spec. Under jax.vmap there is none to write.
        if all(s.runner.spec for s in channel.stages) or is_traced(*bound.arguments.values()):
            return channel
        spec = {"name": name, "arguments": {k: _plain(v) for k, v in bound.arguments.items()}}
        if not _is_ours(factory):
            spec["module"] = factory.__module__
            _require_storable(spec, signature)
        parts = channel.embed, channel.guess, channel.structure
        runner = dataclasses.replace(channel.runner, stages=(), spec=spec, made_with=parts)
        return type(channel)(runner, channel.embed, channel.guess)

    FACTORIES[name] = record
    return record


built_in = register  # its released name


def _require_storable(spec: dict[str, Any], signature: inspect.Signature) -> None:
    try:
        json.dumps(spec)
        if signature.bind(**spec["arguments"]).arguments != spec["arguments"]:
            raise TypeError("it takes *args or **kwargs")
    except TypeError as error:
        raise InputError(
            f"A saved model could not rebuild {spec['name']}: {error}. Give it named arguments "
            "that are numbers, text or arrays, or leave out register."
        ) from None


def has_user_code(channel: Channel) -> bool:
    """Whether a stage is not one of this package's, whose arguments say all about them."""
    specs = (stage.runner.spec for stage in channel.stages)
    return any(spec is None or "module" in spec for spec in specs)


def facts_to_json(structure: Structure) -> dict[str, Any]:
    """The plain facts. A model that needs a measured ``response`` saves it itself."""
    facts = {k: v for k, v in structure.facts().items() if k != "response" and not callable(v)}
    facts.pop("operator", None)
    linear, limits = facts.pop("linear", None), facts.pop("limits", None)
    own = {k: v for k, v in structure.facts().items() if isinstance(v, Inverse)}
    marker = facts.pop("marker", None)
    plain = {name: _plain(value) for name, value in facts.items()}
    plain |= {name: value.to_json() for name, value in own.items()}
    if marker:
        plain["marker"] = marker_to_json(marker)
    if linear:
        plain["linear"] = {name: _plain(value) for name, value in vars(linear).items()}
    if limits is not None:  # as text, since JSON has no infinity
        plain["limits"] = [np.asarray(end, float).astype(str).tolist() for end in limits]
    return plain


def facts_from_json(plain: dict[str, Any]) -> Structure:
    linear = plain.get("linear") and LinearGaussian(**plain["linear"])
    limits = plain.get("limits") and tuple(np.array(end, float) for end in plain["limits"])
    facts: dict[str, Any] = plain | {"linear": linear, "limits": limits}
    facts |= {name: Inverse.from_json(plain[name]) for name in plain.keys() & _INVERSES}
    facts["marker"] = marker_from_json(plain.get("marker"))
    return Structure(**facts)


def _user_code(stage: Channel) -> dict[str, Any]:
    """A model restores without this stage's code, unless it has functions that restoring calls."""
    usual, facts = declared(_ask, stage.structure), facts_to_json(stage.structure)
    is_needed = (stage.embed, stage.guess) != (usual.embed, usual.guess)
    is_needed |= any(
        callable(fact) and not isinstance(fact, Inverse)
        for fact in stage.structure.facts().values()
    )
    found = {"name": _USER_CODE, "needed_to_restore": is_needed}
    return found | {"structure": facts} if facts and not is_needed else found


def describe(channel: Channel) -> list[dict[str, Any]]:
    """One JSON object for each stage. User code is noted with its structure, and not stored."""
    return [stage.runner.spec or _user_code(stage) for stage in channel.stages]


def _ask(*_: Any) -> NoReturn:
    raise InputError(
        "This needs the model's simulator, and a saved model holds no code. "
        "Open it with scsi.load(path, channel=your_channel)."
    )


def _build(stage: dict[str, Any]) -> Channel:
    if (name := stage["name"]) == _USER_CODE:
        if stage["needed_to_restore"]:
            _ask()
        return declared(_ask, facts_from_json(stage.get("structure", {})))
    if name in FACTORIES:
        return FACTORIES[name](**stage["arguments"])
    if "module" in stage:
        raise InputError(
            f"The model's channel {name} was registered by the module {stage['module']}, and a "
            f"saved model runs no code. Import or run the file that defines {name}, then load it."
        )
    raise InputError(f"Unknown channel {name!r}. Upgrade scsi-jax.")


def rebuild(stages: list[dict[str, Any]]) -> Channel:
    """The channel that `describe` described. User code becomes a stage that asks for it."""
    return chain(*map(_build, stages))
