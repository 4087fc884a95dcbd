"""Reading FITS images and tables, through Astropy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import assembly, limits, stacks, streams
from scsi_jax.io.columns.column import Column, as_cells
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import fits_planes
from scsi_jax.io.lazy import LazyRows, Rows, load_if_small, runs
from scsi_jax.io.options import ReadOptions, choose_part
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape

SUFFIXES = (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz")


class FitsMetadata(NamedTuple):
    """The header of an image, and the position of its HDU in the file."""

    header: Any
    path: Path
    number: int


def library() -> Any:
    return import_extra("astropy.io.fits", "fits", "A FITS file")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The HDUs of a file. Arrays that are mapped from it outlive the block."""
    fits = library()
    with reading(path, "a FITS file"):
        streams.check_size(path, limits.LOADED_BYTES, if_compressed=True)  # under any name
        with fits.open(path, do_not_scale_image_data=True) as hdus:
            yield hdus


def read(path: Path, options: ReadOptions) -> Table:
    """The first HDU with data, or the one that ``key`` names."""
    notes: list[str] = []
    with opened(path) as hdus:
        number = _choose_hdu(hdus, path, options.key, notes)
        hdu = hdus[number]
        if not hdu.is_image:
            return assembly.from_columns(_columns(hdu), path, options, notes=tuple(notes))
        about = FitsMetadata(hdu.header.copy(), path.absolute(), number)
        is_double, unit = hdu.header["BITPIX"] == -64, str(hdu.header.get("BUNIT", "")).strip()
        stack = stacks.of_array(hdu.shape)._replace(metadata=about, is_double=is_double)
        limits.check_shape(stack.frames if len(hdu.shape) > 3 else hdu.shape, path)

        def pixels(i: int) -> Rows:
            own = FitsMetadata(hdus[i].header.copy(), about.path, i)
            return _physical(own.header, _stored(hdus[i], own), hdu.shape)

        beside = (find(hdus, number, pixels) for find in (fits_planes.std, fits_planes.flagged))
        stack = stack._replace(**dict(zip(("std", "flagged"), beside, strict=True)))  # type: ignore[arg-type]
        values = load_if_small(pixels(number))
    notes.append(
        f"{path}: read the image as {len(values)} examples of shape {values.shape[1:]}. "
        f"{stacks.ROWS_NOTE}, use as_frames() or give a folder with one in each file."
    )
    return Table(values, path, tuple(notes), (unit,) if unit else None, stack=stack)


def read_folder(folder: Path, files: Sequence[str], options: ReadOptions) -> Table:
    """One example from each file."""
    first = read(folder / files[0], options).values

    def example(name: str) -> np.ndarray:
        values = read(folder / name, options).values
        if (values.shape, values.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{folder} has mixed sizes or types: {files[0]} is {first.shape} {first.dtype} "
                f"and {name} is {values.shape} {values.dtype}. Give files that are alike."
            )
        return values[:]

    shape = (len(files), *first.shape)
    limits.check_shape(shape, folder)
    values = LazyRows(shape, first.dtype, lambda rows: np.stack([example(files[i]) for i in rows]))
    return Table(load_if_small(values), folder, files=tuple(files))


def _choose_hdu(hdus: Any, path: Path, key: str, notes: list[str]) -> int:
    filled = {i: hdu for i, hdu in enumerate(hdus) if hdu.size}
    # TOPCAT and SExtractor put a description before the table, as if it were data.
    described = [i for i, h in filled.items() if h.header.get("VOTMETA") or h.name == "LDAC_IMHEAD"]
    filled = {i: hdu for i, hdu in filled.items() if i not in described}
    if not filled:
        raise InputError(f"{path} holds no image and no table with rows. Copy or save it again.")
    number = choose_part({i: (hdu.name, "") for i, hdu in filled.items()}, key, "HDU", path, notes)
    hdu = filled[number]
    is_tiled = isinstance(hdu, library().CompImageHDU)
    if path.suffix.lower() == ".gz" or (is_tiled and len(hdu.shape) < 3):
        limits.check_bytes(hdu.size, limits.LOADED_BYTES, path)
    return number


def _without_blank(hdu: Any) -> Any:
    """Astropy would apply ``BLANK`` to floats as it unpacks them. It is for integers alone."""
    if hdu.header["BITPIX"] < 0:
        hdu.header.remove("BLANK", ignore_missing=True)
    return hdu


def _stored(hdu: Any, about: FitsMetadata) -> Rows:
    """The unscaled pixels: mapped, or unpacked as they are needed if they are a cube of tiles."""
    if not isinstance(hdu, library().CompImageHDU) or len(hdu.shape) < 3:
        return _without_blank(hdu).data

    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        with opened(about.path) as hdus:
            section = _without_blank(hdus[about.number]).section
            return np.concatenate([section[run] for run in runs(rows)])

    return LazyRows(hdu.shape, np.dtype(hdu.section[(0,) * len(hdu.shape)].dtype), fetch)


def _physical(header: Any, stored: Any, shape: Shape) -> LazyRows:
    """Values after ``BSCALE``, ``BZERO`` and ``BLANK``, where Astropy would load them all.

    Args:
        stored: The unscaled pixels, with the rows of ``shape``.
    """
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    if stored.dtype.kind == "f" or not isinstance(blank, int | float):
        blank = None  # Floats have NaN. The card is often left over from an image of integers.
    is_plain = (scale, zero, blank) == (1, 0, None)
    dtype = stored.dtype.newbyteorder("=") if is_plain else np.dtype(float)

    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        block = stored[rows]
        if is_plain:
            return block
        if (scale, zero, block.dtype.kind) == (1, 2**63, "i"):  # A sum would lose small values.
            values = (block.astype(np.uint64) ^ np.uint64(2**63)).astype(float)
        else:
            values = block * np.float64(scale)
            values += zero
        if blank is not None:
            values[block == blank] = np.nan
        return values

    def reshape(new: Shape) -> LazyRows:
        return _physical(header, stored.reshape(new), new)

    return LazyRows(shape, dtype, fetch, reshape if hasattr(stored, "reshape") else None)


def _columns(hdu: Any) -> list[Column]:
    columns, is_text = [], isinstance(hdu, library().TableHDU)
    for column in hdu.columns:
        cells = hdu.data[column.name]
        if cells.shape[1:] == (2,) and column.coord_unit == "d":  # a time, as days and their rest
            columns.append(Column(column.name, cells.sum(axis=1), "d", "id"))
            continue
        if cells.dtype.kind in "iuf" and (is_text or column.null is not None):
            stored = np.asarray(hdu.data).view(np.ndarray)[column.name]
            if is_text:  # Astropy reads a blank field as 0.
                is_null = np.isin(np.char.strip(stored), [b"", str(column.null).strip().encode()])
            else:  # Astropy gives the null of unsigned numbers after their offset, not before.
                is_shifted = cells.dtype.kind == "u" and column.null not in stored
                is_null = (cells if is_shifted else stored) == column.null
            if is_null.any():
                cells = as_cells(np.ma.array(cells, mask=is_null))
        if cells.dtype.kind in "iuf":
            cells = LazyRows(cells.shape, cells.dtype.newbyteorder("="), cells.__getitem__)
        columns.append(Column(column.name, cells, (column.unit or "").strip()))
    return columns
