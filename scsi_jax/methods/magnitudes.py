"""What pictures show of complex values: the magnitudes of lines and images."""

import jax
import numpy as np

from scsi_jax.compiling import jit_once
from scsi_jax.core.batch import Batch
from scsi_jax.methods.law import Law
from scsi_jax.spaces.pairing import Pairing
from scsi_jax.spaces.units import in_jax_types

_DECADES = 4  # of k-space, below its peak


def _shown(pairs: np.ndarray, pairing: Pairing | None, rank: int) -> np.ndarray:
    """A table keeps its parts, which are then drawn against each other."""
    return np.hypot(pairs[..., 0::2], pairs[..., 1::2]) if pairing and rank > 1 else pairs


def of_signals(law: Law, x: np.ndarray) -> np.ndarray:
    """From examples as the law gives them, with any batch axes."""
    return _shown(x, law.schema.pairings.x, len(law.space.shape))


def of_observations(law: Law, rows: Batch) -> np.ndarray:
    """K-space is shown by the linear reconstruction that training starts from."""
    if not (operator := law.channel.structure.operator):
        return _shown(rows.y, law.schema.pairings.y, len(law.schema.shape))
    rows = in_jax_types(rows._replace(y=np.nan_to_num(rows.y), weight=None))
    x = jit_once(jax.vmap(lambda row: operator.scan(row).estimate(law.space.shape)))(rows)
    return of_signals(law, np.asarray(x))


def for_comparison(law: Law, y: np.ndarray) -> np.ndarray:
    """Observations as they are, but k-space as the logarithm of its magnitude over all coils."""
    if not law.channel.structure.operator:
        return _shown(y, law.schema.pairings.y, len(law.schema.shape))
    size = np.linalg.norm(y, axis=-1)
    return np.log10(size + np.nanmax(size) / 10**_DECADES)
