"""Learn to restore corrupted measurements from them and a simulator, with no clean data.

Names are imported on first use, so that the command line can print its help without JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scsi_jax import channels, core
    from scsi_jax.core.channel import Channel, Observation
    from scsi_jax.errors import InputError
    from scsi_jax.fitting import fit
    from scsi_jax.generator import Generator, fit_generator
    from scsi_jax.loading import load
    from scsi_jax.model import Model
    from scsi_jax.posterior import Posterior, fit_posterior
    from scsi_jax.simulators.observing import observe

__all__ = [
    "Channel",
    "Generator",
    "InputError",
    "Model",
    "Observation",
    "Posterior",
    "channels",
    "core",
    "fit",
    "fit_generator",
    "fit_posterior",
    "load",
    "observe",
]

_HOMES = {
    "Channel": "core.channel",
    "Generator": "generator",
    "InputError": "errors",
    "Model": "model",
    "Observation": "core.channel",
    "Posterior": "posterior",
    "fit": "fitting",
    "fit_generator": "generator",
    "fit_posterior": "posterior",
    "load": "loading",
    "observe": "simulators.observing",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
