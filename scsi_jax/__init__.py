"""Learn to restore corrupted measurements from them and a simulator, with no clean data.

Names are imported on first use, so that the command line can print its help without JAX.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from scsi_jax._released import Redirect

if TYPE_CHECKING:
    from scsi_jax import channels, core, methods, plots
    from scsi_jax.channels.observing import observe
    from scsi_jax.choosing.choice import Choice
    from scsi_jax.choosing.search import choose
    from scsi_jax.core.channel import Channel, Observation
    from scsi_jax.errors import InputError, VerdictWarning
    from scsi_jax.fitting import fit
    from scsi_jax.functional import Functional
    from scsi_jax.generation import Generator, fit_generator, fit_posterior
    from scsi_jax.io import Table, describe, read, write
    from scsi_jax.loading import load
    from scsi_jax.model import Model, Posterior
    from scsi_jax.spaces.space import Space
    from scsi_jax.store.workdir import Workdir

sys.meta_path.insert(0, Redirect())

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
    "Space",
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
    "Choice": "choosing.choice",
    "Functional": "functional",
    "Generator": "generation",
    "InputError": "errors",
    "Model": "model",
    "Observation": "core.channel",
    "Posterior": "model",
    "Space": "spaces.space",
    "Table": "io",
    "VerdictWarning": "errors",
    "Workdir": "store.workdir",
    "choose": "choosing.search",
    "describe": "io",
    "fit": "fitting",
    "fit_generator": "generation",
    "fit_posterior": "generation",
    "load": "loading",
    "observe": "channels.observing",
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
