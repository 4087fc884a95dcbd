"""``scsi.write``: results in the order, units and shape that their input was stored in."""

import dataclasses
import itertools
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.arrays import as_numeric, dense, is_sparse
from scsi_jax.errors import InputError, UnwritableError
from scsi_jax.io import escapes, registry, stacks
from scsi_jax.io.columns.column import Column
from scsi_jax.io.complex_tables import as_written, unpaired
from scsi_jax.io.formats import folders, images
from scsi_jax.io.lazy import blocks
from scsi_jax.io.readers import as_table, expanded
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape
from scsi_jax.store import atomic
from scsi_jax.store.ledger import Ledger

_NO_INPUT = Table(np.empty(0), "The results")


def write(path: str | Path, values: Any, like: Any = None, *, shape: Shape | None = None) -> None:
    """Write results in the format that the suffix names. The file appears only once it is whole.

    Args:
        path: Without a suffix it is a folder of PNG files.
        values: An array or a table, with examples along the first axis.
        like: The input, whose names, units, other columns and file names are kept where they fit.
            A stack, such as a TIFF, also keeps its axes and metadata. Floats are multiplied by its
            `Table.full_scale` and stored as ``float32``, unless the input was ``float64``.
        shape: That of all the results, if ``values`` yields them batch by batch.
    """
    like = _NO_INPUT if like is None else unpaired(as_table(like, "like", takes_complex=True))
    if shape is None:
        table, like = _matched(values, like)
        values, shape = blocks(table.values), table.shape
    path, shape = expanded(path), tuple(map(int, shape))
    found = registry.find(path) or registry.for_writing(path, shape)
    values = as_written(path, _checked(values, shape), bool(found.images))
    batches, shape, like, is_frames = _as_stored(values, shape, like, found.images)
    stack = like.stack if found.images == "stack" and shape == like.shape else None
    inputs = [like.source] if isinstance(like.source, Path) else []
    check_output(path, stack.frames if stack and not like.is_flat else shape, inputs)
    assert found.write is not None
    if found.forbidden:
        like = escapes.spelt_out(like, found.forbidden, path)
    if like.is_flat and shape[1:] == (1,):
        batches, shape = map(np.ravel, batches), shape[:1]
    scale = like.full_scale if is_frames or like.full_scale != 1 else None
    with _writing(path), atomic.replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")  # of units outside a standard
        dtype, batches = _type_of(batches)
        found.write(draft, Results(batches, shape, dtype, like, stack, scale))
        move_beside(draft, path)


def move_beside(draft: Path, path: Path) -> None:
    """Put in place the further files that were written with a draft, and remove stale ones.

    The user did not name them, so they replace only what we wrote.
    """
    found, record = registry.find(path), Ledger(path.parent)
    for file in found.beside(path) if found else ():
        if (written := draft.with_name(file.name)).exists():
            with record.replacing(file) as place:
                shutil.move(written, place)
        elif record.owns(file):
            file.unlink()


def _matched(values: Any, like: Table) -> tuple[Table, Table]:
    """The values in the columns and units of ``like``, and the table to write them like."""
    is_array = isinstance(values, np.ndarray) or is_sparse(values)
    if (like.stack or like.view) and is_array and values.ndim == 2:
        values = dense(values) if is_sparse(values) else values
        values = values[None] if len(like) == 1 and values.shape != like.shape else values
    table = as_table(values, "The results", takes_complex=True)
    if like is not _NO_INPUT:
        names = like.columns if table.columns else None
        return table.matched(names, like.units) if names or table.units else table, like
    # A table that is written as it is keeps its limits, in columns such as l_flux.
    table = table.match.table if table.match else table
    flags = [
        Column(f"l_{c.name}", np.array(["", ">", "<"])[c.limits], role="limit", of=c.name)
        for c in table.fields
        if c.role == "signal" and c.limits is not None and not c.is_flagged
    ]
    return table, dataclasses.replace(table, fields=(*table.fields, *flags))


def _as_stored(
    batches: Iterator[np.ndarray], shape: Shape, like: Table, images: str | None
) -> tuple[Iterator[np.ndarray], Shape, Table, bool]:
    """Undo `Table.matched`, `Table.as_frames` and `Table.planes`, from the last to the first.

    Returns:
        The batches, their shape, the table as it was read, and whether they are frames.
    """
    is_frames = bool(like.stack)
    while True:
        if (like.stack or like.view) and shape != like.shape and stacks.is_alike(shape, like.shape):
            batches, shape = stacks.regrouped(batches, like.shape), like.shape
        if like.match:
            batches, like = map(like.unmatched, batches), like.match.table
        elif like.view and shape == like.shape:
            view, like, is_frames = like.view, like.view.table, True
            # A stack is written page by page, and one example of a cube may be all of it.
            if view.is_planes or like.match or not (like.stack and images == "stack"):
                batches = iter(view.undo(batches))
            shape = like.shape
        else:
            break
    if is_frames and shape == like.shape and images:
        stack = like.stack or stacks.of_array(shape)
        if images == "frames":
            batches, shape = stacks.regrouped(batches, stack.frames), stack.frames
        elif len(shape) < 4:
            like = dataclasses.replace(like, stack=stack)
    return batches, shape, like, is_frames


def _checked(batches: Iterable[np.ndarray], shape: Shape) -> Iterator[np.ndarray]:
    """NumPy arrays of one type that add up to ``shape``, which is written before them."""
    count, dtype = 0, None
    for batch in batches:
        batch = as_numeric(batch, "The results")
        if dtype is not None and not np.can_cast(batch.dtype, dtype, "same_kind"):
            raise InputError(f"A batch of {batch.dtype} follows one of {dtype}. Give one type.")
        batch = np.asarray(batch, dtype)
        count, dtype = count + len(batch), batch.dtype
        if batch.shape[1:] != shape[1:] or count > shape[0]:
            raise ValueError(f"A batch of shape {batch.shape} does not fit results of {shape}.")
        if len(batch):
            yield batch
    if count != shape[0] or not count:
        raise ValueError(f"The batches hold {count} examples, for results of shape {shape}.")


def _type_of(batches: Iterator[np.ndarray]) -> tuple[np.dtype, Iterator[np.ndarray]]:
    first = next(batches)
    return first.dtype, itertools.chain(
        iter([first]), batches
    )  # iter lets go of it once it is used


def check_output(path: str | Path, shape: Shape, inputs: Sequence[str | Path] = ()) -> None:
    """Refuse, before any long work, an output that `write` could not or must not make."""
    with _writing(path := expanded(path)):
        target = Path(os.path.realpath(path))
        for source in map(expanded, filter(None, inputs if target.exists() else ())):
            is_of_files = source.is_dir() and registry.for_reading(source) is registry.FOLDER
            inside = folders.members(source)[0] if is_of_files else []
            if source.exists() and any(target.samefile(source / name) for name in ["", *inside]):
                raise InputError(
                    f"The output {target} would overwrite the input {source}. Give another name."
                )
        Ledger(path.parent).require_free(*registry.for_writing(path, shape).beside(path))
        if target.is_dir() and (path.suffix or any(target.iterdir())):
            raise InputError(f"{path} is a folder in use. Remove it, or give another name.")
        if os.path.lexists(target) and not (target.is_file() if path.suffix else target.is_dir()):
            raise InputError(f"{path} exists, and cannot be replaced. Give another name.")
        nearest = next(folder for folder in target.parents if folder.exists())
        tempfile.TemporaryFile(dir=nearest).close()


def can_hold(path: str | Path, shape: Shape) -> bool:
    """Whether the format that this name picks has room for results of this shape.

    An image counts only if it is grey or has three colours. A stack also takes frames with any
    other number of channels, but their shape could as well be that of draws of grey images.
    """
    found = registry.find(Path(path))
    if found and found.room is registry.ZARR.room:
        return images.can_hold(shape)
    return found is None or found.room[0](shape)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        found = UnwritableError(
            f"{path} cannot be written ({error.strerror or error}). Give a path in a folder that "
            "you may write to and that has room."
        )
        found.errno = error.errno
        raise found from error
