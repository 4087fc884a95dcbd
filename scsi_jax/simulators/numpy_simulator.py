"""A user's NumPy function as a channel. It runs on the host, a batch per callback."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Draw, Traits, described
from scsi_jax.errors import InputError, require_integer
from scsi_jax.internals import separate_jax
from scsi_jax.shapes import Shape
from scsi_jax.simulators.host import CORES, call_on_host, share_out
from scsi_jax.simulators.user_code import (
    STAY_FINITE,
    as_batch,
    as_real,
    blame,
    name_of,
    not_finite,
    require_simulator,
    unpack,
)

Function = Callable[[np.random.Generator, np.ndarray], Any]

# Threads pay off for a function that takes longer than this on one example, in seconds.
_SLOW = 5e-4
# More than the cores, since a slow simulator often waits for another program.
_DEFAULT_WORKERS = max(16, CORES)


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


class _Simulator:
    """Runs the function, and holds its first failure until someone asks for it."""

    def __init__(self, fn: Function, batched: bool, workers: int | None) -> None:
        self._fn, self._batched, self._workers = fn, batched, workers
        self._plans: dict[Shape, tuple[list[Shape], int]] = {}
        self._names: dict[Shape, list[str]] = {}
        self._failure: BaseException | None = None
        self._lock = threading.Lock()

    def prepare(self, x: Float[np.ndarray, "*signal"]) -> None:
        """Learn the shapes of the outputs, and the number of workers, from one example."""
        if x.shape not in self._plans:
            with ThreadPoolExecutor(1) as thread:  # A new thread is outside any mesh or vmap.
                self._plans[x.shape] = thread.submit(self._plan, x).result()

    def raise_if_failed(self) -> None:
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def draw(
        self, key: PRNGKeyArray, x: Float[Array, "*signal"], units: tuple[Any, ...] = (0.0, 1.0)
    ) -> Batch:
        """``units`` are the shift and the scale of ``x``, then those of ``y`` if they differ."""
        self._prepare_without_data(x.shape, *units[:2])
        shapes, _ = self._plans[x.shape]
        if shapes[0] != x.shape and len(units) == 2 and max(map(np.size, units)) > 1:
            raise InputError(
                f"{name_of(self._fn)} returned y of shape {shapes[0]} for x of shape {x.shape}. "
                "Return the shape of x."
            )
        arrays = call_on_host(
            functools.partial(self._callback, units, x.dtype),
            [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes],
            jax.random.bits(key, (4,), np.uint32),
            x,
        )
        return as_batch(arrays, self._names[x.shape])

    def _prepare_without_data(self, shape: Shape, shift: Any, scale: Any) -> None:
        """Under a trace there are no values, and the function may refuse those that we make up."""
        made_up, errors = np.random.default_rng(0).uniform(0.25, 0.75, shape), []
        for magnitude in (1, 0, 1e3, 1e6):
            try:
                return self.prepare(magnitude * made_up * scale + shift)
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _plan(self, x: Float[np.ndarray, "*signal"]) -> tuple[list[Shape], int]:
        example, seconds = np.stack([x, x]) if self._batched else x, []
        for _ in range(2):  # The first call may import or compile something.
            with separate_jax(), np.errstate(all="ignore"):
                rng, start = _Generator(), time.perf_counter()
                values, self._names[x.shape] = self._call(rng, example.astype(np.float64))
                seconds.append(time.perf_counter() - start)
        shapes = [as_real(self._fn, value, np.asarray).shape for value in values]
        if not self._batched:
            return shapes, self._workers or (_DEFAULT_WORKERS if min(seconds) > _SLOW else 1)
        if any(shape[:1] != (2,) for shape in shapes):
            raise InputError(
                f"{name_of(self._fn)} returned shapes {shapes} for a batch of 2. With "
                "batched=True, y and each latent need the batch as their first axis."
            )
        return [shape[1:] for shape in shapes], 1

    def _call(self, rng: np.random.Generator, x: np.ndarray) -> tuple[list[Any], list[str]]:
        try:
            output = self._fn(rng, x)
        except (Exception, SystemExit) as error:
            advice = STAY_FINITE if isinstance(error, ValueError | ArithmeticError) else ""
            raise blame(self._fn, error, advice) from error
        return unpack(self._fn, output)

    def _callback(
        self,
        units: tuple[Any, ...],
        dtype: np.dtype,
        seeds: UInt32[np.ndarray, "batch 4"],
        x: Float[np.ndarray, "batch *signal"],
    ) -> list[np.ndarray]:
        """Never raises: an error in a callback would destroy the arrays of the whole step."""
        shapes, workers = self._plans[x.shape[1:]]
        (shift, scale), (y_shift, y_scale) = units[:2], units[-2:]
        results = [np.zeros((len(x), *shape), dtype) for shape in shapes]
        results[0][...] = np.nan
        # An example that is not finite to begin with is no fault of the function's.
        rows = np.flatnonzero(np.isfinite(x).reshape(len(x), -1).all(axis=1))
        try:
            # Several devices call back at once, and one worker promises one call at a time.
            with self._lock if workers == 1 else contextlib.nullcontext():
                y, *latents = self._run(seeds[rows], x[rows].astype(np.float64) * scale + shift)
            with np.errstate(over="ignore"):
                arrays = [array.astype(dtype) for array in ((y - y_shift) / y_scale, *latents)]
            for array in arrays:
                if not np.isfinite(array).all():
                    culprit = rows[np.argwhere(~np.isfinite(array))[0, 0]]
                    raise not_finite(self._fn, x[culprit] * scale + shift)
            for result, array in zip(results, arrays, strict=True):
                result[rows] = array
        except BaseException as error:  # Also Ctrl-C, which the caller gets a moment later.
            failure = blame(self._fn, error) if isinstance(error, Exception) else error
            self._failure = self._failure or failure
        return results

    def _run(
        self, seeds: UInt32[np.ndarray, "batch 4"], x: Float[np.ndarray, "batch *signal"]
    ) -> list[np.ndarray]:
        """``y`` and the latents in float64."""
        shapes, workers = self._plans[x.shape[1:]]
        outputs = [np.empty((len(x), *shape)) for shape in shapes]
        streams = seeds.view(np.uint64).tolist()
        # To a batched function, the whole batch is one example.
        inputs, slots = (x[None], [o[None] for o in outputs]) if self._batched else (x, outputs)
        expected = [slot.shape[1:] for slot in slots]

        def work(part: range) -> None:
            rng = _Generator()
            with separate_jax():
                for i in part:
                    rng.jump_to(*streams[i])
                    values, _ = self._call(rng, inputs[i])
                    if (found := list(map(np.shape, values))) != expected:
                        raise InputError(
                            f"{name_of(self._fn)} returned shapes {found} where {expected} were "
                            "expected. Return the same shapes on every call."
                        )
                    for j, value in enumerate(values):
                        slots[j][i] = value

        if len(x):
            share_out(work, len(inputs), workers)
        return outputs


def from_numpy(fn: Function, *, batched: bool = False, workers: int | None = None) -> Channel:
    """The channel of any Python function. It runs on the host, and need not be differentiable.

    ``fn`` gets its own float64 copy of ``x``. It may change that, and it may call ``jax.numpy``.
    If all its randomness comes from ``rng``, the same key gives the same result with any number
    of workers. It is also called a few times beforehand, to learn the shapes that it returns.

    If it raises, or returns NaN or infinity, compiled code carries on with NaN for that batch's
    ``y``. Training and `observe` then raise an error that points into ``fn``.

    Args:
        fn: ``fn(rng, x)`` returns ``y`` or ``(y, latent)``; ``rng`` is a `numpy.random.Generator`.
            The latent is a number, an array, or a tuple or dict of them. All are converted to
            JAX's floating type.
        batched: ``fn`` takes and returns arrays with a leading batch axis. It gets each device's
            whole batch in one call, so ``workers`` has no effect.
        workers: The number of threads that call ``fn``. By default one if it is fast, and
            otherwise 16 or one for each core. Give 1 if ``fn`` is not thread-safe.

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
    require_simulator(fn, "rng")
    if workers is not None:
        require_integer(1, workers=workers)
    simulator = _Simulator(fn, batched, workers)

    def in_units(*units: np.ndarray) -> Draw:
        moments = tuple(np.array(moment, np.float64) for moment in units)
        return functools.partial(simulator.draw, units=moments)

    return described(Traits(simulator.draw, in_units=in_units, source=fn, hosts=(simulator,)))
