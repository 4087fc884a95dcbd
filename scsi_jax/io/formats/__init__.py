"""One module for each file format. `scsi_jax.io.registry` lists them."""
