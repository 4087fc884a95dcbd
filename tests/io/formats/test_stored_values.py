"""A file's values do not depend on its depth, its codec, or the way in which it is given."""

import io
import struct
import zlib

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import scsi_jax as scsi


def ramp(dtype, shape=(8, 16)):
    values = np.arange(np.prod(shape)).reshape(shape) % 251
    if dtype == "?":
        return values % 3 == 0
    offset = {"i1": -100, "i2": -300, "i4": 2**30, "u4": 2**31, "f8": 2_460_000.001}.get(dtype, 0)
    return (values * (257 if dtype == "u2" else 1) + offset).astype(dtype)


def lzw(data):
    """One strip, as libtiff packs these bytes."""
    Image.frombytes("L", (len(data), 1), data).save(
        file := io.BytesIO(), "TIFF", compression="tiff_lzw"
    )
    tags = Image.open(file).tag_v2
    return file.getvalue()[tags[273][0] :][: tags[279][0]]


def save(path, pages, codec=None, byteorder="<", **options):
    if codec != "lzw":
        return tifffile.imwrite(path, pages, compression=codec, byteorder=byteorder, **options)
    # tifffile cannot pack LZW, but stores strips that are packed already.
    stored = np.packbits(pages, -1) if pages.dtype == bool else pages
    strips = (lzw(page.astype(page.dtype.newbyteorder(byteorder)).tobytes()) for page in stored)
    layout = {"shape": pages.shape, "dtype": "u1" if pages.dtype == bool else pages.dtype}
    tifffile.imwrite(path, strips, compression="zlib", byteorder=byteorder, **layout, **options)
    retag(path, Compression=5, **({"BitsPerSample": 1} if pages.dtype == bool else {}))


def retag(path, **tags):
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for page in tiff.pages:
            for name, value in tags.items():
                page.tags[name].overwrite(value)


def counts(table):
    values = np.asarray(table)
    return values if values.dtype == np.uint8 else values * table.full_scale


def by_every_path(tmp_path, pages, **options):
    (tmp_path / "folder").mkdir()
    save(tmp_path / "stack.tif", pages, **options)
    for i in range(len(pages)):
        save(tmp_path / "folder" / f"{i}.tif", pages[i : i + 1], **options)
    stack = scsi.read(tmp_path / "stack.tif")
    return (
        stack,
        stack.pages(),
        scsi.read(tmp_path / "folder"),
        scsi.read(tmp_path / "folder/0.tif"),
    )


@pytest.mark.parametrize(
    ("codec", "byteorder", "photometric"),
    [
        (None, "<", "miniswhite"),
        ("zlib", ">", "minisblack"),
        ("lzw", "<", "minisblack"),
        ("lzw", ">", "miniswhite"),
    ],
)
@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", "i2", "i4", "f4"])
def test_grey_values_are_those_stored(tmp_path, dtype, codec, byteorder, photometric):
    pages = ramp(dtype, (2, 8, 16))
    options = {"codec": codec, "byteorder": byteorder, "photometric": photometric}
    wanted = pages[..., None] * (255 if dtype == "?" else 1)
    for table in by_every_path(tmp_path, pages, metadata=None, **options):
        assert_allclose(counts(table), wanted[: len(table)], rtol=2e-7 * (dtype == "u2"))


@pytest.mark.parametrize("dtype", ["u4", "f8"])
def test_wide_numbers_keep_their_digits(tmp_path, dtype):
    pages = ramp(dtype, (2, 8, 16))
    for table in by_every_path(tmp_path, pages):
        assert_array_equal(np.asarray(table)[..., 0], pages[: len(table)])
        if dtype == "f8":
            scsi.write(tmp_path / "out.tif", table.as_frames())
            assert_array_equal(tifffile.imread(tmp_path / "out.tif").ravel(), np.ravel(table))


@pytest.mark.parametrize("photometric", ["miniswhite", "minisblack"])
def test_four_bits_are_not_stretched(tmp_path, photometric):
    values = ramp("u1") % 16
    packed = values[:, ::2] << 4 | values[:, 1::2]
    save(tmp_path / "a.tif", packed, photometric=photometric, metadata=None)
    retag(tmp_path / "a.tif", BitsPerSample=4, ImageWidth=16)
    for path in (tmp_path, tmp_path / "a.tif"):
        assert_array_equal(scsi.read(path), values[None, ..., None])


@pytest.mark.parametrize("codec", [None, "lzw"])
@pytest.mark.parametrize("orientation", [1, 6])
def test_colours_are_not_divided_by_their_alpha(tmp_path, codec, orientation):
    pages = ramp("u1", (2, 8, 16, 4))
    options = {"extrasamples": ["assocalpha"], "extratags": [(274, "H", 1, orientation, False)]}
    wanted = np.rot90(pages[..., :3], -(orientation == 6), (1, 2))
    for table in by_every_path(tmp_path, pages, codec=codec, photometric="rgb", **options):
        assert_array_equal(table, wanted[: len(table)])


def test_a_colour_table_of_imagej_leaves_counts_in_a_folder(tmp_path):
    green = np.outer([0, 256, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", ramp("u1"), imagej=True, colormap=green)
    assert_array_equal(scsi.read(tmp_path), ramp("u1")[None, ..., None])


def test_inks_of_16_bits_are_not_taken_for_colours(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ramp("u2", (8, 16, 4)), photometric="separated")
    with pytest.raises(scsi.InputError, match="4 bands"):
        scsi.read(tmp_path)


def test_a_deeper_page_is_not_cut_to_the_first(tmp_path):
    for dtype in ("u1", "u2"):
        tifffile.imwrite(tmp_path / "a.tif", ramp(dtype), append=True)
    with pytest.raises(scsi.InputError, match="page 2 differs"):
        scsi.read(tmp_path / "a.tif").pages()


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_results_keep_white_as_zero(tmp_path, dtype, options):
    tables = by_every_path(
        tmp_path,
        ramp(dtype, (2, 8, 16)),
        photometric="miniswhite",
        metadata={"axes": "ZYX"},
        **options,
    )
    for i, table in enumerate(tables):
        for name in (f"{i}.tif", f"out{i}"):
            scsi.write(tmp_path / name, np.asarray(table), like=table.as_frames())
            path = tmp_path / name if "." in name else next((tmp_path / name).iterdir())
            with tifffile.TiffFile(path) as tiff:
                assert tiff.pages.first.photometric == tifffile.PHOTOMETRIC.MINISWHITE


def test_a_png_looks_like_a_white_is_zero_input(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ramp("u1"), photometric="miniswhite")
    scsi.write(tmp_path / "b.png", scsi.read(tmp_path / "a.tif"))
    assert_array_equal(Image.open(tmp_path / "b.png"), Image.open(tmp_path / "a.tif"))


def test_a_folder_of_both_conventions_gets_a_warning(tmp_path):
    for photometric in ("miniswhite", "minisblack"):
        tifffile.imwrite(tmp_path / f"{photometric}.tif", ramp("u1"), photometric=photometric)
    with pytest.warns(UserWarning, match="white in miniswhite.tif and black in minisblack.tif"):
        assert_array_equal(*np.asarray(scsi.read(tmp_path)))


def test_a_grey_png_with_alpha_keeps_16_bits(tmp_path):
    def chunk(content):
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    pixels = (ramp("u2", (8, 16, 2)) + 3).astype(">u2")
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    parts = b"IHDR" + struct.pack(">IIBBBBB", 16, 8, 16, 4, 0, 0, 0), b"IDAT" + rows, b"IEND"
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, parts)))
    assert_allclose(counts(scsi.read(tmp_path / "a.png")), pixels[None, ..., :1], rtol=2e-7)


@pytest.mark.filterwarnings("ignore:.*BLANK")
@pytest.mark.parametrize(
    ("kind", "shape"), [("primary", (8, 16)), ("compressed", (8, 16)), ("compressed", (2, 8, 16))]
)
@pytest.mark.parametrize(("dtype", "scale"), [("u1", 1), ("i2", 2), ("f4", 2), ("f8", 1)])
def test_blank_marks_stored_integers_alone(tmp_path, dtype, scale, kind, shape):
    stored = ramp("u1", shape).astype(dtype)
    if kind == "compressed":
        image = fits.CompImageHDU(stored, compression_type="GZIP_1", quantize_level=0)
    else:
        image = fits.PrimaryHDU(stored)
    image.header.update(BLANK=6, **({"BSCALE": 2, "BZERO": -4} if scale == 2 else {}))
    hdus = fits.HDUList([image] if kind == "primary" else [fits.PrimaryHDU(), image])
    hdus.writeto(tmp_path / "a.fits", output_verify="ignore")
    wanted = stored * 2.0 - 4 if scale == 2 else stored
    wanted = np.where((stored == 6) & (dtype[0] != "f"), np.nan, wanted)
    assert_array_equal(table := scsi.read(tmp_path / "a.fits"), wanted)
    scsi.write(tmp_path / "b.fits", table)
    assert_array_equal(fits.getdata(tmp_path / "b.fits"), wanted)


@pytest.mark.parametrize("dtype", ["i1", "u2", "u4", "u8"])
def test_fits_integers_with_an_offset(tmp_path, dtype):
    fits.writeto(tmp_path / "a.fits", stored := (ramp("u1") // 2).astype(dtype))
    assert_array_equal(scsi.read(tmp_path / "a.fits"), stored)


@pytest.mark.parametrize(
    ("form", "stored", "wanted"),
    [("I", [1, 3, 4], [2, 6, 8]), ("I", [6, 3, 4], [np.nan, 6, 8]), ("E", [6, 3, 4], [12, 6, 8])],
)
def test_tnull_marks_stored_integers_alone(tmp_path, form, stored, wanted):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", form, array=stored)])
    table.writeto(tmp_path / "a.fits")
    cards = "".join(str(fits.Card(*card)) for card in [("TNULL1", 6), ("TSCAL1", 2)]) + "END"
    before, _, after = (tmp_path / "a.fits").read_bytes().rpartition(b"END".ljust(len(cards)))
    (tmp_path / "a.fits").write_bytes(before + cards.encode() + after)
    assert_array_equal(np.ravel(scsi.read(tmp_path / "a.fits")), wanted)
