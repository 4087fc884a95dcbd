"""The two sides of a predictive check: real rows, and simulations of the law."""

import numpy as np

from scsi_jax.channels.simulators.user_code import about_failures
from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS
from scsi_jax.errors import InputError, VerdictWarning, warn
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.rows import Signals, concatenate, take
from scsi_jax.methods.mixture.simulations import Simulations

MOST_ROWS = 10_000
_FEWEST, _FOR_EACH_ROW = 2000, 4  # simulations, so that their luck adds little to the real rows'
_MOST_TRIES = 40  # to get a row detected
_SAFE = 0.8  # of the detections that the budget should buy, since the efficiency is an estimate


def resimulate(
    simulations: Simulations, law: FittedMixture, real: Batch, efficiency: float
) -> tuple[Batch, Batch, Signals, str]:
    """The real rows without limits, simulations under their facts, their signals, and any note.

    ``simulations`` must hold the rows of ``real``. A row that goes undetected is tried again, so
    that the facts of both sides keep one law.
    """
    rng, instrument, n = simulations.rng, law.instrument, len(real.y)
    if has_bars := isinstance(instrument, Additive) and instrument.has_bars:
        assert isinstance(instrument, Additive)
        is_cut = (instrument.errors(simulations.real).limit != 0).any(axis=1)
        x = np.zeros(real.y.shape)
        if is_cut.any():
            x[is_cut] = law.posterior(rng, take(real, is_cut), 1)[:, 0]
        real = instrument.uncensored(rng, real, x)
        simulations.known = real.known

    affordable = simulations.left * (1 if efficiency == 1 else _SAFE * efficiency)
    count = int(min(max(_FOR_EACH_ROW * n, _FEWEST), affordable))
    chances = None if real.weight is None else real.weight / real.weight.sum()
    waiting, parts, failed, tried = rng.choice(n, count, p=chances), [], 0, 0
    for _ in range(_MOST_TRIES):
        covariates = take(real.covariates, waiting)
        pairs = simulations.run(law.sample(rng, len(waiting), covariates), waiting)
        waiting = waiting[: len(pairs.x)]
        y = np.where(np.isnan(real.y[waiting]) & has_bars, np.nan, pairs.rows.y)
        made = pairs.rows._replace(y=y, covariates=take(real.covariates, waiting))
        parts.append(take((made, pairs.x), pairs.detected))
        failed, tried = failed + pairs.failed.sum(), tried + len(waiting)
        if not len(waiting := waiting[~pairs.detected]):
            break
    (simulated, signals), error = concatenate(parts), simulations.tally.error
    if len(simulated.y) < FEWEST_PAIRS:
        raise error or InputError(
            "Too few simulations were detected for a check. Raise max_simulations."
        )
    if note := about_failures(int(failed), tried, "draws of the law", error) if failed else "":
        warn(note, VerdictWarning)
    return real, simulated, signals, note
