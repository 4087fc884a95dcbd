"""Corruptions. Each factory adds only its own: blur plus noise is a `chain`."""

from scsi_jax.channels.base import Channel, Observation
from scsi_jax.channels.blur import gaussian_blur, motion_blur
from scsi_jax.channels.compose import chain
from scsi_jax.channels.masks import random_mask
from scsi_jax.channels.noise import gaussian_noise

__all__ = [
    "Channel",
    "Observation",
    "chain",
    "gaussian_blur",
    "gaussian_noise",
    "motion_blur",
    "random_mask",
]
