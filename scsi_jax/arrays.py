"""Arrays from the many things that stand for one, where ``np.asarray`` alone would lose a part."""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np

from scsi_jax.errors import InputError, require_real


def is_sparse(given: Any) -> bool:
    """Whether it is a sparse array of SciPy, JAX or PyData."""
    return hasattr(type(given), "todense")


def is_mapping(given: Any) -> TypeGuard[Mapping[Any, Any]]:
    """Whether it holds values by name. SciPy's DOK format is a dict that does not."""
    return isinstance(given, Mapping) and not is_sparse(given)


def is_stored(given: Any) -> bool:
    """Whether it is an array that is read as it is indexed, as those of h5py and Zarr are."""
    has_type = isinstance(getattr(given, "dtype", None), np.dtype) and hasattr(given, "shape")
    is_loaded = isinstance(given, np.ndarray | np.generic) or hasattr(given, "to_numpy")
    return isinstance(given, np.memmap) or (has_type and not is_loaded and not is_sparse(given))


def hides_values(given: Any) -> bool:
    """Whether it is a list with a mask, a unit or a sparse array somewhere inside."""
    return isinstance(given, list | tuple) and any(
        hides_values(row)
        or is_sparse(row)
        or (isinstance(row, np.ndarray) and type(row) is not np.ndarray)
        for row in given
        if type(row) is not float
    )


def computed(given: Any) -> Any:
    """Dask keeps a mask only if it is asked to compute."""
    return given.compute() if type(given).__module__.startswith("dask.array") else given


def counts_type(dtype: np.dtype) -> np.dtype:
    """The type in which to hold counts. Elsewhere ``uint8`` means pixels, as value / 255."""
    return np.dtype(float) if dtype == np.uint8 else dtype


def _is_flat(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.ndim <= 2


def dense(given: Any) -> Any:
    """With the zeros of a sparse array, and NaN for what is masked or missing. Others pass."""
    if is_sparse(given := computed(given)):
        values = dense(given.todense())
        return values.astype(counts_type(values.dtype), copy=False) if _is_flat(values) else values
    if hides_values(given):
        return [dense(row) for row in given]
    if type(given).__module__.startswith("pandas") and np.asarray(given).dtype == object:
        return given.to_numpy(object, na_value=np.nan)
    if not isinstance(given, np.ndarray) or type(given) in (np.ndarray, np.memmap):
        return given
    # Astropy's Masked is no np.ma.MaskedArray, but has the same attribute.
    values = np.asarray(getattr(given, "unmasked", given))
    if values.dtype.kind in "biufcO" and np.any(mask := getattr(given, "mask", False)):
        return np.where(mask, np.nan, values)
    return values


def as_real(given: Any, name: str, dtype: Any = None) -> np.ndarray:
    """A NumPy array of real numbers, with NaN for what is masked or missing."""
    require_real(values := as_numeric(given, name), name)
    return np.asarray(values, dtype)


def as_magnitudes(given: Any, name: str, dtype: Any = None) -> np.ndarray:
    """`as_real`, but with the magnitudes of complex values, as a picture shows them."""
    values = as_numeric(given, name)
    return np.asarray(np.abs(values) if values.dtype.kind == "c" else values, dtype)


def as_numeric(given: Any, name: str) -> np.ndarray:
    """`as_real`, but complex values stay as they are."""
    try:
        values = np.asarray(dense(given))
        if values.dtype == object and values.ndim:
            values = np.array(dense(values.tolist()))
            values = values.astype(float) if values.dtype == object else values  # None, Decimal
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is no array of numbers ({error}). Give one.") from error
    dtype = values.dtype if values.dtype.isnative else values.dtype.newbyteorder("=")
    if values.dtype.kind in "OSUTMm" or values.dtype.names:
        found = values.dtype if values.ndim else type(given).__name__
        raise InputError(f"{name} is no array of numbers, but {found}. Give real numbers.")
    return np.asarray(values, dtype)
