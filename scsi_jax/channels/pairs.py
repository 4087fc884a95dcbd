"""A simulator that can no longer be called, from the pairs that it once made."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from scsi_jax import io
from scsi_jax.channels.signed_weights import without_negative
from scsi_jax.channels.simulators.numpy_simulator import from_numpy
from scsi_jax.channels.simulators.user_code import Detected
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError

_FEWEST_PAIRS = 200
_NEIGHBOURS = 64  # give the local trend, and one of the nearer half lends its y
_AT_ONCE = 2**15  # pairs, which only bounds the memory
_RIDGE = 1e-3  # of their summed squared offsets


class Fakes(NamedTuple):
    """What was detected without a signal, and the share of each among all that was detected."""

    y: Float[np.ndarray, "m p"]
    share: Float[np.ndarray, " m"]


class StoredPairs:
    """A nearest-neighbour bootstrap: a nearby pair's ``y``, moved along a local linear fit."""

    def __init__(
        self,
        x: Float[np.ndarray, "n d"],
        y: Float[np.ndarray, "n p"],
        weight: Float[np.ndarray, " n"] | None = None,
        fakes: Fakes | None = None,
    ):
        self.weight, self.fakes = weight, fakes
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
        pick = np.arange(len(x)), self._lenders(rng, near[:, : _NEIGHBOURS // 2])
        moved = y[pick] - self._is_smooth * (offset[pick][:, None] @ slope)[:, 0]
        return moved if self.detected.all() else Detected(moved, kept[pick][:, 0])

    def _lenders(self, rng: np.random.Generator, near: np.ndarray) -> np.ndarray:
        """One of each row's neighbours, with a chance by its weight."""
        if self.weight is None:
            return rng.integers(near.shape[1], size=len(near))
        return np.argmax(np.log(self.weight[near]) + rng.gumbel(size=near.shape), axis=1)

    @functools.cached_property
    def relative_weight(self) -> Float[np.ndarray, " n"] | None:
        """Each pair's weight over the mean at its ``x``. Only that part bears on the response.

        So the pairs of a rare range of ``x``, which a generator makes many of, all count in full.
        """
        if self.weight is None:
            return None
        blocks = np.array_split(self.x / self._scale, len(self.x) // _AT_ONCE + 1)
        means = [self.weight[self._tree.query(x, _NEIGHBOURS)[1]].mean(axis=1) for x in blocks]
        return self.weight / np.concatenate(means)


def _count(kept: np.ndarray) -> np.ndarray:
    return np.maximum(kept.sum(axis=1, keepdims=True), 1)


def _read_weights(weights: Any, count: int) -> Float[np.ndarray, " n"]:
    found = np.asarray(io.as_table(weights, "weights").values[:], float)
    if found.shape != (count, 1):
        raise InputError(
            f"weights has shape {np.shape(weights)}. Give one for each of the {count:,} pairs."
        )
    if len(bad := np.flatnonzero(~np.isfinite(found))):
        raise InputError(f"The weight of pair {bad[0]} is {found[bad[0], 0]}. Give finite weights.")
    return found[:, 0]


def from_pairs(x_simulated: Any, y_simulated: Any, weights: Any = None) -> Channel:
    """The channel that made these pairs, for a simulator that you cannot call.

    The simulated ``x`` need not follow the true law, but must cover it.

    Args:
        x_simulated: A table of the simulator's inputs, with a row for each pair. A row of NaN marks
            a *fake*: something detected that had no signal. `fit` subtracts their share.
        y_simulated: Its outputs. A row of NaN marks a *miss*: a signal that was not detected.
        weights: How much each pair counts, such as a generator's event weights. Some may be
            negative.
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
    is_fake, is_miss = (np.isnan(part).all(axis=1) for part in (x, y))
    is_whole = (np.isfinite(x).all(axis=1) | is_fake) & (np.isfinite(y).all(axis=1) | is_miss)
    if len(bad := np.flatnonzero(~is_whole)):
        raise InputError(
            f"Pair {bad[0]} holds NaN or infinity. Remove it, or write NaN in all of its y if it "
            "was not detected, or in all of its x if it is a fake."
        )
    weight = np.ones(len(x)) if weights is None else _read_weights(weights, len(x))
    if weight.min(initial=0) < 0:
        weight = without_negative(np.hstack([x, y]), weight, "pairs")
    found, fakes = weight * ~is_miss, None
    if found[is_fake].any():
        is_kept = is_fake & (found > 0)
        fakes = Fakes(y[is_kept], found[is_kept] / found.sum())
    x, y, weight = (part[~is_fake & (weight > 0)] for part in (x, y, weight))
    if (count := np.isfinite(y).all(axis=1).sum()) < _FEWEST_PAIRS:
        raise InputError(
            f"{count} pairs are too few to learn a simulator from. Give {_FEWEST_PAIRS} or more, "
            "and if you can, ten times as many as there are observations."
        )
    if len(flat := np.flatnonzero(np.ptp(x, axis=0) == 0)):
        raise InputError(f"Column {flat[0] + 1} of x_simulated is constant. Leave it out.")
    return from_numpy(
        StoredPairs(x, y, None if weights is None else weight / weight.mean(), fakes), batched=True
    )
