"""The clean data that an experiment corrupts."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from scsi_jax.errors import InputError, require_integer, require_memory
from scsi_jax.experiments.data import originals, synthetic, tfds
from scsi_jax.experiments.data.resizing import shrink_all
from scsi_jax.io.failures import reading
from scsi_jax.io.formats import folders, npy, sdss
from scsi_jax.io.lazy import Rows, load_if_small, select
from scsi_jax.io.readers import as_table, existing

__all__ = ["load_clean"]

# How to draw each set, and its default sizes for training and test.
_SYNTHETIC = {
    "two_moons": (synthetic.two_moons, 10_000, 4_000),
    "synthetic_spectra": (synthetic.synthetic_spectra, 2_000, 200),
}
_LEAST_SNR = 3
_TEST_SHARE = 0.1
_TEST_SHARE_OF_SPECTRA = 0.185  # Archives of spectra are small: this tests on 45 of 245.
_MOST_TEST_EXAMPLES = 10_000


class Splits(NamedTuple):
    train: Rows
    test: Rows


def load_clean(
    *,
    path: str | Path = "",
    name: str = "",
    count: int = 0,
    seed: int = 0,
    crop: int = 0,
    size: int = 0,
    tfds_dir: str | Path = "",
) -> Splits:
    """Clean examples for training and for test.

    Args:
        path: A folder with ``train.npy`` and ``test.npy``, the original files of CIFAR-10 or
            MNIST, SDSS spectra, or anything else that ``scsi restore`` reads. It wins over
            ``name``.
        name: ``two_moons``, ``synthetic_spectra`` or the name of a TFDS set of images.
        count: The most examples to train on. Zero takes all, or a synthetic set's default.
        seed: Of a synthetic set. Real data is split in the same way for every seed.
        crop: The side of the central square to cut from each image, or zero.
        size: The side to which larger images are then resized, or zero.
        tfds_dir: Where TFDS keeps its files, if not in its usual place.

    Returns:
        The pair ``(train, test)``. Large sets stay on disk until they are indexed.
    """
    require_integer(0, count=count, seed=seed, crop=crop, size=size)
    if path:
        train, test = _from_path(existing(path), name)
    elif name in _SYNTHETIC:
        draw, default, test_count = _SYNTHETIC[name]
        require_memory(f"data.count is {count:,}. So many examples", count * draw(1, 0).nbytes)
        train, test = draw(count or default, 2 * seed), draw(test_count, 2 * seed + 1)
    elif name:
        train, test = _from_path(tfds.prepare(name, tfds_dir, crop, size), name)
    else:
        raise InputError("No clean data is named. Set data.path or data.name.")
    if 0 < count < len(train):
        train = train[:count] if isinstance(train, np.ndarray) else select(train, np.arange(count))
    return Splits(*(load_if_small(shrink_all(part, crop, size)) for part in (train, test)))


def _from_path(path: Path, name: str) -> Splits:
    if (path / "train.npy").exists():
        if not (path / "test.npy").exists():
            return _split(as_table(path / "train.npy").values, _TEST_SHARE, path)
        train, test = (as_table(path / f"{part}.npy").values for part in Splits._fields)
        if train.shape[1:] != test.shape[1:]:
            raise InputError(
                f"{path}: the examples have shape {train.shape[1:]} in train.npy and "
                f"{test.shape[1:]} in test.npy. Save both with one shape."
            )
        return Splits(train, test)
    if splits := originals.read(path, name):
        return Splits(*splits)
    if (path / "sdss.npz").exists():
        path = path / "sdss.npz"
    if path.suffix.lower() == ".npz" and {"flux", "ivar"} <= set(stored := npy.open_npz(path)):
        with reading(path, "an archive of spectra"):
            flux, ivar = stored["flux"][:], stored["ivar"][:]
            snr = stored["snr"][:] if "snr" in stored else sdss.signal_to_noise(flux, ivar)
            return _from_spectra(flux, ivar, snr, path)
    if path.is_dir() and sdss.are_spectra(names := folders.members(path)[0]):
        flux, ivar = sdss.read_spectra(path, names)
        return _from_spectra(flux, ivar, sdss.signal_to_noise(flux, ivar), path)
    return _split(as_table(path).values, _TEST_SHARE, path)


def _from_spectra(flux: sdss.Spectra, ivar: sdss.Spectra, snr: np.ndarray, path: Path) -> Splits:
    good = snr > _LEAST_SNR
    flux = sdss.fill_gaps(flux[good], ivar[good])
    where = f"{path}, at a signal-to-noise ratio above {_LEAST_SNR},"
    return _split(flux / flux.mean(axis=1, keepdims=True), _TEST_SHARE_OF_SPECTRA, where)


def _split(values: Rows, share: float, where: object) -> Splits:
    """At random, since files are often sorted, but always in the same way."""
    if len(values) < 2:
        raise InputError(f"{where} has too few examples to train and to test. Give at least two.")
    # Unlike a Generator, a RandomState gives the same stream in every version of NumPy.
    order = np.random.RandomState(0).permutation(len(values))
    held = int(np.clip(round(share * len(values)), 1, _MOST_TEST_EXAMPLES))
    return Splits(select(values, order[held:]), select(values, order[:held]))
