"""The table of file formats. A new one is a module in `formats`, and a row in `FORMATS`.

``read(path, options)`` returns a `Table`: by `arrays.from_numbers` for an array,
`archives.from_archive` for named arrays, `matrices.from_matrix` for an annotated matrix,
`assembly.from_columns` for columns, or `images.from_stack` for images. A `LazyRows` leaves the
values on disk. Check sizes with `limits` first, and import a library with `errors.import_extra`.

``write(path, results)`` stores the `Results`: their ``batches``, ``columns()`` or ``as_stack()``.
Paths, messages about damaged files and outputs that appear whole are handled for both.
"""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from scsi_jax.errors import InputError
from scsi_jax.io import limits, streams
from scsi_jax.io.escapes import NOT_IN_A_LINE, NOT_IN_BINARY, NOT_IN_CSV, NOT_IN_ECSV, NOT_IN_XML
from scsi_jax.io.formats import (
    catalogues,
    delimited,
    excel,
    fits,
    fits_writer,
    folders,
    h5ad,
    hdf5,
    images,
    matlab,
    matrix_market,
    mrc,
    nifti,
    npy,
    ome_zarr,
    ome_zarr_writer,
    parquet,
    pillow,
    tiff,
    tiff_writer,
    votable,
)
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape, is_image, with_channel_axis


class Format(NamedTuple):
    """How one kind of file is read and written.

    Attributes:
        suffixes: With spaces between them.
        read: Whatever it raises is reported as a fault of the file.
        write: It is given a draft's path, which takes the output's place once it is whole.
        forbidden: The characters that its names and cells cannot hold.
        library: Imports what the writer needs, so that a missing extra shows before long work.
        room: A test of the shapes that it can hold, and the same in words.
        images: Whether it stores images as separate ``frames``, or as a ``stack`` with any axes.
        beside: The further files that go with one of this name, such as those with its names.
    """

    suffixes: str
    read: Callable[[Path, ReadOptions], Table]
    write: Callable[[Path, Results], None] | None = None
    forbidden: re.Pattern[str] | None = None
    library: Callable[[], object] = lambda: None
    room: tuple[Callable[[Shape], bool], str] = (lambda shape: True, "")
    images: Literal["frames", "stack"] | None = None
    beside: Callable[[Path], Sequence[Path]] = lambda path: ()


_AT_ONCE = limits.PARSED_BYTES // 32  # numbers that can be read back, at some 32 bytes for each
_FEW = lambda shape: math.prod(shape) <= _AT_ONCE, f"up to {_AT_ONCE:,} numbers"
_ROWS = lambda shape: len(shape) <= 2, "one row of numbers for each example"
_FEW_ROWS = lambda shape: _ROWS[0](shape) and _FEW[0](shape), f"{_ROWS[1]}, and {_FEW[1]}"
_IMAGES = images.can_hold, "grey or colour images"
_FRAMES = lambda shape: len(shape) <= 4 and is_image(shape[1:]), "images"
_GREY = lambda shape: _FRAMES[0](shape) and with_channel_axis(shape[1:])[-1] == 1, "grey images"
_ONE_IMAGE = (
    lambda shape: shape[0] == 1 and images.can_hold(shape),
    "one image (a name without a suffix gives a folder of them)",
)


def _text(suffixes: str, *fields: Any, **named: Any) -> Format:
    """All text has one reader, which knows a format by its first lines. It may be compressed."""
    every = (suffix + added for suffix in suffixes.split() for added in ("", *streams.SUFFIXES))
    return Format(" ".join(every), delimited.read, *fields, **named)


FOLDER = Format("", folders.read, folders.write, room=_IMAGES, images="frames")
ZARR = Format(
    ".zarr", ome_zarr.read, ome_zarr_writer.write, None, ome_zarr.library, _FRAMES, "stack"
)
FORMATS = (
    Format(".npy", npy.read_npy, npy.write_npy),
    Format(".npz", npy.read_npz, npy.write_npz, NOT_IN_BINARY),
    _text(".csv .tsv .tab .txt .dat .rdb", delimited.write, NOT_IN_CSV, room=_ROWS),
    _text(".ecsv", catalogues.write_ecsv, NOT_IN_ECSV, catalogues.library, _FEW),
    _text(".tbl .ipac", catalogues.write_ipac, NOT_IN_A_LINE, catalogues.library, _FEW_ROWS),
    _text(".mrt", catalogues.write_mrt, NOT_IN_A_LINE, catalogues.library, _FEW_ROWS),
    _text(".cat", catalogues.write_sextractor, NOT_IN_A_LINE, room=_FEW_ROWS),
    _text(".vot .votable .xml", votable.write, NOT_IN_XML, votable.library, _FEW_ROWS)._replace(
        read=votable.read
    ),
    _text(".asc .ascii .data .list .lis .out .psv .ssv .cds .mag .zip"),
    Format(".parquet .parq .pq", parquet.read, parquet.write, NOT_IN_BINARY, parquet.library),
    Format(".xlsx", excel.read, excel.write, NOT_IN_XML, excel.library, excel.ROOM),
    Format(".xlsm", excel.read),
    Format(".mat", matlab.read, matlab.write, NOT_IN_BINARY, room=matlab.ROOM),
    Format(".h5 .hdf5 .hdf", hdf5.read, hdf5.write, NOT_IN_BINARY, hdf5.library),
    Format(".h5ad", h5ad.read, h5ad.write, NOT_IN_BINARY, h5ad.library, _ROWS),
    _text(".mtx", matrix_market.write, NOT_IN_A_LINE, room=_ROWS)._replace(
        read=matrix_market.read, beside=matrix_market.names_beside
    ),
    Format(
        ".fits .fit .fts", fits.read, fits_writer.write, NOT_IN_A_LINE, fits.library, images="stack"
    ),
    Format(".fits.gz .fits.fz", fits.read),
    Format(".tif .tiff .btf", tiff.read, tiff_writer.write, room=_IMAGES, images="stack"),
    Format(".nii .nii.gz", nifti.read, nifti.write, None, nifti.library, _FRAMES, "stack"),
    Format(mrc.SUFFIXES, mrc.read, mrc.write, None, mrc.library, _GREY, "stack"),
    ZARR,
    Format(".png", images.read, pillow.write, room=_ONE_IMAGE, images="frames"),
    Format(".jpg .jpeg", images.read),
)

_KNOWN = (
    ".csv, .tsv, .ecsv, .vot, .parquet, .xlsx, .fits, .h5, .h5ad, .mtx, .mat, .npy, .npz, .tif, "
    ".nii, .mrc, .ome.zarr or .png"
)
_INSTEAD = {
    (".xls", ".ods", ".xlsb", ".numbers"): "Save it as .xlsx or .csv",
    (".rds", ".rda", ".rdata"): "In R, save the table with write.csv",
    (".loom", ".h5mu", ".h5seurat"): "Save the counts as .h5ad or .mtx",
    (".hdr", ".img", ".mgz", ".dcm"): "Convert it to one .nii file",
    (".pkl", ".pickle"): "Loading a pickle can run code. Save the table as .parquet or .csv",
    (".feather", ".arrow", ".dta", ".sav", ".sas7bdat", ".json", ".jsonl"): (
        "Open it with pandas, and give the data frame or save it as .parquet"
    ),
}


def find(path: Path) -> Format | None:
    """The format that a name asks for. A name without a suffix is a folder's."""
    found = (each for each in FORMATS if path.name.lower().endswith(tuple(each.suffixes.split())))
    return next(found, None if path.suffix else FOLDER)


def suffix_of(path: Path) -> str:
    """With the suffix before it, if it is that of a compression: ``.nii.gz``."""
    return "".join(path.suffixes[-2:]) if path.suffix.lower() in streams.SUFFIXES else path.suffix


def for_reading(path: Path) -> Format:
    if path.is_dir() and (ome_zarr.is_zarr(path) or find(path) is ZARR):
        return ZARR
    found = FOLDER if path.is_dir() else find(path)
    if found and (path.is_dir() or found is not FOLDER):
        return found
    remedies = (remedy for kinds, remedy in _INSTEAD.items() if path.suffix.lower() in kinds)
    remedy = next(remedies, f"Save it as {_KNOWN}. If it is a text table, end its name with .txt")
    raise InputError(f"{path} is not in a format that can be read. {remedy}.")


def for_writing(path: Path, shape: Shape) -> Format:
    found = find(path)
    if not found or not found.write:
        raise InputError(
            f"{path} is not in a format that can be written. End the name with {_KNOWN}, or "
            "with no suffix for a folder of PNG files."
        )
    fits_in, holds = found.room
    if not (fits_in(shape) or (found.write is tiff_writer.write and len(shape) == 4)):
        suffix = suffix_of(path)
        kind = f"A {suffix} file" if suffix else "A name without a suffix is a folder, and"
        raise InputError(
            f"{path} cannot hold results of shape {shape}. {kind} holds {holds}. "
            "End the name with .npy instead."
        )
    found.library()
    return found
