"""Where a fit starts: posterior draws under one Gaussian, and k-means clusters of such draws."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy.special import log_ndtr, ndtri_exp

from scsi_jax.methods.gaussians import symmetric_root
from scsi_jax.methods.mixture.additive import Additive, Errors
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import Scaling, Signals, TrainingRows, centre, take, width

_ROWS, _DRAWS = 3000, 4  # that a start looks at, and draws of each
_COVER = 8  # components of a first law
_EM_STEPS, _GIBBS_SWEEPS = 10, 30


class Draws(NamedTuple):
    """A few posterior draws of each of some rows, with the rows' covariates."""

    x: Float[np.ndarray, "n draws d"]
    c: Float[np.ndarray, "n f"]

    def some(self, rng: np.random.Generator) -> "Draws":
        return take(self, rng.permutation(len(self.x))[:_ROWS])

    @property
    def spread(self) -> Float[np.ndarray, "d d"]:
        """Their covariance in standard units, winsorised at six widths and positive definite."""
        x = self.x[:, :_DRAWS].reshape(-1, self.x.shape[2]).astype(float)
        middle, reach = centre(x), 6 * width(x)
        covariance = np.atleast_2d(np.cov(x.clip(middle - reach, middle + reach).T, bias=True))
        return covariance + 1e-5 * np.diag(np.diag(covariance) + 1)


def _explained(x: Signals, c: Float[np.ndarray, "n f"]) -> float:
    """The largest share of a combination's variance that a regression on ``c`` explains."""
    if not c.any():
        return 0.0
    x, c = x - x.mean(axis=0), c - c.mean(axis=0)
    fitted = c @ np.linalg.lstsq(c, x)[0]
    return float(min(np.linalg.norm(fitted, 2) ** 2 / len(x), 1))


def starts(
    rng: np.random.Generator,
    x: Signals,
    c: Float[np.ndarray, "n f"],
    spread: Float[np.ndarray, "d d"],
    sizes: Sequence[int],
) -> Mixture:
    """A member of each size, from k-means++ on the whitened signals and covariates. Size 0 pads.

    Covariates count by how much of ``x`` they explain. Clusters of ones that say little would spend
    the components on them, and leave too few for the shape of the law.
    """
    (n, d), f, parts = x.shape, c.shape[1], []
    white = np.linalg.solve(np.linalg.cholesky(spread), x.T).T
    c = c * _explained(white, c)
    points = np.hstack([white, c / np.sqrt(f or 1)])
    points += 1e-6 * rng.normal(size=points.shape)  # There may be fewer values than clusters.
    for k in filter(None, sizes):
        with warnings.catch_warnings(action="ignore"):  # An empty cluster takes a random row.
            label = scipy.cluster.vq.kmeans2(points, k, iter=5, minit="++", rng=rng)[1]
        for j in range(k):
            rows = np.flatnonzero(label == j) if np.any(label == j) else rng.integers(n, size=1)
            offset, gate = x[rows] - x[rows].mean(0), c[rows].mean(0)
            covariance = (offset.T @ offset + spread) / (len(rows) + 1)
            logit = np.log((len(rows) + 1) / n) - gate @ gate / 2
            parts.append((logit, x[rows].mean(0), covariance, gate, np.zeros((f, d)), np.zeros(f)))
    membership = np.repeat(np.eye(len(sizes)), sizes, axis=0)
    fields = *map(np.array, zip(*parts, strict=True)), membership, np.ones(len(sizes))
    return Mixture(*(field.astype(np.float32) for field in fields))


def initial_mixture(rng: np.random.Generator, x: Signals, covariates: int) -> Mixture:
    """A cover of some signals in standard units, which ignores so many covariates."""
    draws = Draws(x[:, None], np.zeros((len(x), covariates))).some(rng)
    return starts(rng, draws.x[:, 0], draws.c, draws.spread, [_COVER])


def _beyond_limits(
    rng: np.random.Generator,
    errors: Errors,
    y: Float[np.ndarray, "n p"],
    mean: Float[np.ndarray, "#n p"],
    covariance: Float[np.ndarray, "#n p p"],
) -> Float[np.ndarray, "n p"]:
    """A Gibbs sweep over the values that limits stand for.

    No row says how far beyond its limit it lies, so a law that starts piled up there stays so.
    """
    if not errors.limit.any():
        return y
    y, precision = y.copy(), np.linalg.inv(covariance)
    for j in np.flatnonzero(errors.limit.any(axis=0)):
        side, std = errors.limit[:, j], precision[:, j, j] ** -0.5
        middle = y[:, j] - std**2 * (precision[:, j] * (y - mean)).sum(axis=1)
        log_share = log_ndtr(side * (middle - errors.y[:, j]) / std)
        z = ndtri_exp(log_share - rng.exponential(size=len(y)))
        y[:, j] = np.where(side == 0, y[:, j], middle - side * std * z)
    return y


def initial_draws(
    rng: np.random.Generator,
    instrument: Additive,
    sample: TrainingRows,
    scaling: Scaling,
    pool: np.ndarray | None,
) -> Draws:
    """Posterior draws under one Gaussian, in the user's units.

    The Gaussian takes a few EM steps from a wide start, and so errs on the wide side. ``pool`` is
    that start where ``y`` does not determine ``x``.
    """
    rows, c, _ = sample.thinned(rng, _ROWS)
    y, seen, std, *_ = instrument.errors(rows)
    # The units come from values whose error bars are within ten times those of the best few.
    std, count = np.where(seen, std, np.inf), seen.sum(axis=0)
    best = np.sort(std, axis=0)[
        np.minimum(count // 20 + 10, (count - 1).clip(0)), range(len(count))
    ]
    y = np.where(seen & (std <= 10 * best), y, np.nan)
    back = np.linalg.pinv(instrument.matrix / width(y)[:, None])
    shift, scale = back @ ((centre(y) - instrument.offset) / width(y)), np.linalg.norm(back, axis=1)
    scaling = scaling._replace(shift=shift, scale=scale) if pool is None else scaling.around(pool)

    a, errors = instrument.standard(rows, scaling)
    y, pairs = errors.y, errors.seen[..., None] & errors.seen[:, None]
    a, noise = a * errors.seen[..., None], np.where(pairs, errors.covariance(1e-4), np.eye(len(a)))
    if errors.seen.all() and len(errors.std) == 1 and not errors.limit.any():
        a, noise = a[:1], noise[:1]
    mean, covariance = np.zeros(len(shift)), 2 * np.eye(len(shift))
    for _ in range(_GIBBS_SWEEPS if errors.limit.any() else _EM_STEPS):
        total = a @ covariance @ a.mT + noise
        gain = np.linalg.solve(total, a @ covariance).mT
        y = _beyond_limits(rng, errors, y, a @ mean, total)
        x = mean + (gain @ (y - a @ mean)[..., None])[..., 0]
        within, tame = covariance - gain @ a @ covariance, x.clip(-1e3, 1e3)
        mean, covariance = tame.mean(0), np.cov(tame.T, bias=True) + within.mean(0)
        covariance += 1e-8 * np.eye(len(mean))
    x = x[:, None] + rng.normal(size=(len(x), _DRAWS, len(mean))) @ symmetric_root(within)
    return Draws(scaling.reflected(scaling.unclipped(x)), c)
