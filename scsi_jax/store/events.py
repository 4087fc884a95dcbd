"""TensorBoard's event files, for scalars.

Writing them here is quicker than importing a writer, which imports PyTorch if it finds it. And a
writer's background thread dies on a full disk, after which training waits for it for ever.
"""

import struct
import time
from collections.abc import Mapping
from pathlib import Path

from scsi_jax.store.atomic import append

# The numbers of the fields in TensorFlow's event.proto and summary.proto.
_WALL_TIME, _STEP, _FILE_VERSION, _SUMMARY, _SESSION_LOG = 1, 2, 3, 5, 7
_VALUE, _TAG, _SIMPLE_VALUE, _STATUS, _START = 1, 1, 2, 1, 1
_VARINT, _DOUBLE, _BYTES, _FLOAT = 0, 1, 2, 5


def _varint(n: int) -> bytes:
    return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + _varint(n >> 7)


def _field(number: int, content: bytes, kind: int = _BYTES) -> bytes:
    length = _varint(len(content)) if kind == _BYTES else b""
    return _varint(number << 3 | kind) + length + content


def _with_checksum(content: bytes) -> bytes:
    """Followed by its masked CRC-32C, as in a TFRecord."""
    crc = 0xFFFFFFFF
    for byte in content:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    crc ^= 0xFFFFFFFF
    return content + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)


class EventFile:
    """A new file in ``folder``, which hides what earlier ones hold from ``first_step`` on."""

    def __init__(self, folder: Path, first_step: int):
        folder.mkdir(exist_ok=True)
        self._path = folder / f"events.out.tfevents.{time.time():.6f}"
        self._write(0, _field(_FILE_VERSION, b"brain.Event:2"))
        self._write(first_step, _field(_SESSION_LOG, _field(_STATUS, _varint(_START), _VARINT)))

    def add(self, step: int, scalars: Mapping[str, float]) -> None:
        values = (
            _field(_TAG, tag.encode()) + _field(_SIMPLE_VALUE, struct.pack("<f", value), _FLOAT)
            for tag, value in scalars.items()
        )
        self._write(step, _field(_SUMMARY, b"".join(_field(_VALUE, value) for value in values)))

    def _write(self, step: int, content: bytes) -> None:
        now = _field(_WALL_TIME, struct.pack("<d", time.time()), _DOUBLE)
        event = now + _field(_STEP, _varint(step), _VARINT) + content
        append(self._path, _with_checksum(struct.pack("<Q", len(event))) + _with_checksum(event))
