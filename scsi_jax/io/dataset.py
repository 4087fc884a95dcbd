"""Earlier names of what is now in ``lazy``, ``options`` and ``table``."""

from scsi_jax.io.lazy import Rows as Rows
from scsi_jax.io.options import ReadOptions as ReadOptions
from scsi_jax.io.table import Table

Dataset = Table
