"""How often the verdict rejects a table of 2,000 rows, where the re-simulation has a known fault.

Run it as ``python -m benchmarks.verdict.power``. The two sides are drawn independently, and nothing
is fitted, so this measures the tests alone.
"""

import argparse
from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from benchmarks.laws.report import markdown
from benchmarks.laws.sources import Rows
from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.verdict import judge
from scsi_jax.observations.schema import Schema

ROWS = 2_000

Draw = Callable[[np.random.Generator, int], tuple[Rows, Rows | None]]


def normal(correlation: float = 0, width: float = 1) -> Draw:
    cov = np.array([[1, correlation], [correlation, 1]]) * np.outer([1, width], [1, width])
    return lambda rng, n: (rng.multivariate_normal([0, 0], cov, n), None)


def student(degrees: float) -> Draw:
    return lambda rng, n: (rng.standard_t(degrees, (n, 2)) * (1 - 2 / degrees) ** 0.5, None)


def counts(shape: float) -> Draw:
    return lambda rng, n: (rng.poisson(rng.gamma(shape, 4 / shape, (n, 1))), None)


def error_bars(slope: float) -> Draw:
    def draw(rng: np.random.Generator, n: int) -> tuple[Rows, Rows]:
        std = rng.uniform(0.2, 1.5, (n, 1))
        return rng.normal(rng.normal(slope * (std - 0.85)), std), std

    return draw


def projections(correlation: float) -> Draw:
    def draw(rng: np.random.Generator, n: int) -> tuple[Rows, Rows]:
        x, angle = normal(correlation)(rng, n)[0], rng.uniform(0, 2 * np.pi, (n, 1))
        return x[:, :1] * np.cos(angle) + x[:, 1:] * np.sin(angle), angle

    return draw


CASES = {
    "No fault, two normal columns": (normal(), normal()),
    "No fault, counts": (counts(4), counts(4)),
    "No fault, error bars": (error_bars(0), error_bars(0)),
    "A column 12% too narrow": (normal(), normal(width=0.88)),
    "Normal tails for Student's with 6 degrees, at equal variance": (student(6), normal()),
    "A correlation of 0.38 for 0.5": (normal(0.5), normal(0.38)),
    "A correlation of 0.986 for 0.99": (normal(0.99), normal(0.986)),
    "Counts from rates with half the variance": (counts(4), counts(8)),
    "A missed trend of the mean with the error bar, of slope 0.5": (error_bars(0.5), error_bars(0)),
    "A missed correlation of 0.4, seen through drawn angles": (projections(0.4), projections(0)),
}


def rejects(paired: bool, real: Draw, made: Draw, seed: int) -> bool:
    rng = np.random.default_rng([7, seed])
    a, b = (
        Batch(y, latents=OrderedDict({} if fact is None else {"fact": fact}))
        for y, fact in (real(rng, ROWS), made(rng, ROWS if paired else 4 * ROWS))
    )
    return not judge(a, b, Schema(a.y.shape[1:]), paired=paired, seed=seed).consistent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40, help="how many")
    seeds = parser.parse_args().seeds

    def rejected(paired: bool, sides: tuple[Draw, Draw]) -> str:
        return f"{sum(rejects(paired, *sides, seed) for seed in range(seeds))} of {seeds}"

    rows = [[name, rejected(False, c), rejected(True, c)] for name, c in CASES.items()]
    print(markdown(["Re-simulation", "Unpaired", "Paired"], rows))


if __name__ == "__main__":
    main()
