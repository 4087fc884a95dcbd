"""The pixels of a FITS image, and new images under its header."""

import itertools
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Int

from scsi_jax.io.lazy import LazyRows
from scsi_jax.io.stacks import Stack
from scsi_jax.spaces.shapes import Shape

BLOCK_BYTES = 2880

_VALUES_AT_ONCE = 2**22
_COPIED_BYTES = 2**24
_OF_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM"
    r"|DATAM(IN|AX)"
)


class FitsMetadata(NamedTuple):
    """The header of an image, and the position of its HDU in the file."""

    header: Any
    path: Path
    number: int


def physical(header: Any, stored: Any, shape: Shape) -> LazyRows:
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
        return physical(header, stored.reshape(new), new)

    return LazyRows(shape, dtype, fetch, reshape if hasattr(stored, "reshape") else None)


def tiles(section: Callable[[list[Any]], list[np.ndarray]], shape: Shape, dtype: Any) -> LazyRows:
    """The unscaled pixels of a compressed image, of which ``section`` unpacks some parts."""

    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        return np.concatenate(section([slice(int(run[0]), int(run[-1]) + 1) for run in runs]))

    return LazyRows(shape, np.dtype(dtype), fetch)


def write(
    file: IO[bytes],
    batches: Iterable[np.ndarray],
    shape: Shape,
    header_for: Callable[[np.dtype, Shape], Any],
    stack: Stack | None,
) -> None:
    """One HDU, in the shape of ``stack`` if the results came from one."""
    first = next(batches := iter(batches))
    dtype, batches = first.dtype, itertools.chain([first], batches)
    del first
    kept = (np.uint8, np.float32, *((np.int16, np.uint16, np.int32, np.int64) if stack else ()))
    dtype = dtype if dtype in kept else np.dtype(float)
    file.write(header_for(dtype, stack.shape if stack else shape).tostring().encode())
    start = file.tell()
    if stack:
        for number, page in stack.pages(batches):
            file.seek(start + number * page.size * dtype.itemsize)
            _write_values(file, page, dtype)
    else:
        for batch in batches:
            _write_values(file, batch, dtype)
    file.seek(start + math.prod(shape) * dtype.itemsize)
    file.write(bytes(-file.tell() % BLOCK_BYTES))


def _write_values(file: IO[bytes], values: np.ndarray, dtype: np.dtype) -> None:
    flat = np.ravel(values)
    for start in range(0, len(flat), _VALUES_AT_ONCE):
        part = flat[start : start + _VALUES_AT_ONCE]
        # Unsigned numbers are stored as signed, with an offset that the header gives.
        part = part ^ np.uint16(2**15) if dtype == np.uint16 else part
        file.write(part.astype(dtype.newbyteorder(">")).tobytes())


def header_like(kind: Any, dtype: np.dtype, shape: Shape, old: Any = None) -> Any:
    """That of an HDU of this class, with the cards of ``old`` that are not about its storage."""
    header = kind(np.zeros((1,) * len(shape), dtype)).header
    for axis, length in enumerate(reversed(shape), 1):
        header[f"NAXIS{axis}"] = length
    for card in old.copy().cards if old else ():
        if not _OF_STORAGE.fullmatch(card.keyword):
            card.verify("silentfix+ignore")
            header.append(card, end=True)
    return header


def copy(hdus: Iterable[Any], file: IO[bytes]) -> None:
    """These HDUs byte for byte, so that their scaling, compression and checksums hold."""
    for hdu in hdus:
        place = hdu.fileinfo()
        end = place["datLoc"] + place["datSpan"]
        place["file"].seek(place["hdrLoc"])
        for start in range(place["hdrLoc"], end, _COPIED_BYTES):
            size = min(_COPIED_BYTES, end - start)
            file.write(place["file"].read(size).ljust(size, b"\0"))
