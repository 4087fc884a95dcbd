"""Recognise a black box that is linear with Gaussian noise, so that closed forms can serve it."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.stats import rankdata

from scsi_jax.methods.mixture.additive import Additive, plain
from scsi_jax.methods.mixture.rows import beside, facts, width
from scsi_jax.methods.mixture.simulations import Pairs

_SURPRISE = 5.0  # standard errors, for the largest of some thousand statistics
_SNAP = 4.0  # standard errors within which an estimate is taken for the round value
_ROUNDING = 1e-5  # of the signal's spread, as much as arithmetic in float32 may lose
_LAST_BITS = 8  # units in the last place, which an offset may cost


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-12)


def _features(values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n _"]:
    """Smooth and rough functions of each column, and products of a few pairs."""
    u = 2 * rankdata(values, axis=0) / len(values) - 1
    i, j = (index[:64] for index in np.triu_indices(u.shape[1], 1))
    waves = [np.cos(k * np.arccos(u)) for k in (1, 2, 3, 4, 7, 12)]
    return _standard(np.concatenate([*waves, u**15, u**16, u[:, i] * u[:, j]], axis=1))


def _is_unrelated(values: np.ndarray, features: np.ndarray) -> bool:
    z = _standard(values).T @ features / np.sqrt(len(values))
    return bool(abs(z).max(initial=0) < _SURPRISE + 30 / np.sqrt(len(values)))


def _is_normal(z: Float[np.ndarray, "n p"], used: Bool[np.ndarray, "n p"], rho: np.ndarray) -> bool:
    """By Hermite moments of each column, and by a fourth moment of each pair."""
    count, squares = np.maximum(used.sum(axis=0), 1), used * (z**2 - 1)
    moments = (z**3 - 3 * z) / 6**0.5, (z**4 - 6 * z**2 + 3) / 24**0.5, (abs(z) - 0.7979) / 0.22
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
    pairs: Pairs,
    scale: Float[np.ndarray, "n p"],
    seen: Bool[np.ndarray, "n p"],
    features: np.ndarray,
) -> Additive | None:
    """Fit noise of size ``std * scale``, and return it unless the residuals speak against it."""
    x, y = pairs.x, pairs.rows.y
    (n, d), p, middle, spread = x.shape, y.shape[1], x.mean(axis=0), x.std(axis=0)
    design = np.column_stack([np.ones(n), (x - middle) / spread])
    line, error, z = np.zeros((p, d + 1)), np.zeros((p, d + 1)), np.zeros((n, p))
    std, used = np.zeros(p), seen & np.isfinite(scale)
    for j, rows in enumerate(used.T.copy()):
        if rows.sum() < 20 * (d + 1):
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
    i, k = (index[:32] for index in np.triu_indices(p, 1))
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
    sensor = plain(std)._replace(correlation=rho)
    if p == d and np.all(abs(line - np.column_stack([middle, np.diag(spread)])) <= _SNAP * error):
        return sensor
    matrix = np.where(abs(line) > _SNAP * error / 2, line, 0)[:, 1:] / spread
    return sensor._replace(offset=line[:, 0] - matrix @ middle, matrix=matrix)


def _scales(
    tables: list[np.ndarray], shape: tuple[int, ...]
) -> Iterator[tuple[int, float, np.ndarray]]:
    """What may set the size of the noise: nothing, or a fact as a std, a variance or a weight."""
    yield -1, 1.0, np.ones(shape)
    for (i, table), power in itertools.product(enumerate(tables), (1.0, 0.5, -0.5)):
        if table.shape[1] in (1, shape[1]) and not np.any(table < 0):
            with np.errstate(divide="ignore"):
                scale = np.broadcast_to(table**power, shape)
            yield i, power, scale


def recognise(pairs: Pairs) -> Additive | None:
    """The additive instrument that made these pairs, if no test tells them apart."""
    if pairs.selects or pairs.failed.mean() > 0.5:
        return None
    pairs = pairs.observed()
    x, y, tables = pairs.x, pairs.rows.y, facts(pairs.rows)
    if len(x) < 100 or not np.ptp(x, axis=0).all():
        return None
    seen, seen_fact = np.isfinite(y), -1
    for i, table in enumerate(tables):
        is_mask = table.shape == y.shape and np.isin(table, (0, 1)).all() and not table.all()
        if is_mask and np.ptp(y[table == 0]) == 0:
            seen, seen_fact = seen & (table == 1), i
    given, of_x = np.nan_to_num(beside(tables, len(x))), _features(x)
    if not _is_unrelated(np.hstack([rankdata(given, axis=0), seen]), of_x):
        return None
    features = np.hstack([of_x, _features(given[:, :32])])
    for std_fact, power, scale in _scales(tables, y.shape):
        if sensor := _regress(pairs, scale, seen, features):
            return sensor._replace(std_fact=std_fact, std_power=power, seen_fact=seen_fact)
    return None


def hidden_directions(sensor: Additive, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "k d"]:
    """Those along which ``x`` can move without changing ``y``, in units of its width."""
    matrix = sensor.matrix * width(x)
    matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)
    _, sizes, directions = np.linalg.svd(matrix)
    return directions[np.sum(sizes > 1e-2 * sizes[0]) :]
