"""Typed columns from rows of cells, as a text file or a sheet holds them."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import assembly, escapes, limits
from scsi_jax.io.columns import error_bars, parsing, roles
from scsi_jax.io.columns.column import Column, as_text, parsed
from scsi_jax.io.columns.labels import with_labels_numbered
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.table import Table
from scsi_jax.io.text import dialect, numeric_names
from scsi_jax.io.text.dialect import Row
from scsi_jax.io.text.header import Header, find_header

SAMPLE_ROWS = 200

_BLOCK_CELLS = 2**16
_EXACT_DIGITS = 15  # of a float. A longer whole number is an ID.
_QUANTITY = re.compile(
    r"[-+(]?[$€£¥] ?[-+]?[\d.,]+\)?|[-+]?\d[\d.,]*( ?[%$€£°]| [^\W\d]\S{0,5})"
    r"|[-+−]?\d[\d.,]* ?((±|\+/?-|\+or-|\$?\\pm).*|\([\d.]+\))|[-+]?\d+\.\d+([:*?]|[^\W\d]{1,6})"
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|average|mean):?", re.IGNORECASE)


def parse(
    rows: Iterator[Row],
    count: int,
    notes: list[str],
    path: Path,
    options: ReadOptions,
    is_guarded: bool = False,
) -> Table:
    """The layout is judged by the first ``count`` rows. Every later row must keep to it.

    Args:
        is_guarded: An apostrophe before what looks like a formula is no part of the cell.
    """
    sample = [row for row in itertools.islice(rows, count) if not numeric_names.counts_columns(row)]
    decimal = dialect.decimal_mark(sample, path, options.decimal, notes)
    header = find_header(sample, decimal, path, options)
    notes += header.notes
    rows = _data_rows(itertools.chain(sample[header.start :], rows), header, notes, path)
    names, units = header.names, header.units or [""] * len(header.names)
    if is_guarded:
        names, units = (list(map(escapes.unguarded, words)) for words in (names, units))
        rows = map(_unguarded, rows)
    sample = list(itertools.islice(rows, max(1, len(sample) - header.start)))
    if not sample:
        raise InputError(f"{path} has a header and no data. Give one example per row.")

    # Only what is surely a measurement is converted as it is read. The rest is judged whole.
    markers = roles.markers_by_column(names, path, options)
    seen = [_present([row.cells[i] for row in sample], markers[i]) for i in range(len(names))]
    words, labels = _kinds(seen, header, decimal)
    ids = set(roles.positions(options.id_columns, names, path, "id_columns"))
    sure = {i for i, cells in enumerate(seen) if cells} - words - labels - ids
    sure -= error_bars.owners(names, range(len(names))).keys()
    if options.columns not in ("", "*"):
        sure &= set(roles.positions(options.columns, names, path, "columns"))
    parts, lines = _gathered(itertools.chain(sample, rows), names, sure, markers, decimal, path)
    for i in set(range(len(names))) - sure:
        seen[i] = _present(parts[i], markers[i], 10 * SAMPLE_ROWS)
    words, labels = _kinds(seen, header, decimal)
    roles.refuse_complex(names, {i: seen[i] for i in words}, path, options)
    if not options.reads_labels:
        _refuse_quantities({names[i]: seen[i] for i in words - header.ids}, path, options)

    columns, ids = [], ids | words | labels
    for i, name in enumerate(names):
        part, parts[i] = parts[i], []
        column = _joined(part) if i in sure else _typed(name, part, i in ids, markers[i], decimal)
        is_whole = i not in ids and bool(seen[i]) and all(map(_INTEGER.fullmatch, seen[i]))
        columns.append(column.replace(unit=units[i], is_whole=is_whole))
    if any(map(_ends_in_summary, columns)):
        raise InputError(f"{path}, line {lines[-1]} sums up the rows above it. Delete it.")
    # A delimiter at the end of each line makes a last column with no name and no cells.
    while columns[1:] and not seen[len(columns) - 1] and not (header.rows and columns[-1].name):
        columns.pop()
    if (gaps := lines[:-1][np.diff(lines) > 1]).size:
        notes.append(f"{path}: no example starts on line {listing(gaps + 1, 3)}.")
    columns = with_labels_numbered(columns, words - header.ids, path, options)
    words -= {i for i, column in enumerate(columns) if column.labels}
    chosen = roles.choose_signal(names[: len(columns)], words, labels, path, options)
    if options.columns in ("", "*"):
        chosen = [i for i in chosen if seen[i]] or chosen
    facts = {"has_header": bool(header.rows), "has_unit_row": header.has_unit_row, "lines": lines}
    draft = Table(lines, path, tuple(notes), doubts=tuple(header.doubts), **facts)  # type: ignore[arg-type]
    return assembly.assemble(draft, columns, chosen, options, decimal)


def _unguarded(row: Row) -> Row:
    return row._replace(cells=list(map(escapes.unguarded, row.cells))) if "'" in row.text else row


def _present(cells: Iterable[str], markers: list[str], most: int | None = None) -> list[str]:
    """The cells that are not missing. Past ``most``, only those that differ from all before."""
    words = {marker for marker in markers if not parsing.is_number(marker)}
    present = (cell for cell in cells if not parsing.is_missing(cell) and cell not in words)
    first = list(itertools.islice(present, most))
    known = set(first)
    return first + list(itertools.islice((c for c in present if c not in known), most))


def _kinds(seen: Sequence[list[str]], header: Header, decimal: str) -> tuple[set[int], set[int]]:
    """The positions of the columns of text, and of those whose numbers only label the rows."""
    words = {i for i, cells in enumerate(seen) if cells and not parsing.is_numeric(cells)}
    others = ((i, cells) for i, cells in enumerate(seen) if cells and i not in words)
    labels = {i for i, cells in others if _is_label(header.names[i], cells, decimal)}
    return words, labels | {i for i in header.ids if not any(map(parsing.is_limit, seen[i]))}


def _is_label(name: str, cells: list[str], decimal: str) -> bool:
    is_whole = all(map(str.isdecimal, cells))
    if is_whole and any(len(cell) > _EXACT_DIGITS or re.match(r"0\d", cell) for cell in cells):
        return True
    if roles.is_id_name(name or "a") and all(map(str.isalnum, cells)):  # as 1E2259 is
        return True
    return roles.is_label(name, parsing.to_numbers(cells, decimal)[0])


def _refuse_quantities(words: dict[str, list[str]], path: Path, options: ReadOptions) -> None:
    """Cells such as ``2.1±0.3`` or ``4%`` are no numbers, so their column would pass for an ID."""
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
) -> tuple[list[list[Any]], np.ndarray]:
    """Blocks of numbers for the ``sure`` columns, cells for the others, and each row's line."""
    lines, size = list[np.ndarray](), 0
    parts: list[list[Any]] = [[] for _ in names]

    def locate(row: int) -> str:
        return f"{path}, line {lines[-1][row]}"

    while block := list(itertools.islice(rows, max(64, _BLOCK_CELLS // len(names)))):
        lines.append(np.array([row.line for row in block]))
        # Bytes for a line's number, for a float with its mark, and for a string of Python.
        size += len(block) * (8 + 9 * len(sure) + 64 * (len(names) - len(sure)))
        limits.check_bytes(size, 4 * limits.LOADED_BYTES, f"{path}, in memory,")
        columns = zip(*(row.cells for row in block), strict=False)
        for i, (name, cells) in enumerate(zip(names, columns, strict=False)):
            parts[i] += [parsed(name, cells, locate, markers[i], decimal)] if i in sure else cells
    return parts, np.concatenate(lines)


def _joined(blocks: list[Column]) -> Column:
    marks = np.concatenate([block.signs for block in blocks])
    cells = np.concatenate([block.cells[:] for block in blocks])
    return Column(blocks[0].name, cells, limits=marks if marks.any() else None)


def _typed(name: str, cells: list[str], is_id: bool, markers: list[str], decimal: str) -> Column:
    """Whole numbers, floats or text, whichever fits first. Nothing of an ID's spelling is lost."""
    if all(map(_INTEGER.fullmatch, cells)) and max(abs(int(cell)) for cell in cells) < 2**63:
        return Column(name, np.array(cells, np.int64), role="id" if is_id else "other")
    if not is_id:
        numbers, marks, faults = parsing.to_numbers(cells, decimal, markers)
        if not faults:
            return Column(name, numbers, limits=marks)
    return Column(name, as_text(cells, f"The column {name}"), role="id" if is_id else "other")


def _ends_in_summary(column: Column) -> bool:
    if not column.is_text or not _SUMMARY.fullmatch(last := column.cells[-1]):
        return False
    return np.count_nonzero(column.cells[:] == last) == 1 or "total" in last.lower()


def _data_rows(rows: Iterable[Row], header: Header, notes: list[str], path: Path) -> Iterator[Row]:
    """Without comments, rules, notes under the table, and the header's repeats in joined files."""
    width, last = len(header.names), 0
    repeats = [cells for cells in header.rows if not all(map(parsing.is_number, cells))]
    footer: list[Row] = []
    for row in rows:
        is_rule = len(row.cells) != width and dialect.is_rule(row)
        if is_rule or dialect.is_comment(row, width) or row.cells in repeats:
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
    if parsing.is_number(row.cells[0]) or not re.search(r"[^\W\d]{2}", row.text):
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
    for cell in row.cells if "\n" in row.text else ():
        for parts in (re.split(r"[,;\t|]", line) for line in cell.splitlines()[1:]):
            if len(parts) >= width > 1 and any(parsing.is_number(part.strip()) for part in parts):
                raise InputError(
                    f"{path}, line {row.line}: a quote opens a cell that takes in the rows below. "
                    "Close the quote or delete it."
                )
