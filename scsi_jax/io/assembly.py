"""A table from its columns, whichever their format: roles, missing values, limits and units."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import limits, roles, text
from scsi_jax.io.columns import Column, as_cells, as_numbers, find, stack, without
from scsi_jax.io.lazy import LazyRows
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.table import Table, units_of
from scsi_jax.io.units import split_name

_SAMPLE = 1000


def from_columns(
    columns: Sequence[Column], source: Path | str, options: ReadOptions, **facts: Any
) -> Table:
    """A table with typed columns. A column of arrays, such as spectra, is taken before others."""
    limits.check_shape((len(columns[0].cells) if columns else 0, len(columns)), source)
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
    markers = markers_by_column(names, source, options)
    words = {
        i
        for i, column in enumerate(columns)
        if column.role == "id"
        or (column.is_text and not _spells_numbers(column, markers[i], in_memory))
    }
    flags = {i for i, column in enumerate(columns) if column.cells.dtype == bool}
    labels = flags | {
        i
        for i in flat - words
        if not columns[i].is_text
        and roles.is_label(names[i], columns[i].cells[:_SAMPLE], in_memory)
    }
    others = set(range(len(columns))) - words - flat
    aside = flat if others else labels
    if in_memory and len(words | aside) == len(columns):
        aside = set()
    elif options.columns != "*":
        words |= flags
    signal = roles.choose_signal(names, words, aside, source, options)
    columns = [
        c.replace(role="id") if i in (words | labels) - flags else c for i, c in enumerate(columns)
    ]
    return assemble(columns, signal, source, options, **facts)


def _spells_numbers(column: Column, markers: Sequence[str], in_memory: bool) -> bool:
    """Whether text is a measurement, which a cell such as ``<0.3`` kept from being typed as one."""
    if not column.is_flat or roles.is_id_name(column.name):
        return False
    cells = column.cells[:]
    sample = [cell.strip() for cell in cells[:_SAMPLE].tolist() if cell not in markers]
    if not text.is_numeric(sample):
        return False
    if in_memory:
        return not all(cell.isdecimal() or not cell for cell in cells.tolist())
    return any(map(text.is_limit, cells.tolist()))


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
    errors = roles.error_columns(names, numeric)
    for i in ids:
        fields[i] = fields[i].replace(role="id")
    for i in numeric:
        column = fields[i]
        if i in chosen:
            column = as_numbers(column, draft.locate, markers[i]).replace(role="signal")
        elif i in errors:
            column = column.replace(role="error", of=names[errors[i]])
        fields[i] = _marked_missing(column, markers[i], draft.locate)
    _apply_limit_flags(fields)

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
        values=values,
        units=units_of([fields[i] for i in signal]),
        fields=tuple(fields[i] for i in kept),
        signal=tuple(place[i] for i in signal),
    )
    return dataclasses.replace(table, notes=(*notes, *_notes(table, options)))


def _marked_missing(column: Column, markers: Sequence[str], locate: Callable[[int], str]) -> Column:
    if column.is_text:
        try:
            column = as_numbers(column, locate, markers)
        except InputError:  # It is raised again if the column is ever asked for as numbers.
            return column
    return column.replace(cells=without(column.cells, markers))


def _with_units_from_names(columns: Sequence[Column]) -> list[Column]:
    """``flux [mJy]`` gives a unit, but ``mag (g)`` beside ``mag (r)`` does not."""
    parts = [split_name(column.name) for column in columns]
    counts = Counter(name for name, _ in parts)
    return [
        column.replace(unit=unit) if unit and not column.unit and counts[name] == 1 else column
        for column, (name, unit) in zip(columns, parts, strict=True)
    ]


def _apply_limit_flags(fields: list[Column]) -> None:
    """VizieR puts the ``<`` of ``flux`` in a column ``l_flux``. Others put it just before."""
    names = [column.name for column in fields]
    for i, column in enumerate(fields):
        if not (column.is_text and column.is_flat) or isinstance(column.cells, LazyRows):
            continue
        signs = {sign.strip() for sign in np.unique(column.cells[:]).tolist()}
        is_named = column.name.startswith("l_")
        if not signs & text.LIMIT_SIGNS.keys() or not (
            is_named or all(s in text.LIMIT_SIGNS or s == "=" or text.is_missing(s) for s in signs)
        ):
            continue
        bare = column.name.removeprefix("l_").rpartition("_")[0]
        owners = (
            find(column.name.removeprefix("l_"), names)
            if is_named
            else find(bare, names)
            if bare
            else []
        )
        owner = owners[0] if owners else i + 1 if i + 1 < len(fields) else i - 1
        if not fields[owner].is_text and fields[owner].is_flat:
            marks = [text.LIMIT_SIGNS.get(cell.strip(), 0) for cell in column.cells[:].tolist()]
            fields[owner] = fields[owner].replace(limits=np.array(marks, np.int8))
            fields[i] = column.replace(role="limit", of=names[owner])


def _notes(table: Table, options: ReadOptions) -> list[str]:
    notes, signal = [], [table.fields[i] for i in table.signal]
    others = [column.name for column in table.fields if column.role in ("id", "other")]
    if others and not options.columns:
        notes.append(
            f"{table.source}: the values are in {listing(c.name for c in signal)}. Copied to the "
            f"output as IDs: {listing(others)}. To change that, set {setting('columns')}."
        )
    return notes
