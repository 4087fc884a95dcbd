import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scsi_jax import io
from scsi_jax.errors import InputError
from scsi_jax.io import registry


def test_a_format_is_two_functions_and_a_row(tmp_path, monkeypatch):
    def read(path, options):
        return io.Table(np.fromfile(path).reshape(-1, 2), path)

    def write(path, results):
        path.write_bytes(b"".join(batch.tobytes() for batch in results.batches))

    pairs = registry.Format(".xy", read, write, room=(lambda shape: shape[1:] == (2,), "pairs"))
    monkeypatch.setattr(registry, "FORMATS", (*registry.FORMATS, pairs))
    io.write(path := tmp_path / "a.xy", np.array([[1.5, -99], [3, 4]]))
    assert_array_equal(io.read(path, missing=-99), [[1.5, np.nan], [3, 4]])
    with pytest.raises(InputError, match="holds pairs"):
        io.check_output(path, (4, 3))
    path.write_bytes(path.read_bytes()[:24])
    with pytest.raises(InputError, match=r"a\.xy cannot be read as a \.xy file"):
        io.read(path)
