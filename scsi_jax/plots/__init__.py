"""Pictures of examples and of posterior draws. Each function returns a Matplotlib figure."""

from scsi_jax.plots.drawing import save
from scsi_jax.plots.panels import examples, grid
from scsi_jax.plots.posteriors import posterior

__all__ = ["examples", "grid", "posterior", "save"]
