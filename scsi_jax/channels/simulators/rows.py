"""Any channel as a function of NumPy rows, for code that runs outside a compiled step."""

import contextlib
import functools
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from scsi_jax.channels.simulators.calls import Request, Simulated, finite_rows, settled, take
from scsi_jax.channels.simulators.known import as_rows, require_known, takes_known
from scsi_jax.channels.simulators.user_code import blame, source_of
from scsi_jax.core.batch import Batch, joined
from scsi_jax.core.channel import Channel, final_masks, require_channel
from scsi_jax.errors import InputError
from scsi_jax.internals import in_float64
from scsi_jax.spaces import precision
from scsi_jax.spaces.shapes import with_channel_axis

# A compiled channel always gets blocks of one size, so that it is compiled once.
_MOST_ROWS, _MOST_VALUES = 4096, 2**18
# A batched NumPy function gets blocks of this many rows, however many workers share them.
_HOST_BLOCK = 2048
_EXTREME = 1e18  # its square is near the end of float32


@functools.lru_cache(maxsize=32)
def _compiled(channel: Channel) -> Callable[..., Batch]:
    def draw(seed: UInt32[Array, " 2"], x: Float[Array, "*signal"], known: Any) -> Batch:
        with jax.default_matmul_precision("highest"):
            key = jax.random.wrap_key_data(seed, impl="threefry2x32")
            return channel.runner.draw_given(key, x, known)

    return jax.jit(jax.vmap(draw))


def exceeds_float32(x: np.ndarray) -> bool:
    """Whether in most rows a value is extreme, as erg/s are, or lies on an offset, as dates do."""
    if x.dtype != np.float64 or x.size < 1 or x.ndim < 1:
        return False
    is_extreme = (np.abs(x) > _EXTREME) | ((np.abs(x) < 1 / _EXTREME) & (x != 0))
    if np.any(2 * is_extreme.sum(axis=0) > len(x)):
        return True
    columns = x.reshape(-1, with_channel_axis(x.shape[1:])[-1]) if x.ndim > 2 else x
    low, middle, high = np.quantile(columns, [0.25, 0.5, 0.75], axis=0, method="nearest")
    with np.errstate(invalid="ignore"):
        return bool(np.any((low < high) & precision.exceeds_float32(middle, high - low)))


def _in_jax(channel: Channel, request: Request) -> Simulated:
    hosts, source, (count, *shape) = channel.runner.hosts, source_of(channel), request.x.shape
    if any(column.dtype.kind not in "biuf" for column in jax.tree.leaves(request.known)):
        raise InputError(
            "known holds values that are not numbers, which a JAX simulator cannot take. "
            "Number the categories, or wrap the simulator with from_numpy."
        )
    size = int(np.clip(_MOST_VALUES // max(math.prod(shape), 1), 1, _MOST_ROWS))
    inputs = request.seeds.astype(np.uint32), request.x, request.known

    def block(start: int) -> Batch:
        def padded(array: np.ndarray) -> np.ndarray:
            if not count:
                return np.ones((size, *array.shape[1:]), array.dtype)
            return array.take(np.arange(start, start + size), axis=0, mode="clip")

        seeds, x, known = jax.tree.map(padded, inputs)
        if hosts:
            x[count - start :] = np.nan  # A host simulator is not called on these.
        return _compiled(channel)(seeds, x, known)

    def run(is_double: bool) -> Batch:
        try:
            with in_float64() if is_double else contextlib.nullcontext():
                blocks = jax.device_get([block(start) for start in range(0, max(count, 1), size)])
        except Exception as error:
            raise blame(source, error) from error
        for host in hosts:
            host.raise_if_failed()
        return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *blocks)

    is_double = any(map(exceeds_float32, jax.tree.leaves((request.x, request.known))))
    batch = run(is_double)
    if not is_double and exceeds_float32(batch.y):  # The simulator itself adds the offset.
        batch = run(is_double=True)
    detected = np.ones(count, bool) if batch.detected is None else batch.detected > 0
    failed = np.zeros(count, bool)
    result = Simulated(batch.y, batch.latents, batch.mask, detected, failed, count, None)
    return settled(result, request.x, source, request.strict)


def _spread(array: np.ndarray, rows: np.ndarray, fill: float) -> np.ndarray:
    """The values of the chosen ``rows`` in their places among all."""
    whole = np.full((len(rows), *array.shape[1:]), fill, array.dtype)
    whole[rows] = array
    return whole


def _stage(channel: Channel, request: Request, rows: np.ndarray) -> Simulated:
    """Pass only the chosen ``rows`` through a channel that is no chain."""
    run = channel.runner.rows or functools.partial(_in_jax, channel)
    if rows.all():
        return run(request)
    result = run(request.part(rows))
    return result._replace(
        y=_spread(result.y, rows, np.nan),
        latents=OrderedDict((name, _spread(a, rows, np.nan)) for name, a in result.latents.items()),
        mask=None if result.mask is None else _spread(result.mask, rows, 0),
        detected=_spread(result.detected, rows, False),
        failed=_spread(result.failed, rows, False),
    )


def simulate_rows(
    channel: Channel,
    x: Float[ArrayLike, "rows *signal"],
    seed: Any,
    known: Any = None,
    strict: bool = True,
    retry: bool = True,
    block: int | None = None,
) -> Simulated:
    """Pass each row through a channel once. A NumPy simulator works in float64 throughout.

    Args:
        channel: The corruption.
        x: Examples in the user's units. One that is not finite is not simulated, and has failed.
        seed: Anything that `numpy.random.default_rng` takes.
        known: An array, or a dict of arrays, with a row for each example. Stages that take no
            ``known`` are not given it.
        strict: Raise if the simulator raises, or returns NaN or infinity. Otherwise such a row has
            ``failed``. Results of the wrong type or shape always raise.
        retry: Unless ``strict``, run a batch that raises again in parts, to find the rows at fault.
        block: The most rows that a batched NumPy function gets at once, in place of the usual.
    """
    require_channel(channel)
    y, rng = np.asarray(x, np.float64), np.random.default_rng(seed)
    if known is None:
        require_known(channel, known)
    known = as_rows(known, len(y))
    stages = channel.stages
    masks = final_masks(stages)
    alive = finite_rows(y)
    failed, latents, mask, calls, error = ~alive, [], None, 0, None
    for i, stage in enumerate(stages):
        seeds = rng.integers(2**64, size=(len(y), 2), dtype=np.uint64)
        facts = take(known, slice(None)) if takes_known(stage) else None
        result = _stage(stage, Request(seeds, y, facts, strict, retry, block or _HOST_BLOCK), alive)
        y, alive, failed = result.y, result.detected, failed | result.failed
        calls, error = max(calls, result.calls), error or result.error
        latents.append(result.latents)
        if result.mask is not None and (i in masks or len(stages) == 1):
            mask = result.mask if mask is None else mask * result.mask
        elif result.mask is not None:
            latents.append(OrderedDict(inner_mask=result.mask))
    y = y if mask is None else np.where(mask > 0, y, 0)
    named = joined(*latents)
    for array in (y, *named.values()):
        array[~alive] = np.nan
    if mask is not None:
        mask[~alive] = 0
    return Simulated(y, named, mask, alive, failed, calls, error)
