"""fastMRI's layout of HDF5: the k-space of one scan, its mask and its reconstructions."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import limits, voxels
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import archives
from scsi_jax.io.lazy import LazyRows, Rows, load_if_small, mapped
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.stacks import Stack
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape

_KSPACE, HEADER = "kspace", "ismrmrd_header"
RESULT = "reconstruction"  # as fastMRI's own scripts name the images that they score
_IMAGES = ("reconstruction_esc", "reconstruction_rss", RESULT)
_OF_THE_VALUES = ("max", "norm")  # attributes that results do not share


class ScanMetadata(NamedTuple):
    """The ISMRMRD header's XML, the file's attributes, and the names of its reconstructions."""

    header: bytes
    attributes: dict[str, Any]
    images: list[str]


def wanted(arrays: Mapping[str, Rows], options: ReadOptions) -> str | None:
    """The k-space or reconstruction that is asked for, if the arrays are those of such a file."""
    has_kspace = _KSPACE in arrays and arrays[_KSPACE].dtype.kind == "c"
    names = [_KSPACE] * has_kspace + _images_in(arrays)
    if not (names and (has_kspace or HEADER in arrays)):
        return None
    key = options.key.strip("/") or names[0]
    return key if key in names else None


def _images_in(arrays: Mapping[str, Rows]) -> list[str]:
    return [name for name in _IMAGES if name in arrays and len(arrays[name].shape) == 3]


def read(file: Any, arrays: Mapping[str, Rows], key: str, path: Path) -> Table:
    """One example for each slice, with any coils last."""
    values, is_kspace = arrays[key], key == _KSPACE
    shape, about = tuple(values.shape), _metadata(file, arrays, path)
    if len(shape) not in (3, 4):
        raise InputError(
            f"{path} has unclear axes: {key} has the shape {shape}. Store it as (slices, height, "
            "width) or (slices, coils, height, width)."
        )
    limits.check_shape(shape, path)
    axes = "ZCYX" if len(shape) == 4 else "ZYX"
    sizes = {} if is_kspace else voxels.stated(axes, _pixel_sizes(about.header))
    stack = Stack(axes, shape, len(shape) - 2, (*shape[-2:], 1), metadata=about, voxel_sizes=sizes)
    stack = stack._replace(is_double=values.dtype == np.float64)
    if len(shape) == 4:
        values = mapped(values, lambda block: np.moveaxis(block, 1, -1))
    table = Table(values, path) if is_kspace else archives.from_array(values, path, ReadOptions())
    order = "slices, readout, phase encoding" + ", coils" * (len(shape) == 4)
    notes = [f"{path}: read fastMRI's {key} as ({order}) = {table.shape}."]
    if others := [name for name in (_KSPACE, "mask", *_IMAGES) if name in arrays and name != key]:
        notes.append(f"{path}: for {listing(others)}, set {setting('key')}.")
    values = load_if_small(table.values)
    return dataclasses.replace(table, values=values, notes=tuple(notes), key=key, stack=stack)


def _metadata(file: Any, arrays: Mapping[str, Rows], path: Path) -> ScanMetadata:
    header = b""
    if HEADER in arrays:
        limits.check_bytes(file[HEADER].nbytes, limits.PARSED_BYTES, path)
        stored = file[HEADER][()]
        header = bytes(stored) if isinstance(stored, bytes) else b""
    attributes = {name: v for name, v in file.attrs.items() if name not in _OF_THE_VALUES}
    return ScanMetadata(header, attributes, _images_in(arrays))


def _of_images(header: bytes, part: str) -> list[float]:
    """A size along the readout, which runs down the rows, and across it, if the header has it."""
    try:
        root: Any = None if b"<!DOCTYPE" in header else ElementTree.fromstring(header)
        space = root.find(f"{{*}}encoding/{{*}}reconSpace/{{*}}{part}")
        sizes = [float(space.findtext(f"{{*}}{name}")) for name in "xy"]
    except (ElementTree.ParseError, AttributeError, TypeError, ValueError):
        return []
    return sizes if all(0 < size < np.inf for size in sizes) else []


def _pixel_sizes(header: bytes) -> dict[str, tuple[float, str]]:
    """The header has no spacing of slices."""
    lengths, counts = (_of_images(header, part) for part in ("fieldOfView_mm", "matrixSize"))
    return {a: (length / n, "mm") for a, length, n in zip("YX", lengths, counts, strict=False)}


def like_images(like: Table, shape: Shape) -> Table:
    """What to write results like: for the images of a scan's k-space, a stack of such images."""
    about = like.stack and like.stack.metadata
    if not (isinstance(about, ScanMetadata) and like.key == _KSPACE):
        return like
    if shape != like.shape[:3]:
        return dataclasses.replace(like, key="")
    sizes = voxels.stated("ZYX", _pixel_sizes(about.header))
    stack = Stack("ZYX", shape, 1, (*shape[1:], 1), metadata=about, voxel_sizes=sizes)
    return Table(np.broadcast_to(np.float32(0), shape), like.source, stack=stack)


def add_magnitudes(file: Any, images: Any, about: ScanMetadata) -> None:
    """Those of complex images in an open file, cut to the header's field of view."""
    wanted = _of_images(about.header, "matrixSize") or images.shape[1:]
    sides = [min(n, math.ceil(side)) for n, side in zip(images.shape[1:], wanted, strict=True)]
    starts = ((n - side) // 2 for n, side in zip(images.shape[1:], sides, strict=True))
    window = tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))
    stored = file.create_dataset(RESULT, (len(images), *sides), np.float32)
    for i, image in enumerate(images):
        stored[i] = np.abs(image[window])


def read_folder(folder: Path, names: Sequence[str]) -> Table:
    """The slices of its scans in turn. One model takes one shape, so it reads the commonest."""
    h5py, shapes = import_extra("h5py", "hdf5", "An HDF5 file"), {}
    for name in names:
        with reading(folder / name, "an HDF5 file"), h5py.File(folder / name, "r") as file:
            is_own = isinstance(file.get(_KSPACE, getlink=True), h5py.HardLink)
            node: Any = file[_KSPACE] if is_own else None  # A link could name any other file.
            is_scan = isinstance(node, h5py.Dataset) and node.dtype.kind == "c"
            if is_scan and node.ndim in (3, 4) and not node.external:
                limits.check_shape(node.shape, folder / name)
                shapes[name] = node.shape
    if not shapes:
        raise InputError(f"{folder} holds no scan with a kspace. Name one of: {listing(names)}.")
    shape = Counter(each[1:] for each in shapes.values()).most_common(1)[0][0]
    slices = [(n, i) for n, each in shapes.items() if each[1:] == shape for i in range(each[0])]

    def fetch(rows: np.ndarray) -> np.ndarray:
        found = []
        for name, i in (slices[row] for row in rows):
            with reading(folder / name, "an HDF5 file"), h5py.File(folder / name, "r") as file:
                found.append(np.moveaxis(file[_KSPACE][i], 0, -1 if shape[2:] else 0))
        return np.stack(found)

    values = LazyRows((len(slices), *shape[-2:], *shape[:-2]), np.dtype(np.complex64), fetch)
    others = [name for name in names if shapes.get(name, ())[1:] != shape]
    doubt = f"{folder}: skipped {listing(others, 3)}, which hold no k-space of the shape {shape}."
    note = f"{folder}: read {len(slices):,} slices of {len(names) - len(others):,} scans."
    return Table(values, folder, (note,), doubts=(doubt,) * bool(others))


def require_real_values(table: Table) -> None:
    """Refuse complex values. A scan may hold real images too."""
    if table.values.dtype.kind != "c":
        return
    about = table.stack and table.stack.metadata
    remedy = "Give real numbers, such as the real and imaginary parts along a last axis"
    if isinstance(about, ScanMetadata) and about.images:
        remedy = f"For its images, set {setting('key')} to {' or '.join(about.images)}"
    raise InputError(
        f"{table.source}: complex values ({table.values.dtype}) cannot be used. {remedy}."
    )
