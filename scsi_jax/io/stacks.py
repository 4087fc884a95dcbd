"""Between the array in a file, whatever its axes, and frames of shape ``(H, W, C)``.

A *page* is one image of the stored array with its samples, such as red, green and blue. A *frame*
is one example: all the pages that differ only in their channel. A *plane* is one of its channels.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from scsi_jax.errors import require_real
from scsi_jax.io.lazy import LazyRows, Rows
from scsi_jax.io.voxels import VoxelSize
from scsi_jax.spaces.shapes import Shape, has_channel_axis, with_channel_axis

ROWS_NOTE = "For whole images as examples"

_VALUES_AT_ONCE = 2**22


class Stack(NamedTuple):
    """How a file stores its images.

    Attributes:
        axes: A letter for each axis, as in ``TZCYX``. ``S`` is samples, and ``Q`` is unknown.
        shape: Of the stored array.
        depth: The number of leading axes, which count the pages.
        page: The height, width and samples of each.
        is_planar: Whether a page's samples are its first axis, rather than its last.
        metadata: What else the format's writer needs to make a file like it.
        is_in_counts: Whether results take the input's place, so that its display ranges and the
            file's other HDUs go with them.
        is_double: Whether the values are stored as floats of 64 bits.
        voxel_sizes: Along those of ``T``, ``Z``, ``Y`` and ``X`` for which the file states one.
        std: That of the noise of each value, in the stored shape, if the file has it.
        flagged: Whether each value is bad, if the file has a mask.
    """

    axes: str
    shape: Shape
    depth: int
    page: Shape
    is_planar: bool = False
    metadata: Any = None
    is_in_counts: bool = True
    is_double: bool = False
    voxel_sizes: Mapping[str, VoxelSize] = MappingProxyType({})
    std: Rows | None = None
    flagged: Rows | None = None

    @property
    def places(self) -> Int[np.ndarray, "frames channels"]:
        """The number of each page of each frame."""
        lead = self.shape[: self.depth]
        channels = [i for i, axis in enumerate(self.axes[: self.depth]) if axis == "C"]
        others = [i for i in range(self.depth) if i not in channels]
        numbers = np.arange(math.prod(lead)).reshape(lead).transpose([*others, *channels])
        return numbers.reshape(-1, math.prod(lead[i] for i in channels))

    @property
    def frames(self) -> Shape:
        (count, channels), (height, width, samples) = self.places.shape, self.page
        return count, height, width, channels * samples

    def pages(self, batches: Iterable[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
        """The pages of these frames as they are stored, each with its number."""
        frames = (frame for batch in regrouped(batches, self.frames) for frame in batch)
        for frame, numbers in zip(frames, self.places, strict=True):
            for number, page in zip(numbers, np.split(frame, len(numbers), -1), strict=True):
                yield int(number), np.moveaxis(page, -1, 0) if self.is_planar else page

    @property
    def lengths(self) -> dict[str, int]:
        """Along each of ``TCZYX``, with the axes `named` and with samples as channels."""
        own, (height, width, samples) = named(self), self.page
        found = dict.fromkeys("TCZ", 1) | dict(zip(own.axes[: own.depth], own.shape, strict=False))
        return found | {"C": found["C"] * samples, "Y": height, "X": width}

    def located(self, batches: Iterable[np.ndarray]) -> Iterator[tuple[Shape, np.ndarray]]:
        """The planes of these frames, each with its place along the `lengths` of T, C and Z."""
        frames = (frame for batch in regrouped(batches, self.frames) for frame in batch)
        order, lengths = [axis for axis in named(self).axes if axis in "TZ"], self.lengths
        for frame, index in zip(frames, np.ndindex(*map(lengths.__getitem__, order)), strict=True):
            at = dict(zip(order, index, strict=True))
            for channel in range(lengths["C"]):
                yield (at.get("T", 0), channel, at.get("Z", 0)), frame[..., channel]


def of_array(shape: Shape) -> Stack:
    """An array whose last axes are height and width, and then perhaps a few channels."""
    has_samples = len(shape) > 2 and has_channel_axis(shape[-2:])
    page = shape[-3:] if has_samples else (1, *shape, 1)[-3:]
    depth = max(len(shape) - 2 - has_samples, 0)
    return Stack("Q" * depth + "YX"[-len(shape) :] + "S" * has_samples, shape, depth, page)


def plain(shape: Shape) -> Stack:
    """A page for each example. A single one has no axis that counts them."""
    page = with_channel_axis(shape[1:])
    lead, own = shape[:1] * (shape[0] > 1), page if page[-1] > 1 else page[:2]
    return Stack("Q" * len(lead) + "YXS"[: len(own)], (*lead, *own), len(lead), page)


def named(stack: Stack) -> Stack:
    """With the axes T, Z and C alone. Others take the letters that are free, or become one."""
    lead, shape = stack.axes[: stack.depth], stack.shape[: stack.depth]
    free = [axis for axis in "TZ" if axis not in lead]
    named = "".join(a if a in "TZC" else free.pop() if free else "?" for a in lead[::-1])[::-1]
    if len(set(named) - {"?"}) < len(named):
        named, shape = "ZC", stack.places.shape
    *size, samples = stack.page
    own = "YX" if samples == 1 else "SYX" if stack.is_planar else "YXS"
    sizes = dict(zip("YXS", (*size, samples), strict=True))
    return stack._replace(
        axes=named + own, shape=(*shape, *(sizes[axis] for axis in own)), depth=len(named)
    )


def bits_of(dtype: np.dtype, where: object) -> int:
    """8 or 16 for unsigned numbers of up to that size, or else those of a float that holds them."""
    require_real(np.empty(0, dtype), str(where))
    in_floats = 8 * np.promote_types(dtype, np.float32).itemsize
    return {"bool": 8, "uint8": 8, "uint16": 16}.get(dtype.name, in_floats)


def is_alike(shape: Shape, other: Shape) -> bool:
    """Whether two shapes differ at most in axes of length 1."""
    return [n for n in shape if n != 1] == [n for n in other if n != 1]


def regrouped(batches: Iterable[np.ndarray], shape: Shape) -> Iterator[np.ndarray]:
    """The same values in the same order, as batches of an array of this shape."""
    size, held, count = math.prod(shape[1:]), [], 0
    for batch in batches:
        held.append(np.ravel(batch))
        count += held[-1].size
        if count >= size:
            flat = held[0] if len(held) == 1 else np.concatenate(held)
            count %= size
            held = [flat[len(flat) - count :]] if count else []
            yield flat[: len(flat) - count].reshape(-1, *shape[1:])


def reshaped(values: Rows, shape: Shape) -> Rows:
    """``values.reshape(shape)``, without reading what is not in memory yet.

    An example of either shape must hold a whole number of the other's.
    """
    if isinstance(values, np.ndarray):
        return values.reshape(shape)
    if isinstance(values, LazyRows) and values.reshaped:
        return values.reshaped(shape)
    old, new = math.prod(values.shape[1:]), math.prod(shape[1:])

    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        if new < old:
            outer, inner = np.divmod(rows, old // new)
            needed, at = np.unique(outer, return_inverse=True)
            return np.reshape(values[needed], (len(needed), -1, *shape[1:]))[at, inner]
        found = np.empty((len(rows), new), values.dtype)
        each, step = new // old, max(1, _VALUES_AT_ONCE // old)
        for parts, first in zip(found.reshape(len(rows), each, old), rows * each, strict=True):
            for start in range(0, each, step):
                stop = min(start + step, each)
                parts[start:stop] = np.reshape(values[first + start : first + stop], (-1, old))
        return found.reshape(-1, *shape[1:])

    return LazyRows(shape, values.dtype, fetch)


def as_planes(values: Rows) -> Rows:
    """Each channel of each frame as a grey frame."""
    count, height, width, channels = values.shape
    if type(values) is np.ndarray:
        return np.moveaxis(values, -1, 1).reshape(-1, height, width, 1)

    def fetch(rows: Int[np.ndarray, " k"]) -> np.ndarray:
        frames, at = np.unique(rows // channels, return_inverse=True)
        return np.asarray(values[frames])[at, :, :, rows % channels, None]

    return LazyRows((count * channels, height, width, 1), values.dtype, fetch)


def from_planes(batches: Iterable[np.ndarray], shape: Shape) -> Iterator[np.ndarray]:
    """The inverse of `as_planes`, for frames of this shape."""
    count, height, width, channels = shape
    for batch in regrouped(batches, (count, channels, height, width)):
        yield np.moveaxis(batch, 1, -1)
