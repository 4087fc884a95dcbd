"""A table from rows of cells, as a text file or a sheet holds them."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from scsi_jax.errors import InputError
from scsi_jax.io import assembly, escapes, limits
from scsi_jax.io.columns import parsing, roles
from scsi_jax.io.columns.column import Column, Role, as_text
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.table import Table
from scsi_jax.io.text import dialect, numeric_names
from scsi_jax.io.text.dialect import Row
from scsi_jax.io.text.header import Header, find_header

SAMPLE_ROWS = 200

_BLOCK_CELLS = 2**16
_QUANTITY = re.compile(
    r"[-+(]?[$€£¥] ?[-+]?[\d.,]+\)?|[-+]?\d[\d.,]*( ?[%$€£°]| [^\W\d]\S{0,5})"
    r"|[-+−]?\d[\d.,]* ?((±|\+/?-|\+or-|\$?\\pm).*|\([\d.]+\))|[-+]?\d+\.\d+([:*?]|[^\W\d]{1,6})"
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|average|mean):?", re.IGNORECASE)


def parse(
    sample: list[Row],
    rest: Iterator[Row],
    delimiter: str,
    notes: list[str],
    path: Path,
    options: ReadOptions,
    is_guarded: bool = False,
) -> Table:
    """The layout is judged by ``sample``, the first rows. Every row must then keep to it.

    Args:
        is_guarded: An apostrophe before what looks like a formula is no part of the cell.
    """
    sample = [row for row in sample if not numeric_names.counts_columns(row)]
    decimal, said = dialect.detect_decimal(sample, delimiter, path, options.decimal)
    header = find_header(sample, decimal, path, options)
    names = header.names or [str(i + 1) for i in range(dialect.usual_width(sample))]
    notes = [*notes, *said, *header.notes]
    rows = _data_rows(itertools.chain(sample[header.start :], rest), names, header, notes, path)
    units = header.units or [""] * len(names)
    if is_guarded:
        names, units = (list(map(escapes.unguarded, words)) for words in (names, units))
        rows = map(_unguarded, rows)
    sample = list(itertools.islice(rows, max(1, len(sample) - header.start)))
    if not sample:
        raise InputError(f"{path} has a header and no data. Give one example per row.")
    markers = assembly.markers_by_column(names, path, options)

    # Only what is surely a measurement is converted as it is read. The rest is judged whole.
    seen = [_present([row.cells[i] for row in sample], markers[i]) for i in range(len(names))]
    words, labels = _kinds(seen, names, header, decimal)
    sure = {i for i, cells in enumerate(seen) if cells} - words - labels
    sure -= set(roles.positions(options.id_columns, names, path, "id_columns"))
    sure -= roles.error_columns(names, range(len(names))).keys()
    if options.columns not in ("", "*"):
        sure &= set(roles.positions(options.columns, names, path, "columns"))
    parts, lines = _gathered(itertools.chain(sample, rows), names, sure, markers, decimal, path)
    for i in set(range(len(names))) - sure:
        seen[i] = _present(parts[i], markers[i], 10 * SAMPLE_ROWS)
    words, labels = _kinds(seen, names, header, decimal)
    roles.refuse_complex(names, {i: seen[i] for i in words}, path, options)
    _refuse_quantities({names[i]: seen[i] for i in words - header.ids}, path, options)
    empty = {i for i, cells in enumerate(seen) if not cells}
    chosen = roles.choose_signal(names, words, labels, path, options)
    if options.columns in ("", "*") and not empty.issuperset(chosen):
        chosen = [i for i in chosen if i not in empty]
    ids = words | labels | set(roles.positions(options.id_columns, names, path, "id_columns"))

    columns = []
    for i, (name, unit) in enumerate(zip(names, units, strict=False)):
        part, parts[i] = parts[i], []
        if i in chosen and i not in sure:
            part = [_numbers(part, lines, names, i, markers[i], decimal, path)]
        if i in sure or i in chosen:
            numbers, marks = map(np.concatenate, zip(*part, strict=True))
            is_whole = all(map(_INTEGER.fullmatch, seen[i]))
            found = marks if marks.any() else None
            columns.append(Column(name, numbers, unit, limits=found, is_whole=is_whole))
        else:
            column = _other(name, part, i in ids, markers[i], decimal, path)
            columns.append(column.replace(unit=unit))
    if any(_is_summary(column) for column in columns):
        raise InputError(f"{path}, line {lines[-1]} sums up the rows above it. Delete it.")
    # A delimiter at the end of each line makes a last column with no name and no cells.
    while len(columns) - 1 in empty.difference(chosen) and not (header.names and columns[-1].name):
        columns.pop()
    if (gaps := lines[:-1][np.diff(lines) > 1]).size:
        notes.append(f"{path}: no example starts on line {listing(gaps + 1, 3)}.")
    facts = {"has_header": header.names is not None, "has_unit_row": header.has_unit_row}
    return assembly.assemble(
        columns, chosen, path, options, notes, lines=lines, doubts=tuple(header.doubts), **facts
    )


def _unguarded(row: Row) -> Row:
    return row._replace(cells=list(map(escapes.unguarded, row.cells))) if "'" in row.text else row


def _present(cells: Iterable[str], markers: list[str], most: int | None = None) -> list[str]:
    """The cells that are not missing. Past ``most``, only those that differ from all before."""
    present = (c for c in cells if c and not parsing.is_missing(c) and not _is_word_in(c, markers))
    first = list(itertools.islice(present, most))
    known = set(first)
    return first + list(itertools.islice((c for c in present if c not in known), most))


def _is_word_in(cell: str, markers: list[str]) -> bool:
    return cell in markers and not parsing.is_number(cell)


def _is_summary(column: Column) -> bool:
    if not column.is_text or not _SUMMARY.fullmatch(last := column.cells[-1]):
        return False
    return np.count_nonzero(column.cells[:] == last) == 1 or "total" in last.lower()


def _kinds(
    seen: Sequence[list[str]], names: list[str], header: Header, decimal: str
) -> tuple[set[int], set[int]]:
    """The positions of the columns of text, and of those whose numbers only label the rows."""
    words = {i for i, cells in enumerate(seen) if cells and not parsing.is_numeric(cells)}
    others = ((i, cells) for i, cells in enumerate(seen) if cells and i not in words)
    labels = {i for i, cells in others if _is_label(names[i], cells, decimal)}
    has_limits = {i for i in header.ids if any(map(parsing.is_limit, seen[i]))}
    return words, labels | (header.ids - has_limits)


def _is_label(name: str, cells: list[str], decimal: str) -> bool:
    is_whole = all(map(str.isdecimal, cells))
    if is_whole and any(len(cell) > 15 or re.match(r"0\d", cell) for cell in cells):
        return True
    if roles.is_id_name(name or "a") and all(map(str.isalnum, cells)):  # as 1E2259 is
        return True
    return roles.is_label(name, parsing.to_numbers(cells, decimal)[0])


def _refuse_quantities(words: dict[str, list[str]], path: Path, options: ReadOptions) -> None:
    """Or a measurement would pass for an ID."""
    for name, cells in () if options.columns or options.id_columns else words.items():
        others = [cell for cell in cells if not parsing.is_number(cell)]
        if all(map(_QUANTITY.fullmatch, others)) and not roles.is_id_name(name or "a"):
            raise InputError(
                f'{path}: "{others[0]}" in column {name} is a number with a unit, an error or a '
                "mark. Leave only the number in each cell, and put errors in a column such as "
                f"{name}_err. Or name the column in {setting('id_columns')}."
            )


def _gathered(
    rows: Iterator[Row],
    names: list[str],
    sure: set[int],
    markers: list[list[str]],
    decimal: str,
    path: Path,
) -> tuple[list[list[Any]], Int[np.ndarray, " n"]]:
    """Blocks of numbers for the ``sure`` columns, cells for the others, and each row's line."""
    lines, size = [], 0
    parts: list[list[Any]] = [[] for _ in names]
    while block := list(itertools.islice(rows, max(64, _BLOCK_CELLS // len(names)))):
        lines.append(np.array([row.line for row in block]))
        size += len(block) * (8 + 9 * len(sure) + 64 * (len(names) - len(sure)))
        limits.check_bytes(size, 4 * limits.LOADED_BYTES, f"{path}, in memory,")
        columns = zip(*(row.cells for row in block), strict=False)
        for i, cells in enumerate(itertools.islice(columns, len(names))):
            if i in sure:
                parts[i].append(_numbers(cells, lines[-1], names, i, markers[i], decimal, path))
            else:
                parts[i] += cells
    return parts, np.concatenate(lines)


def _numbers(
    cells: Sequence[str],
    lines: np.ndarray,
    names: list[str],
    i: int,
    markers: list[str],
    decimal: str,
    path: Path,
) -> tuple[np.ndarray, np.ndarray]:
    numbers, marks, faults = parsing.to_numbers(cells, decimal, markers)
    if faults and (truths := parsing.to_truths(cells)) is not None and len(faults) > 1:
        numbers, faults = truths, []
    if not faults:
        return numbers, np.zeros(len(cells), np.int8) if marks is None else marks
    cell = cells[faults[0]]
    remedy = (
        f"Correct it, add it to {setting('missing')}, or name the column in {setting('id_columns')}"
    )
    if names[i] == str(i + 1):
        remedy = f"Correct it, or set {setting('header')} to yes if the line holds names"
    if re.match(r"[<>≤≥]|(?i:n\.?d\.?|bdl|lod)$", cell):
        remedy = f"Give a limit with its number, as in <0.3. Or add it to {setting('missing')}"
    if parsing.is_number(cell):
        remedy = f'Other cells mark decimals with "{decimal}". Use one mark throughout'
    raise InputError(
        f'{path}, line {lines[faults[0]]}: "{cell[:40]}" in column {names[i]} is not a number. '
        f"{remedy}."
    )


def _other(
    name: str, cells: list[str], is_id: bool, markers: list[str], decimal: str, path: Path
) -> Column:
    """A column that is only carried along. Nothing of an ID's spelling is lost."""
    role: Role = "id" if is_id else "other"
    if all(map(_INTEGER.fullmatch, cells)) and max(abs(int(cell)) for cell in cells) < 2**63:
        return Column(name, np.array(cells, np.int64), role=role)
    if not is_id:
        numbers, marks, faults = parsing.to_numbers(cells, decimal, markers)
        if not faults:
            return Column(name, numbers, limits=marks)
    return Column(name, as_text(cells, f"{path}, column {name}"), role=role)


def _data_rows(
    rows: Iterable[Row], names: list[str], header: Header, notes: list[str], path: Path
) -> Iterator[Row]:
    """Without comments, rules, notes under the table, and the header's repeats in joined files."""
    width, last = len(names), 0
    repeats = [cells for cells in header.rows if not all(map(parsing.is_number, cells))]
    footer: list[Row] = []
    for row in rows:
        cells = row.cells
        if dialect.is_comment(row, width) or cells in repeats:
            continue
        if len(cells) != width and dialect.is_rule(row):
            continue
        if last and (footer or row.line > last + 1) and _is_remark(row, width):
            footer.append(row)
            continue
        for each in (*footer, row):
            _check_row(each, width, path)
            yield each
        footer, last = [], row.line + row.text.count("\n")
    if footer:
        notes.append(f"{path}: skipped line {listing(row.line for row in footer)}, under the data.")


def _is_remark(row: Row, width: int) -> bool:
    """A sentence in the first cell, or words that do not fill the columns."""
    if parsing.is_number(row.cells[0]) or not re.search(r"[^\W\d]{2}", row.text or row.cells[0]):
        return False
    if len(row.cells) != width:
        return 2 * sum(map(parsing.is_number, row.cells)) < len(row.cells)
    return " " in row.cells[0] and not any(row.cells[1:])


def _check_row(row: Row, width: int, path: Path) -> None:
    if len(row.cells) < width or any(row.cells[width:]):
        raise InputError(
            f"{path}, line {row.line}: {len(row.cells)} cells where the other rows have "
            f'{width}, starting "{row.cells[0][:40]}". Complete the line or delete it.'
        )
    if "\n" not in row.text:
        return
    for cell in row.cells:
        for line in cell.splitlines()[1:]:
            parts = re.split(r"[,;\t|]", line)
            if len(parts) >= width > 1 and any(parsing.is_number(part.strip()) for part in parts):
                raise InputError(
                    f"{path}, line {row.line}: a quote opens a cell that takes in the rows below. "
                    "Close the quote or delete it."
                )
