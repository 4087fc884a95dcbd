"""The method as pure functions: no files, no config, and no particular network library.

Names are imported on first use, so that a simulator's worker process needs no Diffrax or Optax.
"""

from typing import TYPE_CHECKING

from scsi_jax.exports import on_first_use

if TYPE_CHECKING:
    from scsi_jax.core.algorithm import Algorithm, Schedule, restore, self_consistent, supervised
    from scsi_jax.core.discrete import Conditionals, Unmasking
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
    "Conditionals",
    "Info",
    "Interpolant",
    "Regression",
    "Schedule",
    "State",
    "Transport",
    "Unmasking",
    "linear_interpolant",
    "noisy_interpolant",
    "posterior_mean",
    "restore",
    "self_consistent",
    "solve",
    "square_root_interpolant",
    "supervised",
]

__getattr__ = on_first_use(
    __name__,
    {
        "core.algorithm": "Algorithm Schedule restore self_consistent supervised",
        "core.discrete": "Conditionals Unmasking",
        "core.interpolants": (
            "Interpolant linear_interpolant noisy_interpolant square_root_interpolant"
        ),
        "core.regression": "Info Regression State",
        "core.transport": "Transport posterior_mean solve",
    },
)


def __dir__() -> list[str]:
    return __all__
