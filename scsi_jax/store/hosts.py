"""Several processes that train one model: how they meet, agree and fail together.

Process 0 leads, and alone writes files. Every process must call `exchange`, `together` and
`from_leader` in the same order. In a lone process they do nothing.
"""

import contextlib
import inspect
import json
import re
import signal
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from scsi_jax.errors import InputError, require_between, require_integer

# How long a process that has crashed waits for the others, before it takes them down.
_SECONDS_TO_LEAVE = 60
_PREEMPTION = "jax_enable_preemption_service"
_EXPLICIT = "--coordinator=HOST:PORT, --process_count and --process_id"


class Cluster(NamedTuple):
    """Where the processes meet, and which one this is. With nothing given, JAX detects it."""

    coordinator: str | None = None
    process_count: int | None = None
    process_id: int | None = None


def _arguments(cluster: Cluster) -> dict[str, Any]:
    coordinator, count, index = cluster
    if cluster == Cluster():
        return {}
    if coordinator is None or count is None or index is None:
        raise InputError(f"Give all of {_EXPLICIT}, or only --distributed to detect them.")
    address = re.fullmatch(r"(.+):(\d+)", coordinator)
    if not address or not 0 < int(address[2]) < 2**16:
        raise InputError(
            f"--coordinator is {coordinator!r}. Give the host of process 0 and a free port, "
            "as in node1:7777."
        )
    require_integer(1, **{"--process_count": count})
    require_between(0, count - 1, "[]", **{"--process_id": index})
    loopback = address[1] in ("localhost", "127.0.0.1", "[::1]")
    return {
        "coordinator_address": coordinator,
        "coordinator_bind_address": coordinator if loopback else None,
        "num_processes": count,
        "process_id": index,
        "cluster_detection_method": "deactivate",
    }


def join(cluster: Cluster) -> None:
    """Wait for the other processes. This must come before JAX computes anything."""
    arguments = _arguments(cluster)
    if "shutdown_timeout_seconds" in inspect.signature(jax.distributed.initialize).parameters:
        arguments["shutdown_timeout_seconds"] = _SECONDS_TO_LEAVE
    # JAX's preemption service would swallow SIGTERM. Where it cannot be turned off, take that back.
    if _PREEMPTION in jax.config.values:
        jax.config.update(_PREEMPTION, False)
    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        jax.distributed.initialize(**arguments)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes ({error}). Start them with srun, with mpirun or on "
            f"all workers of a TPU pod, or give each {_EXPLICIT}."
        ) from error
    if on_sigterm is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, on_sigterm)
    exchange(None)  # opens the connections now, since they time out if one process comes late


def several() -> bool:
    return jax.process_count() > 1


def leads() -> bool:
    return jax.process_index() == 0


def exchange(value: Any) -> list[Any]:
    """Every process's ``value``, by index. It travels as JSON."""
    if not several():
        return [value]
    text = json.dumps(value, default=lambda array: array.tolist()).encode()
    longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
    padded = text.ljust(max(256, 2 ** longest.bit_length()))  # few sizes, so few compilations
    rows = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return [json.loads(row.tobytes()) for row in rows]


def from_leader(arrays: Any) -> Any:
    """The leader's arrays. The others give arrays of the same shapes."""
    return multihost_utils.broadcast_one_to_all(arrays) if several() else arrays


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Wait for all to finish the block, and raise in all if it raises in one.

    The block itself must not communicate.
    """
    try:
        yield
    except Exception as error:
        exchange(str(error) or repr(error))
        raise
    for index, message in enumerate(exchange(None)):
        if message is not None:
            raise InputError(f"Process {index} stopped: {message}")
