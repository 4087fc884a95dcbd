"""Whether the frames of a file are separate examples, or the planes of one stack or movie."""

import logging
import math
from typing import cast

import numpy as np
from scipy import ndimage

from scsi_jax import io
from scsi_jax.channels.blur import within_planes
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, warn
from scsi_jax.io.pixel_facts import std_of, without_flagged
from scsi_jax.io.volumes import as_volume, stated_axes
from scsi_jax.observations.order import stratified_rows
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.axes import given_order, is_channel_first, is_volume, last_order
from scsi_jax.spaces.shapes import Shape, grid_shape
from scsi_jax.spaces.sizes import for_fitting, for_restoring, is_frame
from scsi_jax.spaces.tiles import even_parts

_LOG = logging.getLogger(__name__)
_PAIRS = 8  # of neighbouring frames that are compared
_SMOOTHING = 2.0, 8.0  # in pixels. Between these lies the detail, without noise or shading.
_RELATED = 0.3  # the correlation of that detail. Separate scenes of 48 pixels reach 0.2 by chance.
_LEARNT = {3: (48, 192, 192), 4: (12, 16, 192, 192)}  # the largest blocks that a fit reads
_MOST_LEARNT = 2**24  # values


def _are_related(frames: io.Table, leading: Shape) -> bool:
    """Whether neighbours along some axis show much the same."""

    def detail(number: int) -> np.ndarray:
        frame = np.asarray(frames.values[number], float).mean(-1)
        frame = frame[*(slice(max(n // 2 - 256, 0), n // 2 + 256) for n in frame.shape)]
        is_seen = np.isfinite(frame)
        low, middle, high = np.quantile(
            frame[is_seen] if is_seen.any() else [0], [0.001, 0.5, 0.999]
        )
        frame = np.where(is_seen, frame, middle).clip(low, high)
        found = np.subtract(*(ndimage.gaussian_filter(frame, std) for std in _SMOOTHING))
        return found / (np.linalg.norm(found) + 1e-300)

    numbers = np.arange(len(frames)).reshape(leading)
    for axis in range(len(leading)):
        along = np.moveaxis(numbers, axis, 0)
        pairs = np.column_stack([along[:-1].ravel(), along[1:].ravel()])
        some = pairs[np.unique((2 * np.arange(_PAIRS) + 1) * len(pairs) // (2 * _PAIRS))]
        if np.quantile([np.sum(detail(a) * detail(b)) for a, b in some.tolist()], 0.75) > _RELATED:
            return True
    return False


def _blurs_depth(channel: Channel) -> bool:
    return any(np.ndim(stage.structure.kernel) > 3 for stage in channel.stages)


def _found_axes(table: io.Table, channel: Channel) -> str | None:
    """Those of a file's volume, for a built-in instrument. Other code may expect frames."""
    is_deep = _blurs_depth(channel)
    if not (table.is_stack or table.files):
        return {3: "ZYX", 4: "ZYX", 5: "ZYXC"}.get(len(table.shape)) if is_deep else None
    frames = table.as_frames()
    if len(frames.shape) != 4 or len(frames) < 2:
        return None
    found, leading = stated_axes(frames)
    axes = "".join(sorted(found)) + "YXC"
    if is_deep:
        return axes
    facts = [stage.structure for stage in channel.stages if stage.runner.spec]
    is_plain = len(facts) == len(channel.stages)
    is_plain = is_plain and all(each.pointwise or each.kernel is not None for each in facts)
    is_file = table.is_stack and is_frame(frames.shape[1:])
    return axes if is_plain and is_file and _are_related(frames, leading) else None


def _in_blocks(table: io.Table, axes: str) -> io.Table:
    """Blocks from all over huge volumes, which are then the examples."""
    shape = last_order(table.shape[1:], axes)
    places = even_parts(grid_shape(shape), _LEARNT[len(shape) - 1])
    block = (*(part.stop - part.start for part in places[0]), shape[-1])
    count, rng = max(1, _MOST_LEARNT // math.prod(block)), np.random.RandomState(0)
    chosen = np.column_stack(
        np.divmod(stratified_rows(rng, len(table) * len(places), count), len(places))
    )
    windows = [given_order(cast(Shape, (*place, slice(None))), axes) for place in places]
    values = np.stack([table.values[row, *windows[i]] for row, i in chosen.tolist()])
    _LOG.info("%s: the fit reads %d blocks of shape %s.", table.source, len(values), block[:-1])
    return io.Table(
        values,
        table.source,
        table.notes,
        table.units,
        doubts=table.doubts,
        divisor=table.full_scale,
    )


def _check_blur(channel: Channel, axes: str) -> None:
    if "Z" not in axes and _blurs_depth(channel):
        raise InputError(
            f'The blur has three axes, but the examples have "{axes}", with no depth. Give the '
            'blur of one plane, or if the first axis is depth, the axes "ZYX".'
        )
    kernels = (stage.structure.kernel for stage in channel.stages)
    if "T" in axes and any(np.ndim(kernel) == 1 and np.size(kernel) > 1 for kernel in kernels):
        warn("A blur of one width acts along time too. Give a width for each axis of space.")


def to_fit(
    table: io.Table, channel: Channel, axes: str | None, has_facts: bool, is_for_a_network: bool
) -> tuple[io.Table, Channel, str | None]:
    """The examples of a fit, the channel for those, and their axes if they are known.

    A file's frames stay apart under facts or a network's settings, which are meant for frames.
    """
    facts = channel.structure
    table = without_flagged(table) if facts.masked else table
    may_join = axes is None and (_blurs_depth(channel) or not (has_facts or is_for_a_network))
    if may_join and (axes := _found_axes(table, channel)):
        channel = within_planes(channel)
        _LOG.info('%s is read as "%s". The axes "YXC" keep its frames apart.', table.source, axes)
    if not (axes and is_volume(axes)):
        is_of_camera = facts.counts or (facts.error_bars and std_of(table) is not None)
        return table if is_channel_first(axes) else for_fitting(table, is_of_camera), channel, axes
    _check_blur(channel, axes)
    table = as_volume(table, axes)
    size = math.prod(table.shape[1:])
    is_large = size > _MOST_LEARNT or (8 * size > _MOST_LEARNT and len(table) > 8)
    if is_large and len(table.shape) == 1 + len(axes) and not (has_facts or facts.error_bars):
        table = _in_blocks(table, axes)
    return table, channel, axes


def to_restore(table: io.Table, schema: Schema) -> io.Table:
    """The reading of a table whose examples are like those of a model."""
    table = without_flagged(table) if schema.masked else table
    if schema.axes and is_volume(schema.axes):
        return as_volume(table, schema.axes, is_bare=schema.shape[-1] == 1 < table.shape[-1])
    return table if is_channel_first(schema.axes) else for_restoring(table, schema.shape)
