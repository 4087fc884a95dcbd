import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from scsi_jax.errors import InputError
from scsi_jax.io import as_table, write

VALUES = np.arange(12.0).reshape(4, 3) / 2


def test_a_nested_dataset_keeps_its_name_and_ids(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("run/flux", data=VALUES, compression="gzip")
        file["run/object"] = ["a", "b", "ç", "d"]
        file["wavelength"] = [1.0, 2, 3]
        file["gain"] = 2.0
    dataset = as_table(tmp_path / "in.h5")
    assert "read the array run/flux" in dataset.notes[0]
    write(tmp_path / "out.h5", [2 * dataset.values], dataset, shape=VALUES.shape)
    with h5py.File(tmp_path / "out.h5") as file:
        assert_array_equal(file["run/flux"], 2 * VALUES)
        assert list(file["run/object"].asstr()) == ["a", "b", "ç", "d"]
    h5py.File(tmp_path / "in.h5", "w").close()  # Fails if the input is still open.


def test_a_key_picks_a_dataset_or_a_group_of_columns(tmp_path):
    with h5py.File(path := tmp_path / "a.hdf5", "w") as file:
        file["a"], file["b"] = VALUES, -VALUES
        file["table/x"], file["table/y"], file["table/id"] = VALUES.T
        file["records"] = np.array([(7, 1.5)], [("id", int), ("x", float)])
    assert_array_equal(as_table(path, key="/b").values, -VALUES)
    assert_array_equal(as_table(path, key="table").values, VALUES[:, :2])
    assert as_table(path, key="records").columns == ("x",)
    for key in ("", "c"):
        with pytest.raises(InputError, match=r"data\.key.*a \(4, 3\), b"):
            as_table(path, key=key)


def test_other_files_are_not_followed(tmp_path):
    (tmp_path / "raw").write_bytes(bytes(8))
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["a"] = VALUES
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "a")
        file.create_dataset("raw", (4, 2), "u1", external=[(tmp_path / "raw", 0, 8)])
    with pytest.raises(InputError, match="no arrays"):
        as_table(tmp_path / "a.h5")


@pytest.mark.parametrize("shape", [(2, 10**5, 10**5), (10**13, 2)])
def test_a_small_file_that_declares_a_huge_array(tmp_path, shape):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", shape, "f4", chunks=True)
    with pytest.raises(InputError, match="past the limit"):
        as_table(tmp_path / "a.h5")
