"""How often 90% intervals from 20 replicas hold the truth, how wide they are, and their cost."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.stats import norm

import scsi_jax as scsi
from benchmarks.catalogues.study import Figure, Measures, Study, at_most, fit, means
from benchmarks.laws.measures import DRAWS
from benchmarks.laws.problems import PROBLEMS
from benchmarks.laws.sources import Rows

_PROBLEMS = ("gaussian", "lognormal", "counts", "adc")
_STATISTICS = ("mean", "std", "tail share")
_DATA_SETS = 40
_ROWS = 2_000
_REPLICAS = 20
_LEVEL = 0.9


def _statistics(threshold: float, sample: Rows) -> Float[np.ndarray, " 3"]:
    x = np.asarray(sample)[:, 0]
    return np.array([x.mean(), x.std(), np.mean(x > threshold)])


def _fit(name: str, seed: int, rows: int, **options: int) -> scsi.Model:
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    y = problem.simulate(rng, problem.law(rng, rows))
    if problem.noise is None:
        channel = scsi.channels.from_numpy(problem.simulate, batched=True)
    else:
        channel = scsi.channels.gaussian_noise(problem.noise)
    return fit(y, channel, seed, bounds=problem.bounds, **options)


def coverage(seed: int) -> Measures:
    """The problems take turns. The tail is the true law's top tenth."""
    name = _PROBLEMS[seed % len(_PROBLEMS)]
    truth = PROBLEMS[name].law(np.random.default_rng(0), 2_000_000)
    statistics = partial(_statistics, np.quantile(truth[:, 0], 0.9))
    model = _fit(name, 1000 + seed, _ROWS, replicas=_REPLICAS)
    low, high = model.interval(statistics, level=_LEVEL)
    found = {"low": low, "high": high, "estimate": statistics(model.generate(4 * DRAWS))}
    return {"problem": name, "truth": statistics(truth), **found}


def coverage_figures(runs: list[Measures]) -> Iterator[Figure]:
    """The width called for is that of a normal law with the estimates' scatter."""
    problem, truth, low, high, estimate = (
        np.array([run[key] for run in runs])
        for key in ("problem", "truth", "low", "high", "estimate")
    )
    covered = (low <= truth) & (truth <= high)
    groups = {name: problem == name for name in _PROBLEMS if np.sum(problem == name) > 1}
    spread = 2 * norm.ppf((1 + _LEVEL) / 2)
    ratios = [
        (high - low)[rows].mean(axis=0) / (spread * estimate[rows].std(axis=0, ddof=1))
        for rows in groups.values()
    ]
    for i, statistic in enumerate(_STATISTICS):
        yield Figure(f"Coverage of the {statistic}", covered[:, i].mean(), least=0.8)
        if ratios:
            yield Figure("Its width over that called for", np.mean(ratios, axis=0)[i], most=2)
    for (name, rows), ratio in zip(groups.items(), ratios, strict=True):
        yield Figure(f"Coverage of all three, {name}", covered[rows].mean())
        yield Figure(f"The largest ratio of widths, {name}", ratio.max())


def cost(seed: int) -> Measures:
    """In the processor's time, after a fit that pays for imports and compiling."""

    def seconds(name: str, **options: int) -> float:
        start = time.process_time()
        _fit(name, seed, PROBLEMS[name].rows, **options)
        return time.process_time() - start

    measures = {}
    for name in ("lognormal", "ring", "counts"):
        plain = min(seconds(name), seconds(name))
        measures[f"Cost over one fit's, {name}"] = seconds(name, replicas=_REPLICAS) / plain
    return measures


STUDIES = {
    "replicas": Study(cost, means(Cost=at_most(8)), 1),
    "intervals": Study(coverage, coverage_figures, _DATA_SETS),
}
