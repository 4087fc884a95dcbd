"""NumPy's ``.npy`` and ``.npz`` files. Nothing is ever unpickled."""

import dataclasses
import functools
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from scsi_jax.errors import InputError
from scsi_jax.io import limits
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import archives
from scsi_jax.io.lazy import SMALL_BYTES, Rows, checked, densified, load_if_small
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape

_SPARSE_PLACES = {"indptr", "offsets", "row", "coords"}


def read_npy(path: Path, options: ReadOptions) -> Table:
    with path.open("rb") as file:
        shape, dtype = _read_header(file, path.stat().st_size, path)
    _refuse_objects(dtype, path)
    limits.check_shape(shape, path)
    return archives.from_array(np.load(path, mmap_mode="r", allow_pickle=False), path, options)


def read_npz(path: Path, options: ReadOptions) -> Table:
    table = archives.from_archive(open_npz(path), path, options)
    values = table.values[:] if isinstance(table.values, _Member) else load_if_small(table.values)
    return dataclasses.replace(table, values=values)


def open_npz(path: Path) -> dict[str, Rows]:
    """The arrays of an archive in stored order. Each is unpacked when it is first indexed."""
    with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        members = {}
        for entry in archive.infolist():
            if entry.filename.endswith(".npy"):
                with archive.open(entry) as file:
                    header = _read_header(file, entry.file_size, path)
                members[entry.filename.removesuffix(".npy")] = _Member(path, entry, *header)
        if {"format", "shape", "data"} <= members.keys() and members.keys() & _SPARSE_PLACES:
            size = sum(entry.file_size for entry in archive.infolist())
            limits.check_bytes(size, limits.LOADED_BYTES, f"{path}, unpacked,")
            return {"data": _sparse(path)}
        return dict(members)


def _sparse(path: Path) -> Rows:
    """The one array that ``scipy.sparse.save_npz`` stores as several."""
    import scipy.sparse

    matrix = scipy.sparse.load_npz(path)
    limits.check_shape(matrix.shape, path)
    return densified(checked(matrix))


class _Member:
    """An array in an archive. A large one is unpacked to a temporary file, and mapped."""

    def __init__(self, path: Path, entry: zipfile.ZipInfo, shape: Shape, dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype
        self._path, self._entry = path, entry

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        return self._array[index]

    @functools.cached_property
    def _array(self) -> np.ndarray:
        where = f"{self._path}, array {self._entry.filename.removesuffix('.npy')}"
        _refuse_objects(self.dtype, where)
        limits.check_bytes(self._entry.file_size, limits.UNPACKED_BYTES, where)
        with zipfile.ZipFile(self._path) as archive, archive.open(self._entry) as file:
            if self._entry.file_size <= SMALL_BYTES:
                return npy_format.read_array(file, allow_pickle=False)
            is_fortran = _parse_header(file)[1]
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(file, copy)
                copy.flush()
                order: Any = "F" if is_fortran else "C"
                return np.memmap(copy, self.dtype, "r", shape=self.shape, order=order)


def _parse_header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)


def _read_header(file: IO[bytes], size: int, path: Path) -> tuple[Shape, np.dtype]:
    shape, _, dtype = _parse_header(file)
    needed = file.tell() + math.prod(shape) * dtype.itemsize
    if size < needed and not dtype.hasobject:
        raise InputError(
            f"{path} is cut short: an array of shape {shape} takes {needed:,} bytes, and "
            f"{size:,} are there. Copy or save it again."
        )
    return shape, dtype


def _refuse_objects(dtype: np.dtype, where: object) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{where} holds pickled Python objects, and loading those can run code. Save numbers "
            "in one regular array, as np.asarray(values, dtype=float) makes."
        )


def _write_header(file: IO[bytes], shape: Shape, dtype: np.dtype) -> None:
    descr = npy_format.dtype_to_descr(dtype)
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(file, header)


def _stream(file: IO[bytes], results: Results) -> None:
    _write_header(file, results.shape, results.dtype)
    file.writelines(batch.tobytes() for batch in results.batches)


def write_npy(path: Path, results: Results) -> None:
    with path.open("wb") as file:
        _stream(file, results)


def write_npz(path: Path, results: Results) -> None:
    key, beside = archives.contents(results)
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
            _stream(file, results)
        for name, array in beside.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy_format.write_array(file, array, allow_pickle=False)


def write_examples(path: Path, examples: Iterable[np.ndarray]) -> None:
    """Stream examples of unknown number. NumPy pads a header so that the first axis can grow."""
    with path.open("wb") as file:
        for count, example in enumerate(examples, 1):
            if count == 1:
                shape, dtype = example.shape, example.dtype
                _write_header(file, (0, *shape), dtype)
            if example.shape != shape:
                raise InputError(
                    f"The examples have mixed shapes, {shape} and {example.shape}. "
                    "Set data.crop and data.size to give them one."
                )
            file.write(example.astype(dtype).tobytes())
        file.seek(0)
        _write_header(file, (count, *shape), dtype)
