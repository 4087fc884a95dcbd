"""The method of simulated moments: the mean and spread of signals, from their observations."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from scsi_jax.channels.prober import Prober
from scsi_jax.compiling import jit_once
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape, grid_shape, with_channel_axis
from scsi_jax.spaces.units import Units, measure_units

MOST_SIMULATIONS = 30_000  # that matching one mean and one spread can take
_EXAMPLES = 256  # The same are used for each trial, so their noise cancels in the differences.
_MOST_SEPARATE_VALUES = 16  # Each costs a trial in every finite difference.
_COARSENESS = 4  # the side of the patches over which a made-up image or spectrum is smooth
_FAR = 1e6  # the mismatch of a trial that gives NaN or infinity


def _made_up(shape: Shape, per_value: bool) -> Float[np.ndarray, "n *signal"]:
    full, axes = with_channel_axis(shape), 0 if per_value else len(grid_shape(shape))
    z = np.random.RandomState(0).normal(size=(_EXAMPLES, *full))
    z = z[np.ix_(np.arange(_EXAMPLES), *(np.arange(side) // _COARSENESS for side in full[:axes]))]
    return ((z - z.mean(axis=0)) / z.std(axis=0)).reshape(_EXAMPLES, *shape)


def _mismatch(
    channel: Channel, shape: Shape, real: Batch, per_value: bool, bounds: Bounds | None
) -> Callable[[Units], Float[np.ndarray, "2 values"]]:
    """How far the means and the spreads of ``F(shift + scale · z)`` lie from those of ``y``."""
    z, target = _made_up(shape, per_value), measure_units(real.y, per_value=True)
    prober = Prober(channel, known=real.known)

    def mismatch(units: Units) -> Float[np.ndarray, "2 values"]:
        x = units.unstandardise(z)
        made = prober(bounds.clip(x) if bounds else x, seed=0)
        if made.error and not made.detected.any():
            raise made.error
        found = measure_units(made.seen, per_value=True)
        gaps = (found.shift - target.shift) / target.scale, np.log(found.scale / target.scale)
        finite = np.nan_to_num(np.reshape(gaps, (2, -1)), nan=_FAR).clip(-_FAR, _FAR)
        return finite / real.y[0].size ** 0.5

    return mismatch


def _closer(
    gaps: Callable[[np.ndarray], np.ndarray], size: Shape, stride: float, pull: float
) -> np.ndarray:
    """The step that closes the gaps, by finite differences, so the simulator stays a black box."""
    from scipy.optimize import least_squares

    def residuals(point: np.ndarray) -> np.ndarray:
        step = stride * (point - 1)  # SciPy's differences and first move are relative to the start
        return np.concatenate([gaps(step.reshape(size)), pull * np.arcsinh(step)])

    start = np.ones(math.prod(size))
    found = least_squares(residuals, start, diff_step=0.02 / stride, max_nfev=8)
    return stride * (found.x - 1).reshape(size)


def match_moments(
    channel: Channel,
    shape: Shape,
    real: Batch,
    per_value: bool,
    pull: float,
    bounds: Bounds | None = None,
) -> tuple[Units, float]:
    """In turns, shift the signals to match the means, and scale them to match the spreads.

    Returns:
        The units, and the size of the gaps that are left.
    """
    y, mismatch = real.y, _mismatch(channel, shape, real, per_value, bounds)
    size = shape if per_value and math.prod(shape) <= _MOST_SEPARATE_VALUES else ()
    mean, spread = np.nanmean(y), np.nanstd(y) or 1.0

    def improve(units: Units) -> Units:
        start, unit = units  # The first move may be of a thousand spreads, or of half an e-fold.
        step = _closer(lambda step: mismatch(Units(start + unit * step, unit))[0], size, 1e3, pull)
        shift = start + unit * step
        step = _closer(lambda step: mismatch(Units(shift, unit * np.exp(step)))[1], size, 0.5, pull)
        return Units(np.asarray(shift), np.asarray(unit * np.exp(step)))

    moments = [(0.0, 1.0), (mean, spread)]
    if bounds:
        inside = bounds.inside(shape, 2, np.random.default_rng(0))
        moments.insert(0, (inside.mean(), inside.std()))
    starts = [Units(np.full(size, a), np.full(size, b)) for a, b in moments]
    units = improve(improve(improve(min(starts, key=lambda units: np.sum(mismatch(units) ** 2)))))
    return units, float(np.linalg.norm(mismatch(units)))


def signal_units(
    channel: Channel, shape: Shape, sample: Batch, per_value: bool, pull: float
) -> Units:
    """Those of the back-projections, if the channel has them, and else matched moments."""
    y = sample.y
    if back_project := channel.structure.back_project:
        filled = np.where(np.isnan(y), np.nanmean(y), y).astype(np.float32)
        batch = sample._replace(y=filled).observation()
        x = jit_once(jax.vmap(lambda observation: back_project(observation, shape)))(batch)
        return measure_units(np.asarray(x), per_value)
    return match_moments(channel, shape, sample, per_value, pull)[0]
