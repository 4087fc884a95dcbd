"""HDF5 files, through h5py."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import limits
from scsi_jax.io.columns.column import as_cells, without
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import archives, fastmri, tenx
from scsi_jax.io.lazy import LazyRows, Rows, load_if_small, mapped, runs
from scsi_jax.io.memory import astropy_tables
from scsi_jax.io.options import ReadOptions, listing
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape

_ASTROPY_HEADER = ".__table_column_meta__"


def library() -> Any:
    return import_extra("h5py", "hdf5", "An HDF5 file")


def read(path: Path, options: ReadOptions) -> Table:
    h5py = library()
    found: dict[str, Rows] = {}
    units: dict[str, dict[str, str]] = {}
    stores: list[str] = []

    def visit(name: str, node: Any) -> None:
        # External storage would let a file name any other file as its data.
        if isinstance(node, h5py.Dataset) and node.shape is not None and not node.external:
            if name.endswith(_ASTROPY_HEADER):
                limits.check_bytes(node.nbytes, limits.PARSED_BYTES, path)
                units[name.removesuffix(_ASTROPY_HEADER)] = astropy_tables.units_in(node[()])
                return
            found[name] = _physical(_lazy(node, path), node.attrs)
            unit = np.ravel(node.attrs.get("units", node.attrs.get("unit", [])))
            if unit.size == 1 and unit.dtype.kind in "OSU":
                units[name] = {"": str(as_cells(unit)[0])}
        elif isinstance(node, h5py.Group) and "pandas_type" in node.attrs:
            stores.append(name)

    # The file stays open for as long as one of its datasets is in use.
    file = h5py.File(path, "r")
    if not options.key and "X/indptr" in file and "obs" in file:
        raise InputError(f"{path} holds a sparse matrix of AnnData. End its name with .h5ad.")
    if not options.key and tenx.is_hdf5_of_counts(file):
        return tenx.read_hdf5(file, path, options)
    file.visititems(visit)
    try:
        if key := fastmri.wanted(found, options):
            return fastmri.read(file, found, key, path)
        if stores and options.key.strip("/") not in found:
            found, options = _from_pandas(found, stores, path, options)
        table = archives.from_archive(found, path, options, units)
    finally:
        found.clear()
    values = load_if_small(table.values)
    if values is table.values and isinstance(values, LazyRows):
        return table
    fields = tuple(c.replace(cells=load_if_small(c.cells)) for c in table.fields)
    return dataclasses.replace(table, values=values, fields=fields)


def _physical(rows: Rows, attributes: Any) -> Rows:
    """With the fill value and the scale that netCDF's conventions give in attributes."""
    if rows.dtype.kind not in "iuf" or not rows.shape:
        return rows
    fills = [np.ravel(attributes.get(name, [])) for name in ("_FillValue", "missing_value")]
    rows = without(rows, [repr(n) for fill in fills for n in fill.tolist()])
    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    if np.all(scale == 1) and np.all(offset == 0):
        return rows
    return mapped(rows, lambda block: block.astype(float) * scale + offset)


def _from_pandas(
    found: dict[str, Rows], stores: list[str], path: Path, options: ReadOptions
) -> tuple[dict[str, Rows], ReadOptions]:
    """The columns of a DataFrame, which pandas stores in one block for each type."""
    key = options.key.strip("/") or stores[0]
    blocks = [name for name in found if re.fullmatch(rf"{re.escape(key)}/block\d+_items", name)]
    if not blocks or (stores[1:] and not options.key):
        raise InputError(
            f"{path} is a store of pandas, with {listing(stores)}. Open it with pandas.read_hdf, "
            "and give the data frame or save it as .parquet."
        )
    columns: dict[str, Rows] = {}
    for block in blocks:
        values = found[block.removesuffix("items") + "values"]
        if len(values.shape) == 2:  # Text is pickled, and is left out.
            limits.check_bytes(8 * math.prod(values.shape), limits.LOADED_BYTES, path)
            columns |= zip(as_cells(found[block][:]).astype(str), values[:].T, strict=True)
    order = as_cells(found[f"{key}/axis0"][:]).astype(str).tolist()
    return {n: columns[n] for n in order if n in columns}, dataclasses.replace(options, key="")


def _lazy(node: Any, path: Path) -> LazyRows:
    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        with reading(path, "an HDF5 file"):
            return np.concatenate([node[run] for run in runs(rows)])

    return LazyRows(node.shape, node.dtype, fetch)


class _Sink(FileIO):
    """Holds back the first failure of a write, from which HDF5 does not recover, and may crash."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        left = whole = memoryview(content).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def created(path: Path, batches: Iterable[Any]) -> Iterator[tuple[Any, Iterator[Any]]]:
    """A new file, and the batches for it, which end early if the disk fills."""
    with _Sink(path, "w+") as sink:
        try:
            with library().File(sink, "w", track_order=True) as file:
                yield file, itertools.takewhile(lambda _: not sink.failure, batches)
        finally:
            if sink.failure:  # It is the cause of any later one.
                raise sink.failure


def fill(group: Any, name: str, batches: Iterable[Any], shape: Shape, dtype: np.dtype) -> Any:
    """A new dataset, written batch by batch."""
    stored, start = group.create_dataset(name, shape, dtype), 0
    for batch in batches:
        stored[start : start + len(batch)] = batch
        start += len(batch)
    return stored


def write(path: Path, results: Results) -> None:
    key, beside = archives.contents(results)
    text = library().string_dtype()
    with created(path, results.batches) as (file, batches):
        stored = fill(file, key, batches, results.shape, results.dtype)
        for name, array in beside.items():
            file[name] = array.astype(text) if array.dtype.kind == "U" else array
        scan = results.like.stack and results.like.stack.metadata
        if isinstance(scan, fastmri.ScanMetadata) and results.shape == results.like.shape:
            file.attrs.update(scan.attributes)
            file[fastmri.HEADER] = scan.header
            if results.dtype.kind == "c" and len(results.shape) == 3 and not results.like.key:
                fastmri.add_magnitudes(file, stored, scan)
