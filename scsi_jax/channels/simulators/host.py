"""Calling Python on the host from compiled code."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from scsi_jax.internals import callback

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

    # Inside shard_map, JAX would take a callback's results to be the same on every device. An empty
    # sum costs nothing, and varies over devices as its argument does.
    zero = sum(argument.ravel()[:0].sum() for argument in arguments)
    outputs = callback(run, list(results), *arguments)
    return [output + jnp.asarray(zero, output.dtype) for output in outputs]


@functools.cache
def threads(workers: int) -> futures.ThreadPoolExecutor:
    return futures.ThreadPoolExecutor(workers, thread_name_prefix="scsi-simulator")


def share_out(work: Callable[[range], None], count: int, workers: int) -> None:
    """Split ``range(count)`` among threads. Once all have ended, raise the first part's error."""
    parts = min(workers, count)
    if parts <= 1:
        return work(range(count))
    ranges = (range(count * i // parts, count * (i + 1) // parts) for i in range(parts))
    tasks = [threads(workers).submit(work, part) for part in ranges]
    futures.wait(tasks)
    for task in tasks:
        task.result()
