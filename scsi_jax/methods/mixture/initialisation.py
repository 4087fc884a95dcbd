"""A first restoration of rows with additive noise, under one Gaussian. It starts every fit."""

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr, ndtri_exp

from scsi_jax.methods.mixture.additive import Additive, Errors
from scsi_jax.methods.mixture.em import TrainingRows
from scsi_jax.methods.mixture.rows import Scaling, centre, width

_MOST_ROUGH_ROWS = 3000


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
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior draws ``(n, 4, d)`` under one Gaussian, in the user's units, and their covariates.

    The Gaussian takes a few EM steps from a wide start, and so errs on the wide side. ``pool`` is
    that start where ``y`` does not determine ``x``.
    """
    rows, c, *_ = sample.thinned(rng, _MOST_ROUGH_ROWS)
    y, seen, std, *_ = instrument.errors(rows)
    std = np.where(seen, std, np.inf)
    usual = np.sort(std, axis=0)[
        np.minimum(seen.sum(0) // 20 + 10, np.maximum(seen.sum(0) - 1, 0)), range(y.shape[1])
    ]
    y = np.where(seen & (std <= 10 * usual), y, np.nan)
    back = np.linalg.pinv(instrument.matrix / width(y)[:, None])
    scaling = scaling._replace(
        shift=back @ ((centre(y) - instrument.offset) / width(y)),
        scale=np.linalg.norm(back, axis=1),
    )
    scaling = scaling if pool is None else scaling.around(pool)

    a, errors = instrument.standard(rows, scaling)
    noise = errors.covariance(1e-4)
    pairs = errors.seen[..., None] & errors.seen[:, None]
    a, noise = a * errors.seen[..., None], np.where(pairs, noise, np.eye(len(a)))
    if errors.seen.all() and len(errors.std) == 1 and not errors.limit.any():
        a, noise = a[:1], noise[:1]
    mean, covariance = np.zeros(a.shape[2]), 2 * np.eye(a.shape[2])
    y = errors.y
    for _ in range(30 if errors.limit.any() else 10):
        total = a @ covariance @ a.swapaxes(1, 2) + noise
        gain = np.linalg.solve(total, a @ covariance).swapaxes(1, 2)
        y = _beyond_limits(rng, errors, y, a @ mean, total)
        x = mean + (gain @ (y - a @ mean)[..., None])[..., 0]
        doubt = covariance - gain @ a @ covariance
        tame = x.clip(-1e3, 1e3)
        mean, covariance = (
            tame.mean(0),
            np.cov(tame.T, bias=True) + doubt.mean(0) + 1e-8 * np.eye(len(mean)),
        )
    values, vectors = np.linalg.eigh(doubt)
    z = np.sqrt(values.clip(0))[:, None] * rng.normal(size=(len(x), 4, len(mean)))
    return scaling.reflected(
        scaling.shift + scaling.scale * (x[:, None] + z @ vectors.swapaxes(1, 2))
    ), c
