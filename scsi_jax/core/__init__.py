"""The method as pure functions: no files, no config, and no particular network library."""

from scsi_jax.core.algorithm import Algorithm, Schedule, restore, self_consistent, supervised
from scsi_jax.core.interpolants import (
    Interpolant,
    linear_interpolant,
    noisy_interpolant,
    square_root_interpolant,
)
from scsi_jax.core.regression import Info, Regression, State
from scsi_jax.core.transport import Transport, posterior_mean, solve

__all__ = [
    "Algorithm",
    "Info",
    "Interpolant",
    "Regression",
    "Schedule",
    "State",
    "Transport",
    "linear_interpolant",
    "noisy_interpolant",
    "posterior_mean",
    "restore",
    "self_consistent",
    "solve",
    "square_root_interpolant",
    "supervised",
]
