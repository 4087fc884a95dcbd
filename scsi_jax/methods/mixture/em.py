"""Self-consistent rounds: restore the rows under the law, and fit the law to what was restored."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture import mixture, particles
from scsi_jax.methods.mixture.ascent import Evidence, log_likelihoods, starts
from scsi_jax.methods.mixture.cross_validation import (
    FOLDS,
    STAGES,
    Choice,
    Draws,
    cross_validate,
    with_warped,
)
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.particles import Likelihood, Particles
from scsi_jax.methods.mixture.rows import Scaling, take

_LOG = logging.getLogger(__name__)
_BROAD_SHARE = 0.05
_SETTLED = 0.003  # nats for each row


class TrainingRows(NamedTuple):
    """The real rows, with their coded covariates and their weights."""

    rows: Batch
    c: Float[np.ndarray, "n f"]
    weight: Float[np.ndarray, " n"]

    def thinned(self, rng: np.random.Generator, most: int) -> "TrainingRows":
        """At most so many rows, in random order. Their weights add up to their effective number."""
        some = take(self, rng.permutation(len(self.c))[:most])
        return some._replace(weight=some.weight * some.weight.sum() / (some.weight**2).sum())


class Fit(NamedTuple):
    """A chosen law in a frame, with the rows, evidence and restorations that it came from."""

    scaling: Scaling
    choice: Choice
    sample: TrainingRows
    evidence: Evidence
    draws: Draws


def initial_mixture(
    rng: np.random.Generator, x: Float[np.ndarray, "n d"], covariates: int
) -> Mixture:
    """A smooth cover of some signals in standard units."""
    draws = Draws(x[:, None], np.zeros((len(x), covariates))).some(rng)
    return starts(rng, draws.x[:, 0], draws.c, draws.spread, [8])


def _widened(rng: np.random.Generator, law: Mixture, c: np.ndarray) -> Mixture:
    """With a little of a broad Gaussian, so that no row is stranded where the law has nothing."""
    c = c[rng.integers(len(c), size=2000)]
    x = mixture.draw(law, rng.random(len(c)), rng.normal(size=(len(c), law.mean.shape[1])), c)
    spread = Draws(x[:, None], c).spread
    broad = starts(rng, x, 0 * c, spread, [1])._replace(covariance=4 * spread[None])
    both = mixture.join([law, broad])
    share = np.r_[(1 - _BROAD_SHARE) * law.share / law.share.sum(), _BROAD_SHARE]
    return mixture.members(both, share)


def _score(evidence: Evidence, law: Mixture, weight: np.ndarray) -> float:
    wide = mixture.padded(law, FOLDS * sum(STAGES[0]), FOLDS * len(STAGES[0]))
    each = logsumexp(log_likelihoods(evidence, wide, len(weight)), b=wide.share, axis=1)
    return float(weight @ each / weight.sum())


def _reweighted(rng: np.random.Generator, evidence: Particles, law: Mixture) -> np.ndarray:
    x, log_reference, c = map(np.asarray, evidence[:3])
    levels = softmax(particles.log_densities(law, x, c) - log_reference, axis=1).cumsum(axis=1)
    u = (np.arange(x.shape[1]) + rng.random((len(x), 1))) / x.shape[1]
    picks = (u[..., None] > levels[:, None, :-1]).sum(axis=2)
    return np.take_along_axis(x, picks[..., None], axis=1)


def monte_carlo_em(
    rng: np.random.Generator,
    likelihood: Likelihood,
    sample: TrainingRows,
    scaling: Scaling,
    law: Mixture,
    most: int,
    selects: bool = False,
    is_last: bool = True,
    earlier: np.ndarray | None = None,
) -> Fit:
    """Until held-out rows stop gaining. Only a last run tries the larger sizes."""
    _, c, weight = sample
    evidence = None
    for _ in range(most):
        reference = _widened(rng, law, c)
        earlier = earlier if evidence is None else _reweighted(rng, evidence, reference)
        x = particles.posterior(rng, likelihood, reference, scaling.box, c, earlier, even=True)
        selection = (
            particles.selection(rng, likelihood, reference, scaling.box, c) if selects else None
        )
        evidence = Particles(x, particles.log_densities(reference, x, c), c, scaling.box, selection)
        draws = Draws(np.take_along_axis(x, rng.random(x.shape[:2]).argsort(1)[..., None], 1), c)
        choice = cross_validate(rng, evidence, draws, weight, len(STAGES) if is_last else 1)
        best = weight @ choice.best_scores(weight) / weight.sum()
        gain, law = best - _score(evidence, law, weight), choice.sketch
        _LOG.debug("A round chose %s components, and gained %.4f.", choice.sizes, gain)
        if gain < _SETTLED:
            break
    assert evidence is not None
    choice = with_warped(rng, evidence, draws, weight, choice) if is_last else choice
    return Fit(scaling, choice, sample, evidence, draws)
