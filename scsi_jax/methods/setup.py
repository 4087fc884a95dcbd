"""What a law is a law of, and how a saved model records that."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from scsi_jax.channels.alignment import aligned
from scsi_jax.channels.categorical import on_categories
from scsi_jax.channels.identification.compatibility import other_channel, same_channel
from scsi_jax.channels.identification.fingerprint import Fingerprint
from scsi_jax.channels.redeclaring import identified, with_gaps_as_saved
from scsi_jax.channels.registry import describe, facts_from_json, facts_to_json, rebuild
from scsi_jax.channels.simulators.channel_first import on_channels_last
from scsi_jax.channels.simulators.complex_values import on_pairs
from scsi_jax.core.channel import Channel, as_given
from scsi_jax.core.structure import Structure
from scsi_jax.errors import InputError
from scsi_jax.observations.schema import Schema, require_same_schema, shared_axes
from scsi_jax.spaces.axes import is_rearranged
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.symmetry import Symmetry, read_symmetry

NOT_SAVED = {"saved": False}
"""The metadata of a method's field that is no setting, or that its law saves in its own way."""


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """All that a model is, but for what was learnt. `Problem.setup` gives it to a new `Law`.

    Attributes:
        space: What one clean example is, with any channels last.
        channel: The corruption.
        schema: What one observation consists of.
        method: The method that learnt the law, with its settings.
        fingerprint: What the user's code in the channel made of fixed inputs, if it has any.
        usual: The ranges of the observations and of their facts, beyond which results are
            extrapolated.
        given_axes: Those of ``x``, if the user named them.
        symmetry: What leaves the law unchanged. If it `aligns`, ``channel`` is aligned.
    """

    space: Space
    channel: Channel
    schema: Schema
    method: Any = None
    fingerprint: Fingerprint | None = None
    usual: tuple[Bounds, ...] = ()
    given_axes: str | None = None
    symmetry: Symmetry | None = None

    @property
    def axes(self) -> str:
        """Those of ``x`` in the user's order."""
        shared = shared_axes(self.schema.axes, self.schema.shape, self.space.shape)
        return self.given_axes or shared or self.space.axes

    @property
    def identified(self) -> Structure | None:
        """The channel's structure, if `fit` measured more of it than was declared."""
        facts = self.channel.structure
        return None if facts is as_given(self.channel).structure else facts

    def adapted(self, channel: Channel) -> Channel:
        """A user's channel with all that `fit` added to the model's own, such as a mask."""
        channel = _as_read(channel, self.schema, describe(as_given(self.channel)), self.axes)
        return aligned(identified(channel, self.identified), self.symmetry)


def _as_read(
    channel: Channel, schema: Schema, saved: list[dict[str, Any]], axes: str | None
) -> Channel:
    """As `read_problem` left the model's own channel, which is described as ``saved``."""
    channel = on_pairs(on_categories(channel, schema.categories), schema.pairings)
    return on_channels_last(with_gaps_as_saved(channel, saved), axes)


def space_of(
    schema: Schema, shape: Shape, bounds: Bounds | None = None, axes: str | None = None
) -> Space:
    """With any channels last. Signals of the shape of ``y`` have its axes, names and units."""
    clean = schema.for_signals(tuple(shape))
    return dataclasses.replace(
        dataclasses.replace(clean, axes=axes or clean.axes).space,
        bounds=bounds,
        categories=schema.categories,
    )


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float | None)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _saved_fields(method: Any) -> list[str]:
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    return [f.name for f in fields if f.init and f.compare and f.metadata.get("saved", True)]


def settings_of(method: Any) -> dict[str, Any]:
    """The fields of a method's dataclass that are numbers, text, or tuples of them."""
    values = {name: getattr(method, name) for name in _saved_fields(method)}
    return {name: value for name, value in values.items() if _is_plain(value)}


def with_settings(method: Any, settings: Mapping[str, Any]) -> Any:
    """The method with what `settings_of` gave. A setting that no longer exists is passed over."""
    names = settings.keys() & _saved_fields(method)
    values = {name: _as_tuples(settings[name]) for name in names}
    return dataclasses.replace(method, **values) if values else method


def with_reason(method: Any, reason: str) -> Any:
    """The method with why it was used, if it has a field for that."""
    has_field = dataclasses.is_dataclass(method) and "reason" in vars(method)
    return dataclasses.replace(method, reason=reason) if has_field else method


def require_own_channel(setup: Setup, channel: Channel) -> None:
    """Refuse to go on with a simulator that has changed since the fit."""
    if setup.fingerprint and (difference := setup.fingerprint.difference(as_given(channel))):
        raise other_channel(difference)


def to_header(setup: Setup) -> dict[str, Any]:
    """Plain values for a saved model. Users' code is named, and never stored."""
    space, method = setup.space, setup.method
    header = {
        "channel": describe(as_given(setup.channel)),
        "schema": setup.schema.to_json(),
        "signal_shape": space.shape,
        "axes": setup.axes,
        "bounds": space.bounds and space.bounds.to_json(),
        "usual": [bounds.to_json() for bounds in setup.usual],
        "method": method
        and {
            "name": method.name,
            "reason": str(getattr(method, "reason", "")),
            "settings": settings_of(method),
        },
    }
    if setup.fingerprint:
        header["simulator"] = setup.fingerprint.to_text()
    if setup.identified:
        header["identified"] = facts_to_json(setup.identified)
    if setup.symmetry:
        header["symmetry"] = setup.symmetry.to_json()
    return header


def _saved_symmetry(header: Mapping[str, Any], space: Space, given: Any) -> Symmetry | None:
    if "symmetry" not in header:
        if given is not None:
            raise InputError("The model was fitted with no symmetry. Leave out symmetry=.")
        return None
    if not isinstance(given, Symmetry | None):
        axes = header["axes"]  # They may have been guessed, so only their order counts.
        given = read_symmetry(given, space, axes if is_rearranged(axes) else None)
    return Symmetry.from_json(header["symmetry"], given)


def from_header(
    header: Mapping[str, Any],
    channel: Channel | None,
    method: Any,
    is_own: bool = False,
    symmetry: Any = None,
) -> Setup:
    """The inverse of `to_header`. A ``channel`` is tested unless it ``is_own``."""
    schema, bounds = Schema.from_json(header["schema"]), Bounds.from_json(header["bounds"])
    space = space_of(schema, header["signal_shape"], bounds, axes := header.get("axes"))
    fingerprint = Fingerprint.from_text(header["simulator"]) if "simulator" in header else None
    facts = facts_from_json(header["identified"]) if "identified" in header else None
    if channel is not None and not is_own:
        channel = _as_read(channel, schema, header["channel"], axes)
        require_same_schema(identified(channel, facts), schema, space.shape, bounds)
        channel = same_channel(channel, header["channel"], fingerprint)
    usual = tuple(filter(None, map(Bounds.from_json, header.get("usual", ()))))
    symmetry = _saved_symmetry(header, space, symmetry)
    channel = channel or on_pairs(rebuild(header["channel"]), schema.pairings)
    channel = aligned(identified(channel, facts), symmetry)
    return Setup(space, channel, schema, method, fingerprint, usual, axes, symmetry)
