"""Find where the signals lie, by sequential approximate Bayesian computation (ABC).

Each round keeps the trial signals whose simulations are the nearest neighbours of real rows, and
perturbs them for the next. The result only has to cover the law, so these numbers are not critical.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from scsi_jax.core.batch import Batch
from scsi_jax.errors import InputError
from scsi_jax.methods.mixture.encoding import fit_johnson
from scsi_jax.methods.mixture.rows import (
    Scaling,
    Signals,
    beside,
    centre,
    concatenate,
    facts,
    take,
    width,
)
from scsi_jax.methods.mixture.simulations import Pairs, Simulations

POOL = 8000  # draws of a law, around which a simulator is tried
FOR_RECOGNITION = 80_000  # pairs, which give the noise of a linear simulator to a quarter of 1%
_ROWS, _NEIGHBOURS = 1000, 6  # real rows, and the simulations that each keeps
_MOST_ROUNDS, _MOST_IN_A_ROUND = 10, 4000  # with a fiftieth of the budget in each
_SETTLED = 0.15  # the relative change of the pool's width at which the rounds stop
_DECADES = -4, 7  # of the sizes that are tried where there are no bounds
_FARTHEST = 0.5  # in coded units, beyond the gaps between real rows
GIVE_BOUNDS = (
    "Say roughly where x lies, with finite bounds as in bounds=(0, 500) or --config.bounds=0,500."
)


def _first_guesses(
    rng: np.random.Generator, y: np.ndarray, scaling: Scaling, count: int
) -> Signals:
    """Even over finite bounds. Otherwise the first half is like ``y``, and the rest of any size."""
    d, half = len(scaling.low), count // 2
    like = np.where(np.isnan(y), centre(y), y)[rng.integers(len(y), size=half)]
    if y.shape[1] != d:
        like = rng.choice(like.ravel(), (half, d))
    like = like + 0.3 * width(like) * rng.normal(size=like.shape)
    is_shared = rng.random((count - half, 1)) < 0.7  # Columns are more often than not of one size.
    decades = np.where(is_shared, *(rng.uniform(*_DECADES, (count - half, k)) for k in (1, d)))
    any_size = 10**decades * (rng.normal(size=decades.shape) + rng.normal(size=(count - half, 1)))
    anchor = np.where(
        np.isfinite(scaling.low), scaling.low, np.where(np.isfinite(scaling.high), scaling.high, 0)
    )
    x = np.concatenate([like, anchor + any_size])
    is_finite = scaling.is_bounded
    even = anchor + np.where(is_finite, scaling.high - scaling.low, 0) * rng.random(x.shape)
    return scaling.reflected(np.where(is_finite, even, x))


def _neighbours(
    rng: np.random.Generator, real: Batch, simulated: Batch
) -> tuple[np.ndarray, float]:
    """The simulations next to each real row, and how much farther they are than other real rows."""
    tables = [beside([rows.y, *facts(rows)], len(rows.y)) for rows in (real, simulated)]
    warp, p = fit_johnson(tables[0]), real.y.shape[1]
    weight = np.r_[np.ones(p), np.full(tables[0].shape[1] - p, 0.5)]  # A fact counts for half.

    def coded(table: np.ndarray) -> np.ndarray:
        """Far values are compressed and not cut off, so that nearer is still better."""
        bent = 3 * np.arcsinh(np.nan_to_num(warp(table, np.inf), posinf=0, neginf=0) / 3)
        return weight * bent + 0.01 * rng.normal(size=table.shape)  # The noise breaks ties.

    here, there = map(coded, tables)
    gap, near = KDTree(there).query(here, range(1, min(_NEIGHBOURS, len(there)) + 1), eps=0.5)
    own = KDTree(here).query(here, [min(2, len(here))], eps=0.5)[0]
    return near, float(np.quantile(gap[:, 0], 0.8) - 2 * np.quantile(own, 0.8))


def _pool(near: Float[np.ndarray, "rows neighbours d"], scaling: Scaling) -> Signals:
    """Without bounds, a flat stretch of the simulator goes on for ever. Keep only its near end."""
    pool = near.reshape(-1, near.shape[2])
    middle = centre(pool)
    reach = np.quantile(abs(pool - middle), 0.25, axis=0) + 1e-300
    inner = near[np.arange(len(near)), (abs(near - middle) / reach).max(axis=2).argmin(axis=1)]
    inner = inner[abs(np.arcsinh((inner - middle) / reach)).max(axis=1) < 5]
    low, high = np.quantile(inner if len(inner) else pool, [0.005, 0.995], axis=0)
    is_near = (pool >= low - (high - low) / 2) & (pool <= high + (high - low) / 2)
    return pool[(is_near | scaling.is_bounded).all(axis=1)]


def jittered(rng: np.random.Generator, pool: Signals, count: int, reach: np.ndarray) -> Signals:
    """Draws near the pool, and a few far from it."""
    size = rng.choice([0.1, 0.4, 1.2], (count, 1), p=[0.5, 0.35, 0.15])
    centres = pool[rng.integers(len(pool), size=count)]
    return centres + reach * size * rng.normal(size=centres.shape)


def simulate_near(simulations: Simulations, scaling: Scaling, pool: Signals, count: int) -> Pairs:
    """All the pairs so far, after up to ``count`` more calls around the pool."""
    if not simulations.stored and (count := min(count, simulations.left)) > 0:
        trial = jittered(simulations.rng, scaling.standard(pool), count, np.ones(pool.shape[1]))
        simulations.run(scaling.reflected(scaling.unclipped(trial)), spare=simulations.left - count)
    return simulations.so_far()


def _require_some(pairs: Pairs, simulations: Simulations, is_bounded: bool) -> None:
    if pairs.detected.any():
        return
    if simulations.tally.error:
        raise simulations.tally.error
    remedy = "Check the simulator, and narrow the bounds." if is_bounded else GIVE_BOUNDS
    raise InputError(f"The simulator detected none of {len(pairs.x):,} trial signals. {remedy}")


def search(simulations: Simulations, scaling: Scaling) -> Iterator[tuple[Pairs, Signals]]:
    """After the first round and after the last: tame pairs, and signals that explain the rows."""
    rng, is_bounded = simulations.rng, bool(scaling.is_bounded.all())
    real = take(simulations.real, rng.permutation(len(simulations.real.y))[:_ROWS])
    count = int(np.clip(simulations.budget // 50, 50, _MOST_IN_A_ROUND))
    kept: list[Pairs] = []
    x, reach = _first_guesses(rng, real.y, scaling, count), np.zeros(len(scaling.low))
    for i in range(_MOST_ROUNDS):
        pairs = simulations.run(x)
        _require_some(concatenate([*kept, pairs]), simulations, is_bounded)
        kept = [*kept[-1:], pairs.observed()] if pairs.detected.any() else kept
        found = concatenate(kept)
        near, gap = _neighbours(rng, real, found.rows)
        pool = _pool(found.x[near], scaling)
        if i == 0:
            yield pairs if is_bounded else take(pairs, slice(count // 2)), pool
            reach = np.where(scaling.is_bounded, x.std(axis=0), 0)
        before, reach = reach, np.maximum(width(pool), 0.3 * reach)
        if i >= 2 and gap < _FARTHEST / 2 and np.all(abs(np.log(reach / before)) < _SETTLED):
            break
        x = scaling.reflected(jittered(rng, pool, count, reach * (2 if gap > _FARTHEST else 1)))
    if gap > _FARTHEST and not is_bounded:
        raise InputError(
            f"None of {simulations.tally.calls:,} trial signals made the simulator give values "
            f"like the observations. {GIVE_BOUNDS} Check too that its output is in their units "
            "and order."
        )
    yield pairs, pool


def sign_symmetries(simulations: Simulations, scaling: Scaling, pool: Signals) -> list[np.ndarray]:
    """Changes of sign, within the bounds, after which the same noise gives the same ``y``."""
    rng, d, count = simulations.rng, pool.shape[1], 16
    x = pool[rng.integers(len(pool), size=count)]
    rows = rng.integers(len(simulations.real.y), size=count)
    changes = np.unique([*(1 - 2 * np.eye(d)), -np.ones(d)], axis=0)  # of one column, or of all
    signs = [s for s in changes if scaling.holds(s * x).mean() > 0.5]
    if not signs or simulations.left < 20 * count * (d + 2):  # It may take a twentieth.
        return []

    def outputs(signals: Signals) -> np.ndarray:
        signals = np.where(scaling.holds(signals)[:, None], signals, x)
        made = simulations.run(signals, rows, seed=0).rows
        return beside([made.y, *facts(made)], count)

    plain = outputs(x)
    if np.isnan(plain).all(axis=1).mean() > 0.75:  # Too few were detected to tell.
        return []
    slack = 1e-4 * np.ma.masked_invalid(plain).std(axis=0).filled(0)
    return [s for s in signs if np.isclose(outputs(s * x), plain, 0, slack, equal_nan=True).all()]
