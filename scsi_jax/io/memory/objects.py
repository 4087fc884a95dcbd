"""Tables from the arrays and data frames that a program holds, and results of the same kind.

No optional library is imported to find out whether an object is one of its own.
"""

import dataclasses
import functools
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from scsi_jax.arrays import computed, dense, hides_values, is_mapping, is_sparse, is_stored
from scsi_jax.errors import InputError
from scsi_jax.io import assembly
from scsi_jax.io.arrays import from_numbers
from scsi_jax.io.columns.column import Column, as_cells, distinct_names
from scsi_jax.io.columns.labels import decoded_examples, numbered
from scsi_jax.io.columns.units import factor
from scsi_jax.io.lazy import LazyRows, densified
from scsi_jax.io.memory import annotated, arrow_tables, astropy_tables, pandas_tables
from scsi_jax.io.options import DETECT, ReadOptions
from scsi_jax.io.table import Table


def from_object(given: Any, name: str, options: ReadOptions) -> Table:
    if _is(given, "pandas", "DataFrame") or _is(given, "pandas", "Series"):
        return pandas_tables.from_pandas(given, name, options)
    if _is(given, "anndata", "AnnData"):
        return annotated.from_anndata(given, name, options)
    if _is(given, "astropy.table", "Row"):
        given = given.table[[given.index]]
    if isinstance(given, list | tuple) and given and _is(given[0], "astropy.table", "Row"):
        given = astropy_tables.from_rows(given, name)
    if _is(given, "astropy.table", "Table"):
        rebuild = functools.partial(astropy_tables.rebuilt, given)
        columns = astropy_tables.columns_of(given, name)
        return assembly.from_columns(columns, name, options, rebuild=rebuild)
    if _is(given, "polars", "LazyFrame"):
        raise InputError(f"{name} is a query that has not run. Give {name}.collect().")
    speaks_arrow = hasattr(given, "__arrow_c_stream__") or hasattr(given, "__dataframe__")
    if speaks_arrow or _is(given, "pyarrow", "Array"):
        return arrow_tables.from_object(given, name, options)
    if is_mapping(given):
        return _from_mapping(given, name, options)
    if isinstance(given, list | tuple) and given and all(map(is_mapping, given)):
        keys = dict.fromkeys(key for row in given for key in row)
        return _from_mapping({key: [row.get(key) for row in given] for key in keys}, name, options)
    if getattr(getattr(given, "dtype", None), "names", None):
        return _from_records(given, name, options)
    return _from_array(given, name, options)


def _is(given: Any, module: str, kind: str) -> bool:
    return isinstance(given, getattr(sys.modules.get(module), kind, ()))


def _unit(given: Any) -> str:
    """Of an Astropy quantity or column."""
    return (
        str(given.unit or "")
        if type(given).__module__.startswith("astropy") and hasattr(given, "unit")
        else ""
    )


def _from_mapping(given: Mapping[Any, Any], name: str, options: ReadOptions) -> Table:
    columns = []
    for at, (key, cells) in enumerate(given.items()):
        plain, unit = _plain(cells, f"{name}, column {key}")
        columns.append(
            Column(str(key), plain if plain.dtype.kind in "biuf" else as_cells(plain), unit, at=at)
        )
    lengths = {column.cells.shape[:1] for column in columns}
    if len(lengths) > 1 or () in lengths:
        found = ", ".join(f"{column.name} {column.cells.shape}" for column in columns)
        raise InputError(f"The columns of {name} have shapes {found}. Give each one cell a row.")
    return assembly.from_columns(columns, name, options, rebuild=functools.partial(_mapping, given))


def _mapping(given: Mapping[Any, Any], result: Table) -> dict[Any, Any]:
    keys, made = list(given), {}
    for column in result.fields:
        key = column.name if column.at is None else keys[column.at]
        cells = np.asarray(column.cells[:])
        made[key] = (
            cells * given[key].unit if column.at is not None and _unit(given[key]) else cells
        )
    return made


def _from_records(given: Any, name: str, options: ReadOptions) -> Table:
    records = given[:].reshape(-1) if given.shape else np.reshape(given, 1)
    fields = enumerate(given.dtype.names)
    columns = [Column(field, as_cells(records[field], name), at=at) for at, field in fields]
    return assembly.from_columns(
        columns, name, options, rebuild=functools.partial(_records, records)
    )


def _records(given: Any, result: Table) -> np.ndarray:
    cells = [
        c.cells[:] if c.role == "signal" else np.asarray(given[c.name])[result.rows]
        for c in result.fields
    ]
    names = distinct_names(column.name for column in result.fields)
    dtype = np.dtype([(n, c.dtype, c.shape[1:]) for n, c in zip(names, cells, strict=True)])
    records = np.rec.fromarrays(cells, dtype=dtype)
    return records if isinstance(given, np.recarray) else np.asarray(records).view(dtype)


def _from_array(given: Any, name: str, options: ReadOptions) -> Table:
    is_mixed = (
        isinstance(given, np.ndarray) and given.dtype.kind == "O" and given.ndim == 2 and given.size
    )
    if (
        options.reads_labels
        and is_mixed
        and any(all(isinstance(c, float) for c in a) for a in given.T)
    ):
        columns = [Column(str(j + 1), _plain(cells, name)[0]) for j, cells in enumerate(given.T)]
        return assembly.from_columns(columns, name, options, has_header=False)
    values, unit = _plain(given, name)
    if not values.shape or 0 in values.shape:
        raise InputError(f"{name} has shape {values.shape}: no examples. Give one or more.")
    if options.reads_labels and values.dtype.kind in "SUT":
        codes, labels = numbered(as_cells(values), options.markers().get("", ()))
        table = from_numbers(codes, name, DETECT)
        return dataclasses.replace(
            table, labels=(labels,), rebuild=functools.partial(_array, False)
        )
    # NumPy files bfloat16 under "V", with its records.
    if values.dtype.kind not in "biufc" and "float" not in values.dtype.name:
        raise InputError(
            f"{name} holds {values.dtype} values. Give an array of real numbers, or fit "
            "with categories=."
        )
    table = from_numbers(values, name, options, unit)
    if np.ma.isMaskedArray(given) and given.dtype == np.uint8 and given.ndim > 2:
        table = dataclasses.replace(table, divisor=255)
    return dataclasses.replace(table, rebuild=functools.partial(_array, bool(unit)))


def _array(has_unit: bool, result: Table) -> Any:
    values = decoded_examples(result.values[:], result.labels or (None,))
    values = values[:, 0] if result.is_flat else values
    return astropy_tables.quantity(values, result.units[0]) if has_unit and result.units else values


def _plain(given: Any, name: str) -> tuple[Any, str]:
    """An array without mask or unit, which stays on disk if it is there, and the unit."""
    if hides_values(given):
        return _from_rows(given, name)
    if isinstance(given, np.ndarray):
        if isinstance(given, np.memmap) or given.dtype.kind not in "biufcO":
            return given, ""
        if given.dtype.kind == "O" and not given.shape:
            kind = type(given.item()).__name__
            raise InputError(f"{name} is of the type {kind}. Give an array, a list or a table.")
        if given.dtype.kind == "O":
            return pandas_tables.from_objects(given, name), ""
        if given.dtype == np.uint8 and given.ndim > 2 and hasattr(given, "mask"):
            given = given / 255  # NaN needs floats, which nothing would know for pixels.
        return dense(given) if given.dtype.kind == "c" else as_cells(given), _unit(given)
    if hasattr(given, "to_numpy"):
        return _plain(given.to_numpy(), name)
    if is_sparse(given):
        return densified(given), ""
    if is_stored(given) and not _is(given, "jax", "Array"):
        if given.shape and np.ma.isMaskedArray(computed(given[:0])):  # as in netCDF
            return LazyRows(given.shape, np.dtype(float), lambda at: dense(given[at])), ""
        return given, ""
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise InputError(f"The examples in {name} differ in shape. Give one array.") from error
    except (TypeError, RuntimeError) as error:  # as from a tensor that is on a GPU
        raise InputError(f"{name} gives no array ({error}). Give a NumPy array.") from error
    return _plain(values, name)


def _from_rows(rows: list[Any] | tuple[Any, ...], name: str) -> tuple[np.ndarray, str]:
    parts = [_plain(row, name) for row in rows]
    if len({part.shape for part, _ in parts}) > 1:
        raise InputError(f"The examples in {name} differ in shape. Give one array.")
    unit = next((unit for _, unit in parts if unit), "")
    if not unit:
        return np.stack([part for part, _ in parts]), ""
    return np.stack([part * factor(own, unit, name) for part, own in parts]), unit
