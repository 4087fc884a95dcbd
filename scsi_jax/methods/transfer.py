"""What `Model.with_channel` needs for every kind: the new channel, tried on the model's law."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from scsi_jax import io
from scsi_jax.arrays import is_mapping
from scsi_jax.channels.identification import markers
from scsi_jax.channels.identification.compatibility import examine
from scsi_jax.channels.identification.fingerprint import Fingerprint
from scsi_jax.channels.prober import Prober
from scsi_jax.channels.redeclaring import identified, is_black_box, with_nan_as_gaps
from scsi_jax.channels.simulators.rows import simulate_rows
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, as_given
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS
from scsi_jax.errors import InputError
from scsi_jax.observations.facts import column_names
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.reading import outline_of, read_observations
from scsi_jax.observations.schema import Schema, trace_schema
from scsi_jax.spaces.bounds import Bounds

_FOR_GAPS = 64  # examples


class Request(NamedTuple):
    """The arguments of `Model.with_channel`, and the axes of ``x`` in the user's order."""

    channel: Channel
    known: Any
    steps: int | None
    seed: int
    max_simulations: int | None
    progress: bool
    axes: str


class Trial(NamedTuple):
    """Some examples of a law, through a new channel.

    Attributes:
        channel: That one, `with_gaps`.
        schema: What one of its observations consists of.
        rows: Those observations, with NaN where unseen or undetected.
        detected: Which of them were recorded.
        efficiency: Their share, of those on which the simulator did not fail.
        calls: How many examples were simulated.
        simulator: The fingerprint of the user's code.
    """

    channel: Channel
    schema: Schema
    rows: Batch
    detected: np.ndarray
    efficiency: float
    calls: int
    simulator: Fingerprint | None


def _count(known: Any) -> int:
    first: Any = next(iter(known.values()), None) if is_mapping(known) else known
    if column_names(known) or not np.shape(first) or not len(first):
        raise InputError(
            "known must hold values here, with a row for each of some observations by the new "
            "instrument. Give an array, a dict of arrays or a table."
        )
    return len(first)


def with_known(examples: Observations, request: Request) -> Observations:
    """The examples, with the new instrument's known facts dealt out to them in place of the old."""
    old, known = dataclasses.replace(examples.schema, axes=request.axes), request.known
    count = 1 if known is None else _count(known)
    blank = io.named(
        np.broadcast_to(np.float32(0), (count, *old.given_shape)), old.columns, old.units
    )
    outline = outline_of(blank, request.channel, known=known).with_axes(old.axes)
    facts = read_observations(outline, blank, known=known).stored.known
    rows = np.resize(np.random.default_rng(request.seed).permutation(count), len(examples))
    schema = dataclasses.replace(
        outline,
        covariates=old.covariates,
        sources={role: names for role, names in old.sources.items() if role == "covariates"},
    )
    dealt = {name: np.asarray(values[:])[rows] for name, values in facts.items()}
    return Observations(examples.stored._replace(known=dealt), schema)


def with_gaps(channel: Channel, examples: Observations, bounds: Bounds | None) -> Channel:
    """With a mask, as `fit` would give it, if it hides values of these examples."""
    if channel.structure.masked or not is_black_box(channel):
        return channel
    given = examples.spread(_FOR_GAPS).all()
    marked = with_nan_as_gaps(channel, whole_pixels=False)
    if marked and markers.has_gaps(Prober(marked, known=given.known)(given.y)):
        return marked
    if examples.schema.categories or examples.schema.pairings:
        return channel
    prober = Prober(channel, known=given.known)
    if not (found := prober(given.y)).detected.all():
        return channel
    made = Batch(found.y, latents=found.latents, known=given.known)
    facts = markers.measure(prober, made, examples.schema.shape, bounds)
    return identified(channel, facts) if facts.marker else channel


def try_out(examples: Observations, request: Request, bounds: Bounds | None) -> Trial:
    """Simulate each example once. A channel that cannot serve fails here."""
    given, shape = examples.all(), examples.schema.shape
    channel = with_gaps(request.channel, examples, bounds)
    found = simulate_rows(channel, given.y, request.seed, given.known, strict=False)
    if found.detected.sum() < min(FEWEST_PAIRS, len(examples)):
        raise found.error or InputError(
            f"The new channel detected {found.detected.sum()} of {len(examples):,} examples of the "
            "model's law. Check that it takes x in the units that the model returns."
        )
    schema = trace_schema(channel, shape, examples.schema)
    if schema.shape != shape:
        schema = dataclasses.replace(schema, columns=None, units=None)
    rows = schema.labelled(Batch(found.y, found.mask, found.latents))
    rows = rows._replace(y=rows.seen, known=given.known, covariates=given.covariates)
    observations = Observations.of(rows.rows(found.detected), schema)
    simulator = examine(as_given(channel), observations, shape, bounds, request.max_simulations)
    efficiency = float(found.detected.sum() / np.sum(~found.failed))
    return Trial(channel, schema, rows, found.detected, efficiency, found.calls, simulator)
