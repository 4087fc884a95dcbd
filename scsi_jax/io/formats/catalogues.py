"""Astronomy's text formats, through Astropy: ECSV, IPAC, CDS/MRT, SExtractor and DAOPHOT."""

import fnmatch
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import assembly, limits, streams
from scsi_jax.io.columns import parsing
from scsi_jax.io.columns.column import Column, distinct_names, without
from scsi_jax.io.failures import reading
from scsi_jax.io.memory import astropy_tables
from scsi_jax.io.options import ReadOptions, setting
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table

_NAMES = {"cds": "CDS/MRT", "sextractor": "SExtractor"}  # The others are Astropy's, in capitals.
_BYTE_BY_BYTE = re.compile(r"\s*Byte-by-byte Description of file:?(.*)", re.IGNORECASE)
_SECTION = re.compile(r"(-{6,}|={6,})\s*")
_NUMBERED = re.compile(r"#\s*(\d+)\s+(\w\S*)")
_CDS_NULL = re.compile(r"[\s\d-]+[IFE][\d.]+\s+\S+\s+(\S+)\s+\*?(?:[\[\]]\S*[\[\]])?\?=(\S+)")
_SEXAGESIMAL = re.compile(r"(RA[hms]|DE[dms])(\d{4}|[.B]\w*)?")
_NOTHING = ["", "null", "NULL", "INDEF"]


def library(kind: str = "catalogue") -> Any:
    return import_extra("astropy.io.ascii", "tables", f"A table in {kind} format")


def detect(lines: Sequence[str], path: Path) -> str | None:
    """Astropy's name for the format of a file that starts with these lines."""
    lines = [line.rstrip() for line in lines if line.strip()]
    if re.match(r"#\s*%ECSV", lines[0]):
        return "ecsv"
    if any(map(_BYTE_BY_BYTE.match, lines)) or _description_beside(path):
        return "cds"
    if lines[0].startswith(("#K ", "#N ")) and any(line.startswith("#F %") for line in lines):
        return "daophot"
    body = [line for line in lines if not line.startswith(("\\", "#"))]
    if body and body[0][0] == "|" == body[0][-1] and not any(line[0] == "|" for line in body[4:]):
        is_boxed = body[-1].startswith(("|", "+-")) and not lines[0].startswith("\\")
        return None if is_boxed else "ipac"
    return "sextractor" if body and _is_sextractor(lines, body[0].split()) else None


def _is_sextractor(lines: Sequence[str], cells: list[str]) -> bool:
    """Numbered comments may also be prose, so they must agree with the first row."""
    found = [match for line in lines if (match := _NUMBERED.match(line))]
    numbers = [int(match[1][:9]) for match in found]
    if not found or numbers[0] != 1 or numbers != sorted(set(numbers)) or numbers[-1] > len(cells):
        return False
    is_own = all(match[2].isupper() for match in found)
    is_whole = len(found) == len(cells) == sum(line.startswith("#") for line in lines)
    return (is_own or is_whole) and any(map(parsing.is_number, cells)) and "," not in "".join(cells)


def _description_beside(path: Path) -> list[str]:
    """The part of a catalogue's ``ReadMe`` that describes this file, as CDS publishes them."""
    readmes = (path.with_name(name) for name in ("ReadMe", "ReadMe.txt"))
    readme = next((file for file in readmes if file.is_file()), None)
    if readme is None or readme.stat().st_size > 2**24:
        return []
    lines = readme.read_text("latin-1").splitlines()
    for start, line in enumerate(lines):
        patterns = re.findall(r"[^\s,]+", found[1]) if (found := _BYTE_BY_BYTE.match(line)) else []
        if any(fnmatch.fnmatchcase(streams.plain_name(path), pattern) for pattern in patterns):
            rules = [i for i in range(start, len(lines)) if _SECTION.fullmatch(lines[i])]
            return lines[start : rules[2] + 1] if len(rules) > 2 else []
    return []


def read(source: Iterable[str], kind: str, path: Path, options: ReadOptions) -> Table:
    name = _NAMES.get(kind, kind.upper())
    ascii_ = library(name)
    lines = [line.rstrip("\r\n" if kind == "ecsv" else None) for line in _counted(source, path)]
    # Astropy pads each cell of text to the longest.
    longest = max((len(line) for line in lines if not line.startswith(("#", "\\"))), default=0)
    limits.check_bytes(4 * len(lines) * longest, limits.LOADED_BYTES, path)
    note = f"{path}: read as {name}. To read it as plain text, set {setting('delimiter')}."
    if kind == "cds":
        lines = _with_description([line for line in lines if line.strip()], path)
    elif kind == "ecsv":
        lines = _with_hashes_quoted(lines)
    elif kind == "ipac":
        _check_alignment(lines, path)
    if len(lines) < 2:  # Astropy would take it for the name of a file or an address.
        raise InputError(f"{path} has a header and no data. Give one example per row.")
    words = [
        m for markers in options.markers().values() for m in markers if not parsing.is_number(m)
    ]
    fill = [(word, "0") for word in (*_NOTHING, *words, *(("--", "---") * (kind == "cds")))]
    with reading(path, f"a table in {name} format"):
        found = ascii_.read(lines, format=kind, guess=False, fill_values=fill)
        columns = astropy_tables.columns_of(found, path, is_stored=True)
    if kind == "cds":
        nulls = {match[1]: [match[2]] for line in lines if (match := _CDS_NULL.match(line))}
        columns = [_as_cds_means(column, nulls.get(column.name, [])) for column in columns]
    return assembly.from_columns(columns, path, options, notes=(note,))


def _counted(lines: Iterable[str], path: Path) -> Iterator[str]:
    """Short cells take far more memory than their bytes. A line takes as much as a few more."""
    cells = 0
    for line in lines:
        cells += 2 + line.count(",") + len(line.split(maxsplit=limits.LINE_CELLS))
        if cells > limits.PARSED_CELLS:
            raise InputError(
                f"{path} is past the limit of about {limits.PARSED_CELLS:,} cells for its format. "
                "Save the table as .parquet or .fits."
            )
        yield line


def _with_hashes_quoted(lines: list[str]) -> list[str]:
    """Astropy writes an ID such as ``#7`` bare, and would then skip its row as a comment."""
    start = next((i for i, line in enumerate(lines) if line.strip() and line[0] != "#"), 0)
    first = re.search(r"datatype: (\w+)", "\n".join(lines[:start]))
    if not first or first[1] != "string":
        return lines
    return lines[:start] + [re.sub(r"^#[^\s,]+", r'"\g<0>"', line) for line in lines[start:]]


def _with_description(lines: list[str], path: Path) -> list[str]:
    count = sum(1 for line in lines if _BYTE_BY_BYTE.match(line))
    if not count:
        return [*_description_beside(path), *lines]
    while lines and _SECTION.fullmatch(lines[-1]):
        lines.pop()
    if count > 1 or lines[-1].startswith("(End)"):
        raise InputError(f"{path} describes a catalogue. Name one of the data files beside it.")
    return lines


def _as_cds_means(column: Column, nulls: list[str]) -> Column:
    """``?=-99`` also covers ``-99.0``, and degrees without their sign are no measurement."""
    role = "id" if _SEXAGESIMAL.fullmatch(column.name) else column.role
    return column.replace(cells=without(column.cells, nulls), role=role)


def _check_alignment(lines: Sequence[str], path: Path) -> None:
    """Astropy drops what stands under a bar of the header, which may be a digit or a sign."""
    header = next(line for line in lines if line.startswith("|")).rstrip()
    bars = [at for at, character in enumerate(header) if character == "|"]
    for number, line in enumerate(lines, 1):
        astray = "".join(line[at : at + 1] for at in bars) + line[len(header) :]
        if not line.startswith(("\\", "|", "#")) and ("\t" in line or astray.strip()):
            raise InputError(
                f"{path}, line {number}: the cells do not lie between the bars of the header, as "
                "the IPAC format asks. Align them with spaces, or save the table as CSV."
            )


def write_ecsv(path: Path, results: Results) -> None:
    table = astropy_tables.from_columns(results.whole())
    with streams.created(path) as file:
        library("ECSV").write(table, file, format="ecsv")


def write_ipac(path: Path, results: Results) -> None:
    table = astropy_tables.from_columns(_plain(results, r"\W", 40))
    with streams.created(path) as file:
        library("IPAC").write(table, file, format="ipac")


def write_mrt(path: Path, results: Results) -> None:
    """Astropy's writer rounds numbers and fails on many units, so the layout is made here."""
    columns = _plain(results, r"[^!-~]", 60)
    rule, start, described, cells = "-" * 80, 1, [], []
    for column in columns:
        words = _spelt(column)
        width = max(1, *map(len, words))
        kind = {"f": f"E{width}.{max(0, width - 7)}", "U": f"A{width}"}
        form = kind.get(column.cells.dtype.kind, f"I{width}")
        unit = astropy_tables.cds_unit(column.unit)
        described.append(f"{start:4}-{start + width - 1:4} {form:6} {unit:6} {column.name} ?")
        cells.append([w.ljust(width) if column.is_text else w.rjust(width) for w in words])
        start += width + 1
    head = ["Title:", "Authors:", "Table:", "=" * 80]
    head += [f"Byte-by-byte Description of file: {streams.plain_name(path)}", rule]
    head += ["    Bytes Format Units  Label Explanations", rule, *described, rule]
    with streams.created(path) as file:
        file.writelines(f"{line}\n" for line in (*head, *map(" ".join, zip(*cells, strict=True))))


def write_sextractor(path: Path, results: Results) -> None:
    """Astropy only reads this format. It has no quotes, so spaces become underscores."""
    columns = _plain(results, r"\W", 60)
    cells = [_spelt(column) for column in columns]
    with streams.created(path) as file:
        for number, column in enumerate(columns, 1):
            unit = f" [{column.unit}]" if column.unit else ""
            file.write(f"# {number:3} {column.name:20}{unit}".rstrip() + "\n")
        for row in zip(*cells, strict=True):
            words = (re.sub(r'[ "\'#,]|\\$', "_", cell) or "null" for cell in row)
            file.write(" ".join(words) + "\n")


def _spelt(column: Column) -> list[str]:
    return column.cells[:].astype(str).tolist()


def _plain(results: Results, forbidden: str, longest: int) -> list[Column]:
    """Flat columns with names that the format allows, and text of one line."""
    columns = results.whole(spread=True)
    names = (re.sub(forbidden, "_", c.name, flags=re.ASCII)[: longest - 4] for c in columns)
    plain = []
    for name, column in zip(distinct_names(names), columns, strict=True):
        cells = astropy_tables.in_common_type(column.cells[:])
        if column.is_text:
            cells = np.array([" ".join(cell.split()) for cell in cells.tolist()], str)
        plain.append(column.replace(name=name, cells=cells * 1 if cells.dtype == bool else cells))
    return plain
