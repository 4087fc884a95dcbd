"""Learn to restore corrupted measurements from them and a simulator, with no clean data.

Names are imported on first use, so that the command line can print its help without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scsi_jax import channels, core, methods, plots
    from scsi_jax.core.channel import Channel, Observation
    from scsi_jax.errors import InputError, VerdictWarning
    from scsi_jax.io import Table, describe, read, write
    from scsi_jax.models.choice import Choice
    from scsi_jax.models.choosing import choose
    from scsi_jax.models.fit import fit
    from scsi_jax.models.functional import Functional
    from scsi_jax.models.generator import Generator, fit_generator
    from scsi_jax.models.load import load
    from scsi_jax.models.model import Model, Posterior
    from scsi_jax.models.restorer import fit_posterior
    from scsi_jax.simulators.observing import observe
    from scsi_jax.training.workdir import Workdir

__version__ = "0.1.0"

__all__ = [
    "Channel",
    "Choice",
    "Functional",
    "Generator",
    "InputError",
    "Model",
    "Observation",
    "Posterior",
    "Table",
    "VerdictWarning",
    "Workdir",
    "channels",
    "choose",
    "core",
    "describe",
    "fit",
    "fit_generator",
    "fit_posterior",
    "load",
    "methods",
    "observe",
    "plots",
    "read",
    "write",
]

_HOMES = {
    "Channel": "core.channel",
    "Choice": "models.choice",
    "Functional": "models.functional",
    "Generator": "models.generator",
    "InputError": "errors",
    "Model": "models.model",
    "Observation": "core.channel",
    "Posterior": "models.model",
    "Table": "io",
    "VerdictWarning": "errors",
    "Workdir": "training.workdir",
    "choose": "models.choosing",
    "describe": "io",
    "fit": "models.fit",
    "fit_generator": "models.generator",
    "fit_posterior": "models.restorer",
    "load": "models.load",
    "observe": "simulators.observing",
    "read": "io",
    "write": "io",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
