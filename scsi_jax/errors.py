"""The errors that users can act on, and the checks of parameters that raise them."""

import importlib
import sys
from collections.abc import Collection
from numbers import Integral
from types import ModuleType
from typing import Any

import numpy as np


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy.

    The command line prints the message without a traceback.
    """


class VerdictWarning(UserWarning):
    """A fit failed its check, or could not be checked. The model is returned all the same."""


def is_traced(*values: Any) -> bool:
    """Whether JAX is tracing any of these settings, which then has no value to look at."""
    jax = sys.modules.get("jax")  # the command line prints its help without importing JAX
    return jax is not None and any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(values))


def _require(values: dict[str, Any], wanted: str, low: float, high: float, ends: str) -> None:
    for name, value in values.items():
        if is_traced(value):
            continue
        array = np.asarray(value)
        if array.dtype.kind in "iuf" and array.size:
            above = array >= low if ends[0] == "[" else array > low
            below = array <= high if ends[1] == "]" else array < high
            if np.all(above & below):
                continue
        raise InputError(f"{name} is {value!r}. Give {wanted}.")


def require_non_negative(**values: Any) -> None:
    _require(values, "a finite number that is zero or more", 0, np.inf, "[)")


def require_positive(**values: Any) -> None:
    _require(values, "a finite number above zero", 0, np.inf, "()")


def require_between(low: float, high: float, ends: str = "[]", /, **values: Any) -> None:
    """Require values in an interval, whose ``ends`` are written as in ``"[)"``."""
    _require(values, f"a number in {ends[0]}{low:g}, {high:g}{ends[1]}", low, high, ends)


def require_integer(least: int, /, **values: Any) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} is {value!r}. Give a whole number that is {least} or more.")


def require_seed(seed: Any) -> None:
    require_integer(0, seed=seed)
    require_between(0, 2**32 - 2, "[]", seed=seed)


def require_choice(choices: Collection[str], /, **values: Any) -> None:
    for name, value in values.items():
        if value not in choices:
            raise InputError(f"{name} is {value!r}. Choose from: {', '.join(choices)}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}, which did not import "
            f'({error}). In a checkout of scsi-jax, run: pip install ".[{extra}]"'
        ) from error
