"""Where the names and the data begin in a text table, judged from its first rows."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io.dialects import Row, usual_width
from scsi_jax.io.options import listing, setting
from scsi_jax.io.roles import is_id_name
from scsi_jax.io.text import is_missing, is_number, is_numeric, to_number

_UNIT = re.compile(r"[(\[].*[)\]]|[-=_ ]*|[kcmnµμu]?(m|s|g|V|A|K|Hz|Jy|Pa)(/\w+)?|deg|mag|°C?|%")
_DAMAGED_NUMBER = re.compile(r"^#[A-Z/0]+[!?]$|\d[.,]\d|^\W*\d+\W*$")


class Header(NamedTuple):
    """The names if there are any, the index of the first row of data, and what was assumed."""

    names: list[str] | None
    start: int
    notes: list[str]


def find_header(rows: Sequence[Row], decimal: str, path: Path, answer: str) -> Header:
    width = usual_width(rows)
    if not width:
        raise InputError(
            f"{path} has no rows of numbers. Give one example per row, or set "
            f"{setting('delimiter')} if the cells were not told apart."
        )
    full = [row.cells for row in rows if len(row.cells) == width]
    numeric = [i for i in range(width) if is_numeric([cells[i] for cells in full[len(full) > 1 :]])]
    first = next((i for i, row in enumerate(rows) if _is_data(row, numeric, width)), None)
    if first is None:
        first = next(i for i, row in enumerate(rows) if any(map(is_number, row.cells)))

    at = None if answer == "no" else _row_of_names(rows[:first], numeric, is_certain=bool(answer))
    if at is None and (answer == "yes" or (not answer and _names(rows[first:], decimal, path))):
        at = first
    notes = []
    if at is None:
        start = next(i for i, row in enumerate(rows) if i == first or _starts_data(row, width))
        notes += [] if answer else [_assumed(path, rows[start], "data", "yes")]
    else:
        start = at + 1 + (at + 1 < first and _is_units(rows[at + 1]))
        if not answer and any(map(is_number, rows[at].cells)):
            notes.append(_assumed(path, rows[at], "names", "no"))
    skipped = [r.line for i, r in enumerate(rows[:start]) if i != at and r.cells[0][:4] != "sep="]
    if skipped:
        notes.append(f"{path}: skipped line {listing(skipped)}, above the data.")
    names = None if at is None else _names_in(rows[at], rows[start:], width, path)
    return Header(names, start, notes)


def _row_of_names(above: Sequence[Row], numeric: list[int], is_certain: bool) -> int | None:
    """The last row of words, unless it is the units or a damaged row under an earlier one."""
    rows = [i for i, row in enumerate(above) if _may_name(row, numeric)]
    words = [i for i in rows if not any(map(is_number, above[i].cells))]
    if not words:
        return max((i for i in rows if is_certain or not _is_damaged(above[i])), default=None)
    before, last = above[words[-2:][0]], above[words[-1]]
    is_second = before.line == last.line - 1 and len(before.cells) == len(last.cells)
    if is_second and (_is_units(last) or (_is_damaged(last) and not is_certain)):
        return words[-2]
    return words[-1]


def _is_data(row: Row, numeric: list[int], width: int) -> bool:
    values = [cell for i, cell in enumerate(row.cells) if i in numeric and not is_missing(cell)]
    return len(row.cells) >= width and bool(values) and all(map(is_number, values))


def _starts_data(row: Row, width: int) -> bool:
    """Whether a row was meant as data, so that a fault in it must not be skipped as a title's."""
    has_number = len(row.cells) == width and any(map(is_number, row.cells))
    return has_number or is_number(row.cells[0]) or all(map(is_missing, row.cells))


def _is_units(row: Row) -> bool:
    return all(map(_UNIT.fullmatch, row.cells))


def _is_damaged(row: Row) -> bool:
    return all(is_number(cell) or _DAMAGED_NUMBER.search(cell) for cell in row.cells)


def _may_name(row: Row, numeric: list[int]) -> bool:
    """A title fills one cell, a header about as many as there are columns of numbers."""
    words = [cell for cell in row.cells if not is_missing(cell)]
    return len(words) >= min(2, len(numeric)) and not all(map(is_number, words))


def _assumed(path: Path, row: Row, kind: str, other: str) -> str:
    return (
        f"{path}: line {row.line} ({listing(row.cells, 3)}) was read as {kind}. If that is wrong, "
        f"set {setting('header')} to {other}."
    )


def _names(rows: Sequence[Row], decimal: str, path: Path) -> bool:
    """Whether a first row of numbers is a header: positions from 0, or wavelengths beside IDs."""
    cells = rows[0].cells
    rest = [row.cells for row in rows[1:] if len(row.cells) == len(cells)]
    if not rest:
        return False
    if is_id_name(cells[0]) and all(row[0].isdecimal() or not is_number(row[0]) for row in rest):
        return True
    table = np.array([[to_number(c, decimal) for c in row] for row in [cells, *rest]], float)
    table = table[:, np.isfinite(table[0])]
    top, below = table[0], np.nan_to_num(table[1:])
    if cells == [str(i) for i in range(len(cells))] and np.any(below % 1, axis=0).all():
        return True
    if len(below) >= 10 and len(top) > 1 and abs(np.sign(np.diff(top)).sum()) == len(top) - 1:
        spread = np.ptp(below, axis=0)
        if np.all(np.abs(top - np.median(below, axis=0)) > 3 * spread):
            raise InputError(
                f"{path}, line {rows[0].line}: {listing(cells, 3)} lie far from the numbers below "
                f"them, and may be names. Set {setting('header')} to yes or no."
            )
    return False


def _names_in(header: Row, data: Sequence[Row], width: int, path: Path) -> list[str]:
    names = list(header.cells)
    if names[0] == "#" and len(names) > width:
        del names[0]
    elif len(names[0]) > 1:
        names[0] = names[0].removeprefix("#").strip()
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) < width and not any(any(row.cells[len(names) :]) for row in data):
        return names
    if len(names) == width - 1 and all(row.cells[0] == str(i) for i, row in enumerate(data, 1)):
        return ["", *names]  # R leaves its row numbers without a name.
    if len(names) != width:
        raise InputError(
            f"{path}, line {header.line}: {len(names)} names stand above rows of {width} cells. "
            f"Correct the header, or set {setting('delimiter')} or {setting('header')}."
        )
    return names
