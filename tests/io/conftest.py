import pytest

from scsi_jax.io import files
from scsi_jax.io.options import ReadOptions


@pytest.fixture
def read_text(tmp_path):
    """Reads a text as a file of this name, with no warnings about its values."""

    def read(text, name="table.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return files.read(tmp_path / name, ReadOptions(**options))

    return read
