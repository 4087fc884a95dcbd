"""Reading OME-Zarr images, through ngff-zarr."""

import functools
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scsi_jax.errors import InputError, import_extra
from scsi_jax.io import lazy, limits, voxels
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import images
from scsi_jax.io.formats.pillow import Pixels
from scsi_jax.io.options import ReadOptions, choose_part, listing, setting
from scsi_jax.io.stacks import Stack
from scsi_jax.io.table import Table, with_notes
from scsi_jax.spaces.shapes import Shape

KIND = "an OME-Zarr image"

_DOCUMENTS = ("zarr.json", ".zattrs", ".zgroup", ".zarray")
_LETTERS = {"time": "T", "channel": "C"}
_SLAB_BYTES = 2**28  # of the planes that are kept, because they share their chunks


class ZarrMetadata(NamedTuple):
    """What the image's group says.

    Attributes:
        image: ngff-zarr's account of the level that was read.
        ome: The attributes that OME defines, as they are stored. ngff-zarr drops some of them.
        others: The attributes beside those.
    """

    image: Any
    ome: dict[str, Any]
    others: dict[str, Any] | None

    @property
    def version(self) -> str:
        return str(self.ome.get("version") or self.ome["multiscales"][0].get("version", "0.4"))

    @property
    def shared_transforms(self) -> list[dict[str, Any]]:
        """Those that apply to all levels, after each level's own."""
        found = self.ome["multiscales"][0].get("coordinateTransformations")
        return found if found and self.version < "0.6" else []


def library() -> Any:
    return import_extra("ngff_zarr", "ome-zarr", "An OME-Zarr folder")


def is_zarr(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in _DOCUMENTS)  # noqa: PTH113 (never raises)


def attributes_in(group: Path) -> tuple[Path, dict[str, Any], dict[str, Any]]:
    """The file with a group's attributes, all that it holds, and the part that OME defines."""
    file = group / ".zattrs" if (group / ".zattrs").is_file() else group / "zarr.json"
    whole = json.loads(file.read_bytes()) if file.is_file() else {}
    attributes = whole if file.name == ".zattrs" else whole.get("attributes") or {}
    return file, whole, attributes.get("ome", attributes)


def read(path: Path, options: ReadOptions) -> Table:
    """The finest level, or the one that ``key`` names."""
    ngff, notes = library(), list[str]()
    with reading(path, KIND):
        group, ome = _image_group(path)
        found, is_native = _multiscales(group)
        names = [dataset.path for dataset in found.metadata.datasets]
        levels = {i: (name, found.images[i].data.shape) for i, name in enumerate(names)}
        levels = {i: (name * (name != str(i)), shape) for i, (name, shape) in levels.items()}
        number = choose_part(levels, options.key, "level", path, notes)
        about = ZarrMetadata(found.images[number], ome, found.root_attributes)
        array = ngff.open_array(group, names[number]) if is_native else about.image.data
        chunks = about.image.data.chunksize
        stack = _stack(about, array, path)
        doubts = _absent_chunks(group / names[number], array.shape, chunks, path)
        remarks = {
            "results have that level alone": len(names) > 1,
            "its labels were not read, and results have none": (group / "labels").is_dir(),
        }
        decode = _decoder(array, chunks, stack)
        table = images.from_stack(stack, decode, array.dtype, path, remarks, KIND, doubts=doubts)
        if isinstance(table.values, lazy.LazyRows):
            _try_chunks(array, chunks)
    return with_notes(table, notes)


def _multiscales(group: Path) -> tuple[Any, bool]:
    """The image, and whether ngff-zarr's own engine reads it.

    That lacks some codecs of Zarr 2, such as zlib. Given a mapping, the library uses numcodecs.
    """
    try:
        return library().from_ome_zarr(group), True
    except Exception as error:
        if "unsupported" not in str(error).lower():
            raise
    from fsspec.implementations.local import LocalFileSystem

    return library().from_ome_zarr(LocalFileSystem().get_mapper(str(group))), False


def _image_group(path: Path) -> tuple[Path, dict[str, Any]]:
    """The folder of the one image, which bioformats2raw puts below the root, and its attributes."""
    group = path.resolve()
    ome = attributes_in(group)[2]
    if "multiscales" not in ome:
        inside = _images_below(group)
        if len(inside) != 1:
            raise InputError(_no_single_image(path, inside))
        group = group / inside[0]
        ome = attributes_in(group)[2]
    for dataset in ome["multiscales"][0]["datasets"]:
        if ".." in (level := Path(dataset["path"])).parts or level.is_absolute():
            raise InputError(
                f"{path} keeps a level outside its folder, which is not followed. Save it all in "
                "one."
            )
    return group, ome


def _images_below(group: Path, depth: int = 3) -> list[str]:
    """A plate has them deepest, under its rows and wells."""
    found = []
    for child in sorted(filter(is_zarr, group.iterdir())) if depth and is_zarr(group) else ():
        if "multiscales" in attributes_in(child)[2]:
            found.append(child.name)
        else:
            found += [f"{child.name}/{name}" for name in _images_below(child, depth - 1)]
    return found


def _no_single_image(path: Path, inside: list[str]) -> str:
    if inside:
        return f"{path} holds several images: {listing(inside, 4)}. Name one: {path / inside[0]}."
    if "multiscales" in attributes_in(path.resolve().parent)[2]:
        return f"{path} is one level of an image. Name the folder above, and set {setting('key')}."
    return (
        f"{path} has no OME-Zarr attributes, so its axes are unclear. If it was copied, copy it "
        "again with its hidden files. If it is a plain Zarr array, give zarr.open_array(path) in "
        "Python, or save it as OME-Zarr."
    )


def _stack(about: ZarrMetadata, array: Any, path: Path) -> Stack:
    image, shape = about.image, array.shape
    types = {name: getattr(t, "value", t) for name, t in (image.axes_types or {}).items()}
    axes = "".join(_LETTERS.get(types.get(name, ""), name.upper()) for name in image.dims)
    is_clear = len(set(axes)) == len(axes) == len(shape) == len(image.dims)
    if not (is_clear and axes.endswith("YX") and set(axes) <= set("TCZYX")):
        raise InputError(
            f"{path} has unclear axes: {listing(image.dims)} for an array of shape {shape}. Name "
            "each once in its attributes, from t, c, z, y and x, with y and x last."
        )
    limits.check_shape((math.prod(shape[:-2]), *shape[-2:]), path)
    shared = (t["scale"] for t in about.shared_transforms if "scale" in t)
    factors, units = next(shared, [1] * len(axes)), image.axes_units or {}
    steps = {
        axis: (step, units.get(name))
        for axis, name, factor in zip(axes, image.dims, factors, strict=True)
        if (step := image.scale[name] * factor) != 1 or units.get(name)  # 1 stands for "unknown"
    }
    stack = Stack(axes, shape, len(shape) - 2, (*shape[-2:], 1), metadata=about)
    sizes = voxels.stated(axes, steps)
    return stack._replace(voxel_sizes=sizes, is_double=array.dtype == np.float64)


def _decoder(array: Any, chunks: Shape, stack: Stack) -> Callable[[int], Pixels]:
    """Reads a slab of the planes that share chunks, so that none is unpacked for each of them."""
    lead, channels = stack.shape[: stack.depth], stack.lengths["C"]
    room = _SLAB_BYTES // (math.prod(stack.page) * array.dtype.itemsize * channels)
    sides = [channels if axis == "C" else 1 for axis in stack.axes[: stack.depth]]
    for i in reversed(range(stack.depth)):
        if stack.axes[i] != "C":
            sides[i] = max(1, min(chunks[i], room))
            room = room // sides[i] if sides[i] >= lead[i] else 1

    @functools.lru_cache(maxsize=1)
    def slab(corner: tuple[int, ...]) -> np.ndarray:
        ends = np.minimum(np.add(corner, sides), lead).tolist()
        return np.asarray(array[(*map(slice, corner, ends), ...)])

    def decode(number: int) -> Pixels:
        place = [int(i) for i in np.unravel_index(number, lead)]
        within = tuple(i % side for i, side in zip(place, sides, strict=True))
        return slab(tuple(i - j for i, j in zip(place, within, strict=True)))[within][..., None]

    return decode


def _absent_chunks(folder: Path, shape: Shape, chunks: Shape, path: Path) -> tuple[str, ...]:
    """Zarr reads an absent chunk as blank, so a copy that was cut short would pass unnoticed."""
    grid = attributes_in(folder)[1].get("chunk_grid", {}).get("configuration", {})
    sides = grid.get("chunk_shape", chunks)  # A shard is one file.
    whole = math.prod(-(-n // side) for n, side in zip(shape, sides, strict=True))
    names = (name for _, _, names in os.walk(folder) for name in names)
    if (count := sum(name[-1].isdigit() for name in names)) >= whole:
        return ()
    return (
        f"{path}: {whole - count:,} of its {whole:,} chunks are absent, and were read as blank. "
        "Writers leave out blank chunks. If no part of the image is blank, copy it again.",
    )


def _try_chunks(array: Any, chunks: Shape) -> None:
    """Unpack the chunks once, or a sample of a huge image's, so that damage shows early."""
    counts = [-(-n // side) for n, side in zip(array.shape, chunks, strict=True)]
    step = math.ceil(math.prod(array.shape) * array.dtype.itemsize / limits.LOADED_BYTES)
    for number in range(math.prod(counts) - 1, -1, -step):
        starts = np.multiply(np.unravel_index(number, counts), chunks)
        ends = np.minimum(starts + chunks, array.shape)
        np.asarray(array[tuple(map(slice, starts.tolist(), ends.tolist()))])
