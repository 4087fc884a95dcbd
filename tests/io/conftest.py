import pytest

from scsi_jax import io
from scsi_jax.io import lazy


@pytest.fixture
def read_text(tmp_path):
    """Reads a text as a file of this name, with no warnings about its values."""

    def read(text, name="table.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return io.as_table(tmp_path / name, **options)

    return read


@pytest.fixture(params=["loaded", "lazy"])
def either_way(request, monkeypatch):
    if request.param == "lazy":
        monkeypatch.setattr(lazy, "SMALL_BYTES", 0)
