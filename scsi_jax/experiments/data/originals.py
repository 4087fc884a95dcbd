"""CIFAR-10 and MNIST as their makers publish them, packed or unpacked.

These are also the files that Keras and torchvision leave. Nothing is unpacked to disk, and a
pickle may hold arrays and nothing else.
"""

import gzip
import io
import pickle
import re
import struct
import tarfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from jaxtyping import UInt8

from scsi_jax.errors import InputError

Images = UInt8[np.ndarray, "n height width colours"]

CIFAR_URL = "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz"
_CIFAR_PARTS = (*(f"data_batch_{i}" for i in range(1, 6)), "test_batch")
_CIFAR_FILE = re.compile(r"(data_batch_[1-5]|test_batch)(\.bin|\.mat)?")
_CIFAR_NAMES = "cifar-10-batches-*", "cifar-10-*.tar*", "cifar-10-*.tgz"
_CIFAR_VALUES, _MOST_BYTES = 3 * 32 * 32, 2**26  # A batch of 10,000 images has 31 MB.
_MNIST_FILES = "train-images?idx3-ubyte*", "t10k-images?idx3-ubyte*"
_IDX_IMAGES = 2051
_TAR = re.compile(r".*\.(tar|tgz|tar\.gz)", re.IGNORECASE)


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name == "_reconstruct" and module.startswith("numpy."):
            return np.empty(0).__reduce__()[0]
        if (module, name) in (("numpy", "ndarray"), ("numpy", "dtype"), ("_codecs", "encode")):
            return super().find_class(module, name)
        raise pickle.UnpicklingError(f"it asks for {module}.{name}, which is not run")


def _cifar_images(name: str, content: bytes) -> Images:
    if name.endswith(".bin"):  # Each record starts with its label.
        rows = np.frombuffer(content, np.uint8).reshape(-1, 1 + _CIFAR_VALUES)[:, 1:]
    elif name.endswith(".mat"):
        rows = scipy.io.loadmat(io.BytesIO(content), variable_names=["data"])["data"]
    else:
        batch = _ArraysOnly(io.BytesIO(content), encoding="bytes").load()
        rows = batch[b"data" if b"data" in batch else "data"]
    if rows.dtype != np.uint8 or rows.shape[1:] != (_CIFAR_VALUES,) or not len(rows):
        raise ValueError(f"{name} holds {rows.dtype} of shape {rows.shape}")
    return rows.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)


def _cifar_files(path: Path) -> Iterator[tuple[str, bytes]]:
    if path.is_dir():
        files = (file for file in sorted(path.iterdir()) if _CIFAR_FILE.fullmatch(file.name))
        yield from ((file.name, file.read_bytes()) for file in files)
        return
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if is_packed else path.open("rb") as stream:
        with tarfile.open(fileobj=stream, mode="r|") as archive:
            for member in archive:
                name = member.name.rpartition("/")[2]
                is_batch = _CIFAR_FILE.fullmatch(name) and member.size <= _MOST_BYTES
                if is_batch and member.isfile() and (content := archive.extractfile(member)):
                    yield name, content.read()
        while stream.read(_MOST_BYTES):  # Only at its end does gzip check its sum.
            pass


def _cifar(path: Path) -> tuple[Images, Images]:
    parts = {name.partition(".")[0]: _cifar_images(name, own) for name, own in _cifar_files(path)}
    if lacking := [name for name in _CIFAR_PARTS if name not in parts]:
        raise ValueError(f"it lacks {lacking[0]}")
    *train, test = (parts[name] for name in _CIFAR_PARTS)
    if len({len(part) for part in (*train, test)}) > 1:
        raise ValueError("its batches differ in length")
    return np.ascontiguousarray(np.concatenate(train)), np.ascontiguousarray(test)


def _mnist_images(path: Path) -> Images:
    content = path.read_bytes()
    content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    kind, *shape = struct.unpack_from(">4I", content)
    if kind != _IDX_IMAGES:
        raise ValueError(f"{path.name} is no IDX file of images")
    return np.frombuffer(content, np.uint8, offset=16).reshape(*shape, 1).copy()


def _cifar_in(folder: Path) -> Path | None:
    """Unpacked or else packed, in this folder or in one that is named after it."""
    if any((folder / f"{_CIFAR_PARTS[0]}{end}").is_file() for end in ("", ".bin", ".mat")):
        return folder
    for path in (path for name in _CIFAR_NAMES for path in sorted(folder.glob(name))):
        if found := _cifar_in(path) if path.is_dir() else _TAR.fullmatch(path.name) and path:
            return found
    return None


def _mnist_in(folder: Path) -> list[Path]:
    for place in (folder, folder / "raw", folder / "MNIST" / "raw"):
        found = [sorted(filter(Path.is_file, place.glob(name)))[:1] for name in _MNIST_FILES]
        if all(found):
            return [files[0] for files in found]
    return []


def read(path: Path, name: str = "") -> tuple[Images, Images] | None:
    """The training and test images, if ``path`` is or holds a set. ``name`` picks from two."""
    is_tar = path.is_file() and _TAR.fullmatch(path.name)
    cifar, mnist = (_cifar_in(path), _mnist_in(path)) if path.is_dir() else (is_tar and path, [])
    is_mnist = bool(mnist) and (name == "mnist" or not cifar)
    try:
        if is_mnist:
            return _mnist_images(mnist[0]), _mnist_images(mnist[1])
        return _cifar(cifar) if isinstance(cifar, Path) else None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # tar, gzip, pickle and SciPy each raise their own kinds
        what, remedy = ("MNIST", "") if is_mnist else ("CIFAR-10", f" from {CIFAR_URL}")
        raise InputError(
            f"{path if is_mnist else cifar} is not a whole copy of {what} ({error!s:.200}). Delete "
            f"it, and get it again{remedy}. Other images must be unpacked into a folder."
        ) from error


def held(name: str, *others: Path) -> Path | None:
    """A copy of the data set of that name, in the usual places or in the ``others``."""
    places = Path(), Path("data"), *others, Path("~/.keras/datasets").expanduser()
    if name != "cifar10":  # MNIST's look-alikes, such as Fashion-MNIST, use its files' names.
        return None
    return next(filter(None, (_cifar_in(place) for place in places if place.is_dir())), None)
