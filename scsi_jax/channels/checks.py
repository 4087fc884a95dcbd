"""Checks of parameters that several families of channels share."""

from typing import Any

import numpy as np

from scsi_jax.errors import InputError


def require_scalar(**values: Any) -> None:
    for name, value in values.items():
        if np.ndim(value):
            raise InputError(f"{name} is {value!r}. Give one number.")


def require_ordered(**ends: float) -> None:
    """Require two numbers that are the lower and the upper end of a range."""
    require_scalar(**ends)
    (low_name, low), (high_name, high) = ends.items()
    if low > high:
        raise InputError(f"{low_name} is {low}, above {high_name}, which is {high}. Swap them.")
