"""A two-sample test between observations ``y`` and their re-simulations ``ŷ = F(restore(y))``.

For random Fourier features ``φ`` of a Gaussian kernel and ``d_i = φ(y_i) − φ(ŷ_i)``,

    T = Σ_{i ≠ j} d_i · d_j

is proportional to an estimate of the squared maximum mean discrepancy. It is unbiased however
``ŷ_i`` depends on ``y_i``, because no pair meets itself. The score is the largest standardised
``T`` over many kernels, and a rejection needs it to be extreme under each of two null laws.

- The signs of the ``d_i`` are flipped at random. This wild bootstrap keeps the pairing, and makes
  the test valid: exactly if ``y`` and ``ŷ`` are exchangeable, and otherwise in large samples.
- The same is done after pairing all examples afresh. Close pairs would otherwise expose errors far
  below the difference between two independent samples, which no learnt model is free of.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from scsi_jax.errors import InputError, require_integer
from scsi_jax.evaluation.summaries import (
    RESOLUTION,
    Examples,
    Points,
    coarse_values,
    crowding,
    textures,
    typical_distance,
)

__all__ = ["Verdict"]

LEVEL = 0.01
FEWEST_PAIRS = 10  # With fewer, there are too few patterns of signs to reject anything.

_DRAWS = 999
_MOST_PAIRS = 3000
_MOST_VALUES = 4_000_000  # On each side. It bounds the time spent on large examples.
_LARGEST_VALUE = 1e6  # The output of a diverged model is cut to this, and fails the test.
_MOST_SINGLE_COLUMNS = 64
_CROWDING_WEIGHT = 0.7  # At full weight, widths that are only 10% off fail too often.


@dataclass(frozen=True)
class Verdict:
    """Whether re-simulated observations can be told from real ones.

    Attributes:
        consistent: Whether the score is at or below the floor.
        score: The largest discrepancy, in standard deviations of its sampling noise.
        floor: The score that sampling noise alone exceeds at most once in a hundred times.
        p_value: An upper bound on the chance of such a score if the two laws are equal.
    """

    consistent: bool
    score: float
    floor: float
    p_value: float

    def __str__(self) -> str:
        figures = f"score {self.score:.2f}, floor {self.floor:.2f}, p = {self.p_value:.3f}"
        if self.consistent:
            return (
                f"Consistent ({figures}): no difference was found between real and re-simulated "
                "observations. This is necessary for a correct restoration, not sufficient."
            )
        return (
            f"Not consistent ({figures}): re-simulated observations differ from real ones. "
            "Train for longer, or check that the simulator matches the instrument."
        )


def compare(observed: Examples, simulated: Examples, *, seed: int = 0) -> Verdict:
    """Test at level 0.01 whether two paired samples share one law.

    Args:
        observed: Independent held-out observations, standardised, with NaN where not seen.
        simulated: In the same units. ``simulated[i]`` may depend on ``observed[i]``.
        seed: Fixes the kernels' features, the signs, and which pairs of a large set are used.
    """
    require_integer(0, seed=seed)
    if observed.shape != simulated.shape or len(observed) < FEWEST_PAIRS or not observed.size:
        raise InputError(
            f"The observations have shape {observed.shape} and their simulations "
            f"{simulated.shape}. The check needs equal shapes, and {FEWEST_PAIRS} examples or more."
        )
    rng = np.random.default_rng(seed)
    n = min(len(observed), _MOST_PAIRS, max(_MOST_VALUES // observed[0].size, 2 * FEWEST_PAIRS))
    rows = np.sort(rng.choice(len(observed), n, replace=False))
    pool = np.concatenate([observed[rows], simulated[rows]], dtype=np.float32)
    pool = pool.reshape(2 * n, *(observed.shape[1:] or (1,))).clip(-_LARGEST_VALUE, _LARGEST_VALUE)

    signs = rng.choice(np.array([-1, 1], np.float32), (1 + _DRAWS, n))
    signs[0] = 1  # The first row leaves the data as they are.
    first, second = rng.permutation(2 * n).reshape(2, n)
    scores = np.full((2, 1 + _DRAWS), -np.inf)
    for points, frequencies, weight in _views(pool, first, second):
        phi = _fourier_features(rng, points, frequencies)
        gaps = np.stack([phi[:n] - phi[n:], phi[first] - phi[second]])
        if gaps[1].any():
            scores = np.maximum(scores, weight * _standard_scores(gaps, signs))
    return _verdict(np.nan_to_num(scores, neginf=0))


class _View(NamedTuple):
    """One kernel: the examples in units of its width, and the number of its frequencies."""

    points: Points
    frequencies: int = 12
    weight: float = 1.0


def _views(
    pool: Examples, first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"]
) -> Iterator[_View]:
    """Choose kernels from the pooled examples, without regard to which of them are real."""

    def in_typical_distances(x: Points) -> Points:
        return x / typical_distance(x[first], x[second])

    values, summaries = coarse_values(pool), textures(pool)
    joint = in_typical_distances(values)
    for zoom in (1, 2, 4, 8, 16):
        yield _View(zoom * joint, 192)
    for zoom in (4, 8, 16):
        yield _View(in_typical_distances(crowding(zoom * joint)) / 2, weight=_CROWDING_WEIGHT)
    if summaries.size:
        joint = in_typical_distances(_whiten(summaries))
        yield from (_View(joint, 128), _View(2 * joint, 128))
    columns = [*summaries.T, *(values.T if 2 < pool[0].size <= _MOST_SINGLE_COLUMNS else ())]
    for column in columns:
        yield _View(1.5 * in_typical_distances(column[:, None]))


def _whiten(x: Points) -> Points:
    """Summaries rise and fall together with the content. Whitening brings out their ratios."""
    variances, axes = np.linalg.eigh(np.cov(x, rowvar=False))
    return (x - x.mean(axis=0)) @ axes / np.sqrt(np.maximum(variances, 0) + RESOLUTION**2)


def _fourier_features(
    rng: np.random.Generator, x: Points, frequencies: int
) -> Float[np.ndarray, "n feature"]:
    phases = x.astype(np.float32) @ rng.standard_normal((x.shape[1], frequencies), np.float32)
    return np.hstack([np.cos(phases), np.sin(phases)])


def _standard_scores(
    gaps: Float[np.ndarray, "2 n feature"], signs: Float[np.ndarray, "draw n"]
) -> Float[np.ndarray, "2 draw"]:
    """``T`` for the true and the fresh pairing under each pattern of signs, on a common scale.

    The fresh pairing, which knows nothing of the labels, sets the scale. Its ``T`` is a shifted
    sum of squares, so a cube root leaves it near normal, whatever the kernel's width.
    """
    diagonal = (gaps**2).astype(np.float64).sum(axis=(1, 2))
    t = np.sum((signs @ gaps) ** 2, axis=2) - diagonal[:, None]
    roots = np.cbrt(np.maximum(1 + t / diagonal[1], 0))
    return (roots - roots[1].mean()) / max(roots[1].std(), RESOLUTION)


def _verdict(scores: Float[np.ndarray, "2 draw"]) -> Verdict:
    score, nulls = float(scores[0, 0]), np.sort(scores[:, 1:], axis=1)
    p_value = float(1 + np.sum(nulls >= score, axis=1).max()) / (1 + _DRAWS)
    floor = float(nulls[:, -round(LEVEL * (1 + _DRAWS))].max())
    return Verdict(p_value > LEVEL, score, floor, p_value)
