"""Where the names, the units and the data begin in rows of cells, judged from the first ones."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from scsi_jax.errors import InputError
from scsi_jax.io.columns import units
from scsi_jax.io.columns.parsing import is_missing, is_number, is_numeric
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.text import comments, numeric_names
from scsi_jax.io.text.dialect import Row, is_comment, is_rule, usual_width

_DAMAGED_NUMBER = re.compile(
    r"^#[A-Z/0]+[!?]$|\d[.,]\d|^\W*\d+\W*$|^[<>≤≥]|^\*+$"
    r"|^(?i:n\.?[dq]\.?|b\.?[dq]\.?l\.?|b?lo[dq]|trace|fail(ed)?|overflow|saturated|unknown)$"
)
_SETTING = re.compile(
    r"(?i:observer|operator|author|user|title|project|instrument|experiment|source|file|notes?)|.*:"
)
_RDB_TYPE = re.compile(r"\d*[NSDMnsd][<>]?")
_TYPE = re.compile(
    r"(<|#@)?((u?int|float|str|bytes)\d*|double|real|long|char|bool|object|dbl|chr|integer|string|"
    r"boolean)>?"
)
_TYPE_OR_NAME = ("ra", "dec", "date", "datetime")
_TEXT_TYPE = re.compile(r"\d*[SDMsd][<>]?|(<|#@)?(str|string|bytes|char|chr)\d*>?")


@dataclass
class Header:
    """What stands above the data.

    Attributes:
        names: ``None`` if the table has none.
        start: The index of the first row of data.
        units: One for each of the first columns.
        ids: The positions of the columns that the header shows to be labels.
        rows: The cells of its rows, which a joined file repeats.
    """

    names: list[str] | None
    start: int
    units: list[str] = field(default_factory=list)
    has_unit_row: bool = False
    ids: set[int] = field(default_factory=set)
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Top:
    """The first rows of a table. The one at ``first`` is the first that is all numbers."""

    rows: Sequence[Row]
    width: int
    numeric: list[int]
    first: int
    markers: Collection[str]
    path: Path
    has_row_names: bool = False

    @property
    def data(self) -> list[Row]:
        rows = self.rows[self.first :]
        return [r for r in rows if len(r.cells) == self.width and not is_comment(r, self.width)]

    def words(self, row: Row) -> list[str]:
        return [cell for cell in row.cells if not is_missing(cell) and cell not in self.markers]


def find_header(rows: Sequence[Row], decimal: str, path: Path, options: ReadOptions) -> Header:
    line, markers = options.header_line(), {m for ms in options.markers().values() for m in ms}
    answer = "yes" if line else options.answer("header")
    at = next((i for i, row in enumerate(rows) if row.line == line), None)
    if line and at is None:
        raise InputError(f"{path} has no names on line {line}. Change {setting('header')}.")
    top = _survey(rows, line, {marker for marker in markers if not is_number(marker)}, path)
    if not line:
        at = None if answer == "no" else _row_of_names(top, is_certain=bool(answer))
    below = rows[top.first :]
    if at is None and answer != "no" and (answer or numeric_names.are_names(below, decimal, path)):
        at = top.first

    if at is None:
        header = Header(None, next(i for i in range(len(rows)) if _starts_data(top, i)))
        header.notes += [] if answer else [_assumed(path, rows[header.start], "data", "yes")]
    else:
        header = _from_row(top, at, is_certain=bool(line))
        if not answer and (is_comment(rows[at], top.width) or any(map(is_number, rows[at].cells))):
            header.notes.append(_assumed(path, rows[at], "names", "no"))
    header.ids |= {0} if top.has_row_names else set()
    above = rows[: header.start if at is None else at]
    if skipped := [r.line for r in above if r.cells[0][:4] != "sep=" and not is_rule(r)]:
        header.notes.append(
            f"{path}: skipped line {listing(skipped)}, above the data. If one holds the names, "
            f'set {setting("header")} to "line {skipped[-1]}" or the like.'
        )
    return header


def _survey(rows: Sequence[Row], after: int, markers: Collection[str], path: Path) -> _Top:
    width = usual_width([row for row in rows if row.line > after])
    body = {i: r for i, r in enumerate(rows) if r.line > after and not is_comment(r, width)}
    counted = [i for i, row in body.items() if any(map(is_number, row.cells))]
    if not counted:
        raise InputError(
            f"{path} has no rows of numbers. Give one example per row, or set "
            f"{setting('delimiter')} if the cells were not told apart."
        )
    full = [row.cells for i, row in body.items() if len(row.cells) == width and i >= counted[0]]
    full = full[len(full) > 1 :]
    numeric = [j for j in range(width) if is_numeric([c[j] for c in full if c[j] not in markers])]
    # R quotes the numbers of its rows, and no other number.
    later = [body[i].text for i in counted[len(counted) > 1 :]]
    is_r = width > 1 and all(re.fullmatch(r'"\d+"[^"]+', line) for line in later)
    top = _Top(rows, width, numeric[is_r:], counted[0], markers, path, is_r)
    return dataclasses.replace(top, first=next((i for i in counted if _is_data(top, i)), top.first))


def _is_data(top: _Top, i: int) -> bool:
    cells = top.rows[i].cells
    values = len(cells) >= top.width and top.words(Row(0, [cells[j] for j in top.numeric]))
    return bool(values and all(map(is_number, values)))


def _starts_data(top: _Top, i: int) -> bool:
    """Whether a row was meant as data, so that a fault in it must not be skipped as a title's."""
    row = top.rows[i]
    if i == top.first or is_comment(row, top.width) or _is_ruler(top, row):
        return i == top.first
    is_full = len(row.cells) == top.width
    has_number = is_full and any(map(is_number, row.cells))
    is_blank = is_full and top.width > 1 and _is_unmeasured(top, row) and len(top.words(row)) < 2
    has_label = is_blank and 0 not in top.numeric and all(row.cells[1:])
    return has_number or has_label or is_number(row.cells[0]) or not top.words(row)


def _is_unmeasured(top: _Top, row: Row) -> bool:
    return not top.words(Row(0, [row.cells[j] for j in top.numeric if j < len(row.cells)]))


def _is_ruler(top: _Top, row: Row) -> bool:
    """Dashes that underline a header, and do not stand for missing values."""
    if not is_rule(row) or max(map(len, row.cells)) < 3:
        return False
    return not any(set(row.cells) <= set(other.cells) for other in top.data)


def _row_of_names(top: _Top, is_certain: bool) -> int | None:
    """The last row of words, or the one that it continues. Failing that, a comment."""
    above = top.rows[: top.first]
    hashed = [i for i, row in enumerate(above) if is_comment(row, top.width)]
    plain = [i for i in set(range(len(above))).difference(hashed) if _may_name(top, above[i])]
    words = sorted(i for i in plain if not any(map(is_number, above[i].cells)))
    if words:
        at = words[-1]
        while at and (
            _continues(top, at, is_certain) if at - 1 in plain else _is_under_heading(top, at)
        ):
            at -= 1
    else:
        at = max((i for i in plain if is_certain or not _is_damaged(top, above[i])), default=-1)
    if at >= 0 and (at > max(hashed, default=-1) or len(above[at].cells) == top.width):
        return at
    fitting = [i for i in hashed if i > at and _caption(top, above[i], is_certain)]
    if len(fitting) > 1 and fitting[-2] == fitting[-1] - 1 and _units_in(top, above[fitting[-1]]):
        fitting.pop()
    fitting = [i for i in fitting if not comments.is_like_a_sentence(above[i])] or fitting
    return max(fitting, default=at if at >= 0 else None)


def _caption(top: _Top, row: Row, is_certain: bool) -> list[str] | None:
    names = comments.names_in(row, top.width, is_certain)
    counts = all(other.cells[0].isdecimal() for other in top.data)
    is_counter = row.cells[0] == "#" and len(row.cells) == top.width > 1 and counts
    return names or (row.cells if is_counter and comments.names_in(row, top.width - 1) else None)


def _may_name(top: _Top, row: Row) -> bool:
    """A title fills one cell, a header about as many as there are columns of numbers."""
    words = top.words(row)
    if is_rule(row) or (len(row.cells) == top.width and top.numeric and _is_unmeasured(top, row)):
        return False
    fewest = min(2, len(top.numeric) - (not row.cells[0] and 0 in top.numeric))
    if len(row.cells) == 1 == top.width - 1 and row.line == top.rows[top.first].line - 1:
        fewest -= len(top.data) > 2 and _counts_rows(top.data)
    return len(words) >= fewest and not all(map(is_number, words))


def _is_under_heading(top: _Top, i: int) -> bool:
    """One merged cell may head all the columns but the index."""
    upper, row = top.rows[i - 1], top.rows[i]
    return not upper.cells[0] and upper.line == row.line - 1 and _is_level(top, upper.cells, row)


def _continues(top: _Top, i: int, is_certain: bool) -> bool:
    """Whether a row of words belongs under the names in the row before it."""
    upper, row = top.rows[i - 1], top.rows[i]
    if upper.cells[0].startswith("#") and not _units_in(top, row, is_sure=True):
        return False
    if len(upper.cells) != len(row.cells):
        is_short = len(row.cells) < len(upper.cells) and top.width - len(upper.cells) in (0, 1)
        return is_short and bool(_units_in(top, row, is_sure=True))
    if upper.line < row.line - 1:
        return bool(_units_in(top, row, is_sure=True))
    is_ruled = _is_ruler(top, top.rows[i + 1]) and re.search(r"[\t;|,]", upper.text)
    return bool(
        _is_types(row)
        or is_ruled
        or _units_in(top, row)
        or _is_level(top, upper.cells, row)
        or (_is_damaged(top, row) and not is_certain)
        or _could_be_names(top, upper)
    )


def _could_be_names(top: _Top, row: Row) -> bool:
    """Whether a row has a name for each column. A title seldom has, unless spaces part it."""
    cells = row.cells
    if not 1 < len(cells) == top.width or (row.text and not re.search(r"[\t;|,]", row.text)):
        return False
    if any(map(is_number, cells)) or not all(cells[j] for j in top.numeric if j):
        return False
    is_title = len(cells) == 2 and (_SETTING.fullmatch(cells[0]) or " " in "".join(cells))
    return not is_title and not cells[0].endswith(":") and max(map(len, cells)) < 40


def _is_damaged(top: _Top, row: Row) -> bool:
    """Whether a row of words is data: spoilt numbers, or a word such as ``ND`` for no value."""
    if len(row.cells) != top.width:
        return all(is_number(cell) or _DAMAGED_NUMBER.search(cell) for cell in row.cells)
    below = {other.cells[j] for other in top.data if other.cells != row.cells for j in top.numeric}
    cells = top.words(Row(0, [row.cells[j] for j in top.numeric]))
    is_alike = len(cells) > 1 and len(set(cells)) == 1
    # As s1 does, above s2 and s3.
    labels = {re.sub(r"\d+", "0", other.cells[0]) for other in top.data}
    label = re.sub(r"\d+", "0", row.cells[0])
    is_labelled = 0 not in top.numeric and "0" in label and label in labels
    return (
        is_alike
        or is_labelled
        or all(is_number(c) or _DAMAGED_NUMBER.search(c) or c in below for c in cells)
    )


def _is_types(row: Row) -> bool:
    """As in RDB. ``s,m`` and ``N,m`` are units, but ``N,N`` and ``8s,12n`` are types."""
    if all(map(_RDB_TYPE.fullmatch, row.cells)):
        is_plain = "," not in row.text and (row.text.isupper() or row.text.islower())
        return is_plain and any(re.search(r"[Nn]", cell) for cell in row.cells)
    telling = [cell for cell in row.cells if cell not in _TYPE_OR_NAME]
    return all(map(_TYPE.fullmatch, telling)) and (telling == row.cells or len(telling) > 1)


def _units_in(top: _Top, row: Row, is_sure: bool = False) -> list[str] | None:
    """The cells, if they are units. ``is_sure`` asks for one that could hardly be a name."""
    cells = comments.cells_of(row, top.width) if is_comment(row, top.width) else row.cells
    cells = [cells[0].removeprefix("#").strip(), *cells[1:]] if cells else []
    measured = [cells[j] for j in top.numeric] if len(cells) == top.width else cells
    words = top.words(Row(0, measured))
    if any(is_number(word) and word != "1" for word in words):
        return None
    known = sum(map(units.is_unit, words))
    if any(map(units.is_surely_unit, words)) and 2 * known >= len(words):
        return cells
    return cells if words and known == len(words) and "1" not in words and not is_sure else None


def _is_level(top: _Top, names: list[str], row: Row) -> bool:
    """Whether a row completes the names, as under a heading of pandas or a merged cell."""
    if not len(names) == len(row.cells) == top.width:
        return False
    upper, lower = ([cells[j] for j in top.numeric] for cells in (_spread(names), row.cells))
    has_index = not names[0] and not row.cells[0] and all(r.cells[0] for r in top.data[1:])
    if any(map(is_number, lower)):
        return numeric_names.is_level(upper, lower, top.data[1:], top.numeric, has_index)
    # Headings such as "Colours" over names that differ already add nothing to them.
    written = [names[j] for j in top.numeric if names[j]]
    repeats = len(set(written)) < len(written) or len(set(lower)) < len(lower)
    helps = len(set(zip(upper, lower, strict=True))) > len(set(upper))
    is_word = any(lower) and (has_index or helps or not _is_damaged(top, row))
    return is_word and (has_index or (repeats and (helps or len(set(lower)) < len(lower))))


def _spread(names: list[str]) -> list[str]:
    """A merged cell leaves its text in the first of its columns."""
    spread = list(names)
    for j in range(1, len(spread)):
        spread[j] = spread[j] or spread[j - 1]
    return spread


def _from_row(top: _Top, at: int, is_certain: bool) -> Header:
    """The names in this row, with the units, types and further names in those below."""
    rows, names = top.rows, top.rows[at]
    header = _named(top, at)
    assert header.names is not None
    has_levels = False
    for i, row in enumerate(rows[at + 1 : max(at, top.first) + 2], at + 1):
        is_above, is_next = i < top.first, i == header.start and i <= max(at + 1, top.first)
        is_ruled = i + 1 < top.first and _is_ruler(top, rows[i + 1]) and not is_rule(row)
        if is_comment(row, top.width):
            if not header.units and row.line == names.line + 1 and (found := _units_in(top, row)):
                _set_units(header, found, top, row, is_ruled)
        elif is_above and (_is_ruler(top, row) or (i == at + 1 and _has_no_units(top, row))):
            header.notes.append(f"{top.path}: skipped the dashes on line {row.line}.")
        elif len(header.rows) > 1 and _names_the_index(row, header, has_levels):
            header.names[0] = row.cells[0]
            header.ids.add(0)
        elif is_above and _is_types(row):
            header.ids |= {j for j, cell in enumerate(row.cells) if _TEXT_TYPE.fullmatch(cell)}
        elif is_above and not header.units and (is_ruled or _units_in(top, row, is_sure=True)):
            _set_units(header, row.cells, top, row, is_ruled)
        elif is_next and not _are_alike_units(top, row) and _is_level(top, header.names, row):
            pairs = zip(_spread(header.names), row.cells, strict=True)
            header.names, has_levels = ["_".join(filter(None, pair)) for pair in pairs], True
            header.notes.append(f"{top.path}: line {row.line} was read as the rest of the names.")
        elif is_above and not header.units and _are_units(top, row, is_certain):
            _set_units(header, row.cells, top, row, is_ruled)
        elif is_above and _describes(top, row):
            _set_description(header, top, row)
        else:
            break
        header.start = i + 1
        header.rows.append(row.cells)
    if not header.names[0] and any(header.names) and all(row.cells[0] for row in top.data[1:]):
        header.ids.add(0)
    return header


def _has_no_units(top: _Top, row: Row) -> bool:
    """A dash under each name says so, unless the table marks missing values that way."""
    return (
        set(row.cells) <= {"", "-"}
        and "-" in row.cells
        and all("-" not in r.cells for r in top.data)
    )


def _names_the_index(row: Row, header: Header, has_levels: bool) -> bool:
    """Under a header of two rows, pandas gives the name of its index a row of its own."""
    is_lone = not any(row.cells[1:]) and not is_number(row.cells[0]) and 0 not in header.ids
    return is_lone and (has_levels or not header.rows[0][0])


def _are_alike_units(top: _Top, row: Row) -> bool:
    """``m,m,s`` under three names repeats itself, and is still no part of them."""
    return len(set(row.cells)) < len(row.cells) and bool(_units_in(top, row))


def _are_units(top: _Top, row: Row, is_certain: bool) -> bool:
    is_words = not any(map(is_number, row.cells)) and not _is_unmeasured(top, row)
    return bool(_units_in(top, row)) or (is_certain and is_words)


def _describes(top: _Top, row: Row) -> bool:
    """Whether words between the names and the numbers belong to the header."""
    is_words = not any(map(is_number, row.cells)) and not _is_unmeasured(top, row)
    return is_words and len(row.cells) == top.width and not _is_damaged(top, row)


def _set_description(header: Header, top: _Top, row: Row) -> None:
    """Short words may be units that nobody could list. Either way, it is a guess."""
    if header.units or any(cell.count(" ") > 1 for cell in row.cells):
        header.notes.append(f"{top.path}: skipped line {row.line}, under the names.")
    else:
        _set_units(header, row.cells, top, row, is_ruled=False)
        header.doubts.append(header.notes.pop())


def _set_units(header: Header, cells: list[str], top: _Top, row: Row, is_ruled: bool) -> None:
    cells = ["" if is_missing(cell) or cell == "1" else cell for cell in cells]
    # Among bare units, or in VizieR's layout, [Msun] is the logarithm of a mass.
    if not is_ruled and all(units.unwrapped(cell) != cell for cell in cells if cell):
        cells = [units.unwrapped(cell) for cell in cells]
    cells = [units.unwrapped(cell) if cell.startswith("(") else cell for cell in cells]
    places = top.numeric if len(cells) == len(top.numeric) else range(len(header.names or ()))
    if len(cells) == len(places) or (len(cells) > len(places) and not any(cells[len(places) :])):
        given = dict(zip(places, cells, strict=False))
        header.units = ["" if is_missing(u := given.get(j, "")) else u for j in range(top.width)]
        header.has_unit_row = True
        said = "was read as units"
    else:
        said = "was skipped, since its units do not line up with the columns"
    header.notes.append(
        f"{top.path}: line {row.line} ({listing(filter(None, row.cells), 3)}) {said}. If it holds "
        f'the names, set {setting("header")} to "line {row.line}".'
    )


def _named(top: _Top, at: int) -> Header:
    row, width = top.rows[at], top.width
    data = [other for other in top.data if other.line > row.line]
    header = Header(list(row.cells), at + 1, rows=[row.cells])
    names = list(row.cells)
    if is_comment(row, width):
        names = _caption(top, row, is_certain=True) or names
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
        if not (top.has_row_names or _counts_rows(data)) and is_number(data[0].cells[0]):
            header.doubts.append(
                f"{top.path}, line {row.line} has one name too few, so the first column was taken "
                "to name the rows, as in R. If it holds measurements, give it a name."
            )
    if len(names) != width and not is_padded:
        raise InputError(
            f"{top.path}, line {row.line}: {len(row.cells)} names stand above rows of {width} "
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
    if len(set(labels)) < len(labels):
        return False
    is_quoted = all(row.text.startswith('"') for row in data)
    is_decimal_comma = all(re.fullmatch(r"\d+,\d+\s*", row.text) for row in data)
    counts = all(map(str.isdecimal, labels)) and not is_decimal_comma
    return is_quoted or counts or not is_numeric(labels)


def _assumed(path: Path, row: Row, kind: str, other: str) -> str:
    return (
        f"{path}: line {row.line} ({listing(row.cells, 3)}) was read as {kind}. If that is wrong, "
        f"set {setting('header')} to {other}."
    )
