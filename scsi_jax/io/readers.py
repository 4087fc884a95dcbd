"""``scsi.read``, for files and for the objects that a program holds."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import arrays, assembly, matrices, registry, value_checks
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import archives, fastmri, fits, npy, sdss
from scsi_jax.io.memory import objects
from scsi_jax.io.options import DETECT, ReadOptions
from scsi_jax.io.table import Table, variables_of


def read(path: Any, columns: Any = None, missing: Any = None, **options: Any) -> Table:
    """Read a file or a folder, in the format that its suffix names.

    Args:
        path: It may also be a table in memory, such as a data frame.
        columns: The names of the signal's columns. By default they are all the columns of
            numbers but IDs and error bars.
        missing: What stands for "no value", beside empty cells, masks and words such as ``NA``:
            a number or a word, a list of them, or a dict of them by column.
        **options: ``key``, ``id_columns``, ``header``, ``delimiter``, ``decimal``,
            ``encoding`` and ``labels``, which the manual's page on files explains.

    Raises:
        InputError: If the file is missing, empty, damaged, ambiguous or past a limit.
    """
    given = ReadOptions.from_keywords(columns=columns, missing=missing, **options)
    table = _table(path, "The table", given)
    for doubt in value_checks.about_values(table):
        warnings.warn(doubt, stacklevel=2)
    return table


def as_table(
    given: Any, name: str = "y", columns: Any = None, *, takes_complex: bool = False, **others: Any
) -> Table:
    """`read` for what will be used, without its warnings.

    Args:
        name: What messages call an object.
        takes_complex: Whether the caller can use complex values. Otherwise they are refused.
    """
    if not (isinstance(given, Table) and columns == "*"):
        given = _table(given, name, ReadOptions.from_keywords(columns=columns, **others))
    if not takes_complex:
        fastmri.require_real_values(given)
    return given


def _is_settled(table: Table) -> bool:
    """Whether reading labels would add none to its signal, which is chosen already."""
    return not any(table.fields[i].order for i in table.signal if not table.fields[i].labels)


def _table(given: Any, name: str, options: ReadOptions) -> Table:
    if isinstance(given, str | os.PathLike):
        return _from_path(existing(os.fspath(given)), options)
    if not isinstance(given, Table):
        return objects.from_object(given, name, options)
    if options == DETECT or (options == ReadOptions(labels=options.labels) and _is_settled(given)):
        return given
    table = given.match.table if given.match else given
    if variables_of(table):
        return matrices.with_options(table, options)
    if not table.fields:
        return arrays.with_options(table, options)
    signal = options.columns or [table.fields[i].name for i in table.signal]
    kept = ("has_header", "has_unit_row", "lines", "rows", "files", "rebuild")
    options, facts = (
        dataclasses.replace(options, columns=signal),
        {k: getattr(table, k) for k in kept},
    )
    return assembly.from_columns(table.fields, table.source, options, **facts)


def _from_path(path: Path, options: ReadOptions) -> Table:
    if not (path.is_dir() or path.is_file()):
        raise InputError(f"{path} is a pipe or a device. Save the data to a file first.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or save it again.")
    found = registry.for_reading(path)
    with reading(path, "a folder" if path.is_dir() else f"a {registry.suffix_of(path)} file"):
        if found.read is fits.read and sdss.are_spectra([path.name]) and not options.columns:
            table = sdss.read_folder(path.parent, [path.name], options)
        else:
            table = found.read(path, options)
    if not table.fields and not table.is_flat and (options.markers() or len(table.shape) <= 2):
        table = arrays.with_options(table, options)
    note = f"{table.source} has one axis, and was read as {len(table)} examples of one value."
    return dataclasses.replace(table, notes=(*table.notes, note)) if table.is_flat else table


def read_latents(path: str | Path) -> np.ndarray | tuple[np.ndarray, ...]:
    """What is known about each corruption.

    An ``.npz`` file of several arrays gives a tuple in stored order, and a table of one column
    gives shape ``(n,)``.
    """
    path = existing(path)
    with reading(path, "an .npz file"):
        if path.suffix.lower() == ".npz" and len(stored := npy.open_npz(path)) > 1:
            return tuple(_latent(archives.from_array(a, path, DETECT)) for a in stored.values())
    return _latent(_from_path(path, DETECT))


def _latent(table: Table) -> np.ndarray:
    values = table.values[:]
    return values[:, 0] if table.is_flat or (table.fields and table.shape[1:] == (1,)) else values


def existing(path: str | Path) -> Path:
    """The path with ``~`` expanded, provided that something is there."""
    if not str(path):
        raise InputError("The path of the data is empty. Name a file or a folder.")
    path = expanded(path)
    with reading(path, "a path"):
        if not path.exists():
            start = "" if path.is_absolute() else f", which starts from {Path.cwd()}"
            raise InputError(f"{path} does not exist. Check the path{start}.")
    return path


def expanded(path: str | Path) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib raises on a name like ~old.csv)
