"""Astropy's tables and quantities, as columns and back."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from scsi_jax.errors import import_extra
from scsi_jax.io import frames, units
from scsi_jax.io.columns import Column, as_cells, distinct_names
from scsi_jax.io.table import Table


def library(module: str = "table") -> Any:
    return import_extra(f"astropy.{module}", "tables", "This kind of table")


def columns_of(table: Any, where: object) -> list[Column]:
    return [
        Column(name, _cells(column, where), str(getattr(column, "unit", None) or ""), at=at)
        for at, (name, column) in enumerate(table.columns.items())
    ]


def _cells(column: Any, where: object) -> np.ndarray:
    if not isinstance(column, np.ndarray):  # times and coordinates, which label a row
        return as_cells(
            column.to_string() if hasattr(column, "to_string") else list(map(str, column)), where
        )
    if column.dtype.kind != "O":
        return as_cells(column, where)
    cells = np.array(column, object)
    cells[np.ma.getmaskarray(column)] = None
    return frames.from_objects(cells, str(where))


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
