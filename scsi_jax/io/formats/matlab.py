"""MATLAB's files: through SciPy up to version 7, and through h5py for 7.3."""

import contextlib
import dataclasses
import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.arrays import is_sparse
from scsi_jax.errors import InputError
from scsi_jax.io import limits
from scsi_jax.io.columns.column import as_text, distinct_names
from scsi_jax.io.formats import archives, hdf5
from scsi_jax.io.options import ReadOptions, listing
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table, with_notes

ROOM = (lambda shape: math.prod(shape) <= 2**28, "up to 2 GiB")  # in a variable of version 5

_HEADER_BYTES = 128
_COMPRESSED = 15  # the tag of a compressed variable

_Found = Iterator[tuple[str, np.ndarray | None]]


def read(path: Path, options: ReadOptions) -> Table:
    """A vector is a column, whichever way it lies. The fields of a struct are a group."""
    import scipy.io

    with path.open("rb") as file:
        version = scipy.io.matlab.matfile_version(file)[0]
    found = dict(_from_hdf5(path) if version == 2 else _from_scipy(path, version))
    usable = {name: array for name, array in found.items() if array is not None}
    others = listing(name for name in found if name not in usable)
    advice = "Save a table with writetable or parquetwrite, and a sparse matrix with full"
    if others and not any(array.shape for array in usable.values()):
        raise InputError(f"{path} holds {others}, which only MATLAB can read. {advice}.")
    options = dataclasses.replace(options, key=options.key.replace(".", "/"))
    notes = [f"{path}: skipped {others}, which only MATLAB can read. {advice}."] if others else []
    return with_notes(archives.from_archive(usable, path, options), notes)


def _from_scipy(path: Path, version: int) -> _Found:
    import scipy.io

    if version == 1:
        _check_unpacked_size(path)
    with path.open("rb") as file:
        with contextlib.suppress(TypeError):  # SciPy cannot list an object, such as a table.
            size = sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(file))
            limits.check_bytes(size, limits.LOADED_BYTES, path)
        file.seek(0)
        variables = scipy.io.loadmat(file)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from _flattened(name, value, path)


def _check_unpacked_size(path: Path) -> None:
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        size = 0
        while len(tag := file.read(8)) == 8:
            kind, count = struct.unpack(f"{order}II", tag)
            end, stream = file.tell() + count, zlib.decompressobj()
            while kind == _COMPRESSED and (block := file.read(min(2**14, end - file.tell()))):
                size += len(stream.decompress(block))
                limits.check_bytes(size, limits.LOADED_BYTES, f"{path}, unpacked,")
            file.seek(end)


def _flattened(name: str, value: Any, path: Path) -> _Found:
    if is_sparse(value):
        (matrix := value.tocsc()).check_format(full_check=True)
        limits.check_bytes(8 * math.prod(matrix.shape), limits.LOADED_BYTES, path)
        value = matrix.toarray()
    if type(value) is not np.ndarray:
        yield name if name != "None" else "an object", None
    elif value.dtype.names:
        for field in value.dtype.names:
            inner = value[field].item() if value.size == 1 else value[field]
            yield from _flattened(f"{name}/{field}", inner, path)
    elif value.dtype == object:
        yield name, _from_cells(value, path)
    elif value.size:
        yield name, _vector(np.char.rstrip(value) if value.dtype.kind == "U" else value)


def _from_cells(cells: np.ndarray, path: Path) -> np.ndarray | None:
    """A cell array of texts or of single numbers, in which ``[]`` is a missing one."""
    items = cells.ravel().tolist()
    if not all(type(item) is np.ndarray and item.size <= 1 for item in items):
        return None
    kinds = {item.dtype.kind for item in items if item.size}
    if kinds <= {"U"}:
        words = [item.item() if item.size else "" for item in items]
        return _vector(as_text(words, path).reshape(cells.shape))
    numbers = [item.item() if item.size else np.nan for item in items]
    return _vector(np.reshape(numbers, cells.shape)) if kinds <= set("biuf") else None


def _vector(array: np.ndarray) -> np.ndarray:
    """A vector with one axis, where MATLAB gives every array two or more."""
    return array.squeeze() if array.ndim <= 2 else array


def _from_hdf5(path: Path) -> _Found:
    h5py, nodes = hdf5.library(), dict[str, Any]()
    with h5py.File(path, "r") as file:
        file.visititems(nodes.__setitem__)
        size = 0
        for name, node in nodes.items():
            if name.startswith("#") or not isinstance(node, h5py.Dataset):
                continue
            kind = bytes(node.attrs.get("MATLAB_class", b"")).decode()
            is_plain = re.fullmatch(r"double|single|logical|u?int\d+", kind) and not node.external
            if not is_plain:
                yield name, None
            elif "MATLAB_empty" not in node.attrs:
                limits.check_bytes(size := size + node.nbytes, limits.LOADED_BYTES, path)
                yield name, _vector(node[()].T)  # The axes are stored in reverse.


def write(path: Path, results: Results) -> None:
    import scipy.io

    key, beside = archives.contents(results)
    variables = {key: np.concatenate(list(results.batches)), **beside}
    names = (re.sub(r"^(?=[\d_])", "x", re.sub(r"\W", "_", n, flags=re.A))[:60] for n in variables)
    stored = [a.astype(object) if a.dtype.kind == "U" else a for a in variables.values()]
    with path.open("wb") as file:
        named = dict(zip(distinct_names(names), stored, strict=True))
        scipy.io.savemat(file, named, oned_as="column")
