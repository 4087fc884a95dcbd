"""What one ``x`` is."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.spaces.axes import from_channels_last, given_order, guess_axes, read_axes
from scsi_jax.spaces.bounds import Bounds, read_bounds
from scsi_jax.spaces.categories import Categories, from_json
from scsi_jax.spaces.pairing import Pairing
from scsi_jax.spaces.shapes import Shape


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Space:
    """What one clean example is: a row of a table, a line or an image. See ``model.space``.

    Attributes:
        shape: That of one example.
        axes: A letter for each axis: ``T`` for time, ``Z``, ``Y`` and ``X`` for space, and ``C``
            for separate quantities, such as colours or columns. By default it is guessed.
        columns: The name of each column, if they have names.
        units: The physical unit of each column, such as ``"km/s"``, if they have units.
        bounds: ``(low, high)``, between which every example lies. It is given as to `fit`.
        is_complex: Whether its values are complex. Any bounds then hold for both of their parts.
        categories: What each value may be, if any is in categories.

    Example:
        >>> space = Space((3, 32, 48), "CYX", bounds=(0, 1))
        >>> space.grid, space.channels, space.is_image
        ((32, 48), 3, True)
    """

    shape: Shape
    axes: str
    columns: tuple[str, ...] | None
    units: tuple[str, ...] | None
    bounds: Bounds | None
    is_complex: bool
    categories: Categories | None

    def __init__(
        self,
        shape: Sequence[int],
        axes: str | None = None,
        columns: Sequence[str] | None = None,
        units: Sequence[str] | None = None,
        bounds: Any = None,
        is_complex: bool = False,
        categories: Categories | None = None,
    ):
        shape = read_shape(shape, "shape")
        vars(self).update(
            shape=shape,
            axes=guess_axes(shape) if axes is None else read_axes(axes, shape),
            columns=None if columns is None else tuple(columns),
            units=None if units is None else tuple(units),
            bounds=read_bounds(bounds, shape, columns),
            is_complex=is_complex,
            categories=categories,
        )

    @property
    def grid(self) -> Shape:
        """The lengths of the axes along which values have neighbours. A table has none."""
        return tuple(n for n, axis in zip(self.shape, self.axes, strict=True) if axis != "C")

    @property
    def channels(self) -> int:
        """How many values lie at each point of the grid."""
        return int(np.prod(self.shape) // np.prod(self.grid))

    @property
    def is_table(self) -> bool:
        """Whether all values are separate quantities."""
        return not self.grid

    @property
    def is_image(self) -> bool:
        """Whether the grid has two axes."""
        return len(self.grid) == 2

    def clip(self, x: np.ndarray) -> np.ndarray:
        """Examples with each value moved inside the bounds."""
        return x if self.bounds is None else self.bounds.clip(x)

    def to_json(self) -> dict[str, Any]:
        """Plain values, for `from_json`."""
        categories = self.categories and vars(self.categories)
        return vars(self) | {
            "bounds": self.bounds and self.bounds.to_json(),
            "categories": categories,
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of `to_json`."""
        bounds, categories = (
            Bounds.from_json(saved.get("bounds")),
            from_json(saved.get("categories")),
        )
        return cls(**{**saved, "bounds": bounds, "categories": categories})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash((self.shape, self.axes))


def in_given_order(space: Space, axes: str) -> Space:
    """From the space that a method sees, with its channels last, to the user's."""
    bounds = space.bounds and Bounds(*(from_channels_last(side, axes) for side in space.bounds))
    return dataclasses.replace(
        space, shape=given_order(space.shape, axes), axes=axes, bounds=bounds
    )


def as_complex(space: Space, pairing: Pairing | None) -> Space:
    """From the space of the pairs to that of the complex values, if there are such."""
    if pairing is None:
        return space
    shape, axes = pairing.complex_shape(space.shape), pairing.complex_axes(space.axes)
    bounds = space.bounds and [np.ravel(side)[0] for side in space.bounds]
    return Space(shape, axes, bounds=bounds, is_complex=True)


def read_shape(given: Any, name: str) -> Shape:
    """The shape of one example, from a number or a sequence of them."""
    shape = tuple(np.ravel(np.array(given, object)))
    if not shape or not all(isinstance(n, Integral) and int(n) > 0 for n in shape):
        raise InputError(
            f"{name} is {given!r}. Give the shape of one clean example, as whole numbers above "
            "zero, such as (2,) or (28, 28, 1)."
        )
    return tuple(map(int, shape))
