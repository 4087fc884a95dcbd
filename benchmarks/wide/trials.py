"""One method on one problem with one seed, as a record. All methods of a seed get the same data."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.wide import limits, runs
from benchmarks.wide.measures import Examples, covered, distance, error
from benchmarks.wide.problems import Observed, Problem

TEST_ROWS, TRUE_ROWS = 5_000, 20_000
COVERED_ROWS, DRAWS = 500, 100
REGRESSIONS = {"linear": limits.linear, "limit": limits.network}


class Data(NamedTuple):
    """Rows to fit, fresh rows with their signals ``x``, and a large sample of the law."""

    train: Observed
    test: Observed
    x: Examples
    truth: Examples


def draw(problem: Problem, seed: int) -> Data:
    rng = np.random.default_rng(seed)
    (_, train), (x, test) = problem.pairs(rng, problem.count), problem.pairs(rng, TEST_ROWS)
    return Data(train, test, x, problem.law(rng, TRUE_ROWS))


def fit(
    problem: Problem,
    data: Data,
    run: runs.Run,
    symmetry: str | None = None,
    categories: int | None = None,
) -> tuple[Any, runs.Record]:
    (y, latents, known), shape = data.train, data.x.shape[1:]
    facts = {"latents": latents, "known": known, "bounds": problem.bounds}
    facts |= {"signal_shape": shape} if shape != y.shape[1:] else {}
    facts |= {"symmetry": symmetry} if symmetry else {}
    facts |= {"categories": categories} if categories else {}
    return runs.fit(run, y, runs.black_box(problem.simulate), **facts)


def measure(model: Any, problem: Problem, data: Data, draws: int = DRAWS) -> runs.Record:
    """The distance of the restored rows; the error of the means, and the intervals' coverage."""
    (y, latents, known), visible = data.test, problem.visible or np.asarray
    restored = np.asarray(model.restore(y, latents, known=known))
    record = {"distance": distance(visible(restored), visible(data.truth))}
    if problem.visible:
        return record
    record["error"] = error(model.posterior_mean(y, latents, known=known), data.x)
    if draws:
        y, latents, known = (None if part is None else part[:COVERED_ROWS] for part in data.test)
        sample = np.asarray(model.posterior(y, draws, latents, known=known))
        record["coverage"] = float(covered(sample, data.x[:COVERED_ROWS]).mean())
    return record


def trial(
    problem: Problem,
    run: runs.Run,
    symmetry: str | None = None,
    draws: int = DRAWS,
    categories: int | None = None,
) -> runs.Record:
    """A refusal scores infinity, so that it cannot improve a summary by its absence."""
    data, record = draw(problem, run.seed), {}
    if run.method in REGRESSIONS:
        with runs.timed(record):
            estimate = REGRESSIONS[run.method](problem, np.random.default_rng([run.seed, 1]))
        return record | {"error": error(estimate(data.test), data.x)}

    import scsi_jax as scsi

    try:
        model, record = fit(problem, data, run, symmetry, categories)
    except scsi.InputError as refusal:
        record = {"refusal": str(refusal), "distance": np.inf}
        return record if problem.visible else record | {"error": np.inf}
    with runs.timed(record, "predicting_"):
        record |= measure(model, problem, data, draws)
    return record
