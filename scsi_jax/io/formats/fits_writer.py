"""Writing FITS batch by batch: Astropy makes the headers, and the values are streamed."""

import math
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from scsi_jax.io.columns.column import distinct_names
from scsi_jax.io.formats.fits import FitsMetadata, library
from scsi_jax.io.lazy import blocks
from scsi_jax.io.results import Results
from scsi_jax.io.table import named

_BLOCK_BYTES = 2880  # Each HDU is padded to a multiple of this.
_MOST_COLUMNS = 999
_COPIED_BYTES = 2**24
_OF_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM"
    r"|DATAM(IN|AX)"
)


def write(path: Path, results: Results) -> None:
    """A binary table where the input had columns or IDs, else an image among the input's HDUs."""
    stack = results.stack
    about = stack.metadata if stack and isinstance(stack.metadata, FitsMetadata) else None
    source = about if about and stack and stack.is_in_counts and about.path.is_file() else None
    with path.open("wb") as file:
        if source:
            _copy(source.path, slice(source.number), file)
        if results.like.fields:
            _write_table(file, results)
        else:
            _write_image(file, results, about and about.header)
        file.write(bytes(-file.tell() % _BLOCK_BYTES))
        if source:
            _copy(source.path, slice(source.number + 1, None), file)


def _copy(path: Path, numbers: slice, file: IO[bytes]) -> None:
    """These HDUs byte for byte, so that their scaling, compression and checksums hold."""
    with library().open(path, disable_image_compression=True) as hdus:
        for place in (hdu.fileinfo() for hdu in hdus[numbers]):
            end = place["datLoc"] + place["datSpan"]
            place["file"].seek(place["hdrLoc"])
            for start in range(place["hdrLoc"], end, _COPIED_BYTES):
                size = min(_COPIED_BYTES, end - start)
                file.write(place["file"].read(size).ljust(size, b"\0"))


def _write_image(file: IO[bytes], results: Results, old: Any) -> None:
    """One HDU, with the cards of the header ``old`` that are not about its storage."""
    fits, stack, source = library(), results.stack, results.like.stack
    results = results.in_counts(bool(source and source.is_double))
    kept = (np.uint8, np.float32, *((np.int16, np.uint16, np.int32, np.int64) if stack else ()))
    dtype = results.dtype if results.dtype in kept else np.dtype(float)
    shape, is_primary = stack.shape if stack else results.shape, not file.tell()
    kind = fits.PrimaryHDU if is_primary else fits.ImageHDU
    header = kind(np.zeros((1,) * len(shape), dtype)).header
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(reversed(shape), 1)})
    for card in old.copy().cards if old else ():
        if not _OF_STORAGE.fullmatch(card.keyword):
            card.verify("silentfix+ignore")
            header.append(card, end=True)
    if not old and (unit := results.layout()[0][-1].unit):
        header["BUNIT"] = _ascii(unit)
    if is_primary:
        header.set("EXTEND", True, after=f"NAXIS{len(shape)}")
    file.write(header.tostring().encode())
    start = file.tell()
    for number, values in stack.pages(results.batches) if stack else enumerate(results.batches):
        if stack:
            file.seek(start + number * values.size * dtype.itemsize)
        for part in blocks(np.ravel(values)):
            file.write(_big_endian(part.astype(dtype)).tobytes())
    file.seek(start + math.prod(shape) * dtype.itemsize)


def _write_table(file: IO[bytes], results: Results) -> None:
    fits, (fields, _) = library(), results.layout()
    if len(fields) > _MOST_COLUMNS:
        others = [column for column in fields if column.role != "signal"]
        results = results._replace(
            like=named(np.broadcast_to(0, results.shape), ["value"], None, others)
        )
        fields = results.layout()[0]
    # Every batch must give a column of text the same width.
    widths = [_storable(c.cells[:]).dtype if c.is_text else None for c in fields]
    names = distinct_names(_ascii(column.name) for column in fields)
    file.write(fits.PrimaryHDU().header.tostring().encode())
    for number, batch in enumerate(results.columns()):
        pairs = zip(batch, widths, strict=True)
        columns = [np.asarray(_storable(column.cells[:]), width) for column, width in pairs]
        if number == 0:
            header = fits.BinTableHDU(_records(names, [cells[:1] for cells in columns])).header
            header["NAXIS2"] = results.shape[0]
            header.update({f"TUNIT{i}": _ascii(c.unit) for i, c in enumerate(fields, 1) if c.unit})
            file.write(header.tostring().encode())
        file.write(_records(names, list(map(_big_endian, columns))).tobytes())


def _records(names: list[str], columns: list[np.ndarray]) -> np.ndarray:
    dtype = [(name, c.dtype, c.shape[1:]) for name, c in zip(names, columns, strict=True)]
    return np.rec.fromarrays(columns, dtype=np.dtype(dtype))


def _big_endian(values: np.ndarray) -> np.ndarray:
    """Unsigned numbers wider than a byte are stored as signed, with an offset in the header."""
    if values.dtype.kind == "u" and values.itemsize > 1:
        values = values ^ values.dtype.type(2 ** (8 * values.itemsize - 1))
    return values.astype(values.dtype.newbyteorder(">"))


def _ascii(name: str) -> str:
    """In ASCII, and short enough for one card of a header."""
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
