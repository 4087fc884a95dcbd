"""A low-rank Gaussian under noise, from 8 to 512 columns: is there a cliff?

Run it as ``python -m benchmarks.wide.low_rank --seeds 3``. The noise is a black box to `fit`. Each
figure is a squared error over that of the exact posterior mean, on the same fresh rows. PCA gets
the rank that is best on those very rows. Each run adds a line to ``low_rank.jsonl`` in the output
folder.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.laws.report import markdown
from benchmarks.wide import runs, trials
from benchmarks.wide.measures import Examples, error
from benchmarks.wide.problems import Problem

COLUMNS = (8, 16, 32, 33, 64, 128, 256, 512)
THICKNESS, NOISE = 0.1, 1.0  # Standard deviations, where the factors give each column about 1.
BOUNDS = (-15, 15)


class LowRank(NamedTuple):
    mean: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, columns: int, rank: int) -> "LowRank":
        """More columns extend the same law, so that 32 and 33 differ by one column alone."""
        drawn = np.random.default_rng(rank).normal(size=(columns, 1 + rank)).T
        return cls(drawn[0], drawn[1:] / np.sqrt(rank))

    def sample(self, rng: np.random.Generator, n: int) -> Examples:
        plane = rng.normal(size=(n, len(self.factors))) @ self.factors
        return rng.normal(self.mean + plane, THICKNESS)

    def posterior_mean(self, y: Examples) -> Examples:
        identity = np.eye(len(self.mean))
        covariance = self.factors.T @ self.factors + THICKNESS**2 * identity
        gain = np.linalg.solve(covariance + NOISE**2 * identity, covariance)
        return self.mean + (y - self.mean) @ gain


def add_noise(rng: np.random.Generator, x: Examples) -> Examples:
    return rng.normal(x, NOISE)


def best_pca(train: Examples, y: Examples, x: Examples) -> tuple[float, int]:
    """The least error of ``y`` projected on the leading axes of ``train``, and their number."""
    mean, axes = train.mean(0), np.linalg.eigh(np.cov(train, rowvar=False))[1][:, ::-1]
    kept, dropped = (np.sum((rows @ axes) ** 2, axis=0) for rows in (y - x, x - mean))
    rank = int(np.argmin(np.cumsum(np.r_[0, kept - dropped])))
    return error(mean + (y - mean) @ axes[:, :rank] @ axes[:, :rank].T, x), rank


def trial(columns: int, rows: int, rank: int, run: runs.Run) -> runs.Record:
    law = LowRank.of(columns, rank)
    problem = Problem(law.sample, add_noise, rows, BOUNDS)
    data, record = trials.draw(problem, run.seed), {}
    if run.method == "pca":
        with runs.timed(record):
            record["error"], record["chosen_rank"] = best_pca(data.train.y, data.test.y, data.x)
    else:
        model, record = trials.fit(problem, data, run)
        record["error"] = error(model.posterior_mean(data.test.y), data.x)
    bayes = error(law.posterior_mean(data.test.y), data.x)
    return record | {"size": [rank, rows, columns], "bayes": bayes, "over": record["error"] / bayes}


def report(path: Path) -> str:
    groups, rows = runs.read(path), []
    for (case, label), records in sorted(groups.items(), key=lambda item: item[1][0]["size"]):
        pca = groups.get((case, "pca"), [])
        if label == "pca" and sum(other == case for other, _ in groups) > 1:
            continue  # It stands beside ours.
        if same := [each for each in pca if each["seed"] in {run["seed"] for run in records}]:
            pca = same
        figures = runs.mean(records, "bayes"), runs.mean(records, "over"), runs.mean(pca, "over")
        rows.append(
            [case, label, str(len(records)), *map(runs.cell, figures), *runs.costs(records)]
        )
    header = ["Case", "Method", "Seeds", "Bayes error", "Error over it", "PCA's", *runs.COSTS]
    return markdown(header, rows)


def main() -> None:
    flags = runs.parser(__doc__, ["pca"])
    flags.add_argument("--columns", nargs="+", type=int, default=COLUMNS)
    flags.add_argument("--rows", nargs="+", type=int, default=[5_000])
    flags.add_argument("--rank", type=int, default=4)
    args = flags.parse_args()
    path = args.output / "low_rank.jsonl"
    for run in runs.requested(args):
        for rows in args.rows:
            for columns in args.columns:
                case = f"{rows:,} × {columns}, rank {args.rank}"
                runs.append(path, case, run, trial(columns, rows, args.rank, run))
    print(report(path))


if __name__ == "__main__":
    main()
