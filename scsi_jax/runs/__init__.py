"""Runs that a config describes: what the command line adds to `fit` and to a model."""

from scsi_jax.runs.choosing import choose_key
from scsi_jax.runs.draws import write_draws
from scsi_jax.runs.machine import check_machine
from scsi_jax.runs.run import Run
from scsi_jax.runs.training import Training

__all__ = ["Run", "Training", "check_machine", "choose_key", "write_draws"]
