"""Instruments of the form ``y = offset + matrix · x + noise``, whose likelihood is exact."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int
from scipy.special import log_ndtr

from scsi_jax.channels.identification.linear import are_usable, fit_linear
from scsi_jax.channels.measurement_errors import as_bars, require_valid
from scsi_jax.core.batch import Batch, namespace
from scsi_jax.core.structure import Structure
from scsi_jax.methods.gaussians import product
from scsi_jax.methods.mixture.linear import Linear
from scsi_jax.methods.mixture.rows import Scaling, centre, facts, is_same, width
from scsi_jax.methods.mixture.simulations import Pairs

_GAUSSIAN = 1e7  # the degrees of freedom that stand for Gaussian noise
# Error bars, in standard units, that say nothing and that a sampler can still resolve.
_WIDEST, _NARROWEST = 1e3, 1e-3
_GRID = np.linspace(-12, 12, 1025)  # of arcsinh(z), for a distribution function


class Errors(NamedTuple):
    """Rows with their noise.

    ``lean`` is ``(minus - plus) / (minus + plus)`` of a split normal, and ``limit`` is −1 or 1
    where the measurement lay below or above ``y``.
    """

    y: Float[np.ndarray, "n p"]
    seen: Bool[np.ndarray, "n p"]
    std: Float[np.ndarray, "#n p"]
    correlation: Float[np.ndarray, "#n p p"]
    lean: Float[np.ndarray, "#n p"]
    limit: Float[np.ndarray, "n p"]

    def covariance(self, floor: float = 0.0) -> Float[np.ndarray, "#n p p"]:
        std = namespace(self.std).maximum(self.std, floor)
        return std[..., None] * self.correlation * std[:, None]


class Additive(NamedTuple):
    """In the user's units. The noise has ``std`` times a power of one fact, or has error bars.

    Attributes:
        std_fact: Which array of `rows.facts` scales the noise, or -1.
        seen_fact: Which one is zero where a value was not seen, or -1.
        limits: Values at or beyond these were cut off.
        typical: The error bars of limits that come without one. NaN if there are no error bars.
    """

    offset: Float[np.ndarray, " p"]
    matrix: Float[np.ndarray, "p d"]
    std: Float[np.ndarray, " p"]
    correlation: Float[np.ndarray, "p p"]
    limits: Float[np.ndarray, "2 p"]
    typical: Float[np.ndarray, " p"]
    freedom: float = _GAUSSIAN
    std_fact: int = -1
    std_power: float = 1.0
    seen_fact: int = -1

    @property
    def has_bars(self) -> bool:
        return not np.isnan(self.typical).any()

    @property
    def has_heavy_tails(self) -> bool:
        return self.freedom != _GAUSSIAN

    @property
    def is_identity(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.matrix))) and not self.offset.any()

    def errors(self, rows: Batch) -> Errors:
        """The noise of each row, from its facts."""
        y, std, correlation = rows.y, self.std[None], self.correlation[None]
        (low, high), noise = self.limits, np.fmax(self.std, self.typical)
        is_low, is_high = (is_same(y, end, noise) for end in self.limits)
        limit = 1.0 * (is_high | (y >= high)) - (is_low | (y <= low))
        lean, xp = np.zeros_like(std), namespace(rows)
        if self.has_bars:
            bars = as_bars(self.filled(rows.known), y.shape[1:], y.shape[:1])
            if xp is np:  # Traced values cannot be looked at.
                require_valid(bars)
            std, limit = (bars.minus + bars.plus) / 2, xp.where(bars.limit, bars.limit, limit)
            with np.errstate(invalid="ignore"):
                lean = xp.nan_to_num((bars.minus - bars.plus) / (2 * std)).clip(-0.99, 0.99)
            correlation = correlation if bars.correlation is None else bars.correlation
        elif self.std_fact >= 0:
            std = std * abs(facts(rows)[self.std_fact]) ** self.std_power
        seen = xp.isfinite(y) & xp.isfinite(std)
        if self.seen_fact >= 0:
            seen &= facts(rows)[self.seen_fact] != 0
        return Errors(y, seen, xp.where(xp.isfinite(std), std, 0), correlation, lean, limit * seen)

    def filled(self, known: Any) -> Any:
        """Error bars, with the typical one for each limit that has none."""
        if not isinstance(known, Mapping) or "limit" not in known:
            return known
        n, p, xp = len(known["limit"]), len(self.typical), namespace(known)
        is_limit = xp.reshape(known["limit"], (n, -1)) != 0

        def fill(name: str, values: np.ndarray) -> np.ndarray:
            if name == "covariance":
                lacks = xp.isnan(values) & is_limit[..., None] & np.eye(p, dtype=bool)
                return xp.where(lacks, self.typical**2, values)
            values = xp.reshape(values, (n, -1))
            return xp.where(xp.isnan(values) & is_limit, self.typical, values)

        return {name: a if name == "limit" else fill(name, a) for name, a in known.items()}

    def standard(self, rows: Batch, scaling: Scaling) -> tuple[np.ndarray, Errors]:
        """The matrix and the rows, in units in which each output's signal is of order one."""
        y, seen, std, *others = self.errors(rows)
        matrix, xp = self.matrix * scaling.scale, namespace(rows)
        unit = np.linalg.norm(matrix, axis=1)
        unit = np.where(unit > 0, unit, np.where(self.std > 0, self.std, 1))
        seen = seen & (std < _WIDEST * unit)
        y = xp.where(seen, (y - self.offset - self.matrix @ scaling.shift) / unit, 0)
        return matrix / unit[:, None], Errors(y, seen, xp.minimum(std / unit, _WIDEST), *others)

    def is_gaussian(self, rows: Batch) -> Bool[np.ndarray, " n"]:
        """Which rows have no limit, no lopsided error bar and no heavy tail."""
        errors = self.errors(rows)
        return ~((errors.limit != 0) | (errors.lean != 0)).any(axis=1) & (self.freedom == _GAUSSIAN)

    def linear(self, rows: Batch, scaling: Scaling, c: Float[Any, "n f"]) -> Linear:
        """The closed form, which is exact for Gaussian rows."""
        matrix, errors = self.standard(rows, scaling)
        xp = namespace(rows)
        seen = errors.seen[:1] if xp is np and errors.seen.all() else errors.seen
        parts = matrix, errors.y, seen, errors.covariance(), c
        return Linear(*(xp.asarray(part, np.float32) for part in parts))

    def likelihood(self, rows: Batch, scaling: Scaling) -> "Exact":
        """For the sampler, which serves any row."""
        matrix, errors = self.standard(rows, scaling)
        y, seen, std, correlation, lean, limit = errors
        joint, xp = seen & (limit == 0), namespace(rows)
        pairs = joint[..., None] & joint[:, None]
        root = xp.linalg.cholesky(xp.where(pairs, correlation, np.eye(y.shape[1])))
        whiten = xp.linalg.inv(root) * (seen / xp.maximum(std, _NARROWEST))[:, None]
        z, freedom = np.sinh(_GRID), float(self.freedom)
        log_cdf = log_ndtr(z) if freedom == _GAUSSIAN else scipy.stats.t.logcdf(z, freedom)
        parts = matrix, log_cdf.clip(-1e12), freedom, y, whiten, lean * seen, limit, y[:, :0]
        return Exact(*(xp.asarray(part, np.float32) for part in parts))

    def uncensored(self, rng: np.random.Generator, rows: Batch, x: np.ndarray) -> Batch:
        """Rows with error bars, with each limit replaced by a measurement that it may stand for."""
        y, seen, std, _, lean, limit = self.errors(rows)
        limit = limit * as_bars(rows.known, y.shape[1:], y.shape[:1]).limit.astype(bool)
        noise = scipy.stats.t(float(self.freedom))
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = (y - x) / (std * (1 + np.sign(y - x) * lean))
            z = -limit * noise.ppf(rng.random(y.shape) * noise.cdf(np.nan_to_num(-limit * gap)))
            drawn = x + z * std * (1 + np.sign(z) * lean)
        y = np.where(limit != 0, np.where(np.isfinite(drawn), drawn, y), y)
        known = self.filled(rows.known)
        if isinstance(known, Mapping) and "limit" in known:
            known = {**known, "limit": np.zeros_like(known["limit"])}
        return rows._replace(y=np.where(seen, y, np.nan), known=known)


class Exact(NamedTuple):
    """Rows of an additive instrument in standard units, as a `sampling.Likelihood`."""

    matrix: Float[Any, "p d"]
    log_cdf: Float[Any, " grid"]
    freedom: Float[Any, ""]
    y: Float[Any, "n p"]
    whiten: Float[Any, "n p p"]
    lean: Float[Any, "n p"]
    limit: Float[Any, "n p"]
    facts: Float[Any, "n 0"]

    @property
    def floor(self) -> float:
        return -np.inf  # The guess finds any peak.

    def take(self, rows: Int[np.ndarray, " b"]) -> "Exact":
        return Exact(*self[:3], *(part[rows] for part in self[3:]))

    def log_likelihood(self, x: Float[Array, "#n g d"]) -> Float[Array, "n g"]:
        z = product(self.y[:, None] - product(x, self.matrix.T), self.whiten.swapaxes(1, 2))
        side, limit = 1 + jnp.sign(z) * self.lean[:, None], self.limit[:, None]
        z /= side
        density = -(self.freedom + 1) / 2 * jnp.log1p(z**2 / self.freedom) - jnp.log(side)
        place = ((jnp.arcsinh(-limit * z) - _GRID[0]) / (_GRID[1] - _GRID[0])).clip(
            0, len(_GRID) - 2
        )
        below = place.astype(int)
        beyond = self.log_cdf[below] + (place - below) * jnp.diff(self.log_cdf)[below]
        return jnp.where(limit == 0, density, beyond).sum(axis=-1)

    def guess(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        whiten = self.whiten * (self.limit == 0)[..., None] / 1.2  # a little too wide
        seen, prior = product(whiten, self.matrix), jnp.linalg.inv(covariance)
        root = jnp.linalg.cholesky(prior + product(seen.swapaxes(1, 2), seen))
        misfit = product(whiten, (self.y - product(self.matrix, mean))[..., None])
        pull = product(seen.swapaxes(1, 2), misfit)
        step = jnp.linalg.solve(root.swapaxes(1, 2), jnp.linalg.solve(root, pull))
        return mean + step[..., 0], root


def plain(std: Float[np.ndarray, " p"]) -> Additive:
    """Independent Gaussian noise on each column."""
    p = len(std)
    limits = np.outer([-np.inf, np.inf], np.ones(p))
    return Additive(np.zeros(p), np.eye(p), std, np.eye(p), limits, np.full(p, np.nan))


def of_structure(structure: Structure, rows: Batch) -> Additive | None:
    """The instrument that a structure declares, if its matrix is written out."""
    linear, p = structure.linear, rows.y.shape[1]
    if linear is None or linear.matrix is None or (structure.error_bars and not linear.is_identity):
        return None

    def each(values: Any) -> np.ndarray:
        return np.array(np.broadcast_to(values, p), float)

    matrix, typical = np.asarray(linear.matrix, float), each(np.nan)
    if structure.error_bars:
        bars = as_bars(rows.known, (p,), rows.y.shape[:1])
        typical = centre(np.where(bars.limit == 0, (bars.minus + bars.plus) / 2, np.nan))
    return Additive(
        each(linear.offset),
        matrix if matrix.ndim else matrix * np.eye(p),
        each(linear.std),
        np.eye(p) if linear.correlation is None else np.asarray(linear.correlation, float),
        np.stack([each(end) for end in structure.limits or (-np.inf, np.inf)]),
        typical,
        linear.degrees_of_freedom or _GAUSSIAN,
        -1 if linear.std_from is None else linear.std_from,
        linear.std_power,
        -1 if linear.mask_from is None else linear.mask_from,
    )


def recognise(pairs: Pairs) -> Additive | None:
    """The additive instrument that made these pairs, if no test tells them apart."""
    if not are_usable(pairs.detected, pairs.failed):
        return None
    x, rows, *_ = pairs.unweighted().observed()
    return of_structure(Structure(linear=fit_linear(x, rows)), rows)


def hidden_directions(
    instrument: Additive, x: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "k d"]:
    """Those along which ``x`` can move without changing ``y``, in units of its width."""
    matrix = instrument.matrix * width(x)
    matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
    _, sizes, directions = np.linalg.svd(matrix)
    return directions[np.sum(sizes > 1e-2 * sizes[0]) :]
