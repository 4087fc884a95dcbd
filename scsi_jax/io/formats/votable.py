"""VOTables, through Astropy, once it is sure that they name no other file and hide no bulk."""

import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.parsers import expat

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import assembly, limits, streams
from scsi_jax.io.memory import astropy_tables
from scsi_jax.io.options import ReadOptions, choose_part
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table

# Before version 1.3, Astropy reads an empty cell of whole numbers as 0.
_OLD_VERSION = re.compile(
    rb"""(<(?:\w+:)?VOTABLE[^<>]{0,999}?)\sversion\s*=\s*["']v?1\.[012]["']"""
)


def library() -> Any:
    return import_extra("astropy.io.votable", "tables", "A VOTable")


def is_votable(lines: Sequence[str]) -> bool:
    return bool(re.match(r"\s*<(\?xml|(\w+:)?VOTABLE|!DOCTYPE VOTABLE)", "".join(lines[:5])))


def read(path: Path, options: ReadOptions) -> Table:
    votable = library()
    streams.check_size(path, limits.PARSED_BYTES)
    with streams.opened(path) as file:
        _Survey(path).parser.ParseFile(file)
    with streams.opened(path) as file:
        document = io.BytesIO(_OLD_VERSION.sub(rb'\1 version="1.3"', file.read(), count=1))
    every = enumerate(votable.parse(document.read, verify="ignore").iter_tables(), 1)
    if not (tables := {i: table for i, table in every if len(table.array)}):
        raise InputError(f"{path} holds no table with rows. Check the query that made it.")
    names = {i: (t.ID if options.key == t.ID else t.name or "", "") for i, t in tables.items()}
    notes: list[str] = []
    found = tables[choose_part(names, options.key, "table", path, notes)]
    columns = astropy_tables.columns_of(
        found.to_table(use_names_over_ids=True), path, is_stored=True
    )
    return assembly.from_columns(columns, path, options, notes=tuple(notes))


class _Survey:
    """One pass over the XML. Astropy would fetch a linked stream, and allocate what is declared."""

    def __init__(self, path: Path) -> None:
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.EntityDeclHandler = self._entity
        self._path = path
        self._fields = self._cells = self._row_bytes = self._declared = self._bytes = 0

    def _entity(self, name: str, *_: Any) -> None:
        raise InputError(f"{self._path} defines the XML entity {name}. Save the table without it.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "TD":
            self._cells += 1
        elif tag == "TR":
            self._cells = 0
            self._count(self._row_bytes)
        elif tag == "TABLE":
            self._declared = int(attributes.get("nrows", 0))
            if "ref" not in attributes:
                self._fields = self._row_bytes = 0
        elif tag in ("FIELD", "PARAM"):
            declared = attributes.get("arraysize", "")
            is_text = "har" in attributes.get("datatype", "")
            count = math.prod(map(int, re.findall(r"\d+", declared)))
            size = max(8, 4 * count) if is_text else 8 if "*" in declared else 8 * count
            self._count(size)
            if tag == "FIELD":
                self._fields, self._row_bytes = self._fields + 1, self._row_bytes + size
        elif tag == "DATA":
            limits.check_bytes(self._declared * self._row_bytes, limits.LOADED_BYTES, self._path)
        elif tag in ("FITS", "PARQUET") or (
            tag == "STREAM" and any(name.endswith("href") for name in attributes)
        ):
            raise InputError(
                f"{self._path} keeps its rows in another file or format, which is not fetched. "
                "Save it with the rows inside, as TABLEDATA or BINARY2, or as FITS."
            )

    def _end(self, tag: str) -> None:
        if tag.rpartition(":")[2] == "TR" and self._cells != self._fields:
            raise InputError(
                f"{self._path}, line {self.parser.CurrentLineNumber}: {self._cells} cells for "
                f"{self._fields} fields. Complete the row or delete it."
            )

    def _count(self, size: int) -> None:
        self._bytes += size
        limits.check_bytes(self._bytes, limits.LOADED_BYTES, self._path)


def units_in(document: bytes) -> list[str]:
    """Of the fields of a VOTable without rows, which TOPCAT keeps inside a Parquet file."""
    units, parser = [], expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "FIELD":
            units.append(attributes.get("unit", ""))

    parser.StartElementHandler = start
    if b"<!ENTITY" not in document:
        parser.Parse(document, True)
    return units


def write(path: Path, results: Results) -> None:
    columns = results.whole()
    wide = [c.replace(cells=astropy_tables.in_common_type(c.cells[:])) for c in columns]
    document = library().from_table(astropy_tables.from_columns(wide))
    with streams.created(path) as file:
        document.to_xml(file.buffer)
