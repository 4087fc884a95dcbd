"""How a law is learnt. `fit` takes one of these as ``method``, and a model keeps the one used."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scsi_jax.methods.mixtures import GaussianMixture, Patches
    from scsi_jax.methods.progress import Progress
    from scsi_jax.methods.protocol import Method
    from scsi_jax.methods.scsi.method import SCSI

__all__ = ["SCSI", "GaussianMixture", "Method", "Patches", "Progress"]

_HOMES = {
    "SCSI": "scsi.method",
    "GaussianMixture": "mixtures",
    "Method": "protocol",
    "Patches": "mixtures",
    "Progress": "progress",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
