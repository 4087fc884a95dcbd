"""The power spectrum of clean images, from their observations by the method of simulated moments.

Where the signal is a share ``c`` of a band's observed power, a round of the loop removes only that
share of the band's error. Under blur or noise the finest bands therefore keep the noise that they
started with, or lose their detail to the pull and the solver. Moments do not have to wait:

    observed power = transfer @ clean power + noise

Both unknowns are simulated. The clean power is then fitted as a smooth curve, which goes on as a
power law under a Gaussian roll-off where the observations say nothing.
"""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from scsi_jax.channels.identification.images import linearity
from scsi_jax.channels.simulators.validation import raise_if_failed
from scsi_jax.core.batch import Batch
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.flows.spectrum import Spectrum
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.bands import Bands, Images, Powers
from scsi_jax.spaces.units import standard_batch

_VALUES, _VALUES_AT_ONCE = 2**24, 2**17  # of the observations that are read
_FEWEST, _FEWEST_VALUES = 64, 2**17  # Fewer leave the fine bands to the guess of a power law.
_SHARES = 1 / 8, 1 / 4, 1  # of those, in each round. Only the last needs to be precise.
_PROBE, _PROBED_VALUES = 0.2, 2**14  # in spreads; for each band
_RESOLVED = 0.003  # Combinations of bands that the probes tell apart less well are not measured.
_MISFIT = 0.02  # of the clean part of a band's power, since that is not even within the band
# In e-folds of power from ring to ring: how much the slope bends, and differs between directions.
_BEND, _TWIST, _ROLL_OFF = 0.05, 0.1, 1.0
_LATTICE = 1.0  # over a band's size: the few frequencies of a coarse band lie off its centre
_DOUBT = 3.0  # how many times more than that true spectra may bend
_SURE, _MOST_DOUBT = 0.04, 3.0  # the errors between which a power is in doubt, in e-folds
_LEEWAY = 6.0  # errors. Sharp edges give a spectrum a long tail, which the loop may find by itself.
_LEAST = 1e-12

Through = Callable[[Images, int, int], Images]
"""``through(x, block, seed)`` simulates a block of examples, and places each beside its signal."""


def _roughness(bands: Bands, shape: tuple[int, ...]) -> Float[np.ndarray, "terms bands+1"]:
    """A matrix that gives unit residuals of the log powers, and of the roll-off that comes last."""
    slopes = np.diff(np.eye(math.prod(shape) + 1)[:, :-1].reshape(-1, *shape), axis=2)
    bends, twists = np.diff(slopes, axis=2), np.diff(slopes, axis=3)
    # It grows as the frequency's square, until aliasing sets in near the shortest waves.
    bends[-1, :, :-2] = 2 ** (2 / 3 * np.arange(3 - shape[1], -1))[:, None]
    uneven = _LATTICE / bands.sizes.clip(1)
    uneven[0] = _MOST_DOUBT  # The first ring holds all longer waves too.
    parts = (
        bends / np.hypot(_BEND, uneven[:-2]),
        twists / np.hypot(_TWIST, uneven[:-1, :1]),
        np.eye(len(slopes))[-1] / _ROLL_OFF,
    )
    return np.hstack([part.reshape(len(slopes), -1) for part in parts]).T


def _smooth_fit(
    bands: Bands,
    transfer: Float[np.ndarray, "terms bands"],
    wanted: Float[np.ndarray, " terms"],
    start: Powers,
) -> tuple[Powers, Powers]:
    """The smooth power for which ``transfer @ power`` is within 1 of ``wanted``, and its error."""
    from scipy.optimize import least_squares

    prior, transfer = _roughness(bands, start.shape), np.pad(transfer, [(0, 0), (0, 1)])

    def residuals(logs: np.ndarray) -> np.ndarray:
        return np.concatenate([transfer @ np.exp(logs.clip(None, 30)) - wanted, prior @ logs])

    def jacobian(logs: np.ndarray) -> np.ndarray:
        return np.vstack([transfer * np.exp(logs.clip(None, 30)), prior])

    least = np.append(np.full(start.size, -np.inf), 0)  # Power does not roll up.
    found = least_squares(residuals, np.append(np.log(start), _BEND), jacobian, (least, np.inf))
    slopes = np.vstack([found.jac[: len(wanted)], prior / _DOUBT])[:, :-1]
    covariance = np.linalg.pinv(slopes.T @ slopes, hermitian=True)
    part, ring, _ = np.indices(start.shape).reshape(3, -1)
    near = (part[:, None] == part) * (2 - abs(ring[:, None] - ring)).clip(0)
    near = near / near.sum(axis=1, keepdims=True)  # Errors of neighbouring bands cancel.
    error = np.sqrt(np.sum(near @ covariance * near, axis=1))
    return np.exp(found.x[:-1]).reshape(start.shape), error.reshape(start.shape)


def _probes_per_band(values: int) -> int:
    return max(2, _PROBED_VALUES // values)


def _transfer(
    bands: Bands, x: Images, through: Through, is_used: np.ndarray
) -> Float[np.ndarray, "observed clean"]:
    """How much power in each band answers a unit of clean power in each.

    A probe is noise like ``x`` in one band. Its echo is what it changes under the same random
    numbers. That may change the noise too, which cancels in the product of two echoes.
    """
    rng, used = np.random.default_rng(0), np.flatnonzero(is_used)
    each = _probes_per_band(x[0].size)
    probes = np.zeros((-(-each * len(used) // len(x)) * len(x), *x.shape[1:]), np.float32)
    for i, band in enumerate(used):
        part, *place = np.unravel_index(band, is_used.shape)
        gains = np.zeros((len(is_used), *x.shape[1:3]), np.float32)
        gains[part] = np.sqrt(bands.weights[*place]) * rng.choice([-1, 1], gains.shape[1:])
        probe = bands.filtered(x[rng.integers(len(x), size=each)], gains)
        probes[i * each : (i + 1) * each] = _PROBE * probe / (probe.std() + _LEAST)
    echoes = []
    for seed, block in enumerate(probes.reshape(-1, *x.shape)):
        low, high = through(x - block, 0, seed), through(x + block, 0, seed)
        other = np.roll(x, 1, axis=0)
        again = through(other + block, 0, seed) - through(other - block, 0, seed)
        echoes.append(bands.products(high - low, again) / 4)
    sent, echo = (
        a[: each * len(used)].reshape(len(used), each, -1).mean(axis=1)
        for a in (bands.power(probes), np.concatenate(echoes))
    )
    transfer = np.zeros((is_used.size, is_used.size))
    sizes = np.broadcast_to(bands.sizes, is_used.shape).ravel()
    # Bands overlap, so a probe also sends power in its neighbours.
    shares = (sent * sizes)[:, used].T
    transfer[:, used] = echo.T @ np.linalg.pinv(shares, _RESOLVED) * sizes[used]
    return transfer


def _fitted(
    bands: Bands, ends: list[Images], through: Through, rounds: list[int]
) -> Spectrum | None:
    """``ends`` are blocks of observations, each placed beside its signal."""
    real = np.concatenate([bands.power(x) for x in ends])
    observed, size = real.mean(axis=0) + _LEAST, len(ends[0])
    is_used = (bands.sizes >= 1) & (observed > 2 * _LEAST)
    power = np.where(is_used, observed, observed[:, :, 1:2])
    log_gains, used = np.zeros(power.shape, np.float32), is_used.ravel()
    transfer = _transfer(bands, ends[0], through, is_used)
    for seed, blocks in enumerate(rounds, start=2**20):
        trials = [bands.scaled(x, log_gains) for x in ends[:blocks]]
        tried = np.mean([bands.power(x) for x in trials], axis=(0, 1))
        made = np.concatenate([bands.power(through(x, i, seed)) for i, x in enumerate(trials)])
        gaps = (real[: len(made)] - made).reshape(len(made), -1)
        if not (np.isfinite(gaps).all() and np.isfinite(transfer).all() and used.any()):
            return None
        clean = transfer @ tried.ravel()
        error = np.hypot(gaps.std(axis=0) / len(gaps) ** 0.5, _MISFIT * clean) + _LEAST
        wanted = (clean + gaps.mean(axis=0)) / error
        power, doubt = _smooth_fit(bands, (transfer / error[:, None])[used], wanted[used], power)
        whole = observed / (real[:size].mean(axis=0) + _LEAST)
        for _ in range(3):  # Bands overlap, so a gain also moves its neighbours.
            now = whole * bands.power(bands.scaled(ends[0], log_gains)).mean(axis=0)
            log_gains += np.where(is_used, np.log(power / (now + _LEAST)) / 2, 0)
    part, ring, _ = np.indices(power.shape).reshape(3, -1)
    is_own = (part[:, None] == part) & (abs(ring[:, None] - ring) <= 1)
    own = ((is_own * transfer) @ power.ravel()).reshape(power.shape)
    hold = is_used * (1 - own / observed).clip(0, 1) ** 2
    doubt = hold**0.5 * (doubt - _SURE).clip(0, _MOST_DOUBT)
    power, ceiling = power * np.exp(-doubt), power * np.exp(_LEEWAY * doubt)
    source = is_used * (own / observed).clip(0, 1) ** 3 / power**0.5
    source[:, 0] = 0  # The longest waves are no detail.
    return Spectrum(*(a.astype(np.float32) for a in (power, ceiling, hold, source)))


def measure_spectrum(
    flow: Flow, observations: Observations, most: int | None = None
) -> tuple[Spectrum | None, int]:
    """The spectrum, and how many of ``most`` simulations that took.

    There is none from few observations, or behind a channel whose mean is not linear in the signal.
    """
    values, calls, bands = math.prod(flow.shape), [], Bands(flow.shape)
    count = min(len(observations), _VALUES // values)
    size = max(2, min(count // 8, _VALUES_AT_ONCE // values))
    probes = 4 * (2 * bands.sizes.size * _probes_per_band(values) + size)
    count = min(count, ((most or 2**62) - probes - linearity.SIMULATIONS * size) * 2 // 3)
    if count * values < _FEWEST_VALUES or count < max(size, _FEWEST):
        return None, 0
    rounds = [max(1, int(share * count) // size) for share in _SHARES]
    rows = observations.order(0, 0, size * rounds[-1]).reshape(-1, size)
    batches = [standard_batch(flow.observed_units, observations.take(each)) for each in rows]

    def placed(batch: Batch) -> Images:
        if batch.guess is not None:
            return batch.guess
        if batch.mask is None:
            return batch.y
        return flow.guess(batch.y * batch.mask, batch).reshape(batch.y.shape)

    @jax.jit
    def simulated(key: PRNGKeyArray, x: Images, known: object) -> Images:
        return placed(flow.simulate(key, x, known))

    def through(x: Images, block: int, seed: int) -> Images:
        calls.append(size)
        key = jax.random.fold_in(jax.random.key(seed), block)
        return np.asarray(simulated(key, x, flow.facts_to_simulate(batches[block].known)))

    place = jax.jit(lambda batch: placed(flow.lift(batch)))
    ends, found = [np.asarray(place(batch)) for batch in batches], None
    with np.errstate(invalid="ignore"):
        if linearity.is_linear(lambda x, seed: through(x, 0, seed), ends[0], spread=1.0):
            found = _fitted(bands, ends, through, rounds)
    raise_if_failed(flow.channel)
    return found, sum(calls)
