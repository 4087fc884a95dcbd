"""The variance plane and the mask that come with a telescope's image, in HDUs of their own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from scsi_jax.io.lazy import LazyRows, Rows
from scsi_jax.io.stacks import reshaped

# By the name of an HDU, the power of its values that is a std. A weight map is left out, since
# many are only proportional to the inverse variance.
_POWERS = dict.fromkeys(("ERR", "ERROR", "ERRORS", "SIGMA", "STD", "RMS", "NOISE", "UNCERT"), 1.0)
_POWERS |= dict.fromkeys(("VAR", "VARIANCE", "STAT"), 0.5) | dict.fromkeys(("IVAR", "INVVAR"), -0.5)
_OF_ASTROPY = {"VarianceUncertainty": 0.5, "InverseVariance": -0.5}  # its card UTYPE
_MASKS = "MASK", "DQ", "BPM", "BADPIX", "QUAL", "FLAGS"
_BAD_PLANES = "BAD", "SAT", "CR", "INTRP", "NO_DATA"  # Rubin's others mark sources and the like.

Read = Callable[[int], Rows]
"""Gives the values of the HDU of a number."""


def _find(hdus: Any, number: int, names: Any) -> int | None:
    """The first image with one of these names, and with the shape and the version of this one."""
    own = hdus[number]
    if own.name in _POWERS or own.name in _MASKS:
        return None
    images = ((i, hdu) for i, hdu in enumerate(hdus) if hdu.is_image and hdu.name in names)
    return next((i for i, hdu in images if (hdu.shape, hdu.ver) == (own.shape, own.ver)), None)


def _of_values(values: Rows, dtype: type, function: Callable[[np.ndarray], np.ndarray]) -> LazyRows:
    def again(shape: tuple[int, ...]) -> LazyRows:
        return _of_values(reshaped(values, shape), dtype, function)

    return LazyRows(values.shape, np.dtype(dtype), lambda rows: function(values[rows]), again)


def std(hdus: Any, number: int, read: Read) -> Rows | None:
    """That of each pixel. It is infinite where the file's is no positive number."""
    if (found := _find(hdus, number, _POWERS)) is None:
        return None
    power = _OF_ASTROPY.get(hdus[found].header.get("UTYPE"), _POWERS[hdus[found].name])

    def converted(values: np.ndarray) -> np.ndarray:
        is_usable = np.isfinite(values) & (values > 0)
        return np.where(is_usable, np.where(is_usable, values, 1.0) ** power, np.inf)

    return _of_values(read(found), float, converted)


def flagged(hdus: Any, number: int, read: Read) -> Rows | None:
    """Where a pixel is bad: its mask is not 0, or has a bit that the header names as a fault."""
    if (found := _find(hdus, number, _MASKS)) is None:
        return None
    header = hdus[found].header
    bits = sum(1 << int(header[f"MP_{name}"]) for name in _BAD_PLANES if f"MP_{name}" in header)
    return _of_values(
        read(found), bool, lambda v: np.nan_to_num(v, nan=-1).astype(np.int64) & (bits or -1) != 0
    )
