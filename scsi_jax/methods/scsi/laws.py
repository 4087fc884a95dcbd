"""The class of the law that holds each kind of flow."""

from scsi_jax.methods.scsi.categorical.law import CategoricalLaw
from scsi_jax.methods.scsi.flows.categorical import CategoricalFlow
from scsi_jax.methods.scsi.law import NetworkLaw

_SPECIAL: dict[str, type[NetworkLaw]] = {CategoricalFlow.kind: CategoricalLaw}


def law_for(kind: str) -> type[NetworkLaw]:
    """By `Flow.kind`, which a saved model records too."""
    return _SPECIAL.get(kind, NetworkLaw)
