"""A table from one array of numbers without names, in a file or in memory."""

import dataclasses
from pathlib import Path

import numpy as np

from scsi_jax.io import assembly
from scsi_jax.io.columns.column import without
from scsi_jax.io.lazy import Rows, mapped
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.table import Table, named

_FEWEST_PIXELS = 64  # A narrower table of bytes holds counts, and a wider one flattened images.


def from_numbers(array: Rows, source: Path | str, options: ReadOptions, unit: str = "") -> Table:
    """A flat array is one column. The options pick columns by position, and mark missing values."""
    is_flat = len(array.shape) == 1
    if is_flat:
        array = mapped(array, lambda block: block[:, None])
    if array.dtype == np.uint8 and len(array.shape) == 2 and array.shape[1] < _FEWEST_PIXELS:
        array = mapped(array, lambda block: block.astype(float))  # counts, which keep their scale
    markers = options.markers()
    is_picked = options.columns not in ("", "*") or options.id_columns or markers.keys() - {""}
    if is_picked and len(array.shape) == 2 and isinstance(source, str):
        numbered = named(array, [str(j + 1) for j in range(array.shape[1])], [unit]).fields
        return assembly.from_columns(numbered, source, options, has_header=False)
    divisor = None
    if markers.get("") and array.dtype == np.uint8 and len(array.shape) > 2:
        divisor = 255
        pixels = without(array, markers[""])
        array = mapped(pixels, lambda block: block / 255)  # as they are without NaN
    else:
        array = without(array, markers.get("", ()))
    return Table(array, source, units=(unit,) if unit else None, is_flat=is_flat, divisor=divisor)


def with_options(table: Table, options: ReadOptions) -> Table:
    """A table without names, with the values that the options call missing as NaN."""
    found, again = from_numbers(table.values, table.source, options), table.by_page
    return dataclasses.replace(
        table,
        values=found.values,
        is_flat=table.is_flat or found.is_flat,
        divisor=table.divisor or found.divisor,
        by_page=again and (lambda: with_options(again(), options)),
    )
