"""``scsi.read`` and ``scsi.write``, for files and for the objects that a program holds."""

import dataclasses
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.arrays import dense, is_sparse
from scsi_jax.errors import InputError
from scsi_jax.io import arrays, assembly, files, value_checks
from scsi_jax.io.columns.column import Column
from scsi_jax.io.lazy import blocks
from scsi_jax.io.memory import objects
from scsi_jax.io.options import DETECT, ReadOptions, listing
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape


def read(path: Any, columns: Any = None, missing: Any = None, **options: Any) -> Table:
    """Read a file or a folder, in the format that its suffix names.

    Args:
        path: It may also be a table in memory, such as a data frame.
        columns: The names of the signal's columns. By default they are all the columns of
            numbers but IDs and error bars.
        missing: What stands for "no value", beside empty cells, masks and words such as ``NA``:
            a number or a word, a list of them, or a dict of them by column.
        **options: ``key``, ``id_columns``, ``header``, ``delimiter``, ``decimal`` and
            ``encoding``, which the manual's page on files explains.

    Raises:
        InputError: If the file is missing, empty, damaged, ambiguous or past a limit.
    """
    table = _table(path, "The table", _options(columns=columns, missing=missing, **options))
    for doubt in value_checks.about_values(table):
        warnings.warn(doubt, stacklevel=2)
    return table


def as_table(given: Any, name: str = "y", columns: Any = None) -> Table:
    """Whatever holds examples, as a table. ``name`` is what messages call it."""
    if isinstance(given, Table) and columns == "*":
        return given
    return _table(given, name, _options(columns=columns))


def _table(given: Any, name: str, options: ReadOptions) -> Table:
    if isinstance(given, str | os.PathLike):
        return files.read(os.fspath(given), options)
    if not isinstance(given, Table):
        return objects.from_object(given, name, options)
    if options == DETECT:
        return given
    table = given.match.table if given.match else given
    if not table.fields:
        return arrays.with_options(table, options)
    options = dataclasses.replace(
        options,
        columns=options.columns or [table.fields[i].name for i in table.signal],
    )
    facts = {
        key: getattr(table, key)
        for key in ("has_header", "has_unit_row", "lines", "rows", "files", "rebuild")
    }
    fields = [c.replace(role="other") if c.role == "signal" else c for c in table.fields]
    return assembly.from_columns(fields, table.source, options, **facts)


def _options(**given: Any) -> ReadOptions:
    known = [field.name for field in dataclasses.fields(ReadOptions)]
    if unknown := given.keys() - set(known):
        raise InputError(
            f"There is no option {listing(unknown)}. Choose from: {listing(known, 20)}."
        )
    options: dict[str, Any] = {}
    for name, value in given.items():
        if value is None or name == "missing":
            options[name] = "" if value is None else value
        elif (
            name.endswith("columns") and isinstance(value, Iterable) and not isinstance(value, str)
        ):
            options[name] = tuple(map(str, value))
        else:
            options[name] = str(value)
    return ReadOptions(**options)


def _with_limit_flags(table: Table) -> Table:
    """A table that is written as it is keeps its limits, in columns such as ``l_flux``."""
    added = [
        Column(f"l_{c.name}", np.array(["", ">", "<"])[c.limits], role="limit", of=c.name)
        for c in table.fields
        if c.role == "signal" and c.limits is not None and not c.is_flagged
    ]
    return dataclasses.replace(table, fields=(*table.fields, *added))


def write(path: str | Path, values: Any, like: Any = None, *, shape: Shape | None = None) -> None:
    """Write results in the format that the suffix names. The file appears only once it is whole.

    Args:
        path: Without a suffix it is a folder of PNG files.
        values: An array or a table, with examples along the first axis.
        like: The input, whose names, units, other columns and file names are kept where they fit.
            A TIFF or FITS image also keeps its axes and metadata, and floats are multiplied by its
            `Table.full_scale` and stored as ``float32``, unless the input was ``float64``.
        shape: That of all the results, if ``values`` yields them batch by batch.
    """
    like = None if like is None else as_table(like, "like")
    if shape is not None:
        return files.write(path, values, shape, like)
    is_array = isinstance(values, np.ndarray) or is_sparse(values)
    if like and (like.stack or like.view) and is_array and values.ndim == 2:
        values = dense(values) if is_sparse(values) else values
        values = values[None] if len(like) == 1 and values.shape != like.shape else values
    table = as_table(values, "The results")
    if like is not None and like.columns and table.columns:
        table = table.matched(like.columns, like.units)
    elif like is not None and table.units:
        table = table.matched(None, like.units)
    if like is None:
        table = table.match.table if table.match else table
        like = _with_limit_flags(table)
    return files.write(path, blocks(table.values), table.shape, like)
