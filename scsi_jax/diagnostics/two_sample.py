"""A two-sample test by resampling, with a maximum statistic over many contrasts.

Each contrast of ``contrasts.py`` is a few features ``φ`` of an example. Its statistic grows with
the distance between the two samples' means of ``φ``. The score is the largest statistic, once all
are on one scale. Its null law comes from resampling, in the way that suits the simulations:
`_SignFlips` if each was made from a real example, and `_Permutations` if they are independent.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from scsi_jax.diagnostics import contrasts, gaps, scales
from scsi_jax.diagnostics.contrasts import Contrast, Features, Words
from scsi_jax.diagnostics.differences import Difference, largest_differences
from scsi_jax.diagnostics.ranks import Column, ranked
from scsi_jax.diagnostics.summaries import RESOLUTION, Examples, textures
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import measure_units

LEVEL = 0.01
FEWEST_PAIRS = 10  # With fewer, there are too few patterns of signs to reject anything.

_RESAMPLES = 999  # So p-values are multiples of a tenth of the level.
# These bound the time to seconds. The values are those of one side of the pairs, or of the pool.
_MOST_PAIRS, _MOST_PAIRED_VALUES, _PAIRS_OF_ANY_SIZE = 3000, 4_000_000, 20
_MOST_REAL, _MOST_SIMULATED, _MOST_VALUES = 10_000, 40_000, 600_000
_MOST_SIMULATED_PER_REAL = 20  # More would narrow a standard error by under 3%.
_BLOCKS = 200  # On the smaller side.
_ROWS_CLIPPED = 2  # The weight, in kept rows, that is cut from the heaviest. No test can see it.
_MANY_COLUMNS = 16  # So many are also compared all together.
_MOST_COLUMNS = 64  # Of larger examples, each value is compared only in its centre and its width,
_MOST_PLAIN_COLUMNS = 2048  # and only so many, and only if the examples are rows or lines.
_LARGEST_VALUE = 1e6  # The output of a diverged model is cut to this, and fails the test.
# A finding with a direction is preferred. Others compete at these shares of their scores.
_FACT_WORDS, _VAGUE_WORDS = 0.85, 0.7
_LAST_RESORT = 2  # In floors: the highest score at which a finding without a remedy competes.

Scores = Float[np.ndarray, "null draw contrast"]
"""Each contrast's standardised statistic. ``scores[0, 0]`` are the data's, the rest resampled."""


class Sample(NamedTuple):
    """Independent examples, with NaN where not seen.

    Attributes:
        y: The examples, in any units.
        facts: One number for each example, by the name that a finding gives it.
        weight: How much each real example counts, in a test without pairs.
    """

    y: Examples
    facts: Mapping[str, Float[np.ndarray, " n"]] = {}
    weight: Float[np.ndarray, " n"] | None = None

    def rows(self, index: np.ndarray | slice) -> "Sample":
        """These examples with their facts, each of which counts once."""
        return Sample(self.y[index], {name: a[index] for name, a in self.facts.items()})


class Outcome(NamedTuple):
    """The fields of `Verdict` by these names, and ``used``, the number of real examples tested."""

    score: float
    floor: float
    p_value: float
    finding: str
    fact: str | None
    used: int
    gap: gaps.Gap = gaps.UNKNOWN
    differences: tuple[Difference, ...] = ()


def most_pairs(values: int) -> int:
    """How many pairs the test uses, of examples with that many values."""
    return max(_PAIRS_OF_ANY_SIZE, min(_MOST_PAIRS, _MOST_PAIRED_VALUES // values))


def two_sample_test(
    real: Sample, simulated: Sample, *, paired: bool, seed: int, space: Space
) -> Outcome:
    """Test whether two samples share one law, and say how they differ at level 0.01.

    Args:
        real: The observations.
        simulated: In the same units, and with the same facts.
        paired: Whether ``simulated.y[i]`` may depend on ``real.y[i]``. If not, about four times
            as many simulations as observations are best.
        seed: Fixes the random features, the resampling, and which rows of a large set are used.
        space: That of one example. It says whether its values are a table's, and names those.
    """
    null = (_SignFlips if paired else _Permutations)(real, simulated, seed)
    samples = real.rows(null.real_rows), simulated.rows(null.simulated_rows)
    sizes = [len(sample.y) for sample in samples]
    # Kernels take time in the square of the rows, so a table's many unpaired rows go without.
    pairs = null.fresh_pairs if paired or not space.is_table else None
    tested, reduced, means = [], [], []
    for contrast in _contrasts(null.rng, samples, space, pairs):
        if (summary := null.reduce(contrast.features)) is not None:
            tested.append(contrast._replace(features=contrast.features[:0].copy()))
            reduced.append(summary)
            means += [gaps.block_means(contrast, sizes)] if contrast.view else []
    if not reduced:  # Both samples are one constant.
        return Outcome(0.0, 0.0, 1.0, "", None, sizes[0], gaps.Gap(0.0, 0.0))
    scores, excess = null.scores(reduced)
    scores = np.multiply([contrast.weight for contrast in tested], scores)
    outcome = _decide(scores, [contrast.words for contrast in tested], excess, sizes[0])
    if not means or min(sizes) < FEWEST_PAIRS:
        return outcome
    measured, sized = gaps.Differences(means), [i for i, c in enumerate(tested) if c.view]
    found = largest_differences(
        [tested[i] for i in sized],
        measured.each()[0],
        excess[sized],
        scores[0, 0, sized] > outcome.floor,
        sizes[0],
    )
    if found and outcome.finding in {c.words.low for c in tested if not c.view}:
        outcome = outcome._replace(finding=found[0].finding)  # It says where, as no kernel can.
    return outcome._replace(gap=measured.gap(null.rng), differences=found)


def compared(samples: Sequence[Sample], seed: int, space: Space) -> gaps.Differences | None:
    """The effect sizes alone, of the second sample and of any others against the first.

    It gives nothing if all the samples are one constant.
    """
    rng, sizes = np.random.default_rng(seed), [len(sample.y) for sample in samples]
    means = [gaps.block_means(c, sizes) for c in _contrasts(rng, samples, space, None) if c.view]
    return gaps.Differences(means) if means else None


class _SignFlips:
    """The wild bootstrap, for pairs ``y_i`` and ``ŷ_i = F(restore(y_i))``.

    With ``d_i = φ(y_i) − φ(ŷ_i)``, the statistic ``T = Σ_{i ≠ j} d_i · d_j`` is proportional to an
    estimate of the squared maximum mean discrepancy. It is unbiased however ``ŷ_i`` depends on
    ``y_i``, because no pair meets itself. A rejection needs it to be extreme under two null laws.

    - The signs of the ``d_i`` are flipped at random. This keeps the pairing, and makes the test
      valid: exactly if ``y`` and ``ŷ`` are exchangeable, and otherwise in large samples.
    - The same is done after pairing all examples afresh. Close pairs would otherwise expose errors
      far below the difference between two independent samples, which no learnt model is free of.
    """

    def __init__(self, real: Sample, simulated: Sample, seed: int):
        self.rng = np.random.default_rng(seed)
        n = min(len(real.y), most_pairs(real.y[0].size))
        self.real_rows = np.sort(self.rng.choice(len(real.y), n, replace=False))
        self.simulated_rows = self.real_rows
        self._signs = self.rng.choice(np.array([-1, 1], np.float32), (1 + _RESAMPLES, n))
        self._signs[0] = 1  # The first row leaves the data as they are.
        self.fresh_pairs = self.rng.permutation(2 * n).reshape(2, n)

    def reduce(self, phi: Features) -> Float[np.ndarray, "2 feature n"] | None:
        """The ``d_i`` of the true pairs and of the fresh ones, unless ``φ`` is constant."""
        n, (first, second) = len(self.real_rows), self.fresh_pairs
        d = np.stack([phi[:, n:] - phi[:, :n], phi[:, first] - phi[:, second]])
        return d if d[1].any() else None

    def scores(self, ds: list[np.ndarray]) -> tuple[Scores, Float[np.ndarray, " contrast"]]:
        """And the excess of each contrast's first feature in the simulations."""
        starts = np.cumsum([0, *(d.shape[1] for d in ds[:-1])])
        diagonal = np.stack([np.sum(d**2, axis=(1, 2), dtype=np.float64) for d in ds], axis=1)
        squares = (np.concatenate(ds, axis=1) @ self._signs.T) ** 2
        t = np.add.reduceat(squares, starts, axis=1).swapaxes(1, 2) - diagonal[:, None]
        sums_of_squares = np.maximum(1 + t / diagonal[1], 0)
        return _standardised(sums_of_squares), np.array([d[0, 0].sum() for d in ds])


class _Permutations:
    """The permutation test, for independent simulations.

    The statistic is ``Σ_k z_k²``, where ``z_k`` is the difference between the two samples' means of
    ``φ_k``, in standard errors. Rows are first summed in blocks of one size, each wholly real or
    wholly simulated. If the laws are equal, blocks are as exchangeable as rows, so the test stays
    exact and costs far less. It is conservative if the law was fitted to these rows, or if the
    simulations reuse their facts.
    """

    def __init__(self, real: Sample, simulated: Sample, seed: int):
        self.rng = np.random.default_rng(seed).spawn(1)[0]  # The rows may come from that very seed.
        rows = np.arange(len(real.y)) if real.weight is None else _thinned(self.rng, real.weight)
        most = max(_MOST_VALUES // real.y[0].size, 2 * _BLOCKS)
        n = min(len(rows), _MOST_REAL, most // 2)
        m = min(len(simulated.y), _MOST_SIMULATED, most - n, _MOST_SIMULATED_PER_REAL * n + _BLOCKS)
        self._block = max(min(n, m) // _BLOCKS, 1)
        self.real_rows = self.rng.choice(rows, n - n % self._block, replace=False)
        self.simulated_rows = self.rng.choice(len(simulated.y), m - m % self._block, replace=False)

    @property
    def fresh_pairs(self) -> Int[np.ndarray, "2 pair"]:
        """Rows of the pool, matched at random."""
        pairs = (len(self.real_rows) + len(self.simulated_rows)) // 2
        return self.rng.permutation(2 * pairs).reshape(2, pairs)

    def reduce(self, phi: Features) -> Float[np.ndarray, "feature block"]:
        """The sums over the real blocks, then over the simulated ones."""
        sides = np.split(phi, [len(self.real_rows)], axis=1)
        return np.hstack([x.reshape(len(x), self._block, -1).sum(axis=1) for x in sides])

    def scores(self, sums: list[np.ndarray]) -> tuple[Scores, Float[np.ndarray, " contrast"]]:
        """And the excess of each contrast's first feature in the simulations."""
        starts = np.cumsum([0, *map(len, sums[:-1])])
        blocks = np.vstack(sums)
        blocks -= blocks.mean(axis=1, keepdims=True)
        n, m = len(self.real_rows) // self._block, len(self.simulated_rows) // self._block
        labels = np.where(np.arange(n + m) < n, -1 / n, 1 / m).astype(np.float32)
        shuffles = np.vstack([labels, self.rng.permuted(np.tile(labels, (_RESAMPLES, 1)), axis=1)])
        variance = blocks.var(axis=1) * (1 / n + 1 / m) + 1e-8  # A constant feature has z = 0.
        z = shuffles @ blocks.T / np.sqrt(variance)
        return _standardised(np.add.reduceat(z**2, starts, axis=1)[None]), z[0, starts]


def _thinned(rng: np.random.Generator, weight: Float[np.ndarray, " n"]) -> Int[np.ndarray, " kept"]:
    """Rejection sampling: rows kept with a chance by their weight follow the weighted law."""
    weight = np.asarray(weight, np.float64) / np.max(weight)
    heaviest = np.sort(weight)[::-1]
    cap = np.max(np.cumsum(heaviest) / (_ROWS_CLIPPED + np.arange(1, len(weight) + 1)))
    return np.flatnonzero(rng.random(len(weight)) * cap < weight)


def _pooled(real: Examples, *simulated: Examples) -> Examples:
    """All samples, at the precision of the coarser side, so that a limit of 0.3 is one value."""
    pool = np.concatenate([real, *simulated], dtype=np.float64)
    with np.errstate(over="ignore"):
        single = pool.astype(np.float32)
    exact = (single == pool) | np.isnan(pool)
    coarse = exact[: len(real)].all(axis=0) | exact[len(real) :].all(axis=0)
    return np.where(coarse, single, pool)


def _contrasts(
    rng: np.random.Generator,
    samples: Sequence[Sample],
    space: Space,
    pairs: Int[np.ndarray, "2 pair"] | None,
) -> Iterator[Contrast]:
    """All that suit the space. Those of kernels need ``pairs``: rows of the pool, at random."""
    ys, size = [sample.y for sample in samples], samples[0].y[0].size
    facts = contrasts.varying(
        ranked(name, _pooled(*(sample.facts[name] for sample in samples)))
        for name in samples[0].facts
    )
    columns: list[Column] = []
    if pairs is not None or not space.is_table:
        units = measure_units(ys[0], per_value=space.is_table)
        with np.errstate(over="ignore"):
            pool = np.concatenate([units.standardise(y) for y in ys])
        pool = pool.clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        if pairs is not None:
            yield from contrasts.of_kernels(rng, pool, textures(pool), pairs)
        if not space.is_table:
            yield from scales.of_scales(rng, pool, space)
    if size <= _MOST_COLUMNS:
        yield from contrasts.of_table(rng, columns := _columns(ys, space))
    elif len(space.grid) < 2:
        yield from contrasts.of_wide_table(rng, columns := _columns(ys, space))
    if space.is_table and size >= _MANY_COLUMNS:
        scores = [np.where(column.seen, column.scores, np.nan) for column in columns]
        yield from scales.of_many_columns(rng, np.stack(scores, axis=1))
    if size > _MOST_COLUMNS and not space.is_table and facts:
        columns = [ranked("the level or the texture", x) for x in textures(pool).T]
    yield from contrasts.of_facts(rng, columns, facts)


def _columns(ys: Sequence[Examples], space: Space) -> list[Column]:
    size = ys[0][0].size
    kept = np.unique(np.arange(_MOST_PLAIN_COLUMNS) * size // _MOST_PLAIN_COLUMNS)
    table = _pooled(*(y.reshape(len(y), -1)[:, kept] for y in ys)).T
    labels = space.columns if space.columns and len(space.columns) == size else range(1, size + 1)
    return [ranked(f"column {labels[j]}", x) for j, x in zip(kept, table, strict=True)]


def _standardised(sums_of_squares: Scores) -> Scores:
    """The Wilson–Hilferty transform: the cube root of a sum of squares is near normal.

    The last null law, which knows nothing of the labels, sets the mean and the scale.
    """
    roots = np.cbrt(sums_of_squares)
    return (roots - roots[-1].mean(axis=0)) / np.maximum(roots[-1].std(axis=0), RESOLUTION)


def _decide(
    scores: Scores, words: Sequence[Words], excess: Float[np.ndarray, " contrast"], used: int
) -> Outcome:
    """The largest score against the most lenient null law, and the plainest words for it."""
    largest = scores.max(axis=2, initial=0)
    score, nulls = float(largest[0, 0]), np.sort(largest[:, 1:], axis=1)
    p_value = float(1 + np.sum(nulls >= score, axis=1).max()) / (1 + _RESAMPLES)
    floor = float(nulls[:, -round(LEVEL * (1 + _RESAMPLES))].max())
    if p_value > LEVEL:
        return Outcome(score, floor, p_value, "", None, used)
    plainness = [1 if w.high else _FACT_WORDS if w.fact else _VAGUE_WORDS for w in words]
    most = [_LAST_RESORT * floor if w.is_last_resort else np.inf for w in words]
    best = int(np.argmax(np.minimum(scores[0, 0], most) * plainness))
    low, high, fact, _ = words[best]
    return Outcome(score, floor, p_value, high if high and excess[best] > 0 else low, fact, used)
