"""All that a user gave to `fit`, read and checked: what every method starts from."""

import dataclasses
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import optax

from scsi_jax.channels.camera import in_fractions
from scsi_jax.channels.categorical import on_categories
from scsi_jax.channels.identification.fingerprint import Fingerprint
from scsi_jax.channels.identification.markers import has_gaps
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.redeclaring import identified, with_nan_as_gaps
from scsi_jax.channels.registry import describe
from scsi_jax.channels.simulators.channel_first import on_channels_last
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.core.batch import Batch, Observation
from scsi_jax.core.channel import Channel
from scsi_jax.core.structure import Structure
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS, most_rows
from scsi_jax.errors import InputError, require_between, require_integer, require_seed
from scsi_jax.methods.complex_problem import as_real_problem
from scsi_jax.methods.law import Law
from scsi_jax.methods.setup import Setup, space_of
from scsi_jax.networks.custom import CustomNetwork
from scsi_jax.observations.arrays import as_table, fingerprint
from scsi_jax.observations.background import without_background
from scsi_jax.observations.complex_values import table_like
from scsi_jax.observations.facts import column_names
from scsi_jax.observations.k_space import scan_facts_like
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import Outliers, without_outliers
from scsi_jax.observations.reading import (
    first_rows,
    outline_of,
    read_examples,
    read_like,
    read_observations,
)
from scsi_jax.observations.schema import Schema, schema_of, shared_axes, trace_schema
from scsi_jax.observations.stacks import to_fit
from scsi_jax.spaces import space
from scsi_jax.spaces.axes import (
    is_rearranged,
    last_order,
    read_axes,
    require_served,
    to_channels_last,
)
from scsi_jax.spaces.bounds import Bounds, implied_shape
from scsi_jax.spaces.labels import categories_of, held_out_share, in_codes, real_bounds
from scsi_jax.spaces.shapes import MOST_COMPONENTS, Shape, has_channel_axis
from scsi_jax.spaces.sizes import is_frame
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.symmetry import Symmetry, read_symmetry
from scsi_jax.spaces.units import filled
from scsi_jax.store.folder import Folder

MOST_HELD_OUT = 2000
FEWEST_SIMULATIONS = 1000
_FOR_READING = 50  # simulations that find a channel's shapes and its fingerprint
_FOR_GAPS = 32  # simulations that show whether it returns NaN for some values
Report = Callable[[int, int, float, Callable[[], Law]], object]
FACTS = "latents", "known", "covariates", "weights"


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The arguments of `fit`, read and checked, as a `Method` gets them.

    Of its attributes, ``channel``, ``seed``, ``max_simulations`` and ``progress`` are public.

    Attributes:
        observations: All the rows of ``y``, with their facts.
        held_out: The share of those rows to check on, or other observations.
        channel: The corruption.
        signal_shape: The shape of one clean example, if it was given or the bounds imply it.
        overrides: The network's settings that were given, with ``steps`` as ``train.steps``.
        seed: The source of all randomness.
        clean: A few clean examples.
        warm_start: The weights to start from, or a law that has none.
        bounds: Roughly where the signal lies.
        max_simulations: How many more examples may be simulated.
        replicas: How many bootstrap replicas to fit.
        progress: Whether to show a progress bar.
        simulator: The fingerprint of the user's code in the channel, once `fit` has taken it.
        outliers: What `without_outliers` found among the observations, if it was called.
        is_cut: Whether the observations are patches of those that were given.
        callback: What `report` calls.
        network: The user's, in place of a built-in one.
        optimizer: The user's, in place of the recipe's.
        method: The one that is fitted, once it is chosen.
        folder: The work directory.
        measured: What the method has found out before its fit, if anything.
        axes: Those of ``x`` in the user's order, if named. The rest has its channels last.
        symmetry: What leaves the law of ``x`` unchanged. If it `aligns`, ``channel`` is aligned.
    """

    observations: Observations
    held_out: float | Observations
    channel: Channel
    signal_shape: Shape | None = None
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    seed: int = 0
    clean: Observations | None = None
    warm_start: Any = None
    bounds: Bounds | None = None
    max_simulations: int | None = None
    replicas: int = 0
    progress: bool = True
    simulator: Fingerprint | None = None
    outliers: Outliers | None = None
    is_cut: bool = False
    callback: Report | None = None
    network: CustomNetwork | None = None
    optimizer: optax.GradientTransformation | None = None
    method: Any = None
    folder: Folder = dataclasses.field(default_factory=lambda: Folder(None))
    measured: Any = None
    axes: str | None = None
    symmetry: Symmetry | None = None

    @property
    def space(self) -> Space:
        """What one clean example is."""
        return space_of(self.schema, self.shape, self.bounds, self.axes)

    @property
    def setup(self) -> Setup:
        """What a new `Law` is made with."""
        usual = self.outliers.usual if self.outliers else ()
        about = self.method, self.simulator, usual, self.axes, self.symmetry
        return Setup(self.space, self.channel, self.schema, *about)

    def rows(self) -> Batch:
        """The observations to learn from, in memory, without gross outliers or held-out rows."""
        return self.split()[0].all()

    def workdir(self) -> Path | None:
        """The work directory, for checkpoints, if there is one. This takes it, so call it late."""
        return self.folder.begin()

    def report(self, step: int, steps: int, loss: float, law: Callable[[], Law]) -> None:
        """Tell the callback of `fit`, if there is one. ``law()`` gives the law so far, if asked."""
        if self.callback:
            self.callback(step, steps, loss, law)

    @property
    def schema(self) -> Schema:
        return self.observations.schema

    @property
    def shape(self) -> Shape:
        """That of one clean example."""
        return self.signal_shape or self.schema.shape

    @property
    def asks_for_a_network(self) -> bool:
        """Whether something was given that only a network can follow."""
        return bool(self.overrides or self.warm_start) or self.clean is not None

    @property
    def most_checked(self) -> int:
        """How many observations `fit` may simulate again for a verdict."""
        most = most_rows(self.schema.shape)
        return min(most, max(FEWEST_PAIRS, (self.max_simulations or 10 * most) // 10))

    def split(self) -> tuple[Observations, Observations | None]:
        """The observations to train on, and those to check on, if there are any."""
        if isinstance(self.held_out, Observations):
            return self.observations, self.held_out
        count = min(int(self.held_out * len(self.observations)), MOST_HELD_OUT)
        return self.observations.split(count)

    def require_no_network(self, method: str) -> None:
        """Refuse what only a network can follow."""
        if self.asks_for_a_network:
            given = [*self.overrides, "warm_start" if self.warm_start else "clean"][0]
            raise InputError(
                f'The method "{method}" trains no network, so it cannot follow {given}. Leave that '
                'out, or give method="scsi".'
            )

    def charged(self, simulations: int) -> "Problem":
        """With that many taken from any budget. One is left, since 0 would pass for no budget."""
        most = self.max_simulations
        return dataclasses.replace(self, max_simulations=most and max(1, most - simulations))

    def identified(self, facts: Structure | None) -> "Problem":
        """As if the channel had declared these facts, which may mark gaps in the observations."""
        if facts is None:
            return self
        channel, held_out = identified(self.channel, facts), self.held_out
        schema = trace_schema(channel, self.shape, self.schema)
        return dataclasses.replace(
            self,
            channel=channel,
            observations=self.observations.marked_as(schema),
            held_out=held_out.marked_as(schema) if isinstance(held_out, Observations) else held_out,
        )

    def without_outliers(self) -> "Problem":
        """One gross outlier would set the units of all other rows. A warning names each."""
        if self.outliers is not None:
            return self
        observations, outliers = without_outliers(self.observations, "the fit")
        held_out, clean = self.held_out, self.clean
        if isinstance(held_out, Observations):
            held_out = without_outliers(held_out, "the held-out rows")[0]
        clean = clean and without_outliers(clean, "the clean examples")[0]
        return dataclasses.replace(
            self, observations=observations, held_out=held_out, clean=clean, outliers=outliers
        )

    def fingerprint(self) -> str:
        clean = "" if self.clean is None else fingerprint(self.clean.y)
        return self.observations.fingerprint() + clean

    def identity(self) -> dict[str, Any]:
        """What a run must share with this to be the same one, beside its data and overrides."""
        source = self.channel.runner.source
        return {
            "seed": self.seed,
            "channel": describe(self.channel),
            "simulator": getattr(source, "__name__", None),
            "signal_shape": self.signal_shape,
            "axes": self.axes,
            **({"signal_dtype": "complex"} if self.schema.pairings.x else {}),
            "held_out": 0.0 if isinstance(self.held_out, Observations) else self.held_out,
            "bounds": self.bounds and self.bounds.to_json(),
            "replicas": self.replicas,
            "symmetry": self.symmetry and self.symmetry.identity(),
            "categories": self.schema.categories and self.schema.categories.labels,
        }


def read_shape(signal_shape: Any) -> Shape | None:
    return None if signal_shape is None else space.read_shape(signal_shape, "signal_shape")


def _axes_of_y(x: Space, shape: Shape, channel: Channel, is_given: bool, crops: bool) -> str | None:
    """``None`` leaves it to the rows to tell a line from a table."""
    require_served(x.axes, x.shape)
    is_wide = len(x.grid) == 1 and len(x.shape) == 2 and x.channels > MOST_COMPONENTS
    if is_wide and any(s.runner.spec and not s.structure.pointwise for s in channel.stages):
        raise InputError(
            f"The built-in channels that blur or mix values take a line of up to {MOST_COMPONENTS} "
            f"channels, and this one has {x.channels}. Write that stage as a function of your own."
        )
    is_line = crops or (channel.structure.counts and is_frame(shape))
    return shared_axes(x.axes, x.shape, shape) if is_given or is_line else None


def _read_held_out(
    given: Any, schema: Schema, facts: Mapping[str, Any], channel: Channel
) -> float | Observations:
    if given is None or isinstance(given, Real):
        require_between(0, 1, "[)", held_out=0 if given is None else given)
        return float(given or 0)
    if isinstance(given, Observation):
        given = {"y": given.y, "latents": given.latent}
    if not (isinstance(given, Mapping) and "y" in given and given.keys() <= {"y", *FACTS}):
        given = {"y": given}
    try:
        named = {role: value for role, value in facts.items() if column_names(value)}
        named["known"] = scan_facts_like(channel, schema, given["y"], (named | given).get("known"))
        found = read_like(schema, **{**named, **given, "known": named["known"]})
        return without_background(found, channel)
    except InputError as error:
        raise InputError(
            f"In held_out: {error} Held-out rows bring their own facts, as in "
            'held_out={"y": y, "known": known}.'
        ) from error


def _read_clean(clean: Any, schema: Schema, x: Space) -> Observations | None:
    if clean is None:
        return None
    clean = as_table(clean, "The clean examples", True) if schema.categories else clean
    table = table_like(schema.pairings.x, clean, "The clean examples")
    if x.shape == schema.shape:
        table = table.matched(schema.columns, schema.units)
    if table.shape[1:] != x.shape:
        raise InputError(
            f"The clean examples have shape {table.shape[1:]}, but signals have {x.shape}. "
            "Give examples of that shape along the first axis."
        )
    table = in_codes(table, schema.categories) if schema.categories else table
    return read_examples(table.values, "The clean examples", axes=x.axes)


def _with_gaps(
    given: Channel, axes: str | None, real: Batch, shape: Shape, bounds: Bounds | None
) -> Channel | None:
    """The channel with a mask, if its simulator hides values as the real rows do: by NaN."""
    is_nan = np.isnan(real.y)
    is_whole = is_nan.ndim > 2 and has_channel_axis(is_nan.shape[1:]) and not is_rearranged(axes)
    is_whole = is_whole and np.array_equal(is_nan.all(axis=-1), is_nan.any(axis=-1))
    if not (channel := with_nan_as_gaps(given, is_whole)):
        return None
    channel, rows = on_channels_last(channel, axes), np.arange(_FOR_GAPS) % len(real.y)
    box = bounds or Bounds(np.zeros(()), np.ones(()))
    x = box.inside(shape, len(rows), np.random.default_rng(0))
    if shape == real.y.shape[1:]:
        x = bounds.clip(filled(real.y)[rows]) if bounds else filled(real.y)[rows]
    return channel if has_gaps(Prober(channel, known=real.known)(x, rows=rows)) else None


def read_problem(
    y: Any,
    channel: Any,
    *,
    signal_shape: Any = None,
    bounds: Any = None,
    held_out: Any = None,
    clean: Any = None,
    replicas: int | None = None,
    axes: Any = None,
    symmetry: Any = None,
    signal_dtype: Any = None,
    categories: Any = None,
    **others: Any,
) -> Problem:
    """From the keywords of `fit`. Bad input fails here."""
    facts = {role: others.pop(role, None) for role in FACTS}
    require_seed(others.get("seed", 0))
    require_integer(0, replicas=0 if replicas is None else replicas)
    if others.get("max_simulations") is not None:
        require_integer(1, max_simulations=others["max_simulations"])
        if others["max_simulations"] < _FOR_READING:
            raise InputError(
                "max_simulations is too small even to try the simulator. Give 200 or more for "
                f"large frames, {FEWEST_SIMULATIONS:,} or more for a table, and more for a network."
            )
    channel, table = as_channel(channel), as_table(y, "The observations", categories is not None)
    axes = None if axes is None else read_axes(axes)
    if categories is not None and signal_dtype not in (None, "real"):
        raise InputError("Categories are whole numbers, whatever y is. Leave out signal_dtype.")
    signal_dtype = signal_dtype if categories is None else "real"
    table, channel, facts["known"], signal_shape, axes, pairings = as_real_problem(
        table, channel, facts, read_shape(signal_shape), signal_dtype, axes, bounds
    )
    has_facts = any(each is not None for each in (*facts.values(), signal_shape, clean, categories))
    table, channel, axes = to_fit(table, channel, axes, has_facts, bool(others.get("overrides")))
    given = in_fractions(channel, table.full_scale)
    channel = on_channels_last(given, axes)
    outline = dataclasses.replace(outline_of(table, channel, **facts), pairings=pairings)
    signal_shape = signal_shape or channel.stages[0].structure.signal_shape
    signal_shape = read_shape(signal_shape) or implied_shape(bounds, outline.shape)
    shape = signal_shape or outline.shape
    x = Space(shape, axes, outline.columns if shape == outline.shape else None, bounds=bounds)
    crops = bool(others.get("overrides", {}).get("train.crop"))
    outline = outline.with_axes(_axes_of_y(x, outline.shape, channel, bool(axes), crops))
    signal_shape = signal_shape and last_order(signal_shape, axes)
    bounds = x.bounds and Bounds(*(to_channels_last(side, axes) for side in x.bounds))
    if categories is not None:
        signal = table.without([name for fact in facts.values() for name in column_names(fact)])
        found = categories_of(categories, signal, shape, axes)
        outline, bounds = dataclasses.replace(outline, categories=found), real_bounds(bounds, found)
        channel = on_channels_last(given := on_categories(given, found), axes)
        if held_out is None:
            held_out = held_out_share(space_of(outline, signal_shape or outline.shape), len(table))
    symmetry = read_symmetry(
        symmetry, space_of(outline, signal_shape or outline.shape, bounds, axes), axes
    )
    some = first_rows(outline, table, facts["known"])
    before = channel.runner.calls
    if np.isnan(some.y).any() and not channel.structure.masked:
        channel = _with_gaps(given, axes, some, signal_shape or outline.shape, bounds) or channel
    schema = schema_of(channel, outline, signal_shape, bounds, some)
    if others.get("max_simulations"):
        others["max_simulations"] = max(
            1, others["max_simulations"] - (channel.runner.calls - before)
        )
    observations = read_observations(schema, table, **facts)
    observations.warn(channel)
    return Problem(
        without_background(observations, channel),
        _read_held_out(held_out, observations.schema, facts, channel),
        channel,
        signal_shape,
        clean=_read_clean(clean, schema, x),
        axes=axes,
        bounds=bounds,
        replicas=replicas or 0,
        symmetry=symmetry,
        **others,
    )
