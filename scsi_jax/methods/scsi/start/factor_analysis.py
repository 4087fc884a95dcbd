"""Factor analysis behind a linearised simulator, by EM.

    u = mean + loadings @ a + thickness · ε,    a, ε ~ N(0, I)
    φ(y) ≈ b_s + J_s u + V n + noise

The mean and the loadings have a `Smoothness` for their prior, which is learnt with them. Only the
factors that stand above sampling noise are kept.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import linalg

from scsi_jax.methods.scsi.start.features import Rows
from scsi_jax.methods.scsi.start.linearisation import Linearisation, leading_axes
from scsi_jax.methods.scsi.start.slopes import MOST_DENSE, dense, squared
from scsi_jax.methods.scsi.start.smoothness import Smoothness
from scsi_jax.spaces.shapes import Shape

_ROUNDS, _CG_STEPS = 12, 8
_SLACK = 2.0  # A prior of the estimate's own power would shrink weak factors until they vanish.
_SLOPE_ERROR = 0.3  # the share of a simulation's variance that the slopes typically leave
NOISE_STRENGTH = 4.5  # times values over rows: a weaker direction costs more than it gains
_THINNEST = 0.03  # the least variance of a value, as a share of that of a typical value's noise


class Factors(NamedTuple):
    """A Gaussian law of low rank, with some variance of its own for each value."""

    mean: Float[np.ndarray, " signal"]
    loadings: Float[np.ndarray, "signal factors"]
    variance: Float[np.ndarray, " signal"]

    @property
    def spread(self) -> Float[np.ndarray, " signal"]:
        return np.sqrt((self.loadings**2).sum(axis=1) + self.variance)


class _Stratum(NamedTuple):
    """``weight`` has one row, unless gaps or marks set the rows apart."""

    slopes: Any
    gaps: Float[np.ndarray, "n observed"]
    noise: Float[np.ndarray, "#n observed"]

    def weight(self, variance: np.ndarray) -> Float[np.ndarray, "#n observed"]:
        return 1 / (self.noise + (squared(self.slopes) @ variance).astype("f"))


class _Expected(NamedTuple):
    """The sums over a stratum of an E step. ``ã`` is 1, the factors, and the shared noise."""

    second: Float[np.ndarray, "#observed k k"]  # Σ w ã ãᵀ, without w if the rows share it
    weight: Float[np.ndarray, " observed"]  # that w, or 1
    cross: Float[np.ndarray, "observed k"]  # Σ w φ ã
    scores: Float[np.ndarray, "n k-1"]
    covariance: Float[np.ndarray, "k-1 k-1"]  # summed
    excess: Float[np.ndarray, " observed"]  # twice the score of each value's variance
    information: Float[np.ndarray, " observed"]

    def times(self, columns: np.ndarray) -> np.ndarray:
        if len(self.second) == 1:
            return self.weight[:, None] * (columns @ self.second[0])
        return (columns[:, None].astype("f") @ self.second)[:, 0]


def _strata(linear: Linearisation, real: Rows) -> list[_Stratum]:
    features, found = linear.features, []
    stratum, seen = features.stratum(real), features.seen(real)
    noise, values = np.where(seen, linear.variance(real), np.inf), features.values(real)
    is_alike = seen.all() and not real.marks.size
    for each in np.unique(stratum):
        rows = np.flatnonzero(stratum == each)
        gaps = values[rows] - linear.offset[each]
        found.append(_Stratum(linear.slopes[each], gaps, noise[rows[:1] if is_alike else rows]))
    return found


def _expect(stratum: _Stratum, law: Factors, shared: np.ndarray) -> _Expected:
    response = np.concatenate([stratum.slopes @ law.loadings, shared], axis=1).astype("f")
    gaps, weight = (
        stratum.gaps - (stratum.slopes @ law.mean).astype("f"),
        stratum.weight(law.variance),
    )
    (count, size), rank = gaps.shape, response.shape[1]
    pairs = (response[:, :, None] * response[:, None]).reshape(size, -1)
    covariance = np.linalg.inv(
        np.eye(rank) + (weight @ pairs).reshape(len(weight), rank, rank)
    ).astype("f")
    natural = (weight * gaps) @ response
    scores = natural @ covariance[0] if len(weight) == 1 else (natural[:, None] @ covariance)[:, 0]
    full, repeats = np.concatenate([np.ones((count, 1), "f"), scores], axis=1), count // len(weight)
    padded = np.pad(covariance, [(0, 0), (1, 0), (1, 0)])
    if len(weight) == 1:
        second, outer = full.T @ full + count * padded, weight[0]
    else:
        each = (padded + full[:, :, None] * full[:, None]).reshape(count, -1)
        second, outer = (weight.T @ each).reshape(size, rank + 1, rank + 1), np.ones(size)
    precision = weight - weight**2 * (covariance.reshape(len(weight), -1) @ pairs.T)
    left = weight * (gaps - scores @ response.T)
    return _Expected(
        second,
        outer,
        (weight * stratum.gaps).T @ full,
        scores,
        repeats * covariance.sum(axis=0),
        (left**2).sum(axis=0) - repeats * precision.sum(axis=0),
        repeats * (precision**2).sum(axis=0),
    )


def _information(strata: list[_Stratum], variance: np.ndarray) -> Any:
    """The mean of ``Jᵀ W J``: only its diagonal, if that is all or the rest is too large."""
    count = sum(len(s.gaps) for s in strata)
    total: Any = 0
    for s in strata:
        weight = s.weight(variance).mean(axis=0) * len(s.gaps) / count
        total = total + s.slopes.T @ (sparse.diags_array(weight) @ s.slopes)
    diagonal = total.diagonal()
    is_diagonal = squared(total).sum() < 1.01 * (diagonal**2).sum()
    is_large = sparse.issparse(total) and len(diagonal) ** 2 > MOST_DENSE
    return diagonal if is_diagonal or is_large else dense(total)


def _marginal(strata: list[_Stratum], variance: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """`_information`, less what the shared noise hides (Woodbury's identity)."""
    information, count = _information(strata, variance), sum(len(s.gaps) for s in strata)
    if not shared.size:
        return information
    hidden = []
    for s in strata:
        weighted = s.weight(variance).mean(axis=0)[:, None] * shared
        root = _power(shared.T @ weighted, -0.5, floor=1)
        hidden.append(s.slopes.T @ weighted @ root * math.sqrt(len(s.gaps) / count))
    whole = np.diag(information) if information.ndim == 1 else information
    return whole - np.hstack(hidden) @ np.hstack(hidden).T


def _diagonalised(information: np.ndarray, prior: Smoothness) -> tuple[np.ndarray, Any]:
    """``λ`` and ``B``, with the prior's covariance ``B Bᵀ``, and ``Bᵀ information B ≈ diag λ``."""
    size, power = len(information), prior.power.ravel()
    if prior.is_flat and information.ndim == 1:
        return information, sparse.eye_array(size)
    if information.ndim == 1 and size**2 > MOST_DENSE:
        return information.mean() * power, linalg.LinearOperator(
            (size, size),
            matvec=None,
            matmat=lambda columns: prior.cosines(columns.T * power**0.5, inverse=True).T,
            rmatmat=lambda columns: (prior.cosines(columns.T) * power**0.5).T,
            dtype=float,
        )
    root = prior.times(np.eye(size), 0.5)
    whole = np.diag(information) if information.ndim == 1 else information
    values, vectors = np.linalg.eigh(root @ whole @ root)
    return values.clip(0), root @ vectors


def _maximise(
    strata: list[_Stratum],
    sums: list[_Expected],
    law: Factors,
    shared: np.ndarray,
    prior: Smoothness,
    basis: tuple[np.ndarray, Any],
    reference: np.ndarray,
    slack: float,
) -> Factors:
    """Conjugate gradients on the normal equations of the mean and the loadings."""
    (values, vectors), count = basis, sum(len(s.gaps) for s in strata)
    columns = np.column_stack([law.mean - reference, law.loadings])
    width, level = columns.shape[1], columns[:, 0].mean()
    columns[:, 0] -= level
    sizes = slack * (columns**2).mean(axis=0) + 1e-12
    sizes[0] = max(sizes)

    def through(change: np.ndarray, rest: np.ndarray, cross: float) -> Any:
        return sum(
            s.slopes.T
            @ (e.times(np.hstack([s.slopes @ change, rest])) - cross * e.cross)[:, :width]
            for s, e in zip(strata, sums, strict=True)
        )

    def normal(change: np.ndarray) -> np.ndarray:
        change = change.reshape(-1, width)
        return (through(change, 0 * shared, 0) + prior.times(change.T, -1).T / sizes).ravel()

    def precondition(pull: np.ndarray) -> np.ndarray:
        along = vectors.T @ pull.reshape(-1, width)
        return (vectors @ (along / (count * values[:, None] + 1 / sizes))).ravel()

    now = np.column_stack([law.mean, law.loadings])
    pull = -through(now, shared, 1) - prior.times(columns.T, -1).T / sizes
    matrix, inverse = (
        linalg.LinearOperator((pull.size,) * 2, f, dtype=float) for f in (normal, precondition)
    )
    now += linalg.cg(matrix, pull.ravel(), M=inverse, rtol=1e-2, maxiter=_CG_STEPS)[0].reshape(
        -1, width
    )
    return law._replace(mean=now[:, 0], loadings=now[:, 1:])


def _power(matrix: np.ndarray, exponent: float, floor: float = 0.0) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * (values.clip(0) + floor) ** exponent @ vectors.T


def _rescaled(law: Factors, sums: list[_Expected]) -> Factors:
    """Stretch the factors by the transport from the expected law of their scores to the real one.

    EM alone would change the variance of a weak factor far more slowly.
    """
    rank, scores = law.loadings.shape[1], np.concatenate([e.scores for e in sums])
    scores = scores[:, :rank]
    lost = np.sum([e.covariance[:rank, :rank] for e in sums], axis=0) / len(scores)
    floor = 1e-3 * np.eye(rank)
    expected, found = np.eye(rank) - lost + floor, scores.T @ scores / len(scores) + floor
    root, inverse = _power(expected, 0.5), _power(expected, -0.5)
    return law._replace(
        loadings=law.loadings @ inverse @ _power(root @ found @ root, 0.5) @ inverse
    )


def _variance(
    strata: list[_Stratum], sums: list[_Expected], law: Factors, least: Any
) -> np.ndarray:
    """Fisher scoring for a common variance, and for each value's own where that stands out."""
    score = information = np.zeros(())
    for s, e in zip(strata, sums, strict=True):
        squares = squared(s.slopes)
        score = score + squares.T @ e.excess
        information = information + squares.T @ (e.information * np.ravel(squares.sum(axis=1)))
    information = information / 2 + 1e-12
    own = law.variance + score / 2 / information
    common = max(np.median(own), 0)
    spread = max(np.median((own - common) ** 2 / 0.455 - 1 / information), common**2 / 4)
    return np.maximum(common + (own - common) * spread / (spread + 1 / information), least)


def _spectral(
    strata: list[_Stratum], law: Factors, shared: np.ndarray, information: np.ndarray, most: int
) -> np.ndarray:
    """First loadings, from the principal components of the whitened back-projections.

    Shared noise is taken out first. EM would be slow to give it back, once a factor had taken it.
    """

    def own(s: _Stratum) -> np.ndarray:
        return s.gaps - _expect(s, law, shared).scores @ shared.T if shared.size else s.gaps

    each = [(s.weight(law.variance) * own(s)) @ s.slopes for s in strata]
    pulls = np.concatenate([pull - pull.mean(axis=0) for pull in each])
    typical = np.median(information if information.ndim == 1 else information.diagonal())
    floor = min(0.05 * typical, 0.01) + 1e-9  # or noise would fill the directions that are blind
    if information.ndim == 1:
        whiten = sparse.diags_array((information + floor) ** -0.5)
    else:
        whiten = _power(information, -0.5, floor)
    values, axes = leading_axes((pulls @ whiten).astype("f"), most)
    noise = math.sqrt(pulls.shape[1] / len(pulls))
    count = int(np.sum(values > (1 + noise) ** 2)) + 2
    return whiten @ (axes * np.sqrt(np.maximum(values - 1, noise)))[:, :count]


def _seen(information: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    return information[:, None] * loadings if information.ndim == 1 else information @ loadings


def _weakest(ratio: float) -> float:
    """The least strength of a factor that is kept, at this ratio of values to rows.

    Below ``√ratio`` no factor can be told from sampling noise, which makes false ones of up to
    ``2 √ratio + ratio``. While the rows are many, those do little harm.
    """
    return max(math.sqrt(ratio), NOISE_STRENGTH * ratio)


def _significant(law: Factors, information: np.ndarray, count: int, dimension: float) -> Factors:
    """The principal factors that are not too weak."""
    loadings = law.loadings
    seen = _seen(information, loadings)
    strengths, turn = np.linalg.eigh(loadings.T @ seen)
    strengths, loadings = strengths[::-1], (loadings @ turn)[:, ::-1]
    return law._replace(
        loadings=loadings[:, : max(1, int(np.sum(strengths > _weakest(dimension / count))))]
    )


def analyse(
    linear: Linearisation,
    real: Rows,
    shape: Shape,
    reference: Float[np.ndarray, " signal"],
    most: int,
    simulations: int,
) -> tuple[Factors, Smoothness]:
    """The law of ``u``, which ``linear`` maps to features, with up to ``most`` factors.

    Args:
        reference: What the mean is shrunk to, but for a common level.
        simulations: How many measured the slopes. Their errors make blind directions seem seen,
            so the prior must count for more where many slopes rest on few simulations.
    """
    strata, size, count = _strata(linear, real), len(reference), len(real.y)
    information = _information(strata, np.zeros(size))
    typical = np.median(information if information.ndim == 1 else information.diagonal())
    least = _THINNEST / max(typical, 1)
    law = Factors(np.zeros(size), np.zeros((size, 0)), np.full(size, least))
    information = _marginal(strata, law.variance, linear.shared)
    law = law._replace(loadings=_spectral(strata, law, linear.shared, information, min(most, size)))
    slopes = np.mean([(each != 0).sum() / each.shape[0] for each in linear.slopes])
    slack = _SLACK / (1 + _SLOPE_ERROR * float(slopes) * count / simulations)
    for i in range(_ROUNDS):
        if i % 3 == 0:
            information, gap = _information(strata, law.variance), law.mean - reference
            rows = np.vstack([gap - gap.mean(), law.loadings.T])
            # The first loadings hold noise where the instrument is blind, which it would confirm.
            prior = Smoothness.of(rows if i else _seen(information, law.loadings).T, shape)
            basis = _diagonalised(information, prior)
        sums = [_expect(s, law, linear.shared) for s in strata]
        variance = _variance(strata, sums, law, least)
        law = _rescaled(
            _maximise(strata, sums, law, linear.shared, prior, basis, reference, slack), sums
        )
        law = law._replace(variance=variance)
    # The directions in which the data, and not the prior, decide a typical factor.
    free = np.sum(1 - 1 / (1 + count * basis[0] * np.median((law.loadings**2).mean(axis=0))))
    return _significant(law, _marginal(strata, law.variance, linear.shared), count, free), prior
