"""How a law is learnt. `fit` takes one of these as ``method``, and a model keeps the one used."""

from typing import TYPE_CHECKING

from scsi_jax.exports import on_first_use

if TYPE_CHECKING:
    from scsi_jax.core.batch import Batch
    from scsi_jax.methods.law import Law
    from scsi_jax.methods.mixture.method import GaussianMixture
    from scsi_jax.methods.patches.method import Patches
    from scsi_jax.methods.problem import Problem
    from scsi_jax.methods.protocol import Method, Progress
    from scsi_jax.methods.scsi.method import SCSI
    from scsi_jax.methods.setup import Setup
    from scsi_jax.store.storage import Archive

__all__ = [
    "SCSI",
    "Archive",
    "Batch",
    "GaussianMixture",
    "Law",
    "Method",
    "Patches",
    "Problem",
    "Progress",
    "Setup",
]

__getattr__ = on_first_use(
    __name__,
    {
        "core.batch": "Batch",
        "methods.law": "Law",
        "methods.mixture.method": "GaussianMixture",
        "methods.patches.method": "Patches",
        "methods.problem": "Problem",
        "methods.protocol": "Method Progress",
        "methods.scsi.method": "SCSI",
        "methods.setup": "Setup",
        "store.storage": "Archive",
    },
)


def __dir__() -> list[str]:
    return __all__
