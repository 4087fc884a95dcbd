"""What a format's writer is given: batches of results, and the input to make them like."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from scsi_jax.io.columns.column import Column, as_cells
from scsi_jax.io.columns.labels import as_results
from scsi_jax.io.columns.units import is_unit
from scsi_jax.io.stacks import Stack, plain
from scsi_jax.io.table import Table, variables_of
from scsi_jax.spaces.shapes import Shape


class Results(NamedTuple):
    """Results on their way to a file. They can be gone through once.

    Attributes:
        batches: Consecutive parts along the first axis, all of the type ``dtype``.
        shape: Of all the batches together.
        like: The input as it was read, or a table without columns.
        stack: How the input stored its images, if the results can be stored in the same way.
        scale: The factor from floats to the counts of the input's images, if it had such.
    """

    batches: Iterable[np.ndarray]
    shape: Shape
    dtype: np.dtype
    like: Table
    stack: Stack | None = None
    scale: float | None = None

    def in_counts(self, is_double: bool) -> "Results":
        """With floats multiplied by `scale`, in single precision unless ``is_double``."""
        if self.scale is None or self.dtype.kind in "biu":
            return self
        scale, dtype = self.scale, np.dtype(float if is_double else np.float32)
        batches = (np.multiply(b, scale, dtype=dtype, casting="unsafe") for b in self.batches)
        return self._replace(batches=batches, dtype=dtype)

    def as_stack(self) -> tuple["Results", Stack]:
        """`in_counts`, in a type that formats of volumes have, and the axes to store them by."""
        results = self.in_counts(bool(self.like.stack and self.like.stack.is_double))
        if results.dtype.kind not in "iu" and results.dtype not in (np.float32, np.float64):
            results = results._replace(dtype=np.dtype(np.uint8 if self.dtype == bool else "f4"))
        return results, self.stack or plain(self.shape)

    def layout(self) -> tuple[list[Column], tuple[int, ...]]:
        """The input's columns that fit, or one named ``value``, and the positions of the signal."""
        like, shape = self.like, self.shape if len(self.shape) > 1 else (*self.shape, 1)
        if like.fields:
            return like.layout(shape)
        unit = like.units[0] if like.units and shape[1:] == like.shape[1:] else ""
        ids = [Column("file", np.array(like.files), role="id")] * (len(like.files) == shape[0])
        return [*ids, Column("value", np.empty(0), unit, "signal")], (len(ids),)

    def variables(self) -> dict[str, np.ndarray]:
        """The columns that describe the variables of an annotated matrix, for its signal's."""
        like, places = self.like, variables_of(self.like)
        about = like.annotations.variables if like.annotations and places else {}
        return {name: cells[places] for name, cells in about.items()}

    def columns(self, spread: bool = False) -> Iterator[list[Column]]:
        """The columns of each batch. ``spread`` turns a column of arrays into one for each cell."""
        (fields, signal), start = self.layout(), 0
        place = {i: j for j, i in enumerate(signal)}
        for batch in self.batches:
            rows, columns = slice(start, start + len(batch)), []
            is_split = batch.shape[1:] == (len(place),)
            for i, column in enumerate(fields):
                if i in place:
                    cells = batch[:, place[i]] if is_split else batch
                    cells = as_results(column, cells, self.like.labels, place[i]).cells[:]
                else:
                    cells = _with_signs(column, rows)
                if spread and cells.ndim > 1:
                    parts = enumerate(cells.reshape(len(cells), -1).T)
                    columns += [
                        column.replace(name=f"{column.name}_{j}", cells=c) for j, c in parts
                    ]
                else:
                    columns.append(column.replace(cells=cells))
            yield columns
            start = rows.stop

    def whole(self, spread: bool = False) -> list[Column]:
        """The `columns` of all batches, for the writers that take them at once."""
        joined = self._replace(batches=[np.concatenate(list(self.batches))])
        return next(joined.columns(spread or (len(self.shape) <= 2 and not self.like.fields)))

    def heading(self, columns: list[Column]) -> list[list[str]]:
        """The rows above the data of a text table or a sheet: names and units, as the input had."""
        if not (self.like.has_header if self.like.fields else columns[0].role == "id"):
            return []
        names, units = [c.name for c in columns], [c.unit for c in columns]
        if not self.like.has_unit_row or not any(units):
            return [names]
        is_clear = all(map(is_unit, filter(None, units)))
        return [names, [unit if is_clear or not unit else f"({unit})" for unit in units]]


def _with_signs(column: Column, rows: slice) -> np.ndarray:
    """Another column's cells as they were read, so that a limit stays one."""
    cells = as_cells(column.cells[rows])
    if column.limits is None or column.is_flagged:
        return cells
    return np.char.add(np.array(["", ">", "<"])[column.limits[rows]], cells.astype("U32"))
