"""The columns of a table of results, for the formats that write one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from scsi_jax.io.columns.column import Column, as_cells
from scsi_jax.io.columns.units import is_unit
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape


class Layout(NamedTuple):
    """Every column in its order, and the positions among them of the values' columns."""

    fields: list[Column]
    signal: tuple[int, ...]
    has_header: bool = True

    @property
    def others(self) -> list[Column]:
        return [column for column in self.fields if column.role != "signal"]


def layout_for(shape: Shape, like: Table | None, flat: bool = False) -> Layout:
    """The columns of ``like`` that fit the results, or one named ``value``.

    Args:
        flat: Leave out the other columns that hold arrays.
    """
    shape = shape if len(shape) > 1 else (*shape, 1)
    unit = like.units[0] if like and like.units and shape[1:] == like.shape[1:] else ""
    value = Column("value", np.empty(0), unit, "signal")
    if like is None or not like.fields:
        if like and len(like.files) == shape[0]:
            return Layout([Column("file", np.array(like.files), role="id"), value], (1,))
        return Layout([value], (0,), has_header=False)
    fields, signal = like.layout(shape)
    kept = [i for i, c in enumerate(fields) if c.is_flat or c.role == "signal" or not flat]
    place = {i: j for j, i in enumerate(kept)}
    return Layout([fields[i] for i in kept], tuple(place[i] for i in signal), like.has_header)


def filled(
    batches: Iterable[np.ndarray], layout: Layout, spread: bool = False
) -> Iterator[list[Column]]:
    """The columns of each batch. ``spread`` turns a column of vectors into one for each place."""
    start, place = 0, {i: j for j, i in enumerate(layout.signal)}
    for batch in batches:
        rows, columns = slice(start, start + len(batch)), []
        is_split = batch.shape[1:] == (len(place),)
        for i, column in enumerate(layout.fields):
            if i in place:
                cells = batch[:, place[i]] if is_split else batch
            else:
                cells = _with_signs(column, rows)
            if spread and cells.ndim > 1:
                parts = enumerate(cells.reshape(len(cells), -1).T)
                columns += [column.replace(name=f"{column.name}_{j}", cells=c) for j, c in parts]
            else:
                columns.append(column.replace(cells=cells))
        yield columns
        start = rows.stop


def whole(
    batches: Iterable[np.ndarray], shape: Shape, like: Table | None, spread: bool = False
) -> list[Column]:
    """The columns of all the results, for the writers that take them at once."""
    is_unnamed = len(shape) <= 2 and not (like and like.fields)
    values = [np.concatenate(list(batches))]
    return next(filled(values, layout_for(shape, like), spread or is_unnamed))


def heading(columns: list[Column], like: Table | None) -> list[list[str]]:
    """The rows above the data of a text table or a sheet: names and units, as the input had."""
    if not like or not (like.has_header if like.fields else columns[0].role == "id"):
        return []
    names, units = [c.name for c in columns], [c.unit for c in columns]
    if not like.has_unit_row or not any(units):
        return [names]
    is_clear = all(map(is_unit, filter(None, units)))
    return [names, [unit if is_clear or not unit else f"({unit})" for unit in units]]


def _with_signs(column: Column, rows: slice) -> np.ndarray:
    """Another column's cells as they were read, so that a limit stays one."""
    cells = as_cells(column.cells[rows])
    if column.limits is None or column.is_flagged:
        return cells
    signs = np.array(["", ">", "<"])[column.limits[rows]]
    return np.char.add(signs, cells.astype("U32"))
