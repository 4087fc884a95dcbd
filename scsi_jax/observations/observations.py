"""Checked observations, which are read a few rows at a time."""

import copy
import functools
from collections import OrderedDict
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
from scsi_jax.observations import gaps
from scsi_jax.observations.arrays import fingerprint, row_blocks, to_float
from scsi_jax.observations.order import shuffled_rows, weighted_rows
from scsi_jax.observations.schema import Schema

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
        stored: The arrays as they were given, in memory or not. ``known`` is a dict here.
        schema: What one observation consists of.
        table: Where ``y`` came from, to name a bad value and to give results in its form.
    """

    def __init__(self, stored: Batch, schema: Schema, table: io.Table | None = None):
        self.stored, self.schema, self.table = stored, schema, table
        for rows in row_blocks(self.y.shape):
            self._check_values(rows)
        if schema.masked and stored.mask is None and not schema.known:
            self._require_marked_gaps()

    @property
    def y(self) -> Any:
        return self.stored.y

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Int[np.ndarray, " n"]) -> Batch:
        """Some rows as NumPy arrays in the user's units. ``y`` is float64, and NaN if unseen."""
        schema, given = self.schema, self._as_given(rows)
        if not schema.masked:
            return given._replace(mask=None)
        seen = gaps.seen_values(given, schema)
        if schema.bars_mark_gaps and not seen.all():
            known = gaps.with_marked_gaps(schema.known_by_name(given.known), seen)
            given = given._replace(known=schema.as_known(known))
        return given._replace(y=np.where(seen, given.y, np.nan), mask=seen.astype(np.float32))

    def _as_given(self, rows: Int[np.ndarray, " n"]) -> Batch:
        schema, n = self.schema, len(rows)
        found = jax.tree.map(lambda values: np.asarray(values[rows]), self.stored)
        latents, known = (
            OrderedDict(
                (f.name, arrays[f.name].reshape(n, *f.shape).astype(f.dtype)) for f in fields
            )
            for arrays, fields in ((found.latents, schema.latents), (found.known, schema.known))
        )
        return found._replace(y=to_float(found.y), latents=latents, known=schema.as_known(known))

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
        if self.schema.masked:
            self._warn_of_dropped_values()
        if self.table:
            io.warn(
                self.table,
                known=bool(self.schema.known or self.schema.latents),
                limits=self.schema.has_limits or _cuts_at_limits(channel, self.table),
            )

    def _warn_of_dropped_values(self) -> None:
        found: dict[str, tuple[int, str]] = {}
        for rows in row_blocks(self.y.shape):
            for reason, is_lost in gaps.dropped_values(self._as_given(rows), self.schema).items():
                if is_lost.any():
                    count, first = found.get(reason) or (0, self._first(rows, is_lost))
                    found[reason] = count + int(is_lost.sum()), first
        for reason, (count, first) in found.items():
            warn(
                f"{count:,} measured values are taken as unseen, and their results come from the "
                f"law and the rest of the row alone. The first ({first}) has {reason}."
            )

    def _first(self, rows: Int[np.ndarray, " n"], is_bad: np.ndarray) -> str:
        """Where the user finds the first of these values."""
        row, column = np.argwhere(is_bad.reshape(len(rows), -1))[0]
        row = int(rows[row])
        return self.table.locate(row, int(column)) if self.table else f"Observation {row}"

    def fingerprint(self) -> str:
        return fingerprint(self.y, *self.stored.told, *jax.tree.leaves(self.stored.weight))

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
        vars(result).pop("_cumulative_weights", None)
        result.stored, result.table = jax.tree.map(function, self.stored), None
        return result

    def _require_marked_gaps(self) -> None:
        """A simulator writes 0 where it hides a value, and only its mask says so."""
        zeros = 0.0
        for rows in row_blocks(self.y.shape):
            y = self.take(rows).y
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
        if not all(np.isfinite(values[rows]).all() for values in self.stored.drawn):
            raise InputError("The latents hold NaN or infinite values. Remove those examples.")
        if self.stored.mask is not None and not np.isin(self.stored.mask[rows], (0, 1)).all():
            raise InputError("The mask holds other values than 1 (seen) and 0 (not seen).")
        y, first = self.take(rows).y, functools.partial(self._first, rows)
        if np.isinf(y).any():
            raise InputError(
                f"{first(np.isinf(y))}: an infinite value. Remove the example, or write NaN there "
                "and use a mask channel."
            )
        if not self.schema.masked and np.isnan(y).any():
            raise InputError(
                f"{first(np.isnan(y))}: a missing value. Missing values need a channel that ends "
                "in a mask: train with --config.channel.missing=RATE, or "
                "chain(channel, random_mask(rate)) in Python."
            )
