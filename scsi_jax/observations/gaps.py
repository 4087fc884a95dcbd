"""Which values were seen. A gap is marked by NaN in ``y``, by the mask, or by its error bar."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from scsi_jax.channels.measurement_errors import as_bars
from scsi_jax.core.batch import Batch, namespace
from scsi_jax.core.structure import marked_mask
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.shapes import has_channel_axis

Values = Bool[np.ndarray, "n *observed"]


def _error_bars(given: Batch, schema: Schema) -> np.ndarray:
    """The sum of both sides. A limit needs no bar, so a blank one counts as 0 there."""
    if not schema.error_bars:
        return np.zeros(())
    bars = as_bars(given.known, schema.shape, (len(given.y),))
    sizes, xp = bars.minus + bars.plus, namespace(given)
    return xp.where(xp.isnan(sizes) & (bars.limit != 0), 0, sizes).reshape(given.y.shape)


def seen_values(given: Batch, schema: Schema) -> Bool[np.ndarray, "n *mask"]:
    xp = namespace(given)
    missing = xp.isnan(given.y) | ~xp.isfinite(_error_bars(given, schema))
    by_pixel = has_channel_axis(schema.shape) and schema.mask != schema.shape
    seen = ~(missing.any(-1, keepdims=True) if by_pixel else missing)
    if (marker := schema.marker) and not np.isnan(marker.value):
        seen &= marked_mask(marker, given)
    return seen if given.mask is None else seen & (given.mask.reshape(seen.shape) > 0)


def dropped_values(given: Batch, schema: Schema) -> dict[str, Values]:
    """Those that were measured and are taken as unseen though nobody said so, by the reason."""
    bars, is_measured = _error_bars(given, schema), np.isfinite(given.y)
    is_meant = ~seen_values(given._replace(y=np.nan_to_num(given.y)), schema)
    is_hidden = ~seen_values(given, schema)
    return {
        "a blank error bar. Give it one to keep it, or an infinite one to mark a gap": (
            is_measured & np.isnan(bars)
        ),
        "a missing colour in the same pixel, since this mask hides whole pixels. Fill that in": (
            is_measured & is_hidden & ~is_meant
        ),
    }


def with_marked_gaps(known: Mapping[str, Any], seen: Values) -> dict[str, Any]:
    """Error bars that are infinite in each gap, whatever stood there. Bars for whole rows stay."""
    n, seen = len(seen), seen.reshape(len(seen), -1)
    size, marked, xp = seen.shape[1], dict(known), namespace(seen)
    are_columns = len(known) == size and all(bars.size == n for bars in known.values())
    for i, (name, bars) in enumerate(known.items()):
        flat, gap = bars.reshape(n, -1), 0 if name == "limit" else np.inf
        if flat.shape[1] == size:
            flat = xp.where(seen, flat, gap)
        elif flat.shape[1] == size**2:
            both = (seen[:, :, None] & seen[:, None]).reshape(n, -1)
            flat = xp.where(both, flat, np.diag(np.full(size, gap)).ravel())
        elif are_columns and name not in ("minus", "plus", "std", "limit"):
            flat = xp.where(seen[:, [i]], flat, gap)
        marked[name] = flat.reshape(bars.shape)
    return marked
