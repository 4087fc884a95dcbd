"""CSV, TSV and other text tables."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from scsi_jax.errors import InputError
from scsi_jax.io import dialects, headers, limits, tables, text
from scsi_jax.io.dataset import Dataset, Layout, ReadOptions, listing, setting
from scsi_jax.io.dialects import Row
from scsi_jax.io.failures import reading
from scsi_jax.shapes import Shape

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**16
_BLOCK_CELLS = 2**16
_QUANTITY = re.compile(r"[-+(]?[$€£¥] ?[-+]?[\d.,]+\)?|[-+]?\d[\d.,]*( ?[%$€£°]| [^\W\d]\S{0,5})")
_FORMULA = re.compile(r"\s*([=@]|[+-].*[^\W\d_eE])", re.DOTALL)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|average):?", re.IGNORECASE)


def read(path: Path, options: ReadOptions) -> Dataset:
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
) -> Dataset:
    decimal, said = dialects.detect_decimal(sample, delimiter, path, options.decimal)
    header = headers.find_header(sample, decimal, path, options.header)
    names = header.names or [str(i + 1) for i in range(dialects.usual_width(sample))]
    sample = list(_data_rows(sample[header.start :], names, path))
    if not sample:
        raise InputError(f"{path} has a header and no data. Give one example per row.")
    chosen = _choose_values(sample, names, decimal, path, options)

    rows = itertools.chain(sample, _data_rows(rest, names, path))
    labels: dict[int, list[str]] = {i: [] for i in sorted(set(range(len(names))) - set(chosen))}
    blocks, lines = [], []
    while block := list(itertools.islice(rows, 1 + _BLOCK_CELLS // len(names))):
        blocks.append(_numbers(block, chosen, names, decimal, path))
        lines.append(np.array([row.line for row in block]))
        for i, cells in labels.items():
            cells.extend(row.cells[i] for row in block)
    if any(_SUMMARY.fullmatch(cells[-1]) for cells in labels.values()):
        raise InputError(f"{path}, line {lines[-1][-1]} sums up the rows above it. Delete it.")

    values = np.concatenate(blocks)
    is_empty = np.isnan(values).all(axis=0)
    if not options.columns and is_empty.any() and not is_empty.all():
        labels |= {i: [""] * len(values) for i in itertools.compress(chosen, is_empty)}
        values = values[:, ~is_empty]
    kept = [
        i
        for i, name in enumerate(names)
        if i not in labels or any(labels[i]) or (header.names and name)
    ]
    layout = Layout(
        tuple(names[i] for i in kept),
        {at: _id_cells(labels[i], names[i], path) for at, i in enumerate(kept) if i in labels},
        has_header=header.names is not None,
    )
    notes = [*notes, *said, *header.notes, *tables.id_notes(layout, path, options)]
    starts = np.concatenate(lines)
    if (gaps := starts[:-1][np.diff(starts) > 1]).size:
        notes.append(f"{path}: no example starts on line {listing(gaps + 1, 3)}.")
    return Dataset(values, path, notes=tuple(notes), layout=layout, lines=starts)


def _id_cells(cells: list[str], name: str, path: Path) -> np.ndarray:
    size = 4 * len(cells) * max(map(len, cells))
    limits.check_bytes(size, limits.LOADED_BYTES, f"{path}, column {name}")
    return np.array(cells)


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


def _choose_values(
    sample: Sequence[Row], names: list[str], decimal: str, path: Path, options: ReadOptions
) -> list[int]:
    words, labels, quantities = set(), set(), []
    for i, name in enumerate(names):
        cells = [row.cells[i] for row in sample if not text.is_missing(row.cells[i])]
        if cells and not headers.is_numeric(cells):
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
    return tables.choose_values(names, words, labels, path, options)


def _is_label(name: str, cells: list[str], decimal: str) -> bool:
    is_whole = all(map(str.isdecimal, cells))
    if is_whole and any(len(cell) > 15 or re.match(r"0\d", cell) for cell in cells):
        return True
    return tables.is_label(name, np.array([text.to_number(c, decimal) for c in cells], float))


def _numbers(
    rows: list[Row], chosen: list[int], names: list[str], decimal: str, path: Path
) -> Float[np.ndarray, "rows chosen"]:
    cells = [row.cells[i] for row in rows for i in chosen]
    joined = "".join(cells)
    try:
        # Python's float is fast, but it also takes 1_000, and knows no other decimal mark.
        if "_" not in joined and (decimal == "." or "." not in joined):
            plain = cells if decimal == "." else (cell.replace(",", ".") for cell in cells)
            return np.fromiter(map(float, plain), float).reshape(len(rows), -1)
    except ValueError:
        pass
    numbers = [text.to_number(cell, decimal) for cell in cells]
    if None in numbers:
        row, column = divmod(at := numbers.index(None), len(chosen))
        remedy = f"Correct it, or name the column in {setting('id_columns')}"
        if names[chosen[column]] == str(chosen[column] + 1):
            remedy = f"Correct it, or set {setting('header')} to yes if the line holds names"
        if text.is_number(cells[at]):
            remedy = f'Other cells mark decimals with "{decimal}". Use one mark throughout'
        raise InputError(
            f'{path}, line {rows[row].line}: "{cells[at][:40]}" in column {names[chosen[column]]} '
            f"is not a number. {remedy}."
        )
    return np.reshape(np.array(numbers), (len(rows), -1))


def write(path: Path, batches: Iterable[np.ndarray], shape: Shape, like: Dataset | None) -> None:
    """UTF-8 with decimal points, and with as many digits as read back to the same number."""
    layout = tables.layout_for(shape, like) or Layout(("value",), has_header=False)
    delimiter = "," if path.suffix.lower() == ".csv" else "\t"
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        for number, columns in enumerate(tables.with_ids(batches, layout)):
            if number == 0 and layout.has_header:
                writer.writerow(map(_as_text, _spread_names(layout.names, columns)))
            writer.writerows(np.column_stack([_cells(column) for column in columns]).tolist())


def _spread_names(names: Sequence[str], columns: Sequence[np.ndarray]) -> Iterator[str]:
    for name, column in zip(names, columns, strict=True):
        yield from [name] if column.ndim == 1 else (f"{name}_{i}" for i in range(column.shape[1]))


def _cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "U":
        return np.array([_as_text(cell) for cell in column.tolist()], object)
    return column.astype(str).astype(object)


def _as_text(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) else cell
