"""Writing TIFF files, with the axes and the metadata of the input where it had them."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from scsi_jax.io import stacks, voxels
from scsi_jax.io.formats import ome
from scsi_jax.io.results import Results
from scsi_jax.io.stacks import Stack

_MOST_BYTES = 2**32 - 2**25  # of a classic TIFF's pixels, which leaves room for the metadata
_DIRECTORY_BYTES = 256
_IMAGEJ_TYPES = (np.uint8, np.uint16, np.float32)
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
_IMAGEJ_CALIBRATION = ("cf", "vunit", "zeroclip", *(f"c{i}" for i in range(10)))
_IMAGEJ_DISPLAY = ("min", "max", "Ranges")


class TiffMetadata(NamedTuple):
    """What a TIFF file says about a series, beside its axes.

    Attributes:
        resolution: Pixels in a unit of length, across and down, each perhaps a fraction.
        tags: The code and the value of each tag of text.
        entries: Those that tifffile stores as JSON.
        series: Its position among those that ``ome`` describes.
    """

    resolution: tuple[Any, Any] | None = None
    resolution_unit: int | None = None
    is_rgb: bool = True
    tags: tuple[tuple[int, str], ...] = ()
    description: str = ""
    entries: Mapping[str, Any] = MappingProxyType({})
    imagej: Mapping[str, Any] = MappingProxyType({})
    colormap: np.ndarray | None = None
    ome: str = ""
    series: int = 0


def write(path: Path, results: Results) -> None:
    """The values, neither clipped nor rounded.

    The file is laid out first and its pages are filled in as they come, so that their order may
    differ from that of the frames.
    """
    import tifffile

    source = results.like.stack
    is_double = source and source.is_double and isinstance(source.metadata, TiffMetadata)
    results = results.in_counts(bool(is_double))
    stack = results.stack or stacks.plain(results.shape)
    about = (
        stack.metadata if isinstance(stack.metadata, TiffMetadata) else _of_another_format(stack)
    )
    dtype = np.dtype(np.uint8) if results.dtype.kind == "b" else results.dtype
    wants_ome = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    if about.ome:
        dtype = dtype if dtype.kind == "f" or dtype.itemsize < 8 else np.dtype(float)
        xml = ome.rewritten(about.ome, about.series, dtype, stack.places.size)
        options: dict[str, Any] = {"description": xml, "metadata": None}
    elif wants_ome:
        stack = stacks.named(stack)
        options = {"ome": True, "metadata": {"axes": stack.axes, **_physical_sizes(stack)}}
    elif about.imagej or (stack.metadata is None and stack.page[-1] not in (1, 3)):
        dtype = dtype if dtype in _IMAGEJ_TYPES else np.dtype(np.float32)
        stack = _as_hyperstack(stack, dtype)
        options = _imagej_options(stack, about)
    else:
        entries = {k: v for k, v in about.entries.items() if k not in ("shape", "truncated")}
        options = {"metadata": {**entries, "axes": stack.axes}}
        if about.description:
            options["description"] = about.description.encode()
    dtype = dtype.newbyteorder("<")
    page_bytes, samples = math.prod(stack.page) * dtype.itemsize, stack.page[-1]
    is_large = stack.places.size * (page_bytes + _DIRECTORY_BYTES) > _MOST_BYTES
    options["truncate" if "imagej" in options else "bigtiff"] = is_large or (
        path.suffix.lower() == ".btf" and "imagej" not in options
    )
    if samples > 1:
        options["planarconfig"] = "separate" if stack.is_planar else "contig"
    grey = "miniswhite" if results.like.is_white_zero else "minisblack"
    with warnings.catch_warnings(action="ignore"):
        place: Any = tifffile.imwrite(
            path,
            shape=stack.shape,
            dtype=dtype,
            byteorder="<",
            photometric="rgb" if samples in (3, 4) and about.is_rgb else grey,
            resolution=about.resolution,
            resolutionunit=about.resolution_unit,
            extratags=[(code, "s", 0, text.encode(), True) for code, text in about.tags],
            returnoffset=True,
            **{"ome": False, **options},
        )
    with path.open("rb+") as file:
        for number, page in stack.pages(results.batches):
            file.seek(place[0] + number * page_bytes)
            file.write(np.ascontiguousarray(page, dtype).data)


def _as_hyperstack(stack: Stack, dtype: np.dtype) -> Stack:
    """In ImageJ's order. Its pages have colours only at 8 bits, so others become channels."""
    stack = stacks.named(stack)
    sizes = dict(zip(stack.axes, stack.shape, strict=True))
    samples = 3 if stack.page[-1] == 3 and dtype == np.uint8 else 1
    sizes |= {"C": stack.frames[-1] // samples, "S": samples}
    lead = "".join(axis for axis in "TZC" if sizes.get(axis, 1) > 1)
    axes = lead + "YX" + "S" * (samples > 1)
    return stack._replace(
        axes=axes,
        shape=tuple(sizes[axis] for axis in axes),
        depth=len(lead),
        page=(*stack.page[:2], samples),
        is_planar=False,
    )


def _imagej_options(stack: Stack, about: TiffMetadata) -> dict[str, Any]:
    dropped = _IMAGEJ_LAYOUT + _IMAGEJ_CALIBRATION + _IMAGEJ_DISPLAY * (not stack.is_in_counts)
    entries = {key: _escaped(key, v) for key, v in about.imagej.items() if key not in dropped}
    if "C" in stack.axes:
        entries.setdefault("mode", "composite")
    for key in {"Labels", "LUTs"} & entries.keys():  # tifffile gives a list of one as its item
        entries[key] = entries[key] if isinstance(entries[key], list) else [entries[key]]
    has_table = about.colormap is not None and about.colormap.shape == (3, 256)
    return {
        "imagej": True,
        "metadata": {**entries, "axes": stack.axes},
        "colormap": about.colormap if has_table else None,
    }


def _escaped(key: str, value: Any) -> Any:
    """The entries in lower case go into an ASCII description, where ImageJ reads these escapes."""
    if not (key.islower() and isinstance(value, str)):
        return value
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in value)


def _physical_sizes(stack: Stack) -> dict[str, float]:
    """The voxel sizes, as OME's attributes in their default units."""
    sizes = voxels.converted(stack.voxel_sizes, "um").items()
    return {"TimeIncrement" if a == "T" else f"PhysicalSize{a}": size for a, size in sizes}


def _of_another_format(stack: Stack) -> TiffMetadata:
    """Its voxel sizes as ImageJ's entries, if they are known."""
    across = stack.voxel_sizes.get("X")
    unit = {"Angstrom": "nm", "pm": "nm"}.get(across.unit, across.unit) if across else ""
    sizes = voxels.converted(stack.voxel_sizes, unit)
    if not {"X", "Y"} <= sizes.keys():
        return TiffMetadata()
    entries = {key: sizes[a] for a, key in (("Z", "spacing"), ("T", "finterval")) if a in sizes}
    return TiffMetadata((1 / sizes["X"], 1 / sizes["Y"]), imagej={"unit": unit, **entries})
