"""FITS images and tables, through Astropy."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import assembly, limits, results, stacks, streams
from scsi_jax.io.columns.column import Column, as_cells, distinct_names
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import fits_images
from scsi_jax.io.formats.fits_images import BLOCK_BYTES, FitsMetadata
from scsi_jax.io.lazy import LazyRows, Rows, load_if_small
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.stacks import Stack
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape

SUFFIXES = (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz")

_MOST_COLUMNS = 999


def library() -> Any:
    return import_extra("astropy.io.fits", "fits", "A FITS file")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The HDUs of a file. Arrays that are mapped from it outlive the block."""
    fits = library()
    with reading(path, "a FITS file"):
        streams.check_if_packed(path, limits.LOADED_BYTES)  # Astropy unpacks under any name.
        with fits.open(path, do_not_scale_image_data=True) as hdus:
            yield hdus


def read(path: Path, options: ReadOptions) -> Table:
    with opened(path) as hdus:
        hdu, notes = _choose_hdu(hdus, path, options.key)
        if hdu.is_image:
            unit = str(hdu.header.get("BUNIT", "")).strip()
            about = FitsMetadata(hdu.header.copy(), path.absolute(), hdus.index_of(hdu))
            stack = stacks.of_array(hdu.shape)._replace(metadata=about)
            limits.check_shape(stack.frames if len(hdu.shape) > 3 else hdu.shape, path)
            values = load_if_small(_image(hdu, about))
            table = Table(values, path, units=(unit,) if unit else None, stack=stack)
            notes.append(
                f"{path}: read the image as {hdu.shape[0]} examples of shape {hdu.shape[1:]}. "
                f"{stacks.ROWS_NOTE}, use as_frames() or give a folder with one in each file."
            )
        else:
            table = assembly.from_columns(_columns(hdu), path, options)
    return dataclasses.replace(table, notes=(*notes, *table.notes))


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


def _choose_hdu(hdus: Any, path: Path, key: str) -> tuple[Any, list[str]]:
    filled = {i: hdu for i, hdu in enumerate(hdus) if hdu.size}
    # TOPCAT and SExtractor put a description before the table, as if it were data.
    described = [i for i, h in filled.items() if h.header.get("VOTMETA") or h.name == "LDAC_IMHEAD"]
    filled = {i: hdu for i, hdu in filled.items() if i not in described}
    if not filled:
        raise InputError(f"{path} holds no image and no table with rows. Copy or save it again.")
    found = listing(f"{i} {hdu.name}".strip() for i, hdu in filled.items())
    matches = [i for i, hdu in filled.items() if key.upper() in ("", str(i), hdu.name.upper())]
    if not matches:
        raise InputError(
            f"{path} has no data in HDU {key}. Set {setting('key')} to one of: {found}."
        )
    hdu, notes = filled[matches[0]], []
    if len(matches) > 1:
        notes.append(
            f"{path}: read HDU {matches[0]} of {found}. For another, set {setting('key')}."
        )
    if path.suffix.lower() == ".gz" or (_is_tiled(hdu) and len(hdu.shape) < 3):
        limits.check_bytes(hdu.size, limits.LOADED_BYTES, path)
    return hdu, notes


def _is_tiled(hdu: Any) -> bool:
    return isinstance(hdu, library().CompImageHDU)


def _without_blank(hdu: Any) -> Any:
    """Astropy would apply ``BLANK`` to floats as it unpacks them. It is for integers alone."""
    if hdu.header["BITPIX"] < 0:
        hdu.header.remove("BLANK", ignore_missing=True)
    return hdu


def _image(hdu: Any, about: FitsMetadata) -> Rows:
    def section(parts: list[slice]) -> list[np.ndarray]:
        with opened(about.path) as hdus:
            return [_without_blank(hdus[about.number]).section[part] for part in parts]

    if _is_tiled(hdu) and len(hdu.shape) > 2:
        stored = fits_images.tiles(section, hdu.shape, hdu.section[(0,) * len(hdu.shape)].dtype)
    else:
        stored = _without_blank(hdu).data
    return fits_images.physical(about.header, stored, hdu.shape)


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


def is_double(table: Table) -> bool:
    """Whether it was read from an image of 64-bit floats."""
    about = table.stack and table.stack.metadata
    return isinstance(about, FitsMetadata) and about.header["BITPIX"] == -64


def write(path: Path, batches: Iterable[np.ndarray], shape: Shape, like: Table | None) -> None:
    """A binary table where the input had columns or IDs, else an image."""
    layout = results.layout_for(shape, like)
    with path.open("wb") as file:
        if like and like.fields:
            _write_table(file, batches, shape[0], layout)
            file.write(bytes(-file.tell() % BLOCK_BYTES))
        else:
            is_like = like is not None and shape in (like.shape, like.shape[:1] * like.is_flat)
            stack = like.stack if like and is_like else None
            _write_image(file, batches, shape, layout.fields[-1].unit, stack)


def _write_image(
    file: IO[bytes], batches: Iterable[np.ndarray], shape: Shape, unit: str, stack: Stack | None
) -> None:
    """Under the input's header and among its other HDUs, if it was a FITS image."""
    fits = library()
    about = stack.metadata if stack and isinstance(stack.metadata, FitsMetadata) else None

    def header_for(is_primary: bool, dtype: np.dtype, shape: Shape) -> Any:
        kind = fits.PrimaryHDU if is_primary else fits.ImageHDU
        header = fits_images.header_like(kind, dtype, shape, about and about.header)
        if unit and not about:
            header["BUNIT"] = _ascii(unit)
        if is_primary:
            header.set("EXTEND", True, after=f"NAXIS{len(shape)}")
        return header

    has_others = about and stack and stack.is_in_counts and about.path.is_file()
    number = about.number if about and has_others else 0
    if about and has_others and number:
        with fits.open(about.path, disable_image_compression=True) as hdus:
            fits_images.copy(hdus[:number], file)
    fits_images.write(file, batches, shape, functools.partial(header_for, number == 0), stack)
    if about and has_others:
        with fits.open(about.path, disable_image_compression=True) as hdus:
            fits_images.copy(hdus[number + 1 :], file)


def _write_table(
    file: IO[bytes], batches: Iterable[np.ndarray], count: int, layout: results.Layout
) -> None:
    fits = library()
    if len(layout.fields) > _MOST_COLUMNS:
        others = layout.others
        layout = results.Layout(
            [*others, Column("value", np.empty(0), role="signal")], (len(others),)
        )
    # Every batch must give a column of text the same width.
    whole = [
        c if c.role == "signal" or not c.is_text else c.replace(cells=_storable(c.cells[:]))
        for c in layout.fields
    ]
    names = distinct_names(_ascii(column.name) for column in layout.fields)
    file.write(fits.PrimaryHDU().header.tostring().encode())
    for number, batch in enumerate(results.filled(batches, layout)):
        columns = [
            _storable(part.cells[:]).astype(c.cells.dtype)
            if c.is_text
            else _storable(part.cells[:])
            for part, c in zip(batch, whole, strict=True)
        ]
        fields = [(n, c.dtype, c.shape[1:]) for n, c in zip(names, columns, strict=True)]
        records = np.rec.fromarrays(columns, dtype=np.dtype(fields))
        if number == 0:
            header = fits.BinTableHDU(records[:1].copy()).header
            header["NAXIS2"] = count
            for i, column in enumerate(layout.fields, 1):
                if column.unit:
                    header[f"TUNIT{i}"] = _ascii(column.unit)
            file.write(header.tostring().encode())
        for name, dtype, _ in fields:
            if dtype == np.uint64:  # Stored as signed, with an offset that the header gives.
                records[name] ^= np.uint64(2**63)
        file.write(records.astype(records.dtype.newbyteorder(">")).tobytes())


def _ascii(name: str) -> str:
    """Short enough for one card of a header."""
    plain = name.encode("unicode_escape").decode()[:60]
    return plain if len(plain) + plain.count("'") <= 64 else plain[:32]  # A quote is stored twice.


def _storable(cells: np.ndarray) -> np.ndarray:
    """In a type that FITS has. Its text is ASCII."""
    if cells.dtype.kind == "U":
        return np.char.encode(cells, "ascii", "backslashreplace")
    if cells.dtype.kind == "f":
        return cells.astype(np.promote_types(cells.dtype, np.float32))
    is_stored = cells.dtype in (np.uint8, np.int16, np.int32, np.uint64)
    return cells if is_stored else cells.astype(np.int64)
