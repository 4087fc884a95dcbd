"""Reading what a user's simulator returns, and pointing to where it went wrong."""

import functools
import inspect
import sysconfig
import traceback
from collections import OrderedDict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from scsi_jax.arrays import dense
from scsi_jax.core.batch import Batch, named
from scsi_jax.core.channel import Channel
from scsi_jax.errors import ComplexError, InputError

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)
STAY_FINITE = (
    "A simulator is fed trial signals, which can be negative or out of range. If it cannot take "
    "such values, give bounds=, or clip them first, as in x = x.clip(0, None)."
)


class Detected(NamedTuple):
    """What a batched or JAX simulator returns if it records only some examples.

    A simulator of one example at a time can return ``None`` instead.

    Attributes:
        y: The observations, or the pair ``(y, latent)``. Undetected rows may hold anything.
        detected: True for each example that was recorded.

    Examples:
        >>> import jax, numpy as np, scsi_jax as scsi
        >>> def survey(rng, x):
        ...     y = x + 0.1 * rng.normal(size=x.shape)
        ...     return scsi.channels.Detected(y, y[:, 0] > 0)
        >>> channel = scsi.channels.from_numpy(survey, batched=True)
        >>> y, _ = scsi.observe(jax.random.key(0), channel, np.array([[-1.0], [1.0]]))
        >>> np.isnan(y).ravel().tolist()
        [True, False]
    """

    y: Any
    detected: Any


class SelectionError(InputError):
    """A simulator left an example undetected where each one needs an observation."""


def is_library(file: str) -> bool:
    return file.startswith(_LIBRARIES)


def _code(fn: Any) -> Any:
    while isinstance(fn := inspect.unwrap(fn), functools.partial):
        fn = fn.func
    return getattr(fn, "__code__", None) or getattr(type(fn).__call__, "__code__", None)


def source_of(channel: Channel) -> Callable[..., Any]:
    """The function that the user wrote."""
    return channel.runner.source or channel.simulate


def name_of(fn: Callable[..., Any]) -> str:
    """As in ``The simulator observe (instrument.py:3)``."""
    code = _code(fn)
    where = f"{code.co_name} ({code.co_filename}:{code.co_firstlineno})" if code else repr(fn)
    return f"The simulator {where}"


def locate(error: BaseException, home: str | None = None) -> str:
    """The error, and the innermost line that it crossed in ``home`` or outside any library."""
    summary = type(error).__name__ + ": ".join(["", *str(error).strip().splitlines()[:1]])
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename == home
        or (Path(frame.filename).is_file() and not is_library(frame.filename))
    ]
    if not frames:
        return summary
    return f"{summary}\n  at {frames[-1].filename}:{frames[-1].lineno}: {frames[-1].line}"


def blame(fn: Callable[..., Any], error: BaseException, advice: str = "") -> InputError:
    """The message for an exception that came out of ``fn``."""
    if isinstance(error, InputError):
        return error
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        advice = "JAX cannot trace it. Wrap a function that uses NumPy or `if` with from_numpy."
    place = locate(error, getattr(_code(fn), "co_filename", None))
    failure = InputError(f"{name_of(fn)} raised {place}\n{advice}".strip())
    failure.__cause__ = error
    return failure


def not_finite(fn: Callable[..., Any], x: np.ndarray) -> InputError:
    """The message for NaN or infinity that ``fn`` made of the example ``x``."""
    return InputError(
        f"{name_of(fn)} returned NaN or infinity for an x with values from {x.min():.7g} to "
        f"{x.max():.7g}.\n{STAY_FINITE}"
    )


def about_failures(failed: int, tried: int, what: str, first: BaseException | None) -> str:
    cause = str(first).replace(STAY_FINITE, "").strip()
    return (
        f"The simulator failed on {failed:,} of {tried:,} {what} ({failed / tried:.1%}), which "
        "were left out. If it fails for some x more than for others, the result is biased: mend "
        f"it, or give bounds= within which it works. The first failure: {' '.join(cause.split())}"
    )


def cannot_select(fn: Callable[..., Any]) -> SelectionError:
    return SelectionError(
        f"{name_of(fn)} returned None for y, or Detected. A network cannot allow for undetected "
        "examples. That takes a table of up to 12 columns, with 10 rows or more and at most two "
        "latents for each column, given to fit without steps, overrides, clean or warm_start. "
        "Otherwise it cannot be done. If all examples are detected, return an array y, or "
        "(y, latent)."
    )


def use_of_known(fn: Any, first_argument: str) -> Literal["unused", "optional", "required"]:
    """Require a simulator. It takes ``known`` if it needs a third argument or calls it that."""
    wanted = (
        f"Give a function fn({first_argument}, x), or fn({first_argument}, x, known), "
        "that returns y or (y, latent)."
    )
    if not callable(fn):
        raise InputError(f"The simulator is a {type(fn).__name__}, not a function. {wanted}")
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
        if any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values()):
            inner = inspect.signature(fn)  # As under jax.jit, which passes on what it is given.
            signature = inner if list(inner.parameters)[2:3] == ["known"] else signature
    except ValueError:
        return "unused"  # A compiled function need not have a signature.

    def accepts(count: int) -> bool:
        try:
            signature.bind(*[None] * count)
        except TypeError:
            return False
        return True

    if accepts(2):
        is_named = list(signature.parameters)[2:3] == ["known"]
        return "optional" if is_named and accepts(3) else "unused"
    if accepts(3):
        return "required"
    raise InputError(f"{name_of(fn)} cannot be called with two arguments. {wanted}")


def unpack(fn: Callable[..., Any], output: Any) -> tuple[list[Any], list[str], Any]:
    """``y`` and each array of the latent, the latents' names, and ``detected`` if it was given.

    A list is one array. ``None`` has no arrays, and is not detected.
    """
    detected = None
    if isinstance(output, Detected):
        output, detected = output
    if not isinstance(output, tuple):
        output = output, None
    if len(output) != 2:
        raise InputError(
            f"{name_of(fn)} returned a tuple of {len(output)} values. "
            "Return an array y, or (y, latent)."
        )
    y, latent = output
    if isinstance(y, Detected):
        y, detected = y
    if y is None:
        return [], [], False
    latents = {} if latent is None else named(latent)
    return [y, *latents.values()], list(latents), detected


def require_rows(fn: Callable[..., Any], arrays: Sequence[Any], count: int) -> None:
    """Require what a batched function returns for ``count`` examples."""
    if any(array.shape[:1] != (count,) for array in arrays):
        raise InputError(
            f"{name_of(fn)} returned shapes {[array.shape for array in arrays]} for a batch of "
            f"{count}. With batched=True, y and each latent need the batch as their first axis."
        )


def require_flags(fn: Callable[..., Any], detected: Any, count: int) -> None:
    """Require one ``detected`` for each of ``count`` examples, if it was given."""
    if detected is not None and np.size(detected) != count:
        raise InputError(
            f"{name_of(fn)} returned detected of shape {np.shape(detected)} for "
            f"{'one example' if count == 1 else f'a batch of {count}'}. "
            "Give one True or False for each example."
        )


def without_y(fn: Callable[..., Any]) -> InputError:
    """The message for ``None`` from a batched or a JAX function."""
    return InputError(
        f"{name_of(fn)} returned None for y. A batched or JAX simulator returns an array y, or "
        "scsi.channels.Detected(y, detected) to say which examples were detected."
    )


def as_batch(arrays: Sequence[Any], names: Sequence[str]) -> Batch:
    """The inverse of `unpack`."""
    return Batch(arrays[0], latents=OrderedDict(zip(names, arrays[1:], strict=True)))


def as_real(fn: Callable[..., Any], value: Any, asarray: Callable[[Any], Any]) -> Any:
    """One of `unpack`'s values as an array of real numbers."""
    try:
        array = asarray(dense(value))
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind in "OSUMm":
        found = getattr(value, "dtype", type(value).__name__)
        raise InputError(f"{name_of(fn)} returned a value of type {found}. Return real numbers.")
    if array.dtype.kind == "c":
        raise ComplexError(
            f"{name_of(fn)} returned a value of type {array.dtype}, but the observations and their "
            "latents are real. Return real numbers, or give complex observations."
        )
    return array
