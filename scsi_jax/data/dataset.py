"""What every reader returns, and the options that it takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from jaxtyping import Int, Shaped

from scsi_jax.shapes import Shape


class Rows(Protocol):
    """Examples along the first axis, in memory or not. Indexing gives NumPy arrays."""

    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __len__(self) -> int: ...
    def __getitem__(self, index: Any, /) -> Any: ...


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. An empty field is detected.

    Attributes:
        key: The array of an ``.npz`` file, the dataset of an HDF5 file or the HDU of a FITS file.
        columns: The columns that hold values, by name or by position from 1, with commas between.
        id_columns: The columns that only label a row. They are copied to the output.
        header: Whether a text table has a row of names: ``yes`` or ``no``.
        delimiter: One character, or ``comma``, ``semicolon``, ``tab`` or ``space``.
        decimal: The decimal mark: ``.`` or ``,``, also spelt ``point`` or ``comma``.
        encoding: The name of a text encoding, such as ``cp1251``.
    """

    key: str = ""
    columns: str = ""
    id_columns: str = ""
    header: str = ""
    delimiter: str = ""
    decimal: str = ""
    encoding: str = ""


def setting(name: str) -> str:
    """A field of :class:`ReadOptions`, as a message names it."""
    return f"data.{name} (--{name} when restoring)"


@dataclass(frozen=True)
class Dialect:
    """How a text table is spelt."""

    delimiter: str = ","
    decimal: str = "."
    header: bool = True


@dataclass(frozen=True, eq=False)
class Dataset:
    """The examples in a file or folder, and what is needed to write results like them.

    Attributes:
        values: The examples. NaN marks a missing value.
        source: Where they were read.
        latents: What the files say about their corruption: the quality of each JPEG.
        columns: The names of a table's value columns.
        notes: Sentences that say what was assumed, and how to change it.
        ids: The columns that label the rows, by name.
        order: The names of the value and ID columns together, as the table has them.
        lines: The line of each example in a text table.
        files: The file of each example in a folder.
        key: The name of the array inside the file.
        dialect: The spelling of a text table.
    """

    values: Rows
    source: Path
    latents: Int[np.ndarray, " n"] | None = None
    columns: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    ids: Mapping[str, Shaped[np.ndarray, " n"]] = field(default_factory=dict)
    order: tuple[str, ...] = ()
    lines: Int[np.ndarray, " n"] | None = None
    files: tuple[str, ...] = ()
    key: str = ""
    dialect: Dialect | None = None

    def locate(self, row: int, column: int | None = None) -> str:
        """Where a user finds a value. ``column`` indexes the flattened example; both count from 0."""
        if self.files:
            place = str(self.source / self.files[row])
        elif self.lines is not None:
            place = f"{self.source}, line {self.lines[row]}"
        elif self.columns:
            place = f"{self.source}, row {row + 1}"
        else:
            place = f"{self.source}, example {row}"
        if column is None:
            return place
        if self.columns:
            return f"{place}, column {self.columns[column]}"
        return f"{place}, index {[int(i) for i in np.unravel_index(column, self.values.shape[1:])]}"


@dataclass(frozen=True, eq=False)
class LazyRows:
    """An array whose examples are fetched when they are indexed.

    Attributes:
        fetch: Gives the examples at positions that are increasing and distinct.
    """

    shape: Shape
    dtype: np.dtype
    fetch: Callable[[Int[np.ndarray, " k"]], Shaped[np.ndarray, "k ..."]]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if first is Ellipsis:
            return self[:][index]
        rows = self._positions(first)
        distinct, inverse = np.unique(rows, return_inverse=True)
        block = self.fetch(distinct) if rows.size else np.empty((0, *self.shape[1:]))
        block = np.asarray(block, self.dtype)
        return block[(slice(None) if _is_forward_slice(first) else inverse, *rest)]

    def _positions(self, index: Any) -> Int[np.ndarray, "..."]:
        if isinstance(index, slice):
            return np.arange(*index.indices(len(self)))
        rows = np.asarray(index)
        if rows.dtype == bool:
            return np.arange(len(self))[rows]
        if np.any((rows < -len(self)) | (rows >= len(self))):
            raise IndexError(f"An index is out of range for {len(self)} examples.")
        return rows.astype(np.intp) % max(len(self), 1)


def _is_forward_slice(index: Any) -> bool:
    return isinstance(index, slice) and (index.step or 1) > 0


def select(values: Rows, rows: Int[np.ndarray, " k"]) -> Rows:
    """Some of the examples, without reading those that are not in memory yet."""
    if type(values) is np.ndarray:
        return values[rows]
    return LazyRows((len(rows), *values.shape[1:]), values.dtype, lambda at: values[rows[at]])
