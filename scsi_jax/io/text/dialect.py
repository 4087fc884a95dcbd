"""How a text table separates its cells and its decimals, judged from its first lines."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from scsi_jax.errors import InputError
from scsi_jax.io.columns.parsing import is_missing, is_number, to_number
from scsi_jax.io.options import setting

_DELIMITERS = {"tab": "\t", "\\t": "\t", "semicolon": ";", "comma": ",", "space": " "}
_DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
_PADDING = " \t\r\n\u00a0\u202f\u3000\u200b\ufeff\x1a"
_ONE_COLUMN = "\x1f"
_BROKEN_RULE = re.compile(r"(?=.*[-=]{4}) *[-=]+( +[-=]+)+")
_RULE = re.compile(r"[-=+:_ `]*|\[EOD\]")


class Row(NamedTuple):
    """``text`` is the line as it was written, where there is one."""

    line: int
    cells: list[str]
    text: str = ""


def split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, with trimmed cells."""
    taken: list[str] = []

    def prepared() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            if delimiter == " ":
                line = re.sub(r"^%(?=\s|[^\W\d])", "# ", line.replace("\t", " ").strip())
                if " # " in line and line[0] != "#" and '"' not in line:
                    line = line.partition(" # ")[0].rstrip()
            elif delimiter == "|" and (bare := line.strip())[:1] == "|" == bare[-1:]:
                line = bare[1:-1]
            # A quote in a comment must not open a cell.
            is_prose = line[:1] == "#" and (line[1:2] == " " or line.count('"') % 2)
            yield line.replace('"', "'") if is_prose and len(taken) == 1 else line

    line = 1
    for cells in csv.reader(prepared(), delimiter=delimiter, skipinitialspace=True):
        cells = [cell.strip(_PADDING) for cell in cells]
        text = "".join(taken).strip(_PADDING)
        # pandas and TOPCAT write a row of missing values as quotes, where it would be blank.
        if any(cells) or (delimiter in (" ", _ONE_COLUMN) and text.startswith('""')):
            yield Row(line, cells, text)
        line += len(taken)
        taken.clear()


def comment_mark(lines: Sequence[str]) -> str:
    """What starts the first line and stands in no row, as in files from Fortran, IDL or C."""
    for mark in ("!", "//", ";"):
        rows = [line for line in lines if line.strip() and not line.startswith(mark)]
        if lines[0].startswith(mark) and rows and not any(mark in row for row in rows):
            return mark
    return ""


def with_hashes(lines: Iterable[str], mark: str) -> Iterator[str]:
    """The lines, with ``#`` for another mark of comments."""
    for line in lines:
        yield f"# {line.lstrip(mark)}" if mark and line.startswith(mark) else line


def gaps_in_rule(lines: Sequence[str]) -> list[int]:
    """Where columns of fixed width end, if dashes under the names show it and all rows agree."""
    lines = [line.rstrip() for line in lines if line.strip()]
    at = next((i for i, line in enumerate(lines) if _BROKEN_RULE.fullmatch(line)), None)
    if at is None:
        return []
    gaps = [gap.start() for gap in re.finditer(r"(?<=\S) +", lines[at])]
    below = [line for line in lines[at:] if line[0] != "#"]
    is_plain = not any(re.search(r'[\t"]', line) for line in below)
    return gaps if is_plain and all(_fits(line, gaps) for line in below) else []


def _fits(line: str, gaps: list[int]) -> bool:
    return not any(line[at : at + 1].strip() for at in gaps)


def cut(lines: Iterable[str], gaps: list[int]) -> Iterator[Row]:
    """Rows of fixed width, whose cells may be blank or hold spaces."""
    for number, line in enumerate(lines, 1):
        cells = line.split()
        if _fits(line, gaps) and not line.startswith("#"):
            cells = [line[a:b].strip(_PADDING) for a, b in itertools.pairwise([0, *gaps, None])]
        if any(cells) and not _BROKEN_RULE.fullmatch(line.rstrip()):
            yield Row(number, cells, line.strip())


def is_comment(row: Row, width: int) -> bool:
    """``#7`` may be an ID and ``#N/A`` a value, if their row is as wide as the others."""
    first = row.cells[0]
    if first[:1] != "#" or (row.text[:1] == '"' and len(row.cells) == width and row.cells[-1]):
        return False
    return first[1:2] in " #" or len(row.cells) != width


def is_rule(row: Row) -> bool:
    return any(row.cells) and all(map(_RULE.fullmatch, row.cells))


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in the rows that hold a number."""
    counted = [row for row in rows if any(map(is_number, row.cells))]
    counted = [row for row in counted if row.cells[0][:1] != "#"] or counted
    widths = Counter(len(row.cells) for row in counted)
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

    plain = [line for line in lines if line.strip() and not re.match(r"#(?!\d|N/A)|% ", line)]
    lines = plain if any(re.search(r"\d", line) for line in plain) else lines
    digits = {delimiter: _digits_in_numbers(lines, delimiter) for delimiter in "\t;|, "}
    best = max("\t;|,", key=digits.__getitem__)
    if digits[" "] > digits[best] and (not digits[best] or _is_parted_by_spaces(lines, best)):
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


def _is_parted_by_spaces(lines: Sequence[str], rival: str) -> bool:
    """Spaces also stand inside cells, as in ``12 30 49.4`` between tabs. A header tells."""

    def has_header(delimiter: str, short: int = 0) -> bool:
        rows = list(split(lines, delimiter))
        width = usual_width(rows) - short
        return any(len(r.cells) == width and not any(map(is_number, r.cells)) for r in rows)

    if _is_all_numbers(lines, " "):
        return has_header(" ") or not has_header(rival)
    is_rivalled = has_header(rival) or (rival in lines[0] and has_header(rival, short=1))
    return (has_header(" ") or has_header(" ", short=1)) and not is_rivalled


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
    width = usual_width(rows)
    for line, cells, _ in (row for row in rows if not is_comment(row, width)):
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
