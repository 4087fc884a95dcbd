"""A simulator that hides each example's pose, turned into one that keeps it.

    A(x) = g* F(x),    g* = argmin_g |g F(x) − x|

If ``F`` draws the pose uniformly from a group that leaves the law of ``x`` unchanged, then ``A``
gives the same law of ``y``. But ``F(x)`` is uncorrelated with ``x``, and ``A(x)`` is ``x`` with
noise. Behind ``A``, an example is restored in the pose in which it was observed.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.simulators.calls import Request, Simulated
from scsi_jax.channels.simulators.host import call_on_host
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, from_runner
from scsi_jax.errors import InputError
from scsi_jax.spaces.symmetry import Rows, Symmetry, nearest_rotation, rotated, shifted, where

# Random draws of a function that has no table. The best of any number keeps the law of y, and the
# best of these is a turn of about 6 degrees from the best of all.
_CANDIDATES = 32


def _candidates(symmetry: Symmetry, rng: np.random.Generator, y: Rows) -> Iterator[Rows]:
    """``y`` itself, and then under each element that `_refined` does not search by itself."""
    own: Iterator[Rows] = iter([y])
    if table := symmetry.table:
        own = (table.applied(np.full(len(y), k), y) for k in range(len(table.source)))
    elif symmetry.functions:
        own = (symmetry.through_functions(rng, y) if k else y for k in range(_CANDIDATES))
    steps = y.shape[1] if symmetry.rotates_coordinates and "shift" in symmetry.names else 1
    for each in own:
        for side in (each, np.flip(each, symmetry.rank))[: 1 + ("flip" in symmetry.names)]:
            if symmetry.turns_images:
                yield from (np.rot90(side, k, (1, 2)) for k in range(4))
            else:
                yield from (np.roll(side, k, 1) for k in range(steps))


def _refined(symmetry: Symmetry, y: Rows, x: Rows) -> Rows:
    """At its best rotation, or else at its best shift, which cross-correlation finds."""
    if symmetry.rotates_coordinates:
        ours, theirs = (np.nan_to_num(a).reshape(len(a), -1, a.shape[-1]) for a in (y, x))
        return rotated(y, nearest_rotation(theirs.mT @ ours))
    if "shift" not in symmetry.names:
        return y
    axes, grid = tuple(range(1, 1 + symmetry.rank)), y.shape[1 : 1 + symmetry.rank]

    def spectrum(values: Rows) -> np.ndarray:
        is_seen = np.isfinite(values)
        seen = np.where(is_seen, values, 0)
        level = seen.sum(axes, keepdims=True) / is_seen.sum(axes, keepdims=True).clip(1)
        return np.fft.rfftn(is_seen * (seen - level), axes=axes)

    product = (spectrum(x) * spectrum(y).conj()).sum(tuple(range(1 + symmetry.rank, y.ndim)))
    best = np.fft.irfftn(product, grid, axes).reshape(len(y), -1).argmax(axis=1)
    return shifted(y, np.stack(np.unravel_index(best, grid), axis=1))


def align(symmetry: Symmetry, rng: np.random.Generator, y: Rows, x: Rows) -> Rows:
    """Each row of ``y`` in the pose that is nearest to its row of ``x``. NaN moves along."""
    best, least = y, np.full(len(y), np.inf)
    with np.errstate(all="ignore"):
        for candidate in _candidates(symmetry, rng, y):
            moved = _refined(symmetry, candidate, x)
            distance = np.nansum((moved - x).reshape(len(x), -1) ** 2, axis=1)
            best, least = where(distance < least, moved, best), np.minimum(distance, least)
    return best


def _with_mask(
    symmetry: Symmetry, seeds: np.ndarray, x: Rows, y: Rows, mask: Any = None
) -> list[Rows]:
    """The aligned ``y``, and any mask, which moves with it."""
    rng = np.random.default_rng(seeds[0])
    if mask is None:
        return [align(symmetry, rng, y, x)]
    moved = align(symmetry, rng, np.where(mask > 0, y, np.nan), x)
    has_failed, is_seen = np.isnan(y).reshape(len(y), -1).all(axis=1), ~np.isnan(moved)
    return [where(has_failed, y, np.nan_to_num(moved)), 1.0 * is_seen[..., : mask.shape[-1]]]


def _on_device(symmetry: Symmetry, draw: Any, *units: np.ndarray) -> Callable[..., Batch]:
    """``units`` are those in which ``draw`` works, as `Runner.in_units` takes them."""
    (shift, scale), (y_shift, y_scale) = (units or (0.0, 1.0))[:2], (units or (0.0, 1.0))[-2:]

    def on_host(seeds: np.ndarray, x: Rows, y: Rows, *mask: Any) -> list[Rows]:
        x, y = x.astype(float) * scale + shift, y.astype(float) * y_scale + y_shift
        y, *moved = _with_mask(symmetry, seeds, x, y, *mask)
        return [(y - y_shift) / y_scale, *moved]

    def aligned_draw(key: PRNGKeyArray, x: Float[Array, "*signal"], *known: Any) -> Batch:
        if symmetry.labels and not symmetry.functions:
            raise InputError(
                "This needs the function of the model's symmetry, and a saved model holds no code. "
                "Open it with scsi.load(path, channel=your_channel, symmetry=your_function)."
            )
        key, own_key = jax.random.split(key)
        batch = draw(key, x, *known)
        given = [batch.y] if batch.mask is None else [batch.y, batch.mask]
        like = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in given]
        y, *mask = call_on_host(on_host, like, jax.random.bits(own_key, (2,), np.uint32), x, *given)
        return batch._replace(y=y, mask=mask[0] if mask else None)

    return aligned_draw


def aligned(channel: Channel, symmetry: Symmetry | None) -> Channel:
    """``A`` for the channel ``F``, if the symmetry `aligns`. Otherwise the channel as it is."""
    if not (symmetry and symmetry.aligns):
        return channel
    runner, wrap = channel.runner, functools.partial(_on_device, symmetry)

    def in_units(*units: np.ndarray) -> Callable[..., Batch]:
        return wrap(runner.in_units(*units), *units)  # type: ignore[misc]

    def rows(request: Request) -> Simulated:
        found = runner.rows(request)  # type: ignore[misc]
        if not found.detected.any():
            return found
        y, *mask = _with_mask(symmetry, request.seeds + 1, request.x, found.y, found.mask)
        return found._replace(y=y, mask=mask[0] if mask else None)

    changes: dict[str, Any] = {
        "draw": wrap(runner.draw),
        "given": runner.given and wrap(runner.given),
        "in_units": runner.in_units and in_units,
        "rows": runner.rows and rows,
        "stages": (),
        "spec": None,
    }
    wrapped = dataclasses.replace(runner, **changes, inner=channel)
    return from_runner(wrapped, channel.structure, channel.embed, channel.guess)
