"""A table of frames, or of the slices of one array, read as one volume."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import stacks
from scsi_jax.io.table import Table
from scsi_jax.io.windowed import release, windowed
from scsi_jax.spaces.axes import last_order
from scsi_jax.spaces.shapes import Shape


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Volume(Table):
    """One example that holds all the rows of ``origin``, whose form its results get.

    Attributes:
        axes: Those of the example.
        stored: The same in the order of ``origin``. Either may lack a ``C`` of length 1.
        leading: The lengths of those axes along which its rows lie.
    """

    origin: Table
    axes: str
    stored: str
    leading: Shape

    @classmethod
    def of(cls, origin: Table, stored: str, leading: Shape, axes: str) -> Self:
        values = windowed(origin.values, (1, *leading))
        values = _arranged(values, stored, axes)
        about: dict[str, Any] = {"axes": axes, "stored": stored, "leading": leading}
        about |= {name: getattr(origin, name) for name in ("notes", "units", "doubts", "stack")}
        return cls(values, origin.source, divisor=origin.full_scale, origin=origin, **about)

    def unscaled(self) -> "Volume":
        return dataclasses.replace(self, divisor=1, origin=self.origin.unscaled())

    def in_rows(self, results: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Those of ``origin``, one at a time, from the one batch of results."""
        for batch in results:
            x = _arranged(batch, self.axes, self.stored)[0]
            for place in np.ndindex(self.leading):
                yield np.array(x[place])[None]
                release(batch)

    def unmatched(self, values: Any) -> np.ndarray:
        x = _arranged(super().unmatched(values), self.axes, self.stored)
        return x.reshape(*x.shape[: -1 - len(self.stored)], *self.origin.shape)

    def like(self, values: Any) -> Any:
        return self.origin.like(self.unmatched(values))

    def locate(self, row: int, column: int | None = None) -> str:
        if column is None:
            return str(self.source)
        place = zip(self.axes, np.unravel_index(column, self.shape[1:]), strict=True)
        return f"{self.source}, " + ", ".join(f"{axis} {i}" for axis, i in place)


def _arranged(values: Any, own: str, wanted: str) -> Any:
    """A view of an array that ends in the axes ``own``."""
    if len(own) < len(wanted):
        values, own = values.reshape((*values.shape, 1)), own + "C"
    first, full = values.ndim - len(own), wanted + "C" * (len(own) - len(wanted))
    values = values.transpose((*range(first), *(first + own.index(axis) for axis in full)))
    return values.reshape(values.shape[: first + len(wanted)])


def as_stored(
    results: Iterable[np.ndarray], like: Table | None, shape: Shape
) -> tuple[Iterable[np.ndarray], Table | None, Shape]:
    """What `write` takes for results of this shape: those of a `Volume` become its file's rows."""
    if isinstance(like, Volume) and shape == like.shape:
        return like.in_rows(results), like.origin, like.origin.shape
    return results, like, shape


def stated_axes(table: Table) -> tuple[str, Shape]:
    """The axes along which a file's frames lie, as ``T`` and ``Z``, and their lengths."""
    if table.stack is None:
        return "Z", (len(table),)
    own = stacks.named(table.stack)
    found = [
        (a, n) for a, n in zip(own.axes[: own.depth], own.shape, strict=False) if a != "C" and n > 1
    ]
    return "".join(axis for axis, _ in found), tuple(n for _, n in found)


def as_volume(table: Table, axes: str, is_bare: bool = False) -> Table:
    """A file or a folder of images as one example, and so an array with no axis to count them.

    An array that ``is_bare`` lacks the last of the ``axes``, a ``C`` of length 1.
    """
    if isinstance(table, Volume):
        return table
    is_grey = table.shape[3:] == (1,) and len(last_order(axes, axes)) == 4
    if table.is_stack or is_grey or (table.files and len(table.shape) == 4 and table.shape[3] == 3):
        return _of_frames(table.as_frames(), axes)
    own = axes.removesuffix("C") if is_bare else axes
    if len(table.shape) == len(own):
        return Volume.of(table, own, (len(table),), axes)
    is_one = own != axes and len(table) == 1 and len(table.shape) == len(axes)
    return Volume.of(table, own, (), axes) if is_one else table


def _of_frames(frames: Table, axes: str) -> Volume:
    found, lengths = stated_axes(frames)
    wanted = "".join(axis for axis in axes if axis in "TZ")
    if len(wanted) == 1 and len(found) <= 1:  # The user knows better what a lone axis is.
        found, lengths = wanted, (len(frames),)
    for axis in (axis for axis in wanted if axis not in found):
        found, lengths = axis + found, (1, *lengths)
    if (
        len(frames.shape) != 4
        or len(found) > len(wanted)
        or (frames.shape[-1] > 1 and "C" not in axes)
    ):
        own = found + "YX" + "C" * (frames.shape[-1] > 1)
        raise InputError(
            f'{frames.source} has the axes "{own}" and frames of shape {frames.shape[1:]}, which '
            f'cannot be read as "{axes}". Name all of them, or give a file like that of the fit.'
        )
    return Volume.of(frames, found + "YXC", lengths, axes)
