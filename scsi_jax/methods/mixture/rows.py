"""Rows of a table on the host, and the units in which their law is fitted."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from scsi_jax.core.batch import Batch, namespace
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import Units

_LEVELS = 0.1, 0.9  # the quantiles that give a width
_OWN_STREAM = 0x5C51
_BLOCK = 256  # rows in one compiled call

Signals = Float[np.ndarray, "n d"]


def generator(*seed: int) -> np.random.Generator:
    """Not the stream of ``default_rng(seed)``, from which a user may have drawn the rows."""
    return np.random.default_rng([_OWN_STREAM, *seed])


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def concatenate(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def in_blocks(function: Callable[[np.ndarray], Any], rows: Int[np.ndarray, " n"]) -> Any:
    """Call it on blocks of one size, so that what it calls is compiled once."""
    blocks = np.resize(rows, (-(-len(rows) // _BLOCK), _BLOCK))
    return take(
        concatenate(jax.device_get([function(block) for block in blocks])), slice(len(rows))
    )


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
    """The median of each column's finite values, or 0."""
    kept = (column[np.isfinite(column)] for column in values.T)
    return np.array([np.median(column) if len(column) else 0.0 for column in kept])


def effective(weight: Float[np.ndarray, " n"]) -> float:
    """Kish's number of independent rows that so many weighted ones are worth."""
    return float(weight.sum() ** 2 / np.sum(weight**2))


class TrainingRows(NamedTuple):
    """The real rows, with their encoded covariates and their weights."""

    rows: Batch
    c: Float[np.ndarray, "n f"]
    weight: Float[np.ndarray, " n"]

    def thinned(self, rng: np.random.Generator, most: int) -> "TrainingRows":
        """At most so many rows, in random order. Their weights add up to their effective number."""
        some = take(self, rng.permutation(len(self.c))[:most])
        return some._replace(weight=some.weight * some.weight.sum() / (some.weight**2).sum())


class Scaling(NamedTuple):
    """The units in which a law is fitted, and its bounds. It serves NumPy and JAX arrays.

    Attributes:
        arcsinh: A knee and a reach for each column. If there are any, ``shift`` and ``scale`` are
            those of ``arcsinh((x - knee) / reach)``.
    """

    shift: Float[np.ndarray, " d"]
    scale: Float[np.ndarray, " d"]
    low: Float[np.ndarray, " d"]
    high: Float[np.ndarray, " d"]
    arcsinh: Float[np.ndarray, "2 d"] | None = None

    @property
    def is_bounded(self) -> Bool[np.ndarray, " d"]:
        """Whether each column has both of its bounds."""
        return np.isfinite(self.high - self.low)

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def _transformed(self, x: Any) -> Any:
        if self.arcsinh is None:
            return x
        return namespace(x).arcsinh((x - self.arcsinh[0]) / self.arcsinh[1])

    def standard(self, x: Any) -> Any:
        """From the user's units."""
        return Units(self.shift, self.scale).standardise(self._transformed(x), None)

    def unclipped(self, standard: Any) -> Any:
        """To the user's units, perhaps outside the bounds."""
        xp = namespace(standard)
        x = Units(self.shift, self.scale).unstandardise(xp.asarray(standard, float))
        if self.arcsinh is None:
            return x
        return self.arcsinh[0] + self.arcsinh[1] * xp.sinh(x.clip(-50, 50))  # finite in float32

    def user(self, standard: Any) -> Any:
        """To the user's units, inside the bounds."""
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
        """The units in which these signals have a median of 0 and a `width` of 1."""
        x = self._transformed(x)
        return self._replace(shift=centre(x), scale=width(x))

    def reflected(self, x: Any) -> Any:
        """Reflect what lies outside, so that nothing piles up on a bound."""
        xp = namespace(x)
        x = xp.where(x < self.low, 2 * self.low - x, x)
        return xp.clip(xp.where(x > self.high, 2 * self.high - x, x), self.low, self.high)


def unit_scaling(space: Space) -> Scaling:
    """The user's own units, with the bounds of a table's space."""
    (d,), bounds = space.shape, space.bounds or (-np.inf, np.inf)
    low, high = (np.broadcast_to(side, d).astype(float) for side in bounds)
    return Scaling(np.zeros(d), np.ones(d), low, high)
