"""Examples from the arrays inside a binary file, whichever its format."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import limits, tables
from scsi_jax.io.dataset import Dataset, Layout, ReadOptions, Rows, listing, setting
from scsi_jax.io.lazy import LazyRows
from scsi_jax.shapes import Shape

_COLUMN_NAMES = "columns"
_RESULT = "restored"


def from_array(array: Rows, path: Path, options: ReadOptions) -> Dataset:
    """One array, of numbers or of records."""
    limits.check_shape(array.shape, path)
    if array.dtype.names:
        limits.check_bytes(len(array) * array.dtype.itemsize, limits.LOADED_BYTES, path)
        records = array[:]
        return tables.from_columns({n: records[n] for n in array.dtype.names}, path, options)
    if array.dtype.kind not in "biuf":
        remedy = "Save real numbers"
        if array.dtype.kind == "c":
            remedy = "Stack the real and imaginary parts along a last axis"
        raise InputError(f"{path} holds values of type {array.dtype}. {remedy}.")
    if not array.dtype.isnative:
        array = LazyRows(array.shape, array.dtype.newbyteorder("="), array.__getitem__)
    return Dataset(array, path)


def from_archive(arrays: Mapping[str, Rows], path: Path, options: ReadOptions) -> Dataset:
    """Named arrays: one holds the examples, or each is a column of one table."""
    if not arrays:
        raise InputError(f"{path} holds no arrays. Save the examples in it as one array.")
    key, notes = options.key.strip("/"), []
    if key not in arrays:
        prefix = f"{key}/" if key else ""
        inside = {name: array for name, array in arrays.items() if name.startswith(prefix)}
        shapes = {array.shape for array in inside.values() if array.shape}
        large = [name for name, a in inside.items() if len(a.shape) > 1 or a.dtype.names]
        if len(inside) == 1 or len(large) == 1:
            key = (large or list(inside))[0]
        elif len(shapes) == 1 and not large:
            return _from_group(inside, prefix, path, options)
        else:
            found = listing(f"{name} {array.shape}" for name, array in arrays.items())
            problem = f"has no single array named {key}" if key else "holds several arrays"
            raise InputError(f"{path} {problem}. Set {setting('key')} to one of: {found}.")
        if len(inside) > 1:
            notes.append(f"{path}: read the array {key}. For another, set {setting('key')}.")
    dataset = from_array(arrays[key], path, options)
    layout = dataset.layout or _layout_beside(arrays, key)
    return dataclasses.replace(dataset, key=key, layout=layout, notes=(*notes, *dataset.notes))


def _from_group(
    arrays: Mapping[str, Rows], prefix: str, path: Path, options: ReadOptions
) -> Dataset:
    columns = {name.removeprefix(prefix): a for name, a in arrays.items() if a.shape}
    dataset = tables.from_columns(columns, path, options)
    note = (
        f"{path}: read the arrays {listing(columns)} as the columns of one table. "
        f"For one alone, set {setting('key')}."
    )
    return dataclasses.replace(dataset, notes=(note, *dataset.notes))


def _layout_beside(arrays: Mapping[str, Rows], key: str) -> Layout | None:
    """The IDs and column names that are stored next to the examples."""
    shape = arrays[key].shape
    ids = {
        name: tables.as_cells(array[:])
        for name, array in arrays.items()
        if name not in (key, _COLUMN_NAMES)
        and array.shape == shape[:1]
        and tables.is_label(name.rpartition("/")[2], array[:1000])
    }
    names: tuple[str, ...] = (key,)
    stored = arrays.get(_COLUMN_NAMES)
    if stored is not None and stored.shape == shape[1:] and stored.dtype.kind in "OSU":
        names = tuple(tables.as_cells(stored[:]).tolist())
    elif not ids:
        return None
    return Layout((*ids, *names), dict(enumerate(ids.values())))


def archive_contents(shape: Shape, like: Dataset | None) -> tuple[str, dict[str, np.ndarray]]:
    """The name for an array of results, and the IDs and column names to store next to it."""
    key = like.key if like and like.key else _RESULT
    layout = tables.layout_for(shape, like)
    beside = {}
    if layout:
        names = tables.distinct_names([key, _COLUMN_NAMES, *(layout.names[i] for i in layout.ids)])
        beside = dict(zip(names[2:], layout.ids.values(), strict=True))
        if like and like.columns and shape[1:] == like.values.shape[1:]:
            beside[names[1]] = np.array(like.columns)
    return key, beside
