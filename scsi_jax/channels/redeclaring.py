"""Declaring for the user what `fit` has found out about their simulator."""

import dataclasses
import math
from typing import Any

from scsi_jax.channels.compose import chain
from scsi_jax.channels.inpainting import declared
from scsi_jax.channels.pairs import StoredPairs
from scsi_jax.channels.registry import has_user_code
from scsi_jax.core.channel import Channel, as_given, as_observed
from scsi_jax.core.structure import Marker, Structure, marker_from_json


def is_bare(channel: Channel) -> bool:
    """Whether it has no way to place ``y`` beside ``x``, or only that of a declared mask."""
    facts = channel.structure
    usual = facts.masked and channel.guess is declared(channel.simulate, facts).guess
    has_none = (channel.embed, channel.guess) == (as_observed, None)
    return (has_none or usual) and not any(
        (facts.invert, facts.back_project, facts.operator, facts.error_bars)
    )


def runs_user_code(channel: Channel) -> bool:
    """Whether it can be tried on any signal through a user's code. Stored pairs cannot."""
    return has_user_code(channel) and not isinstance(channel.runner.source, StoredPairs)


def is_black_box(channel: Channel) -> bool:
    """Whether it is a user's simulator that `is_bare`, and that nothing was declared for yet."""
    return runs_user_code(channel) and is_bare(channel) and not channel.runner.inner


def identified(channel: Channel, facts: Structure | None) -> Channel:
    """The channel as if it had declared these facts. `as_given` returns the original."""
    channel = as_given(channel)
    if facts is None:
        return channel
    made_with = channel.embed, channel.guess, channel.structure
    return declared(dataclasses.replace(channel.runner, made_with=made_with, inner=channel), facts)


def with_nan_as_gaps(channel: Channel, whole_pixels: bool) -> Channel | None:
    """The channel, if it ends in the user's code, with NaN in ``y`` read as a gap."""
    *first, last = channel.stages
    if last.runner.spec or last.structure.masked or not is_bare(last):
        return None
    marker = Marker(math.nan, whole_pixels=whole_pixels)
    return chain(*first, declared(last.runner, dataclasses.replace(last.structure, marker=marker)))


def with_gaps_as_saved(channel: Channel, saved: list[dict[str, Any]]) -> Channel:
    """`with_nan_as_gaps`, if the model that `describe` gave ``saved`` for was fitted so."""
    marker = marker_from_json(saved[-1].get("structure", {}).get("marker"))
    if marker and math.isnan(marker.value):
        return with_nan_as_gaps(channel, marker.whole_pixels) or channel
    return channel
