"""A table from its columns, whichever their format: roles, missing values, limits and units."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import limits
from scsi_jax.io.columns import censoring, parsing, roles
from scsi_jax.io.columns.column import Column, as_cells, as_numbers, stack, without
from scsi_jax.io.columns.units import split_name
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.table import Table, units_of

_SAMPLE = 1000


def from_columns(
    columns: Sequence[Column], source: Path | str, options: ReadOptions, **facts: Any
) -> Table:
    """A table with typed columns. A column of arrays, such as spectra, is taken before others."""
    limits.check_shape((len(columns[0].cells) if columns else 0, len(columns)), source)
    columns = _with_masks(columns, source)
    in_memory = isinstance(source, str)
    flat = {i for i, column in enumerate(columns) if column.is_flat}
    size = sum(
        len(columns[i].cells) * columns[i].cells.dtype.itemsize for i in flat if columns[i].is_text
    )
    limits.check_bytes(0 if in_memory else size, limits.LOADED_BYTES, source)
    columns = [
        c.replace(cells=as_cells(c.cells[:], source)) if c.is_text and c.is_flat else c
        for c in columns
    ]
    names = [column.name for column in columns]
    texts = {i: _first_words(c) for i, c in enumerate(columns) if c.is_text and c.role != "id"}
    roles.refuse_complex(names, texts, source, options)
    markers = markers_by_column(names, source, options)
    words = {
        i
        for i, column in enumerate(columns)
        if column.role == "id"
        or (column.is_text and not _spells_numbers(column, markers[i], in_memory))
    }
    truths = {i for i, column in enumerate(columns) if column.cells.dtype == bool}
    labels = truths | {
        i
        for i in flat - words
        if not columns[i].is_text
        and roles.is_label(names[i], columns[i].cells[:_SAMPLE], in_memory)
    }
    if not in_memory:
        labels |= {i for i in flat - words if _is_empty(columns[i])}
    others = set(range(len(columns))) - words - flat
    aside = flat if others else labels
    if in_memory and len(words | aside) == len(columns):
        aside = set()
    elif options.columns != "*":
        words |= truths
    signal = roles.choose_signal(names, words, aside, source, options)
    ids = {i for i in (words | labels) - truths if not _is_empty(columns[i])}
    columns = [c.replace(role="id") if i in ids else c for i, c in enumerate(columns)]
    return assemble(columns, signal, source, options, **facts)


def _first_words(column: Column) -> list[str]:
    first = column.cells[: _SAMPLE if column.is_flat else 1]
    return as_cells(np.ravel(first)[:_SAMPLE]).tolist()


def _with_masks(columns: Sequence[Column], where: object) -> list[Column]:
    """Astropy saves the mask of a column ``a`` beside it, as ``a.mask``."""
    names = {column.name for column in columns}
    masks = {
        column.name.removesuffix(".mask"): column
        for column in columns
        if column.name.endswith(".mask") and column.name.removesuffix(".mask") in names
    }
    return [
        c.replace(cells=as_cells(np.ma.array(c.cells[:], mask=masks[c.name].cells[:]), where))
        if c.name in masks
        else c
        for c in columns
        if c not in masks.values()
    ]


def _spells_numbers(column: Column, markers: Sequence[str], in_memory: bool) -> bool:
    """Whether text is a measurement, which a cell such as ``<0.3`` kept from being typed as one."""
    if not column.is_flat or roles.is_id_name(column.name):
        return False
    cells = column.cells[:]
    present = (
        c for c in map(str.strip, cells.tolist()) if c not in markers and not parsing.is_missing(c)
    )
    sample = list(itertools.islice(present, _SAMPLE))
    if not parsing.is_numeric(sample):
        return False
    if column.unit:
        return True
    if in_memory:
        return not all(cell.isdecimal() or not cell for cell in cells.tolist())
    is_marked = any(cell.strip() and parsing.is_missing(cell.strip()) for cell in cells.tolist())
    has_fractions = any("." in cell for cell in sample)
    return any(map(parsing.is_limit, cells.tolist())) or (
        has_fractions and (is_marked or bool(markers) or not all(map(parsing.is_number, sample)))
    )


def _is_empty(column: Column) -> bool:
    cells = column.cells
    return cells.dtype.kind == "f" and np.isnan(cells[:_SAMPLE]).all() and np.isnan(cells[:]).all()


def markers_by_column(names: Sequence[str], where: object, options: ReadOptions) -> list[list[str]]:
    """What stands for a missing value in each column."""
    markers = options.markers()
    found = [list(markers.get("", ())) for _ in names]
    for name in markers.keys() - {""}:
        for i in roles.positions([name], names, where, "missing"):
            found[i] += markers[name]
    return found


def assemble(
    columns: Sequence[Column],
    signal: Sequence[int],
    source: Path | str,
    options: ReadOptions,
    notes: Sequence[str] = (),
    **facts: Any,
) -> Table:
    """The table whose signal is at these positions. ``facts`` are further fields of it."""
    draft = Table(columns[0].cells, source, **facts)
    names, chosen = [column.name for column in columns], set(signal)
    markers = markers_by_column(names, source, options)
    ids = roles.positions(options.id_columns, names, source, "id_columns")
    fields = _with_units_from_names(columns)
    numeric = [i for i, c in enumerate(fields) if i in chosen or not (c.role == "id" or i in ids)]
    errors, repeats = roles.error_columns(names, numeric), Counter(names)
    for i in ids:
        fields[i] = fields[i].replace(role="id")
    for i in numeric:
        column = fields[i]
        if i in chosen:
            column = as_numbers(column, draft.locate, markers[i]).replace(role="signal")
        elif i in errors:
            owner = names[errors[i]]  # In "g,err,r,err", only its place tells each bar apart.
            name = f"{owner}_{column.name}" if repeats[column.name] > 1 else column.name
            column = column.replace(name=name, role="error", of=owner)
        fields[i] = _marked_missing(column, markers[i], draft.locate)
    doubts = censoring.apply(fields, chosen, source)

    values = stack([fields[i] for i in signal], source)
    if type(values) is np.ndarray and values.shape[1:] == (len(signal),):
        for j, i in enumerate(signal):  # or the table would hold its numbers twice
            fields[i] = fields[i].replace(cells=values[:, j])
    # A column of arrays that was not chosen is no part of the results.
    kept = [
        i
        for i, c in enumerate(fields)
        if c.is_flat or c.role in ("signal", "error") or c.at is not None
    ]
    place = {i: j for j, i in enumerate(kept)}
    table = dataclasses.replace(
        draft,
        is_flat=draft.is_flat and values.shape[1:] == (1,),
        values=values,
        doubts=(*draft.doubts, *doubts),
        units=units_of([fields[i] for i in signal]),
        fields=tuple(fields[i] for i in kept),
        signal=tuple(place[i] for i in signal),
    )
    return dataclasses.replace(table, notes=(*notes, *_notes(table, options)))


def _marked_missing(column: Column, markers: Sequence[str], locate: Callable[[int], str]) -> Column:
    if column.is_text and parsing.to_truths(column.cells[:_SAMPLE].ravel().tolist()) is None:
        try:
            column = as_numbers(column, locate, markers)
        except InputError:  # It is raised again if the column is ever asked for as numbers.
            return column
    is_whole = column.is_whole or column.cells.dtype.kind in "iu"
    return column.replace(cells=without(column.cells, markers), is_whole=is_whole)


def _with_units_from_names(columns: Sequence[Column]) -> list[Column]:
    """``flux [mJy]`` gives a unit, but ``mag (g)`` beside ``mag (r)`` does not."""
    parts = [split_name(column.name) for column in columns]
    counts = Counter(name for name, _ in parts)
    return [
        column.replace(unit=unit) if unit and not column.unit and counts[name] == 1 else column
        for column, (name, unit) in zip(columns, parts, strict=True)
    ]


def _notes(table: Table, options: ReadOptions) -> list[str]:
    others = [column.name for column in table.fields if column.role in ("id", "other")]
    note = (
        f"{table.source}: some columns seem to hold no measurements. Only copied to the output: "
        f"{listing(others)}. To change that, set {setting('columns')}."
    )
    return [note] if others and not options.columns else []
