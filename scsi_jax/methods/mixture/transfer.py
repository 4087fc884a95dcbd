"""A fitted law behind another instrument. Only the likelihood is found again."""

import dataclasses

import numpy as np

from scsi_jax.core.batch import Batch
from scsi_jax.errors import InputError, VerdictWarning, warn
from scsi_jax.methods.mixture.additive import Additive, of_structure, recognise
from scsi_jax.methods.mixture.emulator import emulate
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.identifiability import about_cover
from scsi_jax.methods.mixture.rows import generator, measured
from scsi_jax.methods.mixture.search import FOR_RECOGNITION, POOL, simulate_near
from scsi_jax.methods.mixture.simulations import USUAL_BUDGET, Simulations
from scsi_jax.methods.setup import Setup
from scsi_jax.methods.transfer import Request, Trial, try_out, with_known
from scsi_jax.observations.observations import Observations

WIDEST = 32  # columns, beyond which a network is the better choice
# Draws through the new channel. They stand in for its real rows, and as many again expose most
# simulators that are not linear.
_TRIED = 4000


def _additive(simulations: Simulations, law: FittedMixture, pool: np.ndarray) -> Additive | None:
    if law.scaling.arcsinh is not None:  # No instrument is then linear in the mixture's own units.
        return None
    if instrument := of_structure(simulations.channel.structure, simulations.real):
        return instrument
    for count in (_TRIED, FOR_RECOGNITION):
        if not (instrument := recognise(simulate_near(simulations, law.scaling, pool, count))):
            break
    return instrument


def behind(
    law: FittedMixture, setup: Setup, request: Request, names: list[str]
) -> tuple[FittedMixture, Trial]:
    """The law with the likelihood of the requested channel, and the trial with all its calls."""
    if request.steps is not None:
        raise InputError("This model is a mixture, which trains for no steps. Leave steps out.")
    rng, budget = generator(request.seed, 4), request.max_simulations or USUAL_BUDGET
    count = min(_TRIED, budget // 4)
    given = rng.choice(law.covariate_rows, count) if law.covariate_rows.size else None
    drawn = Batch(law.sample(rng, count, given), known={}, covariates=given)
    outline = setup.schema.for_signals(setup.space.shape)
    outline = dataclasses.replace(outline, known=(), bars_mark_gaps=False)
    trial = try_out(with_known(Observations(drawn, outline), request), request, setup.space.bounds)
    if len(shape := trial.schema.shape) > 1 or shape[0] > WIDEST:
        raise InputError(
            f"The new channel gives observations of shape {shape}, and a mixture takes rows of "
            f"up to {WIDEST} columns. Use scsi.fit_posterior(model.generate(20_000), channel)."
        )
    simulations = Simulations(rng, trial.channel, trial.rows, max(budget - trial.calls, 1))
    pool = law.sample(rng, POOL)
    instrument = _additive(simulations, law, pool)
    has_limits = trial.schema.has_limits and np.any(trial.rows.known["limit"])
    if has_limits and not (instrument and instrument.has_bars):
        raise InputError(
            "known marks limits, which a learnt likelihood cannot follow. Let your simulator "
            "record each row's limit, as in np.maximum(y, known)."
        )
    if instrument:
        law = law.behind(instrument)
    else:
        pairs = simulate_near(simulations, law.scaling, pool, simulations.left)
        real = measured(trial.rows.rows(trial.detected))
        law = law.behind(emulate(rng, law.settings, real, pairs, law.scaling, pool))
    for note in about_cover(pool, simulations.stored.x, names) if simulations.stored else ():
        warn(str(note), VerdictWarning)
    return law, trial._replace(calls=trial.calls + simulations.tally.calls)
