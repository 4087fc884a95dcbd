"""Sharing rows among threads, processes or the workers of a cluster."""

import functools
import io
import marshal
import os
import pickle
import uuid
from collections.abc import Callable
from concurrent import futures
from types import CodeType
from typing import Any

import cloudpickle

from scsi_jax.channels.simulators.calls import Part, Request, gather, run
from scsi_jax.channels.simulators.host import threads
from scsi_jax.channels.simulators.user_code import locate, name_of
from scsi_jax.errors import InputError
from scsi_jax.internals import separate_jax

# With the process id, this tells our own process from a fork of it and from any other machine's.
_IMPORT = uuid.uuid4()


def as_executor(executor: Any) -> futures.Executor:
    """The executor itself, or that of a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor is {executor!r}. Give a concurrent.futures executor, such as "
            "ProcessPoolExecutor(4), or a Dask client."
        )
    return executor


def run_here(fn: Callable[..., Any], batched: bool, request: Request) -> Part:
    with separate_jax():
        return run(fn, batched, request)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # cloudpickle may drop the name of the code's file, to which our errors point.
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def _pack(fn: Callable[..., Any]) -> bytes:
    """Unlike pickle, cloudpickle can send lambdas and the functions of a notebook."""
    packed = io.BytesIO()
    try:
        _Pickler(packed).dump(fn)
    except Exception as error:
        raise InputError(
            f"{name_of(fn)} cannot be sent to the executor's workers ({error}). Open files, locks "
            "and connections inside the function, or define it in a module that they can import."
        ) from error
    return packed.getvalue()


_unpack = functools.lru_cache(maxsize=4)(pickle.loads)


def _run_packed(packed: bytes, sender: tuple[Any, int], batched: bool, request: Request) -> Part:
    try:
        fn = _unpack(packed)
    except Exception as error:
        raise InputError(
            f"A worker of the executor could not load the simulator: {locate(error)}\nInstall its "
            "modules on every worker, or define it in your script or notebook."
        ) from None
    # Another process runs no program of ours to keep apart from, and a fork must not touch JAX.
    return (run_here if sender == (_IMPORT, os.getpid()) else run)(fn, batched, request)


def run_shared(
    fn: Callable[..., Any],
    batched: bool,
    request: Request,
    workers: int,
    executor: futures.Executor | None = None,
) -> Part:
    """Run a request in up to ``workers`` parts, on threads unless there is an executor."""
    count = len(request.x)
    unit = (request.block or count) if batched else 1
    units = -(-count // unit)
    parts = min(workers, units)
    if executor is None and parts == 1:
        return run_here(fn, batched, request)
    executor = executor or threads(workers)
    task = functools.partial(run_here, fn, batched)
    if not isinstance(executor, futures.ThreadPoolExecutor):
        task = functools.partial(_run_packed, _pack(fn), (_IMPORT, os.getpid()), batched)
    edges = [unit * (units * i // parts) for i in range(parts + 1)]
    tasks = []
    try:
        for rows in map(slice, edges, edges[1:]):
            tasks.append(executor.submit(task, request.part(rows)))
        return gather(fn, [task.result() for task in tasks])
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name_of(fn)} could not be run by its executor: {locate(error)}\nKeep the executor "
            "open while the channel is in use, with scsi-jax installed on its workers. In a "
            "script, start it under `if __name__ == '__main__':`. If a worker died, call the "
            "simulator without an executor to see why."
        ) from error
    finally:
        for unfinished in tasks:
            unfinished.cancel()
