"""Calling a Python simulator on some rows. This is all that a worker thread or process runs."""

import contextlib
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt64

from scsi_jax.channels.simulators.user_code import (
    STAY_FINITE,
    as_real,
    blame,
    name_of,
    not_finite,
    require_flags,
    require_rows,
    unpack,
    without_y,
)
from scsi_jax.core.channel import Tally
from scsi_jax.errors import InputError

# A batch that raises is tried again in parts of these sizes, to find the rows at fault.
_PARTS = 32, 1
MOST_CALLS_TO_ISOLATE = 1 + len(_PARTS)
# Enough for ten million examples, if a tenth of the calls fail by chance.
_TRIES = 10


class Simulated(NamedTuple):
    """What became of each row, as NumPy arrays in the user's units.

    Attributes:
        y: The observations. NaN in rows that failed or were not detected.
        latents: What else the simulator returned, by name. NaN in the same rows.
        mask: As that of a `Batch`, and 0 in those rows.
        detected: The rows that gave an observation. A row that failed is not among them.
        failed: The rows on which the simulator raised, or returned NaN or infinity.
        calls: How many examples were simulated.
        error: The first failure, if there was one.
    """

    y: Float[np.ndarray, "rows *observed"]
    latents: OrderedDict[str, np.ndarray]
    mask: np.ndarray | None
    detected: Bool[np.ndarray, " rows"]
    failed: Bool[np.ndarray, " rows"]
    calls: int
    error: InputError | None

    @property
    def seen(self) -> Float[np.ndarray, "rows *observed"]:
        """``y``, with NaN where it was masked too."""
        return self.y if self.mask is None else np.where(self.mask > 0, self.y, np.nan)


def retried(run: Callable[[np.ndarray, int], Simulated], count: int) -> tuple[Simulated, Tally]:
    """All ``count`` rows, by ``run(rows, attempt)`` on those that have so far failed.

    Returns:
        The rows, and the tally of all attempts.

    Raises:
        InputError: The simulator's failure, if a row fails at every attempt.
    """

    def arrays(found: Simulated) -> list[np.ndarray]:
        masks = [] if found.mask is None else [found.mask]
        return [found.y, found.detected, found.failed, *found.latents.values(), *masks]

    waiting, tally = np.arange(count), Tally()
    for attempt in range(_TRIES):
        found = run(waiting, attempt)
        tally.add(found.calls, int(found.failed.sum()), found.error)
        if len(waiting) == count:
            whole = found
        elif not found.failed.all():
            for array, values in zip(arrays(whole), arrays(found), strict=True):
                array[waiting] = values
        if not (error := found.error):
            return whole._replace(calls=tally.calls, error=None), tally
        waiting, failure = waiting[found.failed], error
    raise failure


def take(known: Any, rows: Any) -> Any:
    """A copy of these rows of an array, or of each array of a dict."""
    if isinstance(known, dict):
        return {name: take(column, rows) for name, column in known.items()}
    found = None if known is None else known[rows]
    return found.copy() if isinstance(found, np.ndarray) else found


def finite_rows(array: np.ndarray) -> Bool[np.ndarray, " rows"]:
    return np.asarray(np.isfinite(array).all(axis=tuple(range(1, array.ndim))))


def are_sound(arrays: Sequence[np.ndarray], keeps_nan: bool) -> Bool[np.ndarray, " rows"]:
    """Whether ``y`` and the latents after it are finite, but for any NaN that marks a gap."""
    y, *latents = arrays
    y = np.where(np.isnan(y), 0, y) if keeps_nan else y
    return np.logical_and.reduce([finite_rows(array) for array in (y, *latents)])


def settled(
    result: Simulated, x: np.ndarray, fn: Callable[..., Any], strict: bool, keeps_nan: bool = False
) -> Simulated:
    """Count rows that are not finite as failed, and blank those without an observation."""
    arrays = [result.y, *result.latents.values()]
    bad = result.detected & ~are_sound(arrays, keeps_nan)
    error = result.error or (not_finite(fn, x[bad.argmax()]) if bad.any() else None)
    if strict and error:
        raise error
    detected = result.detected & ~bad
    for array in arrays:
        array[~detected] = np.nan
    if result.mask is not None:
        result.mask[~detected] = 0
    return result._replace(detected=detected, failed=result.failed | bad, error=error)


class _Generator(np.random.Generator):
    """A generator that can jump to an example's own stream, far faster than one is built."""

    def __init__(self) -> None:
        super().__init__(np.random.PCG64(0))
        self._start: Any = self.bit_generator.state

    def jump_to(self, high: int, low: int) -> None:
        self._start["state"]["state"] = high << 64 | low
        self.bit_generator.state = self._start

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return np.random.default_rng(self.integers(2**63, size=2)).spawn(n_children)


@dataclasses.dataclass(frozen=True)
class Request:
    """Rows to simulate. Each has its own seed, so the result does not depend on who runs it.

    Attributes:
        strict: Stop at the first exception.
        retry: Run a batch that raises again in parts, to find the rows at fault.
        block: The most rows that a batched function gets at once, or None for all.
    """

    seeds: UInt64[np.ndarray, "rows 2"]
    x: Float[np.ndarray, "rows *signal"]
    known: Any = None
    strict: bool = True
    retry: bool = False
    block: int | None = None

    def part(self, rows: slice | np.ndarray) -> "Request":
        return dataclasses.replace(
            self, seeds=self.seeds[rows], x=self.x[rows], known=take(self.known, rows)
        )


@dataclasses.dataclass
class Part:
    """The results of a request. ``arrays`` is ``y`` and the latents, once a call has shown them."""

    detected: Bool[np.ndarray, " rows"]
    failed: Bool[np.ndarray, " rows"]
    arrays: list[np.ndarray] = dataclasses.field(default_factory=list)
    names: list[str] = dataclasses.field(default_factory=list)
    calls: int = 0
    error: InputError | None = None

    @classmethod
    def empty(cls, count: int) -> "Part":
        return cls(np.zeros(count, bool), np.zeros(count, bool))

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [array.shape[1:] for array in self.arrays]

    def allocate(self, shapes: Sequence[tuple[int, ...]], names: list[str]) -> None:
        self.arrays = [np.full((len(self.failed), *shape), np.nan) for shape in shapes]
        self.names = names

    def require(self, fn: Callable[..., Any], shapes: Sequence[Any], names: list[str]) -> None:
        """Make room for results of these shapes, which must be those of any earlier ones."""
        if not self.arrays:
            self.allocate(shapes, names)
        elif shapes != self.shapes:
            raise InputError(
                f"{name_of(fn)} returned shapes {shapes} where {self.shapes} were expected. "
                "Return the same shapes on every call."
            )
        elif names != self.names:
            raise InputError(
                f"{name_of(fn)} returned the latents {names} where {self.names} were expected. "
                "Return the same names on every call."
            )


def gather(fn: Callable[..., Any], parts: Sequence[Part]) -> Part:
    """Parts one after another."""
    whole = Part(
        np.concatenate([part.detected for part in parts]),
        np.concatenate([part.failed for part in parts]),
        calls=sum(part.calls for part in parts),
        error=next((part.error for part in parts if part.error), None),
    )
    start = 0
    for part in parts:
        if part.arrays:
            whole.require(fn, part.shapes, part.names)
            for array, values in zip(whole.arrays, part.arrays, strict=True):
                array[start : start + len(values)] = values
        start += len(part.failed)
    return whole


def _blame(fn: Callable[..., Any], error: BaseException) -> InputError:
    return blame(fn, error, STAY_FINITE if isinstance(error, ValueError | ArithmeticError) else "")


def _one_by_one(fn: Callable[..., Any], request: Request) -> Part:
    part, rng, known = Part.empty(len(request.x)), _Generator(), request.known
    plain_shape = None  # Of a y that comes alone. Most do, and then need no unpacking.
    for i, (seed, x) in enumerate(zip(request.seeds.tolist(), np.array(request.x), strict=True)):
        rng.jump_to(*seed)
        part.calls += 1
        try:
            output = fn(rng, x) if known is None else fn(rng, x, take(known, i))
        except (Exception, SystemExit) as error:
            part.failed[i], part.error = True, part.error or _blame(fn, error)
            if request.strict:
                break
            continue
        if type(output) is np.ndarray and output.shape == plain_shape and output.dtype.kind == "f":
            part.arrays[0][i], part.detected[i] = output, True
            continue
        values, names, detected = unpack(fn, output)
        require_flags(fn, detected, 1)
        if detected is None or detected:
            arrays = [as_real(fn, value, np.asarray) for value in values]
            part.require(fn, [array.shape for array in arrays], names)
            for slot, array in zip(part.arrays, arrays, strict=True):
                slot[i] = array
            part.detected[i], plain_shape = True, None if names else arrays[0].shape
    return part


def _at_once(fn: Callable[..., Any], request: Request) -> Part:
    count, rng = len(request.x), _Generator()
    part = Part.empty(count)
    rng.jump_to(*request.seeds[0].tolist())
    known = () if request.known is None else (take(request.known, slice(None)),)
    try:
        output = fn(rng, request.x.copy(), *known)
    except (Exception, SystemExit) as error:
        if request.retry and not request.strict and count > 1:
            size = next(size for size in _PARTS if size < count)
            part = _in_blocks(fn, request, size)
        else:
            part.failed[:], part.error = True, _blame(fn, error)
        part.calls += count
        return part
    values, names, detected = unpack(fn, output)
    if not values:
        raise without_y(fn)
    arrays = [as_real(fn, value, np.asarray) for value in values]
    require_rows(fn, arrays, count)
    require_flags(fn, detected, count)
    flags = np.ones(count, bool) if detected is None else np.asarray(detected, bool)
    arrays = [array.astype(np.float64) for array in arrays]
    return Part(flags.flatten(), part.failed, arrays, names, count)


def _in_blocks(fn: Callable[..., Any], request: Request, size: int) -> Part:
    starts = range(0, len(request.x), size)
    return gather(fn, [_at_once(fn, request.part(slice(i, i + size))) for i in starts])


def run(fn: Callable[..., Any], batched: bool, request: Request) -> Part:
    """Simulate one row or more."""
    # Values that are not finite are counted, so NumPy's warnings of them would only repeat that.
    with contextlib.nullcontext() if request.strict else np.errstate(all="ignore"):
        if batched:
            return _in_blocks(fn, request, request.block or len(request.x))
        return _one_by_one(fn, request)
