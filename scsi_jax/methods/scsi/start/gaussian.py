"""The Gaussian start: a law of low rank for ``x``, and the simulator linearised around it.

Its posterior places an observation in the space of the signal, whatever the simulator is.
"""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from scsi_jax.channels.prober import Prober
from scsi_jax.channels.simulators.user_code import cannot_select, source_of
from scsi_jax.core.batch import Batch
from scsi_jax.methods.scsi.start.factor_analysis import Factors, analyse
from scsi_jax.methods.scsi.start.features import Features, Rows, measure_features
from scsi_jax.methods.scsi.start.linearisation import (
    Linearisation,
    above_the_rest,
    leading_axes,
    linearise,
)
from scsi_jax.methods.scsi.start.location import REACH, Box, locate, mismatch
from scsi_jax.methods.scsi.start.slopes import compact
from scsi_jax.methods.scsi.start.smoothness import Smoothness
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.units import Units, filled
from scsi_jax.store.storage import Archive

_LOG = logging.getLogger(__name__)
_KINDS, _BINS = 32, 8  # strata, for facts with few values and for any others
_LOCATING_ROUNDS, _LOCATING, _ROUGH, _FINE = 12, 2048, 4096, 12288  # the last three: simulations
_ROUGH_ROUNDS = 5
_STRAYS = 0.005  # Rough rounds end once a smaller share of the values is out of reach.
_MOST_SIMULATED_VALUES = 2**25  # at once, which bounds the memory
_FEWEST_DETECTED = 32
_LEAST_VARIANCE, _LEAST_SHARE = 1e-5, 2e-4  # of any direction; of a factor in the total
_KNEES = 1, 3, 100
_UNEVEN = 4  # the most by which a value's own variance may exceed the typical one
_WIDENING = 4  # of each value's own variance. Training narrows a law far faster than it widens one.


class Gaussian(NamedTuple):
    """``u = loadings @ a + √variance · ε``, in standard units. ``ε`` is as smooth as is given."""

    loadings: Float[np.ndarray, "signal factors"]
    variance: Float[np.ndarray, " signal"]
    smoothness: Smoothness
    linear: Linearisation | None = None

    def state(self) -> Archive:
        arrays = {"loadings": self.loadings, "variance": self.variance}
        state = Archive({}, arrays | self.smoothness._asdict())
        if self.linear is None:
            return state
        features, offset, slopes, shared, noise = self.linear
        stacked = sparse.vstack([sparse.csr_array(each) for each in slopes], format="csr")
        arrays = {"slopes": stacked.data, "columns": stacked.indices, "starts": stacked.indptr}
        arrays |= {"offset": offset, "shared": shared, "noise": noise}
        return state.holding("linear", Archive({}, arrays | features._asdict()))

    @classmethod
    def from_state(cls, state: Archive) -> "Gaussian":
        arrays = state.arrays
        law = cls(arrays["loadings"], arrays["variance"], Smoothness(arrays["power"]))
        if not (inner := state.inner("linear")):
            return law
        arrays, (strata, size) = inner.arrays, inner.arrays["offset"].shape
        parts = arrays["slopes"], arrays["columns"], arrays["starts"]
        stacked = sparse.csr_array(parts, (strata * size, len(law.variance)))
        slopes = [compact(stacked[i * size : (i + 1) * size]) for i in range(strata)]
        features = Features(*(arrays[name] for name in Features._fields))
        linear = features, arrays["offset"], slopes, arrays["shared"], arrays["noise"]
        return law._replace(linear=Linearisation(*linear))


class UnseenError(Exception):
    """The simulator has no linear response that could be measured."""

    def __str__(self) -> str:
        return "The simulator's output was not seen to rise or fall with any value of x."


class Trials(NamedTuple):
    """Simulations of independent Gaussian signals, under the facts of real rows."""

    prober: Prober
    schema: Schema
    shape: Shape
    bounds: Bounds | None
    y_units: Units

    @property
    def box(self) -> Box:
        sides = self.bounds or (-np.inf, np.inf)
        return Box(*(np.broadcast_to(side, self.shape).ravel() for side in sides))

    def rows(self, batch: Batch) -> Rows:
        return Rows.of(batch, self.y_units.standardise(batch.y))

    def affordable(self, wanted: int, share: float) -> int:
        """Up to a ``share`` of the simulations that are left."""
        size = max(math.prod(self.shape), math.prod(self.schema.shape))
        most = max(_MOST_SIMULATED_VALUES // size, _LOCATING // 2)
        return int(min(wanted, share * self.prober.left, most))

    def simulate(self, law: Units, count: int) -> tuple[Float[np.ndarray, "n signal"], Rows]:
        prober = self.prober
        z = prober.rng.standard_normal((count, len(law.shift)), "f")
        x = law.unstandardise(z).clip(*self.box).reshape(count, *self.shape)
        is_kept, made = self.through(x, prober.rng.integers(2**31, size=count))
        return z[is_kept], made

    def through(
        self, x: Float[np.ndarray, "n *signal"], index: Int[np.ndarray, " n"]
    ) -> tuple[Bool[np.ndarray, " n"], Rows]:
        """Which signals were simulated, under the facts of these rows, and their simulations."""
        prober = self.prober
        found = prober(x, rows=index)
        if np.any(~found.detected & ~found.failed):
            raise cannot_select(source_of(prober.channel))
        if found.detected.sum() < _FEWEST_DETECTED:
            raise UnseenError
        made = self.schema.labelled(Batch(found.y, found.mask, found.latents))
        made = made._replace(known=prober.known_of(index)).rows(found.detected)
        return found.detected, self.rows(made)


def _first_law(trials: Trials, y: np.ndarray, real: Rows, features: Features) -> Units:
    """The middle of any bounds, or what ``y`` suggests: whichever is simulated the more like it."""
    (low, high), size = trials.box, math.prod(trials.shape)
    level = Units(np.full(size, np.nanmean(y)), np.full(size, np.nanstd(y) or 1.0))
    laws = [Units(np.zeros(size), np.ones(size)), level]
    if np.isfinite(high - low).all():
        laws = [Units((low + high) / 2, (high - low) / 16)]
    if y.shape[1:] == trials.shape:
        y = filled(y).reshape(len(y), -1)
        laws.append(Units(y.mean(axis=0), np.where(y.std(axis=0) > 0, y.std(axis=0), level.scale)))
    laws = [Units(law.shift.clip(low, high), law.scale) for law in laws]
    count = trials.affordable(256, 0.02)

    def misfit(law: Units) -> float:
        try:
            return mismatch(features, real, trials.simulate(law, max(count, _FEWEST_DETECTED))[1])
        except UnseenError:
            return math.inf

    return min(laws, key=misfit) if len(laws) > 1 else laws[0]


def _linearised(
    trials: Trials, law: Units, scale: np.ndarray, count: int, earlier: Features | Linearisation
) -> Linearisation:
    """Around ``law``, in units of ``scale``. A first one picks the most informative features."""
    z, made = trials.simulate(law, count)
    if isinstance(earlier, Features):
        each = (linearise(z, made, earlier._replace(knee=np.array(knee, "f"))) for knee in _KNEES)
        earlier = max(each, key=lambda linear: linear.information)
    linear = linearise(z, made, earlier.features, earlier)
    if not linear.information:
        raise UnseenError
    stretch = sparse.diags_array((scale / law.scale).astype("f"))
    return linear._replace(slopes=[slopes @ stretch for slopes in linear.slopes])


def _common(spread: np.ndarray) -> np.ndarray:
    """One unit for all values, as far as their spreads allow. Errors are counted in it."""
    return np.clip(np.median(spread), spread / 3, spread * 3)


def _widened(law: Factors, scale: np.ndarray, shift: np.ndarray) -> Units:
    return Units(shift, scale * np.maximum(law.spread, np.median(law.spread) / 2))


def _within(law: Factors, reach: Float[np.ndarray, " signal"]) -> Factors:
    """A linearisation holds only near where it was measured, so no value may go further."""
    excess = np.maximum(law.spread / reach, 1)
    mean = law.mean.clip(-reach, reach)
    return Factors(mean, law.loadings / excess[:, None], law.variance / excess**2)


def _in_shape(shape: Shape, *moments: np.ndarray) -> Units:
    return Units(*(moment.reshape(shape) for moment in moments))


def from_observations(trials: Trials, sample: Batch, most: int) -> tuple[Units, Gaussian]:
    """The start for these real rows, with up to ``most`` factors, and its standard units.

    Raises:
        UnseenError: If the simulator does not respond to first order.
    """
    real = trials.rows(sample)
    features = measure_features(real, _KINDS, _BINS)
    law = first = _first_law(trials, sample.y, real, features)
    count = trials.affordable(_LOCATING, 0.5 / _LOCATING_ROUNDS)
    law, features = locate(
        trials.simulate, real, features, law, trials.box, _LOCATING_ROUNDS, count
    )
    scale = _common(law.scale)
    linear: Any = features
    is_near = False
    for i in range(_ROUGH_ROUNDS + 1):
        is_last = is_near or i == _ROUGH_ROUNDS
        count = trials.affordable(_FINE, 1) if is_last else trials.affordable(_ROUGH, 0.2)
        law = law._replace(shift=law.shift.clip(*trials.box))
        linear = _linearised(trials, law, scale, count, linear)
        reference = (np.median(first.shift) - law.shift) / scale
        found, smoothness = analyse(linear, real, trials.shape, reference, most, count)
        factors = _within(found, REACH * law.scale / scale)
        last, law = law, _widened(factors, scale, law.shift + scale * factors.mean)
        if is_last:
            break
        is_near = np.mean(abs(np.log(law.scale / last.scale)) > 0.99 * math.log(REACH)) < _STRAYS
        if i or not is_near:  # Under a convex response, whole steps would swing to and fro.
            law = Units((law.shift + last.shift) / 2, np.sqrt(law.scale * last.scale))
    variance = _WIDENING * np.minimum(factors.variance, _UNEVEN * np.median(factors.variance))
    _LOG.debug("The Gaussian start has %d factors.", factors.loadings.shape[1])
    start = Gaussian(factors.loadings, variance, smoothness, linear.around(factors.mean))
    return _in_shape(trials.shape, law.shift, scale), start


def principal_components(
    u: Float[np.ndarray, "n signal"], most: int
) -> Float[np.ndarray, "signal factors"]:
    """Of centred examples, as loadings."""
    values, axes = leading_axes(u, min(most, *u.shape))
    return axes * np.sqrt(values.clip(0) + _LEAST_VARIANCE)


def from_examples(x: Float[np.ndarray, "n *signal"], most: int) -> tuple[Units, Gaussian]:
    """Their principal components, as far as those stand above the rest."""
    shape, x = x.shape[1:], x.reshape(len(x), -1)
    mean, spread = x.mean(axis=0, dtype=float), x.std(axis=0, dtype=float)
    scale = _common(np.where(spread > 0, spread, spread.max() or 1))
    u = Units(mean, scale).standardise(x)
    loadings = principal_components(u, most)
    values, total = (loadings**2).sum(axis=0), np.sum(u**2, dtype=float) / len(u)
    rank = np.sum(above_the_rest(values, u, margin=1.5)[0] & (values > _LEAST_SHARE * total))
    return _in_shape(shape, mean, scale), with_residual(loadings[:, : max(1, rank)], u, shape)


def with_residual(
    loadings: Float[np.ndarray, "signal factors"], u: Float[np.ndarray, "n signal"], shape: Shape
) -> Gaussian:
    """The law of these orthogonal factors, and of what they leave of the examples ``u``."""
    axes = (loadings / np.linalg.norm(loadings, axis=0)).astype("f")
    left = u - u @ axes @ axes.T
    variance = left.var(axis=0) + 0.1 * left.var() + _LEAST_VARIANCE
    return Gaussian(loadings, variance, Smoothness.of(left[:1024] / np.sqrt(variance), shape))


def behind(trials: Trials, units: Units, law: Gaussian) -> Gaussian:
    """The law with the simulator linearised around it."""
    shift, scale = units.shift.ravel(), units.scale.ravel()
    around = _widened(Factors(0 * shift, law.loadings, law.variance), scale, shift)
    features = measure_features(
        trials.simulate(around, trials.affordable(_LOCATING, 0.1))[1], _KINDS, _BINS
    )
    return law._replace(
        linear=_linearised(trials, around, scale, trials.affordable(_FINE, 1), features)
    )
