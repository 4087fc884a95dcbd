"""Images from TensorFlow Datasets, without TensorFlow.

TFDS downloads, verifies and parses a data set. Its own record writer needs TensorFlow to encode
images, so the examples go from the builder straight into ``train.npy`` and ``test.npy``.
"""

import logging
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from PIL import Image

from scsi_jax import internals
from scsi_jax.errors import DiskFullError, InputError
from scsi_jax.experiments.data import originals
from scsi_jax.experiments.data.resizing import shrink
from scsi_jax.io.formats import npy
from scsi_jax.store import atomic

_REMEDY = (
    "Set data.path to a folder with train.npy and test.npy, with MNIST's original files, or with "
    "images, such as CelebA's img_align_celeba."
)
_CURL = "curl.exe" if os.name == "nt" else "curl"  # In PowerShell, curl is another command.
_FOR_CIFAR = (
    "If you hold any of its original archives, set data.path to that. If not, run this in the "
    "present folder, or on another machine and copy its file here, and then try again:\n"
    f"    {_CURL} -fLO {originals.CIFAR_URL}"
)
_LOG = logging.getLogger(__name__)


def prepare(name: str, tfds_dir: str | Path = "", crop: int = 0, size: int = 0) -> Path:
    """The folder with the set's ``train.npy`` and ``test.npy``, which the first call makes.

    Where the user holds the original files already, it is their path, and nothing is downloaded.
    """
    if not re.fullmatch(r"\w+(/[\w.=-]+)?(:[\d.*]+)?", name):
        raise InputError(f"data.name is {name!r}, which is not the name of a data set. {_REMEDY}")
    root = Path(tfds_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser()
    label = re.sub(r"\W", "_", name) + (f"-{crop}-{size}" if crop or size else "")
    folder = root / "scsi_jax" / label
    if not folder.exists():
        if copy := originals.held(name, root / "downloads" / "manual"):
            _LOG.info("Reading %s from %s.", name, copy)
            return copy
        with _quiet(), _explained(name), _in_turn(root / "scsi_jax.lock"):
            if not folder.exists():
                with atomic.replacing(folder) as draft:
                    _convert(name, root.resolve(), draft, crop, size)
    return folder


@contextmanager
def _in_turn(file: Path) -> Iterator[None]:
    """The processes of one run may share a disk, and all find the set missing at once."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # A disk may have no locks.
            stack.enter_context(filelock.FileLock(file))
        yield


def _convert(name: str, root: Path, folder: Path, crop: int, size: int) -> None:
    import tensorflow_datasets as tfds

    if not sys.stderr.isatty():
        tfds.disable_progress_bar()
    try:
        builder = tfds.builder(name, data_dir=root)
    except tfds.core.registered.DatasetNotFoundError as error:
        raise InputError(
            f"data.name is {name!r}, which TFDS does not know. Give two_moons, synthetic_spectra "
            "or a name such as cifar10, mnist or celeb_a. For your own files, set data.path."
        ) from error
    if "image" not in builder.info.features:
        raise InputError(f"The TFDS data set {name} has no feature named image. {_REMEDY}")
    is_grey = builder.info.features["image"].shape[-1] == 1

    folder.mkdir()
    with internals.tfds_alone(builder):
        splits = _splits(builder, root)
        test = next((split for split in ("test", "validation") if split in splits), None)
        for file, split in {"train": "train", "test": test}.items():
            if split:
                images = (_pixels(example["image"], is_grey) for example in splits[split])
                npy.write_examples(folder / f"{file}.npy", (shrink(i, crop, size) for i in images))


def _splits(builder: Any, root: Path) -> dict[str, Iterable[dict[str, Any]]]:
    """From records that TFDS has prepared before, where they need no TensorFlow, or afresh."""
    import tensorflow_datasets as tfds

    records = tfds.core.FileFormat.ARRAY_RECORD
    if not (builder.is_prepared() and builder.info.file_format == records):
        manager = tfds.download.DownloadManager(
            download_dir=root / "downloads",
            manual_dir=root / "downloads" / "manual",
            manual_dir_instructions=builder.MANUAL_DOWNLOAD_INSTRUCTIONS,
            url_infos=builder.url_infos,
            dataset_name=builder.name,
            max_simultaneous_downloads=builder.MAX_SIMULTANEOUS_DOWNLOADS,
        )
        if (splits := internals.tfds_examples(builder, manager)) is not None:
            return splits
        builder.download_and_prepare(file_format=records)
    return {str(name): source for name, source in builder.as_data_source().items()}


def _pixels(image: Any, is_grey: bool) -> np.ndarray:
    """Builders give an array, a path or an open file."""
    if isinstance(image, np.ndarray):
        return image
    with Image.open(image) as opened:
        return np.atleast_3d(np.asarray(opened.convert("L" if is_grey else "RGB")))


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide the libraries' warnings."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    import requests

    remedy = _FOR_CIFAR if name == "cifar10" else _REMEDY
    try:
        yield
    except (InputError, DiskFullError):
        raise
    except (requests.ConnectionError, requests.Timeout) as error:
        raise InputError(
            f"{name} cannot be downloaded: there is no network, or its server does not answer. "
            f"{remedy}"
        ) from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        if type(error).__name__ == "NonMatchingChecksumError" or "GDrive" in cause:
            raise InputError(
                f"The server sent something other than the files of {name}. A proxy may have "
                "answered, or a daily quota may be used up, as is common for CelebA on Google "
                f"Drive. That passes by tomorrow. {remedy}"
            ) from error
        raise InputError(
            f"TFDS could not prepare {name} ({type(error).__name__}: {cause}). {remedy}"
        ) from error
