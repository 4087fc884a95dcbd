"""NIfTI-1 and NIfTI-2. NiBabel reads and makes the headers, and the values are streamed."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import streams, voxels
from scsi_jax.io.formats import contiguous, images
from scsi_jax.io.formats.pillow import Pixels
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.results import Results
from scsi_jax.io.stacks import Stack
from scsi_jax.io.table import Table

_AXES = "XYZTC"  # The first runs fastest, so the stored array has them in reverse.
_SPACE_BITS, _TIME_BITS = 0x07, 0x38  # of the field xyzt_units
_LONGEST_HEADER = 540  # NIfTI-2's
_LONGEST_AXIS = 2**15 - 1  # of NIfTI-1


class NiftiMetadata(NamedTuple):
    """NiBabel's header, with its extensions."""

    header: Any


def library() -> Any:
    return import_extra("nibabel", "nifti", "A NIfTI file")


def read(path: Path, options: ReadOptions) -> Table:
    """Each slice along the third axis is a frame. Nothing is turned by the affine."""
    header = _header(path)
    shape, stored = _shape(header, path), header.get_data_dtype()
    if stored.names:
        raise InputError(f"{path} holds RGB colours. Save each colour as a volume of numbers.")
    slope, intercept = header.get_slope_inter()
    is_scaled = slope is not None and (slope, intercept) != (1, 0)
    start = max(header.get_data_offset(), header.single_vox_offset)
    unscaled = contiguous.decoder(path, start, shape, stored)

    def scaled(number: int) -> Pixels:
        return unscaled(number) * np.float64(slope) + intercept

    axes, names = _AXES[: len(shape)][::-1], library().nifti1.unit_codes.label
    length, time = (names.get(int(header["xyzt_units"]) & b) for b in (_SPACE_BITS, _TIME_BITS))
    steps = zip(_AXES, np.abs(header["pixdim"][1:]), [length] * 3 + [time], strict=False)
    stack = Stack(axes, shape, len(shape) - 2, (*shape[-2:], 1), metadata=NiftiMetadata(header))
    stack = stack._replace(voxel_sizes=voxels.stated(axes, {a: (n, u) for a, n, u in steps}))
    dtype = np.promote_types(stored, np.float32) if is_scaled else stored
    remarks = {"scl_slope and scl_inter were applied": is_scaled}
    stack = stack._replace(is_double=stored.name == "float64")
    return images.from_stack(stack, scaled if is_scaled else unscaled, dtype, path, remarks)


def _header(path: Path) -> Any:
    nibabel = library()
    with streams.opened(path) as file:
        start = file.read(_LONGEST_HEADER)
        for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
            if kind.may_contain_header(start):
                file.seek(0)
                # Its checks would put a size of 1 where the file states none.
                if (header := kind.from_fileobj(file, check=False))["magic"] == kind.single_magic:
                    return header
    raise ValueError("it does not start with the whole header of a single NIfTI file")


def _shape(header: Any, path: Path) -> tuple[int, ...]:
    """That of the stored array, with the slowest axis first."""
    shape = header.get_data_shape()
    if len(shape) < 2 or 1 in shape[:2] or max(shape[len(_AXES) :], default=1) > 1:
        raise InputError(
            f"{path} has the shape {shape}, whose axes are unclear. Save an image with x and y "
            "as its first two axes, and then at most z, time and components."
        )
    return shape[: len(_AXES)][::-1]


def write(path: Path, results: Results) -> None:
    """Physical values, so that the header's own scaling is 1 and 0."""
    results, stack = results.as_stack()
    if isinstance(stack.metadata, NiftiMetadata):
        header = stack.metadata.header.copy()
    else:
        header = _new_header(stack)
    header.set_data_dtype(results.dtype)
    header.set_slope_inter(1, 0)
    header.set_data_offset(0)  # NiBabel then puts the values right behind the extensions.
    if not stack.is_in_counts:
        header["cal_min"] = header["cal_max"] = 0
    with contiguous.created(path) as file:
        header.write_to(file)
        file.seek(header.get_data_offset())
        contiguous.fill(file, stack, stack.located(results.batches), header.get_data_dtype())


def _new_header(stack: Stack) -> Any:
    """With the axes and voxel sizes of another format, and no claim about orientation."""
    shape, nibabel = [stack.lengths[axis] for axis in _AXES], library()
    while len(shape) > 3 and shape[-1] == 1:
        shape.pop()
    header = nibabel.Nifti1Header() if max(shape) <= _LONGEST_AXIS else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    is_large = "X" in stack.voxel_sizes and stack.voxel_sizes["X"].unit in ("mm", "cm", "m")
    sizes = voxels.converted(stack.voxel_sizes, "mm" if is_large else "um")
    header.set_zooms([sizes.get(axis, 1) for axis in _AXES[: len(shape)]])
    length = ("mm" if is_large else "micron") if "X" in sizes else None
    header.set_xyzt_units(length, "sec" if "T" in sizes else None)
    if len(shape) == len(_AXES):
        header.set_intent("vector")
    return header
