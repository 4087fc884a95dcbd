"""MRC and CCP4 maps. mrcfile reads and makes the headers, and the values are streamed."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import streams, voxels
from scsi_jax.io.formats import contiguous, images
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.results import Results
from scsi_jax.io.stacks import Stack
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape

_OF_IMAGES, _OF_VOLUMES = (".mrcs", ".st", ".ali"), (".map", ".ccp4", ".rec")
SUFFIXES = " ".join(
    suffix + added
    for suffix in (".mrc", *_OF_IMAGES, *_OF_VOLUMES)
    for added in ("", ".gz", ".bz2")
)

_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # space groups
_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152  # The lowest bit of the next word means signed bytes.


class MrcMetadata(NamedTuple):
    """mrcfile's header, and the bytes of the extended one."""

    header: Any
    extended: bytes


def library() -> Any:
    return import_extra("mrcfile", "mrc", "An MRC file")


def read(path: Path, options: ReadOptions) -> Table:
    """Each section is a frame."""
    mrcfile = library()
    with streams.opened(path) as file:
        # The mode is a small number. In other bytes, mrcfile would believe a header of gigabytes.
        if file.read(16)[13:15] != bytes(2):
            raise ValueError("it does not start with MRC's header")
    # Many microscopes and older programs leave out the format's mark, or the byte order.
    with mrcfile.open(path, permissive=True, header_only=True) as file:
        header, extended = file.header.copy(), file.extended_header
    if extended is None or min(header.nx, header.ny, header.nz) < 1:
        raise ValueError("its header is not whole, or is not MRC's")
    if header.mode in (3, 16, 101):
        raise InputError(
            f"{path} is in MRC's mode {header.mode}, of complex, RGB or 4-bit values. Convert it "
            "to real numbers of 8 bits or more."
        )
    dtype, shape = mrcfile.utils.data_dtype_from_header(header), _shape(header, path)
    if is_unsigned := dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    decode = contiguous.decoder(path, header.nbytes + extended.nbytes, shape, dtype)
    is_volume = _is_volume(path, header.ispg != _IMAGES)
    axes = ("QZYX" if is_volume or len(shape) == 4 else "QYX")[-len(shape) :]
    order = _order(header, path)
    steps = {
        axis: (header.cella[name] / np.float32(header[f"m{name}"]), "Angstrom")
        for axis, name in zip("XYZ", order, strict=True)
    }
    about, sizes = MrcMetadata(header, extended.tobytes()), voxels.stated(axes, steps)
    stack = Stack(axes, shape, len(shape) - 2, (*shape[-2:], 1), metadata=about, voxel_sizes=sizes)
    remarks = {
        "its bytes were read as unsigned, as its header implies": is_unsigned,
        f"X, Y and Z are its columns, rows and sections, and the map's {order}": order != "xyz",
    }
    return images.from_stack(stack, decode, dtype, path, remarks)


def _shape(header: Any, path: Path) -> Shape:
    utils = library().utils
    if utils.spacegroup_is_volume_stack(header.ispg) and (header.mz < 1 or header.nz % header.mz):
        raise InputError(
            f"{path} has unclear axes: its {header.nz} sections do not make whole volumes of "
            f"{header.mz}. Correct mz or ispg in its header."
        )
    return utils.data_shape_from_header(header)


def _order(header: Any, path: Path) -> str:
    """The map's axes along the columns, the rows and the sections."""
    numbers = [int(header[name]) for name in ("mapc", "mapr", "maps")]
    if any(numbers) and sorted(numbers) != [1, 2, 3]:
        raise InputError(
            f"{path} has unclear axes: mapc, mapr and maps are {numbers}. Set them to 1, 2 and 3 "
            "in its header, or to another order of those."
        )
    return "".join("xyz"[n - 1] for n in numbers) if any(numbers) else "xyz"


def _is_volume(path: Path, otherwise: bool) -> bool:
    """Programs are careless with the space group, so a suffix that tells is believed first."""
    name = streams.plain_name(path).lower()
    return name.endswith(_OF_VOLUMES) or (otherwise and not name.endswith(_OF_IMAGES))


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard's bytes are signed. IMOD marks its own, and others show it by their range."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_PLACE)
    return bool(not flags & 1 if stamp == _IMOD_STAMP else header.dmin >= 0 and header.dmax > 127)


def write(path: Path, results: Results) -> None:
    """In single precision, unless the results are integers that fit in 16 bits."""
    (results, stack), utils = results.as_stack(), library().utils
    about = stack.metadata
    if not isinstance(about, MrcMetadata):
        about = MrcMetadata(_new_header(path, stack), b"")
    header = about.header.copy()
    kind = next((t for t in (np.int16, np.uint16) if np.can_cast(results.dtype, t)), np.float32)
    header.mode = utils.mode_from_dtype(np.dtype(kind))
    header.map = b"MAP "
    header.machst = utils.machine_stamp_from_byte_order(header.mode.dtype.byteorder)
    with contiguous.created(path) as file:
        file.write(header.tobytes() + about.extended)
        planes = _measured(stack.located(results.batches), header)
        contiguous.fill(file, stack, planes, utils.data_dtype_from_header(header))
        file.seek(0)
        file.write(header.tobytes())


def _measured(planes: Iterator[tuple[Shape, np.ndarray]], header: Any) -> Iterator[Any]:
    """Passes the planes on, and then puts the statistics of their finite values in the header."""
    rows = []
    for place, plane in planes:
        if (values := plane[np.isfinite(plane)].astype(float)).size:
            rows.append((values.size, values.min(), values.max(), values.mean(), values.var()))
        yield place, plane
    header.dmin, header.dmax, header.dmean, header.rms = 0, -1, -2, -1  # "not determined"
    if rows:
        counts, lows, highs, means, variances = np.transpose(rows)
        mean = np.average(means, weights=counts)
        header.dmin, header.dmax, header.dmean = lows.min(), highs.max(), mean
        header.rms = math.sqrt(np.average(variances + (means - mean) ** 2, weights=counts))


def _new_header(path: Path, stack: Stack) -> Any:
    """With the axes and voxel sizes of another format."""
    times, depth, height, width = (stack.lengths[axis] for axis in "TZYX")
    is_volume = depth > 1 and _is_volume(path, "Z" in stack.axes)
    with (
        tempfile.TemporaryDirectory(dir=path.parent) as folder,
        library().new(Path(folder, "empty.mrc")) as file,
    ):
        header, sizes = file.header, voxels.converted(stack.voxel_sizes, "Angstrom")
        header.ispg = _IMAGES if not is_volume else _VOLUME if times == 1 else _VOLUMES
        header.nx, header.ny, header.nz = width, height, times * depth
        header.mx, header.my, header.mz = width, height, depth if is_volume else 1
        file.voxel_size = tuple(sizes.get(axis, 0) for axis in "XYZ")
        return header.copy()
