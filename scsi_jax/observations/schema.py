"""What one observation consists of. A model saves this, and holds later input to it."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.dtypes import canonicalize_dtype

from scsi_jax import io
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.simulators.known import require_known
from scsi_jax.core.batch import Batch, named, pack
from scsi_jax.core.channel import Channel, draw_batch
from scsi_jax.core.structure import Marker, marker_from_json, marker_to_json
from scsi_jax.errors import InputError
from scsi_jax.observations.arrays import to_float
from scsi_jax.spaces.axes import given_order, is_rearranged, last_order
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.categories import Categories, from_json
from scsi_jax.spaces.pairing import Pairings
from scsi_jax.spaces.shapes import Shape, grid_shape
from scsi_jax.spaces.sizes import on_grid
from scsi_jax.spaces.space import Space

_TRIALS = 2, 64  # examples at once: few, unless the simulator detects none of those
_SIGNAL_SHAPE = "the shape of a clean example as signal_shape= or --config.data.signal_shape"


class Field(NamedTuple):
    """One array that comes with each observation. The name of a bare array is empty."""

    name: str
    shape: Shape
    dtype: str = "float64"
    unit: str = ""


@dataclasses.dataclass(frozen=True)
class Schema:
    """The parts of a `Batch`, for one observation.

    Attributes:
        shape: That of ``y``, with any channels last.
        latents: What the channel draws and returns, but for the mask.
        mask: The shape of the mask, if the channel ends in one.
        known: The facts that the simulator is given.
        known_is_array: Whether it is given them as one array, and not as a dict.
        error_bars: Whether they are error bars and limits, which a table may hold beside ``y``.
        covariates: The facts on which the law of the signal may depend, each a number.
        columns: The names of the columns of ``y``, if it came as a table.
        units: Their units.
        sources: The columns of that table that gave ``latents``, ``known`` or ``covariates``.
        bars_mark_gaps: Whether only an infinite error bar makes the channel hide a value.
        axes: Those of ``y`` in the user's order, once they were given or guessed.
        marker: What shows the mask of an observation that comes without one.
        pairings: Which of ``y``, its facts and the signal are complex. The rest is of their pairs.
        categories: Those of ``x``, if it has any. Labels in ``y`` are read by them, and any value
            of ``y`` may be missing.
    """

    shape: Shape
    latents: tuple[Field, ...] = ()
    mask: Shape | None = None
    known: tuple[Field, ...] = ()
    known_is_array: bool = True
    error_bars: bool = False
    covariates: tuple[Field, ...] = ()
    columns: tuple[str, ...] | None = None
    units: tuple[str, ...] | None = None
    sources: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)
    bars_mark_gaps: bool = False
    axes: str | None = None
    marker: Marker | None = None
    pairings: Pairings = dataclasses.field(default_factory=Pairings)
    categories: Categories | None = None

    @property
    def given_shape(self) -> Shape:
        """That of ``y`` in the user's order."""
        return given_order(self.shape, self.axes)

    @property
    def space(self) -> Space:
        """That of ``y``, with any channels last."""
        return Space(
            self.shape, self.axes and last_order(self.axes, self.axes), self.columns, self.units
        )

    @property
    def masked(self) -> bool:
        return self.mask is not None

    @property
    def drawn(self) -> list[Shape]:
        """The shapes of `Batch.drawn`."""
        return [field.shape for field in self.latents] + ([] if self.mask is None else [self.mask])

    @property
    def has_limits(self) -> bool:
        return self.error_bars and any(field.name == "limit" for field in self.known)

    def with_axes(self, axes: str | None) -> "Schema":
        """From a schema in the user's order to one with the channels last."""
        return self._reordered(last_order, axes)

    def as_given(self) -> "Schema":
        """With the shapes in the user's order again."""
        return self._reordered(given_order, self.axes)

    def _reordered(self, order: Callable[..., Shape], axes: str | None) -> "Schema":
        """``y``, and each mask, latent and error bar that has as many axes."""

        def moved(shape: Any) -> Any:
            return order(shape, axes) if len(shape or ()) == len(self.shape) else shape

        latents, bars = (
            tuple(field._replace(shape=moved(field.shape)) for field in fields)
            for fields in (self.latents, self.known)
        )
        shapes = {"shape": moved(self.shape), "mask": moved(self.mask), "latents": latents}
        known = bars if self.error_bars else self.known
        return dataclasses.replace(self, **shapes, known=known, axes=axes)

    def for_signals(self, shape: Shape) -> "Schema":
        """That of clean examples, each with the facts of its row."""
        pairings = dataclasses.replace(self.pairings, y=self.pairings.x)
        clean = dataclasses.replace(self, latents=(), mask=None, marker=None, pairings=pairings)
        if shape == self.shape:
            return clean
        axes = shared_axes(self.axes, self.shape, shape)
        return dataclasses.replace(clean, shape=shape, columns=None, units=None, axes=axes)

    def resized(self, shape: Shape) -> "Schema":
        """That of observations of another height and width, with facts for each pixel to match."""

        def moved(fact: Shape) -> Shape:
            if fact == self.shape:
                return shape
            if not on_grid(fact, self.shape):
                return fact
            return (*grid_shape(shape), *fact[len(grid_shape(shape)) :])

        latents, bars = (
            tuple(field._replace(shape=moved(field.shape)) for field in fields)
            for fields in (self.latents, self.known)
        )
        mask = None if self.mask is None else moved(self.mask)
        known = bars if self.error_bars else self.known
        return dataclasses.replace(self, shape=shape, latents=latents, mask=mask, known=known)

    def source_in(self, table: io.Table, role: str) -> list[str] | None:
        """The columns that gave these facts to `fit`, if this table has them too."""
        names = self.sources.get(role)
        return names if names and {c.name for c in table.fields}.issuperset(names) else None

    def known_by_name(self, known: Any) -> dict[str, Any]:
        """The inverse of `as_known`."""
        if not self.known_is_array or not self.known:
            return {field.name: known[field.name] for field in self.known}
        parts = np.moveaxis(known, 1, 0) if self.known[1:] else [known]
        return dict(zip((field.name for field in self.known), parts, strict=True))

    def as_known(self, arrays: Mapping[str, Any]) -> Any:
        """The known facts by name, in the form that the simulator takes."""
        if not self.known_is_array:
            return dict(arrays)
        values = [arrays[field.name] for field in self.known]
        if len(values) > 1:
            return values[0].__array_namespace__().stack(values, axis=1)
        return values[0] if values else None

    def shaped(self, rows: Batch) -> Batch:
        """Stored rows as NumPy arrays of the right shapes and types, with ``y`` in float64."""
        rows, n = jax.tree.map(np.asarray, rows), len(rows.y)
        latents, known = (
            OrderedDict(
                (f.name, arrays[f.name].reshape(n, *f.shape).astype(f.dtype)) for f in fields
            )
            for arrays, fields in ((rows.latents, self.latents), (rows.known, self.known))
        )
        return rows._replace(y=to_float(rows.y), latents=latents, known=self.as_known(known))

    def zeros(self, count: int = 1) -> Batch:
        """A batch of the right shapes, with which to trace a function."""
        return Batch(
            jnp.zeros((count, *self.shape)),
            None if self.mask is None else jnp.zeros((count, *self.mask)),
            OrderedDict((f.name, jnp.zeros((count, *f.shape), f.dtype)) for f in self.latents),
            known=self.as_known(
                {
                    f.name: jnp.ones((count, *f.shape), canonicalize_dtype(f.dtype))
                    for f in self.known
                }
            ),
            covariates=jnp.zeros((count, len(self.covariates))) if self.covariates else None,
        )

    def labelled(self, batch: Batch) -> Batch:
        """A simulated batch, with the names that the latents have here."""
        names = (field.name for field in self.latents)
        return batch._replace(latents=OrderedDict(zip(names, batch.latents.values(), strict=True)))

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"marker": self.marker and marker_to_json(self.marker)}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Schema":
        values = dict(saved)
        values["marker"] = marker_from_json(saved.get("marker"))
        values["pairings"] = Pairings.from_json(saved.get("pairings"))
        values["categories"] = from_json(saved.get("categories"))
        for key in ("latents", "known", "covariates"):
            values[key] = [Field(name, tuple(shape), *rest) for name, shape, *rest in values[key]]
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in values.items()})  # type: ignore[arg-type]

    @classmethod
    def from_layout(cls, saved: Mapping[str, Any]) -> "Schema":
        """Formats 1 and 2 list the latents without names, and the mask as the last of them."""
        drawn = [Field("", tuple(shape), dtype) for shape, dtype in saved["latents"]]
        mask = drawn.pop().shape if saved["masked"] else None
        names = named(pack([0] * len(drawn)))
        latents = (field._replace(name=name) for name, field in zip(names, drawn, strict=True))
        return cls(tuple(saved["shape"]), tuple(latents), mask)


def shared_axes(axes: str | None, shape: Shape, other: Shape) -> str | None:
    """Those of ``y`` from those of ``x``, or the reverse, where they are known to be the same.

    A simulator that takes its channels first also gives them first.
    """
    is_alike = shape == other or (is_rearranged(axes) and len(shape) == len(other))
    return axes if is_alike else None


def trace_schema(channel: Channel, signal_shape: Shape, facts: Schema | None = None) -> Schema:
    """Trace the channel on examples of this shape. The rest is taken from ``facts``."""
    facts = facts or Schema(())

    def simulate() -> Batch:
        x, known = jnp.zeros((1, *signal_shape)), facts.zeros().known
        return draw_batch(jax.random.key(0), channel.runner.draw_given, x, known)

    batch = jax.eval_shape(simulate)
    if batch.y.ndim < 2:
        raise InputError("The channel returns a bare number. Return y with shape (1,) instead.")
    if not all(isinstance(a, jax.ShapeDtypeStruct) for a in batch.drawn):
        raise InputError("A channel's latent must be None, an array, or a tuple or dict of them.")
    latents = tuple(Field(name, a.shape[1:], a.dtype.name) for name, a in batch.latents.items())
    shape = batch.y.shape[1:]
    mask = (facts.categories and shape) if batch.mask is None else batch.mask.shape[1:]
    axes = shared_axes(facts.axes, facts.shape, shape)
    drawn = {"latents": latents, "mask": mask, "marker": channel.structure.marker}
    return dataclasses.replace(facts, shape=shape, axes=axes, **drawn)  # type: ignore[arg-type]


def _meet(channel: Channel, shape: Shape, bounds: Bounds | None, real: Batch) -> None:
    """Call a host simulator until it gives an observation, from which it learns its shapes.

    Under a trace it has no known facts, and may refuse made-up values or detect none of them.
    """
    rng, error = np.random.default_rng(0), None
    for count in _TRIALS:
        rows = real.rows(np.arange(count) % len(real.y))
        guesses = [bounds.inside(shape, count, rng)] if bounds else []
        guesses += [np.nan_to_num(rows.y)] if rows.y.shape[1:] == shape else []
        guesses += [size * rng.uniform(0.25, 0.75, (count, *shape)) for size in (1, 0, 1e3, 1e6)]
        for x in guesses:
            found = Prober(channel, known=rows.known)(x, 0)
            if found.detected.any():
                return
            error = error or found.error
        if error:
            raise error
    remedy = (
        "Check that it returns y, and narrow the bounds to" if bounds else "Give bounds= that say"
    )
    raise InputError(
        f"The simulator detected none of the examples that it was tried on. {remedy} roughly "
        "where x lies."
    )


def schema_of(
    channel: Channel,
    facts: Schema,
    signal_shape: Shape | None = None,
    bounds: Bounds | None = None,
    real: Batch | None = None,
) -> Schema:
    """The schema of a channel that must make observations like the ``real`` ones."""
    shape = facts.shape
    if signal_shape is None and channel.structure.back_project:
        raise InputError(f"This channel changes the shape of an example. Give {_SIGNAL_SHAPE}.")
    linear, sizes = channel.structure.linear, (math.prod(shape), math.prod(signal_shape or shape))
    if linear and np.shape(linear.matrix) not in ((), sizes):
        raise InputError(
            f"The channel declares a matrix of shape {np.shape(linear.matrix)}, but y has "
            f"{sizes[0]} values and x has {sizes[1]}. Correct it, or give {_SIGNAL_SHAPE}."
        )
    if channel.runner.hosts:
        real = jax.device_get(facts.zeros()) if real is None else real
        _meet(channel, signal_shape or shape, bounds, real)
    schema = trace_schema(channel, signal_shape or shape, facts)
    if schema.shape != shape:
        given, found = (
            given_order(each, facts.axes) for each in (signal_shape or shape, schema.shape)
        )
        in_pairs = " These shapes count a complex value as two." * bool(facts.pairings)
        remedy = (
            f"The observations have shape {facts.given_shape}. Correct signal_shape or the channel."
            if signal_shape
            else f"It must keep the shape of the observations, unless you give {_SIGNAL_SHAPE}."
        )
        raise InputError(
            f"The channel turns an example of shape {given} into one of shape {found}. {remedy}"
            + in_pairs
        )
    return schema


def require_same_schema(
    channel: Channel, schema: Schema, signal_shape: Shape, bounds: Bounds | None = None
) -> None:
    require_known(channel, schema.known or None)
    found = schema_of(channel, schema, signal_shape, bounds)
    if (found.drawn, found.masked) != (schema.drawn, schema.masked):
        raise InputError("This channel's latents differ from those the model was trained with.")
