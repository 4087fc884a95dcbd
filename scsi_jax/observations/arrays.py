"""Arrays of examples, which may be far larger than memory."""

import hashlib
import math
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from tqdm import tqdm

from scsi_jax import io
from scsi_jax.core.batch import Observation
from scsi_jax.errors import InputError, memory, require_disk, require_integer
from scsi_jax.io.complex_tables import in_pairs
from scsi_jax.spaces.shapes import Shape
from scsi_jax.store.atomic import saving

_VALUES_PER_READ = 2**20
_MOST_BYTES_IN_MEMORY = 2**28


def as_table(given: Any, name: str, labels: bool = False) -> io.Table:
    """Examples along the first axis. A bare vector is one column, and complex values are pairs."""
    if isinstance(given, Observation):
        raise InputError(f"{name} is an Observation. Pass its y, and its latent as latents=.")
    return in_pairs(io.as_table(given, name, takes_complex=True, labels=labels or None))


def as_examples(given: Any, name: str) -> Any:
    """An array of real numbers with the axes that it was given, left on disk if it is there."""
    table = as_table(given, name)
    return table.values[:][:, 0] if table.is_flat else table.values


def to_float(values: np.ndarray) -> Float[np.ndarray, "..."]:
    """``uint8`` as value / 255, and other numbers as they are."""
    return values / 255 if values.dtype == np.uint8 else values.astype(np.float64)


def row_blocks(shape: Shape, size: int | None = None) -> Iterator[Int[np.ndarray, " n"]]:
    """The rows of an array of this shape, by default as many at a time as fit in a few MB."""
    size = size or max(1, _VALUES_PER_READ // math.prod(shape[1:]))
    return (np.arange(i, min(i + size, shape[0])) for i in range(0, shape[0], size))


def require_count(least: int, shape: Shape, /, **counts: Any) -> None:
    """Refuse, before any work, more results of this shape than memory or `empty` can hold."""
    require_integer(least, **counts)
    for name, count in counts.items():
        if (size := int(count) * math.prod(shape) * np.dtype(np.float32).itemsize) > memory():
            require_disk(f"{name} is {count:,}. So many results of shape {shape}", size)


def empty(shape: Shape, dtype: Any, folder: Any = None) -> np.ndarray:
    """An array to fill. A large one lies in a temporary file."""
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) <= _MOST_BYTES_IN_MEMORY:
        return np.empty(shape, dtype)
    # A mapped file that outgrows its disk ends the process.
    require_disk(f"An array of shape {shape}", size, folder, "Free some space, or ask for less")
    place = Path(folder or tempfile.gettempdir())
    with saving(place), tempfile.TemporaryFile(dir=place) as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        return np.memmap(file, dtype, "w+", shape=shape)


def gather(batches: Iterator[np.ndarray], count: int, folder: Any = None) -> np.ndarray:
    """``count`` examples that come a batch at a time, as one array from `empty`."""
    first = next(batches)
    whole, done = empty((count, *first.shape[1:]), first.dtype, folder), len(first)
    whole[:done] = first
    for batch in batches:
        whole[done : done + len(batch)] = batch
        done += len(batch)
    return whole


def with_progress(batches: Iterator[np.ndarray], total: int, label: str) -> Iterator[np.ndarray]:
    """With a bar, where they take a while and somebody is watching."""
    is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    with tqdm(desc=label, total=total, delay=5, leave=False, disable=not is_watched) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield batch


def fingerprint(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        for rows in row_blocks(array.shape):
            digest.update(np.ascontiguousarray(array[rows]).tobytes())
    return digest.hexdigest()
