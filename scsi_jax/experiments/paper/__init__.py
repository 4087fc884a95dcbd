"""The tables and figures of the paper, by its own numbering."""

from scsi_jax.experiments.paper.index import reproduce

__all__ = ["reproduce"]
