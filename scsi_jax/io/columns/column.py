"""One column of a table, whichever its format, and how its cells become numbers."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int8, Shaped

from scsi_jax.errors import InputError
from scsi_jax.io import limits
from scsi_jax.io.columns import parsing
from scsi_jax.io.columns.units import split_name
from scsi_jax.io.lazy import ColumnOf, LazyRows, Rows, load_if_small, mapped, picked, select
from scsi_jax.io.options import listing, setting

Role = Literal["signal", "error", "limit", "id", "fact", "other"]

Labels = tuple[Any, ...]
"""What the whole numbers from 0 stand for: words, numbers, or false and true."""

LARGEST_EXACT_INTEGER = 2**53


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells, and what is known about them.

    Attributes:
        name: Its position from 1, if the table has no header.
        cells: Numbers with NaN where one is missing, arrays of them, or text.
        of: The name of the column whose errors or limit flags it holds.
        limits: -1 where a cell is an upper limit and +1 where it is a lower one, if any is.
        is_flagged: Another column holds the signs of its limits.
        is_whole: The source held integers, whatever the type of the cells is now.
        at: Its position in the object that it was taken from.
        order: Its categories, if its source declares them, as a categorical of pandas does.
        labels: What its cells stand for, if they have been numbered.
    """

    name: str
    cells: Rows
    unit: str = ""
    role: Role = "other"
    of: str = ""
    limits: Int8[np.ndarray, " n"] | None = None
    is_flagged: bool = False
    is_whole: bool = False
    at: int | None = None
    order: Labels | None = None
    labels: Labels | None = None

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind not in "biuf"

    @property
    def is_flat(self) -> bool:
        return len(self.cells.shape) == 1

    @property
    def signs(self) -> Int8[np.ndarray, " n"]:
        """`limits`, or zeros if the column has none."""
        return np.zeros(len(self.cells), np.int8) if self.limits is None else self.limits

    def replace(self, **changes: Any) -> "Column":
        return dataclasses.replace(self, **changes)


def taken(columns: Iterable[Column], rows: np.ndarray) -> Iterator[Column]:
    """Some rows of each column. Those that share a matrix still do."""
    matrices: dict[int, Rows] = {}
    for column in columns:
        if isinstance(cells := column.cells, ColumnOf):
            if id(cells.matrix) not in matrices:
                matrices[id(cells.matrix)] = select(cells.matrix, rows)
            cells = ColumnOf(matrices[id(cells.matrix)], cells.position)
        else:
            cells = select(cells, rows)
        marks = None if column.limits is None else column.limits[rows]
        yield column.replace(cells=cells, limits=marks)


def as_cells(column: Any, where: object = "A column") -> Shaped[np.ndarray, "n ..."]:
    """In memory, as native numbers or as text. A masked cell is NaN, or empty."""
    # Astropy's Masked is no np.ma.MaskedArray, but has the same attribute.
    mask = np.asarray(getattr(column, "mask", False))
    cells = np.asarray(getattr(column, "unmasked", column))
    if cells.dtype.kind in "biuf":
        cells = cells.astype(cells.dtype.newbyteorder("="), copy=False)
        if not mask.any():
            return cells
        is_exact = cells.dtype.kind == "f" or np.all(mask | (abs(cells) <= LARGEST_EXACT_INTEGER))
        if is_exact:
            return np.where(mask, np.nan, cells)
    if cells.dtype.kind != "U":
        items = cells.ravel()
        words = [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in items]
        cells = as_text(words, where).reshape(cells.shape)
    return np.where(mask, "", cells) if mask.any() else cells


def as_text(cells: Sequence[str], where: object) -> Shaped[np.ndarray, " n"]:
    """An array of text. NumPy pads each cell to the longest, so one can take all the memory."""
    size = 4 * len(cells) * max(map(len, cells), default=0)
    limits.check_bytes(size, limits.LOADED_BYTES, where)
    return np.array(cells, str)


def as_numbers(
    column: Column, locate: Callable[[int], str], markers: Sequence[str] = (), decimal: str = "."
) -> Column:
    """A column of text as one of numbers, with the marks of any limits. Others pass."""
    if not column.is_text:
        return column
    if not column.is_flat:
        raise InputError(f"{locate(0)}: column {column.name} holds no numbers. Leave it out.")
    cells = [cell.strip() for cell in column.cells[:].tolist()]
    if (truths := parsing.to_truths(cells)) is not None:
        return column.replace(cells=truths)
    found = parsed(column.name, cells, locate, markers, decimal)
    return column.replace(cells=found.cells, limits=found.limits)


def parsed(
    name: str, cells: Sequence[str], locate: Callable[[int], str], markers: Sequence[str], mark: str
) -> Column:
    """The numbers that these cells spell, under this decimal mark.

    Raises:
        InputError: At the first other cell, with the place that ``locate`` gives for its row.
    """
    numbers, signs, faults = parsing.to_numbers(cells, mark, markers)
    if not faults:
        return Column(name, numbers, limits=signs)
    cell = cells[faults[0]]
    remedy = f"Correct it, add it to {setting('missing')}, or leave the column out of "
    remedy += setting("columns")
    if name.isdecimal():  # The table has no names.
        remedy += f". If the line holds names, set {setting('header')} to yes"
    if re.match(r"[<>≤≥]|(?i:n\.?d\.?|bdl|lod)$", cell):
        remedy = f"Give a limit with its number, as in <0.3. Or add it to {setting('missing')}"
    if parsing.is_number(cell):
        remedy = f'Other cells mark decimals with "{mark}". Use one mark throughout'
    raise InputError(
        f'{locate(faults[0])}: "{cell[:40]}" in column {name} is not a number. {remedy}.'
    )


def without(cells: Rows, markers: Iterable[str]) -> Rows:
    """NaN in place of the numbers that stand for a missing value."""
    numbers = np.array([n for marker in markers if (n := parsing.to_number(marker)) is not None])
    if not numbers.size or cells.dtype.kind not in "iuf":
        return cells
    # In single precision, -99.9 is another number. Files are often widened from it.
    with np.errstate(over="ignore"):
        narrow = numbers.astype(cells.dtype if cells.dtype.kind == "f" else float)
        numbers = np.concatenate([numbers, narrow, numbers.astype(np.float32)])
    numbers = numbers[np.isfinite(numbers) | np.isinf(np.tile(numbers[: len(narrow)], 3))]
    return mapped(cells, lambda block: np.where(np.isin(block, numbers), np.nan, block))


def find(word: str, names: Sequence[str]) -> list[int]:
    """The columns of this name: as it is spelt, else in any case, else with any unit."""
    return find_each([word], names)[0]


def find_each(words: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """`find` for each word, in a time that is linear in the number of words and names."""
    found: list[list[int]] = [[] for _ in words]
    for plain in (str, str.lower, lambda name: split_name(name)[0].strip().lower()):
        if all(found):
            break
        places: dict[str, list[int]] = {}
        for i, name in enumerate(names):
            places.setdefault(plain(name), []).append(i)
        found = [at or places.get(plain(word), []) for at, word in zip(found, words, strict=True)]
    return found


def stack(columns: Sequence[Column], where: object) -> Float[Any, "n ..."]:
    """Columns of numbers side by side, or one column of arrays. What is on disk stays there."""
    if len(columns) > 1 and not all(column.is_flat for column in columns):
        found = listing(f"{column.name} {column.cells.shape[1:]}" for column in columns)
        raise InputError(
            f"{where} has columns of arrays. Set {setting('columns')} to one of: {found}."
        )
    data = [column.cells for column in columns]
    shape = (len(data[0]), *(data[0].shape[1:] or (len(data),)))
    limits.check_shape(shape, where)
    parts = [cells for cells in data if isinstance(cells, ColumnOf)]
    if len(parts) == len(data) and len({id(cells.matrix) for cells in parts}) == 1:
        chosen = picked(parts[0].matrix, np.array([cells.position for cells in parts]))
        sparse = chosen.sparse if isinstance(chosen, LazyRows) else None
        return load_if_small(LazyRows(shape, np.dtype(float), chosen.__getitem__, sparse=sparse))

    def fetch(rows: Any) -> np.ndarray:
        return np.stack([cells[rows] for cells in data], -1, dtype=float).reshape(-1, *shape[1:])

    if all(type(cells) is np.ndarray for cells in data):
        return fetch(slice(None))
    return load_if_small(LazyRows(shape, np.dtype(float), fetch))


def distinct_names(names: Iterable[str]) -> list[str]:
    """Names for formats in which a name can be neither empty nor repeated."""
    result: dict[str, None] = {}
    for name in names:
        name = name or "index"
        while name in result:
            name += "_"
        result[name] = None
    return list(result)
