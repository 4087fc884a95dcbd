"""Folders with one example in each file, or with one matrix and its names, as 10x writes."""

import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from scsi_jax.errors import InputError
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import fastmri, fits, images, matrix_market, pillow, sdss, tiff_writer
from scsi_jax.io.options import ReadOptions, listing
from scsi_jax.io.results import Results
from scsi_jax.io.table import Table, with_notes


def members(folder: Path) -> tuple[list[str], list[str]]:
    """The sorted names of the examples' files, and of the stray ones.

    Subfolders are searched only where the folder itself has no example.
    """
    with reading(folder, "a folder"):
        for pattern in ("*", "**/*"):
            paths = (path.relative_to(folder) for path in folder.glob(pattern))
            names = sorted(
                path.as_posix()
                for path in paths
                if not any(part.startswith((".", "__MACOSX")) for part in path.parts)
                and not (folder / path).is_dir()
            )
            tables = [name for name in names if name.lower().endswith(fits.SUFFIXES)]
            spectra = [name for name in tables if sdss.are_spectra([name])]
            pictures = [name for name in names if name.lower().endswith(images.SUFFIXES)]
            counts = [name for name in names if matrix_market.is_matrix(name)]
            if chosen := spectra or max(tables, pictures, key=len) or counts:
                break
    return chosen, sorted(set(names).difference(chosen))


def read(folder: Path, options: ReadOptions) -> Table:
    files, strays = members(folder)
    if not files and (scans := [name for name in strays if name.lower().endswith(".h5")]):
        return fastmri.read_folder(folder, scans)
    if not files:
        remedy = f"Name one of its files: {listing(strays)}" if strays else "Check the path"
        raise InputError(f"{folder} is a folder with no PNG, JPEG, TIFF or FITS file. {remedy}.")
    if matrix_market.is_matrix(files[0]):
        if files[1:]:
            raise InputError(f"{folder} holds several matrices. Name one: {listing(files)}.")
        with reading(folder / files[0], "a Matrix Market file"):
            return matrix_market.read(folder / files[0], options)
    if sdss.are_spectra(files):
        table = sdss.read_folder(folder, files, options)
    elif files[0].lower().endswith(fits.SUFFIXES):
        table = fits.read_folder(folder, files, options)
    else:
        table = images.read_folder(folder, files, options)
    notes = [f"{folder}: skipped {listing(strays, 3)}."] if strays else []
    return with_notes(table, notes)


def write(folder: Path, results: Results) -> None:
    """PNG files, or TIFF files for inputs that PNG would clip or show as their negative."""
    like, (count, *shape) = results.like, results.shape
    is_tiff = like.bits > 16 or like.is_white_zero
    suffix, save = (".tif", tiff_writer.write) if is_tiff else (".png", pillow.write)
    names = _file_names(like.files, count, suffix)
    for name, pixels in zip(names, itertools.chain.from_iterable(results.batches), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        save(folder / name, Results([pixels[None]], (1, *shape), pixels.dtype, like))


def _file_names(inputs: Sequence[str], count: int, suffix: str) -> list[str]:
    """Those of the inputs, with the old suffix kept where it alone tells two apart."""
    if len(inputs) != count:
        return [f"{i:0{len(str(count))}}{suffix}" for i in range(count)]
    stems = [name.rpartition(".")[0] for name in inputs]
    uses = Counter(stem.lower() for stem in stems)
    pairs = zip(stems, inputs, strict=True)
    return [(stem if uses[stem.lower()] == 1 else name) + suffix for stem, name in pairs]
