"""Reading and writing, in the format that a path asks for."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from scsi_jax.data.dataset import Dataset, ReadOptions
from scsi_jax.errors import InputError
from scsi_jax.shapes import Shape

__all__ = ["Dataset", "ReadOptions", "check_output", "read", "read_latents", "write"]


def read(path: str | Path, options: ReadOptions = ReadOptions()) -> Dataset:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    return Dataset(np.load(path, mmap_mode="r"), path)


def read_latents(path: str | Path) -> np.ndarray | tuple[np.ndarray, ...]:
    return np.asarray(read(path).values)


def check_output(path: str | Path, shape: Shape, inputs: Sequence[str | Path] = ()) -> None:
    path = Path(path).expanduser()
    if path.exists() and any(os.path.samefile(path, Path(i).expanduser()) for i in inputs):
        raise InputError(f"{path} is an input. Give the output another name.")


def write(
    path: str | Path, batches: Iterable[np.ndarray], shape: Shape, like: Dataset | None = None
) -> None:
    np.save(Path(path).expanduser(), np.concatenate(list(batches)).reshape(shape))
