"""A two-sample test between a table of observations and independent simulations of a fitted law.

Each contrast is a few features ``φ`` of a row. Its statistic is ``Σ_k z_k²``, where ``z_k`` is the
difference between the two samples' means of ``φ_k``, in standard errors. The score is the largest
statistic, once all are on one scale, and its null law comes from shuffling the labels.

Rows are first summed in blocks of one size, each wholly real or wholly simulated. If the laws are
equal, blocks are as exchangeable as rows, so the test stays exact and costs far less. It is
conservative if the law was fitted to these rows, or if the simulations reuse their facts.
"""

import dataclasses
import itertools
from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from scsi_jax.diagnostics import contrasts
from scsi_jax.diagnostics.consistency import DRAWS, FEWEST_PAIRS, Verdict, advised, decide
from scsi_jax.diagnostics.contrasts import Matrix, Words
from scsi_jax.errors import InputError, require_integer, require_non_negative

_MOST_OBSERVED = 10_000
_MOST_SIMULATED = 40_000
_MOST_VALUES = 600_000  # In the pool. Beyond it, simulations are dropped first.
_BLOCKS = 200  # On the smaller side.
_FEW_KEPT = 0.1
_ROWS_CLIPPED = (
    2  # The weight, in kept rows, that may be cut from the heaviest. No test can see it.
)


def compare_to_law(
    observed: ArrayLike,
    simulated: ArrayLike,
    *,
    seed: int = 0,
    facts: ArrayLike | None = None,
    simulated_facts: ArrayLike | None = None,
    columns: Sequence[str] | None = None,
    fact_names: Sequence[str] | None = None,
    weights: ArrayLike | None = None,
    only_known: Collection[str] = (),
) -> Verdict:
    """Test at level 0.01 whether two unpaired tables share one law, and say how they differ.

    Args:
        observed: Independent rows, in any units, with NaN where not seen.
        simulated: Independent rows in the same units, best about four times as many.
        seed: Fixes the random features, the shuffles, and which rows of a large table are used.
        facts: Each observed row's latents, known facts and covariates, side by side.
        simulated_facts: The same for each simulated row.
        columns: The columns' names, for the finding.
        fact_names: The facts' names.
        weights: Of the observed rows. Only their ratios matter. Simulated rows count equally.
        only_known: The names of the facts that the simulator is given and the law is not.
    """
    require_integer(0, seed=seed)
    real, made = _tables(observed, simulated)
    real_facts, made_facts = contrasts.fact_matrices(facts, simulated_facts, len(real), len(made))
    rng = np.random.default_rng(seed).spawn(1)[0]  # The rows may have come from that very seed.
    rows = np.arange(len(real)) if weights is None else _thinned(rng, weights, len(real))

    most = max(_MOST_VALUES // real.shape[1], 2 * _BLOCKS)
    n = min(len(rows), _MOST_OBSERVED, most // 2)
    m = min(len(made), _MOST_SIMULATED, most - n, 20 * n + _BLOCKS)
    size = max(min(n, m) // _BLOCKS, 1)
    n, m = n - n % size, m - m % size
    i, j = rng.choice(rows, n, replace=False), rng.choice(len(made), m, replace=False)
    table = contrasts.columns_of(_pooled(real[i], made[j]), columns)
    given = contrasts.facts_of(_pooled(real_facts[i], made_facts[j]), fact_names)

    sums, words = [], []
    for features, meaning in itertools.chain(
        contrasts.of_table(rng, table), contrasts.of_facts(rng, table, given)
    ):
        sides = np.split(features, [n], axis=1)
        sums.append(np.hstack([x.reshape(len(x), size, -1).sum(axis=1) for x in sides]))
        words.append(meaning)
    verdict = advised(_judge(rng, sums, words, n // size), only_known)
    if len(rows) < min(_FEW_KEPT * len(real), _MOST_OBSERVED):
        note = f"The weights are so uneven that the check could use only {n:,} of the rows."
        return dataclasses.replace(verdict, notes=(note,))
    return verdict


def _tables(observed: ArrayLike, simulated: ArrayLike) -> tuple[Matrix, Matrix]:
    a, b = np.atleast_1d(np.asarray(observed), np.asarray(simulated))
    if a.shape[1:] != b.shape[1:] or min(len(a), len(b)) < FEWEST_PAIRS or not a.size:
        raise InputError(
            f"The observations have shape {a.shape} and the simulations {b.shape}. The check needs "
            f"the same columns, and {FEWEST_PAIRS} rows or more of each."
        )
    return a.reshape(len(a), -1), b.reshape(len(b), -1)


def _thinned(rng: np.random.Generator, weights: ArrayLike, n: int) -> Int[np.ndarray, " kept"]:
    """Rows kept with a chance in proportion to their weight: a plain sample of the weighted law."""
    w = np.asarray(weights, np.float64)
    require_non_negative(weights=w)
    if w.shape != (n,) or not w.any():
        raise InputError(
            f"weights has shape {w.shape}. Give one for each of the {n} observations, not all zero."
        )
    heaviest = np.sort(w / w.max())[::-1]
    cap = np.max(np.cumsum(heaviest) / (_ROWS_CLIPPED + np.arange(1, n + 1)))
    return np.flatnonzero(rng.random(n) * cap < w / w.max())


def _pooled(real: Matrix, made: Matrix) -> Matrix:
    """Both tables, at the precision of the coarser one, so that a limit of 0.3 is one value."""
    pool = np.concatenate([real, made], dtype=np.float64)
    with np.errstate(over="ignore"):
        single = pool.astype(np.float32)
    exact = (single == pool) | np.isnan(pool)
    coarse = exact[: len(real)].all(axis=0) | exact[len(real) :].all(axis=0)
    return np.where(coarse, single, pool)


def _judge(
    rng: np.random.Generator,
    sums: list[Float[np.ndarray, "feature block"]],
    words: list[Words],
    real: int,
) -> Verdict:
    """``real`` counts the real blocks, which come first."""
    if not sums:
        return decide(np.zeros((1, 1 + DRAWS, 0)), [], np.zeros(0))
    starts = np.cumsum([0, *map(len, sums[:-1])])
    blocks = np.vstack(sums)
    blocks -= blocks.mean(axis=1, keepdims=True)
    made = blocks.shape[1] - real
    labels = np.where(np.arange(real + made) < real, -1 / real, 1 / made).astype(np.float32)
    shuffles = np.vstack([labels, rng.permuted(np.tile(labels, (DRAWS, 1)), axis=1)])
    variance = blocks.var(axis=1) * (1 / real + 1 / made)
    z = shuffles @ blocks.T / np.sqrt(variance + 1e-8)
    roots = np.cbrt(np.add.reduceat(z**2, starts, axis=1))
    scores = (roots - roots.mean(axis=0)) / np.maximum(roots.std(axis=0), 0.01)
    return decide(scores[None], words, z[0, starts])
