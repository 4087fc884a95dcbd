import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

from scsi_jax.errors import InputError
from scsi_jax.io import as_table, write


def test_a_table_keeps_its_columns(tmp_path):
    ids = np.array([2**63 + 1, 5], np.uint64)
    counts = MaskedColumn([3, 4], mask=[False, True])
    columns = {"objid": ids, "g": [1.5, 2.5], "name": ["a", "bc"], "counts": counts}
    Table(columns).write(tmp_path / "in.fits")
    dataset = as_table(tmp_path / "in.fits")
    assert_array_equal(dataset.values, [[1.5, 3], [2.5, np.nan]])

    write(
        tmp_path / "out.fits", [np.float32([[1, 2]]), np.float32([[3, 4]])], dataset, shape=(2, 2)
    )
    with fits.open(tmp_path / "out.fits") as hdus:
        hdus.verify("exception")
    table = Table.read(tmp_path / "out.fits")
    assert table.colnames == list(columns)
    assert [list(row) for row in table] == [[2**63 + 1, 1, "a", 2], [5, 3, "bc", 4]]


def test_a_column_of_arrays(tmp_path):
    flux = np.arange(30.0).reshape(2, 3, 5)
    Table({"z": [0.5, 1.5], "flux": flux, "sky": 0 * flux}).write(path := tmp_path / "in.fits")
    with pytest.raises(InputError, match=r"data\.columns.*flux \(3, 5\), sky"):
        as_table(path)
    dataset = as_table(path, columns="FLUX")
    write(tmp_path / "out.fits", [-dataset.values], dataset, shape=flux.shape)
    table = Table.read(tmp_path / "out.fits")
    assert_array_equal(table["flux"], -flux)
    assert list(table["z"]) == [0.5, 1.5]


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_images_have_physical_values(tmp_path, name):
    counts = np.array([[0, 40_000, 65_535]] * 2, np.uint16)
    scaled = fits.ImageHDU(np.int16([[1, -9, 3]]), name="SCI")
    scaled.header.update(BSCALE=0.5, BZERO=10, BLANK=-9)
    hdus = [fits.PrimaryHDU(counts), scaled, fits.CompImageHDU(counts)]
    fits.HDUList(hdus).writeto(path := tmp_path / name)
    assert_array_equal(as_table(path).values, counts)
    assert "data.key" in as_table(path).notes[0]
    assert_array_equal(as_table(path, key="sci").values, [[10.5, np.nan, 11.5]])
    assert_array_equal(as_table(path, key="2").values, counts)
    with pytest.raises(InputError, match="0 PRIMARY, 1 SCI"):
        as_table(path, key="7")


def test_a_folder_of_images(tmp_path):
    images = np.arange(60.0).reshape(2, 5, 6)
    for i, image in enumerate(images):
        fits.writeto(tmp_path / f"{i}.fits", image)
    assert_array_equal(as_table(tmp_path).values, images)
    fits.writeto(tmp_path / "2.fits", images[0].T)
    with pytest.raises(InputError, match="mixed sizes"):
        as_table(tmp_path)


def test_spectra_are_binned_by_inverse_variance(tmp_path):
    grid = np.log10(np.geomspace(4000, 6500, 1024))
    loglam = [3.5, grid[0], grid[0] + 1e-5, grid[1], grid[2]]
    table = Table({"LOGLAM": loglam, "FLUX": [9.0, 1, 5, 9, 8], "IVAR": [1.0, 1, 3, 0, 2]})
    table.write(tmp_path / "spec-1-2-3.fits")
    for path in (tmp_path, tmp_path / "spec-1-2-3.fits"):
        assert_array_equal(as_table(path).values[0, :3], [4, np.nan, 8])
    assert_array_equal(as_table(tmp_path, key="filled").values[0, :3], [4, 6, 8])

    table["FLUX",].write(tmp_path / "spec-4-5-6.fits")
    with pytest.raises(InputError, match=r"spec-4-5-6\.fits is not an SDSS spectrum"):
        as_table(tmp_path)


def test_real_spectra_match_the_archive(real_data, tmp_path):
    dataset = as_table(real_data / "quasars" / "fits")
    with np.load(real_data / "quasars" / "sdss.npz") as archive:
        expected = dict(zip(archive["id"], archive["flux"], strict=True))
    for name, flux in zip(dataset.files, dataset.values, strict=True):
        assert np.nanmedian(np.abs(flux / expected[name[5:-5]] - 1)) < 1e-5

    write(tmp_path / "out.fits", [dataset.values], dataset, shape=(6, 1024))
    table = fits.getdata(tmp_path / "out.fits")
    assert tuple(table["file"]) == dataset.files
    assert_allclose(table["flux"], dataset.values)


def test_an_image_of_one_axis_keeps_its_header_and_is_no_picture(tmp_path):
    fits.writeto(source := tmp_path / "in.fits", np.arange(5.0), fits.Header({"OBJECT": "M 31"}))
    write(tmp_path / "out.fits", np.ones((5, 1)), source)
    values, header = fits.getdata(tmp_path / "out.fits", header=True)
    assert (values.tolist(), header["OBJECT"]) == ([1] * 5, "M 31")
    with pytest.raises(InputError, match="cannot hold"):
        write(tmp_path / "out.tif", np.ones((5, 1)), source)


def test_a_table_of_over_999_columns_becomes_one_column_of_arrays(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 1000))
    like = {"name": ["a", "bbb", "cc"], **{f"x{j}": values[:, j] for j in range(1000)}}
    write(tmp_path / "out.fits", np.split(values, 3), like, shape=values.shape)
    table = Table.read(tmp_path / "out.fits")
    assert list(table["name"]) == like["name"]
    assert_array_equal(table["value"], values)
