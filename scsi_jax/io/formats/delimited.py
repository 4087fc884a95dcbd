"""CSV, TSV, RDB and other text tables."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import IO

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import escapes, limits, streams
from scsi_jax.io.columns import parsing
from scsi_jax.io.formats import catalogues, votable
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table
from scsi_jax.io.text import dialect, parser

_SAMPLE_CHARACTERS = 2**16  # Wide rows are judged by fewer of them,
_FEWEST_ROWS = 12  # but by more than a header can have.
_MOST_LINES_ABOVE = 100_000


def read(path: Path, options: ReadOptions) -> Table:
    """A format that describes itself is known by its first lines, whatever the file's name."""
    streams.check_size(path, limits.TEXT_BYTES)
    notes: list[str] = []
    with streams.opened(path, streams.detect_encoding(path, options.encoding, notes)) as file:
        rest = _lines(file, path)
        first = _first_lines(rest)
        if not (count := sum(1 for line in first if line.strip())):
            raise InputError(f"{path} is empty. Give one example per row.")
        if votable.is_votable(first):
            return votable.read(path, options)
        if not (options.delimiter or options.header) and (kind := catalogues.detect(first, path)):
            streams.check_size(path, limits.PARSED_BYTES)
            return catalogues.read(itertools.chain(first, rest), kind, path, options)
        _refuse_other_text(first, path)
        rows = dialect.rows_of(first, rest, path, options, notes)
        return parser.parse(rows, count, notes, path, options, is_guarded=True)


def _lines(file: IO[str], path: Path) -> Iterator[str]:
    while line := file.readline(limits.LINE_CHARACTERS):
        is_wide = len(line) > limits.LINE_CELLS and _most_cells(line) > limits.LINE_CELLS
        if is_wide or len(line) == limits.LINE_CHARACTERS:
            raise InputError(
                f"{path} has a line past the limit of {limits.LINE_CHARACTERS:,} characters or "
                f"{limits.LINE_CELLS:,} cells. Give one example per line, or save a .npy file."
            )
        yield line


def _most_cells(line: str) -> int:
    return max(*map(line.count, ",;\t|"), len(line.split(maxsplit=limits.LINE_CELLS)))


def _first_lines(file: Iterable[str]) -> list[str]:
    """Enough lines that begin with data to judge the table by."""
    lines, count, size = [], 0, 0
    for line in itertools.islice(file, _MOST_LINES_ABOVE):
        lines.append(line)
        if not line.startswith(("#", "\\")) and any(map(str.isdigit, line)):
            count, size = count + 1, size + len(line)
        if count >= parser.SAMPLE_ROWS or (count > _FEWEST_ROWS and size > _SAMPLE_CHARACTERS):
            break
    return lines


def _refuse_other_text(lines: list[str], path: Path) -> None:
    """Refuse text in which some of the numbers could be made out, and the others would be lost."""
    if sum(line.startswith("#Table\t") for line in lines) > 1:
        raise InputError(f"{path} holds several tables of VizieR. Save one, or save a VOTable.")
    start = "".join(lines[:20]).lstrip()[:2000]
    kinds = {
        "a web page": r"(?i:<!doctype html|<html|<table)",
        "JSON or a printed array": r'\{\s*"|\[\s*[\[{]',
        "LaTeX": r"(?s:.*\\begin\{(deluxetable|tabular))",
    }
    for kind, pattern in kinds.items():
        if re.match(pattern, start):
            raise InputError(f"{path} is {kind}, not a text table. Save the table as CSV.")


def write(path: Path, results: Results) -> None:
    """UTF-8 with decimal points, and with as many digits as read back to the same number."""
    suffix = Path(streams.plain_name(path)).suffix.lower()
    with streams.created(path) as file:
        # The writer quotes a carriage return in a cell only if its own lines end with one.
        lines = SimpleNamespace(write=lambda line: file.write(line.removesuffix("\r\n") + "\n"))
        writer = csv.writer(lines, delimiter="," if suffix == ".csv" else "\t")
        quoting = csv.writer(lines, writer.dialect, quoting=csv.QUOTE_ALL)
        for number, columns in enumerate(results.columns(spread=True)):
            if number == 0 and suffix == ".rdb":
                writer.writerow(escapes.guarded(column.name or "index") for column in columns)
                writer.writerow("S" if column.is_text else "N" for column in columns)
            elif number == 0:
                for row in results.heading(columns):
                    # Quotes tell names such as 400 from a row of data.
                    is_plain = not any(map(parsing.is_number, row))
                    (writer if is_plain else quoting).writerow(map(escapes.guarded, row))
            writer.writerows(zip(*(_cells(column.cells[:]) for column in columns), strict=True))


def _cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind == "U":
        return np.array([escapes.guarded(cell) for cell in column.tolist()], object)
    return column.astype(str).astype(object)
