"""Excel's workbooks, through openpyxl. A sheet is read as a text table is."""

import contextlib
import itertools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import limits
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table
from scsi_jax.io.text import parser
from scsi_jax.io.text.dialect import Row

ROOM = (
    lambda shape: len(shape) <= 2 and shape[0] <= 2**20 - 2 and math.prod(shape[1:]) < 2**14,
    "one row for each example, up to a million rows and 16,000 columns",
)

_MOST_DIGITS = 15  # that Excel keeps of a number


def library() -> Any:
    return import_extra("openpyxl", "tables", "An Excel workbook")


def read(path: Path, options: ReadOptions) -> Table:
    library()
    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    limits.check_bytes(size, limits.PARSED_BYTES, f"{path}, unpacked,")
    with _opened(path, values=True) as book:
        title, rows, notes = _choose(book, path, options.key)
    _refuse_bare_formulas(path, title, rows)
    # A table may start in any column, and rows end at their last filled cell.
    start = min(next(j for j, cell in enumerate(row.cells) if cell) for row in rows)
    width = max(len(row.cells) for row in rows)
    limits.check_bytes(8 * len(rows) * width, limits.PARSED_BYTES, path)
    rows = [r._replace(cells=r.cells[start:] + [""] * (width - len(r.cells))) for r in rows]
    return parser.parse(iter(rows), parser.SAMPLE_ROWS, notes, path, options)


@contextlib.contextmanager
def _opened(path: Path, values: bool) -> Iterator[Any]:
    with path.open("rb") as file:
        yield library().load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _choose(book: Any, path: Path, key: str) -> tuple[str, list[Row], list[str]]:
    """The sheet that is named, or the first visible one that holds a table of numbers."""
    sheets = book.worksheets
    titles = listing(sheet.title for sheet in sheets)
    named = [sheet for sheet in sheets if sheet.title.lower() == key.lower()]
    named = named or [sheet for i, sheet in enumerate(sheets, 1) if str(i) == key]
    if key and not named:
        raise InputError(f"{path} has no sheet {key}. Set {setting('key')} to one of: {titles}.")
    best: tuple[int, str, list[Row]] = (0, "", [])
    for sheet in named or [sheet for sheet in sheets if sheet.sheet_state == "visible"]:
        rows = list(_rows(sheet, path))
        count = sum(row.has_number for row in rows[: parser.SAMPLE_ROWS])
        if count > best[0] or (rows and not best[2]):
            best = count, sheet.title, rows
        if count > 3:  # A cover sheet holds a date or a version, and few other numbers.
            break
    _, title, rows = best
    if not rows:
        raise InputError(f"{path} has no values in {key or titles}. Give one example per row.")
    note = f"{path}: read the sheet {title} of {titles}. For another, set {setting('key')}."
    return title, rows, [note] if len(sheets) > 1 and not key else []


def _values(sheet: Any, path: Path) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would cut the table short.
    size = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        size += 8 * (len(values) + 1)
        limits.check_bytes(size, limits.PARSED_BYTES, path)
        yield line, values


def _rows(sheet: Any, path: Path) -> Iterator[Row]:
    for line, values in _values(sheet, path):
        cells = ["" if value is None else _spelt(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            pairs = zip(values, cells, strict=False)
            quoted = (f'"{cell}"' if isinstance(value, str) else cell for value, cell in pairs)
            yield Row(line, cells, "\t".join(quoted).replace("\n", " "))


def _spelt(value: Any) -> str:
    """A cell as text. 1.234 gets a fourth decimal, so that its point cannot mark thousands."""
    if isinstance(value, float) and len(repr(value).partition(".")[2]) == 3:
        return f"{value!r}0" if "e" not in repr(value) else repr(value)
    return str(value).strip().removesuffix(" 00:00:00")


def _refuse_bare_formulas(path: Path, title: str, rows: list[Row]) -> None:
    """A program that writes a formula does not work it out, so that it would read as missing."""
    with zipfile.ZipFile(path) as archive:
        parts = (name for name in archive.namelist() if "worksheets/" in name)
        if not any(b"</f>" in (xml := archive.read(name)) or b":f>" in xml for name in parts):
            return
    filled = {row.line: row.cells for row in rows}
    with _opened(path, values=False) as formulas, _opened(path, values=True) as computed:
        computed[title].reset_dimensions()
        pairs = zip(_values(formulas[title], path), computed[title].iter_rows(), strict=False)
        for (line, values), cells in pairs:
            for j, (value, cell) in enumerate(zip(values, cells, strict=False)):
                is_blank = not any(filled.get(line, [])[j : j + 1])
                # A formula that gave an empty text is stored with the type of text.
                if is_blank and str(value).startswith("=") and cell.data_type == "n":
                    raise InputError(
                        f"{path}, cell {cell.coordinate} holds a formula without its result. Open "
                        "the workbook in a spreadsheet program and save it again."
                    )


def write(path: Path, results: Results) -> None:
    """Text is stored as text, so that nothing runs as a formula or turns into a date."""
    openpyxl = library()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("results")

    def stored(value: Any) -> Any:
        if isinstance(value, float) and not math.isinf(value):
            return None if math.isnan(value) else value
        if isinstance(value, int) and abs(value) < 10**_MOST_DIGITS:
            return value
        cell = openpyxl.cell.WriteOnlyCell(sheet, plain := str(value))
        cell.data_type = "s"
        return cell if plain else None

    with contextlib.closing(sheet):
        for number, columns in enumerate(results.columns(spread=True)):
            heading = results.heading(columns) if number == 0 else []
            rows = zip(*(_listed(column.cells[:]) for column in columns), strict=True)
            for row in itertools.chain(heading, rows):
                cells = [stored(value) for value in row]
                sheet.append(cells if any(c is not None for c in cells) else ["NaN"] * len(cells))
    book.save(path)


def _listed(cells: np.ndarray) -> list[Any]:
    """As Python's values, with 0.1 in single precision as 0.1 and not as 0.10000000149."""
    return (cells.astype(str).astype(float) if cells.dtype == np.float32 else cells).tolist()
