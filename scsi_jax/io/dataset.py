"""Earlier names of what is now in ``lazy``, ``options`` and ``table``."""

from scsi_jax.io.lazy import Rows
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.table import Table as Dataset

__all__ = ["Dataset", "ReadOptions", "Rows"]
