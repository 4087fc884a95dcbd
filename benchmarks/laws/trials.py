"""One method on one problem with one seed, as a record. All methods of a seed get the same data."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from benchmarks.laws import sourcerer, unfolding
from benchmarks.laws.measures import DRAWS, distance, scatter
from benchmarks.laws.problems import PROBLEMS, SPLITS, Problem
from benchmarks.laws.sources import Rows
from benchmarks.laws.xd import extreme_deconvolution

METHODS = ("scsi", "xd", "unfolding", "clean")
MODES = ("bounds", "budget", "unbounded")
BUDGET = 100_000

Record = dict[str, Any]


class Trial(NamedTuple):
    problem: str
    method: str
    mode: str
    seed: int

    def applies(self) -> bool:
        """Only our fits of black boxes have modes, and each rival has its own kind of problem."""
        problem = PROBLEMS[self.problem]
        if self.problem in SPLITS["growth"]:
            return (self.method, self.mode) == ("scsi", "bounds")
        if self.mode != "bounds":
            return self.method == "scsi" and problem.bounds is not None
        if self.method == "unfolding":
            return problem.law(np.random.default_rng(0), 1).shape[1] <= unfolding.MOST_COLUMNS
        return self.method != "xd" or problem.noise is not None


def _scsi(
    trial: Trial, problem: Problem, y: Rows, latents: Rows | None, columns: int
) -> tuple[Rows | None, Record]:
    import scsi_jax as scsi  # The rivals run without JAX.

    if problem.noise is None:
        channel = scsi.channels.from_numpy(problem.simulate, batched=True)
    else:
        channel = scsi.channels.gaussian_noise(problem.noise)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        start = time.perf_counter()
        try:
            model = scsi.fit(
                y,
                channel,
                bounds=None if trial.mode == "unbounded" else problem.bounds,
                max_simulations=BUDGET if trial.mode == "budget" else None,
                signal_shape=None if columns == y.shape[1] else (columns,),
                latents=latents,
                seed=trial.seed,
                progress=False,
            )
        except scsi.InputError as error:
            return None, {"refusal": str(error)}
        record = {
            "seconds": time.perf_counter() - start,
            "grade": model.verdict.grade,
            "verdict": str(model.verdict),
            "simulations": int(model.simulations),
        }
        sample = np.asarray(model.generate(DRAWS), float)
    messages = [str(each.message) for each in caught if issubclass(each.category, UserWarning)]
    return sample, record | {"warnings": messages}


def _unfold(
    rng: np.random.Generator, problem: Problem, y: Rows, latents: Rows | None, columns: int
) -> Rows:
    def joined(y: Rows, latents: Rows | None) -> Rows:
        return y if latents is None else np.hstack([y, latents])

    def simulate(x: Rows) -> Rows:
        return joined(*problem.observe(rng, x))

    bounds = problem.bounds or (y.min(axis=0), y.max(axis=0))
    low, high = (np.broadcast_to(bound, columns) for bound in bounds)
    return unfolding.unfold(rng, joined(y, latents), simulate, low, high, DRAWS)


def _measure(rng: np.random.Generator, name: str, sample: Rows, truth: Rows) -> Record:
    problem = PROBLEMS[name]
    if not np.isfinite(sample).all():
        return {"distance": np.inf, "accuracy": 1.0}
    record = {"distance": distance(sample, truth)}
    if name == "line":
        record["scatter"] = scatter(sample)
    if problem.best_accuracy:
        both = (rng.permutation(x)[: sourcerer.ROWS] for x in (truth, sample))
        record["accuracy"] = sourcerer.classifier_accuracy(
            *(problem.simulate(rng, x) for x in both)
        )
    return record


def run(trial: Trial) -> Record:
    """The method "clean" is as many clean rows as there are observations: a floor for the rest."""
    problem, rng = PROBLEMS[trial.problem], np.random.default_rng(trial.seed)
    y, latents = problem.observe(rng, problem.law(rng, problem.rows))
    truth = problem.law(rng, DRAWS)
    columns, start, record = truth.shape[1], time.perf_counter(), {}
    if trial.method == "scsi":
        sample, record = _scsi(trial, problem, y, latents, columns)
    elif trial.method == "xd":
        noise = problem.noise**2 * np.eye(columns)[None]
        sample = extreme_deconvolution(rng, y, noise).sample(rng, DRAWS)
    elif trial.method == "unfolding":
        sample = _unfold(rng, problem, y, latents, columns)
    else:
        sample = problem.law(rng, problem.rows)
    record = trial._asdict() | {"seconds": time.perf_counter() - start} | record
    return record if sample is None else record | _measure(rng, trial.problem, sample, truth)
