"""A fitted law behind another instrument. Only the likelihood is found again."""

import numpy as np

from scsi_jax.core.batch import Batch
from scsi_jax.errors import InputError
from scsi_jax.methods.mixture.additive import Additive, of_structure, recognise
from scsi_jax.methods.mixture.emulator import Emulator, emulate
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.rows import measured
from scsi_jax.methods.mixture.search import jittered
from scsi_jax.methods.mixture.simulations import Pairs, Simulations

_POOL = 8000  # draws of the law, around which the simulator is tried
# A few pairs expose most simulators that are not linear. Many make the noise of the rest precise.
_FOR_RECOGNITION = 4000, 80_000


def _simulate_more(
    simulations: Simulations, law: FittedMixture, pool: np.ndarray, count: int
) -> Pairs:
    """All the pairs so far. The new ones lie near the pool, and a few far from it."""
    if not simulations.stored and (count := min(count, simulations.left)) > 0:
        scaling, reach = law.scaling, np.ones(pool.shape[1])
        trial = jittered(simulations.rng, scaling.standard(pool), count, reach)
        simulations.run(scaling.reflected(scaling.unclipped(trial)))
    return simulations.so_far()


def _additive(simulations: Simulations, law: FittedMixture, pool: np.ndarray) -> Additive | None:
    if instrument := of_structure(simulations.channel.structure, simulations.real):
        return instrument
    for count in _FOR_RECOGNITION:
        if not (instrument := recognise(_simulate_more(simulations, law, pool, count))):
            break
    return instrument


def behind(
    law: FittedMixture, simulations: Simulations, detected: Batch, has_limits: bool
) -> FittedMixture:
    """The law with the likelihood of the channel that ``simulations`` runs.

    Args:
        detected: Observations of the law through that channel, which set an emulator's units.
        has_limits: Whether their error bars mark any value as a limit.
    """
    rng, pool = simulations.rng, law.sample(simulations.rng, _POOL)
    instrument: Additive | Emulator | None = None
    if law.scaling.arcsinh is None:  # Otherwise no instrument is linear in the mixture's own units.
        instrument = _additive(simulations, law, pool)
    if has_limits and not (isinstance(instrument, Additive) and instrument.has_bars):
        raise InputError(
            "known marks limits, which a learnt likelihood cannot follow. Let your simulator "
            "record each row's limit, as in np.maximum(y, known)."
        )
    if instrument:
        return law._replace(instrument=instrument, is_cut=law.loses_mass())
    pairs = _simulate_more(simulations, law, pool, simulations.left)
    return law._replace(
        instrument=emulate(rng, measured(detected), pairs, law.scaling, pool), is_cut=True
    )
