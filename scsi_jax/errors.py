"""The errors that users can act on, and the checks of parameters that raise them."""

import functools
import importlib
import inspect
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Collection
from numbers import Integral
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the remedy.

    The command line prints the message without a traceback.
    """


class ComplexError(InputError):
    """Complex values stand where only real ones can."""


class DiskFullError(OSError):
    """A write found no room. It is no `InputError`, which some callers take as a finding."""

    def __str__(self) -> str:
        return (
            f"Saving {self.filename} failed ({self.strerror}). Free some space, and run the same "
            "command or call again to finish the job."
        )


class UnwritableError(InputError, OSError):
    """An output that the user named cannot be written."""


class VerdictWarning(UserWarning):
    """A fit failed its check, or could not be checked. The model is returned all the same."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("scsi_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warns_once(function: Callable[P, R]) -> Callable[P, R]:
    """During one call, each distinct warning is shown once, and that includes a simulator's."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        usual, shown, is_running = warnings.showwarning, set(), True

        def show(message: Warning | str, category: type[Warning], *place: Any, **kw: Any) -> None:
            if not is_running or (str(message), category) not in shown:
                shown.add((str(message), category))
                usual(message, category, *place, **kw)

        warnings.showwarning = show
        try:
            return function(*args, **kwargs)
        finally:  # A call in another thread may put `show` back, so it must stop filtering.
            warnings.showwarning, is_running = usual, False

    return call


def is_traced(*values: Any) -> bool:
    """Whether JAX is tracing any of these settings, which then has no value to look at."""
    jax = sys.modules.get("jax")  # the command line prints its help without importing JAX
    return jax is not None and any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(values))


def require_real(values: Any, name: str) -> None:
    """Refuse an array of a complex type, which may be traced or on disk."""
    if getattr(getattr(values, "dtype", None), "kind", "") == "c":
        raise ComplexError(
            f"{name}: complex values ({values.dtype}) cannot be used. Give real numbers, such as "
            "the real and imaginary parts along a last axis."
        )


def _require(values: dict[str, Any], wanted: str, low: float, high: float, ends: str) -> None:
    for name, value in values.items():
        array = value if is_traced(value) else np.asarray(value)
        require_real(array, name)
        if is_traced(value):
            continue
        if array.dtype.kind in "iuf" and array.size and not np.ma.is_masked(value):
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


@functools.cache
def memory() -> float:
    """The machine's, in bytes."""
    import psutil

    return psutil.virtual_memory().total


def _require_bytes(what: str, needed: int, room: float, place: str, remedy: str) -> None:
    if needed > room:
        raise InputError(
            f"{what} would take {needed // 2**20:,} MiB or more, and {place} has "
            f"{int(room) // 2**20:,} MiB. {remedy}."
        )


def require_memory(what: str, size: int, remedy: str = "Ask for fewer") -> None:
    """Refuse at once what takes more bytes than the machine has."""
    _require_bytes(what, size, memory(), "this machine's memory", remedy)


def require_disk(what: str, size: int, folder: Any = None, remedy: str = "Ask for fewer") -> None:
    """Refuse at once what takes more bytes than are free in a folder, or in the temporary one."""
    folder = folder or tempfile.gettempdir()
    _require_bytes(what, size, shutil.disk_usage(folder).free, f"the disk of {folder}", remedy)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}, which did not import "
            f'({error}). In a checkout of scsi-jax, run: pip install ".[{extra}]"'
        ) from error
