"""Arrays that are read a few examples at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Int, Shaped

from scsi_jax.arrays import counts_type, dense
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
class LazyArray:
    """An array that is read when it is indexed. A subclass says how."""

    shape: Shape
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class LazyRows(LazyArray):
    """An array whose examples are fetched when they are indexed.

    Attributes:
        fetch: Gives the examples at positions that are increasing and distinct.
        reshaped: Gives the same values in another shape, if the source has a direct way.
        sparse: Does what ``fetch`` does, but as a CSR array, if the source is a sparse matrix.
    """

    fetch: Callable[[Int[np.ndarray, " k"]], Shaped[np.ndarray, "k ..."]]
    reshaped: Callable[[Shape], "LazyRows"] | None = None
    sparse: Callable[[Int[np.ndarray, " k"]], Any] | None = None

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


@dataclass(frozen=True, eq=False)
class ColumnOf:
    """A column that knows its matrix, so that many such columns can be read in one pass."""

    matrix: Rows
    position: int

    @property
    def shape(self) -> Shape:
        return (len(self),)

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, index: Any) -> Any:
        return picked(self.matrix, np.array([self.position]))[index][..., 0]


def column_of(matrix: Rows, position: int) -> Rows:
    return matrix[:, position] if type(matrix) is np.ndarray else ColumnOf(matrix, position)


def sparse_rows(shape: Shape, dtype: np.dtype, sparse: Callable[[np.ndarray], Any]) -> LazyRows:
    """The matrix whose rows ``sparse`` gives as CSR arrays. They get their zeros when indexed."""
    return LazyRows(shape, dtype, lambda rows: sparse(rows).toarray(), sparse=sparse)


def select(values: Rows, rows: Int[np.ndarray, " k"]) -> Rows:
    """Some of the examples, without reading those that are not in memory yet."""
    if type(values) is np.ndarray:
        return values[rows]
    shape = (len(rows), *values.shape[1:])
    if not (isinstance(values, LazyRows) and (sparse := values.sparse)):
        return LazyRows(shape, values.dtype, lambda at: values[rows[at]])

    def some(at: Int[np.ndarray, " k"]) -> Any:
        distinct, inverse = np.unique(rows[at], return_inverse=True)
        return sparse(distinct)[inverse]

    return sparse_rows(shape, values.dtype, some)


def picked(matrix: Rows, columns: Int[np.ndarray, " d"]) -> Rows:
    """Some columns of a matrix. Its other columns are never held for more than a block of rows."""
    if np.array_equal(columns, np.arange(matrix.shape[1])):
        return matrix
    if type(matrix) is np.ndarray:
        return matrix[:, columns]
    shape, sparse = (len(matrix), len(columns)), isinstance(matrix, LazyRows) and matrix.sparse

    def narrowed(rows: Int[np.ndarray, " k"]) -> Iterator[Any]:
        for some in np.array_split(rows, min(len(rows), len(rows) * matrix.shape[1] // 2**22 + 1)):
            yield (sparse(some) if sparse else np.asarray(matrix[some]))[:, columns]

    if not sparse:
        return LazyRows(shape, matrix.dtype, lambda rows: np.concatenate(list(narrowed(rows))))
    from scipy.sparse import vstack

    return sparse_rows(shape, matrix.dtype, lambda rows: vstack(list(narrowed(rows)), "csr"))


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
    if len(shape) == 2:
        return load_if_small(by_rows(matrix))
    flat = matrix.reshape((shape[0], math.prod(shape[1:]))).tocsr()
    return load_if_small(
        LazyRows(shape, flat.dtype, lambda rows: flat[rows].toarray().reshape(-1, *shape[1:]))
    )


def checked(matrix: Any) -> Any:
    """A sparse matrix from a file. SciPy would write wherever a damaged index points."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def by_rows(matrix: Any) -> LazyRows:
    """A sparse matrix in any format, with its repeated entries summed. It is left as it is."""
    from scipy.sparse import csr_array

    dtype, shape = counts_type(matrix.dtype), tuple(map(int, matrix.shape))
    if matrix.dtype.kind in "iu" and not getattr(matrix, "has_canonical_format", True):
        entries = matrix.tocoo()  # SciPy would sum them in their own type, which may overflow.
        matrix = csr_array((entries.data.astype(np.int64), entries.coords), shape)
        dtype = dtype if np.all(matrix.data.astype(dtype) == matrix.data) else matrix.dtype
    return sparse_rows(shape, dtype, csr_array(matrix.tocsr()).__getitem__)


def blocks(values: Rows, size: int = 2**20) -> Iterator[np.ndarray]:
    """All the examples in order, about ``size`` values at a time."""
    step = max(1, size // math.prod(values.shape[1:]))
    for start in range(0, len(values), step):
        yield values[start : start + step]
