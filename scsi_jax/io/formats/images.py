"""Image files as examples: one PNG or JPEG, the pages of a TIFF, or a folder of any of them."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from scsi_jax.errors import InputError
from scsi_jax.io import limits, stacks
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import pillow, tiff_pages
from scsi_jax.io.formats.pillow import ImageInfo, Pixels
from scsi_jax.io.lazy import LazyRows, load_if_small
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.stacks import Stack
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape, is_image, with_channel_axis

TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
SUFFIXES = (".png", ".jpg", ".jpeg", *TIFF_SUFFIXES)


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
    source: Path, pages: list[tuple[Path, int]], headers: list[ImageInfo], files: tuple[str, ...]
) -> Table:
    colours = 3 if any(h.is_colour for h in headers) else 1
    bits = max(h.bits for h in headers)
    shape = (len(pages), *headers[0].size, colours)
    limits.check_shape(shape, source)

    def example(path: Path, page: int) -> Pixels:
        with reading(path, "an image"):
            pixels = tiff_pages.decode(path, page) if _is_tiff(path) else pillow.decode(path)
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
    is_unusual = subsampling in ("4:2:2", "4:4:4")
    remarks = {
        "grey images were repeated over three colours": len({h.is_colour for h in headers}) > 1,
        "each JPEG's quality was read from its quantisation table": qualities.all(),
        f"the JPEGs differ in chroma subsampling, and most have {subsampling}": len(schemes) > 1,
        f"the JPEGs need channels.jpeg(subsampling={subsampling!r})": is_unusual,
        "not every file is a JPEG, so no qualities were read": 0 < np.mean(qualities > 0) < 1,
    }
    latents = qualities if qualities.all() else None
    facts = {"latents": latents, "subsampling": subsampling, "doubts": doubts, "files": files}
    return table_of(values, source, headers, remarks, **facts)


def from_stack(
    stack: Stack,
    decode: Callable[[int], Pixels],
    dtype: np.dtype,
    path: Path,
    remarks: dict[str, Any],
    kind: str = "",
    **facts: Any,
) -> Table:
    """The frames of a file whose pages are grey and of this type. ``kind`` names it in errors."""
    bits = stacks.bits_of(dtype, path)
    limits.check_shape(stack.frames, path)
    values = frames_of(stack, decode, bits, path, kind or f"a {path.suffix} file")
    info = ImageInfo(stack.frames[1:3], False, False, bits)
    return table_of(values, path, [info], about_axes(stack) | remarks, stack=stack, **facts)


def about_axes(stack: Stack) -> dict[str, bool]:
    """The remark for a stack whose frames are not simply its pages."""
    remark = (
        f"read the axes {stack.axes} of shape {stack.shape} as (frames, height, width, channels) "
        f"= {stack.frames}"
    )
    return {remark: stack.depth > 1 or stack.places.shape[1] > 1}


def frames_of(
    stack: Stack, decode: Callable[[int], Pixels], bits: int, path: Path, kind: str
) -> LazyRows:
    """The frames of a stack, from what reads the page of a number."""
    shape, places, samples = stack.frames, stack.places, stack.page[-1]
    dtype = type_for(bits)

    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        frames = np.empty((len(rows), *shape[1:]), dtype)
        with reading(path, kind):
            for frame, numbers in zip(frames, places[rows], strict=True):
                for part, number in zip(np.split(frame, len(numbers), -1), numbers, strict=True):
                    part[:] = decode(int(number))[..., :samples]
        if bits == 16:
            frames /= 65535
        return frames

    return LazyRows(shape, dtype, fetch)


def table_of(
    values: LazyRows, source: Path, headers: list[ImageInfo], remarks: dict[str, Any], **facts: Any
) -> Table:
    """A table of images, with a note for each remark that holds, and its further fields."""
    bits, is_white = max(h.bits for h in headers), all(h.is_white_zero for h in headers)
    remarks = remarks | {
        "zero is white, and the values were read as they are stored": is_white,
        "transparency was dropped": any(h.has_alpha for h in headers),
        "16-bit values were divided by 65535": any(h.bits == 16 for h in headers),
    }
    notes = tuple(f"{source}: {remark}." for remark, holds in remarks.items() if holds)
    facts |= {"bits": bits, "divisor": 2**bits - 1 if bits <= 16 else 1, "is_white_zero": is_white}
    return Table(load_if_small(values), source, notes, **facts)


def type_for(bits: int) -> np.dtype:
    """The type in which images of this depth are held."""
    return np.dtype({8: np.uint8, 64: np.float64}.get(bits, np.float32))


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in TIFF_SUFFIXES


def _header(path: Path) -> ImageInfo:
    with reading(path, "an image"):
        return tiff_pages.info(path) if _is_tiff(path) else pillow.info(path)


def can_hold(shape: Shape) -> bool:
    """Whether each example of this many is a grey or colour image."""
    return is_image(shape[1:]) and with_channel_axis(shape[1:])[-1] in (1, 3)
