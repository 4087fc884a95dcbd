"""The first rows of a table, and the kinds of row that may stand above its data."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from scsi_jax.errors import InputError
from scsi_jax.io.columns import units
from scsi_jax.io.columns.parsing import is_missing, is_number, is_numeric
from scsi_jax.io.options import setting
from scsi_jax.io.text import comments, numeric_names
from scsi_jax.io.text.dialect import Row, is_comment, is_rule, usual_width

_DAMAGED_NUMBER = re.compile(
    r"^#[A-Z/0]+[!?]$|\d[.,]\d|^\W*\d+\W*$|^[<>≤≥]|^\*+$"
    r"|^(?i:n\.?[dq]\.?|b\.?[dq]\.?l\.?|b?lo[dq]|trace|fail(ed)?|overflow|saturated|unknown)$"
)
_RDB_TYPE = re.compile(r"\d*[NSDMnsd][<>]?")
_TYPE = re.compile(
    r"(<|#@)?((u?int|float|str|bytes)\d*|double|real|long|char|bool|object|dbl|chr|integer|string|"
    r"boolean)>?"
)
_TYPE_OR_NAME = ("ra", "dec", "date", "datetime")


class Sample:
    """The rows by which the layout of a table is judged.

    Attributes:
        width: The number of cells in a row of data.
        numeric: The positions of the columns of numbers.
        first: The index of the first row with nothing but numbers in those columns.
        data: The rows of data from that one on.
        has_row_numbers: The first column numbers the rows in quotes, as R does.
    """

    def __init__(self, rows: Sequence[Row], after: int, markers: Collection[str], path: Path):
        """The data lie below the line ``after``. ``markers`` are words for a missing value."""
        self.rows, self.markers, self.path = rows, markers, path
        self.width = width = usual_width([row for row in rows if row.line > after])
        body = {i: r for i, r in enumerate(rows) if r.line > after and not is_comment(r, width)}
        counted = [i for i, row in body.items() if row.has_number]
        if not counted:
            raise InputError(
                f"{path} has no rows of numbers. Give one example per row, or set "
                f"{setting('delimiter')} if the cells were not told apart. If they are "
                f"categories, set {setting('labels')} to yes."
            )
        full = {i: row for i, row in body.items() if len(row.cells) == width and i >= counted[0]}
        # The first row with a number may still be a header, so it has no say unless it is alone.
        later = list(full.values())[len(full) > 1 :]
        columns = ([r.cells[j] for r in later if r.cells[j] not in markers] for j in range(width))
        lines = (body[i].text for i in counted[len(counted) > 1 :])
        self.has_row_numbers = width > 1 and all(re.fullmatch(r'"\d+"[^"]+', t) for t in lines)
        self.numeric = [j for j, c in enumerate(columns) if is_numeric(c)][self.has_row_numbers :]
        self.first = next((i for i in counted if self._is_data(rows[i])), counted[0])
        self.data = [row for i, row in full.items() if i >= self.first]

    def _is_data(self, row: Row) -> bool:
        values = self.measured(row)
        return len(row.cells) >= self.width and bool(values) and all(map(is_number, values))

    def present(self, cells: Sequence[str]) -> list[str]:
        return [cell for cell in cells if not is_missing(cell) and cell not in self.markers]

    def measured(self, row: Row) -> list[str]:
        """What a row has in the columns of numbers, without missing values."""
        return self.present([row.cells[j] for j in self.numeric if j < len(row.cells)])

    def is_underline(self, row: Row) -> bool:
        """Whether dashes underline a header. ``--``, and dashes that the data use, are missing."""
        is_dashes = is_rule(row) and max(map(len, row.cells)) > 2
        return is_dashes and not any(set(row.cells) <= set(other.cells) for other in self.data)

    def is_damaged(self, row: Row) -> bool:
        """Whether a row of words is data: spoilt numbers, or a word such as ``ND`` for no value."""
        if len(row.cells) != self.width:
            return all(is_number(cell) or _DAMAGED_NUMBER.search(cell) for cell in row.cells)
        below = {r.cells[j] for r in self.data if r.cells != row.cells for j in self.numeric}
        cells = self.measured(row)
        is_alike = len(cells) > 1 and len(set(cells)) == 1
        label, *labels = (re.sub(r"\d+", "0", other.cells[0]) for other in (row, *self.data))
        is_labelled = 0 not in self.numeric and "0" in label and label in labels  # s1 above s2
        is_spoilt = all(is_number(c) or _DAMAGED_NUMBER.search(c) or c in below for c in cells)
        return is_alike or is_labelled or is_spoilt

    def units_in(self, row: Row, is_sure: bool = False) -> list[str] | None:
        """The cells, if they are units. ``is_sure`` asks for one that could hardly be a name."""
        cells = comments.cells_of(row, self.width) if is_comment(row, self.width) else row.cells
        cells = [cells[0].removeprefix("#").strip(), *cells[1:]] if cells else []
        words = self.measured(Row(0, cells)) if len(cells) == self.width else self.present(cells)
        if any(is_number(word) and word != "1" for word in words):  # 1 is the unit of a ratio.
            return None
        known = sum(map(units.is_unit, words))
        is_mostly = any(map(units.is_surely_unit, words)) and 2 * known >= len(words)
        return cells if is_mostly or (0 < known == len(words) and not is_sure) else None

    def is_level(self, names: list[str], row: Row) -> bool:
        """Whether a row completes the names, as under a MultiIndex of pandas or a merged cell."""
        if not len(names) == len(row.cells) == self.width:
            return False
        upper, lower = ([cells[j] for j in self.numeric] for cells in (unmerged(names), row.cells))
        has_index = not names[0] and not row.cells[0] and all(r.cells[0] for r in self.data[1:])
        if any(map(is_number, lower)):
            return numeric_names.is_level(upper, lower, self.data[1:], self.numeric, has_index)
        # A heading such as "Colours" adds nothing to names that differ already.
        written = [names[j] for j in self.numeric if names[j]]
        helps = len(set(zip(upper, lower, strict=True))) > len(set(upper))
        repeats = len(set(lower)) < len(lower) and (helps or not self.is_damaged(row))
        return any(lower) and (has_index or repeats or (helps and len(set(written)) < len(written)))


def is_types(row: Row) -> bool:
    """Whether a row gives types, as in RDB or from MAST. ``N,m`` are units, and ``N N`` types."""
    if all(map(_RDB_TYPE.fullmatch, row.cells)):
        is_plain = "," not in row.text and (row.text.isupper() or row.text.islower())
        return is_plain and any(re.search(r"[Nn]", cell) for cell in row.cells)
    telling = [cell for cell in row.cells if cell not in _TYPE_OR_NAME]
    return all(map(_TYPE.fullmatch, telling)) and (telling == row.cells or len(telling) > 1)


def unmerged(names: list[str]) -> list[str]:
    """With the text of a merged cell, which stands in its first column, in all of them."""
    filled: Iterable[str] = itertools.accumulate(names, lambda before, name: name or before)
    return list(filled)
