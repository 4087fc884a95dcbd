import struct
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image, ImageOps

from scsi_jax.errors import InputError
from scsi_jax.io import as_table, check_output, read_latents, write

DEEP = np.random.default_rng(0).integers(0, 2**16, (6, 9, 3), np.uint16)
RGB = (DEEP >> 8).astype(np.uint8)
PICTURE = Image.fromarray(RGB)


def png_by_hand(width, height, rows):
    """Sixteen-bit colour, which Pillow does not write."""
    header = struct.pack(">2I5B", width, height, 16, 2, 0, 0, 0)
    pixels = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (b"IHDR" + header, b"IDAT" + pixels, b"IEND")
    )


def test_a_folder_as_people_keep_it(tmp_path):
    grey, palette = PICTURE.convert("L"), PICTURE.quantize(8)
    PICTURE.save(tmp_path / "a.PNG")
    grey.save(tmp_path / "b.png")
    palette.save(tmp_path / "c.png")
    PICTURE.convert("RGBA").save(tmp_path / "d.png")
    PICTURE.save(tmp_path / "e.TIFF", compression="tiff_lzw")
    for stray in ("Thumbs.db", "._a.PNG", ".DS_Store"):
        (tmp_path / stray).write_text("stray")
    dataset = as_table(tmp_path)
    expected = np.array([RGB, grey.convert("RGB"), palette.convert("RGB"), RGB, RGB])
    assert_array_equal(dataset.values, expected, strict=True)
    assert dataset.latents is None
    assert all(word in " ".join(dataset.notes) for word in ("Thumbs.db", "grey", "transparency"))
    assert dataset.locate(1) == str(tmp_path / "b.png")


def test_sixteen_bits_keep_their_precision(tmp_path):
    (tmp_path / "a.png").write_bytes(png_by_hand(9, 6, DEEP))
    tifffile.imwrite(tmp_path / "b.tif", DEEP, byteorder=">")
    planes = np.moveaxis(DEEP, -1, 0)
    tifffile.imwrite(tmp_path / "c.tif", planes, photometric="rgb", planarconfig="separate")
    Image.fromarray(DEEP[..., 0]).save(tmp_path / "d.png")
    Image.fromarray(DEEP[..., 0]).save(tmp_path / "e.tif", compression="tiff_lzw")
    PICTURE.save(tmp_path / "f.png")
    expected = [DEEP / 65535] * 3 + [DEEP[..., [0, 0, 0]] / 65535] * 2 + [RGB / 255]
    assert_allclose(as_table(tmp_path).values, expected, atol=1e-7)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(tmp_path, orientation):
    tagged = PICTURE.copy()
    (exif := tagged.getexif())[ExifTags.Base.Orientation] = orientation
    tagged.save(tmp_path / "a.png", exif=exif)
    tagged.save(tmp_path / "b.jpg", exif=exif, quality=100, subsampling=0)
    for name, pixels in {"c.tif": RGB, "d.tif": RGB * np.uint16(257)}.items():
        tifffile.imwrite(tmp_path / name, pixels, extratags=[(274, "H", 1, orientation)])
    upright = np.asarray(ImageOps.exif_transpose(tagged))
    assert_allclose(255 * as_table(tmp_path).values, [upright] * 4, atol=5)


def test_every_jpeg_quality_is_read(tmp_path):
    for quality in range(1, 101):
        PICTURE.convert("L" if quality % 2 else "RGB").save(
            tmp_path / f"{quality:03}.JPG", quality=quality
        )
    assert_array_equal(as_table(tmp_path).latents, np.arange(1, 101))
    PICTURE.save(tmp_path / "other.png")
    assert as_table(tmp_path).latents is None


def test_results_keep_the_file_names(tmp_path):
    (source := tmp_path / "in" / "cats").mkdir(parents=True)
    for name in ("a.jpg", "a.png", "b c.JPEG"):
        PICTURE.save(source / name)
    like, results = as_table(source.parent), np.stack([RGB / 255, RGB * 0 - 1.0, RGB * 0 + 2.0])
    write(tmp_path / "out", [results[:1], results[1:]], like, shape=results.shape)
    for name, expected in {"a.jpg.png": RGB, "a.png.png": 0, "b c.png": 255}.items():
        assert_array_equal(Image.open(tmp_path / "out" / "cats" / name), expected)
    for output in (source.parent, source / "a.png"):
        with pytest.raises(InputError, match="overwrite the input"):
            check_output(output, (1, 6, 9, 3), [source.parent])


def test_grey_images_keep_one_channel_and_their_depth(tmp_path):
    Image.fromarray(DEEP[..., 0]).save(tmp_path / "a.png")
    dataset = as_table(tmp_path)
    assert read_latents(tmp_path).shape == dataset.values.shape == (1, 6, 9, 1)
    write(tmp_path / "out", [dataset.values], dataset, shape=(1, 6, 9, 1))
    assert_array_equal(Image.open(tmp_path / "out" / "a.png"), DEEP[..., 0])


def test_floating_point_images_are_never_clipped(tmp_path):
    tifffile.imwrite(tmp_path / "a.tiff", counts := np.float32(DEEP[..., 0]) - 0.5)
    dataset = as_table(tmp_path)
    write(tmp_path / "out", [dataset.values], dataset, shape=(1, 6, 9, 1))
    assert_array_equal(Image.open(tmp_path / "out" / "a.tif"), counts)


def test_faults_name_the_file(tmp_path):
    with pytest.raises(InputError, match="no PNG, JPEG, TIFF or FITS"):
        as_table(tmp_path)
    PICTURE.save(tmp_path / "a.png")
    PICTURE.resize((4, 5)).save(tmp_path / "b.png")
    with pytest.raises(InputError, match=r"mixed sizes: a\.png is 9x6 and b\.png is 4x5"):
        as_table(tmp_path)
    (tmp_path / "b.png").write_bytes((tmp_path / "a.png").read_bytes()[:100])
    with pytest.raises(InputError, match=r"b\.png cannot be read"):
        as_table(tmp_path)
    for side in (40_000, 100_000):
        (tmp_path / "b.png").write_bytes(png_by_hand(side, side, []))
        with pytest.raises(InputError, match=r"b\.png .*past the limit"):
            as_table(tmp_path)
