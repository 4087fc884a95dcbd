"""Calling Python on the host from compiled code, without deadlock.

On a CPU, XLA runs programs and copies arrays on one pool with a thread for each core or device.
A callback holds one of those threads, and each other device may hold another while it waits. So a
callback that needs the pool can wait for ever. `jax.pure_callback` itself needs it, to copy large
arguments, and so does any JAX operation in the callback. `call_on_host` avoids the first, and
`separate_jax` the second.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import set_current_trace, take_current_trace
from jaxlib import xla_client
from jaxtyping import Array

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def call_on_host(
    function: Callable[..., Sequence[np.ndarray]],
    results: Sequence[jax.ShapeDtypeStruct],
    *arguments: Array,
) -> list[Array]:
    """Call a NumPy function of batches on one example. Under `jax.vmap`, call it only once.

    Args:
        function: Takes and returns arrays with one leading batch axis. It must neither change
            its arguments nor keep them.
        results: The shapes and types of the results for one example.
        arguments: The arrays of one example.
    """
    shapes = [argument.shape for argument in arguments]

    def run(*buffers: Any) -> list[np.ndarray]:
        arrays = [np.asarray(buffer) for buffer in buffers]
        batch = arrays[0].shape[: arrays[0].ndim - len(shapes[0])]
        if 0 in batch:
            return [np.empty((*batch, *result.shape), result.dtype) for result in results]
        values = function(*(a.reshape(-1, *shape) for a, shape in zip(arrays, shapes, strict=True)))
        return [
            np.asarray(value, result.dtype).reshape((*batch, *result.shape))
            for value, result in zip(values, results, strict=True)
        ]

    def fill(context: Any, outputs: list[Any], *buffers: Any) -> None:
        for output, value in zip(outputs, run(*buffers), strict=True):
            np.asarray(output)[...] = value

    if jax.default_backend() == "cpu":
        outputs = buffer_callback(fill, list(results), vmap_method="broadcast_all")(*arguments)
    else:
        outputs = jax.pure_callback(run, list(results), *arguments, vmap_method="broadcast_all")
    # Inside shard_map, JAX would take a callback's results to be the same on every device.
    varying = {axis for a in arguments for axis in jax.typeof(a).manual_axis_type.varying}
    return jax.lax.pcast(outputs, tuple(varying), to="varying") if varying else outputs


@functools.cache
def _pool(workers: int) -> futures.ThreadPoolExecutor:
    return futures.ThreadPoolExecutor(workers, thread_name_prefix="scsi-simulator")


def share_out(work: Callable[[range], None], count: int, workers: int) -> None:
    """Split ``range(count)`` among threads. Once all have ended, raise the first part's error."""
    parts = min(workers, count)
    if parts <= 1:
        return work(range(count))
    ranges = (range(count * i // parts, count * (i + 1) // parts) for i in range(parts))
    tasks = [_pool(workers).submit(work, part) for part in ranges]
    futures.wait(tasks)
    for task in tasks:
        task.result()


@functools.cache
def _separate_runtime() -> tuple[Any, Any]:
    """A CPU device that shares no threads with JAX's own, and an eager trace that stays on it."""
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    (device,) = client.devices()

    def adopt(value: Any) -> Any:
        # JAX would copy a constant that the function closes over on the pool. NumPy does not.
        if not isinstance(value, jax.Array) or value.devices() == {device}:
            return value
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = adopt(jax.random.key_data(value))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value))
        return jax.device_put(np.asarray(value))

    with jax.core.eval_context(), take_current_trace() as eager:

        class Adopting(type(eager)):  # type: ignore[misc]
            def process_primitive(self, primitive: Any, args: Any, params: Any, /) -> Any:
                return super().process_primitive(primitive, [adopt(a) for a in args], params)

    return device, Adopting()


@contextlib.contextmanager
def separate_jax() -> Iterator[None]:
    """Run this thread's JAX operations at once, apart from any running program or open trace."""
    device, trace = _separate_runtime()
    with jax.default_device(device), set_current_trace(trace):
        yield
