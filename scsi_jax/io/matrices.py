"""A table from a matrix of examples by variables, such as cells by genes, and its annotations.

A variable's name says nothing about its role, so none is taken for an ID or an error bar.
"""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from scsi_jax.arrays import counts_type, dense, is_sparse
from scsi_jax.errors import InputError, require_real
from scsi_jax.io import limits
from scsi_jax.io.annotations import Annotations
from scsi_jax.io.columns import roles
from scsi_jax.io.columns.column import Column, stack, without
from scsi_jax.io.failures import reading
from scsi_jax.io.lazy import (
    ColumnOf,
    LazyRows,
    Rows,
    by_rows,
    checked,
    load_if_small,
    picked,
    runs,
    sparse_rows,
)
from scsi_jax.io.options import ReadOptions, setting, words
from scsi_jax.io.table import Table

_COMPRESSED = ("data", "indices", "indptr")


def from_matrix(
    matrix: Rows,
    source: Path | str,
    options: ReadOptions,
    names: Sequence[str] | None,
    beside: Sequence[Column],
    annotations: Annotations,
    **facts: Any,
) -> Table:
    """``names`` are the variables', and ``beside`` the columns that describe the examples."""
    limits.check_shape(matrix.shape, source)
    require_real(matrix, str(source))
    if len(matrix.shape) != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(f"{source} holds {matrix.dtype} of shape {matrix.shape}. Give a matrix.")
    labels = [str(j + 1) for j in range(matrix.shape[1])] if names is None else names
    if len(labels) != matrix.shape[1] or any(len(c.cells) != len(matrix) for c in beside):
        raise InputError(
            f"{source} has a matrix of shape {matrix.shape}, and another number of names for its "
            "rows or its columns. Copy or save it again."
        )
    variables = [Column(name, ColumnOf(matrix, j), at=j) for j, name in enumerate(labels)]
    fields = (*beside, *variables)
    table = Table(
        matrix,
        source,
        fields=fields,
        signal=tuple(range(len(beside), len(fields))),
        has_header=names is not None,
        annotations=annotations,
        **facts,
    )
    return with_options(table, options)


def with_options(table: Table, options: ReadOptions) -> Table:
    """With the variables that ``columns`` chooses as signal, and NaN for what ``missing`` names."""
    fields, markers = list(table.fields), options.markers()
    places = [i for i, column in enumerate(fields) if column.at is not None]
    if markers.keys() - {""}:
        raise InputError(
            f"{table.source} is one matrix, so {setting('missing')} cannot name a column. Give "
            "the numbers alone."
        )
    signal = [places[j] for j in _chosen(table, places, options.columns)] or list(table.signal)
    ids = set(roles.positions(options.id_columns, table.keys(), table.source, "id_columns"))
    if not (signal := [i for i in signal if i not in ids]):
        raise InputError(f"{table.source} has no column but those in {setting('id_columns')}.")
    first = fields[places[0]].cells
    if isinstance(first, ColumnOf):
        whole = first.matrix
    else:  # These are results.
        whole = stack([fields[i] for i in places], table.source)
    matrix, chosen = without(whole, markers.get("", ())), set(signal)
    for j, i in enumerate(places):
        role: Any = "signal" if i in chosen else "other"
        fields[i] = fields[i].replace(cells=ColumnOf(matrix, j), role=role)
    values = load_if_small(picked(matrix, np.searchsorted(places, signal)))
    return dataclasses.replace(table, values=values, fields=tuple(fields), signal=tuple(signal))


def _chosen(table: Table, places: Sequence[int], columns: str | Sequence[str]) -> list[int]:
    """Among the variables: by name, by position, or by a flag such as ``highly_variable``."""
    assert table.annotations is not None
    if columns == "*":
        return list(range(len(places)))
    flags = {k: v for k, v in table.annotations.variables.items() if v.dtype == bool}
    if len(asked := words(columns)) == 1 and asked[0] in flags:
        found = np.flatnonzero(flags[asked[0]][np.array([table.fields[i].at for i in places])])
        if not found.size:
            raise InputError(f"{table.source}: no variable is {asked[0]}. Choose some by name.")
        return found.tolist()
    names = [table.fields[i].name for i in places]
    return roles.positions(columns, names, table.source, "columns")


def as_rows(matrix: Any, where: object) -> Rows:
    """A sparse or dense matrix, in memory or in HDF5, whose values keep their scale."""
    if is_sparse(matrix):
        return by_rows(matrix)
    if isinstance(matrix, LazyRows):
        return matrix
    if isinstance(matrix, np.ndarray):
        matrix = np.asarray(dense(matrix))
        if matrix.dtype == counts_type(matrix.dtype):
            return matrix
    if hasattr(matrix, "keys"):  # an HDF5 group, with the attributes of AnnData 0.7 or earlier ones
        about = matrix.attrs
        kind = about.get("encoding-type", about.get("h5sparse_format", ""))
        shape = about.get("shape", about.get("h5sparse_shape"))
        return from_hdf5_group(matrix, shape, kind.startswith("csr"), where)

    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        with reading(where, "a matrix"):
            return np.concatenate([dense(matrix[run]) for run in runs(rows)])

    return load_if_small(LazyRows(tuple(matrix.shape), counts_type(matrix.dtype), fetch))


def from_hdf5_group(group: Any, shape: Any, is_by_rows: bool, where: object) -> Rows:
    """A compressed sparse matrix. Its entries are loaded, unless they are many and lie by rows."""
    import scipy.sparse

    shape = tuple(map(int, shape))
    limits.check_shape(shape, where)
    parts = [group[name] for name in _COMPRESSED]
    size = sum(part.nbytes for part in parts) + 8 * shape[0]
    if is_by_rows and size > limits.SPARSE_BYTES:
        limits.check_bytes(parts[2].nbytes, limits.LOADED_BYTES, where)
        if len(starts := parts[2][()].astype(np.int64)) != shape[0] + 1:
            raise ValueError("its index pointer does not fit its shape")
        read = functools.partial(_stored_rows, parts[0], parts[1], starts, shape[1], where)
        return sparse_rows(shape, counts_type(parts[0].dtype), read)
    remedy = "Save it by rows, as X.tocsr() gives, which is streamed"
    limits.check_bytes(size, limits.LOADED_BYTES, where, remedy)
    kind = scipy.sparse.csr_array if is_by_rows else scipy.sparse.csc_array
    return by_rows(checked(kind(tuple(part[()] for part in parts), shape)))


def _stored_rows(
    data: Any, indices: Any, starts: np.ndarray, width: int, where: object, rows: np.ndarray
) -> Any:
    import scipy.sparse

    spans = [slice(starts[run.start], starts[run.stop]) for run in runs(rows)]
    pointers = np.r_[0, np.cumsum(starts[rows + 1] - starts[rows])]
    with reading(where, "a sparse matrix"):
        values, places = (np.concatenate([part[s] for s in spans]) for part in (data, indices))
        return checked(scipy.sparse.csr_array((values, places, pointers), (len(rows), width)))


def refuse_links(group: Any, where: object) -> None:
    """External links and storage would let an HDF5 file name any other file as its data."""
    import h5py

    def is_foreign(name: str, link: Any) -> str | None:
        node = group[name] if isinstance(link, h5py.HardLink) else None
        is_stored_elsewhere = isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)
        return name if is_stored_elsewhere or isinstance(link, h5py.ExternalLink) else None

    if name := group.visititems_links(is_foreign):
        raise InputError(
            f"{where} keeps {name} in another file, which is not followed. Save it all in one."
        )
