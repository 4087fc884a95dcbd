"""An account of how a table was read."""

import math

import numpy as np

from scsi_jax.io import value_checks
from scsi_jax.io.columns.column import Column
from scsi_jax.io.columns.labels import legend
from scsi_jax.io.options import listing, setting
from scsi_jax.io.table import Table, variables_of

_MOST_COLUMNS = 200
_MOST_VALUES = 2**22
_HEADING = ("Column", "Role", "Unit", "Missing", "Limits", "Values")


def describe(table: Table) -> str:
    """The columns with their roles, units and missing values, and then all that was assumed."""
    columns = _of_matrix(table) if variables_of(table) else list(table.fields) or _unnamed(table)
    rows = [_HEADING, *map(_row, columns[:_MOST_COLUMNS])]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    axes = _about_axes(table)  # A fit may take a stack's planes as one example, or as many.
    noun = "plane" if axes else "example"
    count = f"{len(table):,} {noun}{'s' * (len(table) != 1)}"
    lines = [f"{table.source}: {count} of shape {table.shape[1:]}.", *axes, ""]
    lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if more := len(columns[_MOST_COLUMNS:]):
        lines.append(f"and {more:,} more columns")
    if any(_step(column) > 1 for column in columns[:_MOST_COLUMNS]):
        lines.append("A count with ~, and the range beside it, come from a sample of the rows.")
    roles = (
        f"The signal is what is restored. To choose it, set {setting('columns')}. To name further "
        f"markers of missing values, set {setting('missing')}."
    )
    sections = {"Assumed": [*table.notes, roles], "Warnings": value_checks.about(table)}
    for title, sentences in sections.items():
        short = [s.removeprefix(str(table.source)).lstrip(":, ") for s in sentences]
        lines += ["", f"{title}:", *(f"- {s}" for s in short)] if sentences else []
    return "\n".join(lines)


def _about_axes(table: Table) -> list[str]:
    """Those of a stack whose examples are images, in the order of its file."""
    if not (stack := table.stack) or table.shape[1:3] != stack.page[:2]:
        return []
    axes = ", ".join(f"{axis} {n:,}" for axis, n in zip(stack.axes, stack.shape, strict=True))
    unnamed = " and ".join(sorted({*stack.axes} & {*"QI"}))
    sizes = ", ".join(f"{axis} {size}" for axis, size in table.voxel_sizes.items())
    return [
        f"Axes in the file: {axes}." + f" It does not say what {unnamed} is." * bool(unnamed),
        f"Voxel sizes: {sizes or 'not stated'}.",
    ]


def _unnamed(table: Table) -> list[Column]:
    unit = table.units[0] if table.units else ""
    return [Column(table.key or "values", table.values, unit, "signal")]


def _of_matrix(table: Table) -> list[Column]:
    """Its thousands of variables share one line."""
    beside = [column for column in table.fields if column.at is None]
    return [*beside, Column(listing(table.columns or ["values"], 3), table.values, role="signal")]


def _step(column: Column) -> int:
    return min(len(column.cells), math.ceil(math.prod(column.cells.shape) / _MOST_VALUES))


def _row(column: Column) -> tuple[str, ...]:
    step = _step(column)
    cells = np.asarray(column.cells[::step])
    is_complex = cells.dtype.kind == "c" and column.role == "signal"
    is_missing = cells == "" if column.is_text and not is_complex else np.isnan(cells)
    present = cells[~is_missing]
    if not present.size:
        values = "none"
    elif is_complex:
        values = f"complex, of magnitude up to {float(np.abs(present).max()):.6g}"
    elif column.labels:
        values = legend(column.labels)
    elif column.is_text or column.role == "id":
        values = ", ".join(repr(cell)[:30] for cell in present[:2].tolist())
        values += ", ..." * (present.size > 2)
    else:
        values = f"{float(present.min()):.6g} to {float(present.max()):.6g}"
    role = {"error": "error bar of", "limit": "limit flag of", "id": "ID", "other": "copied"}
    return (
        column.name or "(no name)",
        f"{role.get(column.role, column.role)} {column.of}".rstrip(),
        column.unit,
        f"{'~' * (step > 1)}{step * np.count_nonzero(is_missing):,}",
        f"{0 if column.limits is None else np.count_nonzero(column.limits):,}",
        values,
    )
