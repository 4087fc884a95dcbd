"""How a text table separates its cells and its decimals, judged from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from scsi_jax.errors import InputError
from scsi_jax.io.options import setting
from scsi_jax.io.text import is_missing, is_number, to_number

_DELIMITERS = {"tab": "\t", "\\t": "\t", "semicolon": ";", "comma": ",", "space": " "}
_DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
_PADDING = " \t\r\n\u00a0\u202f\u3000\u200b\ufeff\x1a"
_ONE_COLUMN = "\x1f"


class Row(NamedTuple):
    line: int
    cells: list[str]


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, with trimmed cells."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    # A quote in a comment must not open a cell.
    lines = (line.replace('"', "'") if line.startswith("# ") else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        cells = [cell.strip(_PADDING) for cell in cells]
        if any(cells):
            yield Row(line, cells)
        line = reader.line_num + 1


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in the rows that hold a number."""
    widths = Counter(len(row.cells) for row in rows if any(map(is_number, row.cells)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def detect_delimiter(
    lines: Sequence[str], path: Path, given: str, decimal: str
) -> tuple[str, list[str]]:
    """The delimiter that leaves the most digits inside numbers."""
    if given:
        delimiter = _DELIMITERS.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(
                f"{setting('delimiter')} is {given!r}. Give one character, or comma, semicolon, "
                "tab or space."
            )
        return delimiter, []
    if declared := re.match(r'"?sep=(.)"?\s*$', lines[0], re.IGNORECASE):
        return declared[1], []

    digits = {delimiter: _digits_in_numbers(lines, delimiter) for delimiter in "\t;|, "}
    best = max("\t;|,", key=digits.__getitem__)
    if digits[" "] > digits[best] and (not digits[best] or _is_all_numbers(lines, " ")):
        return " ", []
    if not digits[best]:
        return _ONE_COLUMN, []
    if best == "," and _is_all_numbers(lines, _ONE_COLUMN):
        return _comma_or_one_column(lines, path, decimal)
    return best, []


def _digits_in_numbers(lines: Sequence[str], delimiter: str) -> int:
    try:
        rows = list(split(lines, delimiter))
    except csv.Error:
        return 0
    width = usual_width(rows)
    cells = (cell for row in rows if len(row.cells) == width > 1 for cell in row.cells)
    return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))


def _is_all_numbers(lines: Sequence[str], delimiter: str) -> bool:
    """Whether the later half of the lines, which is past any header, holds no text."""
    rows = list(split(lines, delimiter))
    return all(is_number(c) or is_missing(c) for row in rows[len(rows) // 2 :] for c in row.cells)


def _comma_or_one_column(lines: Sequence[str], path: Path, decimal: str) -> tuple[str, list[str]]:
    """``1,5`` is two whole numbers, or one with a decimal comma."""
    rows = [row.cells for row in split(lines, ",")]
    above = [cells for cells in rows[: len(rows) // 2 + 1] if not any(map(is_number, cells))]
    if (above and len(above[-1]) > 1) or _DECIMALS.get(decimal) == ".":
        return ",", []
    if above or decimal or any(re.fullmatch(r"0\d+", cells[-1]) for cells in rows):
        note = f"{path}: read as one column. If commas part columns, set {setting('delimiter')}."
        return _ONE_COLUMN, [note]
    note = f"{path}: commas part columns. If they mark decimals, set {setting('decimal')} to comma."
    return ",", [note]


def detect_decimal(
    rows: Sequence[Row], delimiter: str, path: Path, given: str
) -> tuple[str, list[str]]:
    """The mark under which more cells are numbers. ``1,234`` is one under both."""
    if given:
        if given not in _DECIMALS:
            raise InputError(f"{setting('decimal')} is {given!r}. Give point or comma.")
        return _DECIMALS[given], []
    votes, doubtful = 0, []
    for line, cells in rows:
        for cell in cells:
            if "." in cell or "," in cell:
                point, comma = to_number(cell, "."), to_number(cell, ",")
                votes += (point is not None) - (comma is not None)
                if point is not None and comma is not None and cell != ".":
                    doubtful.append((line, cell))
    if votes or not doubtful:
        return "," if votes < 0 else ".", []
    line, cell = next((pair for pair in doubtful if "," in pair[1]), doubtful[0])
    if "," in cell:
        raise InputError(
            f'{path}, line {line}: the comma in "{cell}" may mark decimals or thousands. Set '
            f"{setting('decimal')} to comma or point."
        )
    note = (
        f'{path}, line {line}: the point in "{cell}" was read as a decimal mark. If it marks '
        f"thousands, set {setting('decimal')} to comma."
    )
    return ".", [note] if delimiter == ";" else []
