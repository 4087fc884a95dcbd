"""A table from its columns, whichever their format: roles, missing values, limits and units."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io import limits
from scsi_jax.io.columns import censoring, error_bars, parsing, roles
from scsi_jax.io.columns.column import Column, as_cells, as_numbers, stack, without
from scsi_jax.io.columns.labels import about_spellings, with_labels_numbered
from scsi_jax.io.columns.units import split_name
from scsi_jax.io.options import ReadOptions, listing, setting
from scsi_jax.io.table import Table, units_of

SAMPLE_ROWS = 1000  # by which the role of a typed column is judged


def from_columns(
    columns: Sequence[Column], source: Path | str, options: ReadOptions, **facts: Any
) -> Table:
    """The table of these typed columns. ``facts`` are further fields of it.

    A column of arrays, such as spectra, is taken for the signal before the others.
    """
    limits.check_shape((len(columns[0].cells) if columns else 0, len(columns)), source)
    columns = [c.replace(role="other") if c.role == "signal" else c for c in columns]
    columns = _with_masks(columns, source)
    in_memory = isinstance(source, str)
    flat = {i for i, column in enumerate(columns) if column.is_flat}
    size = sum(len(c.cells) * c.cells.dtype.itemsize for c in columns if c.is_text and c.is_flat)
    limits.check_bytes(0 if in_memory else size, limits.LOADED_BYTES, source)
    columns = [
        c.replace(cells=as_cells(c.cells[:], source)) if c.is_text and c.is_flat else c
        for c in columns
    ]
    names = [column.name for column in columns]
    texts = {i: _first_words(c) for i, c in enumerate(columns) if c.is_text and c.role != "id"}
    roles.refuse_complex(names, texts, source, options)
    markers = roles.markers_by_column(names, source, options)
    words = {i for i, column in enumerate(columns) if column.role == "id"}
    words |= {i for i in texts if not _spells_numbers(columns[i], markers[i], in_memory)}
    columns = with_labels_numbered(columns, words & texts.keys(), source, options)
    coded = {i for i, column in enumerate(columns) if column.labels is not None}
    words -= coded
    truths = {i for i, column in enumerate(columns) if column.cells.dtype == bool}
    typed = {i: columns[i].cells[:SAMPLE_ROWS] for i in flat - words - coded - texts.keys()}
    labels = truths | {i for i in typed if roles.is_label(names[i], typed[i], in_memory)}
    if not in_memory:
        labels |= {i for i in typed if _is_empty(columns[i])}
    aside = flat if len(words | flat) < len(columns) else labels
    if in_memory and len(words | aside) == len(columns):  # All that was given cannot be IDs.
        aside = set()
    elif options.columns != "*":
        words |= truths
    signal = roles.choose_signal(names, words, aside, source, options)
    ids = {i for i in (words | labels) - truths if not _is_empty(columns[i])}
    columns = [c.replace(role="id") if i in ids else c for i, c in enumerate(columns)]
    return assemble(Table(columns[0].cells, source, **facts), columns, signal, options)


def _first_words(column: Column) -> list[str]:
    first = column.cells[: SAMPLE_ROWS if column.is_flat else 1]
    return as_cells(np.ravel(first)[:SAMPLE_ROWS]).tolist()


def _with_masks(columns: Sequence[Column], where: object) -> list[Column]:
    """With the masks applied that Astropy saves beside the columns, as ``a.mask`` for ``a``."""
    named = {column.name: column for column in columns}
    masks = {c: named[f"{c.name}.mask"] for c in columns if f"{c.name}.mask" in named}
    return [
        c.replace(cells=as_cells(np.ma.array(c.cells[:], mask=masks[c].cells[:]), where))
        if c in masks
        else c
        for c in columns
        if c not in masks.values()
    ]


def _spells_numbers(column: Column, markers: Sequence[str], in_memory: bool) -> bool:
    """Whether text is a measurement, which a cell such as ``<0.3`` kept from being typed as one."""
    if not column.is_flat or roles.is_id_name(column.name):
        return False
    cells = [cell.strip() for cell in column.cells[:].tolist()]
    sample = [c for c in cells if c not in markers and not parsing.is_missing(c)][:SAMPLE_ROWS]
    if not parsing.is_numeric(sample):
        return False
    if column.unit:
        return True
    if in_memory:
        return not all(cell.isdecimal() or not cell for cell in cells)
    # A file's type is believed, unless something shows why numbers were stored as text.
    has_words = markers or any(map(parsing.is_missing, filter(None, cells)))
    has_words = has_words or not all(map(parsing.is_number, sample))
    return any(map(parsing.is_limit, cells)) or bool(has_words and "." in "".join(sample))


def _is_empty(column: Column) -> bool:
    cells = column.cells
    return (
        cells.dtype.kind == "f" and np.isnan(cells[:SAMPLE_ROWS]).all() and np.isnan(cells[:]).all()
    )


def assemble(
    draft: Table,
    columns: Sequence[Column],
    signal: Sequence[int],
    options: ReadOptions,
    decimal: str = ".",
) -> Table:
    """``draft`` with these columns in their roles, given the positions of the signal's."""
    names, source, chosen = [column.name for column in columns], draft.source, set(signal)
    markers = roles.markers_by_column(names, source, options)
    fields = _with_units_from_names(columns)
    ids = roles.positions(options.id_columns, names, source, "id_columns")
    for i in ids:
        fields[i] = fields[i].replace(role="id")
    numeric = [i for i, column in enumerate(fields) if i in chosen or column.role != "id"]
    owners, repeats = error_bars.owners(names, numeric), Counter(names)
    for i in numeric:
        column = fields[i]
        if i in chosen:
            column = as_numbers(column, draft.locate, markers[i], decimal).replace(role="signal")
        elif i in owners:
            owner = names[owners[i]]  # In "g,err,r,err", only its place tells each bar apart.
            name = f"{owner}_{column.name}" if repeats[column.name] > 1 else column.name
            column = column.replace(name=name, role="error", of=owner)
        if column.is_text and parsing.to_truths(_first_words(column)) is None:
            with suppress(InputError):  # It is raised again if the numbers are ever asked for.
                column = as_numbers(column, draft.locate, markers[i], decimal)
        is_whole = column.is_whole or column.cells.dtype.kind in "iu"
        fields[i] = column.replace(
            cells=without(column.cells, () if column.labels else markers[i]), is_whole=is_whole
        )
    doubts = censoring.apply(fields, chosen, source)
    doubts += [text for i in signal for text in about_spellings(fields[i], source)]

    values = stack([fields[i] for i in signal], source)
    if type(values) is np.ndarray and values.shape[1:] == (len(signal),):
        for j, i in enumerate(signal):  # or the table would hold its numbers twice
            fields[i] = fields[i].replace(cells=values[:, j])
    # A file's column of arrays that was not chosen is no part of the results.
    kept = [c for c in fields if c.is_flat or c.role in ("signal", "error") or c.at is not None]
    place = {column: j for j, column in enumerate(kept)}
    named = {fields[i] for i in ids}
    others = listing(c.name for c in kept if c.role in ("id", "other") and c not in named)
    note = (
        f"{source}: some columns seem to hold no measurements. Only copied to the output: "
        f"{others}. To change that, set {setting('columns')}."
    )
    return dataclasses.replace(
        draft,
        values=values,
        notes=(*draft.notes, note) if others and not options.columns else draft.notes,
        units=units_of([fields[i] for i in signal]),
        fields=tuple(kept),
        signal=tuple(place[fields[i]] for i in signal),
        doubts=(*draft.doubts, *doubts),
        is_flat=draft.is_flat and values.shape[1:] == (1,),
    )


def _with_units_from_names(columns: Sequence[Column]) -> list[Column]:
    """A name such as ``flux [mJy]`` gives a unit, but ``mag (g)`` beside ``mag (r)`` does not."""
    parts = [split_name(column.name) for column in columns]
    counts = Counter(name for name, _ in parts)
    return [
        column.replace(unit=unit) if unit and not column.unit and counts[name] == 1 else column
        for column, (name, unit) in zip(columns, parts, strict=True)
    ]
