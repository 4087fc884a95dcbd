"""fastMRI's layout of HDF5."""

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import scsi_jax as scsi
from scsi_jax import io

HEADER = b"""<?xml version="1.0" encoding="utf-8"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding><reconSpace>
<matrixSize><x>10</x><y>8</y><z>1</z></matrixSize>
<fieldOfView_mm><x>5</x><y>6</y><z>4.5</z></fieldOfView_mm>
</reconSpace></encoding></ismrmrdHeader>"""


def scan(path, shape=(3, 4, 20, 12), header=HEADER, **arrays):
    kspace = np.random.default_rng(0).normal(size=(*shape, 2)).astype("f4").view("c8")[..., 0]
    with h5py.File(path, "w") as file:
        file.update({"kspace": kspace, "ismrmrd_header": header, **arrays})
        file.attrs.update(acquisition="CORPD_FBK", max=1.0)
    return kspace


@pytest.mark.parametrize(("shape", "axes"), [((3, 20, 12), "Z 3"), ((3, 4, 20, 12), "Z 3, C 4")])
def test_k_space_is_read_as_complex(tmp_path, either_way, shape, axes):
    kspace = scan(path := tmp_path / "a.h5", shape, mask=np.arange(12) % 2 == 0)
    table = scsi.read(path)
    assert_array_equal(table, np.moveaxis(kspace, 1, -1) if len(shape) == 4 else kspace)
    assert f"Axes in the file: {axes}, Y 20, X 12." in scsi.describe(table)
    assert f"magnitude up to {np.abs(kspace).max():.6g}" in scsi.describe(table)
    assert_array_equal(scsi.read(path, key="mask")[:, 0], np.arange(12) % 2 == 0)


def test_a_folder_gives_the_slices_of_its_commonest_shape(tmp_path):
    first, second = scan(tmp_path / "a.h5"), scan(tmp_path / "c.h5", (2, 4, 20, 12))
    scan(tmp_path / "b.h5", (3, 4, 20, 14))
    with pytest.warns(UserWarning, match=r"skipped b\.h5"):
        assert_array_equal(scsi.read(tmp_path), np.moveaxis(np.r_[first, second], 1, -1))
    (tmp_path / "c.h5").write_bytes((tmp_path / "c.h5").read_bytes()[:2000])
    with pytest.raises(scsi.InputError, match=r"c\.h5"):
        scsi.read(tmp_path)


def test_a_reconstruction_is_a_stack(tmp_path, either_way):
    images = np.random.default_rng(0).random((3, 10, 8), "f4")
    scan(path := tmp_path / "a.h5", reconstruction_rss=images)
    with pytest.raises(scsi.InputError, match=r"set key .* to reconstruction_rss"):
        io.as_table(path)
    table = io.as_table(path, key="reconstruction_rss")
    assert table.voxel_sizes == {"Y": (0.5, "mm"), "X": (0.75, "mm")}
    for name in ("b.h5", "b.nii"):
        io.write(tmp_path / name, images[..., None] / 2, like=table.as_frames())
    with h5py.File(tmp_path / "b.h5") as file:
        assert_array_equal(file["reconstruction_rss"], images / 2)
        assert file["ismrmrd_header"][()] == HEADER
        assert dict(file.attrs) == {"acquisition": "CORPD_FBK"}
    assert io.read(tmp_path / "b.h5").voxel_sizes == table.voxel_sizes
    assert_array_equal((volume := nibabel.load(tmp_path / "b.nii")).get_fdata(), images.T / 2)
    assert volume.header.get_zooms() == (0.75, 0.5, 1)


def test_a_damaged_header_costs_only_the_voxel_sizes(tmp_path):
    scan(tmp_path / "a.h5", header=HEADER[:150], reconstruction_esc=np.ones((3, 10, 8)))
    assert io.read(tmp_path / "a.h5", key="reconstruction_esc").voxel_sizes == {}


def test_k_space_with_further_axes_is_refused(tmp_path):
    scan(tmp_path / "a.h5", (2, 3, 4, 20, 12))
    with pytest.raises(scsi.InputError, match="unclear axes"):
        io.read(tmp_path / "a.h5")
