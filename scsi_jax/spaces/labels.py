"""Observations of categories: from the labels that a table holds to a model's codes, and back."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from scsi_jax import io
from scsi_jax.errors import InputError
from scsi_jax.io.columns.column import Labels
from scsi_jax.io.columns.labels import decoded_examples
from scsi_jax.io.lazy import blocks, mapped
from scsi_jax.io.options import listing, setting
from scsi_jax.spaces.axes import from_channels_last, is_rearranged, last_order, to_channels_last
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.categories import Categories, read_categories
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.space import Space

_MOST_LEVELS = 12  # of a column of whole numbers that "auto" takes for categories, as 0 to 10 are
_MOST_HELD_OUT = 1000


def _own_labels(table: io.Table) -> list[Labels | None]:
    """One entry for each column, or one for all."""
    return list(table.labels or [table.fields[i].labels for i in table.signal] or [None])


def _levels(table: io.Table, column: int | None) -> Labels | None:
    """The values of one column or of all, if they are a few whole numbers."""
    found = np.empty(0)
    for block in blocks(table.values):
        own = block if column is None else block[:, column]
        found = np.union1d(found, own[np.isfinite(own)])
        if len(found) > _MOST_LEVELS or np.any(found % 1):
            return None
    return tuple(found.astype(int).tolist()) or None


def categories_of(given: Any, signal: io.Table, shape: Shape, axes: str | None) -> Categories:
    """From the argument of `fit` and the labels in the observations, for ``x`` of that shape."""
    own, has_columns = _own_labels(signal), signal.shape[1:] == shape
    if not has_columns and any(own):
        longest = max(filter(None, own), key=len)
        every = {label for labels in own for label in labels or ()}
        own = [longest if set(longest) == every else tuple(sorted(every, key=str))]
    own = own if has_columns else own[:1]

    def levels(j: int) -> Labels | None:
        return own[j] or _levels(signal, j if len(own) > 1 else None)

    columns = signal.columns if has_columns else None
    found = read_categories(given, last_order(shape, axes), columns, own, levels)
    if len(found.labels) > 1 and is_rearranged(axes):
        raise InputError("Channels with categories of their own must come last. Move that axis.")
    return found


def real_bounds(bounds: Bounds | None, categories: Categories) -> Bounds | None:
    """Those of the real columns. Categories are their own bounds."""
    if bounds is None or not categories.is_mixed:
        return None
    is_real = categories.counts == 0
    return Bounds(np.where(is_real, bounds.low, -np.inf), np.where(is_real, bounds.high, np.inf))


def _codes(values: np.ndarray, own: Labels | None, wanted: Labels | None) -> np.ndarray:
    """Infinite for an unknown label. Numbers that need be no labels pass, so y may be anything."""
    is_named = wanted and wanted != tuple(range(len(wanted))) and not isinstance(wanted[0], str)
    if own is None and not is_named:
        return values
    found, places = np.unique(values, return_inverse=True)
    items = [own[int(v)] if own and np.isfinite(v) else v for v in found.tolist()]
    codes: dict[Any, float] = {str(label): i for i, label in enumerate(wanted or ())}
    codes |= {label: i for i, label in enumerate(wanted or ())}

    def code(item: Any) -> float:
        is_number = not isinstance(item, str)
        return float(
            item if is_number and not (wanted and item == item) else codes.get(item, np.inf)
        )

    return np.array([code(item) for item in items])[places]


def in_codes(signal: io.Table, categories: Categories) -> io.Table:
    """The table with each label as its place among the model's. Bytes are no pixels here."""
    own, wanted = _own_labels(signal), list(categories.labels)
    if len(wanted) > 1 and signal.shape[-1] != len(wanted):
        wanted = [None]
    count = max(len(own), len(wanted))

    def coded(block: np.ndarray) -> np.ndarray:
        parts = np.split(block.astype(float), count, axis=-1)
        each = (_codes(a, own[j % len(own)], wanted[j % len(wanted)]) for j, a in enumerate(parts))
        return np.concatenate(list(each), axis=-1)

    values = mapped(signal.values, coded)
    start = 0
    for block in blocks(signal.values):
        rows, given = start + np.arange(len(block)), block.reshape(len(block), -1).astype(float)
        is_unknown = np.isinf(values[rows]).reshape(given.shape) & np.isfinite(given)
        start += len(block)
        for row, at in np.argwhere(is_unknown)[:1]:
            labels, value = own[at % len(own)], given[row, at]
            known = wanted[at % len(wanted)]
            raise InputError(
                f"{signal.locate(rows[row], at)}: unknown label "
                f"{f'{labels[int(value)]!r}' if labels else f'{value:g}'}. "
                f"{f'The labels are {listing(known, 20)}' if known else 'Numbers belong there'}. "
                f"Correct it, list it in categories when you fit, or add it to "
                f"{setting('missing')}."
            )
    return labelled(dataclasses.replace(signal, values=values), None)


def in_order_given(table: io.Table, categories: Categories) -> Categories:
    """From the order of a model's columns to that which a matched table had before."""
    order = table.match and table.match.order
    if not order or len(order) != len(categories.labels):
        return categories
    return Categories(tuple(categories.labels[j] for j in np.argsort(order)))


def labelled(table: io.Table, categories: Categories | None) -> io.Table:
    """The table whose results are codes of these categories, or else plain numbers."""
    if match := table.match:
        before = labelled(match.table, categories and in_order_given(table, categories))
        match = match._replace(table=before)
    labels = categories.labels if categories else (None,)
    return dataclasses.replace(table, labels=labels, match=match, divisor=1)


def as_written(
    batches: Iterable[np.ndarray], like: Any, space: Space, takes_words: bool = True
) -> tuple[Iterator[np.ndarray], io.Table]:
    """Examples and the table to write them like, so that a file gets the labels of any categories.

    A file of plain numbers gets the codes in place of words.
    """
    if not (categories := space.categories):
        return iter(batches), like
    numbers = [None if own and isinstance(own[0], str) else own for own in categories.labels]
    numbers = [
        own or (was and tuple(range(len(was))))
        for own, was in zip(numbers, categories.labels, strict=True)
    ]
    has_words = takes_words and like and (like.fields or numbers != list(categories.labels))
    if has_words and len(space.shape) == 1:
        return iter(batches), labelled(like, categories)
    last = (to_channels_last(batch, space.axes) for batch in batches)
    return (from_channels_last(decoded_examples(x, numbers), space.axes) for x in last), like


def probability_columns(
    chances: Iterable[np.ndarray], table: io.Table, space: Space
) -> tuple[Iterator[np.ndarray], io.Table]:
    """Blocks with a column for each label of each column of ``x``, and a table to write them like.

    That also has the columns of no signal. The ``chances`` are in the order that the table was
    given in.
    """
    assert space.categories is not None
    every, given = (
        in_order_given(table, space.categories).labels,
        table.match.table if table.match else table,
    )
    each, names = np.resize(np.arange(len(every)), space.shape), space.columns and given.columns
    places = {
        f"{names[j] if names else j + 1}={label}" if len(each) > 1 or names else str(label): (j, k)
        for j, entry in enumerate(each)
        for k, label in enumerate(every[entry] or ())
    }
    columns, labels = np.transpose(list(places.values()))
    others = [c for c in table.layout(table.shape)[0] if c.role != "signal" and c.is_flat]
    like = io.named(np.broadcast_to(0.0, (len(table), len(places))), list(places), others=others)
    return (block[:, columns, labels] for block in chances), like


def is_countable(space: Space, rows: int) -> bool:
    """Whether there are as many rows as there are possible examples."""
    assert space.categories is not None
    counts = np.resize(space.categories.counts, space.shape)
    return bool(counts.all() and np.log(counts).sum() <= np.log(rows))


def held_out_share(space: Space, rows: int) -> float:
    """That which is kept for early stopping, where a law could be learnt by heart."""
    return 0.0 if is_countable(space, rows) else min(0.1, _MOST_HELD_OUT / rows)
