"""From what a user holds to `Observations`: for a new model, and for one that is fitted."""

import dataclasses
import math
from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from scsi_jax import io
from scsi_jax.arrays import is_mapping
from scsi_jax.channels.simulators.known import require_known
from scsi_jax.core.batch import MASK, UNNAMED, Batch, named
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.io.complex_tables import pairing_in, unpaired
from scsi_jax.io.lazy import mapped
from scsi_jax.io.options import listing
from scsi_jax.io.pixel_facts import std_of
from scsi_jax.observations import facts
from scsi_jax.observations.arrays import as_examples, as_table, row_blocks
from scsi_jax.observations.complex_values import bars_of_pairs, paired_known, table_like
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import find_outliers
from scsi_jax.observations.schema import Field, Schema
from scsi_jax.observations.stacks import to_restore
from scsi_jax.spaces.axes import (
    guess_axes,
    is_channel_first,
    is_rearranged,
    is_volume,
    last_order,
    to_channels_last,
)
from scsi_jax.spaces.labels import in_codes
from scsi_jax.spaces.pairing import Pairings
from scsi_jax.spaces.sizes import are_frames, is_alike
from scsi_jax.spaces.space import Space

_Y = "The observations"
_ROWS_FOR_A_GUESS, _VALUES_FOR_A_GUESS = 1000, 2**22  # These bound its time and its memory.
_BARS = {"std", "covariance", "minus", "plus", "limit"}


def _beside(given: Any, signal: io.Table) -> io.Table | None:
    """The signal with the error bars that came in a table of their own, if they are such.

    Bars whose names do not tell their columns go by position, unless the signal was reordered.
    """
    if is_mapping(given):
        is_table = not _BARS.intersection(given) and all(np.ndim(v) == 1 for v in given.values())
    else:
        is_table = facts.has_columns(given) and getattr(given, "ndim", 2) == 2
    if not (is_table and signal.columns):
        return None
    bars, count = io.as_table(given, "known", columns="*"), len(signal.columns)
    names = bars.columns or ()
    if (
        len(bars) != len(signal)
        or len(names) not in (count, 2 * count)
        or _BARS.intersection(names)
    ):
        return None
    beside = io.with_error_bars(signal, bars)
    is_named = all(column.of for column in beside.fields[count:])
    return beside if is_named or not (signal.match and _is_moved(signal.match.order)) else None


def _error_bars(given: Any, table: io.Table, signal: io.Table) -> Any:
    """``known`` for a built-in channel: what was given, or else the table's own error bars."""
    if given is None:
        has_bars = any(column.role == "error" for column in table.fields)
        return signal.errors if has_bars else std_of(table)
    if beside := _beside(given, signal):
        return beside.errors_in(beside.keys()[len(signal.signal) :])
    names = facts.column_names(given)
    is_each = names and len(names) in (len(signal.signal), 2 * len(signal.signal))
    return signal.errors_in(names) if is_each else given


def _as_fitted(by_name: dict[str, facts.Fact], schema: Schema) -> dict[str, facts.Fact]:
    """Error bars in the form that the model was fitted with, where they can be put so."""
    names = {field.name for field in schema.known}
    by_name = {
        "std" if not name and "" not in names else name: fact for name, fact in by_name.items()
    }
    if "limit" in by_name and "limit" not in names and np.any(by_name.pop("limit").values[:]):
        raise InputError(
            "These rows hold limits, and the model was fitted with none. Fit with them."
        )
    if "std" in by_name and "minus" in names:
        by_name |= dict.fromkeys(("minus", "plus"), by_name.pop("std"))
    if by_name and "limit" in names - by_name.keys():
        count = len(next(iter(by_name.values())).values)
        shape = next(field.shape for field in schema.known if field.name == "limit")
        by_name["limit"] = facts.Fact(np.zeros((count, *shape)))
    return by_name


def outline_of(table: io.Table, channel: Channel, **given: Any) -> Schema:
    """The schema of a new model, but for what the channel draws."""
    sources = {role: names for role, value in given.items() if (names := facts.column_names(value))}
    signal = table.without([name for names in sources.values() for name in names])
    sources.pop("weights", None)
    are_bars, known = channel.structure.error_bars, given.get("known")
    known = _error_bars(known, table, signal) if are_bars else known
    require_known(channel, known)
    by_name = facts.read_facts(known, "known", table, len(table))
    fields = facts.fields_of(by_name, whole=not are_bars)
    is_array = isinstance(known, str) or set(by_name) <= {""}
    if are_bars:
        is_array = not set(by_name) <= _BARS
        if is_array and len({field.shape for field in fields}) > 1:
            raise InputError("The arrays of known differ in shape. Give this channel one array.")
        units = signal.units or ("",)
        if not is_array or len(fields) != len(units):
            units = (units[0] if len(set(units)) == 1 else "",) * len(fields)
        fields = tuple(  # error bars are in the units of y
            field._replace(unit=unit)
            if unit and field.name != "limit" and len(field.shape) < 2
            else field
            for field, unit in zip(fields, units, strict=True)
        )
    covariates = facts.read_facts(given.get("covariates"), "covariates", table, len(table))
    return Schema(
        signal.shape[1:],
        known=fields,
        known_is_array=is_array,
        error_bars=are_bars,
        covariates=facts.fields_of(facts.in_columns(covariates), whole=False),
        columns=signal.columns,
        units=signal.units,
        sources=sources,
        bars_mark_gaps=are_bars and sum(stage.structure.masked for stage in channel.stages) == 1,
    )


def _table(schema: Schema, y: Any) -> io.Table:
    return table_like(schema.pairings.y, as_table(y, _Y, True) if schema.categories else y, _Y)


def _signal(schema: Schema, table: io.Table, *given: Any) -> io.Table:
    used = [name for value in given for name in facts.column_names(value)]
    signal = table.without(used).matched(schema.columns, schema.units)
    if signal.shape[1:] != schema.given_shape:
        wanted = ", ".join(map(str, ("N", *schema.given_shape)))
        channels = "second" if is_channel_first(schema.axes) else "last"
        if pairing := schema.pairings.y:
            wanted = ", ".join(map(str, ("N", *pairing.complex_shape(schema.given_shape))))
        raise InputError(
            f"{_Y} have shape {unpaired(signal).shape}, but the model needs ({wanted}): examples "
            f"along the first axis, channels along the {channels}. For one example, give y[None]."
        )
    return in_codes(signal, schema.categories) if schema.categories else signal


def _read_known(schema: Schema, known: Any, table: io.Table, signal: io.Table) -> dict[str, Any]:
    is_own = known is None or bool(facts.column_names(known))
    if schema.error_bars:
        is_own = is_own or bool(_beside(known, signal))
        known = _error_bars(known, table, signal)
    by_name = facts.read_facts(known, "known", table, len(table))
    if (match := signal.match) and by_name and not (schema.error_bars and is_own):
        is_bare = not all(fact.unit for name, fact in by_name.items() if name != "limit")
        if (is_bare and np.any(match.scale != 1)) or (schema.error_bars and _is_moved(match.order)):
            raise InputError(
                f"{_Y} are in other units or another order than the model's "
                f"({listing(schema.units or schema.columns or ())}), and known cannot be put like "
                "them. Give both as they were given to fit, or name the columns that hold known."
            )
    if not schema.error_bars:
        return facts.conformed(by_name, schema.known, "known")
    fields = schema.as_given().known
    return facts.conformed(_as_fitted(by_name, schema), fields, "known")


def _is_moved(order: list[int] | None) -> bool:
    return order is not None and order != sorted(order)


def first_rows(outline: Schema, table: io.Table, known: Any) -> Batch:
    """A few observations with their known facts, before it is known what else they need."""
    signal = _signal(outline, table, *outline.sources.values())
    by_name, rows = _read_known(outline, known, table, signal), np.arange(min(len(table), 64))
    stored = _channels_last(Batch(signal.values, known=by_name), outline)
    return outline.shaped(stored.rows(rows))


def read_observations(
    schema: Schema,
    y: Any,
    latents: Any = None,
    known: Any = None,
    covariates: Any = None,
    weights: Any = None,
) -> Observations:
    """Check everything against the schema. Facts come from the columns that gave them to `fit`."""
    table = _table(schema, y)
    if schema.error_bars:
        known = bars_of_pairs(known, table)
    else:
        known = paired_known(known, schema.pairings.known)[0]
    latents, known, covariates = (
        schema.source_in(table, role) if value is None else value
        for role, value in (("latents", latents), ("known", known), ("covariates", covariates))
    )
    signal = _signal(schema, table, latents, known, covariates, weights)
    drawn = _read_latents(latents, schema, table)
    stored = Batch(
        signal.values,
        drawn.pop(MASK, None) if schema.masked else None,
        drawn,
        known=_read_known(schema, known, table, signal),
        covariates=facts.read_covariates(
            facts.read_facts(covariates, "covariates", table, len(table)), schema.covariates
        ),
        weight=facts.read_weights(facts.read_facts(weights, "weights", table, len(table))),
    )
    observations = Observations(_channels_last(stored, schema), schema, signal)
    if schema.axes is None:
        observations.schema = dataclasses.replace(schema, axes=_guessed_axes(observations))
    return observations


def _channels_last(stored: Batch, schema: Schema) -> Batch:
    """``y``, and each mask, latent and error bar that has as many axes."""
    if not is_rearranged(schema.axes):
        return stored

    def moved(values: Any) -> Any:
        if len(values.shape) != len(stored.y.shape):
            return values
        if is_volume(schema.axes) and hasattr(values, "transpose"):  # a view, read by windows
            return to_channels_last(values, schema.axes)
        return mapped(values, lambda block: to_channels_last(block, schema.axes))

    y, mask, latents = jax.tree.map(moved, (stored.y, stored.mask, stored.latents))
    known = jax.tree.map(moved, stored.known) if schema.error_bars else stored.known
    return stored._replace(y=y, mask=mask, latents=latents, known=known)


def _guessed_axes(observations: Observations) -> str:
    """From the shape, or where that may be a line or a wide table, from some of the rows."""
    shape, table = observations.schema.shape, observations.table
    if table and table.annotations and table.columns:  # The variables of AnnData have no order.
        return "C"
    if len(Space(shape).grid) != 1 or are_frames(shape, len(observations)):
        return guess_axes(shape)
    some = observations.spread(min(_ROWS_FOR_A_GUESS, _VALUES_FOR_A_GUESS // math.prod(shape) + 1))
    return guess_axes(shape, np.delete(some.all().y, find_outliers(some).rows, axis=0))


def read_like(
    schema: Schema, y: Any, *facts: Any, any_size: bool = False, **named: Any
) -> Observations:
    """`read_observations` for a fitted model. A file's frames are read as those of the fit were."""
    table = to_restore(_table(schema, y), schema)
    if any_size and is_alike(shape := last_order(table.shape[1:], schema.axes), schema.shape):
        schema = schema.resized(shape)
    return read_observations(schema, table, *facts, **named)


def read_conditions(
    schema: Schema, covariates: Any, count: int, table: io.Table | None = None
) -> Float[np.ndarray, "count covariate"] | None:
    """The covariates of ``count`` clean examples, from one row for all or from one for each."""
    if covariates is None:
        return None
    if is_mapping(covariates):
        covariates = {name: v if np.ndim(v) else np.atleast_1d(v) for name, v in covariates.items()}
    elif isinstance(
        covariates, float | int | np.number | list | tuple | np.ndarray
    ) and not facts.column_names(covariates):
        is_one_row = np.ndim(covariates) < 2 and np.size(covariates) == len(schema.covariates)
        covariates = np.reshape(covariates, (1, -1)) if is_one_row else np.atleast_1d(covariates)
    found = facts.read_facts(covariates, "covariates", table, count, or_one=True)
    return facts.read_covariates(found, schema.covariates)


def _latent_arrays(latents: Any, schema: Schema, table: io.Table) -> list[Any]:
    """In the order of `Batch.drawn`, from an array, a tuple, a dict, a table or column names."""
    if latents is None:
        return [table.latents] if schema.latents and table.latents is not None else []
    if type(latents) is tuple and not facts.column_names(latents):
        return [as_examples(values, "The latents") for values in latents]
    names = [field.name for field in schema.latents] + [MASK] * schema.masked
    if is_mapping(latents):
        found = {k: as_examples(v, f"The latent {k}") for k, v in named(latents).items()}
    elif facts.column_names(latents) or getattr(latents, "columns", None) is not None:
        read = facts.read_facts(latents, "latents", table, len(table))
        found = {name: fact.values for name, fact in read.items()}
    else:
        return [as_examples(latents, "The latents")]
    if found.keys() <= set(names):
        return [found[name] for name in names if name in found]
    if len(schema.latents) == 1 < len(found) and not is_mapping(latents):
        return [np.stack(list(found.values()), axis=1)]
    if len(found) > 1 and not all(field.name.startswith(UNNAMED) for field in schema.latents):
        raise InputError(
            f"The latents are named {listing(found)}, but the channel's are {listing(names)}. "
            "Use those names, or give a tuple in that order."
        )
    return list(found.values())


def _read_latents(latents: Any, schema: Schema, table: io.Table) -> OrderedDict[str, Any]:
    given, shapes = _latent_arrays(latents, schema, table), schema.as_given().drawn
    if given and not shapes:
        raise InputError("Latents were given, but this channel has none. Leave them out.")
    fit = all(facts.has_shape(a, len(table), s) for a, s in zip(given, shapes, strict=False))
    if not fit or len(given) not in (len(shapes), len(schema.latents)):
        needed = shapes[:-1] if schema.marker and schema.latents else shapes
        wanted = " and ".join(str((len(table), *shape)) for shape in needed)
        found = " and ".join(str(values.shape) for values in given) or "none"
        raise InputError(
            f"This channel needs latents of shape {wanted}, one for each observation, but got "
            f"{found}. Give them as latents= in Python, as data.latents when training, or as "
            "--latents when restoring."
        )
    names = [*(field.name for field in schema.latents), MASK]
    return OrderedDict(zip(names, given, strict=False))


def read_examples(x: Any, name: str, latents: Any = None, axes: str | None = None) -> Observations:
    """Complete examples with any latents of their own, to be read as observations are."""
    table = as_table(x, name)
    for rows in row_blocks(table.shape):
        if len(bad := np.argwhere(~np.isfinite(np.asarray(table.values[rows])))):
            raise InputError(
                f"{name} hold NaN or infinite values, first in row {rows[bad[0, 0]]}. Give "
                "complete examples, such as those that restore returns."
            )
    arrays = {k: as_examples(values, "The latents") for k, values in named(latents).items()}
    fields = tuple(Field(k, tuple(values.shape[1:]), "float32") for k, values in arrays.items())
    schema = Schema(table.shape[1:], fields, columns=table.columns, units=table.units).with_axes(
        axes
    )
    schema = dataclasses.replace(schema, pairings=Pairings(pairing_in(table), pairing_in(table)))
    return read_observations(schema, table, tuple(arrays.values()))
