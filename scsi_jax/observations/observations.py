"""Checked observations, which are read a few rows at a time."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from scsi_jax import io
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, warn
from scsi_jax.io.lazy import LazyRows, select
from scsi_jax.io.windowed import release
from scsi_jax.observations import gaps
from scsi_jax.observations.arrays import fingerprint, row_blocks
from scsi_jax.observations.order import shuffled_rows, stratified_rows, weighted_rows
from scsi_jax.observations.schema import Schema
from scsi_jax.observations.survey import Survey, require_usable
from scsi_jax.spaces.axes import given_order
from scsi_jax.spaces.sizes import is_huge, on_grid, slabs
from scsi_jax.spaces.tiles import Window

_MOST_ZEROS_WITHOUT_A_MASK = 0.05
_FULL_WEIGHT = 0.99  # the quantile above which a row is always kept, lest one row outweigh all


def _cuts_at_limits(channel: Channel, table: io.Table) -> bool:
    """Whether the channel records each of the table's limits as it stands."""
    if (limits := channel.structure.limits) is None or not table.has_limits:
        return False
    marks = table.limits
    ends = np.where(marks < 0, *limits)
    return bool(np.all((marks == 0) | np.isclose(table.values[:], ends, rtol=1e-6, atol=0)))


class Observations:
    """Observations with all that is known about them. Creating one checks every value.

    Attributes:
        stored: The arrays, in memory or not, with any channels last. ``known`` is a dict here.
        schema: What one observation consists of.
        table: Where ``y`` came from, to name a bad value and to give results in its form.
        numbers: That of each row among those that were first given.
    """

    def __init__(self, stored: Batch, schema: Schema, table: io.Table | None = None):
        self.stored, self.schema, self.table = stored, schema, table
        self.numbers: Any = LazyRows((len(stored.y),), np.dtype(int), np.asarray)
        survey, is_unmarked = self.survey, schema.masked and stored.mask is None
        # A simulator writes 0 where it hides a value, and only its mask says so.
        has_no_gaps = (
            is_unmarked and not (schema.known or schema.marker) and survey.first_gap is None
        )
        if has_no_gaps and not schema.categories and survey.zeros > _MOST_ZEROS_WITHOUT_A_MASK:
            raise InputError(
                f"{survey.zeros:.0%} of the values are 0 and none is NaN, so the mask seems to be "
                "missing. Write NaN where nothing was seen, or give the mask as the latents "
                "(all ones, if every value was seen)."
            )

    @functools.cached_property
    def survey(self) -> Survey:
        """Read every row once, and refuse any value that cannot be used."""
        found = Survey()
        windows = list(slabs(self.schema.shape)) if is_huge(self.schema.shape) else [()]
        for rows, window in itertools.product(row_blocks(self.y.shape), windows):
            part, at = (self.cropped(window, rows), rows - rows[0]) if window else (self, rows)
            given = part.schema.shaped(part.stored.rows(at))
            batch, first = self._marked(given), functools.partial(self._first, rows, window)
            require_usable(given, batch.y, self.schema.masked, first)
            found.add(rows, batch)
            if np.isnan(batch.y).any():
                found.add_dropped(gaps.dropped_values(given, self.schema), first)
        return found

    @property
    def y(self) -> Any:
        return self.stored.y

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Int[np.ndarray, " n"]) -> Batch:
        """Some rows as NumPy arrays in the user's units. ``y`` is float64, and NaN if unseen."""
        return self._marked(self.schema.shaped(self.stored.rows(rows)))

    def _marked(self, given: Batch) -> Batch:
        schema = self.schema
        if not schema.masked:
            return given._replace(mask=None)
        seen = gaps.seen_values(given, schema)
        if schema.bars_mark_gaps and not seen.all():
            known = gaps.with_marked_gaps(schema.known_by_name(given.known), seen)
            given = given._replace(known=schema.as_known(known))
        return given._replace(y=np.where(seen, given.y, np.nan), mask=seen.astype(np.float32))

    def marked_as(self, schema: Schema) -> "Observations":
        """With the gaps that the marker of that schema shows, if it has one."""
        if schema.marker is None or schema.marker == self.schema.marker:
            return self
        mask = schema.resized(self.schema.shape).mask
        own = dataclasses.replace(self.schema, mask=mask, marker=schema.marker)
        return Observations(self.stored, own, self.table)

    def all(self) -> Batch:
        return self.take(np.arange(len(self)))

    def order(self, seed: int, start: int, count: int) -> Int[np.ndarray, " count"]:
        """A stretch of an endless shuffle, in which each row comes as often as its weight says."""
        if self.stored.weight is None:
            return shuffled_rows(seed, len(self), start, count)
        return weighted_rows(seed, self._cumulative_weights, start, count)

    @functools.cached_property
    def _cumulative_weights(self) -> np.ndarray:
        return np.cumsum(self.stored.weight[:])

    def some_covariates(self, count: int, seed: int) -> np.ndarray:
        """Those of ``count`` rows, drawn by their weights."""
        rows = np.random.default_rng(seed).permutation(self.order(seed, 0, count))
        return self.stored.covariates[rows]

    def warn(self, channel: Channel) -> None:
        """Of values that look like markers or are dropped, of limits, and of unused error bars."""
        for reason, (count, first) in self.survey.dropped.items():
            warn(
                f"{count:,} measured values are taken as unseen, and their results come from the "
                f"law and the rest of the row alone. The first ({first}) has {reason}."
            )
        if self.table:
            io.warn(
                self.table,
                known=bool(self.schema.known or self.schema.latents),
                limits=self.schema.has_limits or _cuts_at_limits(channel, self.table),
                gap=marker.value
                if (marker := self.schema.marker) and marker.source == "y"
                else None,
            )

    def locate(self, row: int, at: int | None = None) -> str:
        """Where the user finds a row, or the value at this place in its flattened ``y``."""
        if at is not None:
            place = tuple(map(int, np.unravel_index(at, self.schema.shape)))
            place = given_order(place, self.schema.axes)
            at = int(np.ravel_multi_index(place, self.schema.given_shape))
        return self.table.locate(row, at) if self.table else f"Observation {row}"

    def _first(self, rows: Int[np.ndarray, " n"], window: Window, is_bad: np.ndarray) -> str:
        row, at = np.argwhere(is_bad.reshape(len(rows), -1))[0]
        corner = [part.start for part in window] + [0] * (len(self.schema.shape) - len(window))
        return self.locate(
            int(rows[row]), int(at + np.ravel_multi_index(corner, self.schema.shape))
        )

    def fingerprint(self) -> str:
        return fingerprint(self.y, *self.stored.conditions, *jax.tree.leaves(self.stored.weight))

    def arrays(self) -> dict[str, np.ndarray]:
        """Examples without latents by name, for `from_arrays`."""
        stored = self.stored
        found = {"y": stored.y, "covariates": stored.covariates, "weight": stored.weight}
        found |= {f"known {i}": stored.known[f.name] for i, f in enumerate(self.schema.known)}
        return {name: values[:] for name, values in found.items() if values is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], schema: Schema) -> "Observations":
        known = {field.name: arrays[f"known {i}"] for i, field in enumerate(schema.known)}
        others = {name: arrays.get(name) for name in ("covariates", "weight")}
        return cls(Batch(arrays["y"], known=known, **others), schema)  # type: ignore[arg-type]

    @classmethod
    def of(cls, batch: Batch, schema: Schema) -> "Observations":
        """The inverse of `all`."""
        return cls(batch._replace(known=schema.known_by_name(batch.known)), schema)

    def subset(self, rows: Int[np.ndarray, " n"]) -> "Observations":
        """A few of the observations, read into memory."""
        return self._map(lambda values: values[rows])

    def selected(self, rows: Int[np.ndarray, " n"]) -> "Observations":
        """Any number of them, which stay on disk if they are there."""
        return self._map(lambda values: select(values, rows))

    def spread(self, most: int) -> "Observations":
        """Up to ``most`` of them, evenly spaced."""
        count = min(len(self), most)
        return self.subset(np.arange(count) * len(self) // count)

    def thinned(self, seed: int) -> "Observations":
        """Independent rows of the weighted law: each is kept with a chance by its weight."""
        if self.stored.weight is None:
            return self
        weight = self.stored.weight[:]
        chance = weight / np.quantile(weight[weight > 0], _FULL_WEIGHT)
        return self.selected(np.flatnonzero(np.random.default_rng(seed).random(len(self)) < chance))

    def held_out_rows(self, count: int) -> Int[np.ndarray, " count"]:
        """One at random from each stretch of rows. They are the same for every seed."""
        return stratified_rows(np.random.RandomState(0), len(self), count)

    def split(self, count: int) -> tuple["Observations", "Observations | None"]:
        """All but ``count`` observations, and those: the `held_out_rows`."""
        if not count:
            return self, None
        held = self.held_out_rows(count)
        kept_before = held - np.arange(count)

        def without_held(values: Any) -> LazyRows:
            def read(rows: np.ndarray) -> np.ndarray:
                return values[rows + np.searchsorted(kept_before, rows, side="right")]

            return LazyRows((len(self) - count, *values.shape[1:]), values.dtype, read)

        return self._map(without_held), self.subset(held)

    def cropped(self, window: Window, rows: Any = slice(None)) -> "Observations":
        """This part of each observation, or of some, and of any fact that it has for each pixel."""
        shape = self.schema.shape
        part = self._map(lambda a: a[rows, *window] if on_grid(a.shape[1:], shape) else a[rows])
        jax.tree.map(release, self.stored)
        part.schema = self.schema.resized(part.y.shape[1:])
        return part

    def _map(self, function: Callable[[Any], Any]) -> "Observations":
        """The same values need no second check, and keep none of the cached properties."""
        result = object.__new__(Observations)
        vars(result).update(
            stored=jax.tree.map(function, self.stored), schema=self.schema, table=None
        )
        result.numbers = function(self.numbers)
        return result
