"""Images from TensorFlow Datasets, without TensorFlow.

TFDS downloads, verifies and parses a data set. Its own record writer needs TensorFlow to encode
images, so the examples go from the builder straight into ``train.npy`` and ``test.npy``.
"""

import functools
import importlib.util
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any
from unittest import mock

import numpy as np
from PIL import Image

from scsi_jax.data.resizing import shrink
from scsi_jax.errors import InputError
from scsi_jax.io import atomic, npy

_REMEDY = "Set data.path to a folder with train.npy and test.npy, or with images."
_CONNECT_AND_READ_SECONDS = (5, 60)


def _gfile(path: str, mode: str) -> AbstractContextManager[IO[bytes]]:
    """CelebA's builder reads from its archive after the ``with`` block, as a GFile allows."""
    file = Path(path).open(mode)  # noqa: SIM115
    return nullcontext(file) if mode == "rb" else file


# All that TFDS asks of TensorFlow in order to unpack and parse CIFAR-10, MNIST and CelebA.
_TENSORFLOW = SimpleNamespace(
    io=SimpleNamespace(gfile=SimpleNamespace(GFile=_gfile)),
    compat=SimpleNamespace(as_text=os.fsdecode),
)


def prepare(name: str, tfds_dir: str | Path = "", crop: int = 0, size: int = 0) -> Path:
    """The folder with the set's ``train.npy`` and ``test.npy``, which the first call makes."""
    if not re.fullmatch(r"\w+(/[\w.=-]+)?(:[\d.*]+)?", name):
        raise InputError(f"data.name is {name!r}, which is not the name of a data set. {_REMEDY}")
    root = Path(tfds_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets").expanduser()
    label = re.sub(r"\W", "_", name) + (f"-{crop}-{size}" if crop or size else "")
    folder = root / "scsi_jax" / label
    if not folder.exists():
        with _quiet(), _explained(name), atomic.replacing(folder) as draft:
            _convert(name, root.resolve(), draft, crop, size)
    return folder


def _convert(name: str, root: Path, folder: Path, crop: int, size: int) -> None:
    import tensorflow_datasets as tfds

    if not sys.stderr.isatty():
        tfds.disable_progress_bar()
    try:
        # Otherwise some versions first look for the set's description in a cloud bucket.
        with mock.patch.object(tfds.core.utils.gcs_utils, "_is_gcs_disabled", True):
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
    with _patched(builder):
        splits = _splits(builder, root)
        test = next((split for split in ("test", "validation") if split in splits), None)
        for file, split in {"train": "train", "test": test}.items():
            if split:
                images = (_pixels(example["image"], is_grey) for example in splits[split])
                npy.write_examples(folder / f"{file}.npy", (shrink(i, crop, size) for i in images))


def _splits(builder: Any, root: Path) -> dict[str, Iterable[dict[str, Any]]]:
    """From records that TFDS has prepared before, where they need no TensorFlow, or afresh."""
    import tensorflow_datasets as tfds

    if builder.is_prepared() and builder.info.file_format == tfds.core.FileFormat.ARRAY_RECORD:
        return {str(name): source for name, source in builder.as_data_source().items()}
    manager = builder._make_download_manager(root / "downloads", tfds.download.DownloadConfig())
    splits = builder._split_generators(manager)
    if isinstance(splits, list):
        splits = {split.name: builder._generate_examples(**split.gen_kwargs) for split in splits}
    return {str(name): (example for _, example in pairs) for name, pairs in splits.items()}


def _pixels(image: Any, is_grey: bool) -> np.ndarray:
    """Builders give an array, a path or an open file."""
    if isinstance(image, np.ndarray):
        return image
    with Image.open(image) as opened:
        return np.atleast_3d(np.asarray(opened.convert("L" if is_grey else "RGB")))


@contextmanager
def _patched(builder: Any) -> Iterator[None]:
    """Stand in for TensorFlow, and give up on a dead network in seconds instead of minutes."""
    from tensorflow_datasets.core.download import downloader, extractor

    with ExitStack() as stack:
        open_url = functools.partial(downloader._open_url, timeout=_CONNECT_AND_READ_SECONDS)
        stack.enter_context(mock.patch.multiple(downloader, _open_url=open_url, MAX_RETRIES=1))
        if importlib.util.find_spec("tensorflow") is None:
            for module in (extractor, sys.modules[type(builder).__module__]):
                stack.enter_context(mock.patch.dict(vars(module), tf=_TENSORFLOW))
        yield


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

    try:
        yield
    except InputError:
        raise
    except (requests.ConnectionError, requests.Timeout) as error:
        raise InputError(
            f"{name} cannot be downloaded: there is no network, or its server does not answer. "
            f"{_REMEDY}"
        ) from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"TFDS could not prepare {name} ({type(error).__name__}: {cause}). {_REMEDY}"
        ) from error
