"""PNG and JPEG files, through Pillow, with the 16-bit depths that it would cut to 8."""

import contextlib
import functools
import io
import itertools
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped
from PIL import ExifTags, Image, ImageOps, JpegImagePlugin

from scsi_jax.io import limits
from scsi_jax.io.results import Results
from scsi_jax.spaces.shapes import Shape

_LOCK = threading.RLock()
_SUBSAMPLINGS = {0: "4:4:4", 1: "4:2:2", 2: "4:2:0"}

Pixels = Shaped[np.ndarray, "height width colours"]


class ImageInfo(NamedTuple):
    """What an image file says before its pixels are decoded. ``quality`` is 0 unless a JPEG's."""

    size: Shape
    is_colour: bool
    has_alpha: bool
    bits: int
    pages: int = 1
    quality: int = 0
    subsampling: str | None = None
    is_white_zero: bool = False


@contextlib.contextmanager
def opened(file: Any, formats: tuple[str, ...] = ("PNG", "JPEG")) -> Iterator[Any]:
    """The image, under our limit on size in place of Pillow's, which a large one passes."""
    with _LOCK:
        usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            with Image.open(file, formats=formats) as image:
                yield image
        finally:
            Image.MAX_IMAGE_PIXELS = usual


def info(path: Path) -> ImageInfo:
    with opened(path) as image:
        limits.check_shape((1, image.height, image.width), path)
        raw_mode = str(image.tile[0].args)
        is_turned = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
        is_jpeg = isinstance(image, JpegImagePlugin.JpegImageFile)
        return ImageInfo(
            size=image.size if is_turned else image.size[::-1],
            is_colour=_is_colour(image) and raw_mode != "LA;16B",
            has_alpha=image.has_transparency_data,
            bits=16 if ";16" in raw_mode else 8,
            quality=_quality(image) if is_jpeg else 0,
            subsampling=_SUBSAMPLINGS.get(JpegImagePlugin.get_sampling(image)) if is_jpeg else None,
        )


def _is_colour(image: Image.Image) -> bool:
    if image.mode == "P":
        return bool(np.ptp(np.reshape(image.getpalette() or [], (-1, 3)), axis=1).any())
    return Image.getmodebase(image.mode) != "L"


def decode(path: Path) -> Pixels:
    with opened(path) as image:
        raw_mode = image.tile[0].args
        if raw_mode == "LA;16B":  # Pillow would keep the high byte. Its bytes pass for four bands.
            image.tile = [image.tile[0]._replace(args="RGBA")]
            bands = np.asarray(ImageOps.exif_transpose(image), np.uint16)
            return bands[..., :1] << 8 | bands[..., 1:2]
        pixels = upright_pixels(image)
    if raw_mode in ("RGB;16B", "RGBA;16B"):
        # Pillow keeps the high bytes of 16-bit colour. In the other byte order it keeps the low.
        with opened(path) as image:
            image.tile = [image.tile[0]._replace(args=f"{raw_mode[:-1]}L")]
            return pixels.astype(np.uint16) << 8 | upright_pixels(image)
    return pixels


def upright_pixels(image: Image.Image) -> Pixels:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)[..., None]
    return np.atleast_3d(np.asarray(image.convert("RGB" if _is_colour(image) else "L")))


def _quality(image: Any) -> int:
    """The quality whose standard luminance table is nearest to the file's."""
    table = image.quantization[min(image.quantization)]
    return 1 + int(np.abs(_standard_tables() - table).sum(axis=1).argmin())


@functools.cache
def _standard_tables() -> Int[np.ndarray, "100 64"]:
    tables = []
    for quality in range(1, 101):
        file = io.BytesIO()
        Image.new("L", (8, 8)).save(file, "JPEG", quality=quality)
        image: Any = Image.open(file)
        tables.append(image.quantization[0])
    return np.array(tables)


def write(path: Path, results: Results) -> None:
    """One PNG, clipped to [0, 1]. A grey one has 16 bits if the input had more than 8."""
    (pixels,) = itertools.chain.from_iterable(results.batches)
    pixels = pixels.squeeze(-1) if pixels.shape[-1] == 1 else pixels
    if pixels.dtype != np.uint8:
        dtype = np.uint16 if results.like.bits > 8 and pixels.ndim == 2 else np.uint8
        pixels = np.rint(np.clip(np.nan_to_num(pixels), 0, 1) * np.iinfo(dtype).max).astype(dtype)
    if results.like.is_white_zero:  # which PNG cannot say
        pixels = ~pixels
    Image.fromarray(pixels).save(path, "PNG")
