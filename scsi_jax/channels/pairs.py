"""A simulator that can no longer be called, from the pairs that it once made."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from scsi_jax import io
from scsi_jax.channels.simulators.numpy_simulator import from_numpy
from scsi_jax.channels.simulators.user_code import Detected
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError

_FEWEST_PAIRS = 200
_NEIGHBOURS = 64  # give the local trend, and one of the nearer half lends its y
_RIDGE = 1e-3  # of their summed squared offsets


class StoredPairs:
    """A nearest-neighbour bootstrap: a nearby pair's ``y``, moved along a local linear fit."""

    def __init__(self, x: Float[np.ndarray, "n d"], y: Float[np.ndarray, "n p"]):
        self.x, self.y, self.__name__ = x, y, "from_pairs"
        self.detected = np.isfinite(y).all(axis=1)
        self._scale = x.std(axis=0)
        self._is_smooth = np.array([np.unique(v).size > 0.5 * v.size for v in y[self.detected].T])

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import, and each worker process imports this

        return KDTree(self.x / self._scale)

    def __call__(self, rng: np.random.Generator, x: Float[np.ndarray, "b d"]) -> Any:
        if x.shape[1:] != self.x.shape[1:]:
            raise InputError(
                f"The simulated x have {self.x.shape[1]} columns, but this x has shape "
                f"{x.shape[1:]}. Give signal_shape=({self.x.shape[1]},)."
            )
        _, near = self._tree.query(x / self._scale, _NEIGHBOURS)
        offset, kept = (self.x[near] - x[:, None]) / self._scale, self.detected[near][..., None]
        y = np.where(kept, self.y[near], 0)
        centred = kept * (offset - (kept * offset).sum(1, keepdims=True) / _count(kept))
        gram = centred.swapaxes(1, 2) @ centred
        ridge = (_RIDGE * np.trace(gram, axis1=1, axis2=2) + 1e-12)[:, None, None]
        slope = np.linalg.solve(gram + ridge * np.eye(x.shape[1]), centred.swapaxes(1, 2) @ y)
        pick = np.arange(len(x)), rng.integers(_NEIGHBOURS // 2, size=len(x))
        moved = y[pick] - self._is_smooth * (offset[pick][:, None] @ slope)[:, 0]
        return moved if self.detected.all() else Detected(moved, kept[pick][:, 0])


def _count(kept: np.ndarray) -> np.ndarray:
    return np.maximum(kept.sum(axis=1, keepdims=True), 1)


def from_pairs(x_simulated: Any, y_simulated: Any) -> Channel:
    """The channel that made these pairs, for a simulator that you cannot call.

    The simulated ``x`` need not follow the true law, but must cover it.

    Args:
        x_simulated: A table of the simulator's inputs, with a row for each pair.
        y_simulated: Its outputs. A row of NaN was not detected.
    """
    x, y = (
        np.asarray(io.as_table(table, name).values[:], float)
        for table, name in ((x_simulated, "x_simulated"), (y_simulated, "y_simulated"))
    )
    if x.ndim != 2 or y.ndim != 2 or len(x) != len(y):
        raise InputError(
            f"x_simulated has shape {x.shape} and y_simulated {y.shape}. Give two tables with "
            "one row for each pair."
        )
    is_partial = ~np.isfinite(y).all(axis=1) & ~np.isnan(y).all(axis=1)
    if len(bad := np.flatnonzero(~np.isfinite(x).all(axis=1) | is_partial)):
        raise InputError(
            f"Pair {bad[0]} holds NaN or infinity. Remove it, or write NaN in all of its y if it "
            "was not detected."
        )
    if (count := np.isfinite(y).all(axis=1).sum()) < _FEWEST_PAIRS:
        raise InputError(
            f"{count} pairs are too few to learn a simulator from. Give {_FEWEST_PAIRS} or more, "
            "and if you can, ten times as many as there are observations."
        )
    if len(flat := np.flatnonzero(np.ptp(x, axis=0) == 0)):
        raise InputError(f"Column {flat[0] + 1} of x_simulated is constant. Leave it out.")
    return from_numpy(StoredPairs(x, y), batched=True)
