"""The method as pure functions: no files, no config, and no particular network library.

Names are imported on first use, so that a simulator's worker process needs no Diffrax or Optax.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from scsi_jax.core.algorithm import Algorithm, Schedule, restore, self_consistent, supervised
    from scsi_jax.core.interpolants import (
        Interpolant,
        linear_interpolant,
        noisy_interpolant,
        square_root_interpolant,
    )
    from scsi_jax.core.regression import Info, Regression, State
    from scsi_jax.core.transport import Transport, posterior_mean, solve

__all__ = [
    "Algorithm",
    "Info",
    "Interpolant",
    "Regression",
    "Schedule",
    "State",
    "Transport",
    "linear_interpolant",
    "noisy_interpolant",
    "posterior_mean",
    "restore",
    "self_consistent",
    "solve",
    "square_root_interpolant",
    "supervised",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in ("interpolants", "transport", "regression", "algorithm"):
            if hasattr(module := importlib.import_module(f"{__name__}.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
