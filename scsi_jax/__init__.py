"""Learn to restore corrupted measurements from them and a simulator, with no clean data.

Names are imported on first use, so that the command line can print its help without JAX.
"""

import sys
from typing import TYPE_CHECKING

from scsi_jax._released import Redirect
from scsi_jax.exports import on_first_use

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

__getattr__ = on_first_use(
    __name__,
    {
        "": "channels core methods plots",
        "channels.observing": "observe",
        "choosing.choice": "Choice",
        "choosing.search": "choose",
        "core.channel": "Channel Observation",
        "errors": "InputError VerdictWarning",
        "fitting": "fit",
        "functional": "Functional",
        "generation": "Generator fit_generator fit_posterior",
        "io": "Table describe read write",
        "loading": "load",
        "model": "Model Posterior",
        "spaces.space": "Space",
        "store.workdir": "Workdir",
    },
)


def __dir__() -> list[str]:
    return __all__
