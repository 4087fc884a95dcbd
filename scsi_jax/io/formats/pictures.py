"""PNG, JPEG and TIFF pictures, alone or in a folder. `tiffs` reads a TIFF file by its axes."""

import contextlib
import functools
import io
import itertools
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped
from PIL import ExifTags, Image, ImageOps, JpegImagePlugin

from scsi_jax.errors import InputError, require_real
from scsi_jax.io import limits
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import tiff_writer
from scsi_jax.io.lazy import LazyRows, load_if_small
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape, is_image, with_channel_axis

_FORMATS = ("PNG", "JPEG")
TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
SUFFIXES = (".png", ".jpg", ".jpeg", *TIFF_SUFFIXES)
WHITE_IS_ZERO_NOTE = "zero is white, and the values were read as they are stored"
_PILLOW = threading.RLock()
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)  # TIFF's photometric interpretations
# Pillow would divide colours by their alpha, and swap bytes that libtiff has already swapped.
_AS_STORED = {"RGBa": "RGBA", "I;16BS": "I;16NS", "I;32BS": "I;32NS", "F;32BF": "F;32NF"}

Pixels = Shaped[np.ndarray, "height width colours"]


class _Header(NamedTuple):
    size: tuple[int, int]
    is_colour: bool
    has_alpha: bool
    bits: int
    pages: int = 1
    quality: int = 0
    subsampling: str | None = None
    is_white_zero: bool = False


def read_folder(folder: Path, files: Sequence[str], options: ReadOptions) -> Table:
    headers = [_header(folder / name) for name in files]
    for name, header in zip(files, headers, strict=True):
        if header.pages > 1:
            raise InputError(
                f"{folder / name} is a stack of {header.pages} images. Give that file itself, or "
                "a folder with one image in each file."
            )
        if header.size != headers[0].size:
            sizes = ["{1}x{0}".format(*h.size) for h in (headers[0], header)]
            raise InputError(
                f"{folder} has images of mixed sizes: {files[0]} is {sizes[0]} and {name} is "
                f"{sizes[1]}. Crop or resize them to one size."
            )
    return _dataset(folder, [(folder / name, 0) for name in files], headers, tuple(files))


def read(path: Path, options: ReadOptions) -> Table:
    """One image, or the pages of a TIFF stack."""
    header = _header(path)
    return _dataset(path, [(path, page) for page in range(header.pages)], [header], ())


def _dataset(
    source: Path, pages: list[tuple[Path, int]], headers: list[_Header], files: tuple[str, ...]
) -> Table:
    colours = 3 if any(h.is_colour for h in headers) else 1
    bits = max(h.bits for h in headers)
    shape = (len(pages), *headers[0].size, colours)
    limits.check_shape(shape, source)

    def example(path: Path, page: int) -> Pixels:
        with reading(path, "an image"):
            pixels = _decode_tiff(path, page) if _is_tiff(path) else _decode(path)
            if bits > 8 and pixels.dtype in (np.uint8, np.uint16):
                pixels = pixels / np.float32(np.iinfo(pixels.dtype).max)
            if pixels.shape[:2] != shape[1:3] or not np.can_cast(pixels.dtype, dtype):
                raise InputError(
                    f"{path}: page {page + 1} differs from the first in size or type. Save the "
                    "pages that are alike in a file of their own."
                )
            return np.broadcast_to(pixels, shape[1:])

    dtype = type_for(bits)
    values = LazyRows(shape, dtype, lambda rows: np.stack([example(*pages[i]) for i in rows]))
    qualities = np.array([h.quality for h in headers])
    schemes = Counter(h.subsampling for h in headers if h.subsampling and qualities.all())
    subsampling = max(schemes, key=schemes.__getitem__, default=None)
    whites = [h.is_white_zero for h in headers]
    doubts: tuple[str, ...] = ()
    if any(whites) and not all(whites):
        doubts = (
            f"{source}: zero is white in {files[whites.index(True)]} and black in "
            f"{files[whites.index(False)]}. The stored values were read, so one kind is the "
            "negative of the other. Save them all in one way.",
        )
    remarks = {
        "grey images were repeated over three colours": len({h.is_colour for h in headers}) > 1,
        WHITE_IS_ZERO_NOTE: all(whites),
        "transparency was dropped": any(h.has_alpha for h in headers),
        "16-bit values were divided by 65535": any(h.bits == 16 for h in headers),
        "each JPEG's quality was read from its quantisation table": qualities.all(),
        f"the JPEGs differ in chroma subsampling, and most have {subsampling}": len(schemes) > 1,
        f"the JPEGs need channels.jpeg(subsampling={subsampling!r})": subsampling
        in ("4:2:2", "4:4:4"),
        "not every file is a JPEG, so no qualities were read": 0 < np.mean(qualities > 0) < 1,
    }
    return Table(
        load_if_small(values),
        source,
        latents=qualities if qualities.all() else None,
        subsampling=subsampling,
        notes=tuple(f"{source}: {remark}." for remark, applies in remarks.items() if applies),
        doubts=doubts,
        files=files,
        is_white_zero=all(whites),
        bits=bits,
        divisor=2**bits - 1 if bits <= 16 else 1,
    )


def type_for(bits: int) -> np.dtype:
    """The type in which images of this depth are held."""
    return np.dtype({8: np.uint8, 64: np.float64}.get(bits, np.float32))


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in TIFF_SUFFIXES


@contextlib.contextmanager
def _opened(file: Any, formats: tuple[str, ...] = _FORMATS) -> Iterator[Any]:
    """Our limit on size takes the place of Pillow's, which a large frame passes."""
    with _PILLOW:
        usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            with Image.open(file, formats=formats) as image:
                yield image
        finally:
            Image.MAX_IMAGE_PIXELS = usual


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
    with _FromPage(path, page) as file, _opened(file, ("TIFF",)) as image:
        limits.check_shape((1, image.height, image.width), path)
        yield image


def _header(path: Path) -> _Header:
    with reading(path, "an image"):
        if _is_tiff(path):
            return _tiff_header(path)
        with _opened(path) as image:
            limits.check_shape((1, image.height, image.width), path)
            raw_mode = image.tile[0].args
            turned = image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
            return _Header(
                size=image.size if turned else image.size[::-1],
                is_colour=_is_colour(image) and raw_mode != "LA;16B",
                has_alpha=image.has_transparency_data,
                bits=16 if _png_depth(path) == 16 else 8,
                quality=_quality(image) if hasattr(image, "quantization") else 0,
                subsampling=_subsampling(image),
            )


def _png_depth(path: Path) -> int:
    with path.open("rb") as file:
        start = file.read(25)
    return start[24] if start.startswith(b"\x89PNG") else 0


def _is_colour(image: Image.Image) -> bool:
    if image.mode == "P":
        return bool(np.ptp(np.reshape(image.getpalette() or [], (-1, 3)), axis=1).any())
    return Image.getmodebase(image.mode) != "L"


def _decode(path: Path) -> Pixels:
    with _opened(path) as image:
        raw_mode = image.tile[0].args
        if raw_mode == "LA;16B":  # Pillow would keep the high byte. Its bytes pass for four bands.
            image.tile = [image.tile[0]._replace(args="RGBA")]
            bands = np.asarray(ImageOps.exif_transpose(image), np.uint16)
            return bands[..., :1] << 8 | bands[..., 1:2]
        pixels = _upright_pixels(image)
    if raw_mode in ("RGB;16B", "RGBA;16B"):
        # Pillow keeps the high bytes of 16-bit colour. In the other byte order it keeps the low.
        with _opened(path) as image:
            image.tile = [image.tile[0]._replace(args=f"{raw_mode[:-1]}L")]
            return pixels.astype(np.uint16) << 8 | _upright_pixels(image)
    return pixels


def _upright_pixels(image: Image.Image) -> Pixels:
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)[..., None]
    return np.atleast_3d(np.asarray(image.convert("RGB" if _is_colour(image) else "L")))


def is_white_zero(page: Any) -> bool:
    return page.tags.valueof("PhotometricInterpretation") == _WHITE_IS_ZERO


def is_picture(page: Any) -> bool:
    """Whether a TIFF page holds codes of colours, such as CMYK, which Pillow works out.

    A colour table over counts, as ImageJ and OME have, only says how to show them.
    """
    is_measured = page.parent.is_imagej or page.parent.is_ome
    is_coded = page.photometric > _RGB and not (is_measured and page.photometric == _PALETTE)
    return is_coded and page.dtype in (bool, np.uint8)


def bits_of(page: Any, path: Path) -> int:
    """8 or 16 for unsigned numbers of up to that size, or else those of a float that holds them."""
    require_real(page, str(path))
    in_floats = 8 * np.promote_types(page.dtype, np.float32).itemsize
    return {"bool": 8, "uint8": 8, "uint16": 16}.get(page.dtype.name, in_floats)


def _colours(page: Any) -> int:
    return 3 if is_picture(page) else page.samplesperpixel - len(page.extrasamples)


def _tiff_header(path: Path) -> _Header:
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
        return _Header(
            size=size[::-1] if page.tags.valueof("Orientation", 1) > 4 else size,
            is_colour=_colours(page) > 1,
            has_alpha=bool(page.extrasamples),
            bits=bits_of(page, path),
            pages=len(tiff.pages),
            is_white_zero=is_white_zero(page),
        )


def _decode_tiff(path: Path, number: int) -> Pixels:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page: Any = tiff.pages[number]
        if is_picture(page):
            with _tiff_in_pillow(path, page) as image:
                return _upright_pixels(image)
        pixels = stored_pixels(page, path)[..., : 3 if _colours(page) > 2 else 1]
    return pixels * np.uint8(255) if pixels.dtype == bool else pixels


def stored_pixels(page: Any, path: Path) -> Pixels:
    """The numbers in a TIFF page, upright. Pillow only stands in for codecs that tifffile lacks."""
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
    return orient(pixels, page.tags.valueof("Orientation", 1))


def orient(pixels: Pixels, orientation: int) -> Pixels:
    """Apply an EXIF orientation, 1 to 8."""
    if orientation > 4:
        pixels = pixels.swapaxes(0, 1)
    return np.flip(pixels, ((), (1,), (0, 1), (0,))[(orientation - 1) % 4])


def _quality(image: Any) -> int:
    """The quality whose standard luminance table is nearest to the file's."""
    table = image.quantization[min(image.quantization)]
    return 1 + int(np.abs(_standard_tables() - table).sum(axis=1).argmin())


def _subsampling(image: Image.Image) -> str | None:
    if not isinstance(image, JpegImagePlugin.JpegImageFile):
        return None
    return {0: "4:4:4", 1: "4:2:2", 2: "4:2:0"}.get(JpegImagePlugin.get_sampling(image))


@functools.cache
def _standard_tables() -> Int[np.ndarray, "100 64"]:
    tables = []
    for quality in range(1, 101):
        file = io.BytesIO()
        Image.new("L", (8, 8)).save(file, "JPEG", quality=quality)
        image: Any = Image.open(file)
        tables.append(image.quantization[0])
    return np.array(tables)


def can_hold(shape: Shape) -> bool:
    """Whether each example of this many is a grey or colour image."""
    return is_image(shape[1:]) and with_channel_axis(shape[1:])[-1] in (1, 3)


def write_folder(
    folder: Path, batches: Iterable[np.ndarray], shape: Shape, like: Table | None
) -> None:
    """PNG files, or TIFF files for inputs that PNG would clip or show as their negative."""
    is_tiff = like and (like.bits > 16 or like.is_white_zero)
    suffix, save = (".tif", tiff_writer.write) if is_tiff else (".png", write_png)
    names = _file_names(like.files if like else (), shape[0], suffix)
    for name, pixels in zip(names, itertools.chain.from_iterable(batches), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        save(folder / name, [pixels[None]], (1, *shape[1:]), like)


def _file_names(inputs: Sequence[str], count: int, suffix: str) -> list[str]:
    """Those of the inputs, with the old suffix kept where it alone tells two apart."""
    if len(inputs) != count:
        return [f"{i:0{len(str(count))}}{suffix}" for i in range(count)]
    stems = [name.rpartition(".")[0] for name in inputs]
    uses = Counter(stem.lower() for stem in stems)
    pairs = zip(stems, inputs, strict=True)
    return [(stem if uses[stem.lower()] == 1 else name) + suffix for stem, name in pairs]


def write_png(path: Path, batches: Iterable[np.ndarray], shape: Shape, like: Table | None) -> None:
    (pixels,) = itertools.chain.from_iterable(batches)
    pixels = pixels.squeeze(-1) if pixels.shape[-1] == 1 else pixels
    if pixels.dtype != np.uint8:
        dtype = np.uint16 if like and like.bits > 8 and pixels.ndim == 2 else np.uint8
        pixels = np.rint(np.clip(np.nan_to_num(pixels), 0, 1) * np.iinfo(dtype).max).astype(dtype)
    if like and like.is_white_zero:  # which PNG cannot say
        pixels = ~pixels
    Image.fromarray(pixels).save(path, "PNG")
