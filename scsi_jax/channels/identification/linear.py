"""Weighted least squares with residual diagnostics: is a black box linear, with Gaussian noise?

Each column of ``y`` is regressed on ``x``. The fit is kept only if the standardised residuals are
normal, and if neither they nor their squares and products depend on ``x`` or on a known fact.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.stats import rankdata

from scsi_jax.core.batch import Batch
from scsi_jax.core.structure import LinearGaussian

_SURPRISE = 5.0  # standard errors, for the largest of some thousand statistics
_SNAP = 4.0  # standard errors within which an estimate is taken for the round value
_ROUNDING = 1e-5  # of the signal's spread, as much as arithmetic in float32 may lose
_LAST_BITS = 8  # units in the last place, which an offset may cost
_FEWEST_PAIRS, _PAIRS_PER_COEFFICIENT = 100, 20  # With fewer, the tests have no power.
_DEGREES = 1, 2, 3, 4, 7, 12  # of the Chebyshev polynomials of ranks, smooth and rough
_MOST_PRODUCTS = 32  # of pairs of columns of y. Twice as many are taken of x.
# The mean of |z| for a standard normal z, and its spread that the known variance leaves open.
_MEAN_SIZE, _SIZE_SPREAD = 0.7979, 0.22


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-12)


def _features(values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n _"]:
    """Smooth and rough functions of each column, and products of a few pairs."""
    u = 2 * rankdata(values, axis=0) / len(values) - 1
    i, j = (index[: 2 * _MOST_PRODUCTS] for index in np.triu_indices(u.shape[1], 1))
    waves = [np.cos(k * np.arccos(u)) for k in _DEGREES]
    return _standard(np.concatenate([*waves, u**15, u**16, u[:, i] * u[:, j]], axis=1))


def _is_unrelated(values: np.ndarray, features: np.ndarray) -> bool:
    """By the correlation of each column with each feature. Few rows give z heavier tails."""
    z = _standard(values).T @ features / np.sqrt(len(values))
    return bool(abs(z).max(initial=0) < _SURPRISE + 30 / np.sqrt(len(values)))


def _is_normal(z: Float[np.ndarray, "n p"], used: Bool[np.ndarray, "n p"], rho: np.ndarray) -> bool:
    """By Hermite moments of each column, and by a fourth moment of each pair."""
    count, squares = np.maximum(used.sum(axis=0), 1), used * (z**2 - 1)
    moments = (
        (z**3 - 3 * z) / 6**0.5,
        (z**4 - 6 * z**2 + 3) / 24**0.5,
        (abs(z) - _MEAN_SIZE) / _SIZE_SPREAD,
    )
    single = [(used * moment).sum(axis=0) / np.sqrt(count) for moment in moments]
    both = np.maximum(used.T.astype(float) @ used, 1)
    joint = np.triu(squares.T @ squares / both - 2 * rho**2, 1) * np.sqrt(both) / (2 + 8 * rho**2)
    return max(abs(np.array(single)).max(), abs(joint).max(), abs(z).max() - 1.5) < _SURPRISE


def _spacing(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Between neighbouring numbers, in the precision that the simulator gave them in."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return np.spacing(abs(single if np.array_equal(single, values) else values))


def _regress(
    x: Float[np.ndarray, "n d"],
    y: Float[np.ndarray, "n p"],
    scale: Float[np.ndarray, "n p"],
    seen: Bool[np.ndarray, "n p"],
    features: np.ndarray,
) -> LinearGaussian | None:
    """Fit noise of size ``std * scale``, and return it unless the residuals speak against it."""
    (n, d), p, middle, spread = x.shape, y.shape[1], x.mean(axis=0), x.std(axis=0)
    design = np.column_stack([np.ones(n), (x - middle) / spread])
    line, error, z = np.zeros((p, d + 1)), np.zeros((p, d + 1)), np.zeros((n, p))
    std, used = np.zeros(p), seen & np.isfinite(scale)
    for j, rows in enumerate(used.T.copy()):
        if rows.sum() < _PAIRS_PER_COEFFICIENT * (d + 1):
            return None
        s, v = scale[rows, j], y[rows, j]
        level, last_bits = np.median(v), _LAST_BITS * _spacing(v)
        s = np.maximum(s, 1e-6 * np.quantile(s[s > 0], 0.1) if s.any() else 1)
        line[j] = np.linalg.lstsq(design[rows] / s[:, None], (v - level) / s, rcond=1e-13)[0]
        residual = v - level - design[rows] @ line[j]
        line[j, 0], size = line[j, 0] + level, np.linalg.norm(line[j, 1:])
        rounding = _ROUNDING * (abs(v - level) + size) + last_bits
        is_noisy = (scale[rows, j] > 0) & np.any(abs(residual) > rounding)
        if np.any(abs(residual) > rounding, where=~is_noisy):
            return None
        used[rows, j], error[j] = is_noisy, _ROUNDING * size + np.median(last_bits) / _LAST_BITS
        if is_noisy.any():
            std[j] = np.sqrt(np.mean((residual / s)[is_noisy] ** 2))
            z[used[:, j], j] = (residual / s)[is_noisy] / std[j]
            error[j] += std[j] * np.linalg.norm(np.linalg.pinv(design[rows] / s[:, None]), axis=1)
    both = np.maximum(used.T.astype(float) @ used, 1)
    rho = z.T @ z / both
    i, k = (index[:_MOST_PRODUCTS] for index in np.triu_indices(p, 1))
    parts = (
        z,
        used * (np.minimum(z**2, 9) - 1),
        used[:, i] * used[:, k] * (z[:, i] * z[:, k] - rho[i, k]),
    )
    if not (_is_normal(z, used, rho) and _is_unrelated(np.hstack(parts), features)):
        return None
    rho = np.where(abs(rho) * np.sqrt(both) > _SNAP, rho, 0)
    np.fill_diagonal(rho, 1)
    if np.linalg.eigvalsh(rho)[0] < 1e-4:
        return None
    noise = LinearGaussian(std=std, correlation=None if np.array_equal(rho, np.eye(p)) else rho)
    if p == d and np.all(abs(line - np.column_stack([middle, np.diag(spread)])) <= _SNAP * error):
        return noise
    matrix = np.where(abs(line) > _SNAP * error / 2, line, 0)[:, 1:] / spread
    return dataclasses.replace(noise, offset=line[:, 0] - matrix @ middle, matrix=matrix)


def _scales(
    tables: list[np.ndarray], shape: tuple[int, ...]
) -> Iterator[tuple[int | None, float, np.ndarray]]:
    """What may set the size of the noise: nothing, or a fact as a std, a variance or a weight."""
    yield None, 1.0, np.ones(shape)
    for (i, table), power in itertools.product(enumerate(tables), (1.0, 0.5, -0.5)):
        if table.shape[1] in (1, shape[1]) and not np.any(table < 0):
            with np.errstate(divide="ignore"):
                scale = np.broadcast_to(table**power, shape)
            yield i, power, scale


def are_usable(detected: Bool[np.ndarray, " n"], failed: Bool[np.ndarray, " n"]) -> bool:
    """Whether simulations can show a plain likelihood: none went undetected, and most succeeded."""
    return bool(np.all(detected | failed) and 2 * failed.sum() <= len(failed))


def fit_linear(x: Float[np.ndarray, "n d"], made: Batch) -> LinearGaussian | None:
    """The likelihood under which ``x`` gave ``made``, if no test of the residuals rejects it.

    ``made`` has NaN where ``y`` was not seen, and any ``known`` facts and latents.
    """
    y, arrays = made.y, jax.tree.leaves((made.known, made.latents))
    if any(array.dtype.kind not in "biuf" for array in arrays):
        return None
    tables = [
        np.asarray(array, float).reshape(len(x), math.prod(array.shape[1:])) for array in arrays
    ]
    if len(x) < _FEWEST_PAIRS or not np.ptp(x, axis=0).all():
        return None
    seen, mask_from = np.isfinite(y), None
    for i, table in enumerate(tables):
        is_mask = table.shape == y.shape and np.isin(table, (0, 1)).all() and not table.all()
        if is_mask and np.ptp(y[table == 0]) == 0:
            seen, mask_from = seen & (table == 1), i
    given, of_x = np.nan_to_num(np.hstack([x[:, :0], *tables])), _features(x)
    if not _is_unrelated(np.hstack([rankdata(given, axis=0), seen]), of_x):
        return None
    features = np.hstack([of_x, _features(given[:, :_MOST_PRODUCTS])])
    for std_from, power, scale in _scales(tables, y.shape):
        if found := _regress(x, y, scale, seen, features):
            return dataclasses.replace(
                found, std_from=std_from, std_power=power, mask_from=mask_from
            )
    return None
