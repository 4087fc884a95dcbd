"""Reading what users hold, and writing results like it.

Every reader returns a `Table`. `registry` lists the file formats, each of which is a module in
`formats`; `memory` takes arrays and data frames. Typed columns from either get their roles in
`assembly`, and text first goes through `text` to become typed columns.
"""

from scsi_jax.io.description import describe as describe
from scsi_jax.io.options import ReadOptions as ReadOptions
from scsi_jax.io.readers import as_table as as_table
from scsi_jax.io.readers import read as read
from scsi_jax.io.readers import read_latents as read_latents
from scsi_jax.io.table import Table as Table
from scsi_jax.io.table import named as named
from scsi_jax.io.table import with_error_bars as with_error_bars
from scsi_jax.io.value_checks import warn as warn
from scsi_jax.io.writers import can_hold as can_hold
from scsi_jax.io.writers import check_output as check_output
from scsi_jax.io.writers import write as write
