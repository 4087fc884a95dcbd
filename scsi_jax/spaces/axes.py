"""What the axes of one example are, in the letters of OME and scikit-image.

``T`` is time, ``Z``, ``Y`` and ``X`` are space, and ``C`` lists separate quantities, such as
colours or the columns of a table. Neighbours along any axis but ``C`` are alike.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import (
    MOST_COMPONENTS,
    Shape,
    grid_shape,
    has_channel_axis,
    is_small,
    is_table,
)

Items = TypeVar("Items", str, Shape)

_GRID = "TZYX"
_EXAMPLES = '"C" for a row of a table, "X" or "T" for a line, and "YX", "YXC" or "CYX" for an image'


def guess_axes(shape: Shape, sample: Float[np.ndarray, "n *shape"] | None = None) -> str:
    """The axes of examples whose owner named none. Only a ``sample`` tells a table from a line."""
    rank = len(grid_shape(shape))
    if is_small(shape) if sample is None else is_table(sample):
        return "C" * len(shape)
    if rank > len(_GRID):
        raise InputError(f"One example has shape {shape}, which is too many axes. Give fewer.")
    return _GRID[-rank:] + "C" * has_channel_axis(shape)


def read_axes(axes: Any, shape: Shape | None = None) -> str:
    """The letters in capitals, checked against the ``shape`` of one example if that is known."""
    if not (isinstance(axes, str) and axes and set(axes.upper()) <= {*_GRID, "C"}):
        raise InputError(
            f"axes is {axes!r}. Give a letter from T, Z, Y, X and C for each axis of one example: "
            f"{_EXAMPLES}. The first axis of y, which counts the examples, gets none."
        )
    letters = axes.upper()
    grid = letters.replace("C", "")
    if grid and (len(set(letters)) < len(letters) or grid not in letters):
        raise InputError(
            f"axes is {axes!r}. Name each axis once, and put C first or last, as in {_EXAMPLES}."
        )
    if shape is not None and len(letters) != len(shape):
        raise InputError(
            f"axes is {axes!r}, but one example has shape {shape}. Give one letter for each of its "
            "axes. The first axis of y counts the examples, so for a single one give y[None]."
        )
    return letters


def require_served(axes: str, shape: Shape) -> None:
    """Refuse examples that no method can learn yet."""
    grid = [n for n, axis in zip(shape, axes, strict=True) if axis != "C"]
    if len(grid) > 2:
        raise InputError(
            f'One example has shape {shape} and the axes "{axes}", but only tables, lines and '
            "images can be learnt. Make each plane an example, as y.reshape(-1, height, width) "
            'does, or name a short first or last axis as channels, as in axes="CYX".'
        )
    if len(grid) == 2 and min(grid) <= MOST_COMPONENTS:
        raise InputError(
            f'With axes="{axes}", an example of shape {shape} is an image only {min(grid)} pixels '
            f'across. If that axis lists colours, name it C. For a table, give "{"C" * len(axes)}".'
        )


def is_channel_first(axes: str | None) -> bool:
    """Whether the axes need moving. Methods and built-in channels work with ``C`` last."""
    return axes is not None and axes[0] == "C" != axes[-1]


def last_order(items: Items, axes: str | None) -> Items:
    """A shape or its letters, from the order ``axes`` to that with the channels last."""
    return items[1:] + items[:1] if is_channel_first(axes) else items


def given_order(items: Items, axes: str | None) -> Items:
    """The inverse of `last_order`."""
    return items[-1:] + items[:-1] if is_channel_first(axes) else items


def _reordered(values: Any, axes: str | None, order: Callable[..., Shape]) -> Any:
    if not (axes and is_channel_first(axes) and np.ndim(values)):
        return values
    values = values.reshape((1,) * (len(axes) - values.ndim) + values.shape)
    places = tuple(range(values.ndim))
    return values.transpose(places[: -len(axes)] + order(places[-len(axes) :], axes))


def to_channels_last(values: Any, axes: str | None) -> Any:
    """From an array of NumPy or JAX that ends in ``axes``, or that broadcasts to such a one."""
    return _reordered(values, axes, last_order)


def from_channels_last(values: Any, axes: str | None) -> Any:
    """The inverse of `to_channels_last`."""
    return _reordered(values, axes, given_order)
