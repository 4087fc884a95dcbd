"""What ``.npz``, HDF5 and MATLAB files share: named arrays, one of which holds the examples."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import assembly, limits
from scsi_jax.io.arrays import from_numbers
from scsi_jax.io.columns import roles
from scsi_jax.io.columns.column import Column, as_cells, distinct_names
from scsi_jax.io.lazy import LazyRows, Rows
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table, named, with_notes

_NAMES, _UNITS, _RESULT = "columns", "units", "restored"  # the arrays that we write


def from_array(
    array: Rows, path: Path, options: ReadOptions, units: Mapping[str, str] | None = None
) -> Table:
    """One array, of numbers or of records. ``units`` are by field, or under ``""`` for all."""
    limits.check_shape(array.shape, path)
    units = units or {}
    if array.dtype.names:
        records = _loaded(array, path)
        columns = [Column(name, records[name], units.get(name, "")) for name in array.dtype.names]
        return assembly.from_columns(columns, path, options)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{path} holds values of type {array.dtype}. Save real numbers.")
    if not array.dtype.isnative:
        array = LazyRows(array.shape, array.dtype.newbyteorder("="), array.__getitem__)
    return from_numbers(array, path, options, units.get("", ""))


def _loaded(array: Rows, where: object) -> np.ndarray:
    limits.check_bytes(len(array) * array.dtype.itemsize, limits.LOADED_BYTES, where)
    return array[:]


def from_archive(
    arrays: Mapping[str, Rows],
    path: Path,
    options: ReadOptions,
    units: Mapping[str, Mapping[str, str]] | None = None,
) -> Table:
    """The array that ``key`` names, or the only large one. Or else each is a column of one table.

    Args:
        arrays: By their paths, with ``/`` after the name of a group.
        units: For each array, as `from_array` takes them.
    """
    if not arrays:
        raise InputError(f"{path} holds no arrays. Save the examples in it as one array.")
    key, notes, units = options.key.strip("/"), [], units or {}
    if key not in arrays:
        prefix = f"{key}/" if key else ""
        inside = {name: array for name, array in arrays.items() if name.startswith(prefix)}
        large = [name for name, a in inside.items() if len(a.shape) > 1 or a.dtype.names]
        columns = [Column(n, a, units.get(n, {}).get("", "")) for n, a in inside.items() if a.shape]
        if len(inside) == 1 or len(large) == 1:
            key = (large or list(inside))[0]
        elif _RESULT in inside and _NAMES in inside:
            key = _RESULT
        elif len({column.cells.shape for column in columns}) == 1 and not large:
            return _from_group(columns, prefix, path, options)
        else:
            found = listing(f"{name} {array.shape}" for name, array in arrays.items())
            problem = f"has no single array named {key}" if key else "holds several arrays"
            raise InputError(f"{path} {problem}. Set {setting('key')} to one of: {found}.")
        if len(inside) > 1:
            notes.append(f"{path}: read the array {key}. For another, set {setting('key')}.")
    table = from_array(arrays[key], path, options, units.get(key))
    if not table.fields:
        table = _with_arrays_beside(table, arrays, key, options)
    return with_notes(dataclasses.replace(table, key=key), notes)


def _from_group(columns: list[Column], prefix: str, path: Path, options: ReadOptions) -> Table:
    # The name of the one group that holds them all tells none apart.
    groups = {column.name.rpartition("/")[0] for column in columns}
    prefix = f"{groups.pop()}/" if len(groups) == 1 else prefix
    columns = [column.replace(name=column.name.removeprefix(prefix)) for column in columns]
    note = (
        f"{path}: read the arrays {listing(c.name for c in columns)} as the columns of one table. "
        f"For one alone, set {setting('key')}."
    )
    return assembly.from_columns(columns, path, options, notes=(note,))


def _with_arrays_beside(
    table: Table, arrays: Mapping[str, Rows], key: str, options: ReadOptions
) -> Table:
    """With the IDs, column names and units that are stored next to the examples."""
    names, units = (_word_for_each_column(arrays.get(name), table) for name in (_NAMES, _UNITS))
    others = []
    for name, array in arrays.items():
        if name not in (key, _NAMES, _UNITS) and array.shape == (len(table),):
            is_id = roles.is_label(name.rpartition("/")[2], array[: assembly.SAMPLE_ROWS])
            if is_id or names:
                cells = as_cells(_loaded(array, table.source), table.source)
                others.append(Column(name, cells, role="id" if is_id else "other"))
    if not names and not others:
        return table
    found = named(table.values, names or [key], units or table.units, others, table.source)
    if not names:
        return dataclasses.replace(found, is_flat=table.is_flat)
    chosen = dataclasses.replace(options, columns=options.columns or names)
    found = assembly.from_columns(found.fields, table.source, chosen)
    is_changed = options.columns or options.markers()
    return found if is_changed else dataclasses.replace(found, values=table.values)


def _word_for_each_column(stored: Rows | None, table: Table) -> list[str] | None:
    stored = np.atleast_1d(stored) if isinstance(stored, np.ndarray) else stored
    if (
        stored is None
        or stored.dtype.kind not in "OSU"
        or (stored.shape, len(table.shape)) != (table.shape[1:], 2)
    ):
        return None
    return as_cells(_loaded(stored, table.source), table.source).tolist()


def contents(results: Results) -> tuple[str, dict[str, np.ndarray]]:
    """The name for the array of results, and the other columns, names and units to store by it."""
    like, key = results.like, results.like.key or _RESULT
    others = [c for c in results.layout()[0] if c.role != "signal" and c.is_flat]
    names = distinct_names([key, _NAMES, _UNITS, *(column.name for column in others)])
    beside = {name: as_cells(c.cells[:]) for name, c in zip(names[3:], others, strict=True)}
    if like.columns and (results.shape[1:] or (1,)) == like.shape[1:]:
        beside[names[1]] = np.array(like.columns)
        if like.units:
            beside[names[2]] = np.array(like.units)
    return key, beside
