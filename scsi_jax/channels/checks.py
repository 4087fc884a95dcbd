"""Checks of parameters that several families of channels share."""

from typing import Any

import jax
import numpy as np

from scsi_jax.core.batch import Observation
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape


def require_scalar(**values: Any) -> None:
    for name, value in values.items():
        if np.ndim(value):
            raise InputError(f"{name} is {value!r}. Give one number.")


def require_ordered(**ends: float) -> None:
    """Require two numbers that are the lower and the upper end of a range."""
    require_scalar(**ends)
    (low_name, low), (high_name, high) = ends.items()
    if low > high:
        raise InputError(f"{low_name} is {low}, above {high_name}, which is {high}. Swap them.")


def require_flag(**values: Any) -> None:
    for name, value in values.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is {value!r}. Give True or False.")


def require_observed(
    name: str, observation: Observation, shape: Shape, observed: Shape, latent_size: int
) -> None:
    """Require what a channel makes of a signal: a ``y`` of shape ``observed``, and its latent."""
    if observation.y.shape != observed:
        raise InputError(
            f"{name} turns a signal of shape {shape} into an observation of shape {observed}, but "
            f"this one has shape {observation.y.shape}. Check signal_shape and the channel."
        )
    found = sum(np.size(array) for array in jax.tree.leaves(observation.latent))
    if found != latent_size:
        raise InputError(
            f"The latent of {name} has size {latent_size} for each example, but this one has size "
            f"{found}. Give the latents that came with the observations, and the same channel."
        )
