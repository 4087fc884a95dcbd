"""Simulation-based calibration of a posterior sampler.

If ``x`` comes from the prior, ``y`` is simulated from it and ``x_1 … x_n`` are drawn from the
posterior given ``y``, then ``x`` is one more such draw. For each of its values,

    u = (rank + U) / (n + 1),    U ~ Uniform(0, 1),

is then exactly uniform, where ``rank`` counts the draws below the value and breaks ties at random.
The central interval of level ``p`` covers the value if ``|u − 1/2| < p/2``.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int

from scsi_jax.errors import InputError, require_integer

__all__ = ["Calibration"]

_BINS = 20
_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_JUDGED = (0.5, 0.9)
_FALSE_ALARMS = 0.01
_SLIGHT = 0.03  # Millions of values expose gaps in coverage that matter to nobody.
_ROUNDING_STEPS = 4


@dataclass(frozen=True)
class Calibration:
    """Where the truth falls among a sampler's draws.

    Attributes:
        ranks: The share of the values in each of 20 equal bins of ``u``. Ideally 0.05 each.
        levels: The nominal levels of central intervals.
        coverage: The share of the values inside each interval. Ideally its level.
        standard_error: Of each coverage, from the spread between examples.
        examples: The number of examples with a value that the observation leaves open.
        draws: The number of draws for each example.
        rank_error: The standard error of each share in ``ranks``.
    """

    ranks: tuple[float, ...]
    levels: tuple[float, ...]
    coverage: tuple[float, ...]
    standard_error: tuple[float, ...]
    examples: int
    draws: int
    rank_error: tuple[float, ...]

    def __str__(self) -> str:
        half, most = (
            f"{self.coverage[i]:.1%} ± {self.standard_error[i]:.1%}"
            for i in map(self.levels.index, _JUDGED)
        )
        return (
            f"The 50% intervals cover {half} of the true values and the 90% intervals {most} "
            f"({self.examples:,} examples, {self.draws:,} draws each). {self._finding()} "
            "This tests the sampler against the learnt prior, not the prior against the truth."
        )

    def _finding(self) -> str:
        from scipy.special import stdtrit

        reach = stdtrit(self.examples - 1, 1 - _FALSE_ALARMS / (2 * len(_JUDGED)))
        gaps = [
            gap
            for i in map(self.levels.index, _JUDGED)
            if abs(gap := self.coverage[i] - self.levels[i]) > reach * self.standard_error[i]
        ]
        if not gaps:
            return "The intervals are in line with their levels, to within sampling noise."
        degree = "slightly " if max(map(abs, gaps)) < _SLIGHT else ""
        if max(gaps) < 0:
            return f"The intervals are {degree}too narrow, or off centre: they overstate certainty."
        if min(gaps) > 0:
            return f"The intervals are {degree}too wide: they understate certainty."
        inner, outer = ("wide", "narrow") if gaps[0] > 0 else ("narrow", "wide")
        return f"The 50% intervals are {degree}too {inner}, and the 90% intervals too {outer}."

    def plot(self, path: Path | str) -> None:
        """Save the histogram of ranks and the curve of coverage, each beside its ideal."""
        from scsi_jax.plots import diagrams, save  # Matplotlib takes most of a second to import.

        save(diagrams.calibration(self), path)


def calibration(
    truth: Float[np.ndarray, "m *signal"], draws: Float[np.ndarray, "n m *signal"], seed: int = 0
) -> Calibration:
    """Rank each true value among its draws, and measure how often intervals cover it.

    Values whose draws are all equal to rounding, such as the kept pixels under a mask, are left
    out. Few draws keep the test valid, but bring a faulty sampler's coverage nearer to the ideal.

    Args:
        truth: Independent examples from the prior.
        draws: ``draws[:, i]`` are independent draws given an observation of ``truth[i]``.
        seed: Fixes ``U`` and the breaking of ties.
    """
    require_integer(0, seed=seed)
    truth, draws = np.asarray(truth), np.asarray(draws)
    if draws.shape[1:] != truth.shape or not truth.ndim or min(draws.shape[:2]) < 2:
        raise InputError(
            f"The truth has shape {truth.shape} and the draws {draws.shape}. Give shapes "
            "(m, ...) and (n, m, ...), with 2 or more examples m and 2 or more draws n."
        )
    for name, x in {"truth": truth, "draws": draws}.items():
        if not np.isfinite(x).all():
            raise InputError(f"Some values of the {name} are not finite. Did the model diverge?")
    n, m = draws.shape[:2]
    truth, draws = truth.reshape(m, -1), draws.reshape(n, m, -1)
    is_open = _is_open(draws)
    counts = is_open.sum(axis=1)
    if np.count_nonzero(counts) < 2:
        raise InputError(
            f"The draws differ from one another in {np.count_nonzero(counts)} of {m} examples, so "
            "there is nothing to calibrate. Use a random sampler, and observations that leave "
            "some values open."
        )

    below, ties = np.sum(draws < truth, axis=0), np.sum(draws == truth, axis=0)
    # A uniform place among the ties, plus U, is uniform on (0, ties + 1).
    u = (below + (ties + 1) * np.random.default_rng(seed).random(truth.shape)) / (n + 1)
    bins, levels = np.minimum((u * _BINS).astype(int), _BINS - 1), np.array(_LEVELS)
    in_bin = np.stack([np.sum(is_open & (bins == i), axis=1) for i in range(_BINS)])
    covered = np.stack([np.sum(is_open & (abs(u - 0.5) < p / 2), axis=1) for p in levels])
    ranks, rank_error = _shares(in_bin, counts, np.full(_BINS, 1 / _BINS))
    coverage, error = _shares(covered, counts, levels)
    # A wide interval may cover every example by luck, which leaves no spread to measure. Its error
    # is kept at what the 50% interval implies, whose misses are common.
    implied = error[_LEVELS.index(0.5)] * 2 * np.sqrt(levels * (1 - levels))
    error = np.where(levels > 0.5, np.maximum(error, implied), error)
    return Calibration(
        ranks=tuple(ranks.tolist()),
        levels=_LEVELS,
        coverage=tuple(coverage.tolist()),
        standard_error=tuple(error.tolist()),
        examples=int(np.count_nonzero(counts)),
        draws=n,
        rank_error=tuple(rank_error.tolist()),
    )


def _is_open(draws: Float[np.ndarray, "n m value"]) -> Bool[np.ndarray, "m value"]:
    """Whether the draws differ by more than rounding, at the size of that column's values."""
    low, high = draws.min(axis=0).astype(np.float64), draws.max(axis=0).astype(np.float64)
    sizes = np.maximum(abs(low), abs(high))
    step = float(np.finfo(draws.dtype).eps) if draws.dtype.kind == "f" else 0.0
    return high - low > _ROUNDING_STEPS * step * np.maximum(sizes, np.quantile(sizes, 0.9, axis=0))


def _shares(
    hits: Int[np.ndarray, "event m"],
    counts: Int[np.ndarray, " m"],
    ideal: Float[np.ndarray, " event"],
) -> tuple[Float[np.ndarray, " event"], Float[np.ndarray, " event"]]:
    """Each event's share of all values, and its standard error with whole examples as the units.

    The error is at least that of independent values under a correct sampler.
    """
    m, total = np.count_nonzero(counts), counts.sum()
    shares = hits.sum(axis=1) / total
    variance = m / (m - 1) * np.sum((hits - shares[:, None] * counts) ** 2, axis=1) / total**2
    return shares, np.sqrt(np.maximum(variance, ideal * (1 - ideal) / total))
