"""Observations as a law and its simulator would make them, to set beside the real ones."""

from typing import NamedTuple

import numpy as np

from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.rows import concatenate, take
from scsi_jax.methods.mixture.simulations import Simulations

MOST_ROWS = 10_000
_FEWEST, _FOR_EACH_ROW, _MOST_TRIES = 2000, 4, 40


class Resimulated(NamedTuple):
    """The simulator ``failed`` on some of the draws that were ``tried``, and those are left out."""

    real: Batch
    simulated: Batch
    failed: int
    tried: int


def resimulate(
    simulations: Simulations, law: FittedMixture, real: Batch, efficiency: float
) -> Resimulated:
    """Simulate under the facts of rows of ``real``, which ``simulations`` must hold.

    A row that goes undetected is tried again, so that the facts of both sides keep one law.
    """
    rng, instrument, n = simulations.rng, law.instrument, len(real.y)
    if has_bars := isinstance(instrument, Additive) and instrument.has_bars:
        assert isinstance(instrument, Additive)
        is_cut = (instrument.errors(simulations.real).limit != 0).any(axis=1)
        x = np.zeros(real.y.shape)
        if is_cut.any():
            x[is_cut] = law.posterior(rng, take(real, is_cut), 1)[:, 0]
        real = instrument.uncensored(rng, real, x)
        simulations.real = simulations.real._replace(known=real.known)

    affordable = simulations.left * (1 if efficiency == 1 else 0.8 * efficiency)
    count = int(min(max(_FOR_EACH_ROW * n, _FEWEST), affordable))
    chances = None if real.weight is None else real.weight / real.weight.sum()
    waiting, parts, failed, tried = rng.choice(n, count, p=chances), [], 0, 0
    for _ in range(_MOST_TRIES):
        covariates = take(real.covariates, waiting)
        pairs = simulations.run(law.sample(rng, len(waiting), covariates), waiting)
        waiting = waiting[: len(pairs.x)]
        y = np.where(np.isnan(real.y[waiting]) & has_bars, np.nan, pairs.rows.y)
        made = pairs.rows._replace(y=y, covariates=take(real.covariates, waiting))
        parts.append(take(made, pairs.detected))
        failed, tried = failed + pairs.failed.sum(), tried + len(waiting)
        if not len(waiting := waiting[~pairs.detected]):
            break
    return Resimulated(real, concatenate(parts), int(failed), tried)
