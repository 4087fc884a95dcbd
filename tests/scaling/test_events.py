import struct

import pytest
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.record_writer import masked_crc32c

from scsi_jax.store.events import EventFile

pytestmark = pytest.mark.brief


def read(file):
    rest = file.read_bytes()
    while rest:
        length, checksum = struct.unpack("<QI", rest[:12])
        assert checksum == masked_crc32c(rest[:8])
        record, rest = rest[12 : 12 + length], rest[12 + length :]
        assert struct.unpack("<I", rest[:4]) == (masked_crc32c(record),)
        rest = rest[4:]
        yield Event.FromString(record)


def test_tensorboards_own_definitions_read_the_log(tmp_path):
    EventFile(tmp_path / "logs", 128).add(300_000, {"loss": 0.25, "norm" * 40: -3.0})
    (file,) = (tmp_path / "logs").glob("events.out.tfevents.*")
    version, start, scalars = read(file)
    assert version.file_version == "brain.Event:2"
    assert (start.step, start.session_log.status) == (128, SessionLog.START)
    assert scalars.step == 300_000
    assert scalars.wall_time >= version.wall_time > 0
    found = {value.tag: value.simple_value for value in scalars.summary.value}
    assert found == {"loss": 0.25, "norm" * 40: -3.0}
