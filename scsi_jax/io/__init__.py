"""Reading what users hold, and writing results like it."""

from scsi_jax.io.doubts import warn
from scsi_jax.io.files import can_hold, check_output, read_latents
from scsi_jax.io.options import ReadOptions
from scsi_jax.io.public import as_table, read, write
from scsi_jax.io.table import Table, named

__all__ = [
    "ReadOptions",
    "Table",
    "as_table",
    "can_hold",
    "check_output",
    "named",
    "read",
    "read_latents",
    "warn",
    "write",
]
