"""Parquet files, through PyArrow."""

import itertools
from pathlib import Path
from typing import Any

from scsi_jax.io import assembly, limits
from scsi_jax.io.formats import votable
from scsi_jax.io.memory import arrow_tables, astropy_tables
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table


def library() -> Any:
    return arrow_tables.library(".parquet")


def read(path: Path, options: ReadOptions) -> Table:
    parquet = library()
    with path.open("rb") as file:
        facts = parquet.read_metadata(file)
        chunks = [
            facts.row_group(i).column(j)
            for i in range(facts.num_row_groups)
            for j in range(facts.num_columns)
        ]
        size = sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks)
        limits.check_bytes(size, limits.LOADED_BYTES, f"{path}, unpacked,")
        # A long text that is stored once stays so until its size is known.
        texts = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
        found = parquet.ParquetFile(file, read_dictionary=list(texts)).read()
        columns = [column.replace(at=None) for column in arrow_tables.columns_of(found, path)]
        stored = facts.metadata or {}
        units = astropy_tables.units_in(stored.get(b"table_meta_yaml", b"").splitlines())
        if document := stored.get(b"IVOA.VOTable-Parquet.content"):
            units |= zip(found.column_names, votable.units_in(document), strict=False)
    columns = [column.replace(unit=column.unit or units.get(column.name, "")) for column in columns]
    return assembly.from_columns(columns, path, options)


def write(path: Path, results: Results) -> None:
    parts = map(arrow_tables.from_columns, results.columns(spread=len(results.shape) <= 2))
    first = next(parts)
    with path.open("wb") as file, library().ParquetWriter(file, first.schema) as writer:
        for part in itertools.chain([first], parts):
            writer.write_table(part)
