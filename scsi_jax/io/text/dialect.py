"""Dialect detection: how a text table separates its cells, judged from its first lines.

`csv.Sniffer` takes decimal commas for delimiters, and fails under a title. Here each candidate
splits the lines, and the one that leaves the most digits inside numbers wins.
"""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from scsi_jax.errors import InputError
from scsi_jax.io.columns.parsing import is_missing, is_number, to_number
from scsi_jax.io.options import ReadOptions, setting

_DELIMITERS = {"tab": "\t", "\\t": "\t", "semicolon": ";", "comma": ",", "space": " "}
_DECIMALS = {".": ".", "point": ".", ",": ",", "comma": ","}
_PADDING = " \t\r\n\u00a0\u202f\u3000\u200b\ufeff\x1a"
_ONE_COLUMN = "\x1f"  # a delimiter that no text has
_BROKEN_RULE = re.compile(r"(?=.*[-=]{4}) *[-=]+( +[-=]+)+")
_RULE = re.compile(r"(#(?=--))?[-=+:_ `]*|\[EOD\]")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")


class Row(NamedTuple):
    """The number of a line, its trimmed cells, and the line as it was written."""

    line: int
    cells: list[str]
    text: str = ""

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


def is_comment(row: Row, width: int) -> bool:
    """``#7`` may be an ID and ``#N/A`` a value, if their row is as wide as the others."""
    first = row.cells[0]
    if first[:1] != "#" or (row.text[:1] == '"' and len(row.cells) == width and row.cells[-1]):
        return False
    return first[1:2] in " #" or len(row.cells) != width


def is_rule(row: Row) -> bool:
    """Whether a row is a horizontal rule of dashes or the like."""
    return any(row.cells) and all(map(_RULE.fullmatch, row.cells))


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in the rows that hold a number."""
    counted = [row for row in rows if row.has_number]
    counted = [row for row in counted if row.cells[0][:1] != "#"] or counted
    widths = Counter(len(row.cells) for row in counted)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def rows_of(
    first: list[str], rest: Iterable[str], path: Path, options: ReadOptions, notes: list[str]
) -> Iterator[Row]:
    """The rows of all lines, in the dialect of the ``first``. Guesses are added to ``notes``."""
    mark = _comment_mark(first)
    lines = (
        f"# {line.lstrip(mark)}" if mark and line.startswith(mark) else line
        for line in itertools.chain(first, rest)
    )
    first = list(itertools.islice(lines, len(first)))
    if not options.delimiter and (gaps := _gaps_in_rule(first)):
        return _cut(itertools.chain(first, lines), gaps)
    delimiter = _delimiter(first, path, options, notes)
    rows = _split(itertools.chain(first, lines), delimiter)
    if delimiter != " " or not (count := _after_row_names(list(_split(first, " ")))):
        return rows
    notes.append(
        f"{path}: all before the last {count} cells of a line was read as the name of its row, as "
        "in R. If it is not, give each column a name."
    )
    return (_with_row_name(row, count) for row in rows)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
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


def _comment_mark(lines: Sequence[str]) -> str:
    """What starts the first line and stands in no row, as in files from Fortran, IDL or C."""
    mark = next((mark for mark in ("!", "//", ";") if lines[0].startswith(mark)), "")
    rows = [line for line in lines if line.strip() and not line.startswith(mark)]
    return mark if rows and not any(mark in row for row in rows) else ""


def _gaps_in_rule(lines: Sequence[str]) -> list[int]:
    """Where columns of fixed width end, if dashes under the names show it and all rows agree."""
    lines = [line.rstrip() for line in lines if line.strip() and line[0] != "#"]
    below = list(itertools.dropwhile(lambda line: not _BROKEN_RULE.fullmatch(line), lines))
    gaps = [gap.start() for gap in re.finditer(r"(?<=\S) +", below[0])] if below else []
    return (
        gaps if all(_fits(line, gaps) and not re.search(r'[\t"]', line) for line in below) else []
    )


def _fits(line: str, gaps: list[int]) -> bool:
    return not any(line[at : at + 1].strip() for at in gaps)


def _cut(lines: Iterable[str], gaps: list[int]) -> Iterator[Row]:
    """Rows of fixed width, whose cells may be blank or hold spaces."""
    for number, line in enumerate(lines, 1):
        cells = line.split()
        if _fits(line, gaps) and not line.startswith("#"):
            cells = [line[a:b].strip(_PADDING) for a, b in itertools.pairwise([0, *gaps, None])]
        if any(cells) and not _BROKEN_RULE.fullmatch(line.rstrip()):
            yield Row(number, cells, line.strip())


def _delimiter(lines: list[str], path: Path, options: ReadOptions, notes: list[str]) -> str:
    if given := options.delimiter:
        delimiter = _DELIMITERS.get(given.lower(), given)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(
                f"{setting('delimiter')} is {given!r}. Give one character, or comma, semicolon, "
                "tab or space."
            )
        return delimiter
    if declared := re.match(r'"?sep=(.)"?\s*$', lines[0], re.IGNORECASE):
        return declared[1]
    plain = [line for line in lines if line.strip() and not re.match(r"#(?!\d|N/A)|% ", line)]
    lines = plain if any(re.search(r"\d", line) for line in plain) else lines
    tried = {mark: _attempt(lines, mark) for mark in "\t;|, "}
    if options.reads_labels:  # Numbers may be rare, but the rows of a table are equally long.
        best = max("\t;|,", key=lambda mark: _evenness(tried[mark]))
        if _evenness(tried[best])[0] > 0.5 and has_labels(tried[best]):
            return best
    digits = {mark: _digits_in_numbers(rows) for mark, rows in tried.items()}
    best = max("\t;|,", key=digits.__getitem__)
    if digits[" "] > digits[best] and (not digits[best] or _is_spaced(tried[" "], tried[best])):
        return " "
    if best != "," or not _is_all_numbers(_attempt(lines, _ONE_COLUMN)):
        return best if digits[best] else _ONE_COLUMN
    # 1,5 is two whole numbers, or one with a decimal comma. A header or a leading zero tells.
    rows = tried[","]
    above = [row for row in rows[: len(rows) // 2 + 1] if not row.has_number]
    if (above and len(above[-1].cells) > 1) or _DECIMALS.get(options.decimal) == ".":
        return ","
    if above or options.decimal or any(re.fullmatch(r"0\d+", row.cells[-1]) for row in rows):
        notes.append(
            f"{path}: read as one column. If commas part columns, set {setting('delimiter')}."
        )
        return _ONE_COLUMN
    notes.append(
        f"{path}: commas part columns. If they mark decimals, set {setting('decimal')} to comma."
    )
    return ","


def _attempt(lines: Sequence[str], delimiter: str) -> list[Row]:
    try:
        return list(_split(lines, delimiter))
    except csv.Error:  # Under a wrong delimiter, a long line is one cell that is too long.
        return []


def _evenness(rows: Sequence[Row]) -> tuple[float, int]:
    """The share of the rows that have the commonest number of cells above one, and that number."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(((count / len(rows), width) for width, count in widths.items()), default=(0, 0))


def has_labels(rows: Sequence[Row]) -> bool:
    """Whether words stand in the later half of the rows, which is past any header."""
    later = (cell for row in rows[len(rows) // 2 :] if row.text[:1] != "#" for cell in row.cells)
    return any(
        not (is_number(cell) or is_missing(cell)) and re.search(r"[^\W\d]", cell) for cell in later
    )


def _digits_in_numbers(rows: Sequence[Row]) -> int:
    width = usual_width(rows)
    cells = (cell for row in rows if len(row.cells) == width > 1 for cell in row.cells)
    return sum(map(str.isdigit, "".join(filter(is_number, cells))))


def _is_spaced(rows: Sequence[Row], rival: Sequence[Row]) -> bool:
    """Whether spaces part the cells, and do not stand inside them as in ``12 30 49.4``.

    The rows were split at spaces, and at a rival delimiter. A header of the right width tells.
    """

    def has_header(rows: Sequence[Row], short: int = 0) -> bool:
        width = usual_width(rows) - short
        return any(len(row.cells) == width and not row.has_number for row in rows)

    if _is_all_numbers(rows):
        return has_header(rows) or not has_header(rival)
    is_rivalled = has_header(rival) or (len(rival[0].cells) > 1 and has_header(rival, short=1))
    return (has_header(rows) or has_header(rows, short=1)) and not is_rivalled


def _is_all_numbers(rows: Sequence[Row]) -> bool:
    """Whether the later half of the rows, which is past any header, holds no text."""
    cells = [cell for row in rows[len(rows) // 2 :] for cell in row.cells]
    return bool(cells) and all(is_number(cell) or is_missing(cell) for cell in cells)


def _after_row_names(sample: Sequence[Row]) -> int:
    """How many columns follow row names with spaces and no quotes, as R prints them. Or 0."""
    rows = [row for row in sample if not row.text.startswith("#")]
    if len(rows) < 3 or rows[0].has_number or any('"' in row.text for row in rows):
        return 0
    count, rows = len(rows[0].cells), rows[1:]
    labels = [tuple(row.cells[:-count]) for row in rows]
    lengths = set(map(len, labels))
    is_distinct = len(set(labels)) == len(labels) and lengths != {1}
    if not is_distinct or any(len(_with_row_name(r, count).cells) != count + 1 for r in rows):
        return 0
    columns = zip(*(row.cells[-count:] for row in rows), strict=True)
    kinds = [{is_number(cell) for cell in cells if not is_missing(cell)} for cells in columns]
    # "a 1" above "b 4" may as well be a label and a count, under a title.
    is_even = len(lengths) == 1 and len({label[0] for label in labels}) > 1
    may_be_values = is_even and all(is_number(label[-1]) for label in labels)
    return count if {True} in kinds and {True, False} not in kinds and not may_be_values else 0


def _with_row_name(row: Row, count: int) -> Row:
    """With all but the last ``count`` cells as one, unless a measurement is among them."""
    label = row.cells[:-count]
    if (
        not label
        or row.text[0] == "#"
        or is_number(label[0])
        or any(map(_FRACTION.fullmatch, label))
    ):
        return row
    return row._replace(cells=[" ".join(label), *row.cells[-count:]])


def decimal_mark(rows: Sequence[Row], path: Path, given: str, notes: list[str]) -> str:
    """The mark under which more cells are numbers. ``1,234`` is one under both."""
    if given:
        if given not in _DECIMALS:
            raise InputError(f"{setting('decimal')} is {given!r}. Give point or comma.")
        return _DECIMALS[given]
    votes, unclear, width = 0, [], usual_width(rows)
    for row in (row for row in rows if not is_comment(row, width)):
        for cell in (cell for cell in row.cells if cell != "." and ("." in cell or "," in cell)):
            point, comma = (to_number(cell, mark) is not None for mark in ".,")
            votes += point - comma
            unclear += [(row, cell)] * (point and comma)
    if votes or not unclear:
        return "," if votes < 0 else "."
    row, cell = max(unclear, key=lambda pair: "," in pair[1])
    if "," in cell:
        raise InputError(
            f'{path}, line {row.line}: the comma in "{cell}" may mark decimals or thousands. Set '
            f"{setting('decimal')} to comma or point."
        )
    if ";" in row.text:  # as in the countries where a point marks thousands
        notes.append(
            f'{path}, line {row.line}: the point in "{cell}" was read as a decimal mark. If it '
            f"marks thousands, set {setting('decimal')} to comma."
        )
    return "."
