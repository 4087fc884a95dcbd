"""What every reader returns, and the options that it takes."""

from collections.abc import Iterable, Mapping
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


DETECT = ReadOptions()


def setting(name: str) -> str:
    """A field of :class:`ReadOptions`, as a message names it."""
    return f"data.{name} (--{name} when restoring)"


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of a table, in their order.

    Attributes:
        names: Of the value and ID columns together. Without a header they are positions from 1.
        ids: The cells of the columns that label the rows, by position in ``names``.
        has_header: Whether the file gave the names.
    """

    names: tuple[str, ...]
    ids: Mapping[int, Shaped[np.ndarray, " n"]] = field(default_factory=dict)
    has_header: bool = True

    @property
    def value_names(self) -> tuple[str, ...]:
        return tuple(name for i, name in enumerate(self.names) if i not in self.ids)


@dataclass(frozen=True, eq=False)
class Dataset:
    """The examples in a file or folder, and what is needed to write results like them.

    Attributes:
        values: The examples. NaN marks a missing value.
        source: Where they were read.
        latents: What the files say about their corruption: the quality of each JPEG.
        notes: Sentences that say what was assumed, and how to change it.
        layout: The columns of a table. A single value column may hold whole arrays.
        lines: The line of each example in a text table.
        files: The file of each example in a folder.
        key: The name of the array inside the file.
        bits: The depth of image files.
        is_flat: Whether the stored array has one axis, which became one column.
    """

    values: Rows
    source: Path
    latents: Int[np.ndarray, " n"] | None = None
    notes: tuple[str, ...] = ()
    layout: Layout | None = None
    lines: Int[np.ndarray, " n"] | None = None
    files: tuple[str, ...] = ()
    key: str = ""
    bits: int = 8
    is_flat: bool = False

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the value columns, where the file gives them."""
        return self._labels() if self.layout and self.layout.has_header else None

    def _labels(self) -> tuple[str, ...] | None:
        names = self.layout.value_names if self.layout else ()
        return names if self.values.shape[1:] == (len(names),) else None

    def locate(self, row: int, column: int | None = None) -> str:
        """Where a user finds a value. Both count from 0, ``column`` in the flattened example."""
        if self.files:
            place = str(self.source / self.files[row])
        elif self.lines is not None:
            place = f"{self.source}, line {self.lines[row]}"
        else:
            place = f"{self.source}, example {row}"
        if column is None:
            return place
        if labels := self._labels():
            return f"{place}, column {labels[column]}"
        return f"{place}, index {[int(i) for i in np.unravel_index(column, self.values.shape[1:])]}"


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short where they are many."""
    words = [str(name) or '""' for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")
