"""Does a simulator hide values, and how does it show which?

It is run on white noise. A place is hidden if ``y`` there says nothing of ``x`` there or nearby,
and if being hidden does not depend on ``x``, as being clipped would.
"""

import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float

from scsi_jax.core.batch import Batch
from scsi_jax.core.structure import Marker, marked_mask
from scsi_jax.spaces.shapes import has_channel_axis, with_channel_axis

_SURPRISE = 5.0  # standard errors
_FEWEST_HIDDEN = 0.002  # Less is not worth a mask.
_STANDS_OUT = 4  # times as common as other values, which may repeat because they are rounded
_EXACT = 1e-5  # of the signal's spread
_SLACK = 0.05  # by which the real share of marked values may differ, beyond its sampling error

Images = Float[np.ndarray, "n H W C"]


def commonest(y: np.ndarray) -> float | None:
    """The value that ``y`` holds most often, if it stands out as a marker would."""
    values, counts = np.unique_counts(y[~np.isnan(y)])
    third = np.sort(np.append(counts, [0, 0, 0]))[-3]  # Salt and pepper are two such values.
    if counts.max(initial=0) < max(2, _FEWEST_HIDDEN * y.size, _STANDS_OUT * third):
        return None
    return float(values[counts.argmax()])


def _as_images(values: np.ndarray, like: np.ndarray) -> Images:
    return np.broadcast_to(values, like.shape).reshape(
        len(like), *with_channel_axis(like.shape[1:])
    )


def _neighbours(x: Images) -> Iterator[Images]:
    """``x`` moved to each neighbouring pixel, and to each other colour."""
    steps = [(i, j, 0) for i, j in itertools.product((-1, 0, 1), repeat=2) if i or j]
    for step in (*steps, *((0, 0, k) for k in range(1, min(x.shape[-1], 4)))):
        yield np.roll(x, step, (1, 2, 3))


def _is_related(a: Images, white: Images, where: Bool[np.ndarray, "n H W C"]) -> bool:
    """Whether ``a`` is correlated with independent values of mean 0."""
    a = np.where(where, a, 0)
    a = where * (a - a.sum((0, 1, 2)) / where.sum((0, 1, 2)).clip(1))
    is_constant = not np.any(abs(a) > 1e-9 * abs(a).max(initial=0) + 1e-12)
    products = a * white
    return not is_constant and abs(products.sum()) > _SURPRISE * np.linalg.norm(products)


def _white(x: np.ndarray) -> Images:
    x = _as_images(x, x)
    return (x - x.mean((0, 1, 2))) / x.std((0, 1, 2)).clip(1e-300)


def candidates(made: Batch) -> Iterator[Marker]:
    """A mask comes before a value of ``y``, since the signal may hold that value too."""
    y = made.y
    sizes = (y.size, y.size // y.shape[-1]) if has_channel_axis(y.shape[1:]) else (y.size,)
    for source, arrays in (("latent", made.latents), ("known", made.known)):
        for i, array in enumerate(jax.tree.leaves(arrays)):
            is_mask = array.dtype.kind in "biuf" and array.size in sizes
            if is_mask and len(values := np.unique(array)) == 2:
                yield from (Marker(float(value), source, index=i) for value in values)  # type: ignore[arg-type]
    if (value := commonest(y)) is not None:
        yield Marker(value)


def find_marker(x: Float[np.ndarray, "n *signal"], made: Batch) -> Marker | None:
    """What shows the places that were hidden when the white noise ``x`` gave ``made``."""
    white, y = _white(x), _as_images(made.y, x)
    everywhere = np.ones(y.shape, bool)
    for marker in candidates(made):
        seen = _as_images(marked_mask(marker, made), x)
        if not _FEWEST_HIDDEN < 1 - seen.mean() < 1:
            continue
        if any(_is_related(seen, each, everywhere) for each in (white, white**2 - 1)):
            continue
        if any(_is_related(y, each, ~seen) for each in (white, *_neighbours(white))):
            continue
        is_whole = has_channel_axis(x.shape[1:]) and not np.ptp(1 * seen, axis=-1).any()
        return Marker(marker.value, marker.source, index=marker.index, whole_pixels=bool(is_whole))
    return None


def is_ambiguous(marker: Marker, made: Batch, real: Batch) -> bool:
    """Whether far more real values are marked than simulated ones: the signal's own, such as 0."""
    ours, theirs = (marked_mask(marker, b).reshape(len(b.y), -1).mean(axis=1) for b in (made, real))
    error = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
    return bool(marker.source == "y" and ours.mean() - theirs.mean() > _SLACK + 3 * error)


def is_exact(x: Float[np.ndarray, "n *signal"], y: Float[np.ndarray, "n *signal"]) -> bool:
    """Whether ``y`` equals ``x`` wherever it is not NaN."""
    return not np.any(abs(y - x) > _EXACT * x.std() + 4 * np.spacing(abs(x).astype(np.float32)))


def is_pointwise(x: Float[np.ndarray, "n *signal"], y: Float[np.ndarray, "n *signal"]) -> bool:
    """Whether each seen value follows its own ``x`` alone, and has noise of its own."""
    white, y = _white(x), _as_images(y, x)
    seen = ~np.isnan(y)
    y = np.where(seen, y - np.nanmean(y, (0, 1, 2)), 0)
    noise = y - seen * white * (y * white).sum((0, 1, 2)) / (seen * white**2).sum((0, 1, 2))
    others = (*_neighbours(white), *_neighbours(noise))
    return _is_related(y, white, seen) and not any(_is_related(noise, z, seen) for z in others)
