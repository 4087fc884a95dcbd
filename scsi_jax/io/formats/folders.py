"""Folders with one example in each file."""

import dataclasses
from pathlib import Path

from scsi_jax.errors import InputError
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import fits, pictures, sdss
from scsi_jax.io.options import ReadOptions, listing
from scsi_jax.io.table import Table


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
            images = [name for name in names if name.lower().endswith(pictures.SUFFIXES)]
            if chosen := spectra or max(tables, images, key=len):
                break
    return chosen, sorted(set(names).difference(chosen))


def read(folder: Path, options: ReadOptions) -> Table:
    files, strays = members(folder)
    if not files:
        remedy = f"Name one of its files: {listing(strays)}" if strays else "Check the path"
        raise InputError(f"{folder} is a folder with no PNG, JPEG, TIFF or FITS file. {remedy}.")
    if sdss.are_spectra(files):
        table = sdss.read_folder(folder, files, options)
    elif files[0].lower().endswith(fits.SUFFIXES):
        table = fits.read_folder(folder, files, options)
    else:
        table = pictures.read_folder(folder, files, options)
    notes = [f"{folder}: skipped {listing(strays, 3)}."] if strays else []
    return dataclasses.replace(table, notes=(*notes, *table.notes))
