"""Where the rows do not settle the law, does the verdict say so, and does its remedy work?"""

import numpy as np
from scipy.special import expit

import scsi_jax as scsi
from benchmarks.catalogues.study import Measures, Study, fit, means

_ROWS = 3_000


def sign(seed: int) -> Measures:
    """``y = |x|`` with a little noise. The law has mean 1, and its mirror image fits as well."""
    rng = np.random.default_rng(seed)

    def simulate(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return rng.normal(abs(x), 0.1)

    y = simulate(rng, rng.normal(1, 0.3, (_ROWS, 1)))
    model = fit(y, simulate, seed, bounds=(-3, 3), replicas=20)
    low, high = model.interval(lambda x: [np.mean(x), np.mean(abs(x))])
    return {
        "Share of verdicts that name the sign": float("the sign" in str(model.verdict)),
        "Share of intervals for the mean that hold 1 and -1": float(low[0] < -1 and high[0] > 1),
        "Width of the interval for the mean of x": high[0] - low[0],
        "Width of the interval for the mean of its size": high[1] - low[1],
    }


def efficiency(seed: int) -> Measures:
    """Only the top sixth of a normal law is detected, with a sharp edge."""
    rng = np.random.default_rng(seed)

    def simulate(rng: np.random.Generator, x: np.ndarray) -> scsi.channels.Detected:
        y = rng.normal(x, 0.3)
        return scsi.channels.Detected(y, rng.random(len(y)) < expit(8 * (y[:, 0] - 1)))

    y, detected = simulate(rng, rng.normal(size=(6 * _ROWS, 1)))
    model = fit(y[detected], scsi.channels.from_numpy(simulate, batched=True), seed)
    return {
        "Share of verdicts that doubt the efficiency": float("efficiency" in str(model.verdict)),
        "The efficiency": model.efficiency,
        "The true efficiency": detected.mean(),
    }


def trials(seed: int) -> Measures:
    """Success counts through a black box, whose rate rises with the number of trials."""
    rng = np.random.default_rng(seed)
    count = rng.integers(5, 200, (_ROWS, 1))
    a, b = 20 + count / 10, 60
    rate = rng.beta(a, b)
    y = rng.binomial(count, rate)
    channel = scsi.channels.from_numpy(
        lambda rng, x, n: rng.binomial(n.astype(int), x), batched=True
    )
    verdict = fit(y, channel, seed, bounds=(0, 1), known=count).verdict
    facts = {"known": count, "covariates": count}
    estimate = fit(y, channel, seed, bounds=(0, 1), **facts).posterior_mean(y, **facts)
    ours, bayes = (np.sum((guess - rate) ** 2) for guess in (estimate, (y + a) / (count + a + b)))
    return {
        "Share of verdicts that ask for covariates": float("covariates" in str(verdict)),
        "Error over Bayes's, with them": ours / bayes,
    }


STUDIES = {study.__name__: Study(study, means()) for study in (sign, efficiency, trials)}
