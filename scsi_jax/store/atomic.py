"""Files that appear whole or not at all, and that are read back only if they are whole."""

import errno
import os
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from scsi_jax.errors import DiskFullError, InputError

DRAFT = ".partial-scsi-"
"""How the name of a draft's folder starts."""

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_MOST_BYTES = 64 * 2**30


def is_disk_full(error: OSError) -> bool:
    return error.errno in _NO_ROOM


@contextmanager
def saving(path: Path) -> Iterator[None]:
    """Report a full disk with the path and the remedy."""
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise DiskFullError(error.errno, os.strerror(error.errno or 0), str(path)) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path at which to make a file or folder. On success it is renamed to ``path``."""
    target = path.resolve()
    with saving(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=DRAFT, dir=target.parent) as folder:
            draft = Path(folder, path.name or target.name)
            yield draft
            if draft.is_file():
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())  # or a power cut could leave the name without contents
            if target.exists():
                with suppress(OSError):  # A network drive or a memory stick may have no modes.
                    shutil.copymode(target, draft)
            if target.is_dir():
                target.rmdir()
            draft.replace(target)


def append(path: Path, content: bytes) -> None:
    """Add all of it to a file, or none."""
    size = path.stat().st_size if path.exists() else None
    with saving(path):
        try:
            with path.open("ab") as file:
                file.write(content)
        except OSError:
            if path.is_file():
                path.unlink() if size is None else os.truncate(path, size)
            raise


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Those of an ``.npz`` file that we wrote. Damage to any byte that counts is a `ValueError`."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            entries = stored.zip.infolist()
            if sum(entry.file_size for entry in entries) > _MOST_BYTES:
                raise InputError(f"{path} unpacks to more than 64 GiB, so it is not a model.")
            # NumPy checks a sum only if it reads to the end, and ZIP never counts its entries.
            file.seek(-12, os.SEEK_END)
            (count,) = struct.unpack("<H", file.read(2))
            if count != len({entry.filename for entry in entries}) or stored.zip.testzip():
                raise ValueError("its contents have changed")
            return dict(stored)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # ZIP, zlib and NumPy each raise their own kinds
        raise ValueError(str(error) or type(error).__name__) from error
