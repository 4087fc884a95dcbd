"""Users' code as channels: calling it on the host, probing it, and pointing to its faults."""

from scsi_jax.channels.simulators.plain import as_channel as as_channel
