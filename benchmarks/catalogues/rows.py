"""Rows that are not all alike: error bars, limits, covariates and weights. And the density."""

import numpy as np
from scipy.stats import multivariate_normal

import scsi_jax as scsi
from benchmarks.catalogues.study import Measures, Study, at_most, fit, means
from benchmarks.laws import sources
from benchmarks.laws.measures import DRAWS, distance
from benchmarks.laws.xd import Mixture

_ROWS = 5_000
_NOISE = 0.5
_CENSORED = 0.4

_MIXTURE = Mixture(
    np.array([0.5, 0.3, 0.2]),
    np.array([[0, 0], [3, 1], [-1, 3]]),
    np.array([[[1, 0.5], [0.5, 0.8]], [[0.4, -0.2], [-0.2, 0.6]], [[0.5, 0], [0, 0.3]]]),
)


def mixed_bars(seed: int) -> Measures:
    """A standard normal law, for which the Bayes estimate is ``y / (1 + std²)``."""
    rng = np.random.default_rng(seed)
    x, std = rng.normal(size=(_ROWS, 1)), rng.choice([0, 0.5, 1e6], (_ROWS, 1))
    y = rng.normal(x, std)
    estimate = fit(y, scsi.channels.error_bars(), seed, known=std).posterior_mean(y, known=std)
    ours, bayes = (estimate - x) ** 2, (y / (1 + std**2) - x) ** 2
    return {
        "Largest change to an exact row": abs(estimate - y)[std == 0].max(),
        **{
            f"Error over Bayes's, bars of {bar:g}": ours[std == bar].sum() / bayes[std == bar].sum()
            for bar in (0.5, 1e6)
        },
    }


def limits(seed: int) -> Measures:
    """The lowest 40% of a noisy normal law are recorded only as lying below the limit."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(_ROWS, 1))
    noisy = rng.normal(x, _NOISE)
    limit = round(float(np.quantile(noisy, _CENSORED)), 2)
    y, below = np.maximum(noisy, limit), noisy[:, 0] <= limit
    channels = scsi.channels
    bars = {"std": np.full_like(y, _NOISE), "limit": np.where(below, -1.0, 0)[:, None]}
    ways = {
        "`limits`": (
            channels.chain(channels.gaussian_noise(_NOISE), channels.limits(low=limit)),
            None,
        ),
        "`error_bars`": (channels.error_bars(), bars),
        "a black box": (lambda rng, x: np.maximum(rng.normal(x, _NOISE), limit), None),
    }
    measures = {}
    for way, (channel, known) in ways.items():
        draws = fit(y, channel, seed, known=known).posterior(y, 4, known=known)[:, below]
        measures[f"Error of the draws' mean, {way}"] = abs(draws.mean() - x[below].mean())
        measures[f"Error of the draws' std, {way}"] = abs(draws.std() - x[below].std())
    return measures


def covariates(seed: int) -> Measures:
    """The law's mean rises with the error bar, which is first passed only as known."""
    rng = np.random.default_rng(seed)
    std = rng.uniform(0.3, 1.5, (_ROWS, 1))
    x = rng.normal(std, 0.5)
    y = rng.normal(x, std)
    verdict = fit(y, scsi.channels.error_bars(), seed, known=std).verdict
    facts = {"known": std, "covariates": std}
    estimate = fit(y, scsi.channels.error_bars(), seed, **facts).posterior_mean(y, **facts)
    bayes = std + (y - std) / (1 + (std / 0.5) ** 2)
    return {
        "Share of verdicts that ask for covariates": float("covariates" in str(verdict)),
        "Error over Bayes's, with them": np.sum((estimate - x) ** 2) / np.sum((bayes - x) ** 2),
    }


def weights(seed: int) -> Measures:
    """A survey takes one in four of the rows with a positive first column, and says so."""
    rng = np.random.default_rng(seed)
    y = rng.normal(sources.curve(rng, 2 * _ROWS), _NOISE)
    chance = np.where(y[:, 0] > 0, 0.25, 1)
    kept = rng.random(len(y)) < chance
    model = fit(y[kept], scsi.channels.gaussian_noise(_NOISE), seed, weights=1 / chance[kept])
    return {"Distance": distance(model.generate(DRAWS), sources.curve(rng, DRAWS))}


def density(seed: int) -> Measures:
    """A mixture in two columns of very different units."""
    rng, units = np.random.default_rng(seed), np.array([100, 0.1])
    y = units * rng.normal(rng.permutation(_MIXTURE.sample(rng, _ROWS)), _NOISE)
    known = np.broadcast_to(_NOISE * units, y.shape)
    model = fit(y, scsi.channels.error_bars(), seed, known=known)
    axis, step = np.linspace(-8, 10, 200, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    x = _MIXTURE.sample(rng, _ROWS)
    true = sum(w * multivariate_normal(m, cov).pdf(x) for w, m, cov in zip(*_MIXTURE, strict=True))
    gap = np.log(true / units.prod()) - model.log_density(units * x)
    return {
        "Integral": np.exp(model.log_density(units * grid)).sum() * step**2 * units.prod(),
        "Nats below the truth, on average": gap.mean(),
        "Mean absolute gap, in nats": abs(gap).mean(),
    }


STUDIES = {
    "bars": Study(mixed_bars, means(Largest=at_most(0), Error=at_most(1.1))),
    "limits": Study(limits, means(Error=at_most(0.1))),
    "covariates": Study(covariates, means()),
    "weights": Study(weights, means()),
    "density": Study(density, means(Integral=(0.98, 1.02), Nats=at_most(0.05))),
}
