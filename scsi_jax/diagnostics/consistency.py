"""A two-sample test between observations ``y`` and their re-simulations ``ŷ = F(restore(y))``.

For random Fourier features ``φ`` of a Gaussian kernel and ``d_i = φ(y_i) − φ(ŷ_i)``,

    T = Σ_{i ≠ j} d_i · d_j

is proportional to an estimate of the squared maximum mean discrepancy. It is unbiased however
``ŷ_i`` depends on ``y_i``, because no pair meets itself. The score is the largest standardised
``T`` over many kernels and, for a table, over the features in ``contrasts.py``. A rejection needs
it to be extreme under each of two null laws.

- The signs of the ``d_i`` are flipped at random. This wild bootstrap keeps the pairing, and makes
  the test valid: exactly if ``y`` and ``ŷ`` are exchangeable, and otherwise in large samples.
- The same is done after pairing all examples afresh. Close pairs would otherwise expose errors far
  below the difference between two independent samples, which no learnt model is free of.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from scsi_jax.diagnostics import contrasts
from scsi_jax.diagnostics.contrasts import Contrast, Words
from scsi_jax.diagnostics.ranks import ranked
from scsi_jax.diagnostics.summaries import (
    RESOLUTION,
    Examples,
    Points,
    coarse_values,
    crowding,
    textures,
    typical_distance,
)
from scsi_jax.errors import InputError, require_integer

__all__ = ["Verdict"]

LEVEL = 0.01
DRAWS = 999
FEWEST_PAIRS = 10  # With fewer, there are too few patterns of signs to reject anything.

_MOST_PAIRS = 3000
_MOST_VALUES = 4_000_000  # On each side. It bounds the time spent on large examples.
_LARGEST_VALUE = 1e6  # The output of a diverged model is cut to this, and fails the test.
_MOST_SINGLE_COLUMNS = 64
_CROWDING_WEIGHT = 0.7  # At full weight, widths that are only 10% off fail too often.
# A finding with a direction is preferred. Others compete at these shares of their scores.
_FACT_WORDS, _VAGUE_WORDS = 0.85, 0.7
_LAST_RESORT = 2  # In floors: the highest score at which such a finding competes.


@dataclass(frozen=True)
class Verdict:
    """Whether re-simulated observations can be told from real ones.

    Attributes:
        consistent: Whether the score is at or below the floor.
        score: The largest discrepancy, in standard deviations of its sampling noise.
        floor: The score that sampling noise alone exceeds at most once in a hundred times.
        p_value: An upper bound on the chance of such a score if the two laws are equal.
        finding: What is wrong with the re-simulated observations, in words. Empty if consistent.
        fact: The latent, known fact or covariate on which that difference depends, if any.
        advice: The likely cause of a rejection, and the remedy.
        notes: What else the reader should know, whatever the outcome.
    """

    consistent: bool
    score: float
    floor: float
    p_value: float
    finding: str = ""
    fact: str | None = None
    advice: str = ""
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        figures = f"score {self.score:.2f}, floor {self.floor:.2f}, p = {self.p_value:.3f}"
        if not (self.consistent or self.p_value):  # A test that was made never gives zero.
            sentences = [self.advice]
        elif self.consistent:
            sentences = [
                f"Consistent ({figures}): no difference was found between real and re-simulated "
                "observations. This is necessary for a correct restoration, not sufficient."
            ]
        else:
            # A finding may come from another test than the one whose figures these are.
            figures = f" ({figures})" * (self.p_value <= LEVEL)
            sentences = [
                f"Not consistent{figures}: re-simulated observations differ from real ones.",
                self.finding and f"In the re-simulation, {self.finding}.",
                self.advice
                or "Train for longer, or check that the simulator matches the instrument.",
            ]
        return " ".join(filter(None, [*sentences, *self.notes]))


def noted(verdict: Verdict, *notes: str) -> Verdict:
    """With those of these notes that are not empty."""
    return replace(verdict, notes=(*verdict.notes, *filter(None, notes)))


def unchecked(cause: Exception) -> Verdict:
    return Verdict(False, 0.0, 0.0, 0.0, advice=f"The check could not be made. {cause}")


def compare(
    observed: Examples,
    simulated: Examples,
    *,
    seed: int = 0,
    facts: ArrayLike | None = None,
    simulated_facts: ArrayLike | None = None,
    columns: Sequence[str] | None = None,
    fact_names: Sequence[str] | None = None,
    only_known: Collection[str] = (),
) -> Verdict:
    """Test at level 0.01 whether two paired samples share one law, and say how they differ.

    Args:
        observed: Independent held-out observations, standardised, with NaN where not seen.
        simulated: In the same units. ``simulated[i]`` may depend on ``observed[i]``.
        seed: Fixes the kernels' features, the signs, and which pairs of a large set are used.
        facts: Each observation's latents, known facts and covariates, as a few numbers in a row.
        simulated_facts: The same for each re-simulation.
        columns: The names of a table's columns, for the finding.
        fact_names: The facts' names.
        only_known: The names of the facts that the simulator is given and the law is not.
    """
    require_integer(0, seed=seed)
    if observed.shape != simulated.shape or len(observed) < FEWEST_PAIRS or not observed.size:
        raise InputError(
            f"The observations have shape {observed.shape} and their simulations "
            f"{simulated.shape}. The check needs equal shapes, and {FEWEST_PAIRS} examples or more."
        )
    sides = contrasts.fact_matrices(facts, simulated_facts, len(observed), len(simulated))
    rng = np.random.default_rng(seed)
    n = min(len(observed), _MOST_PAIRS, max(_MOST_VALUES // observed[0].size, 2 * FEWEST_PAIRS))
    rows = np.sort(rng.choice(len(observed), n, replace=False))
    pool = np.concatenate([observed[rows], simulated[rows]], dtype=np.float32)
    pool = pool.reshape(2 * n, *(observed.shape[1:] or (1,))).clip(-_LARGEST_VALUE, _LARGEST_VALUE)
    given = contrasts.facts_of(np.vstack([side[rows] for side in sides]), fact_names)

    signs = rng.choice(np.array([-1, 1], np.float32), (1 + DRAWS, n))
    signs[0] = 1  # The first row leaves the data as they are.
    first, second = rng.permutation(2 * n).reshape(2, n)

    def every_contrast() -> Iterator[tuple[Contrast, float]]:
        summaries = textures(pool)
        for points, words, frequencies, weight in _views(pool, summaries, first, second):
            yield Contrast(_fourier_features(rng, points, frequencies).T, Words(words)), weight
        if pool[0].size <= _MOST_SINGLE_COLUMNS:
            table = contrasts.columns_of(pool.reshape(2 * n, -1), columns)
            yield from ((contrast, 1) for contrast in contrasts.of_table(rng, table))
        else:
            table = [ranked("the level or the texture", x) for x in summaries.T if given]
        yield from ((contrast, 1) for contrast in contrasts.of_facts(rng, table, given))

    gaps, words, weights = [], [], []
    for (phi, meaning), weight in every_contrast():
        gap = np.stack([phi[:, n:] - phi[:, :n], phi[:, first] - phi[:, second]])
        if gap[1].any():
            gaps.append(gap)
            words.append(meaning)
            weights.append(weight)
    scores = np.multiply(weights, _standard_scores(gaps, signs))
    return advised(decide(scores, words, np.array([gap[0, 0].sum() for gap in gaps])), only_known)


def advised(verdict: Verdict, only_known: Collection[str]) -> Verdict:
    """Add the remedy for a difference that follows a fact of which the law knows nothing."""
    if verdict.fact not in only_known:
        return verdict
    advice = (
        f"The law of x seems to depend on {verdict.fact}, which was passed only as known=. Pass it "
        "as covariates= too. If x cannot depend on it, check how the simulator uses it: error "
        "bars, for one, may be too small or too large."
    )
    return replace(verdict, advice=advice)


def decide(
    scores: Float[np.ndarray, "null draw contrast"],
    words: Sequence[Words],
    excess: Float[np.ndarray, " contrast"],
) -> Verdict:
    """The verdict from each contrast's scores, of which ``scores[0, 0]`` are those of the data.

    ``excess`` is positive where the contrast's first feature is too high in the simulations.
    """
    largest = scores.max(axis=2, initial=0)
    score, nulls = float(largest[0, 0]), np.sort(largest[:, 1:], axis=1)
    p_value = float(1 + np.sum(nulls >= score, axis=1).max()) / (1 + DRAWS)
    floor = float(nulls[:, -round(LEVEL * (1 + DRAWS))].max())
    if p_value > LEVEL:
        return Verdict(True, score, floor, p_value)
    plainness = [1 if w.high else _FACT_WORDS if w.fact else _VAGUE_WORDS for w in words]
    most = [_LAST_RESORT * floor if w.is_last_resort else np.inf for w in words]
    best = int(np.argmax(np.minimum(scores[0, 0], most) * plainness))
    low, high, fact, _ = words[best]
    return Verdict(False, score, floor, p_value, high if high and excess[best] > 0 else low, fact)


class _View(NamedTuple):
    """One kernel: the examples in units of its width, and the number of its frequencies."""

    points: Points
    words: str
    frequencies: int = 12
    weight: float = 1.0


def _views(
    pool: Examples, summaries: Points, first: Int[np.ndarray, " n"], second: Int[np.ndarray, " n"]
) -> Iterator[_View]:
    """Choose kernels from the pooled examples, without regard to which of them are real."""

    def in_typical_distances(x: Points) -> Points:
        return x / typical_distance(x[first], x[second])

    joint = in_typical_distances(coarse_values(pool))
    for zoom in (1, 2, 4, 8, 16):
        yield _View(zoom * joint, "the values have another joint law", 192)
    for zoom in (4, 8, 16):
        density = in_typical_distances(crowding(zoom * joint)) / 2
        yield _View(density, "the law is too diffuse or too tight", weight=_CROWDING_WEIGHT)
    if summaries.size:
        words = "the level, the noise, the sharpness or the share that is seen differs"
        joint = in_typical_distances(_whiten(summaries))
        yield from (_View(joint, words, 128), _View(2 * joint, words, 128))
        for column in summaries.T:
            yield _View(1.5 * in_typical_distances(column[:, None]), words)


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
    gaps: list[Float[np.ndarray, "2 feature n"]], signs: Float[np.ndarray, "draw n"]
) -> Float[np.ndarray, "2 draw contrast"]:
    """``T`` for the true and the fresh pairing under each pattern of signs, on a common scale.

    The fresh pairing, which knows nothing of the labels, sets the scale. Its ``T`` is a shifted
    sum of squares, so a cube root leaves it near normal, whatever the kernel's width.
    """
    if not gaps:
        return np.zeros((2, len(signs), 0))
    starts = np.cumsum([0, *(gap.shape[1] for gap in gaps[:-1])])
    diagonal = np.stack([np.sum(gap**2, axis=(1, 2), dtype=np.float64) for gap in gaps], axis=1)
    squares = (np.concatenate(gaps, axis=1) @ signs.T) ** 2
    t = np.add.reduceat(squares, starts, axis=1).swapaxes(1, 2) - diagonal[:, None]
    roots = np.cbrt(np.maximum(1 + t / diagonal[1], 0))
    return (roots - roots[1].mean(axis=0)) / np.maximum(roots[1].std(axis=0), RESOLUTION)
