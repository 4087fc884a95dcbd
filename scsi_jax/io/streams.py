"""Text that may be compressed. It is unpacked as it is read, and never to disk."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scsi_jax.errors import InputError
from scsi_jax.io import limits
from scsi_jax.io.options import listing

_LIBRARIES: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY", ".xz": rb"\xfd7zXZ"}

SUFFIXES = tuple(_LIBRARIES)


def plain_name(path: Path) -> str:
    """The name without ``.gz`` or the like."""
    return path.stem if path.suffix.lower() in (*SUFFIXES, ".zip") else path.name


@contextmanager
def opened(path: Path, encoding: str | None = None) -> Iterator[Any]:
    """The unpacked bytes, or their text if an encoding is given."""
    with _binary(path) as file:
        yield file if encoding is None else io.TextIOWrapper(file, encoding, newline="")


def _binary(path: Path) -> Any:
    """Browsers unpack a download and keep its name, so the first bytes decide."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", n)]
            if len(names) != 1:
                raise InputError(f"{path} holds {listing(names) or 'nothing'}. Unpack one table.")
            return archive.open(names[0])
    with path.open("rb") as file:
        start = file.read(8)
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return _LIBRARIES[suffix].open(path, "rb")
    return path.open("rb")


def check_size(path: Path, limit: int) -> None:
    """Count the unpacked bytes, since the size that an archive states may be false."""
    limits.check_bytes(path.stat().st_size, limit, path)
    with opened(path) as file:
        size = 0
        while not isinstance(file, io.BufferedReader) and (block := file.read(2**22)):
            size += len(block)
            limits.check_bytes(size, limit, f"{path}, unpacked,")


def check_if_packed(path: Path, limit: int) -> None:
    """`check_size` for an archive under any name. A plain file may be of any size."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:  # which reads no more than is stated
            size = sum(entry.file_size for entry in archive.infolist())
        limits.check_bytes(size, limit, f"{path}, unpacked,")
    elif any(re.match(signature, start) for signature in _SIGNATURES.values()):
        check_size(path, limit)


def created(path: Path) -> Any:
    """A new file of UTF-8 text, compressed if its name says so."""
    library = _LIBRARIES.get(path.suffix.lower(), io)
    return library.open(path, "wt", encoding="utf-8", newline="")
