"""Feature encoding: columns of any scale and kind, as numbers of order one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from scsi_jax.core.batch import namespace
from scsi_jax.methods.mixture.rows import is_same, width

_FARTHEST = 8.0  # standard deviations, at which an encoded value is cut off
_MOST_LEVELS, _ATOMS = 512, 2  # of a discrete column, and of a continuous one: its two limits
_COMMON = 0.003  # the share of a continuous column that makes a value an atom
_DISCRETE = 0.8  # the share of a column's other values that must repeat
_SKEWED = 0.97  # the correlation with its transform, under which a covariate is given as both
_REACH = 4.0
STATES = 3 + _ATOMS  # an ordinary value, an unseen one, a copy of a fact, or one of the atoms


class Johnson(NamedTuple):
    """``(arcsinh((v - knee) / reach) - shift) / scale``, which is Johnson's map to a bell shape."""

    knee: Float[np.ndarray, " k"]
    reach: Float[np.ndarray, " k"]
    shift: Float[np.ndarray, " k"]
    scale: Float[np.ndarray, " k"]

    def __call__(self, values: Any, farthest: float = _FARTHEST) -> Any:
        bent = (
            namespace(values).arcsinh((values - self.knee) / self.reach) - self.shift
        ) / self.scale
        return bent.clip(-farthest, farthest)


def johnson_misfit(values: np.ndarray, knee: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The mean negative log-likelihood along the last axis under Johnson's SU, plus a constant."""
    spread = np.arcsinh((values - knee) / reach).std(axis=-1)
    return np.log(spread + 1e-9) + np.log(np.hypot(reach, values - knee)).mean(axis=-1)


def _fit_column(column: np.ndarray) -> tuple[float, float, float, float]:
    """By a grid search, on 200 quantiles. A column of one or two values stays linear."""
    column = column[np.isfinite(column)] if np.isfinite(column).any() else np.zeros(1)
    v = np.quantile(column, (np.arange(200) + 0.5) / 200, method="nearest")
    spread, gaps = width(v[:, None])[0], np.diff(np.unique(v))
    if len(gaps) < 2:
        return v.mean(), 10 * spread, 0.0, 0.1
    knee = np.quantile(v, [0, 0.02, 0.16, 0.5, 0.84, 0.98, 1])[:, None, None]
    reach = np.maximum(spread * np.c_[[0.01, 0.03, 0.1, 0.3, 1, 3, 10]], np.median(gaps))
    misfit = johnson_misfit(v, knee, reach) - 0.02 * np.log(reach[:, 0])  # Sharpness has a price.
    i, j = np.unravel_index(misfit.argmin(), misfit.shape)
    bent = np.arcsinh((v - knee[i, 0]) / reach[j])
    return knee[i, 0, 0], reach[j, 0], bent.mean(), bent.std()


def fit_johnson(values: Float[np.ndarray, "n k"]) -> Johnson:
    return Johnson(*np.reshape([_fit_column(column) for column in values.T], (-1, 4)).T)


class Encoded(NamedTuple):
    """Encoded values. A discrete one stands for the interval from ``low`` to ``high``.

    Where no column is discrete, or no value has a special state, those parts are ``None``.
    """

    value: Float[Any, "n p"]
    low: Float[Any, "n p"]
    high: Float[Any, "n p"]
    state: Int[Any, "n p"] = None


class OutputEncoder(NamedTuple):
    """How to read the simulator's outputs.

    Attributes:
        edges: Those between the levels of each discrete column, padded with infinity.
        atoms: Values that a continuous column takes again and again, such as a limit. Or NaN.
        copies: The fact that a column sometimes equals, such as the row's own limit. Or -1.
    """

    warp: Johnson
    edges: Float[np.ndarray, "p levels"]
    atoms: Float[np.ndarray, "p atoms"]
    copies: Int[np.ndarray, " p"]
    has_states: Bool[np.ndarray, ""]

    def __call__(self, y: Float[np.ndarray, "n p"], facts: Float[np.ndarray, "n q"]) -> Encoded:
        state = _states(y, facts, self.atoms, self.copies, self.warp.reach)
        xp = namespace(y)
        value = xp.nan_to_num(self.warp(y))
        low, high = list(value.T), list(value.T)
        discrete = np.flatnonzero(np.isfinite(self.edges[:, 0]))
        for j in discrete:
            edges = self.edges[j][np.isfinite(self.edges[j])]
            coded = xp.asarray(np.r_[-1e3, self.warp(edges[:, None])[:, j], 1e3])
            level = xp.searchsorted(edges, xp.nan_to_num(y[:, j]))
            low[j], high[j] = coded[level], xp.maximum(coded[level + 1], coded[level] + 1e-4)
        ends = xp.stack(low, axis=1), xp.stack(high, axis=1)
        cells = Encoded(*xp.array([value, *ends], np.float32))._replace(
            state=state if self.has_states else None
        )
        return cells if len(discrete) else cells._replace(low=None, high=None)


def _states(
    y: np.ndarray, facts: np.ndarray, atoms: np.ndarray, copies: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    xp = namespace(y)
    copied = xp.concatenate([facts, np.full((len(y), 1), np.nan)], axis=1)[:, copies]
    tests = [xp.isnan(y), *(is_same(y, value, spread) for value in (copied, *atoms.T))]
    return xp.select(tests, list(range(1, STATES)), 0).astype(np.int32)


def fit_output_encoder(
    real: np.ndarray, real_facts: np.ndarray, y: np.ndarray, facts: np.ndarray
) -> OutputEncoder:
    """From the real rows, which set the scale, and simulated ones, which show the kind."""
    p = y.shape[1]
    edges, atoms = np.full((p, _MOST_LEVELS), np.inf), np.full((p, _ATOMS), np.nan)
    copies, spread = np.full(p, -1), width(real)
    for j, column in enumerate(y.T):
        seen = column[~np.isnan(column)]
        levels, counts = np.unique(seen, return_counts=True)
        is_common = counts > max(5, _COMMON * len(seen))
        repeats = np.sort(counts)[:-_ATOMS]
        if len(levels) > 1 and repeats[repeats > 1].sum() >= _DISCRETE * repeats.sum():
            middles = (levels[1:] + levels[:-1]) / 2
            if len(middles) > _MOST_LEVELS:
                ranks = np.searchsorted(middles, np.r_[seen, real[:, j]]).clip(max=len(middles) - 1)
                steps = np.quantile(ranks, np.linspace(0, 1, _MOST_LEVELS), method="nearest")
                middles = middles[np.unique(steps)]
            edges[j, : len(middles)] = middles
            continue
        shares = is_same(column[:, None], facts, spread[j]).mean(axis=0)
        if shares.max(initial=0) > _COMMON:
            copies[j] = shares.argmax()
        common = levels[is_common][np.argsort(-counts[is_common])][:_ATOMS]
        atoms[j, : len(common)] = common
    state = _states(real, real_facts, atoms, copies, spread)
    has_states = np.array(state.any() or _states(y, facts, atoms, copies, spread).any())
    return OutputEncoder(
        fit_johnson(np.where(state > 0, np.nan, real)), edges, atoms, copies, has_states
    )


class CovariateEncoder(NamedTuple):
    """Each covariate in standard units, and a skewed one once more after a `Johnson`.

    Attributes:
        reach: The standard deviations at which a skewed one is cut off before that. A few far rows
            would otherwise decide its slopes, and drown the others in the held-out score.
    """

    warp: Johnson
    is_skewed: Bool[np.ndarray, " k"]
    moments: Float[np.ndarray, "2 k"]
    reach: float = np.inf

    def __call__(self, values: Float[Any, "n k"] | None, count: int) -> np.ndarray:
        if values is None:
            return np.zeros((count, 0), np.float32)
        linear = (values - self.moments[0]) / self.moments[1]
        linear = namespace(values).where(
            self.is_skewed, linear.clip(-self.reach, self.reach), linear
        )
        parts = [linear, self.warp(values)[:, self.is_skewed]]
        return namespace(values).concatenate(parts, 1, dtype=np.float32)


def fit_covariate_encoder(values: Float[np.ndarray, "n k"] | None) -> CovariateEncoder:
    values = np.zeros((1, 0)) if values is None else values
    warp, std = fit_johnson(values), np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)
    linear, bent = (values - values.mean(axis=0)) / std, warp(values)
    is_skewed = (linear * bent).mean(axis=0) < _SKEWED * bent.std(axis=0)
    return CovariateEncoder(warp, is_skewed, np.stack([values.mean(axis=0), std]), _REACH)
