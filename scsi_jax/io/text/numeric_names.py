"""Rows of numbers that are column names: the positions that pandas writes, years, wavelengths."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io.columns.parsing import is_number, to_number
from scsi_jax.io.columns.roles import is_id_name
from scsi_jax.io.options import listing, setting
from scsi_jax.io.text.dialect import Row

_PLAUSIBLE = (
    0.05  # the chance of drawing the first row from the rows below, past which it may be data
)


def are_names(rows: Sequence[Row], decimal: str, path: Path) -> bool:
    """Whether the first of these rows is a header. Where nothing tells, it is refused."""
    cells = rows[0].cells
    others = [row for row in rows[1:] if len(row.cells) == len(cells)]
    rest = [row.cells for row in others]
    if not rest:
        return False
    labels = [row[0] for row in rest]
    are_labels = all(label.isdecimal() or not is_number(label) for label in labels)
    if is_id_name(cells[0]) and are_labels and (cells[0] or len(set(labels)) == len(labels)):
        return True
    is_quoted = [row.text.count('"') == 2 * len(cells) for row in (rows[0], *others)]
    if is_quoted[0] and np.mean(is_quoted[1:]) < 0.5:
        return all("," not in cell for cell in cells)
    table = np.array([[to_number(c, decimal) for c in row] for row in [cells, *rest]], float)
    table = table[:, np.isfinite(table[0])]
    top, below = table[0], np.nan_to_num(table[1:])
    width = len(cells) - (not any(row[-1] for row in [cells, *rest]))
    if cells[:width] == [str(i) for i in range(width)]:
        steps = np.diff(table[:, 0])
        if len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0]):
            return False  # The first column is a counter or a grid that starts from 0.
        if np.prod(np.mean(np.array(rest, object) == cells, axis=0)) < _PLAUSIBLE:
            return True
        raise _undecided(rows[0], path, "may be data, or the names that pandas gives to columns")
    if len(top) < 2 or abs(np.sign(np.diff(top)).sum()) < len(top) - 1:
        return False
    if _are_years(top) and not any(map(_are_years, below)):
        return True
    # Far is so many times a column's range. A few rows say less, and need a word among the names.
    times = 3 if len(below) >= 10 else 50 if len(below) > 1 and len(top) < len(cells) else 0
    if times and np.all(np.abs(top - np.median(below, axis=0)) > times * np.ptp(below, axis=0)):
        raise _undecided(rows[0], path, "lie far from the numbers below them, and may be names")
    return False


def counts_columns(row: Row) -> bool:
    """Whether a row numbers the columns, as ``(1) (2) (3)`` does in a journal's table."""
    cells = " ".join(row.cells).removeprefix("#").split()
    return len(cells) > 1 and all(cell == f"({i})" for i, cell in enumerate(cells, 1))


def _are_years(row: np.ndarray) -> bool:
    is_even = set(np.diff(row)) in ({1}, {5}, {10})
    return is_even and bool(np.all((row >= 1900) & (row <= 2100) & (row % 1 == 0)))


def _undecided(row: Row, path: Path, doubt: str) -> InputError:
    return InputError(
        f"{path}, line {row.line}: {listing(row.cells, 3)} {doubt}. Set {setting('header')} to "
        "yes if they are names, or to no."
    )


def is_level(
    upper: list[str], lower: list[str], data: Sequence[Row], numeric: list[int], has_index: bool
) -> bool:
    """Whether numbers complete the names above them, as ``0,1,0,1`` does under ``a,a,b,b``."""
    if not data or len(set(zip(upper, lower, strict=True))) < len(upper):
        return False
    groups: dict[str, list[str]] = {}
    for name, cell in zip(upper, lower, strict=True):
        groups.setdefault(name, []).append(cell)
    if has_index:
        return not any("." in row.cells[0] and is_number(row.cells[0]) for row in data)
    if min(map(len, groups.values())) == 1:
        return False
    runs = {tuple(group) for group in groups.values()}
    counts = all(run == tuple(map(str, range(len(run)))) for run in runs)
    fractions = all(any("." in row.cells[j] for row in data) for j in numeric)
    is_whole = all(cell.isdecimal() or not is_number(cell) for cell in lower)
    return counts or (len(runs) == 1 < len(groups)) or (is_whole and fractions)
