"""Files that may be compressed, as bytes or text. They are unpacked as they are read."""

import bz2
import gzip
import io
import json
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from scsi_jax.errors import InputError
from scsi_jax.io import limits
from scsi_jax.io.options import listing, setting

_LIBRARIES: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_SIGNATURES = {".gz": rb"\x1f\x8b", ".bz2": rb"BZh\d1AY", ".xz": rb"\xfd7zXZ"}

SUFFIXES = tuple(_LIBRARIES)


def plain_name(path: Path) -> str:
    """The name without ``.gz`` or the like."""
    return path.stem if path.suffix.lower() in (*_LIBRARIES, ".zip") else path.name


@contextmanager
def opened(path: Path, encoding: str | None = None) -> Iterator[Any]:
    """The unpacked bytes, or their text if an encoding is given."""
    with _binary(path) as file:
        yield file if encoding is None else io.TextIOWrapper(file, encoding, newline="")


def _binary(path: Path) -> Any:
    """Browsers unpack a download and keep its name, so the first bytes decide."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\.", n)]
            if len(names) != 1:
                raise InputError(
                    f"{path} is an archive of {listing(names) or 'nothing'}. Unpack one table, or "
                    "end the name with .xlsx if it is a workbook."
                )
            return archive.open(names[0])
    suffix = next((suffix for suffix, sign in _SIGNATURES.items() if re.match(sign, start)), "")
    return _LIBRARIES.get(suffix, io).open(path, "rb")


def is_compressed(path: Path) -> bool:
    with opened(path) as file:
        return not isinstance(file, io.BufferedReader)


def check_size(path: Path, limit: int, if_compressed: bool = False) -> None:
    """Count the unpacked bytes, since the size that an archive states may be false."""
    limits.check_bytes(0 if if_compressed else path.stat().st_size, limit, path)
    with opened(path) as file:
        size = 0
        while not isinstance(file, io.BufferedReader) and (block := file.read(2**22)):
            size += len(block)
            limits.check_bytes(size, limit, f"{path}, unpacked,")


def detect_encoding(path: Path, given: str, notes: list[str]) -> str:
    """The UTF that the first bytes show, or else that of Windows, which adds a note."""
    with opened(path) as file:
        start = file.read(4096)
    utf = json.detect_encoding(start)
    if not given and utf == "utf-8" and b"\0" in start:
        raise InputError(
            f"{path} is not text. If it is a workbook or an archive, save the table as CSV. If it "
            f"is UTF-16, set {setting('encoding')}."
        )
    for encoding in [given] if given else [utf, "cp1252", "latin-1"][: 3 if utf == "utf-8" else 1]:
        with suppress(UnicodeError, LookupError), opened(path, encoding) as file:
            while file.read(2**20):
                pass
            if encoding not in (given, utf):
                notes.append(
                    f"{path} is not UTF-8, and was read as {encoding}. If names or IDs look wrong, "
                    f"set {setting('encoding')}."
                )
            return encoding
    raise InputError(
        f"{path} is not {encoding} text. Set {setting('encoding')} to a name such as utf-8 or "
        "cp1252."
    )


def packed(path: Path) -> Any:
    """A new file of bytes, compressed as its name says. More effort gains little on floats."""
    return _LIBRARIES[path.suffix.lower()].open(path, "wb", compresslevel=1)


def created(path: Path) -> Any:
    """A new file of UTF-8 text, compressed if its name says so."""
    return _LIBRARIES.get(path.suffix.lower(), io).open(path, "wt", encoding="utf-8", newline="")
