"""Noise that strikes each value on its own."""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.base import Channel, Observation, Traits
from scsi_jax.channels.registry import built_in
from scsi_jax.errors import InputError, require_non_negative
from scsi_jax.shapes import Shape


def _fit_to(shape: Shape, name: str, value: float | Sequence[float]) -> Float[np.ndarray, "..."]:
    try:
        return np.broadcast_to(np.asarray(value, np.float32), shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {np.shape(value)}, which does not fit examples of shape {shape}. "
            "Give one number, or one for each entry of the last axis."
        ) from None


@built_in
def gaussian_noise(std: float | Sequence[float]) -> Channel:
    """Additive white noise: ``y = x + std * z`` with ``z ~ N(0, I)``.

    Args:
        std: Standard deviation, in the units of the data: one number, or one for each column
            or colour.
    """
    require_non_negative(std=std)

    def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Observation:
        return Observation(x + _fit_to(x.shape, "std", std) * jax.random.normal(key, x.shape))

    return Channel(simulate, _traits=Traits(pointwise=True, exact=not np.any(std)))
