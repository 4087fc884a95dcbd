"""What each observed value says about the one value of ``x`` behind it, measured by simulation.

The trial signals have independent values, with all categories alike. Counting what becomes of them
gives ``log p(y_j | x_i = k)``. A network is told this evidence, and learns the rest: how the values
depend on each other, and whatever the counts leave out. So it need only be roughly right.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import softmax

from scsi_jax.core.batch import namespace
from scsi_jax.spaces.units import Units

_BINS, _MOST_LEVELS = 24, 128  # Of real values, and of whole ones. So many bins lose under 1%.
_FEWEST_ROWS = 256
_UNSEEN = 1e-2  # the count of what no simulation gave, which keeps the evidence finite
_LEAST_RATIO = 1e-12  # which stands for what cannot be
_ALIKE = 0.1  # Likelihoods that differ by a smaller share may do so by the chance of the trials.
_TESTED_CELLS, _TESTED_VALUES, _FEWEST_CASES = 64, 2**20, 30
_SIGNIFICANT = 6.0  # standard errors, which none of millions of independent pairs exceeds
_SHARPEST = 1e-3  # the least noise of a real value, in its spreads
_ROUNDS, _VALUES_FOR_SHARES = 60, 2**20  # of EM, which only has to come near


class Evidence(NamedTuple):
    """The likelihood of each value of ``x`` alone, and the start's law. It is in standard units.

    Attributes:
        edges: They divide each cell of ``y`` into levels. One more level is a gap.
        table: ``log p(level | category)``, less its largest, for the value behind the cell.
        line: For a real value, the ``offset`` and ``slope`` of its cell, and the noise about that.
        log_shares: Of each value's categories under the start, or of its components if it is real.
        is_complete: Whether each cell was found to depend on its own value alone.
        reports: The least and the greatest of a cell that holds a few whole numbers, in the user's
            units, and NaN for any other.
    """

    edges: Float[np.ndarray, "cell edge"]
    table: Float[np.ndarray, "cell level k"]
    line: Float[np.ndarray, "3 value"]
    log_shares: Float[np.ndarray, "value k"]
    is_complete: Bool[np.ndarray, ""]
    reports: Float[np.ndarray, "2 cell"]

    def of(
        self, y: Float[Any, "*n cell"], seen: Bool[Any, "*n cell"], told: Bool[Any, "*n cell"]
    ) -> Float[Array, "*n value k"]:
        """The log-likelihood of each category. A gap counts too, unless it is not ``told``."""
        xp, (count, k) = namespace(y), self.log_shares.shape
        if not self.table.size:
            return xp.zeros((*y.shape[:-1], count, k), np.float32)
        cells = xp.asarray(self.table)[np.arange(len(self.table)), levels(self.edges, y, seen)]
        return (cells * told[..., None]).reshape(*y.shape[:-1], count, -1, k).sum(axis=-2)

    def of_real(
        self, y: Float[Array, "*n cell"], seen: Bool[Array, "*n cell"]
    ) -> Float[Array, "*n value 2"]:
        """The Gaussian likelihood of each real value: its precision, and that times its mean."""
        offset, slope, noise = self.line
        if y.shape[-1] != len(slope):
            return jnp.zeros((*y.shape[:-1], len(slope), 2))
        return jnp.stack([slope * seen, (y - offset) * seen], -1) * (slope / noise**2)[:, None]

    @property
    def is_blind(self) -> Bool[np.ndarray, " value"]:
        """The values that have two categories which no observation tells apart."""
        count, k = self.log_shares.shape
        chances, exists = np.exp(self.table).reshape(count, -1, k), np.exp(self.log_shares) > 0
        are_alike = (
            np.stack([abs(chances - chances[..., [i]]).max(axis=1) for i in range(k)], 1) < _ALIKE
        )
        return np.triu(are_alike & exists[:, None] & exists[..., None], 1).any(axis=(1, 2))

    @property
    def is_exact(self) -> Bool[np.ndarray, " value"]:
        """The real values that are seen without noise."""
        return (self.line[1] != 0) & (self.line[2] <= 1.001 * _SHARPEST * abs(self.line[1]))


def levels(edges: Float[np.ndarray, "cell edge"], y: Any, seen: Any) -> Int[Any, "*n cell"]:
    return namespace(y).where(seen, (y[..., None] > edges).sum(axis=-1), edges.shape[1] + 1)


def _edges_of(values: np.ndarray) -> np.ndarray:
    """Half way between the values that occur, or between those at the quantiles."""
    found = np.unique(values := values[np.isfinite(values)])
    if len(found) > min(_MOST_LEVELS, max(_BINS, len(values) // _BINS)):
        above = np.searchsorted(found, np.quantile(values, np.arange(1, _BINS) / _BINS), "right")
        above = np.unique(above.clip(1, len(found) - 1))
        return (found[above - 1] + found[above]) / 2
    return (found[1:] + found[:-1]) / 2


def _edges(y: Float[np.ndarray, "n cell"], is_shared: bool) -> Float[np.ndarray, "cell edge"]:
    each = [_edges_of(y.ravel())] * y.shape[1] if is_shared else list(map(_edges_of, y.T))
    edges = np.full((len(each), max(map(len, each))), np.inf, np.float32)
    for padded, own in zip(edges, each, strict=True):
        padded[: len(own)] = own
    return edges


def _table(counts: Float[np.ndarray, "cell level k"]) -> Float[np.ndarray, "cell level k"]:
    """Cells share one table, unless a chi-squared test tells them apart."""
    pooled, totals = counts.sum(axis=0, keepdims=True), counts.sum(axis=1, keepdims=True)
    expected = totals * pooled / np.maximum(pooled.sum(axis=1, keepdims=True), 1)
    excess = np.sum((counts - expected) ** 2 / np.maximum(expected, 1e-9))
    freedom = (len(counts) - 1) * (np.count_nonzero(pooled) - np.count_nonzero(pooled.any(axis=1)))
    is_alike = excess <= freedom + _SIGNIFICANT * math.sqrt(2 * freedom)
    counts = np.broadcast_to(pooled, counts.shape) if is_alike else counts
    totals = counts.sum(axis=1, keepdims=True)
    occurs = counts.any(axis=-1, keepdims=True)
    return _log_ratios(occurs * (counts + _UNSEEN) / np.where(totals > 0, totals, np.inf))


def _log_ratios(chances: Float[np.ndarray, "cell level k"]) -> Float[np.ndarray, "cell level k"]:
    """To the likeliest category. A level that none gives says nothing."""
    most = chances.max(axis=-1, keepdims=True)
    ratios = np.where(most > 0, chances / np.where(most > 0, most, 1), 1)
    return np.log(np.maximum(ratios, _LEAST_RATIO)).astype(np.float32)


def _scores(flags: np.ndarray) -> np.ndarray:
    """Standardised indicators. One that seldom differs is 0, since it is far from Gaussian."""
    share = flags.mean(axis=0, dtype=np.float32)
    variance = share * (1 - share)
    return (flags - share) / np.sqrt(
        np.where(len(flags) * variance > _FEWEST_CASES, variance, np.inf)
    )


def _is_pointwise(codes: Int[np.ndarray, "n value"], found: Int[np.ndarray, "n cell"]) -> bool:
    """Whether some cells go with their own values, and none with another, of those tested."""
    k, cells = (
        codes.max() + 1,
        np.unique(np.linspace(0, found.shape[1] - 1, _TESTED_CELLS, dtype=int)),
    )
    n = max(_FEWEST_ROWS, min(len(codes), _TESTED_VALUES * 4 // (codes.shape[1] * k)))
    codes, own = codes[:n], found[:n, cells]
    cuts = np.quantile(own, [0.1, 0.3, 0.5, 0.7, 0.9], axis=0, method="lower").T
    x, y = _scores(codes[..., None] == np.arange(k)), _scores(own[..., None] > cuts)
    sizes = abs(np.tensordot(y, x, (0, 0))).max(axis=(1, 3)) / math.sqrt(len(x))
    is_own = cells[:, None] * codes.shape[1] // found.shape[1] == np.arange(codes.shape[1])
    return bool(sizes[~is_own].max(initial=0) < _SIGNIFICANT < sizes[is_own].max())


def _line(x: Float[np.ndarray, "n value"], y: Float[np.ndarray, "n value"]) -> np.ndarray:
    """Least squares, for each value apart."""
    seen = np.ma.masked_invalid(y)
    x = np.ma.array(x, mask=seen.mask)
    slope = (x.anom(axis=0) * seen.anom(axis=0)).mean(axis=0) / x.var(axis=0)
    rest = seen - slope * x
    offset, slope, noise = (
        np.ma.filled(a, 0) for a in (rest.mean(axis=0), slope, rest.std(axis=0))
    )
    return np.stack([offset, slope, np.maximum(noise, _SHARPEST * np.where(slope, abs(slope), 1))])


def trial_signals(counts: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Independent values in standard units: each category alike, and real ones normal."""
    shape = n, *counts.shape
    return np.where(counts > 0, np.floor(rng.random(shape) * counts), rng.normal(size=shape))


def measure_evidence(
    x: Float[np.ndarray, "n value"],
    y: Float[np.ndarray, "n cell"],
    counts: Int[np.ndarray, " value"],
    k: int,
    is_shared: bool,
) -> Evidence:
    """From trial signals and their observations. Its start has all categories alike.

    The cells of ``y`` are taken to follow the values of ``x`` in order, as many for each.

    Args:
        k: The number of categories, or of components, to which each value is padded.
        is_shared: Whether all cells of ``y`` are in the same units.
    """
    edges, cells, is_real = _edges(y, is_shared), y.shape[1], counts == 0
    log_shares = np.where(np.arange(k) < np.where(is_real, k, counts)[:, None], 0, -1e9)
    line = np.tile(np.array([[0.0], [0.0], [1.0]]), len(counts))
    if cells == len(counts) and is_real.any():
        line[:, is_real] = _line(x[:, is_real], y[:, is_real])
    table, is_complete = np.zeros((0, 0, k), np.float32), False
    if cells % len(counts) == 0:
        found, size = levels(edges, y, ~np.isnan(y)), edges.shape[1] + 2
        codes, behind = (
            np.where(is_real, x > 0, x).astype(int),
            np.arange(cells) * len(counts) // cells,
        )
        places = (np.arange(cells) * size + found) * k + codes[:, behind]
        tallies = np.bincount(places.ravel(), minlength=cells * size * k).reshape(cells, size, k)
        table = _table(tallies) * ~is_real[behind, None, None]
        is_complete = _is_pointwise(codes, found)
    parts = line.astype(np.float32), log_shares.astype(np.float32), np.array(is_complete)
    return Evidence(edges, table, *parts, np.full((2, cells), np.nan))


def with_declared(
    evidence: Evidence, chances: Float[np.ndarray, "#cell true reported"], units: Units
) -> Evidence:
    """With a channel's own confusion matrices, in place of what was counted. Gaps say nothing."""
    (cells, _), k, reports = evidence.edges.shape, evidence.log_shares.shape[1], chances.shape[-1]
    shift, scale = (np.resize(part, cells)[:, None] for part in units)
    padded = np.zeros((cells, reports + 1, k))
    padded[:, :reports, : chances.shape[1]] = chances[np.arange(cells) % len(chances)].swapaxes(
        1, 2
    )
    edges = ((np.arange(reports - 1) + 0.5 - shift) / scale).astype(np.float32)
    return evidence._replace(edges=edges, table=_log_ratios(padded), is_complete=np.array(True))


def with_shares(evidence: Evidence, y: Float[np.ndarray, "n cell"], is_masked: bool) -> Evidence:
    """With each value's shares fitted to real rows on their own, by EM with one added count."""
    y = y[: max(_FEWEST_ROWS, _VALUES_FOR_SHARES // evidence.log_shares.size)]
    seen = ~np.isnan(y)
    likelihood = softmax(evidence.of(y, seen, seen | is_masked) + evidence.log_shares, axis=-1)
    shares = even = softmax(evidence.log_shares, axis=-1)
    for _ in range(_ROUNDS if evidence.is_complete else 1):
        totals = np.einsum("nvk,vk->nv", likelihood, shares)
        shares = (shares * np.einsum("nvk,nv->vk", likelihood, 1 / totals) + even) / (len(y) + 1)
    found = np.log(np.maximum(shares, 1e-30)) + evidence.log_shares
    return evidence._replace(log_shares=found.astype(np.float32))
