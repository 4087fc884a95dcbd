"""Frames from TIFF and FITS files, and results like them, against tifffile, Astropy and Pillow."""

import itertools
import tracemalloc

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from scsi_jax import io
from scsi_jax.errors import InputError
from scsi_jax.io import lazy
from scsi_jax.io.formats import tiff_writer

SIZES = {"T": 2, "Z": 5, "C": 6, "Y": 9, "X": 11, "S": 3}


def counts(axes, dtype=np.uint16):
    top = 255 if dtype == np.uint8 else 30_000
    return np.random.default_rng(0).integers(0, top, [SIZES[a] for a in axes]).astype(dtype)


def as_frames(array, axes):
    order = [a for a in axes if a in "TZ"] + [a for a in "YXCS" if a in axes]
    moved = array.transpose([axes.index(a) for a in order])
    return moved.reshape(-1, 9, 11, np.prod([SIZES[a] for a in axes if a in "CS"], dtype=int))


def in_counts(table):
    values = np.asarray(table)
    return values if values.dtype == np.uint8 else values * table.full_scale


def write_halved(path, table):
    """A frame at a time, from the values as a model reads them."""
    values = np.asarray(table) / (510 if table.values.dtype == np.uint8 else 2)
    io.write(path, (frame[None] for frame in values), like=table, shape=values.shape)


def assert_halved(found, array, dtype="f4"):
    assert (found.shape, found.dtype.name) == (array.shape, np.dtype(dtype).name)
    assert_allclose(found, array / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("u1", 255), ("u2", 65535), ("i2", 1), ("u4", 1), ("f4", 1), ("f8", 1)]
)
@pytest.mark.parametrize(
    ("options", "either_way"),
    [
        ({}, "loaded"),
        ({"bigtiff": True, "byteorder": ">"}, "lazy"),
        ({"compression": "zlib", "tile": (16, 16)}, "lazy"),
    ],
    ids=["plain", "big", "tiled"],
    indirect=["either_way"],
)
def test_a_stack_comes_back_in_its_counts(tmp_path, either_way, dtype, scale, options):
    array = counts("ZYX", np.dtype(dtype))
    facts = {"resolution": (4, 5), "resolutionunit": "centimeter", "description": "Exposure 5"}
    tifffile.imwrite(tmp_path / "a.tif", array, metadata=None, **facts, **options)
    table = io.read(tmp_path / "a.tif")
    assert (table.full_scale, table.is_stack, table.pages()) == (scale, True, table)
    assert_allclose(in_counts(table), array[..., None], rtol=1e-6)
    write_halved(tmp_path / "b.tif", table)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert_halved(tiff.asarray(), array, "f8" if dtype == "f8" else "f4")
        page = tiff.pages.first
        assert (page.resolution, page.resolutionunit, page.description) == ((4, 5), 3, "Exposure 5")
    if dtype == "f8":  # which Pillow cannot open
        return
    with Image.open(tmp_path / "b.tif") as image:
        image.seek(4)
        assert_halved(np.asarray(image), array[4])


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_lzw_pages_from_pillow(tmp_path, either_way, dtype):
    first, *others = map(Image.fromarray, array := counts("ZYX", np.dtype(dtype)))
    first.save(tmp_path / "a.tif", save_all=True, append_images=others, compression="tiff_lzw")
    assert_allclose(in_counts(io.read(tmp_path / "a.tif")), array[..., None], rtol=1e-6)


@pytest.mark.parametrize("options", [{"bigtiff": True}, {"byteorder": ">"}])
def test_pillow_finds_each_page(tmp_path, options):
    tifffile.imwrite(
        tmp_path / "a.tif", array := counts("ZYX", np.uint8), photometric="miniswhite", **options
    )
    assert_array_equal(io.read(tmp_path / "a.tif"), array[..., None])


def test_pages_that_were_saved_one_by_one(tmp_path):
    for page in (array := counts("ZYX", np.uint8)):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert_array_equal(io.read(tmp_path / "a.tif"), array[..., None])


@pytest.mark.parametrize("truncate", [False, True], ids=["directories", "one-directory"])
@pytest.mark.parametrize("view", ["as_frames", "planes"])
def test_an_imagej_hyperstack(tmp_path, monkeypatch, either_way, truncate, view):
    array, luts = counts("TZCYX"), [np.full((3, 256), i, np.uint8) for i in range(6)]
    about = {"spacing": 0.5, "finterval": 2.5, "unit": "um", "Info": "µ", "Ranges": (1.0, 9.0) * 6}
    about |= {"Labels": [f"plane {i}" for i in range(60)], "mode": "color"}
    metadata = {"axes": "TZCYX", "LUTs": luts, **about}
    options = {"imagej": True, "resolution": (8, 8), "truncate": truncate, "byteorder": ">"}
    tifffile.imwrite(tmp_path / "a.tif", array, metadata=metadata, **options)
    table = io.read(tmp_path / "a.tif")
    assert_allclose(in_counts(table), as_frames(array, "TZCYX"), rtol=1e-6)
    assert_allclose(in_counts(table.planes()), array.reshape(-1, 9, 11, 1), rtol=1e-6)
    if truncate:
        monkeypatch.setattr(tiff_writer, "_MOST_BYTES", 0)
    write_halved(tmp_path / "b.tif", getattr(table, view)())
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert_halved(tiff.asarray(), array)
        assert (tiff.series[0].axes, len(tiff.pages)) == ("TZCYX", 1 if truncate else 60)
        assert tiff.pages.first.resolution == (8, 8)
        assert {key: tiff.imagej_metadata[key] for key in about} == about
        assert_array_equal(tiff.imagej_metadata["LUTs"], luts)

    write_halved(tmp_path / "c.ome.tif", table)
    with tifffile.TiffFile(tmp_path / "c.ome.tif") as tiff:
        assert_halved(tiff.asarray(), array)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == (0.125, 0.5)


def test_a_colour_table_does_not_change_the_counts(tmp_path):
    green = np.outer([0, 256, 0], np.arange(256)).astype(np.uint16)
    array = counts("YX", np.uint8)
    tifffile.imwrite(
        tmp_path / "a.tif", array, imagej=True, colormap=green, metadata={"Labels": ["a"]}
    )
    table = io.read(tmp_path / "a.tif")
    assert_array_equal(table, array[None, ..., None])
    assert_array_equal(table.pages(), table)
    write_halved(tmp_path / "b.tif", table)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert_halved(tiff.asarray(), array)
        assert_array_equal(tiff.pages.first.colormap, green)
        assert tiff.imagej_metadata["Labels"] in ("a", ["a"])


def test_imagej_colours_become_channels_since_it_has_no_float_rgb(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif",
        array := counts("ZYXS", np.uint8),
        imagej=True,
        metadata={"axes": "ZYXS"},
    )
    write_halved(tmp_path / "b.tif", table := io.read(tmp_path / "a.tif"))
    assert_halved(tifffile.imread(tmp_path / "b.tif"), np.moveaxis(array, -1, 1))
    io.write(tmp_path / "c.tif", np.asarray(table), like=table)
    assert_array_equal(tifffile.imread(tmp_path / "c.tif"), array, strict=True)


@pytest.mark.parametrize(
    "axes", [*("".join(lead) + "YX" for lead in itertools.permutations("TZC")), "CZYXS", "TSYX"]
)
@pytest.mark.parametrize("either_way", ["lazy"], indirect=True)
def test_ome_in_any_order(tmp_path, either_way, axes):
    array, names = counts(axes), list("αβγδεζ")[: 6 if "C" in axes else 1]
    metadata = {"axes": axes, "PhysicalSizeX": 0.25, "SignificantBits": 15}
    metadata["Channel"] = {"Name": names}
    kind = "rgb" if "S" in axes else "minisblack"
    tifffile.imwrite(tmp_path / "a.ome.tif", array, metadata=metadata, photometric=kind)
    table = io.read(tmp_path / "a.ome.tif")
    assert_allclose(in_counts(table), as_frames(array, axes), rtol=1e-6)
    assert_allclose(in_counts(table.pages()).sum(), array.sum(), rtol=1e-5)
    assert len(table.pages()) == array.size // (297 if "S" in axes else 99)
    write_halved(tmp_path / "b.tif", table.planes())
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", axes)
        assert_halved(tiff.asarray(), array)
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["Type"], pixels["PhysicalSizeX"]) == ("float", 0.25)
    assert "SignificantBits" not in pixels
    assert [channel["Name"] for channel in np.atleast_1d(pixels["Channel"])] == names
    write_halved(tmp_path / "c.fits", table)
    assert_halved(fits.getdata(tmp_path / "c.fits"), array)


def test_several_series_and_a_pyramid(tmp_path):
    small, large = counts("ZYX"), np.tile(counts("YX"), (4, 4))
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as tiff:
        tiff.write(small, metadata={"axes": "ZYX", "Name": "well"})
        tiff.write(large, subifds=1, metadata={"Name": "slide"})
        tiff.write(large[::2, ::2], subfiletype=1)
    assert "series 0 of 0 well (5, 9, 11), 1 slide (36, 44)" in io.read(path).notes[0]
    table = io.read(path, key="slide")
    assert "pyramid" in table.notes[1]
    write_halved(tmp_path / "b.ome.tif", table)
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as tiff:
        assert [series.name for series in tiff.series] == ["slide"]
        assert_halved(tiff.asarray(), large)
    with pytest.raises(InputError, match=r"no series 7.*data\.key"):
        io.read(path, key=7)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('SizeZ="5"', 'SizeZ="7"'),
        ("<Image", "<Image<"),
        ('PlaneCount="5"/>', 'PlaneCount="5"><UUID FileName="b.tif">b</UUID></TiffData>'),
    ],
    ids=["interrupted", "damaged", "elsewhere"],
)
def test_ome_that_does_not_describe_the_pages(tmp_path, old, new):
    tifffile.imwrite(
        path := tmp_path / "a.ome.tif", array := counts("ZYX", np.uint8), metadata={"axes": "ZYX"}
    )
    tifffile.imwrite(tmp_path / "b.tif", 0 * array)
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(old, new))
    assert_array_equal(table := io.read(path), array[..., None])
    assert "each page was read as a frame" in table.notes[0]


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"imagej": True, "truncate": True}])
def test_a_stack_that_was_cut_short(tmp_path, either_way, options):
    tifffile.imwrite(path := tmp_path / "a.tif", np.ones((5, 64, 64), np.uint16), **options)
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match="cut short"):
        io.read(path)


@pytest.mark.parametrize("channels", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_any_number_of_channels(tmp_path, channels, name):
    values = np.random.default_rng(0).random((3, 9, 11, channels), np.float32)
    io.write(tmp_path / name, values)
    assert_array_equal(io.read(tmp_path / name), values, strict=True)


def test_only_floats_in_image_formats_are_scaled(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", array := counts("YX", np.uint8))
    table, values = io.read(tmp_path / "a.tif"), array / 255
    io.write(tmp_path / "whole.tif", np.asarray(table), like=table)
    assert_array_equal(tifffile.imread(tmp_path / "whole.tif"), array, strict=True)
    io.write(tmp_path / "squeezed.tif", values, like=table)
    assert_allclose(tifffile.imread(tmp_path / "squeezed.tif"), array, rtol=1e-6)
    io.write(tmp_path / "unit.tif", values, like=table.matched(None).unscaled())
    assert_allclose(tifffile.imread(tmp_path / "unit.tif"), values, rtol=1e-6)
    io.write(tmp_path / "a.npy", values[None, ..., None], like=table)
    assert_array_equal(np.load(tmp_path / "a.npy"), values[None, ..., None])
    io.write(tmp_path / "draws.tif", np.stack([values] * 5), like=table)
    assert_allclose(tifffile.imread(tmp_path / "draws.tif"), [array] * 5, rtol=1e-6)
    assert io.read(tmp_path / "a.tif", missing=0).full_scale == 255


def test_some_frames_keep_the_scale_alone(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", array := counts("ZYX"), imagej=True, metadata={"axes": "ZYX"}
    )
    write_halved(tmp_path / "b.tif", io.read(tmp_path / "a.tif")[::-1])
    assert_halved(tifffile.imread(tmp_path / "b.tif"), array[::-1])


@pytest.mark.parametrize(
    ("axes", "frames"),
    [
        ("YX", (1, 9, 11, 1)),
        ("ZYX", (5, 9, 11, 1)),
        ("YXS", (1, 9, 11, 3)),
        ("ZYXS", (5, 9, 11, 3)),
    ],
)
@pytest.mark.parametrize(("dtype", "scale"), [("u2", 1), ("f4", 1)])
def test_arrays_as_frames(tmp_path, axes, frames, dtype, scale):
    table = io.as_table(array := counts(axes, np.dtype(dtype)))
    assert (table.as_frames().shape, table.as_frames().full_scale) == (frames, scale)
    planes = table.planes()
    assert_array_equal(planes.like(np.asarray(planes)), array)
    for name, reader in {
        "a.npy": np.load,
        "a.tif": tifffile.imread,
        "a.fits": fits.getdata,
    }.items():
        write_halved(tmp_path / name, planes)
        assert_allclose(reader(tmp_path / name), array / 2)


def test_tables_are_not_frames():
    for given in (
        np.ones((100, 3)),
        np.ones((2, 100)),
        dict.fromkeys("abcdefghi", np.arange(9.0) / 7),
    ):
        assert (table := io.as_table(given)).planes() is table
    assert io.as_table(counts("ZYX", np.uint8)).as_frames().full_scale == 255


@pytest.mark.parametrize(
    ("kind", "axes", "either_way"),
    [
        *(("primary", "YX", "lazy"), ("primary", "TZYX", "loaded"), ("extension", "ZYX", "lazy")),
        *(("tiled", "YX", "loaded"), ("tiled", "TZYX", "lazy"), ("gzip", "ZYX", "lazy")),
    ],
    indirect=["either_way"],
)
def test_a_fits_image_keeps_its_header_and_neighbours(tmp_path, either_way, axes, kind):
    array, wcs = counts(axes) + np.uint16(30_000), WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [10, 20], [1e-3, 1e-3]
    header = wcs.to_header()
    header.update(BUNIT="adu", OBJECT="M" * 100, DATAMAX=60_000, HISTORY="flat-fielded")
    make = {"extension": fits.ImageHDU, "tiled": fits.CompImageHDU}.get(kind, fits.PrimaryHDU)
    before = [] if make is fits.PrimaryHDU else [fits.PrimaryHDU(header=fits.Header({"GAIN": 2}))]
    hdus = [*before, make(array, header), fits.CompImageHDU(array // 7, name="DQ")]
    path = tmp_path / ("a.fits.gz" if kind == "gzip" else "a.fits")
    fits.HDUList(hdus).writeto(path, checksum=True)
    assert io.read(path).shape == array.shape
    table = io.read(path).as_frames()
    assert table.full_scale == 1
    assert_array_equal(table, as_frames(array, axes))
    assert_array_equal(table[-1], as_frames(array, axes)[-1])

    write_halved(tmp_path / "b.fits", table)
    with fits.open(tmp_path / "b.fits", checksum=True) as found:
        found.verify("exception")
        image = found[len(before)]
        assert_halved(image.data, array)
        assert all(image.header[key] == header[key] for key in ("CRVAL2", "CTYPE1", "OBJECT"))
        assert (image.header["BUNIT"], image.header["HISTORY"][0]) == ("adu", "flat-fielded")
        assert not {"BZERO", "CHECKSUM", "DATAMAX"} & set(image.header)
        assert_array_equal(found["DQ"].data, array // 7)
        assert not before or found[0].header["GAIN"] == 2
    write_halved(tmp_path / "alone.fits", table.unscaled())
    with fits.open(tmp_path / "alone.fits") as (image,):
        assert_halved(image.data, array)
    for like in (table, io.read(path)):
        write_halved(tmp_path / "b.tif", like)
        assert_halved(tifffile.imread(tmp_path / "b.tif"), array)
    io.write(tmp_path / "whole.fits", array, like=table if axes == "YX" else io.read(path))
    assert_array_equal(fits.getdata(tmp_path / "whole.fits"), array, strict=True)


@pytest.mark.parametrize("make", [fits.ImageHDU, fits.CompImageHDU])
def test_blank_pixels_stay_missing(tmp_path, either_way, make):
    stored = counts("ZYX", np.int16)
    stored[1, 2, 3] = -9
    (image := make(stored)).header.update(BSCALE=0.5, BZERO=10, BLANK=-9)
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(tmp_path / "a.fits")
    write_halved(tmp_path / "b.fits", io.read(tmp_path / "a.fits").as_frames())
    expected = np.where(stored == -9, np.nan, stored / 2 + 10)
    assert_halved(fits.getdata(tmp_path / "b.fits"), expected)
    assert "BLANK" not in fits.getheader(tmp_path / "b.fits", 1)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.fits"])
def test_memory_is_flat_in_the_length_of_a_stack(tmp_path, monkeypatch, name):
    monkeypatch.setattr(lazy, "SMALL_BYTES", 0)

    def peak(count):
        array, path = np.ones((2, count, 192, 192), np.uint16), tmp_path / f"{count}{name}"
        if name.endswith("fits"):
            fits.writeto(path, array)
        else:
            tifffile.imwrite(path, array, metadata={"axes": "CZYX"}, compression="zlib")
        tracemalloc.start()
        table = io.read(path).planes()
        io.write(tmp_path / name, lazy.blocks(table.values, 1), like=table, shape=table.shape)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(30) < 1.3 * peak(3)


def test_a_frame_of_16k_by_16k_opens(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", shape=(2**14, 2**14), dtype=np.uint16)
    assert io.read(tmp_path / "a.tif").shape == (1, 2**14, 2**14, 1)


def test_pillows_own_limit_does_not_apply(tmp_path, monkeypatch):
    Image.fromarray(array := counts("YX", np.uint8)).save(
        tmp_path / "a.tif", compression="tiff_lzw"
    )
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert_array_equal(io.read(tmp_path / "a.tif")[0, ..., 0], array)
    assert Image.MAX_IMAGE_PIXELS == 10
