"""Checking that a channel is the one that a model was fitted with, by settings or fingerprint."""

import math
from typing import Any

import numpy as np

from scsi_jax.channels.camera import in_fractions
from scsi_jax.channels.identification.fingerprint import (
    Design,
    Fingerprint,
)
from scsi_jax.channels.identification.seeding import require_fresh_noise
from scsi_jax.channels.pairs import StoredPairs
from scsi_jax.channels.registry import describe, has_user_code, rebuild
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape

_MOST_ROWS, _MOST_VALUES = 1000, 2**20
_FULL_SCALES = 1, 255, 65535  # by which whole counts may have been divided


def check_seeding(
    channel: Channel, data: Observations, shape: Shape, bounds: Bounds | None, budget: int | None
) -> Design | None:
    """Refuse user code that seeds itself. Returns the trial inputs, if there is any such code."""
    if not has_user_code(channel):
        return None
    rows = min(_MOST_ROWS, max(1, _MOST_VALUES // math.prod(data.schema.shape)))
    real, source = data.spread(rows).all(), channel.runner.source
    signals = source.x if isinstance(source, StoredPairs) else None
    design = Design.around(real.y, shape, bounds, real.known, signals)
    require_fresh_noise(channel, design, real, budget)
    return design


def examine(
    channel: Channel, data: Observations, shape: Shape, bounds: Bounds | None, budget: int | None
) -> Fingerprint | None:
    """`check_seeding`, and then the fingerprint. A built-in channel's settings say all about it."""
    design = check_seeding(channel, data, shape, bounds, budget)
    return design and Fingerprint.of(channel, design, budget)


def _is_close(a: Any, b: Any) -> bool:
    """Up to single precision. One number equals a list that repeats it."""
    try:
        return a == b or bool(np.allclose(a, b, rtol=2e-7, atol=0))
    except (TypeError, ValueError):
        return False


def _other_setting(saved: list[dict[str, Any]], given: list[dict[str, Any]]) -> str:
    names = [", ".join(stage["name"] for stage in stages) for stages in (saved, given)]
    if names[0] != names[1]:
        return f"that was {names[0]}, and this is {names[1]}".replace("user_code", "your own code")
    for old, new in zip(saved, given, strict=True):
        if old.get("needed_to_restore") != new.get("needed_to_restore"):
            return "only one of the two has an embed or a guess"
        if old.get("structure", new.get("structure")) != new.get("structure"):
            return "its declared structure was another"
        if "arguments" in old:  # Rebuilding fills in the arguments that are younger than the model.
            for key, value in describe(rebuild([old]))[0]["arguments"].items():
                if not _is_close(value, other := new["arguments"].get(key)):
                    return f"its {key} was {value!s:.60}, and this one's is {other!s:.60}"
    return ""


def same_channel(
    channel: Channel, saved: list[dict[str, Any]], fingerprint: Fingerprint | None
) -> Channel:
    """The channel in the model's units. Refuses one that the model was not fitted with.

    Args:
        saved: What `describe` said of the model's own.
        fingerprint: That of its user code, unless it has none or an earlier release fitted it.
    """
    options = (in_fractions(channel, scale) for scale in _FULL_SCALES)
    found = next((c for c in options if not _other_setting(saved, describe(c))), None)
    if not found and any("structure" in stage for stage in saved):
        difference = _other_setting(saved, describe(channel))
    elif fingerprint:
        difference = fingerprint.difference(found or channel)
    elif all("arguments" in stage for stage in saved) or not has_user_code(channel):
        difference = "" if found else _other_setting(saved, describe(channel))
    else:
        difference = ""
    if difference:
        raise other_channel(difference)
    return found or channel


def other_channel(difference: str) -> InputError:
    return InputError(
        f"This is not the channel that the model was fitted with: {difference}. Its posterior "
        "holds only for that one. Give that. To use the same law behind this one, load the "
        "model without it and call model.with_channel(channel). Or fit again, in another folder."
    )
