"""What a file says about each pixel beside its value: its std, and whether it is bad."""

import dataclasses
from typing import Any

import numpy as np

from scsi_jax.io import stacks
from scsi_jax.io.lazy import LazyRows, Rows, load_if_small
from scsi_jax.io.table import Table
from scsi_jax.io.volumes import Volume


def std_of(table: Table) -> Rows | None:
    """The file's, in the shape of the table's values."""
    if table.stack is None or table.stack.std is None:
        return None
    if not isinstance(table, Volume):
        return load_if_small(stacks.reshaped(table.stack.std, table.shape))
    origin = dataclasses.replace(table.origin, values=std_of(table.origin))  # type: ignore[arg-type]
    return Volume.of(origin, table.stored, table.leading, table.axes).values


def flagged_share(table: Table) -> float:
    """About what share of the pixels the file marks as bad."""
    if table.stack is None or (flagged := table.stack.flagged) is None:
        return 0.0
    frames = stacks.reshaped(flagged, table.stack.frames)
    return float(np.mean([frames[i].mean() for i in range(0, len(frames), 1 + len(frames) // 16)]))


def without_flagged(table: Table) -> Table:
    """The file's frames, with NaN in the pixels that it marks as bad."""
    if table.stack is None or (flagged := table.stack.flagged) is None or isinstance(table, Volume):
        return table
    frames = table.as_frames()
    marks, dtype = (
        stacks.reshaped(flagged, frames.shape),
        np.promote_types(frames.values.dtype, np.float32),
    )
    scale = 255 if frames.values.dtype == np.uint8 else 1
    values = LazyRows(
        frames.shape, dtype, lambda rows: np.where(marks[rows], np.nan, frames.values[rows] / scale)
    )
    note = f"{table.source}: the pixels that its mask marks are taken as missing."
    changes: dict[str, Any] = {
        "stack": table.stack._replace(flagged=None),
        "notes": (*frames.notes, note),
    }
    return dataclasses.replace(
        frames, values=load_if_small(values), divisor=frames.full_scale, **changes
    )
