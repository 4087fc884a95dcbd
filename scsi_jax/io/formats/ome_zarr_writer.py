"""Writing OME-Zarr plane by plane: ngff-zarr lays out the folder, and its array is filled."""

import json
from pathlib import Path
from typing import Any

from scsi_jax.io.formats.ome_zarr import ZarrMetadata, attributes_in, library
from scsi_jax.io.results import Results
from scsi_jax.io.stacks import Stack

_LONGEST_SIDE = 1024  # of a chunk, which lies in one plane so that it is written once


def write(path: Path, results: Results) -> None:
    """One level, in version 0.4 if the input was in that or an older one, and otherwise in 0.5."""
    import dask.array

    (results, stack), ngff = results.as_stack(), library()
    about = stack.metadata if isinstance(stack.metadata, ZarrMetadata) else None
    axes = stack.axes if about else "".join(a for a in "TCZ" if stack.lengths[a] > 1) + "YX"
    shape = [stack.lengths[axis] for axis in axes]
    chunks = (*[1] * len(axes[:-2]), *(min(n, _LONGEST_SIDE) for n in shape[-2:]))
    blank = dask.array.zeros(shape, dtype=results.dtype, chunks=chunks)
    image = _image(blank, axes, stack, about)
    layout = ngff.to_multiscales(image, [], chunks=chunks, cache=False, axis_order="preserve")
    # These would say how further levels were shrunk.
    layout.method = layout.metadata.type = layout.metadata.metadata = None
    version = "0.4" if about and about.version < "0.5" else "0.5"
    ngff.to_ome_zarr(path, layout, version, metadata_only=True, consolidate_metadata=False)
    array = ngff.open_array(path, layout.metadata.datasets[0].path)
    for place, plane in stack.located(results.batches):
        at = tuple(place["TCZ".index(axis)] for axis in axes[:-2])
        try:
            array[(*at, slice(None), slice(None))] = plane
        except Exception as error:  # Its storage has its own kinds, for a full disk too.
            raise OSError(str(error)) from error
    if about:  # Last, since the array cannot be opened if they hold a NaN.
        _restore_attributes(path, about, stack.is_in_counts)


def _image(blank: Any, axes: str, stack: Stack, about: ZarrMetadata | None) -> Any:
    """ngff-zarr's account of the results, whose axes it wants under their usual names."""
    names = tuple(axes.lower())
    if about:
        old = about.image
        parts = {
            field: {new: found[n] for new, n in zip(names, old.dims, strict=True) if n in found}
            for field in ("scale", "translation", "axes_units", "axes_orientations")
            if (found := getattr(old, field))
        }
        return library().NgffImage(blank, names, **parts)
    sizes = {axis.lower(): size for axis, size in stack.voxel_sizes.items() if axis in axes}
    scale = {name: sizes[name].size if name in sizes else 1.0 for name in names}
    units = {name: size.unit_name for name, size in sizes.items() if size.unit_name}
    return library().NgffImage(blank, names, scale, dict.fromkeys(names, 0.0), axes_units=units)


def _restore_attributes(path: Path, about: ZarrMetadata, is_in_counts: bool) -> None:
    """Put back, as the input had them, the channels and what else ngff-zarr does not carry."""
    file, whole, ome = attributes_in(path)
    old, new = about.ome["multiscales"][0], ome["multiscales"][0]
    kept = ("name", "axes") if about.version in ("0.4", "0.5") else ("name",)
    new.update({key: old[key] for key in kept if key in old})
    if about.shared_transforms:
        new["coordinateTransformations"] = about.shared_transforms
    if omero := about.ome.get("omero"):
        ome["omero"] = omero if is_in_counts else _shown_from_0_to_1(omero)
    whole.get("attributes", whole).update(about.others or {})
    file.write_text(json.dumps(whole, indent=2), "utf-8")


def _shown_from_0_to_1(omero: dict[str, Any]) -> dict[str, Any]:
    window = {"min": 0, "max": 1, "start": 0, "end": 1}
    return omero | {"channels": [c | {"window": window} for c in omero.get("channels", [])]}
