"""The names and units above the data of a text table or a sheet.

First the row of names is chosen. Then each row under it is read as units, types or a further
level of names, until one is none of these. That row starts the data.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from scsi_jax.errors import InputError
from scsi_jax.io.columns import units
from scsi_jax.io.columns.parsing import is_missing, is_number, is_numeric
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.text import comments, numeric_names
from scsi_jax.io.text.dialect import Row, has_labels, is_comment, is_rule
from scsi_jax.io.text.sample import Sample, is_types, unmerged

_SETTING = re.compile(
    r"(?i:observer|operator|author|user|title|project|instrument|experiment|source|file|notes?)"
)
_TEXT_TYPE = re.compile(r"\d*[SDMsd][<>]?|(<|#@)?(str|string|bytes|char|chr)\d*>?")
_LONGEST_NAME = 40


@dataclass
class Header:
    """What stands above the data.

    Attributes:
        names: The columns' positions from 1, if the table has none.
        start: The index of the first row of data.
        rows: The cells of its rows, which a joined file repeats. Empty without a header.
        units: One for each of the first columns.
        ids: The positions of the columns that the header shows to be labels.
        doubts: The notes that deserve a warning.
    """

    names: list[str]
    start: int
    rows: list[list[str]] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    has_unit_row: bool = False
    ids: set[int] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def find_header(rows: Sequence[Row], decimal: str, path: Path, options: ReadOptions) -> Header:
    """The header among the first rows of a table, with a note for each guess and skipped line."""
    answer, line = options.header_choice()
    at = next((i for i, row in enumerate(rows) if row.line == line), None)
    if line and at is None:
        raise InputError(f"{path} has no names on line {line}. Change {setting('header')}.")
    if options.reads_labels and has_labels(rows):
        return _above_labels(rows, at, answer, path)
    words = {m for markers in options.markers().values() for m in markers if not is_number(m)}
    sample = Sample(rows, line, words, path)
    if not line and answer != "no":
        at = _row_of_names(sample, is_certain=bool(answer))
        if at is None and (answer or numeric_names.are_names(rows[sample.first :], decimal, path)):
            at = sample.first
    if at is None:
        at = next(i for i, row in enumerate(rows) if i == sample.first or _is_data(sample, row))
        header = Header([str(j + 1) for j in range(sample.width)], at)
    else:
        header = _names(sample, at)
        _read_below_names(header, sample, is_certain=bool(line))
    header.ids |= {0} if sample.has_row_numbers else set()
    row, (kind, other) = rows[at], ("names", "no") if header.rows else ("data", "yes")
    if not answer and (not header.rows or row.has_number or is_comment(row, sample.width)):
        header.notes.append(
            f"{path}: line {row.line} ({listing(row.cells, 3)}) was read as {kind}. If that is "
            f"wrong, set {setting('header')} to {other}."
        )
    if skipped := [r.line for r in rows[:at] if r.cells[0][:4] != "sep=" and not is_rule(r)]:
        header.notes.append(
            f"{path}: skipped line {listing(skipped)}, above the data. If one holds the names, "
            f'set {setting("header")} to "line {skipped[-1]}" or the like.'
        )
    return header


def _recurs(rows: Sequence[Row], at: int) -> list[bool]:
    """For each filled cell of this row, whether it stands below in its column too."""
    below = [row.cells for row in rows[at + 1 :]]
    if below.count(rows[at].cells) == 1:  # The names of a second file may have been joined on.
        below.remove(rows[at].cells)
    cells = ((j, cell) for j, cell in enumerate(rows[at].cells) if cell)
    return [any(row[j : j + 1] == [cell] for row in below) for j, cell in cells]


def _above_labels(rows: Sequence[Row], given: int | None, answer: str, path: Path) -> Header:
    """Where the data are words too, they begin with the first row whose cells recur below.

    Of the rows above them, such as a title, names and units, the fullest has the names.
    """
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    full = (i for i, r in enumerate(rows) if len(r.cells) == width and not is_comment(r, width))
    at = next(full, 0) if given is None else given
    recurs = _recurs(rows, at)
    if answer == "no" or (not answer and 2 * sum(recurs) >= len(recurs)):
        note = f"{path}: line {rows[at].line} was read as data. If it holds names, set "
        notes = [] if answer else [f"{note}{setting('header')} to yes."]
        return Header([str(j + 1) for j in range(width)], at, notes=notes)
    start = at + 1
    while given is None and width > 1 and start < len(rows) // 2:
        if rows[start].has_number or not any(rows[start].cells) or any(_recurs(rows, start)):
            break
        start += 1
    names = max(rows[at:start], key=lambda row: len(set(row.cells) - {""}))
    header = Header(names.cells, start, [names.cells], ids=set() if names.cells[0] else {0})
    if skipped := listing(row.line for row in rows[at:start] if row is not names):
        header.doubts.append(
            f"{path}: took line {names.line} for the names, and skipped line {skipped}. If that is "
            f'wrong, set {setting("header")} to "line {rows[at].line}" or the like.'
        )
    return header


def _is_data(sample: Sample, row: Row) -> bool:
    """Whether a row was meant as data, so that a fault in it must not be skipped as a title's."""
    if is_comment(row, sample.width) or sample.is_underline(row):
        return False
    is_labelled = 0 not in sample.numeric and len(row.cells) > 1 and all(row.cells[1:])
    is_gap = is_labelled and not sample.present(row.cells[1:])
    is_full = len(row.cells) == sample.width and (row.has_number or is_gap)
    return is_full or is_number(row.cells[0]) or not sample.present(row.cells)


def _row_of_names(sample: Sample, is_certain: bool) -> int | None:
    """The last row of words, or the one that it continues. Failing that, a comment."""
    above = dict(enumerate(sample.rows[: sample.first]))
    hashed = {i: row for i, row in above.items() if is_comment(row, sample.width)}
    plain = [i for i, row in above.items() if i not in hashed and _may_name(sample, row)]
    if words := [i for i in plain if not above[i].has_number]:
        at = words[-1]
        while at and _continues(sample, above[at - 1], above[at], at - 1 in plain, is_certain):
            at -= 1
    else:
        at = max((i for i in plain if is_certain or not sample.is_damaged(above[i])), default=-1)
    if at >= 0 and len(above[at].cells) == sample.width:
        return at
    fitting = [i for i, row in hashed.items() if i > at and _in_comment(sample, row, is_certain)]
    if fitting and fitting[-1] - 1 in fitting and sample.units_in(above[fitting[-1]]):
        fitting.pop()
    fitting = [i for i in fitting if not comments.is_like_a_sentence(above[i])] or fitting
    return max(fitting, default=at if at >= 0 else None)


def _in_comment(sample: Sample, row: Row, is_certain: bool) -> list[str] | None:
    """The names in a comment. Its ``#`` may itself name a column that counts the rows."""
    counts = all(other.cells[0].isdecimal() for other in sample.data)
    is_counter = row.cells[0] == "#" and len(row.cells) == sample.width > 1 and counts
    own = row.cells if is_counter and comments.names_in(row, sample.width - 1) else None
    return comments.names_in(row, sample.width, is_certain) or own


def _may_name(sample: Sample, row: Row) -> bool:
    """A title fills one cell, a header about as many as there are columns of numbers."""
    words, numeric = sample.present(row.cells), sample.numeric
    if is_rule(row) or (len(row.cells) == sample.width and numeric and not sample.measured(row)):
        return False
    fewest = min(2, len(numeric) - (not row.cells[0] and 0 in numeric))
    if len(row.cells) == 1 == sample.width - 1 and row.line == sample.rows[sample.first].line - 1:
        fewest -= len(sample.data) > 2 and _counts_rows(sample.data)
    return len(words) >= fewest and not all(map(is_number, words))


def _continues(sample: Sample, upper: Row, row: Row, may_name: bool, is_certain: bool) -> bool:
    """Whether a row of words belongs under names in the row before it."""
    is_next, is_even = upper.line == row.line - 1, len(upper.cells) == len(row.cells)
    if not may_name:  # One merged cell may head all the columns but the index.
        return is_next and not upper.cells[0] and sample.is_level(upper.cells, row)
    if not (is_next and is_even) or upper.cells[0].startswith("#"):
        is_short = len(row.cells) < len(upper.cells) and sample.width - len(upper.cells) in (0, 1)
        return (is_even or is_short) and bool(sample.units_in(row, is_sure=True))
    return bool(
        is_types(row)
        or sample.units_in(row)
        or sample.is_level(upper.cells, row)
        or (sample.is_damaged(row) and not is_certain)
        or _names_each_column(sample, upper)
    )


def _names_each_column(sample: Sample, row: Row) -> bool:
    """A title seldom has a cell for each column, unless spaces part it or it has two cells."""
    cells = row.cells
    if not 1 < len(cells) == sample.width or not re.search(r"[\t;|,]", row.text) or row.has_number:
        return False
    is_pair = len(cells) == 2 and (_SETTING.fullmatch(cells[0]) or " " in "".join(cells))
    is_title = is_pair or cells[0].endswith(":") or max(map(len, cells)) >= _LONGEST_NAME
    return not is_title and all(cells[j] for j in sample.numeric if j)


def _names(sample: Sample, at: int) -> Header:
    """A header of the one row with this index, fitted to the width of the data."""
    row, width = sample.rows[at], sample.width
    data = [other for other in sample.data if other.line > row.line]
    header = Header([], at + 1, [row.cells])
    names = list(row.cells)
    if is_comment(row, width):
        names = _in_comment(sample, row, is_certain=True) or names
    elif len(names[0]) > 1:
        names[0] = names[0].removeprefix("#").strip()
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) > width:
        names = comments.names_in(row, width, is_certain=True) or names
    if len(row.cells) > width + (row.cells[0] == "#") and len(names) == width:
        names, header.units = map(list, zip(*map(units.split_name, names), strict=True))
    is_padded = len(names) < width and not any(any(r.cells[len(names) :]) for r in data)
    if len(names) == width - 1 and not is_padded and _has_row_names(data):
        names = ["", *names]
        if not (sample.has_row_numbers or _counts_rows(data)) and is_number(data[0].cells[0]):
            header.doubts.append(
                f"{sample.path}, line {row.line} has one name too few, so the first column was "
                "taken to name the rows, as in R. If it holds measurements, give it a name."
            )
    if len(names) != width and not is_padded:
        raise InputError(
            f"{sample.path}, line {row.line}: {len(row.cells)} names stand above rows of {width} "
            f"cells. Correct the header, put quotes around text with spaces, or set "
            f"{setting('delimiter')} or {setting('header')}."
        )
    header.names = names
    return header


def _counts_rows(data: Sequence[Row]) -> bool:
    labels = [row.cells[0] for row in data]
    return any(labels == [str(i + start) for i in range(len(data))] for start in (0, 1))


def _has_row_names(data: Sequence[Row]) -> bool:
    """R and pandas leave the column that names the rows without a name of its own."""
    labels = [row.cells[0] for row in data]
    is_quoted = all(row.text.startswith('"') for row in data)
    is_decimal_comma = all(re.fullmatch(r"\d+,\d+\s*", row.text) for row in data)
    counts = all(map(str.isdecimal, labels)) and not is_decimal_comma
    return len(set(labels)) == len(labels) and (is_quoted or counts or not is_numeric(labels))


def _read_below_names(header: Header, sample: Sample, is_certain: bool) -> None:
    """Take the rows of units, types and further names into the header."""
    rows, first, at, has_levels = sample.rows, sample.first, header.start - 1, False
    has_dashes = any("-" in row.cells for row in sample.data)
    for i, row in enumerate(rows[at + 1 : max(at, first) + 2], at + 1):
        is_above, found = i < first, sample.units_in(row)
        is_ruled = i + 1 < first and sample.is_underline(rows[i + 1]) and not is_rule(row)
        is_words = not row.has_number and bool(sample.measured(row))
        is_lone = not any(row.cells[1:]) and not row.has_number and 0 not in header.ids
        is_unitless = i == at + 1 and set(row.cells) - {""} == {"-"} and not has_dashes
        may_be_units = is_above and not header.units
        # m,m,s repeats itself as a level does, and is still no part of the names.
        may_be_level = i <= max(at + 1, first) and not (
            found and len(set(row.cells)) < len(row.cells)
        )
        if is_comment(row, sample.width):
            if found and not header.units and row.line == rows[at].line + 1:
                _set_units(header, sample, row, found, is_ruled)
        elif is_above and (is_unitless or sample.is_underline(row)):
            header.notes.append(f"{sample.path}: skipped the dashes on line {row.line}.")
        elif i > at + 1 and is_lone and (has_levels or not rows[at].cells[0]):
            header.names[0] = row.cells[0]  # pandas gives the name of its index a row of its own.
            header.ids.add(0)
        elif is_above and is_types(row):
            header.ids |= {j for j, cell in enumerate(row.cells) if _TEXT_TYPE.fullmatch(cell)}
        elif may_be_units and (is_ruled or sample.units_in(row, is_sure=True)):
            _set_units(header, sample, row, row.cells, is_ruled)
        elif may_be_level and sample.is_level(header.names, row):
            pairs = zip(unmerged(header.names), row.cells, strict=True)
            header.names, has_levels = ["_".join(filter(None, pair)) for pair in pairs], True
            header.notes.append(
                f"{sample.path}: line {row.line} was read as the rest of the names."
            )
        elif may_be_units and (found or (is_certain and is_words)):
            _set_units(header, sample, row, row.cells)
        elif (
            is_above and is_words and len(row.cells) == sample.width and not sample.is_damaged(row)
        ):
            if header.units or any(cell.count(" ") > 1 for cell in row.cells):
                header.notes.append(f"{sample.path}: skipped line {row.line}, under the names.")
            else:  # Short words may be units that nobody could list.
                _set_units(header, sample, row, row.cells)
                header.doubts.append(header.notes.pop())
        else:
            break
        header.start = i + 1
        header.rows.append(row.cells)
    if not header.names[0] and any(header.names) and all(r.cells[0] for r in sample.data[1:]):
        header.ids.add(0)


def _set_units(
    header: Header, sample: Sample, row: Row, cells: list[str], is_ruled: bool = False
) -> None:
    cells = ["" if is_missing(cell) or cell == "1" else cell for cell in cells]
    # Among bare units, or above VizieR's dashes, [Msun] is the logarithm of a mass.
    are_wrapped = not is_ruled and all(units.unwrapped(cell) != cell for cell in cells if cell)
    cells = [units.unwrapped(c) if are_wrapped or c.startswith("(") else c for c in cells]
    places = sample.numeric if len(cells) == len(sample.numeric) else range(len(header.names))
    said = "was skipped, since its units do not line up with the columns"
    if len(cells) >= len(places) and not any(cells[len(places) :]):
        given = {j: unit for j, unit in zip(places, cells, strict=False) if not is_missing(unit)}
        header.units = [given.get(j, "") for j in range(sample.width)]
        header.has_unit_row, said = True, "was read as units"
    header.notes.append(
        f"{sample.path}: line {row.line} ({listing(filter(None, row.cells), 3)}) {said}. If it "
        f'holds the names, set {setting("header")} to "line {row.line}".'
    )
