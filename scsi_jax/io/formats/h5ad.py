"""AnnData's ``.h5ad`` files. Its library handles the annotations, and we stream the matrices."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import matrices
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import hdf5
from scsi_jax.io.lazy import LazyRows, blocks
from scsi_jax.io.memory import annotated
from scsi_jax.io.memory.annotated import library as library
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape

_VERSIONS = dict.fromkeys(("anndata", "raw", "dict", "csr_matrix"), "0.1.0") | {"array": "0.2.0"}
_MOST_FILLED = 0.5  # the share of values other than 0, up to which their indices save room
_VALUES_PER_BLOCK, _ENTRIES_PER_CHUNK = 2**22, 2**16


def read(path: Path, options: ReadOptions) -> Table:
    library()
    file = _opened(path)  # It stays open for as long as one of its datasets is in use.
    return annotated.from_elements(file, functools.partial(_opened, path.resolve()), path, options)


def _opened(path: Path) -> Any:
    with reading(path, "an .h5ad file"):
        file = hdf5.library().File(path, "r")
        matrices.refuse_links(file, path)
        if not all(isinstance(file.get(name), Mapping) for name in ("obs", "var")):
            raise InputError(
                f"{path} lacks the groups obs and var of AnnData. If it is other HDF5, end its "
                "name with .h5. If it is older than AnnData 0.7, open it there and save it again."
            )
    return file


def write(path: Path, results: Results) -> None:
    """The results as ``X``, last, so that a fault of the input shows before they are computed."""
    about, shape = results.like.annotations, (*results.shape, 1)[:2]
    opened = about.elements() if about else contextlib.nullcontext({})
    with opened as elements, hdf5.created(path, results.batches) as (file, batches):
        _marked(file, "anndata")
        for part in annotated.parts(results, elements):
            _write_part(file, part, results.like.source)
        matrix = (batch.reshape(len(batch), -1) for batch in batches)
        if (first := next(matrix, None)) is not None:
            is_sparse = np.count_nonzero(first) < _MOST_FILLED * first.size
            write_matrix = _write_sparse if is_sparse else _write_dense
            write_matrix(file, "X", itertools.chain([first], matrix), shape, results.dtype)


def _marked(node: Any, kind: str) -> Any:
    node.attrs.update({"encoding-type": kind, "encoding-version": _VERSIONS[kind]})
    return node


def _write_part(file: Any, part: annotated.Part, source: object) -> None:
    group, _, name = part.name.partition("/")
    if name and group not in file:
        _marked(file.create_group(group), "raw" if group == "raw" else "dict")
    place, name = (file[group], name) if name else (file, group)
    if part.is_whole and annotated.is_in_a_file(part.element):
        place.copy(part.element, name)
    elif not part.is_matrix:
        library().write_elem(place, name, _portable(part.value(source)))
    elif isinstance(matrix := part.rows(source), LazyRows) and matrix.sparse:
        step = max(1, _VALUES_PER_BLOCK // matrix.shape[1])
        rows = np.split(np.arange(len(matrix)), range(step, len(matrix), step))
        _write_sparse(place, name, map(matrix.sparse, rows), matrix.shape, matrix.dtype)
    else:
        _write_dense(place, name, blocks(matrix), matrix.shape, matrix.dtype)


def _portable(value: Any) -> Any:
    """With text as Python objects. Some releases of AnnData cannot write the type of pandas 3."""
    import pandas as pd

    if isinstance(value, Mapping):
        return {key: _portable(member) for key, member in value.items()}
    if not isinstance(value, pd.DataFrame):
        return value

    def plain(cells: Any) -> Any:
        return cells.astype(object) if isinstance(cells.dtype, pd.StringDtype) else cells

    frame = value.set_axis(plain(value.index)).copy()
    for name, cells in frame.items():
        if isinstance(cells.dtype, pd.StringDtype) and cells.hasnans:
            cells = cells.astype("category")  # which, unlike objects, may have missing cells
        if isinstance(cells.dtype, pd.CategoricalDtype):
            kind = pd.CategoricalDtype(plain(cells.cat.categories), cells.cat.ordered)
            frame[name] = pd.Categorical.from_codes(cells.cat.codes, dtype=kind)
        else:
            frame[name] = plain(cells)
    return frame


def _write_dense(group: Any, name: str, batches: Iterable[Any], shape: Shape, dtype: Any) -> None:
    _marked(hdf5.fill(group, name, batches, shape, dtype), "array")


def _write_sparse(group: Any, name: str, batches: Iterator[Any], shape: Shape, dtype: Any) -> None:
    """In CSR, whose entries are appended batch by batch."""
    import scipy.sparse

    stored = _marked(group.create_group(name), "csr_matrix")
    stored.attrs["shape"] = shape
    data, indices = (
        stored.create_dataset(key, (0,), kind, maxshape=(None,), chunks=(_ENTRIES_PER_CHUNK,))
        for key, kind in (("data", dtype), ("indices", np.int32))
    )
    pointers = [np.zeros(1, np.int64)]
    for block in map(scipy.sparse.csr_array, batches):
        start = len(data)
        for dataset, values in ((data, block.data), (indices, block.indices)):
            dataset.resize((start + len(values),))
            dataset[start:] = values
        pointers.append(block.indptr[1:].astype(np.int64) + start)
    stored["indptr"] = np.concatenate(pointers).astype(np.int32 if len(data) < 2**31 else np.int64)
