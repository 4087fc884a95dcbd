"""A group of moves that leave the law of ``x`` unchanged, and random draws from it.

============  ===========================================================================
``shift``     a cyclic shift along each axis of the grid
``flip``      a reversal of the grid's last axis
``rotation``  quarter turns of a square image, or any rotation of 2 or 3 coordinates
============  ===========================================================================

A short row counts as a line here, unless its owner said that it is the row of a table.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Float, Int

from scsi_jax.core.batch import namespace
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape, grid_shape
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.symmetry_functions import Function, Permutations, read_function, tabulate

NAMES = "shift", "flip", "rotation"
Rows = Float[Any, "n *signal"]

_OWN = "For another symmetry, give a function fn(rng, x) that returns the moved example."


def where(chosen: Any, a: Rows, b: Rows) -> Rows:
    """``a`` in the chosen rows, and ``b`` in the others."""
    return namespace(a).where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b)


def shifted(x: Rows, steps: Int[Any, "n axes"], mirror: bool = False) -> Rows:
    """Roll each example along its first axes. With ``mirror``, the border is reflected instead."""
    xp = namespace(x, steps)
    for axis in range(1, 1 + steps.shape[1]):
        length = x.shape[axis]
        places = (xp.arange(length) - steps[:, axis - 1, None]) % (length * (1 + mirror))
        places = xp.minimum(places, 2 * length - 1 - places)
        others = [a for a in range(1, x.ndim) if a != axis]
        x = xp.take_along_axis(x, xp.expand_dims(places, others), axis)
    return x


def nearest_rotation(matrix: Float[Any, "n d d"]) -> Float[Any, "n d d"]:
    """Kabsch's solution of the orthogonal Procrustes problem."""
    xp, d = namespace(matrix), matrix.shape[-1]
    left, _, right = xp.linalg.svd(matrix)
    sign = xp.where(xp.arange(d) == d - 1, xp.sign(xp.linalg.det(left @ right))[:, None], 1)
    return (left * sign[:, None]) @ right


def rotated(x: Rows, matrix: Float[Any, "n d d"]) -> Rows:
    """Each point of an example, whose coordinates lie along the last axis, by the same matrix."""
    points = x.reshape(len(x), -1, 1, x.shape[-1])
    return (points * matrix[:, None]).sum(-1).reshape(x.shape)


@dataclasses.dataclass(frozen=True, eq=False)
class Symmetry:
    """The argument ``symmetry`` of `fit`, for examples with their channels last.

    Attributes:
        names: Those of the built-in moves.
        rank: How many of an example's first axes are its grid.
        functions: The user's. A saved model has lost them, unless `load` was given them.
        labels: What tells each of those from other functions.
        table: The group of those functions, if it could be listed.
        aligns: Whether the simulator hides each example's pose, so that a method sees it aligned.
        failures: What a function raised in compiled code, where it left the example as it was.
    """

    names: tuple[str, ...]
    rank: int
    functions: tuple[Function, ...] = ()
    labels: tuple[str, ...] = ()
    table: Permutations | None = None
    aligns: bool = False
    failures: list[InputError] = dataclasses.field(default_factory=list)

    @property
    def rotates_coordinates(self) -> bool:
        return "rotation" in self.names and self.rank == 1

    @property
    def turns_images(self) -> bool:
        return "rotation" in self.names and self.rank == 2

    @property
    def calls_python(self) -> bool:
        """Whether `moved` leaves a part of the group to `through_functions`."""
        return bool(self.functions) and self.table is None

    def apply(self, rng: np.random.Generator, x: Rows) -> Rows:
        """Each of some NumPy rows, in the user's units, under its own random element."""
        x = self.moved(rng.random((len(x), self.draws(x.shape[1:]))), x)
        return self.through_functions(rng, x) if self.calls_python else x

    def draws(self, shape: Shape) -> int:
        """How many uniform numbers `moved` takes for an example."""
        rotation = shape[-1] ** 2 if self.rotates_coordinates else 1
        counts = {"flip": 1, "shift": self.rank, "rotation": rotation}
        return sum(counts[name] for name in self.names) + (self.table is not None)

    def moved(self, uniform: Float[Any, "n draws"], x: Rows) -> Rows:
        """Under the elements that these numbers pick, by Haar's measure, in NumPy or in JAX."""
        xp, columns = namespace(uniform, x), iter(uniform.T)

        def choice(count: int) -> Any:
            return xp.minimum((next(columns) * count).astype(int), count - 1)

        if "flip" in self.names:
            x = where(choice(2) == 0, xp.flip(x, self.rank), x)
        if self.turns_images:
            turns = choice(4)
            for k in (1, 2):
                x = where(turns & k > 0, xp.rot90(x, k, (1, 2)), x)
        if self.rotates_coordinates:  # The rotation nearest to a Gaussian matrix is uniform.
            d, special = x.shape[-1], (scipy if xp is np else jax.scipy).special
            levels = xp.stack([next(columns) for _ in range(d * d)], 1).clip(1e-6, 1 - 1e-6)
            x = rotated(x, nearest_rotation(special.ndtri(levels).reshape(-1, d, d)))
        if "shift" in self.names:
            x = shifted(x, xp.stack([choice(n) for n in x.shape[1 : 1 + self.rank]], 1))
        return x if self.table is None else self.table.applied(choice(len(self.table.source)), x)

    def through_functions(self, rng: np.random.Generator, x: Rows) -> Rows:
        """Each row through the user's functions. A failure is noted and not raised."""
        x = np.array(x, float)
        for function in self.functions:
            for i in np.flatnonzero(rng.random(len(x)) < function.chance):
                try:
                    x[i] = function(rng, x[i])
                except InputError as error:
                    if np.isfinite(x[i]).all() and not self.failures:
                        self.failures.append(error)
        return x

    def built_in(self) -> "Symmetry":
        """The part that a saved model keeps."""
        return Symmetry(self.names, self.rank)

    def identity(self) -> list[str]:
        """What a run must share with this to have the same symmetry."""
        return [*self.names, *sorted(self.labels)]

    def to_json(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("names", "rank", "labels", "aligns")}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any], given: "Symmetry | None" = None) -> "Symmetry":
        """With the functions of ``given``, which must be those that were saved."""
        names, labels = tuple(saved["names"]), tuple(saved["labels"])
        found = cls(names, saved["rank"], labels=labels, aligns=saved["aligns"])
        if given is None:
            return found
        if sorted(given.labels) != sorted(labels) or not set(given.names) <= set(names):
            raise InputError(
                f"The model was fitted with the symmetry {found.identity()}, and this one is "
                f"{given.identity()}. Give the same, or leave it out."
            )
        return dataclasses.replace(found, functions=given.functions, table=given.table)


def rank_of(space: Space) -> int:
    """How many axes a shift or a flip acts on."""
    return len(space.grid or grid_shape(space.shape))


def _are_alike(values: Any, shape: Shape, axes: Sequence[int]) -> bool:
    values = np.broadcast_to(values, shape)
    return all((values == values.take([0], axis)).all() for axis in axes)


def why_not(name: str, space: Space, is_table: bool = False) -> str:
    """What rules out a built-in move on these examples, if something does.

    Args:
        is_table: Whether the user said that the values are separate quantities.
    """
    shape, rank, bounds = space.shape, rank_of(space), space.bounds
    are_coordinates = name == "rotation" and rank == 1
    if name == "rotation" and not (shape[-1] in (2, 3) if rank == 1 else shape[0] == shape[1]):
        return f"it turns square images, or 2 or 3 coordinates, and x has shape {shape}"
    if is_table and not are_coordinates:
        return 'the axis C has no order. For the samples of a line, give axes="X"'
    moved = [len(shape) - 1] if are_coordinates else range(rank)[-1 if name == "flip" else 0 :]
    if all(shape[axis] == 1 for axis in moved):
        return f"x has shape {shape}, so there is nothing to move"
    if len(shape) - 1 in moved and len(set(space.units or ())) > 1:
        return "it mixes columns that have different units. Convert them to one"
    if bounds and not all(_are_alike(side, shape, moved) for side in bounds):
        return "it mixes values that have different bounds. Give them the same"
    if bounds and are_coordinates and not (np.all(bounds.low < 0) and np.all(bounds.high > 0)):
        return "it turns about the origin, which the bounds leave out. Centre the coordinates"
    return ""


def _trials(space: Space) -> Rows:
    """Two fixed examples within any bounds, of different sizes, and with no two values alike."""
    rng = np.random.default_rng(0)
    if space.bounds:
        return space.bounds.inside(space.shape, 2, rng)
    return np.stack([size * rng.normal(size=space.shape) for size in (1, 100)])


def _require_within_bounds(function: Function, space: Space) -> None:
    """Bounds are rough, so only their middle has to stay inside them."""
    if not space.bounds:
        return
    middle = space.bounds.inside(space.shape, 64, np.random.default_rng(0)).mean(axis=0)
    if np.any(space.clip(moved := function.outputs(middle)) != moved):
        raise InputError(
            f"The symmetry {function.name} takes x from the middle of the bounds to outside them, "
            "so no law within them has it. Widen the bounds, or mend the function."
        )


def read_symmetry(given: Any, space: Space, axes: str | None = None) -> Symmetry | None:
    """From a name, a function, or several. Bad input fails here.

    Args:
        space: That of ``x``, with its channels last.
        axes: Those that the user named, in the user's order.
    """
    is_many = isinstance(given, list | tuple | set | frozenset)
    items = list(given) if is_many else [] if given is None else [given]
    for item in items:
        if not (callable(item) or (isinstance(item, str) and item in NAMES)):
            raise InputError(
                f'symmetry is {item!r:.80}. Give "shift", "flip", "rotation", a function '
                "fn(rng, x), or a list of them."
            )
    if not items:
        return None
    names = tuple(name for name in NAMES if name in items)
    for name in names:
        if reason := why_not(name, space, bool(axes) and space.is_table):
            raise InputError(f'symmetry="{name}" does not suit x: {reason}. {_OWN}')
    if not (own := list(filter(callable, items))):
        return Symmetry(names, rank_of(space))
    trials = _trials(space)
    functions, labels = zip(*(read_function(fn, axes, trials[0]) for fn in own), strict=True)
    for function in functions:
        _require_within_bounds(function, space)
    return Symmetry(names, rank_of(space), functions, labels, tabulate(functions, trials))
