"""Astropy's tables and quantities, as columns and back."""

import contextlib
import copy
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io.columns import units
from scsi_jax.io.columns.column import Column, as_cells, distinct_names
from scsi_jax.io.memory import pandas_tables
from scsi_jax.io.table import Table

_LABEL = re.compile(r"meta\.(id|record|code|ref|note)", re.IGNORECASE)


def library(module: str = "table") -> Any:
    return import_extra(f"astropy.{module}", "tables", "This kind of table")


def columns_of(table: Any, where: object, is_stored: bool = False) -> list[Column]:
    """``is_stored`` says that the table came from a file, so that none is rebuilt from it."""
    return [
        Column(
            name,
            _cells(column, where),
            _unit(column),
            "id" if _is_label(column) else "other",
            at=None if is_stored else at,
        )
        for at, (name, column) in enumerate(table.columns.items())
    ]


def _is_label(column: Any) -> bool:
    """Times and coordinates are, which are no arrays."""
    ucd = str((column.info.meta or {}).get("ucd", ""))
    return not isinstance(column, np.ndarray) or bool(_LABEL.match(ucd))


def _unit(column: Any) -> str:
    unit = getattr(column, "unit", None)
    return "" if unit is None or str(unit) in ("---", "null") else str(unit)


def units_in(header: Iterable[bytes]) -> dict[str, str]:
    """From the lines of YAML that Astropy saves with a table in HDF5 or Parquet."""
    lines = [line.decode() for line in header]
    if not any("unit" in line for line in lines):
        return {}
    columns = library("table.meta").get_header_from_yaml(lines)["datatype"]
    return {column["name"]: str(column["unit"]) for column in columns if column.get("unit")}


def in_common_type(cells: np.ndarray) -> np.ndarray:
    """The older formats have no unsigned, 8-bit or half-precision numbers."""
    if cells.dtype.kind in "iu":
        return cells.astype(str if cells.max() >= 2**63 else np.int64)
    return cells.astype(np.float32) if cells.dtype == np.float16 else cells


def cds_unit(unit: str) -> str:
    """As one word, in the spelling of CDS if it has one."""
    with contextlib.suppress(ValueError):
        unit = unit and units.parse(unit).to_string("cds")
    return "".join(unit.split()) or "---"


def _cells(column: Any, where: object) -> np.ndarray:
    if hasattr(column, "jd1"):  # times, in their own format
        return as_cells(column.value, where)
    if not isinstance(column, np.ndarray):
        words = column.to_string() if hasattr(column, "frame") else list(map(str, column))
        return as_cells(words, where)
    if column.dtype.kind != "O":
        return as_cells(column, where)
    cells = np.array(column, object)
    cells[np.ma.getmaskarray(column)] = None
    return pandas_tables.from_objects(cells, str(where))


def quantity(values: np.ndarray, unit: str) -> Any:
    return values * units.parse(unit)


def from_columns(columns: Sequence[Column]) -> Any:
    tables = library()
    names = distinct_names(column.name for column in columns)
    return tables.Table(
        [
            tables.Column(
                column.cells, name, unit=units.parse(column.unit) if column.unit else None
            )
            for name, column in zip(names, columns, strict=True)
        ],
        copy=False,
    )


def from_rows(rows: Sequence[Any], name: str) -> Any:
    """The table of these rows, with their masks and units."""
    table = rows[0].table
    if any(getattr(row, "table", None) is not table for row in rows):
        raise InputError(f"{name} has rows of several tables. Join them with astropy.table.vstack.")
    return table[[row.index for row in rows]]


def rebuilt(given: Any, result: Table) -> Any:
    """Results in a table of the class of ``given``, with its other columns and its metadata."""
    made = {}
    for name, column in zip(
        distinct_names(c.name for c in result.fields), result.fields, strict=True
    ):
        if column.at is None:
            made[name] = column.cells
            continue
        old = given.columns[column.at]
        if column.role == "signal":
            facts = {"description": old.info.description, "meta": old.info.meta}
            made[name] = library().Column(column.cells, unit=getattr(old, "unit", None), **facts)
        else:
            made[name] = old[result.rows]
    kind = library().QTable if isinstance(given, library().QTable) else library().Table
    table = kind(made, meta=copy.deepcopy(given.meta))
    for index in given.indices:
        if set(names := [column.info.name for column in index.columns]) <= made.keys():
            table.add_index(names)
    return table
