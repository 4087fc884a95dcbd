"""The histogram of a learnt law, with its covariance matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from scsi_jax.arrays import as_real
from scsi_jax.errors import InputError
from scsi_jax.io.options import listing
from scsi_jax.spaces.space import Space

Quantity = Callable[[Float[np.ndarray, "n d"]], Any]


@dataclass(frozen=True, eq=False)
class Histogram:
    """How many objects lie in each bin, before the instrument moves or misses any.

    Attributes:
        edges: Those of the bins.
        counts: In the unit of the rows' weights, without background, and with the missed ones.
        covariance: That of the counts. It includes the luck of their total, and that of any
            stored pairs.
        shares: The share of the whole law in each bin.
        share_covariance: That of the shares.
    """

    edges: Float[np.ndarray, " bin+1"]
    counts: Float[np.ndarray, " bin"]
    covariance: Float[np.ndarray, "bin bin"]
    shares: Float[np.ndarray, " bin"]
    share_covariance: Float[np.ndarray, "bin bin"]

    @property
    def errors(self) -> Float[np.ndarray, " bin"]:
        """The standard error of each count."""
        return np.sqrt(np.diag(self.covariance))


def read_edges(edges: Any) -> Float[np.ndarray, " edge"]:
    found = as_real(edges, "The edges", float)
    if found.ndim != 1 or len(found) < 2 or not np.all(found[1:] > found[:-1]):
        raise InputError(
            f"edges is {edges!r}. Give two or more numbers that rise, such as [0, 1, 2, 5]."
        )
    return found


def read_quantity(of: Any, space: Space) -> Quantity:
    """A function of a sample with a number for each example, from a column's name or number."""
    names, width = list(space.columns or ()), space.shape[0]

    def checked(x: np.ndarray) -> np.ndarray:
        values = as_real(of(x), "The result of the function", float)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise InputError(
                f"The function returned shape {values.shape} for {len(x):,} examples. Return one "
                "number for each."
            )
        return values.ravel()

    if callable(of):
        return checked
    j = 0 if of is None and width == 1 else of
    j = names.index(of) if isinstance(of, str) and of in names else j
    if not isinstance(j, int | np.integer) or not 0 <= j < width:
        named = f" or its name ({listing(names)})" * bool(names)
        raise InputError(
            f"of is {of!r}. Give a column's number from 0 to {width - 1}{named}, or a function "
            "that returns a number for each example."
        )
    return lambda x: x[:, j]
