"""Numbers as people write them: with either decimal mark, as limits, or as words for no value."""

import contextlib
import functools
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float, Int8

LIMIT_SIGNS = {"<=": -1, "<": -1, "≤": -1, "≲": -1, ">=": 1, ">": 1, "≥": 1, "≳": 1}

_LIMIT = re.compile(rf"\s*({'|'.join(LIMIT_SIGNS)})\s*(.+)")
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "–", "—", "?", "."}
_MISSING |= {"indef", "---", "...", "…", "\\n", "nodata", "missing", "undefined", "nat"}
_MISSING |= {"----", "masked", "n.a.", "#na", "#nv", "#n/d", "#n/b", "#н/д"}
_MISSING |= {"cdots", "sdotsdotsdot", "⋯", "\\nodata", "\\ldots"}  # as journals have them
_TRUTH = {"true": 1.0, "t": 1.0, "yes": 1.0, "false": 0.0, "f": 0.0, "no": 0.0}
_PLAIN = str.maketrans("−–－＋．，Dd\u00a0\u202f\u2009’", "---+.,ee   '")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d+|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_FORTRAN_OR_PLAIN = re.compile(r"[^dD]*|.*[.,]\d*[dD][+-]?\d+")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The value of a trimmed cell: NaN if it is missing, ``None`` if it is text."""
    if is_missing(cell):
        return math.nan
    plain = cell.translate(_PLAIN)
    if _NUMBER[decimal].fullmatch(plain) and _FORTRAN_OR_PLAIN.fullmatch(cell):
        digits = re.sub("[, ']" if decimal == "." else "[. ']", "", plain)
        return float(digits.replace(",", "."))
    if plain.lower() in ("inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "-nan"):
        return float(plain)
    return None


def is_limit(cell: str) -> bool:
    return without_sign(cell)[1] != 0


@functools.lru_cache(2**14)  # Detecting a table's layout asks about each cell many times.
def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark, or a limit such as ``<0.3``."""
    return _is_plain(cell) or is_limit(cell)


def _is_plain(cell: str) -> bool:
    return not is_missing(cell) and any(to_number(cell, mark) is not None for mark in ".,")


def without_sign(cell: str) -> tuple[str, int]:
    """The number in a cell, and -1 if it is an upper limit or +1 if it is a lower one."""
    found = _LIMIT.fullmatch(cell)
    return (found[2], LIMIT_SIGNS[found[1]]) if found and _is_plain(found[2]) else (cell, 0)


def is_numeric(cells: Sequence[str]) -> bool:
    """Whether half of the cells are numbers, or fractions stand among words such as ``ND``."""
    present = Counter(cell for cell in cells if not is_missing(cell))
    numbers = [cell for cell in present if is_number(cell)]
    if 2 * sum(present[cell] for cell in numbers) >= present.total() > 0:
        return True
    words = len(present) - len(numbers)
    return words <= min(3, len(numbers)) and any(re.search(r"\d[.,]\d", n) for n in numbers)


def to_truths(cells: Sequence[str]) -> Float[np.ndarray, " n"] | None:
    """1 and 0, if all the cells that are present say true or false."""
    if not all(cell.lower() in _TRUTH or is_missing(cell) for cell in cells):
        return None
    return np.array([_TRUTH.get(cell.lower(), np.nan) for cell in cells])


def to_numbers(
    cells: Sequence[str], decimal: str, markers: Collection[str] = ()
) -> tuple[Float[np.ndarray, " n"], Int8[np.ndarray, " n"] | None, list[int]]:
    """The values of trimmed cells, the marks of any limits, and the positions of text."""
    joined = "".join(cells)
    # Python's float is fast, but it also takes 1_000, and knows no other decimal mark.
    is_plain = "_" not in joined and (decimal == "." or "." not in joined)
    plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
    if is_plain:
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, plain), float, len(cells)), None, []
    numbers, marks, faults = np.full(len(cells), np.nan), np.zeros(len(cells), np.int8), []
    for i, cell in enumerate(cells):
        if is_plain:
            try:
                numbers[i] = float(plain[i])
                continue
            except ValueError:
                pass
        if cell not in markers:
            cell, marks[i] = without_sign(cell)
            if (number := to_number(cell, decimal)) is None:
                faults.append(i)
            else:
                numbers[i] = number
    return numbers, marks if marks.any() else None, faults
