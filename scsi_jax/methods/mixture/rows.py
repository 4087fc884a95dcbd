"""Rows of a table on the host, and the units in which their law is fitted."""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from scsi_jax.core.batch import Batch, namespace

_LEVELS = 0.1, 0.9
_OWN_STREAM = 0x5C51


def generator(*seed: int) -> np.random.Generator:
    """Not the stream of ``default_rng(seed)``, from which a user may have drawn the rows."""
    return np.random.default_rng([_OWN_STREAM, *seed])


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def concatenate(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def flat(arrays: Any) -> list[Float[np.ndarray, "n _"]]:
    """The arrays of a pytree, each as a table."""
    leaves = jax.tree.leaves(arrays)
    return [
        namespace(a).asarray(a, float).reshape(len(a), int(np.prod(a.shape[1:]))) for a in leaves
    ]


def facts(batch: Batch) -> list[Float[np.ndarray, "n _"]]:
    """What is known, and then the latents."""
    return flat((batch.known, batch.latents))


def beside(tables: list[np.ndarray], count: int) -> Float[np.ndarray, "count _"]:
    return namespace(tables).concatenate([np.zeros((count, 0)), *tables], axis=1)


def measured(batch: Batch) -> Batch:
    """Only what the simulator takes and gives, with NaN where ``y`` was not seen."""
    latents = OrderedDict((str(i), a) for i, a in enumerate(batch.latents.values()))
    return Batch(np.asarray(batch.seen, float), latents=latents, known=batch.known)


def width(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    """Like a standard deviation, but far rows move it little. It ignores NaN, and is never zero."""
    widths = []
    for column in values.T:
        column = column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1)
        core = np.ptp(np.quantile(column, _LEVELS)) / np.ptp(ndtri(_LEVELS))
        widths.append(core or column.std() or abs(column[0]) or 1.0)
    return np.array(widths)


def is_same(a: np.ndarray, b: np.ndarray, spread: Any) -> np.ndarray:
    """Equal, if one of them went through single precision.

    Beside a large offset that is coarse, so the slack is a small share of ``spread`` too, unless
    ``a`` is exactly ``b`` rounded.
    """
    xp = namespace(a, b)
    with np.errstate(invalid="ignore", over="ignore"):
        is_near = abs(a - b) <= xp.minimum(2e-7 * abs(a), 1e-3 * spread)
        return is_near | (a == xp.asarray(b, np.float32).astype(float))


def centre(values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    kept = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.median(column) if len(column) else 0.0 for column in kept])


class Scaling(NamedTuple):
    """``x = shift + scale * standard``, where ``low ≤ x ≤ high``.

    With a ``arcsinh``, which is a knee and a reach for each column, ``arcsinh((x - knee) / reach)``
    stands on the left in place of ``x``.
    """

    shift: Float[np.ndarray, " d"]
    scale: Float[np.ndarray, " d"]
    low: Float[np.ndarray, " d"]
    high: Float[np.ndarray, " d"]
    arcsinh: Float[np.ndarray, "2 d"] | None = None

    def _bent(self, x: np.ndarray) -> np.ndarray:
        return (
            x
            if self.arcsinh is None
            else namespace(x).arcsinh((x - self.arcsinh[0]) / self.arcsinh[1])
        )

    def standard(self, x: np.ndarray) -> np.ndarray:
        return (self._bent(x) - self.shift) / self.scale

    def unclipped(self, standard: np.ndarray) -> np.ndarray:
        """In the user's units, perhaps outside the bounds."""
        xp = namespace(standard)
        x = self.shift + self.scale * xp.asarray(standard, float)
        return (
            x
            if self.arcsinh is None
            else self.arcsinh[0] + self.arcsinh[1] * xp.sinh(x.clip(-50, 50))
        )

    def user(self, standard: np.ndarray) -> np.ndarray:
        return self.unclipped(standard).clip(self.low, self.high)

    def log_slope(self, x: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*#n"]:
        """Of `standard`: what a log-density gains on its way to the user's units."""
        stretch = 1 if self.arcsinh is None else np.hypot(self.arcsinh[1], x - self.arcsinh[0])
        return -np.log(self.scale * stretch).sum(axis=-1)

    def holds(self, x: np.ndarray) -> Any:
        return ((x >= self.low) & (x <= self.high)).all(axis=-1)

    @property
    def box(self) -> Float[np.ndarray, "2 d"]:
        """The bounds in standard units."""
        return self.standard(np.stack([self.low, self.high])).clip(-1e6, 1e6).astype(np.float32)

    def around(self, x: Float[np.ndarray, "n d"]) -> "Scaling":
        bent = self._bent(x)
        return self._replace(shift=centre(bent), scale=width(bent))

    def reflected(self, x: np.ndarray) -> np.ndarray:
        """Reflect what lies outside, so that nothing piles up on a bound."""
        xp = namespace(x)
        x = xp.where(x < self.low, 2 * self.low - x, x)
        return xp.clip(xp.where(x > self.high, 2 * self.high - x, x), self.low, self.high)
