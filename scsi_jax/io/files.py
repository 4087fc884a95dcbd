"""Reading and writing, in the format that a path asks for."""

import dataclasses
import math
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from scsi_jax.arrays import as_real
from scsi_jax.errors import InputError, UnwritableError
from scsi_jax.io import arrays, escapes, limits, stacks, streams
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import (
    catalogues,
    delimited,
    excel,
    fits,
    folders,
    hdf5,
    matlab,
    npy,
    parquet,
    pictures,
    sdss,
    tiff,
    tiff_writer,
    votable,
)
from scsi_jax.io.options import DETECT, ReadOptions
from scsi_jax.io.table import Table
from scsi_jax.spaces.shapes import Shape
from scsi_jax.store import atomic


class _Format(NamedTuple):
    suffixes: tuple[str, ...]
    read: Callable[[Path, ReadOptions], Table]
    write: Callable[[Path, Iterable[np.ndarray], Shape, Table | None], None] | None = None
    can_hold: Callable[[Shape], bool] = lambda shape: True
    holds: str = ""
    library: Callable[[], object] = lambda: None
    forbidden: re.Pattern[str] | None = None  # in names and cells


def _text(*suffixes: str) -> tuple[str, ...]:
    return tuple(suffix + packing for suffix in suffixes for packing in ("", *streams.SUFFIXES))


def _is_small(shape: Shape) -> bool:
    """Whether it can be written at once and read back, at some 32 bytes for a number."""
    return 32 * math.prod(shape) <= limits.PARSED_BYTES


def _is_small_table(shape: Shape) -> bool:
    return len(shape) <= 2 and _is_small(shape)


_SMALL = f"up to {limits.PARSED_BYTES // 32:,} numbers"
_ROWS = f"one row for each example, and {_SMALL}"
_OTHER_TEXT = (".asc", ".ascii", ".data", ".list", ".lis", ".out", ".psv", ".ssv", ".cds", ".mag")
_PICTURES = "grey or colour images"
_FOLDER = _Format((), folders.read, pictures.write_folder, pictures.can_hold, _PICTURES)
_TIFF = _Format(pictures.TIFF_SUFFIXES, tiff.read, tiff_writer.write, pictures.can_hold, "images")
_FITS = _Format(
    (".fits", ".fit", ".fts"),
    fits.read,
    fits.write,
    library=fits.library,
    forbidden=escapes.NOT_IN_A_LINE,
)
_FORMATS = (
    _Format((".npy",), npy.read_npy, npy.write_npy),
    _Format((".npz",), npy.read_npz, npy.write_npz, forbidden=escapes.NOT_IN_BINARY),
    _Format(
        _text(".csv", ".tsv", ".tab", ".txt", ".dat", ".rdb"),
        delimited.read,
        delimited.write,
        lambda shape: len(shape) <= 2,
        "one row of numbers for each example",
        forbidden=escapes.NOT_IN_CSV,
    ),
    _Format(
        _text(".ecsv"),
        delimited.read,
        catalogues.write_ecsv,
        _is_small,
        _SMALL,
        catalogues.library,
        forbidden=escapes.NOT_IN_ECSV,
    ),
    _Format(
        _text(".tbl", ".ipac"),
        delimited.read,
        catalogues.write_ipac,
        _is_small_table,
        _ROWS,
        catalogues.library,
        forbidden=escapes.NOT_IN_A_LINE,
    ),
    _Format(
        _text(".mrt"),
        delimited.read,
        catalogues.write_mrt,
        _is_small_table,
        _ROWS,
        catalogues.library,
        forbidden=escapes.NOT_IN_A_LINE,
    ),
    _Format(
        _text(".cat"),
        delimited.read,
        catalogues.write_sextractor,
        _is_small_table,
        _ROWS,
        forbidden=escapes.NOT_IN_A_LINE,
    ),
    _Format(
        _text(".vot", ".votable", ".xml"),
        votable.read,
        votable.write,
        _is_small_table,
        _ROWS,
        votable.library,
        forbidden=escapes.NOT_IN_XML,
    ),
    _Format((*_text(*_OTHER_TEXT), ".zip"), delimited.read),
    _Format(
        (".parquet", ".parq", ".pq"),
        parquet.read,
        parquet.write,
        library=parquet.library,
        forbidden=escapes.NOT_IN_BINARY,
    ),
    _Format(
        (".xlsx",),
        excel.read,
        excel.write,
        excel.can_hold,
        "one row for each example, up to a million rows and 16,000 columns",
        excel.library,
        forbidden=escapes.NOT_IN_XML,
    ),
    _Format((".xlsm",), excel.read),
    _Format(
        (".mat",),
        matlab.read,
        matlab.write,
        matlab.can_hold,
        "up to 2 GiB",
        forbidden=escapes.NOT_IN_BINARY,
    ),
    _Format(
        (".h5", ".hdf5", ".hdf"),
        hdf5.read,
        hdf5.write,
        library=hdf5.library,
        forbidden=escapes.NOT_IN_BINARY,
    ),
    _FITS,
    _TIFF,
    _Format(
        (".png",),
        pictures.read,
        pictures.write_png,
        lambda shape: shape[0] == 1 and pictures.can_hold(shape),
        "one image (a name without a suffix gives a folder of them)",
    ),
    _Format(fits.SUFFIXES, fits.read),
    _Format(pictures.SUFFIXES, pictures.read),
)
_IMAGE_WRITERS = (tiff_writer.write, pictures.write_png, pictures.write_folder)
_KNOWN = ".csv, .tsv, .ecsv, .vot, .parquet, .xlsx, .fits, .h5, .mat, .npy, .npz, .tif or .png"
_INSTEAD = {
    (".xls", ".ods", ".xlsb", ".numbers"): "Save it as .xlsx or .csv",
    (".rds", ".rda", ".rdata"): "In R, save the table with write.csv",
    (".pkl", ".pickle"): "Loading a pickle can run code. Save the table as .parquet or .csv",
    (".feather", ".arrow", ".dta", ".sav", ".sas7bdat", ".json", ".jsonl"): (
        "Open it with pandas, and give the data frame or save it as .parquet"
    ),
}


def read(path: str | Path, options: ReadOptions = DETECT) -> Table:
    """The examples in a file or folder. A flat array is read as one column.

    Raises:
        InputError: If the path is missing, empty, damaged, ambiguous or past a limit.
    """
    table = _read(existing(path), options)
    if not table.fields and not table.is_flat and (options.markers() or len(table.shape) <= 2):
        table = arrays.with_options(table, options)
    if table.is_flat:
        note = f"{table.source} has one axis, and was read as {len(table)} examples of one value."
        table = dataclasses.replace(table, notes=(*table.notes, note))
    return table


def read_latents(path: str | Path) -> np.ndarray | tuple[np.ndarray, ...]:
    """What is known about each corruption.

    An ``.npz`` file of several arrays gives a tuple in stored order, and a table of one column
    gives shape ``(n,)``.
    """
    path = existing(path)
    if path.suffix.lower() == ".npz" and len(stored := npy.open_npz(path)) > 1:
        with reading(path, "an .npz file"):
            return tuple(_latent(arrays.from_array(a, path, DETECT)) for a in stored.values())
    return _latent(_read(path, DETECT))


def _latent(table: Table) -> np.ndarray:
    values = table.values[:]
    return values[:, 0] if table.is_flat or (table.fields and table.shape[1:] == (1,)) else values


def existing(path: str | Path) -> Path:
    """The path with ``~`` expanded, provided that something is there."""
    if not str(path):
        raise InputError("The path of the data is empty. Name a file or a folder.")
    path = _expand(path)
    with reading(path, "a path"):
        if not path.exists():
            start = "" if path.is_absolute() else f", which starts from {Path.cwd()}"
            raise InputError(f"{path} does not exist. Check the path{start}.")
    return path


def _expand(path: str | Path) -> Path:
    return Path(os.path.expanduser(path))  # noqa: PTH111 (pathlib raises on a name like ~old.csv)


def _format(path: Path) -> _Format | None:
    return next((f for f in _FORMATS if path.name.lower().endswith(f.suffixes)), None)


def _read(path: Path, options: ReadOptions) -> Table:
    if path.is_dir():
        return folders.read(path, options)
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save the data to a file first.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Copy or save it again.")
    if not (found := _format(path)):
        remedies = (text for kinds, text in _INSTEAD.items() if path.suffix.lower() in kinds)
        remedy = next(
            remedies, f"Save it as {_KNOWN}. If it is a text table, end its name with .txt"
        )
        raise InputError(f"{path} is not in a format that can be read. {remedy}.")
    if found.read is fits.read and sdss.are_spectra([path.name]) and not options.columns:
        return sdss.read_folder(path.parent, [path.name], options)
    return found.read(path, options)


def check_output(path: str | Path, shape: Shape, inputs: Sequence[str | Path] = ()) -> None:
    """Refuse, before any long work, an output that :func:`write` could not or must not make."""
    path = _expand(path)
    try:
        target = Path(os.path.realpath(path))
        for source in filter(None, inputs):
            _refuse_overwriting(target, _expand(source))
        _output_format(path, shape)
        if target.is_dir() and (path.suffix or any(target.iterdir())):
            raise InputError(f"{path} is a folder in use. Remove it, or give another name.")
        if os.path.lexists(target) and not (target.is_file() if path.suffix else target.is_dir()):
            raise InputError(f"{path} exists, and cannot be replaced. Give another name.")
        nearest = next(folder for folder in target.parents if folder.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _unwritable(path, error) from error


def can_hold(path: str | Path, shape: Shape) -> bool:
    """Whether the format that this name picks has room for results of this shape.

    An image counts only if it is grey or has three colours. A TIFF file also takes frames with
    any other number of channels, but their shape could as well be that of draws of grey images.
    """
    found = _format(Path(path)) if Path(path).suffix else _FOLDER
    return found is None or found.can_hold(shape)


def _refuse_overwriting(path: Path, source: Path) -> None:
    if not (path.exists() and source.exists()):
        return
    inside = folders.members(source)[0] if source.is_dir() else []
    if any(path.samefile(file) for file in [source, *(source / name for name in inside)]):
        raise InputError(
            f"The output {path} would overwrite the input {source}. Give another name."
        )


def _output_format(path: Path, shape: Shape) -> _Format:
    found = _format(path) if path.suffix else _FOLDER
    if not found or not found.write:
        raise InputError(
            f"{path} is not in a format that can be written. End the name with {_KNOWN}, or "
            "with no suffix for a folder of PNG files."
        )
    if not (found.can_hold(shape) or (found is _TIFF and len(shape) == 4)):
        kind = (
            f"A {path.suffix} file" if path.suffix else "A name without a suffix is a folder, and"
        )
        raise InputError(
            f"{path} cannot hold results of shape {shape}. {kind} holds {found.holds}. "
            "End the name with .npy instead."
        )
    found.library()
    return found


def _unwritable(path: Path, error: OSError) -> InputError:
    found = UnwritableError(
        f"{path} cannot be written ({error.strerror or error}). Give a path in a folder that you "
        "may write to and that has room."
    )
    found.errno = error.errno
    return found


def write(
    path: str | Path, batches: Iterable[np.ndarray], shape: Shape, like: Table | None = None
) -> None:
    """Write results batch by batch. The output appears only once it is whole.

    Args:
        path: Its suffix picks the format. Without one it is a folder of PNG files.
        batches: Consecutive parts of the results, along their first axis.
        shape: Of all the results together.
        like: The input, whose column names, IDs, file names, axes and scale are kept where they
            fit.
    """
    path, shape = _expand(path), tuple(map(int, shape))
    found, batches = _format(path) if path.suffix else _FOLDER, _checked(batches, shape)
    if like is not None:
        batches, shape, like = _as_source(batches, shape, like, found)
    is_stack = found is _TIFF and like and like.stack and shape == like.shape
    inputs = [like.source] if like and isinstance(like.source, Path) else []
    check_output(path, like.stack.frames if like and like.stack and is_stack else shape, inputs)
    assert found is not None
    assert found.write is not None
    if like and found.forbidden:
        like = escapes.spelt_out(like, found.forbidden, path)
    if like and like.is_flat and shape[1:] == (1,):
        batches, shape = map(np.ravel, batches), shape[:1]
    try:
        with atomic.replacing(path) as draft, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")  # of units outside a standard
            found.write(draft, batches, shape, like)
    except OSError as error:
        raise _unwritable(path, error) from error


def _as_source(
    batches: Iterator[np.ndarray], shape: Shape, like: Table, found: _Format | None
) -> tuple[Iterator[np.ndarray], Shape, Table]:
    """Results in the order, the units, the shape and the counts that their input was stored in."""
    is_frames = bool(like.stack)
    while True:
        is_image = like.stack or like.view
        if is_image and shape != like.shape and stacks.is_alike(shape, like.shape):
            batches, shape = stacks.regrouped(batches, like.shape), like.shape
        if like.match:
            batches, like = map(like.unmatched, batches), like.match.table
        elif like.view and shape == like.shape:
            view, like, is_frames = like.view, like.view.table, True
            # A stack is written page by page, and one example of a cube may be all of it.
            if view.is_planes or like.match or not (like.stack and found in (_TIFF, _FITS)):
                batches = iter(view.undo(batches))
            shape = like.shape
        else:
            break
    if is_frames and shape == like.shape and found and found.write in _IMAGE_WRITERS:
        stack = like.stack or stacks.of_array(shape)
        if found is not _TIFF:
            batches, shape = stacks.regrouped(batches, stack.frames), stack.frames
        elif like.stack or len(shape) < 4:
            like = dataclasses.replace(like, stack=stack)
    is_counted = found is _TIFF or (found is _FITS and not like.fields)
    if is_counted and (is_frames or like.full_scale != 1):
        is_double = tiff_writer.is_double(like) or (found is _FITS and fits.is_double(like))
        batches = (_in_counts(batch, like.full_scale, is_double) for batch in batches)
    return batches, shape, like


def _in_counts(values: np.ndarray, scale: float, is_double: bool) -> np.ndarray:
    if values.dtype.kind in "biu":
        return values
    return np.multiply(values, scale, dtype=float if is_double else np.float32, casting="unsafe")


def _checked(batches: Iterable[np.ndarray], shape: Shape) -> Iterator[np.ndarray]:
    """NumPy arrays of one type that add up to ``shape``, which is written before them."""
    count, dtype = 0, None
    for batch in batches:
        batch = as_real(batch, "The results")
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
