"""Reading what users hold, and writing results like it."""

from scsi_jax.io.description import describe as describe
from scsi_jax.io.files import can_hold as can_hold
from scsi_jax.io.files import check_output as check_output
from scsi_jax.io.files import read_latents as read_latents
from scsi_jax.io.options import ReadOptions as ReadOptions
from scsi_jax.io.public import as_table as as_table
from scsi_jax.io.public import read as read
from scsi_jax.io.public import write as write
from scsi_jax.io.table import Table as Table
from scsi_jax.io.table import named as named
from scsi_jax.io.value_checks import warn as warn
