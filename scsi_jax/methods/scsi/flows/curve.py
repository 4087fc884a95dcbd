"""One curve for all the values of a signal, which the network bends anew for each row and time.

    b ← b + unit · Σ_k h_k z_k / (1 + z_k²),    z_k = (m + l_k t b − p_k) / w_k

``m = x − t b`` is where the drift ``b`` leads each value, in a unit that all share. A dense network
must learn a floor, a ceiling or a spike at zero for each value apart, and this learns it once.

The curve reads only what the factors give to a value. If it read the residual too, it could tie
each value to the noise of its own observation, which no simulation of a bit would refute.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scsi_jax.methods.scsi.flows.embedding import Coordinates
from scsi_jax.spaces.units import Units

PER_KNOT = 4  # outputs of the network: h, p, w and l
_FARTHEST = 10  # spreads from the usual level, so that a column in other units sets no scale
_NARROWEST, _WIDENING = 0.2, 0.5  # A knot's first width grows with t, as the posterior's does.
_MOST_SHARPENING = 3  # e-folds

Flat = Float[Array, "batch signal"]


def bent(
    drift: Flat,
    x: Flat,
    t: Float[Array, "batch 1"],
    knots: Float[Array, "batch coefficients"],
    coordinates: Coordinates,
    units: Units,
) -> Flat:
    """The drift with its curve, which is none while the ``knots`` are zero."""
    if not knots.size:
        return drift
    shift, scale = (part.ravel() for part in np.broadcast_arrays(*units))
    offset = ((shift - np.median(shift)) / scale).clip(-_FARTHEST, _FARTHEST).astype("f")
    loadings = coordinates.loadings
    unit = float(np.sqrt(np.mean(offset**2 + (loadings**2).sum(axis=1))))
    here, move = (coordinates.split(each / unit)[0] @ loadings.T for each in (x, t * drift))
    level, move = (here - move + offset / unit)[:, None], move[:, None]

    height, place, sharpness, lean = jnp.split(knots[:, :, None], PER_KNOT, axis=1)
    place += np.linspace(-1, 1, place.shape[1], dtype="f")[:, None]
    sharpness = jnp.exp(sharpness.clip(-_MOST_SHARPENING, _MOST_SHARPENING))
    z = (level + lean * move - place) * (sharpness / (_NARROWEST + _WIDENING * t[:, None]))
    return drift + unit * (height * z / (1 + z**2)).sum(axis=1)
