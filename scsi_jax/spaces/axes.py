"""What the axes of one example are, in the letters of OME and scikit-image.

``T`` is time, ``Z``, ``Y`` and ``X`` are space, and ``C`` lists separate quantities, such as
colours or the columns of a table. Neighbours along any axis but ``C`` are alike.
"""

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
_EXAMPLES += ', and "ZYX", "TYX" or "TZCYX" for a stack or a movie'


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
    if grid and (len(set(letters)) < len(letters) or (len(grid) < 3 and grid not in letters)):
        raise InputError(
            f"axes is {axes!r}. Name each axis once, and put C first or last, as in {_EXAMPLES}."
        )
    if len(grid) > 2 and grid not in ("ZYX", "TYX", "TZYX"):
        raise InputError(
            f"axes is {axes!r}. The axes of a volume come in the order T, Z, Y, X, and end in Y "
            "and X. C may stand anywhere. Transpose the array, as np.moveaxis does."
        )
    if shape is not None and len(letters) != len(shape):
        raise InputError(
            f"axes is {axes!r}, but one example has shape {shape}. Give one letter for each of its "
            "axes. The first axis of y counts the examples, so for a single one give y[None]."
        )
    return letters


def require_served(axes: str, shape: Shape) -> None:
    """Refuse examples that no method can learn."""
    grid = [n for n, axis in zip(shape, axes, strict=True) if axis != "C"]
    if not grid and len(shape) > 3:
        raise InputError(
            f"One example has shape {shape}, which is too small for a volume. Give tables (N, d), "
            "signals (N, L, C), images (N, H, W, C), or volumes with planes of 8 x 8 or more."
        )
    if len(grid) > 2 and min(grid[-2:]) <= MOST_COMPONENTS:
        raise InputError(
            f'With axes="{axes}", an example of shape {shape} has planes only {min(grid[-2:])} '
            'pixels across. If that axis lists colours, name it C, as in "YXC" or "ZYXC".'
        )
    if len(grid) == 2 and min(grid) <= MOST_COMPONENTS:
        raise InputError(
            f'With axes="{axes}", an example of shape {shape} is an image only {min(grid)} pixels '
            f'across. If that axis lists colours, name it C. For a table, give "{"C" * len(axes)}".'
        )


def is_volume(axes: str | None) -> bool:
    """Whether these are the axes of a stack or a movie."""
    return len((axes or "").replace("C", "")) > 2


def _inner(axes: str | None) -> str:
    """Methods and built-in channels work with ``C`` last. A volume always has that axis."""
    axes = axes or ""
    grid = axes.replace("C", "")
    return grid + "C" if is_volume(axes) or (grid and axes[0] == "C") else axes


def is_channel_first(axes: str | None) -> bool:
    """Whether ``C`` stands before the axes of a grid."""
    return axes is not None and axes[0] == "C" != axes[-1]


def is_rearranged(axes: str | None) -> bool:
    """Whether a method sees other axes than these: with ``C`` moved to the end, or added there."""
    return _inner(axes) != (axes or "")


def _picked(items: Items, own: str, wanted: str) -> Items:
    lacking = "C" if isinstance(items, str) else 1
    found: Any = [items[own.index(axis)] if axis in own else lacking for axis in wanted]
    return "".join(found) if isinstance(items, str) else tuple(found)


def last_order(items: Items, axes: str | None) -> Items:
    """A shape or its letters, from the order ``axes`` to that with the channels last."""
    is_moved = axes and is_rearranged(axes) and len(items) == len(axes)
    return _picked(items, axes or "", _inner(axes)) if is_moved else items


def given_order(items: Items, axes: str | None) -> Items:
    """The inverse of `last_order`."""
    is_moved = is_rearranged(axes) and len(items) == len(_inner(axes))
    return _picked(items, _inner(axes), axes or "") if is_moved else items


def _reordered(values: Any, own: str, wanted: str) -> Any:
    if own == wanted or not np.ndim(values):
        return values
    values = values.reshape((1,) * (len(own) - values.ndim) + values.shape)
    if len(own) != len(wanted):
        return values.reshape((*values.shape, 1) if len(own) < len(wanted) else values.shape[:-1])
    first = values.ndim - len(own)
    return values.transpose((*range(first), *(first + own.index(axis) for axis in wanted)))


def to_channels_last(values: Any, axes: str | None) -> Any:
    """From an array of NumPy or JAX that ends in ``axes``, or that broadcasts to such a one."""
    return _reordered(values, axes or "", _inner(axes))


def from_channels_last(values: Any, axes: str | None) -> Any:
    """The inverse of `to_channels_last`."""
    return _reordered(values, _inner(axes), axes or "")
