"""A user's arrays, checked against a channel and read a few rows at a time."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from scsi_jax.core.batch import pack
from scsi_jax.core.channel import Channel, Observation, simulate_batch, traits
from scsi_jax.errors import InputError
from scsi_jax.io.lazy import LazyRows
from scsi_jax.shapes import Shape, has_channel_axis

Locate = Callable[[int, int], str]
"""Names a value by its row and its flat position in the row, for an error message."""

_VALUES_PER_READ = 2**20
_MOST_ZEROS_WITHOUT_A_MASK = 0.05
_SIGNAL_SHAPE = "the shape of a clean example as signal_shape= or --config.data.signal_shape"


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of one observation, and the shape and dtype of each of its latents."""

    shape: Shape
    latents: tuple[tuple[Shape, str], ...]
    masked: bool

    @property
    def needs_latents(self) -> bool:
        """Whether there are latents beside a mask, which NaN can stand for."""
        return len(self.latents) > self.masked


def trace_layout(channel: Channel, signal_shape: Shape) -> Layout:
    """Trace the channel on examples of this shape, without running it."""
    x = jax.ShapeDtypeStruct((1, *signal_shape), jnp.float32)
    y, latent = jax.eval_shape(lambda x: simulate_batch(jax.random.key(0), channel, x), x)
    if y.ndim < 2:
        raise InputError("The channel returns a bare number. Return y with shape (1,) instead.")
    leaves = jax.tree.leaves(latent)
    if len({jax.tree.structure(tree) for tree in (latent, pack(leaves))}) > 1:
        raise InputError("A channel's latent must be None, one array or a flat tuple of arrays.")
    latents = tuple((leaf.shape[1:], leaf.dtype.name) for leaf in leaves)
    return Layout(y.shape[1:], latents, traits(channel).masked)


def layout_of(channel: Channel, shape: Shape, signal_shape: Shape | None = None) -> Layout:
    """The layout of a channel that must make observations of ``shape``."""
    if signal_shape is None and traits(channel).back_project:
        raise InputError(f"This channel changes the shape of an example. Give {_SIGNAL_SHAPE}.")
    layout = trace_layout(channel, signal_shape or shape)
    if layout.shape != shape:
        remedy = (
            f"The observations have shape {shape}. Correct signal_shape or the channel."
            if signal_shape
            else f"It must keep the shape of the observations, unless you give {_SIGNAL_SHAPE}."
        )
        raise InputError(
            f"The channel turns an example of shape {signal_shape or shape} into one of shape "
            f"{layout.shape}. {remedy}"
        )
    return layout


def as_examples(values: Any, name: str) -> Any:
    """``values`` as an array of real numbers, left on disk if that is where they are."""
    if not all(hasattr(values, a) for a in ("shape", "dtype")) or isinstance(values, jax.Array):
        if isinstance(values, Observation):
            raise InputError(f"{name} is an Observation. Pass its y, and its latent as latents=.")
        try:
            values = np.asarray(values)
        except ValueError as error:
            raise InputError(f"The examples in {name} differ in shape. Give one array.") from error
    elif isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, to_float(values.data))
    elif hasattr(values, "to_numpy"):
        values = values.to_numpy()
    if not (values.dtype.kind in "biuf" or jnp.issubdtype(values.dtype, jnp.floating)):
        raise InputError(f"{name} holds {values.dtype} values. Give an array of real numbers.")
    if not values.shape or 0 in values.shape:
        raise InputError(f"{name} has shape {values.shape}: no examples. Give one or more.")
    return values


def to_float(values: np.ndarray) -> Float[np.ndarray, "..."]:
    """``uint8`` as value / 255, and other numbers as they are."""
    return values / 255 if values.dtype == np.uint8 else values.astype(np.float64)


def row_blocks(shape: Shape, size: int | None = None) -> Iterator[Int[np.ndarray, " n"]]:
    """The rows of an array of this shape, by default as many at a time as fit in a few MB."""
    size = size or max(1, _VALUES_PER_READ // math.prod(shape[1:]))
    return (np.arange(i, min(i + size, shape[0])) for i in range(0, shape[0], size))


def example_shape(y: Any) -> Shape:
    if len(y.shape) < 2:
        raise InputError(
            f"The observations have shape {y.shape}, but need examples along the first axis. "
            "Use y[:, None] for one value an example, or y[None] for a single example."
        )
    return tuple(y.shape[1:])


class Observations:
    """Observations with their latents. Creating one checks every value."""

    def __init__(self, y: Any, latents: Any, layout: Layout, locate: Locate | None = None):
        self.y, self.layout = as_examples(y, "The observations"), layout
        if tuple(self.y.shape[1:]) != layout.shape:
            wanted = ", ".join(map(str, ("N", *layout.shape)))
            raise InputError(
                f"The observations have shape {self.y.shape}, but the model needs ({wanted}): "
                "examples along the first axis, channels along the last."
            )
        self.latents = self._match_latents(latents)
        self._locate = locate or (lambda row, _: f"Observation {row}")
        for rows in row_blocks(self.y.shape):
            self._check_values(rows)
        if layout.masked and len(self.latents) < len(layout.latents):
            self._require_marked_gaps()

    def __len__(self) -> int:
        return len(self.y)

    def subset(self, rows: Int[np.ndarray, " n"]) -> "Observations":
        """A few of the observations, read into memory."""
        return self._map(lambda values: values[rows])

    def split(self, count: int) -> tuple["Observations", "Observations | None"]:
        """All but ``count`` observations, and those: one at random from each stretch of rows."""
        if not count:
            return self, None
        edges = np.arange(count + 1) * len(self) // count
        # Unlike a Generator, a RandomState gives the same stream in every version of NumPy.
        held = np.random.RandomState(0).randint(edges[:-1], edges[1:])
        kept_before = held - np.arange(count)

        def without_held(values: Any) -> LazyRows:
            def read(rows: np.ndarray) -> np.ndarray:
                return values[rows + np.searchsorted(kept_before, rows, side="right")]

            return LazyRows((len(self) - count, *values.shape[1:]), values.dtype, read)

        return self._map(without_held), self.subset(held)

    def _map(self, function: Callable[[Any], Any]) -> "Observations":
        result = copy.copy(self)
        result.y, *result.latents = map(function, (self.y, *self.latents))
        return result

    def take(self, rows: Int[np.ndarray, " n"]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Some observations in float64, with NaN where unseen, and the arrays of their latents."""
        y = to_float(np.asarray(self.y[rows]))
        latents = [
            np.asarray(values[rows]).reshape(len(rows), *shape).astype(dtype)
            for values, (shape, dtype) in zip(self.latents, self.layout.latents, strict=False)
        ]
        if self.layout.masked:
            missing = np.isnan(y)
            seen = ~(missing.any(-1, keepdims=True) if has_channel_axis(y.shape[1:]) else missing)
            if len(latents) == len(self.layout.latents):
                seen &= latents.pop() > 0
            y, latents = np.where(seen, y, np.nan), [*latents, seen.astype(np.float32)]
        return y, latents

    def _match_latents(self, latents: Any) -> list[Any]:
        given = [] if latents is None else list(latents) if type(latents) is tuple else [latents]
        given = [as_examples(values, "The latents") for values in given]
        shapes = [(len(self), *shape) for shape, _ in self.layout.latents]
        if given and not shapes:
            raise InputError("Latents were given, but this channel has none. Leave them out.")
        fits = all(
            len(values) == len(self) and _squeezed(values.shape[1:]) == _squeezed(shape[1:])
            for values, shape in zip(given, shapes, strict=False)
        )
        if not fits or len(given) not in (len(shapes), len(shapes) - self.layout.masked):
            found = " and ".join(str(values.shape) for values in given) or "none"
            raise InputError(
                f"This channel needs latents of shape {' and '.join(map(str, shapes))}, one for "
                f"each observation, but got {found}. Give them as latents= in Python, as "
                "data.latents when training, or as --latents when restoring."
            )
        return given

    def _require_marked_gaps(self) -> None:
        """A simulator writes 0 where it hides a value, and only its mask says so."""
        zeros = 0.0
        for rows in row_blocks(self.y.shape):
            y = self.take(rows)[0]
            if np.isnan(y).any():
                return
            zeros += np.mean(y == 0) * len(rows) / len(self)
        if zeros > _MOST_ZEROS_WITHOUT_A_MASK:
            raise InputError(
                f"{zeros:.0%} of the values are 0 and none is NaN, so the mask seems to be "
                "missing. Write NaN where nothing was seen, or give the mask as the latents "
                "(all ones, if every value was seen)."
            )

    def _check_values(self, rows: Int[np.ndarray, " n"]) -> None:
        for i, values in enumerate(self.latents):
            block = np.asarray(values[rows])
            if not np.isfinite(block).all():
                raise InputError("The latents hold NaN or infinite values. Remove those examples.")
            is_mask = self.layout.masked and i == len(self.layout.latents) - 1
            if is_mask and not np.isin(block, (0, 1)).all():
                raise InputError("The mask holds other values than 1 (seen) and 0 (not seen).")
        y = self.take(rows)[0].reshape(len(rows), -1)
        if (found := np.argwhere(np.isinf(y))).size:
            raise InputError(
                f"{self._locate(int(rows[found[0, 0]]), int(found[0, 1]))}: an infinite value. "
                "Remove the example, or write NaN there and use a mask channel."
            )
        if not self.layout.masked and (found := np.argwhere(np.isnan(y))).size:
            raise InputError(
                f"{self._locate(int(rows[found[0, 0]]), int(found[0, 1]))}: a missing value. "
                "Missing values need a channel that ends in a mask: train with "
                "--config.channel.missing=RATE, or chain(channel, random_mask(rate)) in Python."
            )


def read_examples(x: Any, name: str, latents: Any = None) -> Observations:
    """Complete examples with any latents of their own, to be read as observations are."""
    x = as_examples(x, name)
    if len(x.shape) < 2:
        raise InputError(f"{name} have shape {x.shape}. Use x[:, None] for one value an example.")
    for rows in row_blocks(x.shape):
        if len(bad := np.argwhere(~np.isfinite(np.asarray(x[rows])))):
            raise InputError(
                f"{name} hold NaN or infinite values, first in row {rows[bad[0, 0]]}. Give "
                "complete examples, such as those that restore returns."
            )
    given = [] if latents is None else list(latents) if type(latents) is tuple else [latents]
    shapes = [tuple(as_examples(values, "The latents").shape[1:]) for values in given]
    layout = Layout(tuple(x.shape[1:]), tuple((shape, "float32") for shape in shapes), False)
    return Observations(x, latents, layout)


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)
