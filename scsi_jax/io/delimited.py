"""CSV, TSV and other text tables."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from scsi_jax.errors import InputError
from scsi_jax.io import assembly, dialects, headers, limits, results, roles, text
from scsi_jax.io.columns import Column, Role, as_text
from scsi_jax.io.dialects import Row
from scsi_jax.io.failures import reading
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.table import Table
from scsi_jax.shapes import Shape

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**16
_BLOCK_CELLS = 2**16
_QUANTITY = re.compile(r"[-+(]?[$€£¥] ?[-+]?[\d.,]+\)?|[-+]?\d[\d.,]*( ?[%$€£°]| [^\W\d]\S{0,5})")
_FORMULA = re.compile(r"\s*([=@]|[+-].*[^\W\d_eE])", re.DOTALL)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|average):?", re.IGNORECASE)


def read(path: Path, options: ReadOptions) -> Table:
    with reading(path, "a text table"):
        limits.check_bytes(path.stat().st_size, limits.TEXT_BYTES, path)
        encoding, notes = text.detect_encoding(path, options.encoding)
        with path.open(encoding=encoding, newline="") as file:
            lines = _first_lines(file)
            if not "".join(lines).strip():
                raise InputError(f"{path} is empty. Give one example per row.")
            delimiter, said = dialects.detect_delimiter(
                lines, path, options.delimiter, options.decimal
            )
            rows = dialects.split(itertools.chain(lines, file), delimiter)
            sample = list(itertools.islice(rows, sum(1 for line in lines if line.strip())))
            return _parse(sample, rows, delimiter, [*notes, *said], path, options)


def _first_lines(file: Iterable[str]) -> list[str]:
    """Enough lines that begin with data to judge the table by."""
    lines, count, size = [], 0, 0
    for line in file:
        lines.append(line)
        if not line.startswith("#") and any(map(str.isdigit, line)):
            count, size = count + 1, size + len(line)
        if count >= _SAMPLE_LINES or (count > 12 and size > _SAMPLE_CHARACTERS):
            break
    return lines


def _parse(
    sample: list[Row],
    rest: Iterator[Row],
    delimiter: str,
    notes: list[str],
    path: Path,
    options: ReadOptions,
) -> Table:
    decimal, said = dialects.detect_decimal(sample, delimiter, path, options.decimal)
    header = headers.find_header(sample, decimal, path, options.answer("header"))
    names = header.names or [str(i + 1) for i in range(dialects.usual_width(sample))]
    sample = list(_data_rows(sample[header.start :], names, path))
    if not sample:
        raise InputError(f"{path} has a header and no data. Give one example per row.")
    markers = assembly.markers_by_column(names, path, options)
    chosen, ids = _choose_signal(sample, names, markers, decimal, path, options)

    rows = itertools.chain(sample, _data_rows(rest, names, path))
    columns, lines = _columns(rows, names, chosen, ids, markers, decimal, path)
    if any(c.is_text and _SUMMARY.fullmatch(c.cells[-1]) for c in columns):
        raise InputError(f"{path}, line {lines[-1]} sums up the rows above it. Delete it.")

    empty = {i for i, column in enumerate(columns) if _is_empty(column)}
    if not options.columns and not empty.issuperset(chosen):
        chosen = [i for i in chosen if i not in empty]
    # A delimiter at the end of each line makes a last column with no name and no cells.
    while len(columns) - 1 in empty.difference(chosen) and not (header.names and columns[-1].name):
        columns.pop()
    notes = [*notes, *said, *header.notes]
    if (gaps := lines[:-1][np.diff(lines) > 1]).size:
        notes.append(f"{path}: no example starts on line {listing(gaps + 1, 3)}.")
    has_header = header.names is not None
    return assembly.assemble(
        columns, chosen, path, options, notes, lines=lines, has_header=has_header
    )


def _is_empty(column: Column) -> bool:
    cells = column.cells[:]
    return bool(np.all(cells == "") if column.is_text else np.isnan(cells).all())


def _columns(
    rows: Iterator[Row],
    names: list[str],
    chosen: list[int],
    ids: set[int],
    markers: list[list[str]],
    decimal: str,
    path: Path,
) -> tuple[list[Column], Int[np.ndarray, " n"]]:
    """The signal as numbers, the others as what they turn out to be, and the line of each row."""
    signal, lines = set(chosen), []
    parts: list[list[Any]] = [[] for _ in names]
    while block := list(itertools.islice(rows, max(64, _BLOCK_CELLS // len(names)))):
        lines.append(np.array([row.line for row in block]))
        for i, cells in zip(
            range(len(names)), zip(*(row.cells for row in block), strict=False), strict=False
        ):
            if i not in signal:
                parts[i] += cells
                continue
            numbers, marks, faults = text.to_numbers(cells, decimal, markers[i])
            if faults:
                raise _not_a_number(block[faults[0]], i, names, decimal, path)
            parts[i].append((numbers, np.zeros(len(block), np.int8) if marks is None else marks))
    columns = []
    for i, name in enumerate(names):
        part, parts[i] = parts[i], []
        if i in signal:
            numbers, marks = map(np.concatenate, zip(*part, strict=True))
            columns.append(Column(name, numbers, limits=marks if marks.any() else None))
        else:
            columns.append(_other(name, part, i in ids, markers[i], decimal, path))
    return columns, np.concatenate(lines)


def _other(
    name: str, cells: list[str], is_id: bool, markers: list[str], decimal: str, path: Path
) -> Column:
    """A column that is only carried along. Nothing of an ID's spelling is lost."""
    role: Role = "id" if is_id else "other"
    if all(map(_INTEGER.fullmatch, cells)):
        return Column(name, np.array(cells, np.int64), role=role)
    if not is_id:
        numbers, marks, faults = text.to_numbers(cells, decimal, markers)
        if not faults and marks is None:
            return Column(name, numbers)
    return Column(name, as_text(cells, f"{path}, column {name}"), role=role)


def _data_rows(rows: Iterable[Row], names: list[str], path: Path) -> Iterator[Row]:
    """Without comments, and without the repeats of the header that joined files have."""
    width = len(names)
    for row in rows:
        first = row.cells[0]
        is_comment = first[:1] == "#" and (first[1:2] in " #" or len(row.cells) != width)
        if is_comment or (row.cells == names and not all(map(text.is_number, names))):
            continue
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                f"{path}, line {row.line}: {len(row.cells)} cells where the other rows have "
                f'{width}, starting "{first[:40]}". Complete the line or delete it.'
            )
        yield row


def _choose_signal(
    sample: Sequence[Row],
    names: list[str],
    markers: list[list[str]],
    decimal: str,
    path: Path,
    options: ReadOptions,
) -> tuple[list[int], set[int]]:
    """The positions of the signal, and of the IDs."""
    words, labels, quantities = set(), set(), []
    for i, name in enumerate(names):
        cells = [row.cells[i] for row in sample]
        cells = [cell for cell in cells if not text.is_missing(cell) and cell not in markers[i]]
        if cells and not text.is_numeric(cells):
            words.add(i)
            if all(map(_QUANTITY.fullmatch, cells)):
                quantities.append(f'"{cells[0]}" in column {name}')
        elif cells and _is_label(name, cells, decimal):
            labels.add(i)
    if quantities and not (options.columns or options.id_columns):
        raise InputError(
            f"{path}: {quantities[0]} is a number with a unit. Remove the unit from the cells, or "
            f"name the column in {setting('id_columns')}."
        )
    chosen = roles.choose_signal(names, words, labels, path, options)
    ids = roles.positions(options.id_columns, names, path, "id_columns")
    return chosen, words | labels | set(ids)


def _is_label(name: str, cells: list[str], decimal: str) -> bool:
    is_whole = all(map(str.isdecimal, cells))
    if is_whole and any(len(cell) > 15 or re.match(r"0\d", cell) for cell in cells):
        return True
    return roles.is_label(name, text.to_numbers(cells, decimal)[0])


def _not_a_number(row: Row, i: int, names: list[str], decimal: str, path: Path) -> InputError:
    remedy = (
        f"Correct it, add it to {setting('missing')}, or name the column in {setting('id_columns')}"
    )
    if names[i] == str(i + 1):
        remedy = f"Correct it, or set {setting('header')} to yes if the line holds names"
    if text.is_number(row.cells[i]):
        remedy = f'Other cells mark decimals with "{decimal}". Use one mark throughout'
    return InputError(
        f'{path}, line {row.line}: "{row.cells[i][:40]}" in column {names[i]} is not a number. '
        f"{remedy}."
    )


def write(path: Path, batches: Iterable[np.ndarray], shape: Shape, like: Table | None) -> None:
    """UTF-8 with decimal points, and with as many digits as read back to the same number."""
    layout = results.layout_for(shape, like)
    delimiter = "," if path.suffix.lower() == ".csv" else "\t"
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        for number, columns in enumerate(results.filled(batches, layout, spread=True)):
            if number == 0 and layout.has_header:
                writer.writerow(_as_text(column.name) for column in columns)
            writer.writerows(zip(*(_cells(column.cells[:]) for column in columns), strict=True))


def _cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "U":
        return np.array([_as_text(cell) for cell in column.tolist()], object)
    return column.astype(str).astype(object)


def _as_text(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell
