"""Roughly where the signal lies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from scsi_jax.arrays import as_real, is_mapping
from scsi_jax.errors import InputError
from scsi_jax.io.options import listing
from scsi_jax.spaces.shapes import Shape


class Bounds(NamedTuple):
    """Each is a number, or has one for each entry of the signal's last axis. It may be infinite."""

    low: Float[np.ndarray, "..."]
    high: Float[np.ndarray, "..."]

    def clip(self, x: np.ndarray) -> np.ndarray:
        """Inside the bounds, also where rounding them to the type of ``x`` would widen them."""
        low, high = (bound.astype(x.dtype) for bound in self)
        low = np.where(low < self.low, np.nextafter(low, high), low)
        return np.clip(x, low, np.where(high > self.high, np.nextafter(high, low), high))

    def standardised(
        self, shift: np.ndarray, scale: np.ndarray, is_double: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """In float32, and narrowed so that no rounding takes a value out on its way back.

        That way is in float32 too, unless it ``is_double``.
        """
        low, high = ((side - shift) / scale for side in self)
        slack = 1e-6 + (1e-14 if is_double else 1e-6) * np.abs(shift) / scale
        low, high = (np.nan_to_num(side, posinf=1e30, neginf=-1e30) for side in (low, high))
        low, high = low + slack + 1e-6 * np.abs(low), high - slack - 1e-6 * np.abs(high)
        return low.astype(np.float32), high.astype(np.float32)

    def inside(self, shape: Shape, count: int, rng: np.random.Generator) -> np.ndarray:
        """Examples spread evenly between the bounds, or within a few units of a lone one."""
        low, high = (np.broadcast_to(side, shape) for side in self)
        start = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high - 2, -1))
        end = np.where(np.isfinite(high), high, start + 2)
        return rng.uniform(start, end, (count, *shape))

    @classmethod
    def from_json(cls, saved: Any) -> "Bounds | None":
        return saved and cls(*(np.array(side, float) for side in saved))

    def to_json(self) -> list[Any]:
        """As text, since JSON has no infinity."""
        return [bound.astype(str).tolist() for bound in self]


def read_bounds(given: Any, shape: Shape, columns: Sequence[str] | None = None) -> Bounds | None:
    """From ``(low, high)``, or from a dict of such pairs by column."""
    if given is None:
        return None
    if is_mapping(given):
        if unknown := given.keys() - set(columns or ()):
            names = f"Choose from: {listing(columns)}" if columns else "Give (low, high)"
            raise InputError(f"bounds names {listing(unknown)}, not a column of x. {names}.")
        pairs = [read_bounds(given.get(name, (None, None)), (1,)) for name in columns or ()]
        given = np.reshape(pairs, (-1, 2)).T  # type: ignore[arg-type]
    try:
        low, high = (
            as_real(default if side is None else side, "bounds", float)
            for side, default in zip(given, (-np.inf, np.inf), strict=True)
        )
        low, high = map(np.array, np.broadcast_arrays(low, high))
        fits = np.broadcast_shapes(low.shape, shape) == shape and np.all(low < high)
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise InputError(
            f"bounds is {given!r}. Give (low, high) with low below high, each a real number or "
            f"one for each of the {shape[-1]} columns, as in (0, 500) or ([0, -1], [np.inf, 1])."
        )
    return Bounds(low, high)


def implied_shape(given: Any, observed: Shape) -> Shape | None:
    """That of the signal, if the bounds have another number of columns than the observations."""
    if not isinstance(given, tuple | list | np.ndarray) or len(observed) > 1 or len(given) != 2:
        return None
    sizes = {len(side) for side in given if isinstance(side, list | tuple) or np.ndim(side) == 1}
    return (sizes.pop(),) if len(sizes) == 1 and sizes != set(observed) and sizes != {0} else None
