"""fastMRI's layout of HDF5: the k-space of one scan, its mask and its reconstructions."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import limits, voxels
from scsi_jax.io.formats import archives
from scsi_jax.io.lazy import Rows, load_if_small, mapped
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.stacks import Stack
from scsi_jax.io.table import Table

_KSPACE, HEADER = "kspace", "ismrmrd_header"
_IMAGES = ("reconstruction_esc", "reconstruction_rss")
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


def _pixel_sizes(header: bytes) -> dict[str, tuple[float, str]]:
    """The header's x is the readout, which runs down the rows. It has no spacing of slices."""
    try:
        root: Any = None if b"<!DOCTYPE" in header else ElementTree.fromstring(header)
        space = root.find("{*}encoding/{*}reconSpace")
        lengths, counts = (
            [float(space.findtext(f"{{*}}{part}/{{*}}{name}")) for name in "xy"]
            for part in ("fieldOfView_mm", "matrixSize")
        )
        return {a: (length / n, "mm") for a, length, n in zip("YX", lengths, counts, strict=True)}
    except (ElementTree.ParseError, AttributeError, TypeError, ValueError, ZeroDivisionError):
        return {}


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
