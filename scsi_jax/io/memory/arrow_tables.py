"""Tables that speak Arrow's interchange, as those of PyArrow and Polars do."""

import contextlib
import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from scsi_jax.errors import import_extra
from scsi_jax.io import assembly, limits
from scsi_jax.io.columns.column import Column, as_cells, distinct_names
from scsi_jax.io.failures import reading
from scsi_jax.io.memory import pandas_tables
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.table import Table


def library(module: str = "") -> Any:
    return import_extra(f"pyarrow{module}", "tables", "An Arrow, Polars or Parquet table")


def from_object(given: Any, name: str, options: ReadOptions) -> Table:
    pa = library()
    with reading(name, "an Arrow table"):
        source = [given] if isinstance(given, pa.Array) else given
        if not hasattr(source, "__arrow_c_stream__") and hasattr(source, "__dataframe__"):
            source = library(".interchange").from_dataframe(given)
        stream = pa.chunked_array(source)
        is_series = not pa.types.is_struct(stream.type)
        label = getattr(given, "name", "") if is_series else ""
        table = (
            pa.table({label or "1": stream}) if is_series else pa.Table.from_struct_array(stream)
        )
        if isinstance(given, pa.Table | pa.RecordBatch):
            table = table.replace_schema_metadata(given.schema.metadata)
        columns = columns_of(table, name)
    rebuild = functools.partial(_rebuilt, type(given), table, is_series)
    facts = {"has_header": bool(label) or not is_series, "rebuild": rebuild, "is_flat": is_series}
    return assembly.from_columns(columns, name, options, **facts)


def columns_of(table: Any, where: object) -> list[Column]:
    """The index of a data frame is an ID."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return [
        Column(
            field.name,
            _cells(table.column(at).combine_chunks(), where),
            (field.metadata or {}).get(b"unit", b"").decode(),
            "id" if field.name in index else "other",
            at=at,
        )
        for at, field in enumerate(table.schema)
    ]


def _cells(array: Any, where: object) -> np.ndarray:
    types = library().types
    kind = array.type
    if types.is_dictionary(kind):
        words = _cells(array.dictionary, where)
        limits.check_bytes(len(array) * words.itemsize, limits.LOADED_BYTES, where)
        if words.dtype.kind != "U":
            return _cells(array.dictionary_decode(), where)
        places = array.indices.cast("int64").fill_null(len(words)).to_numpy()
        return np.append(words, "")[places]
    if types.is_decimal(kind):
        is_whole = kind.scale == 0  # Databases keep long IDs so.
        with contextlib.suppress(ValueError):
            return _cells(array.cast("int64" if is_whole else "float64"), where)
        return _cells(array.cast("string"), where)
    if types.is_floating(kind):
        return array.to_numpy(zero_copy_only=False)
    if types.is_integer(kind) or types.is_boolean(kind):
        cells = array.fill_null(False if types.is_boolean(kind) else 0).to_numpy(
            zero_copy_only=False
        )
        return as_cells(np.ma.array(cells, mask=array.is_null().to_numpy(zero_copy_only=False)))
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        lengths = library(".compute").list_value_length(array).unique().to_pylist()
        if len(lengths) == 1 and lengths[0]:
            cells = _cells(array.flatten(), where)
            return cells.reshape(len(array), lengths[0], *cells.shape[1:])
    if types.is_temporal(kind):
        array = array.cast("int64" if types.is_duration(kind) else "string").cast("string")
    return pandas_tables.from_objects(
        np.fromiter(array.to_pylist(), object, len(array)), str(where)
    )


def from_columns(columns: Sequence[Column]) -> Any:
    pa = library()
    arrays = [_array(column.cells[:]) for column in columns]
    fields = [
        pa.field(name, array.type, metadata={"unit": column.unit} if column.unit else None)
        for name, array, column in zip(
            distinct_names(c.name for c in columns), arrays, columns, strict=True
        )
    ]
    return pa.table(arrays, schema=pa.schema(fields))


def _array(cells: np.ndarray) -> Any:
    pa = library()
    array = pa.array(cells.ravel())
    for size in reversed(cells.shape[1:]):
        array = pa.FixedSizeListArray.from_arrays(array, size)
    return array


def _rebuilt(kind: type, given: Any, is_series: bool, result: Table) -> Any:
    pa = library()
    signal = from_columns([column for column in result.fields if column.role == "signal"])
    new = zip(signal.schema, signal.columns, strict=True)
    parts = [
        next(new) if c.role == "signal" else (given.field(c.at), given.column(c.at))
        for c in result.fields
    ]
    is_whole = result.rows is None or np.array_equal(result.rows, np.arange(len(given)))
    arrays = [
        cells if c.role == "signal" or is_whole else _take(cells, result.rows)
        for c, (_, cells) in zip(result.fields, parts, strict=True)
    ]
    table = pa.table(arrays, schema=pa.schema([field for field, _ in parts], given.schema.metadata))
    if kind.__module__.startswith("polars"):
        frame = sys.modules["polars"].from_arrow(table)
        return frame.to_series() if is_series else frame
    return table.column(0) if is_series else table


def _take(cells: Any, rows: Any) -> Any:
    """PyArrow cannot take from the views in which Polars keeps its text."""
    is_view = library().types.is_string_view(cells.type)
    return (cells.cast("large_string") if is_view else cells).take(rows)
