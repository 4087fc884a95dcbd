"""Which of several models re-simulates held-out observations best, and by how sure a margin.

Every candidate is scored with the same features ``φ``. Its real and its simulated rows are cut
into ``G`` groups, and ``d_g`` is the difference between the two means of ``φ`` in group ``g``:

    D = Σ_{g ≠ h} d_g · d_h / (G (G − 1))

estimates the squared distance between the two laws' means. No group meets itself, so it is unbiased
whether or not each simulated row was made from a real one. The error of a difference between two
scores comes from leaving out one group at a time from both. It thus holds the luck of the real rows
and of the simulations, and what the candidates share of either cancels.

- A table's features are whitened, so that ``D`` is near a χ² divergence. Between close laws the
  comparison then has the power of one by held-out likelihood.
- Those of images and signals are relative amplitudes at several scales and brightnesses.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from scsi_jax.diagnostics.contrasts import Features, varying
from scsi_jax.diagnostics.ranks import Column, ranked
from scsi_jax.diagnostics.summaries import Examples, textures
from scsi_jax.spaces.shapes import grid_shape, is_table, with_channel_axis

LEVEL = 0.05  # The chance of excluding a candidate that is as good as any other.

_GROUPS = 100  # for the jackknife, whose standard error is then known to 7%
# Each feature adds noise to the score, so their numbers are capped.
_MOST_COLUMNS, _MOST_PAIRS, _MOST_CROSSINGS, _MOST_AXES = 64, 28, 8, 2
_FINE_WAVES = 23, 47, 97, 197, 397, 797  # They tell one lattice of values from another.
_RIDGE = 0.01  # Whitening magnifies no combination of features by more than 10.
_NETWORK_ERROR = 0.03  # The relative error in amplitudes that a network is allowed.
_UNSEEN_WEIGHT = 10  # No network is to blame for a wrong share of missing values.
_ROUGHNESS = 0.2  # The size given to second differences, well above the resolution of `textures`.
_LARGEST_VALUE = 1e6  # The output of a diverged model is cut to this.


class Side(NamedTuple):
    """Real or simulated rows, with NaN where not seen, and their facts and weights if any."""

    y: Examples
    facts: Float[np.ndarray, "n fact"] | None = None
    weight: Float[np.ndarray, " n"] | None = None


class Ranking(NamedTuple):
    """How far each candidate's score is behind the best, and the standard error of that gap."""

    behind: Float[np.ndarray, " candidate"]
    error: Float[np.ndarray, " candidate"]
    plausible: Bool[np.ndarray, " candidate"]


def rank(candidates: Sequence[tuple[Side, Side]]) -> Ranking:
    """Compare candidates, each given as the same real rows and its own simulated ones.

    Where the two are equally many, each simulated row may have been made from the real one beside
    it. The weakest channel then copies the rows, and would win by the others' least imperfection.
    So the errors also allow for a gap that no learnt model is free of: that between two independent
    samples of a table, or 3% in the amplitudes of an image or a signal.
    """
    sides = [side for pair in candidates for side in pair]
    count = len(sides[0].y)
    groups = min(_GROUPS, *(len(side.y) for side in sides))
    if table := is_table(sides[0].y):
        features = _of_tables(sides)
        whiten, spread = _whitening(features)
        allowance = 4 * np.sqrt(spread) / count
    else:
        features = _of_grids(sides)
        whiten, allowance = np.eye(len(features)) / np.sqrt(len(features)), _NETWORK_ERROR**2
    parts = np.split(features, np.cumsum([len(side.y) for side in sides[:-1]]), axis=1)
    means = [_means(x, side.weight, groups, table) for x, side in zip(parts, sides, strict=True)]
    scores, left_out = _scores((np.stack(means[::2]) - np.stack(means[1::2])) @ whiten)

    best = int(scores.argmin())
    variance = (groups - 1) * (left_out - left_out[best]).var(axis=1)
    if any(len(real.y) == len(simulated.y) for real, simulated in candidates):
        variance += allowance**2 * (np.arange(len(scores)) != best)
    behind, error = scores - scores[best], np.sqrt(variance)
    reach = stdtrit(groups - 1, 1 - LEVEL / max(len(scores) - 1, 2))
    return Ranking(behind, error, behind <= reach * error)


def _means(
    features: Features, weight: Float[np.ndarray, " n"] | None, groups: int, shuffle: bool
) -> Float[np.ndarray, "group feature"]:
    """A table may be sorted, so it is shuffled. Patches may overlap, so they stay in order."""
    count = features.shape[1]
    order = np.random.default_rng(0).permutation(count) if shuffle else np.arange(count)
    share = (np.ones(count) if weight is None else weight)[order]
    starts = np.arange(groups) * count // groups
    sums = np.add.reduceat(features[:, order] * share, starts, axis=1).T / share.sum()
    mean, mass = sums.sum(axis=0), np.add.reduceat(share, starts)[:, None] / share.sum()
    return mean + groups * (sums - mass * mean)


def _scores(
    d: Float[np.ndarray, "candidate group feature"],
) -> tuple[Float[np.ndarray, " candidate"], Float[np.ndarray, "candidate group"]]:
    """``D`` from all the groups, and without each."""
    groups = d.shape[1]
    with_others = np.sum(d * (d.sum(axis=1, keepdims=True) - d), axis=2)
    total = with_others.sum(axis=1)
    left_out = (total[:, None] - 2 * with_others) / ((groups - 1) * (groups - 2))
    return total / (groups * (groups - 1)), left_out


def _whitening(features: Features) -> tuple[Float[np.ndarray, "feature axis"], float]:
    """The matrix that whitens them, and the sum of the squared variances that it leaves."""
    covariance = np.atleast_2d(np.cov(features[:, :: features.shape[1] // 20_000 + 1]))
    std = np.sqrt(np.diag(covariance)) + 1e-3
    variances, axes = np.linalg.eigh(covariance / np.outer(std, std))
    widened = abs(variances) + _RIDGE
    return axes / np.sqrt(widened) / std[:, None], float(np.sum((variances / widened) ** 2))


def _facts(sides: Sequence[Side]) -> list[Column]:
    given = [side.facts for side in sides if side.facts is not None]
    columns = np.vstack(given).T if len(given) == len(sides) else ()
    return varying(ranked("", values) for values in columns)


def _of_tables(sides: Sequence[Side]) -> Features:
    """From the ranks among all the rows, without regard to whose they are."""
    pool = np.vstack([side.y.reshape(len(side.y), -1) for side in sides])
    step = -(-pool.shape[1] // _MOST_COLUMNS)
    columns = [ranked("", values) for values in pool.T[::step]]
    features = [*_of_columns(columns), *_of_relations(columns), *_of_facts(columns, _facts(sides))]
    return np.vstack(features, dtype=np.float32)


def _shape(column: Column, waves: int) -> Features:
    return np.vstack([column.waves(waves), column.centred(np.stack([column.scores**2]))])


def _of_columns(columns: list[Column]) -> Iterator[Features]:
    fine = np.pi * np.array(_FINE_WAVES[: 12 // len(columns)], np.float32)[:, None]
    for column in columns:
        yield _shape(column, int(np.clip(24 // len(columns), 1, 12)))
        yield column.centred(np.vstack([column.scores, np.cos(fine * column.ranks)]))
        yield from (rows[None] for _, rows in column.atoms)
        if not column.seen.all():
            yield column.seen[None]


def _of_relations(columns: list[Column]) -> Iterator[Features]:
    """The laws along the cloud's thinnest and widest axes, and the most correlated pairs."""
    if len(columns) < 2:
        return
    scores = np.vstack([column.centred(column.scores[None]) for column in columns])
    gram = scores @ scores.T
    for k, axis in enumerate(np.linalg.eigh(gram)[1].T):
        if min(k, len(columns) - 1 - k) < _MOST_AXES:
            yield _shape(ranked("", axis @ scores), 4)
    pairs = sorted(itertools.combinations(range(len(columns)), 2), key=lambda ij: -abs(gram[ij]))
    count = 3 if len(pairs) <= 3 else 1
    for i, j in pairs[:_MOST_PAIRS]:
        products = columns[i].waves(count)[:, None] * columns[j].waves(count)
        yield products.reshape(count**2, -1)


def _of_facts(columns: list[Column], facts: list[Column]) -> Iterator[Features]:
    """Each fact's law, and how a column's level and spread vary with it. Its own goes first."""
    yield from (_shape(fact, 2) for fact in facts)
    pairs = sorted(np.ndindex(len(facts), len(columns)), key=lambda p: p[0] % len(columns) != p[1])
    for f, c in pairs[:_MOST_CROSSINGS]:
        column = columns[c]
        for moment in column.centred(np.stack([column.scores, abs(column.scores)])):
            yield moment * facts[f].waves(4)


def _of_grids(sides: Sequence[Side]) -> Features:
    """In the units of the real examples: a change of 0.01 in a feature is one of about 1%."""
    shape = with_channel_axis(sides[0].y.shape[1:])
    axis = 1 + int(np.argmax(grid_shape(shape)))
    real = sides[0].y.reshape(-1, *shape)
    middle, spread = np.nanmean(real), np.nanstd(real) or 1.0
    brightness, roughness = _local(real, axis)
    unit = (_typical(roughness) or spread) / _ROUGHNESS
    scores = (brightness - middle) / unit
    edges = np.nanquantile(scores, [1 / 3, 2 / 3]) if brightness.size else np.zeros(0)

    def of(y: Examples) -> Features:
        x = ((y.reshape(-1, *shape) - middle) / unit).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        level, unseen, *amplitudes = textures(x).T
        brightness, roughness = _local(x, axis)
        third, seen = np.digitize(brightness, edges), ~np.isnan(roughness)
        by_brightness = [
            np.where(seen & (third == k), roughness, 0).sum(axis=1) / seen.sum(axis=1).clip(1)
            for k in range(3)
        ]
        relative = [level * unit / spread, _UNSEEN_WEIGHT * unseen]
        return np.vstack([*relative, *amplitudes, 3 / _ROUGHNESS * np.stack(by_brightness)])

    facts = [x for fact in _facts(sides) for x in (fact.ranks, abs(fact.ranks - 0.5))]
    return np.vstack([np.hstack([of(side.y) for side in sides]), *facts])


def _local(x: Examples, axis: int) -> tuple[Float[np.ndarray, "n _"], Float[np.ndarray, "n _"]]:
    """The mean of three neighbours and the size of their bend. Their noises are uncorrelated."""
    x = np.moveaxis(x, axis, 1)
    a, b, c = (part.reshape(len(x), -1) for part in (x[:, :-2], x[:, 1:-1], x[:, 2:]))
    return (a + b + c) / 3, abs(a - 2 * b + c)


def _typical(values: Float[np.ndarray, "n _"]) -> float:
    seen = values[~np.isnan(values)]
    return float(seen.mean()) if seen.size else 0.0
