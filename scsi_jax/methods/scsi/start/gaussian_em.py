"""EM for independent Gaussians: where the signals of a table lie, if ``y`` is nothing like them.

The posterior is a linear regression of ``x`` on ``F(x)``, fitted afresh in each round to
simulations from the present law.
"""

import math

import numpy as np

from scsi_jax.channels.prober import Prober
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.recipe import StartRecipe
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.units import Units, robust_units

ASK_FOR_BOUNDS = (
    "The observations are unlike the simulator's input, and no input was found that gives values "
    "like them. Say roughly where x lies with finite bounds=(low, high), or "
    "--config.bounds=low,high."
)
_ROWS_PER_VALUE = 20  # The regression then explains no more than 5% of x by chance.


def _iterate(
    channel: Channel, x: np.ndarray, real: Batch, bounds: Bounds | None, start: StartRecipe
) -> tuple[float, Units]:
    """The law that the rounds reach from the examples ``x``, and how badly it matches ``y``."""
    rng, count, shape = np.random.default_rng(0), len(x), x.shape[1:]
    y = real.y.reshape(len(real.y), -1)
    target, prober = robust_units(y), Prober(channel, known=real.known)
    wanted, best = np.nan_to_num(np.arcsinh((y - target.shift) / target.scale)), None
    for i in range(start.rounds):
        found = prober(x, seed=i)
        if found.detected.sum() < count / 4:  # too few for the regression
            break
        made = found.seen.reshape(count, -1)[found.detected]
        x, own = x.reshape(count, -1)[found.detected], robust_units(made)
        gaps = np.abs(own.shift - target.shift) / target.scale, np.log(own.scale / target.scale)
        units = Units(x.mean(axis=0), x.std(axis=0))
        if not np.all(units.scale > 0):
            break
        mismatch = float(np.maximum(gaps[0], np.abs(gaps[1])).mean())
        if best is None or mismatch < max(best[0], start.good_mismatch):
            best = mismatch, Units(*(moment.reshape(shape) for moment in units))

        features = np.nan_to_num(np.arcsinh((made - target.shift) / target.scale))
        centre = features.mean(axis=0)
        slopes = np.linalg.lstsq(features - centre, x - units.shift, rcond=1e-6)[0]
        means = units.shift + (wanted - centre) @ slopes
        unexplained = np.var(x - (features - centre) @ slopes, axis=0)
        spread = np.sqrt(means.var(axis=0) + unexplained)
        x = rng.normal(means.mean(axis=0), spread, (count, len(spread))).reshape(count, *shape)
        x = bounds.clip(x) if bounds else x
    return best or (np.inf, Units(np.zeros(shape), np.ones(shape)))


def gaussian_em(
    channel: Channel,
    shape: Shape,
    real: Batch,
    bounds: Bounds | None,
    start: StartRecipe,
    budget: int | None,
) -> Units:
    """The mean and the spread of each value of the signal, within ``budget`` simulations."""
    count, rng = max(start.rows, _ROWS_PER_VALUE * real.y[0].size), np.random.default_rng(1)
    is_boxed = bounds is not None and np.isfinite(bounds).all()
    if budget is not None:
        count = min(count, budget // (start.rounds * (1 if is_boxed else 2)))
    starts = [bounds.inside(shape, count, rng) if bounds else rng.normal(size=(count, *shape))]
    if not is_boxed:
        x = rng.normal(np.nanmean(real.y), np.nanstd(real.y), (count, *shape))
        starts.append(bounds.clip(x) if bounds else x)
    found = []
    for x in starts:
        found.append(_iterate(channel, x, real, bounds, start))
        if found[-1][0] < start.good_mismatch:
            break
    mismatch, units = min(found, key=lambda each: each[0])
    if mismatch > start.usable_mismatch and not is_boxed:
        raise InputError(ASK_FOR_BOUNDS)
    return units if math.isfinite(mismatch) else Units(starts[0].mean(0), starts[0].std(0))
