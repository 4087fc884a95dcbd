"""Subtracting a background: rows of negative weight, and the fakes among a simulation's pairs."""

import numpy as np

from scsi_jax.channels.pairs import StoredPairs
from scsi_jax.channels.signed_weights import without_negative
from scsi_jax.core.channel import Channel
from scsi_jax.observations.observations import Observations


def without_background(observations: Observations, channel: Channel) -> Observations:
    """The same rows, with weights of zero or more under which they follow the signal alone.

    Fakes are scaled to the share of the observations that they have in the simulation.
    """
    stored, source = observations.stored, channel.runner.source
    fakes = source.fakes if isinstance(source, StoredPairs) else None
    if fakes is None and (stored.weight is None or np.min(stored.weight[:]) >= 0):
        return observations
    rows, n = observations.all(), len(observations)
    weight = np.ones(n) if rows.weight is None else rows.weight
    parts = [rows.y, *rows._replace(mask=None).conditions]
    points = np.hstack([np.reshape(part, (n, -1)) for part in parts], dtype=float)
    weight = without_negative(points, weight, "observations")
    if fakes is not None:  # They have no facts.
        points, weight = np.vstack([rows.y, fakes.y]), np.r_[weight, -weight.sum() * fakes.share]
        weight = without_negative(points, weight, "observations less the fakes")[:n]
    return Observations(stored._replace(weight=weight), observations.schema, observations.table)
