"""How much of a fitted law's shape the rows decide, by a Laplace approximation around it.

Tilt the law by ``1 + h``, where ``h = Σ_k a_k √2 cos(kπu)`` and ``u`` is the rank of ``x`` along a
direction. A row's score for ``a`` is the posterior mean of those cosines, and the rows' Fisher
information ``I`` is the sum of its outer products. Under a prior of precision ``P``, the tilt has
the covariance ``C = (I + P)⁻¹``, and ``tr(C I)`` counts the numbers that the rows decide. The part
``C I C`` is the luck of the rows, which a bootstrap shows. The rest, ``C P C``, is what the start
and the smoothing have settled in place of the data.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float
from scipy.linalg import eigh
from scipy.special import softmax

from scsi_jax.diagnostics.blind_directions import along
from scsi_jax.diagnostics.verdict import Undecided
from scsi_jax.methods.mixture import mixture
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.rows import Signals, TrainingRows, effective, generator, in_blocks

_POOL = 512, 2048, 2048  # draws of the law, by its columns. With more, they would be too sparse.
_ROWS, _BINS, _MODES = 512, 128, 4  # the last are those of ``C P C`` that widen an interval
_WAVES = np.arange(1, 13)  # ``a_k`` has a prior std of 1 / k, as in a density with a step
# The numbers that must be decided: a centre, a width and some of a shape. Less is asked of a
# combination of columns, whose shape is seldom wanted.
_FOR_A_COLUMN, _FOR_A_COMBINATION, _FOR_ANYTHING = 3.3, 2.7, 1.0
# A peak: half of the law within so many stds, which for a Gaussian would be 1.35. Its width is open
# if narrowing it fivefold costs under so many nats.
_PEAK, _NARROWING, _AFFORDABLE = 0.7, 5, 4.0
# A mode: over this share of the law, beside a valley so many times as sparse over so many bins.
_LEAST_MODE, _VALLEY, _SMOOTHING = 0.2, 1.5, 7
_SLIGHT = 0.025  # A law that would move by fewer stds is as good as decided.
_REMEDY = (
    "Other laws fit as well, and this one rests on its start and its smoothing there. See the "
    "range with replicas=20, or settle it with bounds, better measurements or clean examples."
)

_log_likelihood = jax.jit(lambda rows, x: rows.log_likelihood(x))


class Tilts(NamedTuple):
    """Changes of a law, each of one standard deviation, that the rows can hardly see.

    Attributes:
        direction: Each reweights the law by its rank along this,
        weight: with these factors for equal bins of the rank.
    """

    direction: Float[np.ndarray, "tilt d"]
    weight: Float[np.ndarray, "tilt bin"]

    def applied(self, x: Signals) -> Iterator[Signals]:
        """A sample of the law, systematically resampled under each."""
        u = (np.arange(len(x)) + 0.5) / len(x)
        for direction, weight in zip(*self, strict=True):
            order = np.argsort(x @ direction, kind="stable")
            levels = np.cumsum(weight[(u * len(weight)).astype(int)])
            yield generator(0).permutation(x[order[np.searchsorted(levels, u * levels[-1])]])


def _posteriors(law: FittedMixture, sample: TrainingRows) -> tuple[Signals, np.ndarray]:
    """Draws of the law, and the score of some rows for the weight of each draw.

    The scores are scaled so that their outer products add up to the information of all the rows.
    """
    rng, count = generator(0, 5), effective(sample.weight)
    x = law.sample(rng, _POOL[len(law.scaling.shift) - 1], even=True)
    rows, c, weight = sample._replace(weight=abs(sample.weight)).thinned(rng, _ROWS)
    pool, target = law.scaling.standard(x).astype(np.float32)[None], law.target(rows, c)
    fit = in_blocks(lambda block: _log_likelihood(target.rows.take(block), pool), np.arange(len(c)))
    prior = np.zeros((1, len(x)))
    if c.shape[1]:  # The draws are of all covariates together.
        prior = mixture.log_densities(law.mixture, np.repeat(pool, len(c), axis=0), c)
        prior = np.log(softmax(prior.astype(float), axis=0) + 1e-300)
    scores = softmax(np.nan_to_num(fit, nan=-1e30) + prior, axis=1) - softmax(prior, axis=1)
    scores -= np.average(scores, axis=0, weights=weight)
    return x, scores * np.sqrt(count * weight / weight.sum())[:, None]


def _directions(x: Signals, scores: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """Each column and the combination that the rows say least about, with what is asked of it."""
    yield from ((column, _FOR_A_COLUMN) for column in np.eye(x.shape[1]))
    if x.shape[1] > 1:
        means = scores @ (standard := (x - x.mean(axis=0)) / x.std(axis=0))
        spread = np.cov(standard.T) + 1e-9 * np.eye(x.shape[1])
        yield eigh(means.T @ means, spread)[1][:, 0] / x.std(axis=0), _FOR_A_COMBINATION


def _open_modes(scores: Float[np.ndarray, "n bin"]) -> tuple[float, Float[np.ndarray, "mode bin"]]:
    """How many numbers the rows decide, and the main tilts that they leave open."""
    cosines = 2**0.5 * np.cos(np.pi * _WAVES * (np.arange(_BINS)[:, None] + 0.5) / _BINS)
    information, prior = (each := scores @ cosines).T @ each, np.diag(_WAVES**2.0)
    covariance = np.linalg.inv(information + prior)
    variances, modes = np.linalg.eigh(covariance @ prior @ covariance)
    tilts = (cosines @ (modes * np.sqrt(abs(variances)))[:, -_MODES:]).T
    return float(np.trace(covariance @ information)), np.maximum(1 + tilts, 0)


def _peaks(places: Float[np.ndarray, " bin"], std: float) -> Iterator[np.ndarray]:
    """The bins of a narrow half of the law, and the middle of each mode between deep valleys."""
    half = _BINS // 2
    if (widths := places[half:] - places[:-half]).min() < _PEAK * std:
        yield widths.argmin() + np.arange(half)
    sparseness = np.log(scipy.ndimage.uniform_filter1d(np.gradient(places), _SMOOTHING) + 1e-300)
    if len(valleys := scipy.signal.find_peaks(sparseness, prominence=np.log(_VALLEY))[0]):
        for mode in np.split(np.arange(_BINS), valleys):
            if len(mode) > _LEAST_MODE * _BINS:
                yield mode[len(mode) // 10 : -(len(mode) // 10)]


def _open_peak(
    z: Float[np.ndarray, "bin draw"], scores: Float[np.ndarray, "n bin"]
) -> tuple[float, Float[np.ndarray, " bin"]] | None:
    """The place of a peak that could be far narrower, and the tilt that makes it so."""
    places = z.mean(axis=1)
    for peak in _peaks(places, z.std()):
        offsets, weight = abs(places[peak] - places[peak].mean()), np.ones(_BINS)
        core = peak[np.argsort(offsets)[: len(peak) // _NARROWING]]
        weight[peak], weight[core] = 0, len(peak) / len(core)
        is_noticeable = offsets.sum() / _BINS > _SLIGHT * z.std()
        if is_noticeable and np.sum((scores @ weight) ** 2) / 2 < _AFFORDABLE:
            return float(places[core].mean()), weight
    return None


def undecided(
    law: FittedMixture, sample: TrainingRows, names: list[str]
) -> tuple[list[Undecided], Tilts | None]:
    """The features of a law of up to three columns that its rows leave open, with their tilts."""
    if len(names) > len(_POOL):
        return [], None
    found: list[Undecided] = []
    (x, scores), tilts = _posteriors(law, sample), []
    for direction, needed in _directions(x, scores):
        order = np.argsort(z := x @ direction).reshape(_BINS, -1)
        binned, name = scores[:, order].sum(axis=2), along(direction * x.std(axis=0), names)
        decided, weights = _open_modes(binned)
        is_column = needed == _FOR_A_COLUMN
        if decided < _FOR_ANYTHING:
            note = Undecided(f"the law of {name}", f"a row says almost nothing about it. {_REMEDY}")
        elif decided < needed:
            reason = f"the rows fix only about {decided:.0f} numbers of it, such as its mean."
            note = Undecided(f"the shape of the law of {name}", f"{reason} {_REMEDY}")
        elif is_column and (peak := _open_peak(z[order], binned)):
            feature = f"the width of the peak of {name} near {peak[0]:.2g}"
            note, weights = Undecided(feature, f"the noise hides it. {_REMEDY}"), peak[1][None]
        else:
            continue
        if is_column or not found:  # A combination would only repeat what its columns have said.
            found.append(note)
            tilts += [(direction, weight) for weight in weights]
    return found, Tilts(*map(np.array, zip(*tilts, strict=True))) if tilts else None
