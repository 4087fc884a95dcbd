"""Simulation-based calibration of a law's posterior, on examples of that law."""

import math

import numpy as np

from scsi_jax.diagnostics.calibration import Calibration, calibration
from scsi_jax.errors import require_memory
from scsi_jax.methods.law import SIMULATING, Law
from scsi_jax.observations.observations import Observations

# Each value gives a rank, so large examples need fewer rows for the same precision.
_RANKS, _FEWEST_ROWS, MOST_ROWS = 2**16, 32, 2000


def calibrate(law: Law, examples: Observations, n: int = 32, seed: int = 0) -> Calibration:
    """Simulate an observation of each example, and rank the example among ``n`` draws for it."""
    count = np.clip(_RANKS // math.prod(law.space.shape), _FEWEST_ROWS, MOST_ROWS)
    truth = examples.spread(int(count)).all()
    require_memory(f"n is {n:,}. So many draws", int(n) * truth.y.nbytes)
    simulated = law.simulate(truth.y, truth, (seed, SIMULATING))
    seen = np.isfinite(simulated.y).reshape(len(truth.y), -1).any(axis=1) | law.schema.masked
    observations = Observations.of(simulated.rows(seen), law.schema)
    return calibration(truth.y[seen], law.draws(observations, n, seed), seed)
