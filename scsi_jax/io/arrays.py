"""Examples from the arrays inside a binary file, whichever its format."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from scsi_jax.errors import InputError, require_real
from scsi_jax.io import assembly, limits, results
from scsi_jax.io.columns import roles
from scsi_jax.io.columns.column import Column, as_cells, distinct_names, without
from scsi_jax.io.lazy import LazyRows, Rows, mapped
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.table import Table, named
from scsi_jax.spaces.shapes import Shape

_COLUMN_NAMES = "columns"
_UNITS = "units"
_RESULT = "restored"
_FEWEST_PIXELS = 64
_NO_UNITS: Mapping[str, Any] = MappingProxyType({})


def from_array(
    array: Rows, path: Path, options: ReadOptions, units: Mapping[str, str] = _NO_UNITS
) -> Table:
    """One array, of numbers or of records. ``units`` are by field, or under ``""`` for all."""
    limits.check_shape(array.shape, path)
    if array.dtype.names:
        limits.check_bytes(len(array) * array.dtype.itemsize, limits.LOADED_BYTES, path)
        records = array[:]
        return _from_columns({n: records[n] for n in array.dtype.names}, path, options, units)
    require_real(array, str(path))
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {array.dtype}. Save real numbers.")
    if not array.dtype.isnative:
        array = LazyRows(array.shape, array.dtype.newbyteorder("="), array.__getitem__)
    return from_numbers(array, path, options, units.get("", ""))


def from_numbers(array: Rows, source: Path | str, options: ReadOptions, unit: str = "") -> Table:
    """An array without names. A flat one is one column."""
    is_flat = len(array.shape) == 1
    if is_flat:
        array = mapped(array, lambda block: block[:, None])
    if array.dtype == np.uint8 and len(array.shape) == 2 and array.shape[1] < _FEWEST_PIXELS:
        array = mapped(array, lambda block: block.astype(float))  # counts, which keep their scale
    markers = options.markers()
    is_picked = options.columns not in ("", "*") or options.id_columns or markers.keys() - {""}
    if is_picked and len(array.shape) == 2 and isinstance(source, str):
        numbered = named(array, [str(j + 1) for j in range(array.shape[1])], [unit]).fields
        columns = [column.replace(role="other") for column in numbered]
        return assembly.from_columns(columns, source, options, has_header=False)
    divisor = None
    if markers.get("") and array.dtype == np.uint8 and len(array.shape) > 2:
        divisor = 255
        pixels = without(array, markers[""])
        array = mapped(pixels, lambda block: block / 255)  # as they are without NaN
    else:
        array = without(array, markers.get("", ()))
    return Table(array, source, units=(unit,) if unit else None, is_flat=is_flat, divisor=divisor)


def with_options(table: Table, options: ReadOptions) -> Table:
    """A table without names, with the values that the options call missing as NaN."""
    found, again = from_numbers(table.values, table.source, options), table.by_page
    return dataclasses.replace(
        table,
        values=found.values,
        is_flat=table.is_flat or found.is_flat,
        divisor=table.divisor or found.divisor,
        by_page=again and (lambda: with_options(again(), options)),
    )


def _from_columns(
    arrays: Mapping[str, Rows], path: Path, options: ReadOptions, units: Mapping[str, str]
) -> Table:
    columns = [Column(name, cells, units.get(name, "")) for name, cells in arrays.items()]
    return assembly.from_columns(columns, path, options)


def from_archive(
    arrays: Mapping[str, Rows],
    path: Path,
    options: ReadOptions,
    units: Mapping[str, Mapping[str, str]] = _NO_UNITS,
) -> Table:
    """Named arrays: one holds the examples, or each is a column of one table.

    Args:
        units: For each array, as `from_array` takes them.
    """
    if not arrays:
        raise InputError(f"{path} holds no arrays. Save the examples in it as one array.")
    key, notes = options.key.strip("/"), []
    if key not in arrays:
        prefix = f"{key}/" if key else ""
        inside = {name: array for name, array in arrays.items() if name.startswith(prefix)}
        shapes = {array.shape for array in inside.values() if array.shape}
        large = [name for name, a in inside.items() if len(a.shape) > 1 or a.dtype.names]
        if len(inside) == 1 or len(large) == 1:
            key = (large or list(inside))[0]
        elif _RESULT in inside and _COLUMN_NAMES in inside:
            key = _RESULT
        elif len(shapes) == 1 and not large:
            own = {name.removeprefix(prefix): of.get("", "") for name, of in units.items()}
            return _from_group(inside, prefix, path, options, own)
        else:
            found = listing(f"{name} {array.shape}" for name, array in arrays.items())
            problem = f"has no single array named {key}" if key else "holds several arrays"
            raise InputError(f"{path} {problem}. Set {setting('key')} to one of: {found}.")
        if len(inside) > 1:
            notes.append(f"{path}: read the array {key}. For another, set {setting('key')}.")
    table = from_array(arrays[key], path, options, units.get(key, {}))
    if not table.fields:
        table = _with_arrays_beside(table, arrays, key, options)
    return dataclasses.replace(table, key=key, notes=(*notes, *table.notes))


def _from_group(
    arrays: Mapping[str, Rows],
    prefix: str,
    path: Path,
    options: ReadOptions,
    units: Mapping[str, str],
) -> Table:
    columns = {name: a for name, a in arrays.items() if a.shape}
    # The name of the one group that holds them all tells none apart.
    groups = {name.rpartition("/")[0] for name in columns}
    inner = f"{groups.pop()}/" if len(groups) == 1 else prefix
    units = {name.removeprefix(inner): units.get(name.removeprefix(prefix), "") for name in columns}
    columns = {name.removeprefix(inner): a for name, a in columns.items()}
    table = _from_columns(columns, path, options, units)
    note = (
        f"{path}: read the arrays {listing(columns)} as the columns of one table. "
        f"For one alone, set {setting('key')}."
    )
    return dataclasses.replace(table, notes=(note, *table.notes))


def _with_arrays_beside(
    table: Table, arrays: Mapping[str, Rows], key: str, options: ReadOptions
) -> Table:
    """With the IDs, column names and units that are stored next to the examples."""
    shape, example = arrays[key].shape, table.shape[1:]
    names, units = (_words(arrays.get(name), example, table) for name in (_COLUMN_NAMES, _UNITS))
    flat = {
        name: array
        for name, array in arrays.items()
        if name not in (key, _COLUMN_NAMES, _UNITS) and array.shape == shape[:1]
    }
    others = []
    for name, array in flat.items():
        is_id = roles.is_label(name.rpartition("/")[2], array[:1000])
        if is_id or names:
            limits.check_bytes(len(array) * array.dtype.itemsize, limits.LOADED_BYTES, table.source)
            others.append(
                Column(name, as_cells(array[:], table.source), role="id" if is_id else "other")
            )
    if not names and not others:
        return table
    found = named(table.values, names or [key], units or table.units, others, table.source)
    if not names:
        return dataclasses.replace(found, is_flat=table.is_flat)
    fields = [c.replace(role="other") if c.role == "signal" else c for c in found.fields]
    chosen = dataclasses.replace(options, columns=options.columns or names)
    whole = assembly.from_columns(fields, table.source, chosen)
    return (
        whole
        if options.columns or options.markers()
        else dataclasses.replace(whole, values=table.values)
    )


def _words(stored: Rows | None, shape: Shape, table: Table) -> list[str] | None:
    if isinstance(stored, np.ndarray):
        stored = np.atleast_1d(stored)
    if stored is None or len(shape) != 1 or stored.shape != shape or stored.dtype.kind not in "OSU":
        return None
    limits.check_bytes(len(stored) * stored.dtype.itemsize, limits.LOADED_BYTES, table.source)
    return as_cells(stored[:], table.source).tolist()


def archive_contents(shape: Shape, like: Table | None) -> tuple[str, dict[str, np.ndarray]]:
    """The name for an array of results, and the other columns, names and units to store by it."""
    key = like.key if like and like.key else _RESULT
    others = results.layout_for(shape, like, flat=True).others
    names = distinct_names([key, _COLUMN_NAMES, _UNITS, *(column.name for column in others)])
    beside = {name: as_cells(c.cells[:]) for name, c in zip(names[3:], others, strict=True)}
    if like and like.columns and (shape[1:] or (1,)) == like.shape[1:]:
        beside[names[1]] = np.array(like.columns)
        if like.units:
            beside[names[2]] = np.array(like.units)
    return key, beside
