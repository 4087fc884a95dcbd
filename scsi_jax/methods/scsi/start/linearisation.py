"""Statistical linearisation of a black box, by regression on independent Gaussian signals.

    φ(y) ≈ b_s + J_s z + V n + noise,    x = mean + spread · z

``φ`` are the `Features`, ``s`` is the row's stratum, and ``V n`` is noise that the values of a row
share.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from scsi_jax.methods.scsi.start.features import Features, Rows
from scsi_jax.methods.scsi.start.slopes import SIGNIFICANT, Slopes, compact, regress, squared

LEAST_NOISE = 1e-5  # of a feature's variance, so that float32 can still invert the precision
_MOST_SHARED = 96  # directions of shared noise


class Linearisation(NamedTuple):
    """``b``, ``J``, ``V`` and the variance of the remaining noise, for each stratum."""

    features: Features
    offset: Float[np.ndarray, "strata observed"]
    slopes: list[Slopes]
    shared: Float[np.ndarray, "observed directions"]
    noise: Float[np.ndarray, "strata observed"]

    def variance(self, rows: Rows) -> Float[np.ndarray, "n observed"]:
        """That of each value's own noise."""
        own = self.noise[self.features.stratum(rows)] * self.features.noise_factor(rows)
        return own + LEAST_NOISE

    def around(self, mean: Float[np.ndarray, " signal"]) -> "Linearisation":
        """The same, for signals that are measured from this mean."""
        return self._replace(offset=self.offset + np.stack([each @ mean for each in self.slopes]))

    def strengths(self, loadings: Float[np.ndarray, "signal factors"]) -> np.ndarray:
        """The ratio of signal to noise for each of these factors, in a typical row."""
        strata = zip(self.slopes, self.noise + LEAST_NOISE, strict=True)
        return np.mean([(1 / noise) @ (slopes @ loadings) ** 2 for slopes, noise in strata], axis=0)

    @property
    def information(self) -> float:
        """``Σ log(1 + signal / noise)`` over the values of a typical row."""
        signals = np.stack([np.ravel(squared(each).sum(axis=1)) for each in self.slopes])
        return float(np.log1p(signals / (self.noise + LEAST_NOISE)).sum(axis=1).mean())


def _gaps(rows: Rows, actual: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """For each mark, its lowest or highest value if ``y`` does not follow the signal there."""
    found, is_finite = np.full(rows.marks.shape[1], np.nan, "f"), np.isfinite(rows.y)
    for i, mark in enumerate(rows.marks.swapaxes(0, 1)):
        for value in (mark.min(), mark.max()):
            inside, outside = (is_finite & where for where in (mark == value, mark != value))
            (near, size), (far, rest) = (
                ((actual * predicted).sum(where=w), (predicted**2).sum(where=w))
                for w in (inside, outside)
            )
            error = math.sqrt(((actual * predicted) ** 2).sum(where=inside))
            if size and rest and (abs(near) + SIGNIFICANT * error) / size < far / rest / 2:
                found[i] = value
    return found


def _powers(features: Features, rows: Rows, left: np.ndarray) -> np.ndarray:
    """Regress the logarithm of the squared residuals on those of the marks, within each column."""
    if not rows.marks.size:
        return features.powers
    usable = features.seen(rows) & (rows.marks != 0).all(axis=1)
    logs = np.concatenate([features.log_marks(rows), np.log(left**2 + 1e-12)[:, None]], axis=1)
    logs = logs - (logs * usable[:, None]).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    *marks, target = (each[usable] for each in logs.swapaxes(0, 1))
    return np.linalg.lstsq(np.stack(marks, axis=1), target, rcond=1e-4)[0]


def marchenko_pastur_edge(ratio: float) -> float:
    """The largest eigenvalue of the covariance of white noise, at this ratio of values to rows."""
    return (1 + math.sqrt(ratio)) ** 2


def above_the_rest(
    values: Float[np.ndarray, " k"], rows: Float[np.ndarray, "n size"], margin: float
) -> tuple[Bool[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Which leading eigenvalues of ``rows`` are beyond the edge of the later ones, and the mean of
    those."""
    count, size = rows.shape
    left = (float(np.mean(rows**2)) * size - np.cumsum(values)).clip(0)
    rest = left / np.maximum(size - 1 - np.arange(len(values)), 1)
    return np.cumprod(values > margin * marchenko_pastur_edge(size / count) * rest) > 0, rest


def _shared_noise(left: np.ndarray, variance: np.ndarray, seen: np.ndarray) -> tuple[Any, Any]:
    """Principal components above the Marchenko–Pastur edge of the rest, and what they leave."""
    scores = seen * left / np.sqrt(variance)
    scores = (scores / (scores.std(axis=0) + 1e-6)).clip(-SIGNIFICANT, SIGNIFICANT)
    values, axes = leading_axes(scores, min(_MOST_SHARED, left.shape[1] // 3))
    is_real, rest = above_the_rest(values, scores, margin=1.3)
    along = scores @ axes[:, is_real] / np.sqrt(values[is_real])
    weight = seen / variance
    shared = (weight * left).T @ along / (weight.T @ along**2 + 1e-12)
    shared *= np.sqrt(1 - rest[is_real][-1:] / values[is_real])
    return shared, left - along @ shared.T


def leading_axes(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of the second moment and their vectors, by subspace iteration."""
    basis = np.random.default_rng(0).normal(size=(rows.shape[1], min(2 * count, rows.shape[1])))
    for _ in range(4):
        basis = np.linalg.qr(rows.T @ (rows @ basis.astype("f")))[0]
    projected = rows @ basis
    values, vectors = np.linalg.eigh(projected.T @ projected / len(rows))
    return values[::-1][:count], (basis @ vectors)[:, ::-1][:, :count]


def _noise(squares: np.ndarray, seen: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """A level for each column times one for each stratum, and what else stands above chance."""
    column = (seen * squares).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    column = np.where(column > 0, column, 1)
    relative = squares / column
    counts = np.stack([seen[rows].sum(axis=0) for rows in members]) + 1e-6
    own = np.stack([(seen * relative)[rows].sum(axis=0) for rows in members]) / counts
    level = (own * counts).sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    level = np.where(level > 0, level, 1)
    error = (seen * (relative - 1) ** 2).sum(axis=0) / counts.sum(axis=0) / counts
    spread = max(float(np.median((own / level - 1) ** 2 / 0.455 - error)), 0)
    kept = spread / (spread + error + 1e-12)
    return (column * level * np.maximum(1 + kept * (own / level - 1), 0.1)).astype("f")


def linearise(
    z: Float[np.ndarray, "n signal"],
    rows: Rows,
    features: Features,
    earlier: Linearisation | None = None,
) -> Linearisation:
    """Regress simulated ``rows`` on the standard normal ``z`` that made them.

    An ``earlier`` one says which values are too noisy to count in full.
    """
    target, weight = features.values(rows), features.seen(rows).astype("f")
    if earlier and rows.marks.size:
        weight /= 1 + earlier.variance(rows)
    offset, pooled = regress(z, target, weight)
    predicted = z @ pooled.T
    gaps = np.where(np.isnan(features.gaps), _gaps(rows, target, predicted), features.gaps)
    if np.any(np.isnan(gaps) != np.isnan(features.gaps)):
        return linearise(z, rows, features._replace(gaps=gaps), earlier)

    left, stratum = target - offset - predicted, features.stratum(rows)
    members = [np.flatnonzero(stratum == each) for each in range(len(features.strata))]
    offsets, slopes = np.tile(offset, (len(members), 1)), [pooled] * len(members)
    for i, index in enumerate(members):
        if 1 < len(index) < len(z):
            shift, change = regress(z[index], left[index], weight[index])
            left[index] -= shift + z[index] @ change.T
            offsets[i], slopes[i] = offset + shift, compact(pooled + change)

    features = features._replace(powers=_powers(features, rows, left))
    seen, factor = features.seen(rows), features.noise_factor(rows) + LEAST_NOISE
    noise = _noise(left**2 / factor, seen, members)
    shared, left = _shared_noise(left, noise[stratum] * factor, seen)
    if shared.size:
        noise = _noise(left**2 / factor, seen, members)
    return Linearisation(features, offsets, slopes, shared, noise)
