"""A user's NumPy function as a channel. It runs on the host, a batch per callback."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from scsi_jax.channels.inpainting import declared
from scsi_jax.channels.simulators.calls import (
    Part,
    Request,
    Simulated,
    are_sound,
    gather,
    retried,
    settled,
)
from scsi_jax.channels.simulators.host import CORES, call_on_host
from scsi_jax.channels.simulators.known import ask_for_known
from scsi_jax.channels.simulators.user_code import (
    as_batch,
    blame,
    cannot_select,
    name_of,
    not_finite,
    use_of_known,
)
from scsi_jax.channels.simulators.workers import as_executor, run_shared
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Adapter, Channel, Draw, Runner, Tally
from scsi_jax.core.structure import Structure
from scsi_jax.errors import InputError, require_integer
from scsi_jax.spaces.shapes import Shape

Function = Callable[..., Any]

# Threads pay off for a function that takes longer than this on one example, in seconds.
_SLOW = 5e-4
# More than the cores, since a slow simulator often waits for another program.
_DEFAULT_WORKERS = max(16, CORES)
# An executor does not say how many workers it has.
_DEFAULT_TASKS = max(32, 2 * CORES)
_NEXT_SEED = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio: an odd step to an unrelated stream


def _widened(facts: np.ndarray) -> np.ndarray:
    return facts.astype(np.float64) if facts.dtype.kind == "f" else facts


class _Simulator:
    """Runs the function, and holds its first failure until someone asks for it."""

    def __init__(
        self, fn: Function, batched: bool, workers: int | None, executor: Executor | None
    ) -> None:
        self._fn, self._batched, self._executor = fn, batched, executor
        self._source = fn  # the user's own, of which _fn may become an adapter
        self.known = use_of_known(fn, "rng")
        if executor is not None:
            workers = workers or _DEFAULT_TASKS
        elif batched:
            workers = 1
        self._workers = workers
        self._seconds: dict[Shape, list[float]] = {}
        self._outputs: dict[Shape, tuple[list[Shape], list[str]]] = {}
        self._failure: BaseException | None = None
        self._lock, self.tally = threading.Lock(), Tally()
        self._keeps_nan = False

    def __reduce__(self) -> tuple[Any, ...]:
        """An executor stays behind, and its tasks do not become threads."""
        workers = self._workers if self._executor is None else 1
        state = {"_outputs": self._outputs, "_keeps_nan": self._keeps_nan, "_fn": self._fn}
        return _Simulator, (self._source, self._batched, workers, None), state

    def runner(self) -> Runner:
        def in_units(*units: np.ndarray) -> Draw:
            moments = tuple(np.array(moment, np.float64) for moment in units)
            return functools.partial(self.draw, units=moments, retry=True)

        def twin(**changes: Any) -> Runner:
            other = object.__new__(_Simulator)  # which shares the tally and the lock
            vars(other).update(vars(self), **changes)
            return other.runner()

        draw = self.draw
        parts = draw, draw, self.known, in_units, self.rows, (self,), self._source

        def rewrap(adapter: Adapter) -> Runner:
            return twin(_fn=adapter(self._fn), _outputs={}, _seconds={})

        keeping_nan = functools.partial(twin, _keeps_nan=True)
        return Runner(*parts, keeping_nan=keeping_nan, rewrap=rewrap, is_batched=self._batched)

    def rows(self, request: Request) -> Simulated:
        """Simulate rows outside compiled code."""
        part, shape = self._run(request), request.x.shape[1:]
        if not part.arrays:
            part.allocate(*self._outputs.get(shape, ([shape], [])))
        y, *latents = part.arrays
        named = OrderedDict(zip(part.names, latents, strict=True))
        result = Simulated(y, named, None, part.detected, part.failed, part.calls, part.error)
        return settled(result, request.x, self._fn, request.strict, self._keeps_nan)

    def prepare(self, x: Float[np.ndarray, "*signal"], known: Any = None) -> None:
        """Learn the shapes of the outputs from one example."""
        if x.shape not in self._outputs:
            with ThreadPoolExecutor(1) as thread:  # A new thread is outside any mesh or vmap.
                thread.submit(self._try, x, known).result()

    def raise_if_failed(self) -> None:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def draw(
        self,
        key: PRNGKeyArray,
        x: Float[Array, "*signal"],
        known: Any = None,
        *,
        units: tuple[Any, ...] = (0.0, 1.0),
        retry: bool = False,
    ) -> Batch:
        """``units`` are the shift and the scale of ``x``, then those of ``y`` if they differ.

        With ``retry``, an example on which the function fails is tried again with other seeds.
        """
        if known is None and self.known == "required":
            ask_for_known(self._fn)
        known = None if self.known == "unused" else jax.tree.map(jnp.asarray, known)
        facts, structure = jax.tree.flatten(known)
        ones = jax.tree.map(lambda fact: np.ones(fact.shape, fact.dtype), known)
        self._prepare_without_data(x.shape, ones, *units[:2])
        shapes, names = self._outputs[x.shape]
        if shapes[0] != x.shape and len(units) == 2 and max(map(np.size, units)) > 1:
            raise InputError(
                f"{name_of(self._fn)} returned y of shape {shapes[0]} for x of shape {x.shape}. "
                "Return the shape of x."
            )
        arrays = call_on_host(
            functools.partial(self._callback, units, retry, x.dtype, structure),
            [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes],
            jax.random.bits(key, (4,), np.uint32),
            x,
            *facts,
        )
        return as_batch(arrays, names)

    def _prepare_without_data(self, shape: Shape, known: Any, shift: Any, scale: Any) -> None:
        """Under a trace there are no values, and the function may refuse those that we make up."""
        made_up, errors = np.random.default_rng(0).uniform(0.25, 0.75, shape), []
        for magnitude in (1, 0, 1e3, 1e6):
            try:
                return self.prepare(magnitude * made_up * scale + shift, known)
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _try(self, x: Float[np.ndarray, "*signal"], known: Any) -> None:
        if known is None and self.known == "required":
            ask_for_known(self._fn)
        known = jax.tree.map(lambda fact: _widened(np.stack([fact, fact])), known)
        seeds = np.arange(4, dtype=np.uint64).reshape(2, 2)
        with np.errstate(all="ignore"):
            part = self._run(Request(seeds, np.stack([x, x]).astype(np.float64), known))
        if part.error or not part.detected.all():
            raise part.error or cannot_select(self._fn)

    def _callback(
        self,
        units: tuple[Any, ...],
        retry: bool,
        dtype: np.dtype,
        structure: Any,
        seeds: UInt32[np.ndarray, "batch 4"],
        x: Float[np.ndarray, "batch *signal"],
        *facts: np.ndarray,
    ) -> list[np.ndarray]:
        """Never raises: an error in a callback would destroy the arrays of the whole step."""
        shapes, _ = self._outputs[x.shape[1:]]
        (shift, scale), (y_shift, y_scale) = units[:2], units[-2:]
        results = [np.zeros((len(x), *shape), dtype) for shape in shapes]
        results[0][...] = np.nan
        # An example that is not finite to begin with is no fault of the function's.
        rows = np.flatnonzero(np.isfinite(x).reshape(len(x), -1).all(axis=1))
        try:
            if not len(rows):
                return results
            signals = x[rows].astype(np.float64) * scale + shift
            known = jax.tree.unflatten(structure, [_widened(fact[rows]) for fact in facts])
            y, *latents = self._complete(
                Request(seeds[rows].view(np.uint64), signals, known), retry
            )
            with np.errstate(over="ignore"):
                arrays = [array.astype(dtype) for array in ((y - y_shift) / y_scale, *latents)]
            if not (is_sound := are_sound(arrays, self._keeps_nan)).all():
                raise not_finite(self._fn, x[rows[is_sound.argmin()]] * scale + shift)
            for result, array in zip(results, arrays, strict=True):
                result[rows] = array
        except BaseException as error:  # Also Ctrl-C, which the caller gets a moment later.
            failure = blame(self._fn, error) if isinstance(error, Exception) else error
            self._failure = self._failure or failure
        return results

    def _complete(self, request: Request, retry: bool) -> list[np.ndarray]:
        """``y`` and the latents in float64, where each example must give an observation."""

        def run(rows: np.ndarray, attempt: int) -> Simulated:
            part = request.part(rows)
            seeds = part.seeds + np.uint64(attempt * _NEXT_SEED % 2**64)
            return self.rows(dataclasses.replace(part, seeds=seeds, strict=not retry))

        found, tally = retried(run, len(request.x))
        self.tally.add(0, tally.failed, tally.error)  # The calls were counted as they were made.
        if not found.detected.all():
            raise cannot_select(self._fn)
        return [found.y, *found.latents.values()]

    def _run(self, request: Request) -> Part:
        shape, parts = request.x.shape[1:], [Part.empty(0)]
        if shape in self._outputs:
            parts[0].allocate(*self._outputs[shape])
        # The first two examples are timed, since the very first may import or compile something.
        seconds = self._seconds.setdefault(shape, [])
        while self._workers is None and len(seconds) < 2 and len(request.x):
            start = time.perf_counter()
            parts.append(self._share(request.part(slice(1)), 1))
            seconds.append(time.perf_counter() - start)
            request = request.part(slice(1, None))
        if len(request.x):
            workers = self._workers or (_DEFAULT_WORKERS if min(seconds) > _SLOW else 1)
            parts.append(self._share(request, workers))
        whole = gather(self._fn, parts)
        self.tally.add(whole.calls)
        if whole.arrays:
            self._outputs[shape] = whole.shapes, whole.names
        return whole

    def _share(self, request: Request, workers: int) -> Part:
        # Several devices call back at once, and one worker promises one call at a time.
        with self._lock if workers == 1 else contextlib.nullcontext():
            return run_shared(self._fn, self._batched, request, workers, self._executor)


def from_numpy(
    fn: Function,
    *,
    batched: bool = False,
    workers: int | None = None,
    executor: Any = None,
    structure: Structure | None = None,
) -> Channel:
    """The channel of any Python function. It runs on the host, and need not be differentiable.

    ``fn`` gets its own copy of ``x``, of float64 or complex128. It may change that, and it may call
    ``jax.numpy``.
    If all its randomness comes from ``rng``, the same key gives the same result with any number
    of workers and any executor. It may be called a few times beforehand, to learn its shapes.

    If it raises, or returns NaN or infinity, compiled code carries on with NaN for that batch's
    ``y``. Training and `observe` then raise an error that points into ``fn``.

    Args:
        fn: ``fn(rng, x)`` returns ``y`` or ``(y, latent)``; ``rng`` is a `numpy.random.Generator`.
            The latent is a number, an array, or a tuple or dict of them. All are converted to
            JAX's floating type. ``fn(rng, x, known)`` also gets one row of ``known``. ``None``
            in place of ``y`` means that the example was not detected.
        batched: ``fn`` takes and returns arrays with a leading batch axis. It gets each device's
            whole batch in one call, or up to 2,048 rows of a table. Threads do not share these
            calls. To record only some examples, it returns `Detected`.
        workers: The number of threads that call ``fn``. By default one if it is fast, and
            otherwise 16 or one for each core. Give 1 if ``fn`` is not thread-safe. With an
            executor, the number of tasks into which a batch is split: by default 32 or more.
        executor: A `concurrent.futures.Executor` or a Dask client, whose workers call ``fn``.
            Processes speed up pure Python, which threads cannot. ``fn`` may be a lambda or be
            defined in a notebook. Keep the executor open for as long as the channel is used.
        structure: What you know about the instrument. See `Structure`.

    Examples:
        >>> import jax, numpy as np, scsi_jax as scsi
        >>> def instrument(rng, x):
        ...     error_bar = rng.uniform(0.1, 0.5)
        ...     return x + error_bar * rng.normal(size=x.shape), error_bar
        >>> channel = scsi.channels.from_numpy(instrument)
        >>> y, error_bars = scsi.observe(jax.random.key(0), channel, np.zeros((5, 2)))
        >>> y.shape, error_bars.shape
        ((5, 2), (5,))
    """
    if workers is not None:
        require_integer(1, workers=workers)
    executor = None if executor is None else as_executor(executor)
    return declared(_Simulator(fn, batched, workers, executor).runner(), structure)
