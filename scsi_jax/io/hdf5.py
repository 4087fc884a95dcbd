"""HDF5 files, through h5py."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from scsi_jax.errors import import_extra
from scsi_jax.io import arrays
from scsi_jax.io.failures import reading
from scsi_jax.io.lazy import LazyRows, Rows, load_if_small
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.table import Table
from scsi_jax.shapes import Shape


def library() -> Any:
    return import_extra("h5py", "hdf5", "An HDF5 file")


def read(path: Path, options: ReadOptions) -> Table:
    h5py = library()
    found: dict[str, Rows] = {}

    def visit(name: str, node: Any) -> None:
        # External storage would let a file name any other file as its data.
        if isinstance(node, h5py.Dataset) and node.shape is not None and not node.external:
            found[name] = _lazy(node, path)

    with reading(path, "an HDF5 file"):
        # The file stays open for as long as one of its datasets is in use.
        h5py.File(path, "r").visititems(visit)
        try:
            table = arrays.from_archive(found, path, options)
        finally:
            found.clear()
        values = load_if_small(table.values)
        if values is table.values and isinstance(values, LazyRows):
            return table
        fields = tuple(c.replace(cells=load_if_small(c.cells)) for c in table.fields)
        return dataclasses.replace(table, values=values, fields=fields)


def _lazy(node: Any, path: Path) -> LazyRows:
    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        # h5py reads a slice far faster than a list of rows.
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        with reading(path, "an HDF5 file"):
            return np.concatenate([node[run[0] : run[-1] + 1] for run in runs])

    return LazyRows(node.shape, node.dtype, fetch)


def write(path: Path, batches: Iterable[np.ndarray], shape: Shape, like: Table | None) -> None:
    h5py = library()
    key, beside = arrays.archive_contents(shape, like)
    with h5py.File(path, "w", track_order=True) as file:
        start = 0
        for batch in batches:
            file.require_dataset(key, shape, batch.dtype)[start : start + len(batch)] = batch
            start += len(batch)
        for name, array in beside.items():
            file[name] = array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array
