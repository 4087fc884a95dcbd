"""Images that lie one after another behind a header, as in NIfTI and MRC, perhaps compressed."""

import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from scsi_jax.errors import InputError, require_disk
from scsi_jax.io import lazy, limits, streams
from scsi_jax.io.formats.pillow import Pixels
from scsi_jax.io.stacks import Stack
from scsi_jax.spaces.shapes import Shape

_BYTES_AT_ONCE = 2**20


def decoder(path: Path, start: int, shape: Shape, dtype: np.dtype) -> Callable[[int], Pixels]:
    """What reads the page of a number, in an array whose values begin at the byte ``start``.

    The file is first shown to be whole. A compressed one is unpacked once, since it cannot be
    entered in the middle.
    """
    limits.check_shape((math.prod(shape[:-2]), *shape[-2:]), path)
    page_bytes, lock = math.prod(shape[-2:]) * dtype.itemsize, threading.Lock()
    needed = start + math.prod(shape) * dtype.itemsize
    file = _unpacked(path, needed) if streams.is_compressed(path) else path.open("rb")

    def decode(number: int) -> Pixels:
        with lock:
            file.seek(start + number * page_bytes)
            return np.frombuffer(file.read(page_bytes), dtype).reshape(*shape[-2:], 1)

    weakref.finalize(decode, file.close)
    if (size := file.seek(0, 2)) < needed:
        raise InputError(
            f"{path} is cut short: its header describes {shape} values of {dtype.name}, which take "
            f"{needed:,} bytes, and {size:,} are there. Copy or save it again."
        )
    return decode


def _unpacked(path: Path, size: int) -> IO[bytes]:
    limits.check_bytes(size, limits.UNPACKED_BYTES, f"{path}, unpacked,", "Unpack it first")
    if size > lazy.SMALL_BYTES:
        require_disk(f"{path}, unpacked,", size, remedy="Unpack it first, or set TMPDIR")
    copy = tempfile.SpooledTemporaryFile(max(lazy.SMALL_BYTES, 1))  # noqa: SIM115
    with streams.opened(path) as file:
        # The checksum is tested by the read that finds the end.
        while copy.tell() <= size and (block := file.read(_BYTES_AT_ONCE)):
            copy.write(block)
    return copy


@contextmanager
def created(path: Path) -> Iterator[IO[bytes]]:
    """A new file to fill in any order. It is compressed afterwards if its name says so."""
    if path.suffix.lower() not in streams.SUFFIXES:
        with path.open("wb") as file:
            yield file
        return
    with tempfile.TemporaryFile(dir=path.parent) as file:
        yield file
        file.seek(0)
        with streams.packed(path) as packed:
            shutil.copyfileobj(file, packed, _BYTES_AT_ONCE)


def fill(
    file: IO[bytes], stack: Stack, planes: Iterator[tuple[Shape, np.ndarray]], dtype: np.dtype
) -> None:
    """Write `Stack.located` planes in the order C, T, Z, from the file's position on."""
    start, counts = file.tell(), [stack.lengths[axis] for axis in "CTZ"]
    for (time, channel, depth), plane in planes:
        number = int(np.ravel_multi_index((channel, time, depth), counts))
        file.seek(start + number * plane.size * dtype.itemsize)
        file.write(np.ascontiguousarray(plane, dtype).data)
