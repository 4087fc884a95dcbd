"""How a law is learnt. `fit` takes one of these as ``method``, and a model keeps the one used."""

from scsi_jax.methods.mixtures import GaussianMixture, Patches
from scsi_jax.methods.protocol import Method
from scsi_jax.methods.scsi import SCSI
from scsi_jax.models.progress import Progress

__all__ = ["SCSI", "GaussianMixture", "Method", "Patches", "Progress"]
