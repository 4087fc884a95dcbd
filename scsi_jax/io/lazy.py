"""Arrays that are read a few examples at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Int, Shaped

from scsi_jax.arrays import dense
from scsi_jax.spaces.shapes import Shape

SMALL_BYTES = 2**26


class Rows(Protocol):
    """Examples along the first axis, in memory or not. Indexing gives NumPy arrays."""

    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __len__(self) -> int: ...
    def __getitem__(self, index: Any, /) -> Any: ...


@dataclass(frozen=True, eq=False)
class LazyRows:
    """An array whose examples are fetched when they are indexed.

    Attributes:
        fetch: Gives the examples at positions that are increasing and distinct.
        reshaped: Gives the same values in another shape, if the source has a direct way.
    """

    shape: Shape
    dtype: np.dtype
    fetch: Callable[[Int[np.ndarray, " k"]], Shaped[np.ndarray, "k ..."]]
    reshaped: Callable[[Shape], "LazyRows"] | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if first is Ellipsis:
            return self[:][index]
        rows = self._positions(first)
        distinct, inverse = np.unique(rows, return_inverse=True)
        block = self.fetch(distinct) if rows.size else np.empty((0, *self.shape[1:]))
        block = np.asarray(block, self.dtype)
        if rows.ndim == 0:
            return block[(0, *rest)]
        is_in_order = isinstance(first, slice) and (first.step or 1) > 0
        return block[(slice(None) if is_in_order else inverse, *rest)]

    def _positions(self, index: Any) -> Int[np.ndarray, "..."]:
        if isinstance(index, slice):
            return np.arange(*index.indices(len(self)))
        rows = np.asarray(index)
        if rows.dtype == bool:
            return np.arange(len(self))[rows]
        if np.any((rows < -len(self)) | (rows >= len(self))):
            raise IndexError(f"An index is out of range for {len(self)} examples.")
        return rows.astype(np.intp) % max(len(self), 1)


def select(values: Rows, rows: Int[np.ndarray, " k"]) -> Rows:
    """Some of the examples, without reading those that are not in memory yet."""
    if type(values) is np.ndarray:
        return values[rows]
    return LazyRows((len(rows), *values.shape[1:]), values.dtype, lambda at: values[rows[at]])


def mapped(values: Rows, function: Callable[[np.ndarray], np.ndarray]) -> Rows:
    """A function of each example, without reading those that are not in memory yet."""
    if type(values) is np.ndarray:
        return function(values)
    first = function(np.zeros((0, *values.shape[1:]), values.dtype))
    shape = (len(values), *first.shape[1:])
    return LazyRows(shape, first.dtype, lambda rows: function(np.asarray(values[rows])))


def runs(rows: Int[np.ndarray, " k"]) -> list[slice]:
    """Increasing positions as slices, which libraries read far faster than a list of rows."""
    parts = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts]


def load_if_small(values: Rows) -> Rows:
    """Read a small array at once, so that damage shows early and no file stays open."""
    is_small = math.prod(values.shape) * values.dtype.itemsize <= SMALL_BYTES
    return values[:] if is_small and isinstance(values, LazyRows) else values


def densified(matrix: Any) -> Rows:
    """A sparse array with its zeros. A large one of SciPy gets them a few rows at a time."""
    if not hasattr(matrix, "tocsr") or len(matrix.shape) < 2:
        return np.asarray(dense(matrix))
    shape = tuple(map(int, matrix.shape))
    flat = matrix.reshape((shape[0], math.prod(shape[1:]))).tocsr()
    return load_if_small(
        LazyRows(shape, flat.dtype, lambda rows: flat[rows].toarray().reshape(-1, *shape[1:]))
    )


def blocks(values: Rows, size: int = 2**20) -> Iterator[np.ndarray]:
    """All the examples in order, about ``size`` values at a time."""
    step = max(1, size // math.prod(values.shape[1:]))
    for start in range(0, len(values), step):
        yield values[start : start + step]
