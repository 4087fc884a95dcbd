"""The problems, in five splits.

Defaults may be tuned on ``core``, on which the targets are set, and on ``extra``. ``report`` holds
as many problems as those two together, and is for reporting only: tune nothing on it.
``growth`` repeats two problems at larger sizes, to time them.
"""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.laws import instruments, sourcerer, sources
from benchmarks.laws.instruments import Simulator, additive, gaussian
from benchmarks.laws.sources import Law, Rows, clusters, independent, scaled, skewed, two_peaks


class Problem(NamedTuple):
    """A law, and how it is observed.

    Attributes:
        bounds: The rough range of ``x`` that a user would know.
        noise: The std, if the simulator only adds Gaussian noise. Otherwise it is a black box.
        best_accuracy: The best published accuracy of a classifier, for Sourcerer's tasks.
    """

    law: Law
    simulate: Simulator
    rows: int
    bounds: tuple[Any, Any] | None = None
    noise: float | None = None
    best_accuracy: float | None = None

    def observe(self, rng: np.random.Generator, x: Rows) -> tuple[Rows, Rows | None]:
        """``y``, and its latents if it has any."""
        result = self.simulate(rng, x)
        return result if isinstance(result, tuple) else (result, None)


def _noisy(law: Law, std: float, rows: int) -> Problem:
    return Problem(law, gaussian(std), rows, noise=std)


def _sourcerer(law: Law, simulate: Simulator, bound: float, best: float) -> Problem:
    return Problem(law, simulate, sourcerer.ROWS, (-bound, bound), best_accuracy=best)


_PEAKS = two_peaks(-1, 1.5, 0.4)
_THREE_CLUSTERS = clusters([0.5, 0.3, 0.2], 2, 2, 0.45)

_CORE = {
    "gaussian": _noisy(sources.normal([1, -1], [[1, 0.6], [0.6, 0.6]]), 1, 5_000),
    "few_rows": _noisy(independent("normal"), 0.7, 300),
    "lognormal": _noisy(independent("lognormal", 0, 0.6), 0.5, 5_000),
    "heavy_tails": _noisy(independent("standard_t", 4, columns=2), 1, 5_000),
    "uniform": _noisy(independent("uniform", -1, 1, columns=2), 0.4, 5_000),
    "spike": _noisy(sources.spike_and_slab, 1, 5_000),
    "line": _noisy(sources.line, 0.7, 2_000),
    "curve": _noisy(sources.curve, 0.6, 10_000),
    "ring": _noisy(sources.ring, 0.7, 10_000),
    "mixture_6d": _noisy(clusters([0.4, 0.3, 0.2, 0.1], 6, 1.5, 0.6), 1, 10_000),
    "bananas_10d": _noisy(sources.bananas, 0.7, 20_000),
    "counts": Problem(independent("gamma", 4, 1), instruments.counts, 5_000, (0, 40)),
    "binomial": Problem(independent("beta", 5, 10), instruments.successes, 5_000, (0, 1)),
    "adc": Problem(_PEAKS, gaussian(20, lambda x: 1000 + 50 * x), 5_000, (-10, 10)),
    "magnitudes": Problem(
        two_peaks(20, 18, 0.35), gaussian(15, instruments.flux_of), 5_000, (14, 25)
    ),
    "rotated": Problem(sources.curve, gaussian(0.3, instruments.rotate), 10_000, (-6, 6)),
    "calorimeter": Problem(
        independent("gamma", 1.5, 25, shift=20), instruments.calorimeter, 10_000, (0, 500)
    ),
    "inclination": Problem(two_peaks(60, 180, 18), instruments.inclination, 5_000, (0, 400)),
}

_EXTRA = {
    "factors_20d": _noisy(sources.factors(20, 3), 0.7, 5_000),
    "tiny_noise": _noisy(sources.spiral, 0.02, 5_000),
    "student_noise": Problem(
        _THREE_CLUSTERS, additive("standard_t", 2, scale=0.5), 5_000, (-10, 10)
    ),
    "counts_3d": Problem(scaled(skewed(3, 0.7), [3, 8, 20]), instruments.counts, 5_000, (0, 200)),
    "projection": Problem(_THREE_CLUSTERS, instruments.projection, 10_000, (-10, 10)),
    "missing": Problem(skewed(4, 0.7), instruments.missing, 5_000, (0, 20)),
}

_REPORT = {
    "exponential": _noisy(independent("exponential"), 0.5, 3_000),
    "small_peaks": _noisy(_PEAKS, 0.6, 400),
    "huge_noise": _noisy(independent("gamma", 3, 1), 5, 20_000),
    "triangle": _noisy(sources.triangle, 0.12, 5_000),
    "funnel_3d": _noisy(sources.funnel, 0.6, 10_000),
    "stream_4d": _noisy(sources.stream, 0.5, 10_000),
    "skewed_8d": _noisy(skewed(8, 0.6), 0.4, 10_000),
    "mixture_12d": _noisy(clusters([0.5, 0.3, 0.2], 12, 0.8, 0.7), 1, 10_000),
    "laplace_noise": Problem(sources.ring, additive("laplace", scale=0.5), 5_000, (-8, 8)),
    "one_sided_noise": Problem(
        sources.resonance, additive("exponential", scale=-8), 10_000, (0, 600)
    ),
    "multiplicative": Problem(skewed(2, -0.6), instruments.multiplicative, 5_000, (0, 20)),
    "reads_5d": Problem(
        scaled(clusters([0.6, 0.4], 5, 1, 0.5), 1, 2.5), instruments.reads, 5_000, (-3, 9)
    ),
    "faint_counts": Problem(sources.power_law, instruments.counts, 10_000, (0, 100)),
    "rounding": Problem(sources.curve, instruments.rounding, 5_000, (-6, 6)),
    "saturation": Problem(independent("gamma", 4, 0.6), instruments.saturation, 5_000, (0, 15)),
    "outliers": Problem(sources.curve, instruments.outliers, 5_000, (-8, 8)),
    "reordered": Problem(
        scaled(sources.funnel, [1, 100, 0.01], [0, 500, 0]),
        gaussian(0.4, lambda x: x[:, ::-1] * [100, -0.01, 1]),
        5_000,
        ([-8, -1_500, -0.2], [8, 2_500, 0.2]),
    ),
    "crosstalk": Problem(skewed(3, 0.3), gaussian(0.25, instruments.crosstalk), 5_000, (0, 20)),
    "four_bands": Problem(sources.curve, gaussian(0.2, instruments.four_bands), 5_000, (-5, 5)),
    "waiting_times": Problem(two_peaks(2, 6, 0.4), instruments.waiting_times, 5_000, (0, 30)),
    "parallax": Problem(independent("gamma", 6, 0.4), instruments.parallax, 5_000, (0.1, 20)),
    "drawn_error_bars": Problem(sources.ring, instruments.drawn_error_bars, 5_000, (-8, 8)),
    "projection_3d": Problem(skewed(3, 0.6), instruments.projection, 20_000, (0, 20)),
    "missing_8d": Problem(sources.factors(8, 2), instruments.missing, 3_000, (-12, 12)),
}

_SOURCERER = {
    "two_moons": _sourcerer(independent("uniform", -1, 1, columns=2), sourcerer.two_moons, 5, 0.51),
    "inverse_kinematics": _sourcerer(
        scaled(independent("normal", columns=4), [0.25, 0.5, 0.5, 0.5]),
        sourcerer.inverse_kinematics,
        np.pi,
        0.51,
    ),
    "slcp": _sourcerer(independent("uniform", -3, 3, columns=5), sourcerer.slcp, 5, 0.53),
    "gaussian_mixture": _sourcerer(
        independent("uniform", 0.5, 1, columns=2), sourcerer.gaussian_mixture, 5, 0.52
    ),
}

GROWN, SIZES = ("curve", "rotated"), (10_000, 100_000, 1_000_000)
_GROWTH = {f"{name}_{rows}": _CORE[name]._replace(rows=rows) for name in GROWN for rows in SIZES}

SPLITS = {
    "core": _CORE,
    "extra": _EXTRA,
    "report": _REPORT,
    "sourcerer": _SOURCERER,
    "growth": _GROWTH,
}
PROBLEMS = {name: problem for split in SPLITS.values() for name, problem in split.items()}
