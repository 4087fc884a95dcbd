"""Real success counts: batters' hits in odd years predict their hits in even years.

The table is ``Batting`` of the Lahman Baseball Database, as CSV or Parquet. Good batters are given
more turns, so the law of the rate depends on the number of trials. The rivals are empirical Bayes
with a beta prior, and with one whose mean and width are lines in the logarithm of that number.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import betabinom

import scsi_jax as scsi
from benchmarks.catalogues.study import Measures, fit, graded

Column = Float[np.ndarray, " batter"]

_FIRST_YEAR = 1970
_FULL_WEIGHT = 100  # In trials of the even years. A longer career does not count for more.


def careers(path: Path) -> pd.DataFrame:
    """``hits`` and ``at_bats`` in odd years, and the same with ``later_`` in even years."""
    seasons = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    seasons = seasons[seasons.yearID >= _FIRST_YEAR].rename(columns={"H": "hits", "AB": "at_bats"})
    odd, even = (
        seasons[seasons.yearID % 2 == parity].groupby("playerID")[["hits", "at_bats"]].sum()
        for parity in (1, 0)
    )
    return odd[odd.at_bats > 0].join(even.add_prefix("later_")).fillna(0).astype(int)


def empirical_bayes(hits: Column, trials: Column, degree: int) -> Column:
    """The posterior mean under the likeliest beta prior, a polynomial in ``log(trials)``."""
    powers = np.vander(np.log(trials) - np.log(trials).mean(), degree + 1, increasing=True)

    def prior(parameters: np.ndarray) -> tuple[Column, Column]:
        logit, log_size = parameters.reshape(2, -1) @ powers.T
        return expit(logit) * np.exp(log_size), expit(-logit) * np.exp(log_size)

    start = np.outer([-1, 4], np.arange(degree + 1) == 0).ravel()
    best = minimize(lambda p: -betabinom.logpmf(hits, trials, *prior(p)).mean(), start)
    a, b = prior(best.x)
    return (hits + a) / (trials + a + b)


def error(rate: Column, hits: Column, trials: Column) -> float:
    """The root mean squared error against the true rates: the test's own noise is taken out."""
    rate, hits, trials = (column[trials > 1] for column in (rate, hits, trials))
    seen = hits / trials
    squares = (rate - seen) ** 2 - seen * (1 - seen) / (trials - 1)
    return float(np.average(squares, weights=np.minimum(trials, _FULL_WEIGHT)) ** 0.5)


def _simulate(rng: np.random.Generator, rate: np.ndarray, at_bats: np.ndarray) -> np.ndarray:
    return rng.binomial(at_bats.astype(int), rate)


def measure(path: Path, seed: int) -> Measures:
    hits, trials, *later = careers(path).to_numpy().T
    y, known = hits[:, None], {"known": trials[:, None]}
    rates = {
        "the plain average": hits / trials,
        "empirical Bayes": empirical_bayes(hits, trials, 0),
        "empirical Bayes with a trend": empirical_bayes(hits, trials, 1),
    }
    measures = {}
    for way, facts in (("known", known), ("covariates", known | {"covariates": trials})):
        model = fit(
            y, scsi.channels.from_numpy(_simulate, batched=True), seed, bounds=(0, 1), **facts
        )
        rates[f"ours with `{way}`"] = model.posterior_mean(y, **facts)[:, 0]
        measures |= graded(model, f"with `{way}`")
    return {f"Error of {name}": error(rate, *later) for name, rate in rates.items()} | measures
