"""Arrays of volumes, of which a window can be read without the rest of its example."""

import math
import mmap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from scsi_jax.io.lazy import LazyArray, Rows
from scsi_jax.spaces.shapes import Shape


@dataclass(frozen=True, eq=False)
class Windowed(LazyArray):
    """An array that is read when it is indexed: by examples, and then by slices.

    Attributes:
        read: Gives the values in a slice along each axis.
    """

    read: Callable[[tuple[slice, ...]], np.ndarray]

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if first is Ellipsis or not all(isinstance(part, slice) for part in rest):
            return self[:][index]
        window = (*rest, *[slice(None)] * (self.ndim - 1 - len(rest)))
        rows = np.arange(len(self))[first]
        parts = [self.read((slice(i, i + 1), *window)) for i in np.ravel(rows)]
        found = (
            parts[0]
            if len(parts) == 1
            else np.concatenate(parts or [self.read((slice(0), *window))])
        )
        return found if np.ndim(rows) else found[0]

    def transpose(self, order: Shape) -> "Windowed":
        def read(window: tuple[slice, ...]) -> np.ndarray:
            return self.read(tuple(window[i] for i in np.argsort(order))).transpose(order)

        return Windowed(tuple(self.shape[i] for i in order), self.dtype, read)

    def reshape(self, shape: Shape) -> "Windowed":
        """With a last axis of length 1 added or dropped, or else as it is."""
        if shape == (*self.shape, 1):
            return Windowed(
                shape, self.dtype, lambda at: self.read(at[:-1])[..., None][..., at[-1]]
            )
        if self.shape == (*shape, 1):
            return Windowed(shape, self.dtype, lambda at: self.read((*at, slice(None)))[..., 0])
        if shape != self.shape:
            raise ValueError(f"An array of shape {self.shape} cannot be read as one of {shape}.")
        return self


def windowed(rows: Rows, leading: Shape) -> Any:
    """The rows laid out along several ``leading`` axes. A window reads one row at a time."""
    shape = (*leading, *rows.shape[1:])
    if type(rows) is np.ndarray:
        return rows.reshape(shape)
    numbers = np.arange(math.prod(leading)).reshape(leading)

    def read(window: tuple[slice, ...]) -> np.ndarray:
        wanted, inner = numbers[window[: len(leading)]], window[len(leading) :]
        found = np.empty(np.broadcast_to(0, shape)[window].shape, rows.dtype)
        for place, number in np.ndenumerate(wanted):
            found[place] = rows[int(number)][inner]
            release(rows)
        return found

    return Windowed(shape, rows.dtype, read)


def release(array: Any) -> None:
    """Hand back the memory that holds pages of a mapped file. Its values stay as they are."""
    if getattr(array, "mode", "c") == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return  # It is no file, or its changes are in those pages alone.
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, mmap.mmap):
        array.madvise(mmap.MADV_DONTNEED)
