"""Pictures of examples, laws and posterior draws. Each function returns a Matplotlib figure."""

from scsi_jax.plots.drawing import save
from scsi_jax.plots.frames import frame
from scsi_jax.plots.laws import law
from scsi_jax.plots.panels import examples, grid
from scsi_jax.plots.posteriors import posterior
from scsi_jax.plots.shares import categories
from scsi_jax.plots.volumes import volume

__all__ = ["categories", "examples", "frame", "grid", "law", "posterior", "save", "volume"]
