"""TIFF files as frames, by the axes that ImageJ, OME or a microscope's software recorded."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import limits, stacks, voxels
from scsi_jax.io.formats import images, ome, tiff_pages
from scsi_jax.io.formats.pillow import ImageInfo, Pixels
from scsi_jax.io.formats.tiff_writer import TiffMetadata
from scsi_jax.io.options import ReadOptions, choose_part
from scsi_jax.io.stacks import Stack
from scsi_jax.io.table import Table, with_notes

# Under these flags tifffile would open the files that lie beside the one that was named.
_ALONE = {"is_mmstack": False, "is_ndtiff": False}
_PLAIN = {"is_ome": False, "is_imagej": False, "is_shaped": False}
_TEXT_TAGS = ("Make", "Model", "Artist", "Copyright", "DateTime", "DocumentName")


def read(path: Path, options: ReadOptions) -> Table:
    """One series of the file. Long ones are read a frame at a time."""
    by_page = functools.partial(images.read, path, options)
    with _opened(path) as (tiff, notes):
        names = {i: (series.name, series.shape) for i, series in enumerate(tiff.series)}
        number = choose_part(names, options.key if len(names) > 1 else "", "series", path, notes)
        series = tiff.series[number]
        page = series.keyframe
        if page.dtype == bool or tiff_pages.is_picture(page):
            return by_page()
        bits = stacks.bits_of(page.dtype, path)
        about = _metadata(tiff, series, number)
        stack = _stack(series, path)._replace(metadata=about, is_double=page.dtype == np.float64)
        stack = stack._replace(voxel_sizes=voxels.stated(stack.axes, _steps(about)))
        limits.check_shape(stack.frames, path)
        decode = _decoder(tiff, series, path)
        colours = 3 if page.samplesperpixel > len(page.extrasamples) + 1 else 1
        is_same = (len(names), stack.frames[-1], stack.places.shape[1]) == (1, colours, 1)
        has_alpha, is_white = stack.page[-1] < page.samplesperpixel, tiff_pages.is_white_zero(page)
    remarks = {
        "results have that series alone": len(names) > 1,
        **images.about_axes(stack),
        "read the full resolution of a pyramid. Results have that level alone": series.is_pyramidal,
        "ImageJ's calibration of the values was not applied": "cf" in about.imagej,
    }
    info = ImageInfo(stack.frames[1:3], about.is_rgb, has_alpha, bits, is_white_zero=is_white)
    facts: dict[str, Any] = {"stack": stack, "by_page": None if is_same else by_page}
    frames = images.frames_of(stack, decode, bits, path, "a TIFF file")
    return with_notes(images.table_of(frames, path, [info], remarks, **facts), notes)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, list[str]]]:
    """The file, without its description if that does not account for its pages."""
    import tifffile

    notes = []
    with tifffile.TiffFile(path, **_ALONE) as tiff:  # type: ignore[arg-type]
        if tiff.is_ome and not _is_whole_ome(tiff):
            notes.append(
                f"{path}: its OME-XML is damaged or names planes that are not in this file, so "
                "each page was read as a frame. To keep the axes, export the images as one file."
            )
        elif tiff.is_imagej and tiff.series[0].kind != "imagej":
            raise ValueError("it has fewer images than its ImageJ description counts")
        # Pages that were saved one by one each claim to be a series.
        elif len(tiff.series) == 1 or tiff.series[0].kind != "shaped" or not _are_alike(tiff):
            yield tiff, notes
            return
    with tifffile.TiffFile(path, **_ALONE, **_PLAIN) as tiff:  # type: ignore[arg-type]
        yield tiff, notes


def _is_whole_ome(tiff: Any) -> bool:
    return ome.is_self_contained(tiff.ome_metadata) and all(
        series.kind == "ome" and all(page is not None for page in series.pages)
        for series in tiff.series
    )


def _are_alike(tiff: Any) -> bool:
    kinds = {(series.keyframe.shape, series.dtype) for series in tiff.series}
    return len(kinds) == 1 and not any("C" in series.axes for series in tiff.series)


def _stack(series: Any, path: Path) -> Stack:
    page, axes, shape = series.keyframe, series.axes, list(series.shape)
    if page.imagedepth > 1 or page.dtype.kind not in "iuf":
        problem = "volumes in its pages" if page.imagedepth > 1 else f"{page.dtype} values"
        raise InputError(f"{path} has {problem}. Save it as a stack of images of real numbers.")
    count = math.prod(shape) // page.size
    depth = next(k for k in range(len(shape)) if math.prod(shape[:k]) == count)
    while len(shape) - depth > len(page.shape) and shape[depth] == 1:
        depth += 1
    size, samples = (page.imagelength, page.imagewidth), page.samplesperpixel
    colours = samples - len(page.extrasamples)
    has_alpha = any(page.extrasamples) or (colours, samples) == (3, 4)
    kept = colours if has_alpha and series.kind != "ome" and samples <= 4 else samples
    is_turned, is_planar = page.tags.valueof("Orientation", 1) > 4, page.axes[0] == "S"
    size = size[::-1] if is_turned else size
    if kept < samples or is_turned or len(shape) - depth < 2:
        own = "YX" if kept == 1 else page.axes
        sizes = dict(zip("YXS", (*size, kept), strict=True))
        axes, shape = axes[:depth] + own, [*shape[:depth], *(sizes[axis] for axis in own)]
    return Stack(axes, tuple(shape), depth, (*size, kept), is_planar)


def _metadata(tiff: Any, series: Any, number: int) -> TiffMetadata:
    page = series.keyframe
    resolution = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if page.tags.valueof("Orientation", 1) > 4:
        resolution.reverse()
    is_shaped = series.kind == "shaped" and len(tiff.shaped_metadata) == len(tiff.series)
    tags = [page.tags[name] for name in _TEXT_TAGS if name in page.tags]
    return TiffMetadata(
        resolution=tuple(resolution) if all(r and r[1] for r in resolution) else None,
        resolution_unit=page.tags.valueof("ResolutionUnit"),
        is_rgb=page.samplesperpixel - len(page.extrasamples) == 3,
        tags=tuple((tag.code, tag.value) for tag in tags if isinstance(tag.value, str)),
        description="" if page.is_shaped or page.is_imagej or page.is_ome else page.description,
        entries=tiff.shaped_metadata[number] if is_shaped else {},
        imagej=tiff.imagej_metadata or {},
        colormap=page.colormap,
        ome=tiff.ome_metadata if series.kind == "ome" else "",
        series=number,
    )


def _steps(about: TiffMetadata) -> dict[str, tuple[Any, Any]]:
    """The size and the unit along each axis, as OME or ImageJ state them."""
    if about.ome:
        return ome.steps(about.ome, about.series)
    entries = about.imagej
    found = {"T": (entries.get("finterval"), entries.get("tunit", "s"))}
    if unit := entries.get("unit"):  # Without one, the resolution is a printer's.
        found["Z"] = entries.get("spacing"), entries.get("zunit", unit)
        for axis, (count, length) in zip("XY", about.resolution or (), strict=False):
            found[axis] = count and length / count, entries.get(f"{axis.lower()}unit", unit)
    return found


def _decoder(tiff: Any, series: Any, path: Path) -> Callable[[int], Pixels]:
    """What reads the page of a number, upright, after the file has been closed."""
    page, start = series.keyframe, series.dataoffset
    stored, lock = np.dtype(tiff.byteorder + page.dtype.char), threading.Lock()
    if start is not None and start + series.nbytes > path.stat().st_size:
        raise ValueError("it ends before its last image")
    # The pages of a contiguous series need no directories, and ImageJ's past 4 GB have none.
    pages = list(series.pages) if start is None else []

    def decode(number: int) -> Pixels:
        if start is not None:
            pixels = np.fromfile(path, stored, page.size, offset=start + number * page.nbytes)
            return tiff_pages.upright(pixels, page)
        with lock, contextlib.closing(tiff.filehandle):
            tiff.filehandle.open()
            return tiff_pages.stored_pixels(pages[number], path)

    return decode
