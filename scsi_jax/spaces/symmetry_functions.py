"""A symmetry that the user wrote as ``fn(rng, x)``: calling it, checking it, and tabulating it.

Most such functions only move values about, or change their signs. The finite group that they
generate is then listed once, and training calls no Python for it.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from scsi_jax.arrays import as_real
from scsi_jax.core.batch import namespace
from scsi_jax.errors import InputError
from scsi_jax.internals import separate_jax
from scsi_jax.spaces.axes import from_channels_last, to_channels_last

_SEEDS = 64  # A move that a tenth of the calls make is then missed once in a thousand.
_MOST_ELEMENTS, _MOST_ENTRIES = 1024, 2**22  # of a table, which a compiled step holds
_REMEDY = "Give fn(rng, x), which takes one clean example and returns another of the same shape."


@dataclasses.dataclass(frozen=True)
class Function:
    """One of the user's, on examples with their channels last.

    Attributes:
        axes: Those in which it takes and gives an example.
        chance: That with which an example is passed through it. One that draws nothing from
            ``rng`` gets a half, since a mirror that is always applied mixes nothing.
    """

    fn: Callable[..., Any]
    axes: str | None = None
    chance: float = 1.0

    @property
    def name(self) -> str:
        return getattr(self.fn, "__name__", type(self.fn).__name__)

    def __call__(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        given = np.array(from_channels_last(x, self.axes), float)
        try:
            with separate_jax():
                moved = np.asarray(as_real(self.fn(rng, given), "Its result", float))
        except Exception as error:
            raise InputError(f"The symmetry {self.name} raised {error!r}. {_REMEDY}") from error
        if moved.shape != given.shape:
            raise InputError(
                f"The symmetry {self.name} returned shape {moved.shape} for x of shape "
                f"{given.shape}. {_REMEDY}"
            )
        if not np.isfinite(moved).all() and np.isfinite(x).all():
            raise InputError(
                f"The symmetry {self.name} returned NaN or infinity for an x with values from "
                f"{x.min():.7g} to {x.max():.7g}. If it cannot take such values, give bounds=."
            )
        return to_channels_last(moved, self.axes)

    def outputs(self, x: Float[np.ndarray, "*signal"]) -> Float[np.ndarray, "seeds *signal"]:
        """What it makes of one example under each of some fixed seeds."""
        return np.stack([self(np.random.default_rng(seed), x) for seed in range(_SEEDS)])


def read_function(fn: Callable[..., Any], axes: str | None, x: np.ndarray) -> tuple[Function, str]:
    """Try it on the example ``x``. The text tells it from other functions, or else names it."""
    function = Function(fn, axes)
    outputs = function.outputs(x)
    if (outputs == outputs[0]).all():
        function = dataclasses.replace(function, chance=0.5)
    if not np.array_equal(outputs, function.outputs(x)):  # It does not draw from its rng alone.
        return function, f"function {function.name}"
    rounded = outputs.astype(np.float32).view(np.uint32) >> 16  # alike on any machine
    return function, f"function {hashlib.sha256(rounded.tobytes()).hexdigest()[:8]}"


class Permutations(NamedTuple):
    """A finite group. Element ``k`` gives ``x.ravel()[source[k]] * sign[k]``."""

    source: Int[np.ndarray, "elements values"]
    sign: Int[np.ndarray, "elements values"]

    def applied(self, k: Int[Any, " n"], x: Float[Any, "n *signal"]) -> Float[Any, "n *signal"]:
        """Each example under its own element, in NumPy or in JAX."""
        xp = namespace(k, x)
        index, sign = (xp.asarray(part)[k] for part in self)
        return (xp.take_along_axis(x.reshape(len(x), -1), index, 1) * sign).reshape(x.shape)


def _moves(function: Function, trials: Float[np.ndarray, "n *signal"]) -> np.ndarray | None:
    """For each seed, the signed place, counted from 1, that each value came from."""
    x, outputs = trials[0].ravel(), function.outputs(trials[0]).reshape(_SEEDS, -1)
    order = np.argsort(abs(x))
    index = order[abs(outputs).argsort(axis=1).argsort(axis=1)]
    sign = np.where(outputs * x[index] < 0, -1, 1)
    for trial in trials:
        found = function.outputs(trial).reshape(_SEEDS, -1)
        if not np.array_equal(found, trial.ravel()[index] * sign):
            return None
    return sign * (index + 1)


def tabulate(
    functions: Sequence[Function], trials: Float[np.ndarray, "n *signal"]
) -> Permutations | None:
    """The group that they generate, if they are signed permutations of the trials and it is small.

    Functions that leave the trials as they are may move other examples, and get no table.
    """
    moves = [found for f in functions if (found := _moves(f, trials)) is not None]
    if len(moves) < len(functions):
        return None
    generators = np.unique(np.concatenate(moves), axis=0)
    elements = [np.arange(1, trials[0].size + 1)]
    seen, most = {elements[0].tobytes()}, min(_MOST_ELEMENTS, _MOST_ENTRIES // trials[0].size)
    for element in elements:  # which grows until it is closed
        for product in element[abs(generators) - 1] * np.sign(generators):
            if product.tobytes() not in seen:
                seen.add(product.tobytes())
                elements.append(product)
        if len(elements) > most:
            return None
    table = np.stack(elements)
    group = Permutations((abs(table) - 1).astype(np.int32), np.sign(table).astype(np.int8))
    return group if len(table) > 1 else None
