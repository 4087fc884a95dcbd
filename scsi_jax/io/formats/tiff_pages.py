"""The stored values of one page of a TIFF file. Pillow stands in for codecs that tifffile lacks."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageOps

from scsi_jax.errors import InputError
from scsi_jax.io import limits, stacks
from scsi_jax.io.formats.pillow import ImageInfo, Pixels, opened, upright_pixels

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)  # TIFF's photometric interpretations
# Pillow would divide colours by their alpha, and swap bytes that libtiff has already swapped.
_AS_STORED = {"RGBa": "RGBA", "I;16BS": "I;16NS", "I;32BS": "I;32NS", "F;32BF": "F;32NF"}


def is_white_zero(page: Any) -> bool:
    return page.tags.valueof("PhotometricInterpretation") == _WHITE_IS_ZERO


def is_picture(page: Any) -> bool:
    """Whether a TIFF page holds codes of colours, such as CMYK, which Pillow works out.

    A colour table over counts, as ImageJ and OME have, only says how to show them.
    """
    is_measured = page.parent.is_imagej or page.parent.is_ome
    is_coded = page.photometric > _RGB and not (is_measured and page.photometric == _PALETTE)
    return is_coded and page.dtype in (bool, np.uint8)


def _colours(page: Any) -> int:
    return 3 if is_picture(page) else page.samplesperpixel - len(page.extrasamples)


def info(path: Path) -> ImageInfo:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page: Any = tiff.pages.first
        size = (page.imagelength, page.imagewidth)
        limits.check_shape((1, *size, page.samplesperpixel), path)
        is_plain = _colours(page) == 1 or page.photometric == _RGB or is_picture(page)
        if page.samplesperpixel > 4 or not is_plain:
            raise InputError(
                f"{path} has {page.samplesperpixel} bands, which are not the colours of a picture. "
                "Give that file alone, to be read as frames."
            )
        return ImageInfo(
            size=size[::-1] if page.tags.valueof("Orientation", 1) > 4 else size,
            is_colour=_colours(page) > 1,
            has_alpha=bool(page.extrasamples),
            bits=stacks.bits_of(page.dtype, path),
            pages=len(tiff.pages),
            is_white_zero=is_white_zero(page),
        )


def decode(path: Path, number: int) -> Pixels:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page: Any = tiff.pages[number]
        if is_picture(page):
            with _tiff_in_pillow(path, page) as image:
                return upright_pixels(image)
        pixels = stored_pixels(page, path)[..., : 3 if _colours(page) > 2 else 1]
    return pixels * np.uint8(255) if pixels.dtype == bool else pixels


def stored_pixels(page: Any, path: Path) -> Pixels:
    """The numbers in a TIFF page, upright."""
    key = page.keyframe
    is_beyond_pillow = key.samplesperpixel > 1 and key.dtype.itemsize > 1
    if _tifffile_decodes(key) or is_beyond_pillow:
        return upright(page.asarray(), key)
    with _tiff_in_pillow(path, page) as image:
        image.tile = [
            tile._replace(args=(_AS_STORED.get(tile.args[0], tile.args[0]), *tile.args[1:]))
            for tile in image.tile
        ]
        pixels = np.atleast_3d(np.asarray(ImageOps.exif_transpose(image)))
        if image.mode == "L":  # It stretches 2 or 4 bits to 8.
            pixels = pixels >> (8 - key.bitspersample)
    return pixels != 0 if key.dtype == bool else pixels.astype(key.dtype, copy=False)


def _tifffile_decodes(page: Any) -> bool:
    import tifffile

    is_packed = page.bitspersample in (2, 4, 12)
    return page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor < 3 and not is_packed


def upright(values: np.ndarray, page: Any) -> Pixels:
    """The values of a TIFF page, with its samples last and its orientation applied."""
    pixels = values.reshape(page.shape).astype(page.dtype, copy=False)
    pixels = np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else np.atleast_3d(pixels)
    orientation = page.tags.valueof("Orientation", 1)  # 1 to 8, as in EXIF
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    return np.flip(pixels, ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])


class _FromPage(io.BufferedReader):
    """A TIFF file that seems to start at a later page, to which Pillow would walk one by one.

    Zero also seems to be black there, or Pillow would invert some depths and refuse others.
    """

    def __init__(self, path: Path, page: Any):
        super().__init__(io.FileIO(path))
        start = self.peek(8)[:8]
        size = 8 if b"+" in start[2:4] else 4  # BigTIFF has longer offsets
        order: Any = "big" if b"MM" in start[:2] else "little"
        self._patches = {size: page.offset.to_bytes(size, order)}
        if is_white_zero(page.keyframe):
            tag = page.aspage().tags["PhotometricInterpretation"]
            self._patches[tag.valueoffset] = _BLACK_IS_ZERO.to_bytes(tag.valuebytecount, order)

    def read(self, size: int | None = -1, /) -> bytes:
        at, content = self.tell(), bytearray(super().read(size))
        for start, patch in self._patches.items():
            for place in range(max(start, at), min(start + len(patch), at + len(content))):
                content[place - at] = patch[place - start]
        return bytes(content)


@contextlib.contextmanager
def _tiff_in_pillow(path: Path, page: Any) -> Iterator[Any]:
    with _FromPage(path, page) as file, opened(file, ("TIFF",)) as image:
        limits.check_shape((1, image.height, image.width), path)
        yield image
