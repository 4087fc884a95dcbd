"""How a law is learnt. `fit` takes one of these as ``method``, and a model keeps the one used."""

import importlib
from typing import TYPE_CHECKING, Any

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

_HOMES = {
    "SCSI": "methods.scsi.method",
    "Archive": "store.storage",
    "Batch": "core.batch",
    "GaussianMixture": "methods.mixture.method",
    "Law": "methods.law",
    "Method": "methods.protocol",
    "Patches": "methods.patches.method",
    "Problem": "methods.problem",
    "Progress": "methods.protocol",
    "Setup": "methods.setup",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"scsi_jax.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
