"""Spectra of the Sloan Digital Sky Survey, on one grid of wavelengths."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from scsi_jax.errors import InputError, require_choice
from scsi_jax.io.columns.column import Column
from scsi_jax.io.formats import fits
from scsi_jax.io.options import ReadOptions, setting
from scsi_jax.io.table import Table, named

LOG_WAVELENGTHS = np.linspace(np.log10(4000), np.log10(6500), 1024)

Spectra = Float[np.ndarray, "n bins"]


def are_spectra(files: Sequence[str]) -> bool:
    return bool(files) and all(Path(name).name.lower().startswith("spec-") for name in files)


def read_folder(folder: Path, files: Sequence[str], options: ReadOptions) -> Table:
    require_choice(("flux", "filled"), key=options.key or "flux")
    flux, ivar = read_spectra(folder, files)
    note = f"{folder}: binned the flux to {flux.shape[1]} points on a log grid, 4000 to 6500 A."
    if options.key == "filled":
        flux = fill_gaps(flux, ivar)
    elif gaps := np.count_nonzero(ivar == 0):
        note += (
            f" {gaps} bins have no data and count as missing. To interpolate them instead, set "
            f"{setting('key')} to filled."
        )
    table = named(flux, ["flux"], None, [Column("file", np.array(files), role="id")], folder)
    return dataclasses.replace(table, notes=(note,), files=tuple(files))


def read_spectra(folder: Path, files: Sequence[str]) -> tuple[Spectra, Spectra]:
    """The flux, NaN where there is none, and its inverse variance."""
    flux, ivar = np.empty((2, len(files), len(LOG_WAVELENGTHS)), np.float32)
    for i, name in enumerate(files):
        flux[i], ivar[i] = _read_spectrum(folder / name)
    return flux, ivar


def _read_spectrum(path: Path) -> tuple[Float[np.ndarray, " bins"], Float[np.ndarray, " bins"]]:
    """Each pixel goes whole into its nearest bin, so the bins' noise stays independent."""
    with fits.opened(path) as hdus:
        try:
            loglam, flux, ivar = (hdus[1].data[n].astype(float) for n in ("loglam", "flux", "ivar"))
        except (IndexError, KeyError) as error:
            raise InputError(
                f"{path} is not an SDSS spectrum: HDU 1 is not a table of loglam, flux and ivar. "
                "Download it again, or move it out of the folder."
            ) from error
    size, step = len(LOG_WAVELENGTHS), LOG_WAVELENGTHS[1] - LOG_WAVELENGTHS[0]
    bins = np.rint((loglam - LOG_WAVELENGTHS[0]) / step)
    used = (bins >= 0) & (bins < size) & (ivar > 0) & np.isfinite(flux * ivar)
    weight = np.bincount(bins[used].astype(int), ivar[used], size)
    total = np.bincount(bins[used].astype(int), (flux * ivar)[used], size)
    return np.divide(total, weight, out=np.full(size, np.nan), where=weight > 0), weight


def fill_gaps(flux: Spectra, ivar: Spectra) -> Spectra:
    """Interpolate linearly across the bins without data."""
    filled, bins = np.array(flux, np.float32), np.arange(flux.shape[1])
    for spectrum, seen in zip(filled, ivar > 0, strict=True):
        if seen.any():
            spectrum[~seen] = np.interp(bins[~seen], bins[seen], spectrum[seen])
    return filled


def signal_to_noise(flux: Spectra, ivar: Spectra) -> Float[np.ndarray, " n"]:
    """The median over bins, where one without data counts as zero."""
    return np.median(np.where(ivar > 0, flux * np.sqrt(ivar), 0), axis=1)
