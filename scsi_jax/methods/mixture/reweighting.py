"""The law as the simulation's own, smoothly reweighted: parametric unfolding from stored pairs.

A generator's spectrum usually has the right fine structure, and is off by a smooth factor
``exp(h(x))``. A few numbers then do the work of a whole mixture, and the pairs themselves give the
likelihood, so no emulator's error enters. The rows are counted in cells of ``y``, and ``h`` is a
polynomial of ``x`` or of its ranks, whose degree Akaike's criterion weighs.
"""

import itertools
import logging
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy.special import logsumexp, ndtri, softmax

from scsi_jax.methods.mixture import mixture
from scsi_jax.methods.mixture.initialisation import Draws, starts
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import Scaling, Signals, TrainingRows, effective, take
from scsi_jax.methods.mixture.simulations import Pairs
from scsi_jax.methods.mixture.stored_pairs import in_cells

_LOG = logging.getLogger(__name__)
_DEGREES = 6, 3, 2  # the highest of ``h``, by the number of columns
_FARTHEST = 8  # standard units, beyond which ``h`` levels off
_MOST_PAIRS, _FOR_A_CELL = 60_000, 100
# The reweighted pairs must count as so many, and as this share of the rows, or their luck leads.
_FEWEST_EFFECTIVE, _LEAST_SHARE = 1000, 0.1
_COMPONENTS, _EM_STEPS, _FOR_A_COMPONENT = 24, 40, 100  # the last in pairs, for each column
# The nats that the free law may gain, since it was fitted to these very rows with more numbers.
_LEEWAY = 6.0

Weights = Float[np.ndarray, " pair"]


class _Cells(NamedTuple):
    """The cell of each pair, or -1 if it was missed, and the rows in each cell.

    The counts are scaled down, so that their noise includes that of the pairs.
    """

    of_pairs: Int[np.ndarray, " pair"]
    counts: Float[np.ndarray, " cell"]

    def log_likelihood(self, weight: Weights) -> tuple[float, Weights]:
        """Of the counts under pairs with these weights, and its gradient in their logarithms."""
        sums = np.bincount(self.of_pairs + 1, weight, len(self.counts) + 1)[1:] + 1e-300
        pull = np.r_[self.counts / sums - self.counts.sum() / sums.sum(), 0]
        return float(self.counts @ np.log(sums / sums.sum())), weight * pull[self.of_pairs]


def _cells(pairs: Pairs, sample: TrainingRows) -> _Cells:
    detected = int(pairs.detected.sum())
    wanted = min(detected, len(sample.weight)) // _FOR_A_CELL
    of_pairs, of_rows, count = in_cells(pairs, sample.rows.y, wanted)
    rows = effective(sample.weight)
    counts = np.bincount(of_rows, sample.weight / sample.weight.sum(), count)
    return _Cells(of_pairs, counts * rows / (1 + rows / detected))


def _reweighted(cells: _Cells, x: Signals, prior: Weights) -> Weights:
    """The likeliest weights for each degree and scale of ``x``, averaged by Akaike's weights."""
    order = np.argsort(x, axis=0)
    levels = (np.cumsum(prior[order], axis=0) - prior[order] / 2) / prior.sum()
    np.put_along_axis(u := np.empty_like(x), order, levels, axis=0)
    found = [(cells.log_likelihood(prior)[0], prior)]
    scales = 2 * u - 1, ndtri(u).clip(-4, 4) / 2, np.tanh(x / _FARTHEST) * _FARTHEST / 3
    for z, degree in itertools.product(scales, range(1, _DEGREES[x.shape[1] - 1] + 1)):
        terms = (
            c for k in range(degree) for c in itertools.combinations_with_replacement(z.T, k + 1)
        )
        features = np.array([np.prod(term, axis=0) for term in terms])

        def loss(a: np.ndarray, features: np.ndarray = features) -> tuple[float, np.ndarray]:
            fit, gradient = cells.log_likelihood(prior * softmax(a @ features))
            return a @ a / 8 - fit, a / 4 - features @ gradient  # a prior of std 2

        best = scipy.optimize.minimize(
            loss, np.zeros(len(features)), jac=True, method="BFGS", tol=0.01
        )
        found.append((-best.fun - len(features), prior * softmax(best.x @ features)))
    scores, weights = map(np.array, zip(*found, strict=True))
    return softmax(scores) @ (weights / weights.sum(axis=1, keepdims=True))


def _log_terms(law: Mixture, x: Signals) -> Float[np.ndarray, "k pair"]:
    whiten = np.linalg.inv(np.linalg.cholesky(law.covariance))
    z = whiten @ x.T - whiten @ law.mean[..., None]
    log_scale = np.log(np.diagonal(whiten, axis1=1, axis2=2)).sum(axis=1) + law.logit
    return log_scale[:, None] - (z**2).sum(axis=1) / 2 - x.shape[1] * np.log(2 * np.pi) / 2


def _density(rng: np.random.Generator, x: Signals, weight: Weights) -> Mixture:
    """A mixture for weighted points, by EM from k-means."""
    weight, count = weight / weight.sum(), effective(weight)
    size = int(np.clip(count // (_FOR_A_COMPONENT * x.shape[1]), 1, _COMPONENTS))
    some = Draws(rng.choice(x, 3000, p=weight)[:, None], np.zeros((3000, 0)))
    law, spread = starts(rng, some.x[:, 0], some.c, some.spread, [size]), some.spread
    for _ in range(_EM_STEPS):
        share = softmax(_log_terms(law, x), axis=0) * weight
        mass = share.sum(axis=1) + 1e-12
        mean = share @ x / mass[:, None]
        offset = x.T - mean[..., None]
        scatter = (share[:, None] * offset) @ offset.mT + spread / (count * size)
        covariance = scatter / (mass + 1 / count)[:, None, None]
        law = law._replace(logit=np.log(mass), mean=mean, covariance=covariance)
    return Mixture(*(np.asarray(part, np.float32) for part in law))


def reweighted_law(
    rng: np.random.Generator,
    pairs: Pairs,
    prior: Weights | None,
    sample: TrainingRows,
    scaling: Scaling,
    free: Mixture,
) -> Mixture | None:
    """That law in standard units, unless the rows prefer the ``free`` one, or the pairs are few.

    Args:
        prior: The pairs' own weights, which with their ``x`` make the simulation's law.
    """
    if pairs.x.shape[1] > len(_DEGREES) or sample.c.shape[1] or np.isnan(sample.rows.y).any():
        return None
    kept = np.sort(rng.permutation(np.flatnonzero(scaling.holds(pairs.x)))[:_MOST_PAIRS])
    pairs, prior = take(pairs, kept), np.ones(len(kept)) if prior is None else prior[kept]
    if pairs.detected.sum() < _FEWEST_EFFECTIVE:
        return None
    x, cells = scaling.standard(pairs.x), _cells(pairs, sample)
    weight = _reweighted(cells, x, prior)
    if effective(weight) < max(_FEWEST_EFFECTIVE, _LEAST_SHARE * effective(sample.weight)):
        return None
    law = _density(rng, x, weight)
    log_free = mixture.log_densities(free, x[:, None].astype(np.float32), np.zeros((len(x), 0)))
    log_ratio = (log_free[:, 0] - logsumexp(_log_terms(law, x), axis=0)).clip(-5, 5)
    gains = [cells.log_likelihood(weight * np.exp(t * log_ratio))[0] for t in (0, 0.5, 1)]
    _LOG.debug(
        "The free law gains %s nats on the reweighted simulation.", np.subtract(gains, gains[0])
    )
    return law if max(gains) - gains[0] < _LEEWAY else None
