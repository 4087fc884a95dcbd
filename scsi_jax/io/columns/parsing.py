"""The encoding of a text file, and the numbers that people write in one."""

import codecs
import contextlib
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int8

from scsi_jax.errors import InputError
from scsi_jax.io import streams
from scsi_jax.io.options import setting

LIMIT_SIGNS = {"<=": -1, "<": -1, "≤": -1, "≲": -1, ">=": 1, ">": 1, "≥": 1, "≳": 1}

_LIMIT = re.compile(rf"\s*({'|'.join(LIMIT_SIGNS)})\s*(.+)")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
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


def detect_encoding(path: Path, given: str) -> tuple[str, list[str]]:
    """The encoding, and a note if it is a guess."""
    if given:
        try:
            "".encode(given)
        except LookupError:
            raise InputError(
                f"{setting('encoding')} is {given!r}. Give a name such as utf-8 or cp1252."
            ) from None
        if not _decodes(path, given):
            raise InputError(f"{path} is not {given} text. Change or unset {setting('encoding')}.")
        return given, []
    with streams.opened(path) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding, []
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 5 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le", []
    if even or odd:
        raise InputError(
            f"{path} is not text. If it is a workbook or an archive, save the table as CSV."
        )
    if _decodes(path, "utf-8"):
        return "utf-8", []
    encoding = "cp1252" if _decodes(path, "cp1252") else "latin-1"
    return encoding, [
        f"{path} is not UTF-8, and was read as {encoding}. If names or IDs look wrong, set "
        f"{setting('encoding')}."
    ]


def _decodes(path: Path, encoding: str) -> bool:
    try:
        with streams.opened(path, encoding) as file:
            while file.read(2**20):
                pass
    except UnicodeError:
        return False
    return True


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


def is_number(cell: str) -> bool:
    """With either decimal mark, and also as a limit."""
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
