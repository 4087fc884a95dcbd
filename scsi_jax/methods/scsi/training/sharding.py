"""One compiled step over all devices. Batches and the pool are split, and weights are copied."""

import contextlib
import functools
import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray

from scsi_jax.channels.simulators.host import CORES
from scsi_jax.compiling import convolution_options, quick_options, step_options
from scsi_jax.core import Algorithm, Info, State
from scsi_jax.errors import InputError
from scsi_jax.store import hosts

AXIS = "examples"

WHOLE, SPLIT, STACKED = PartitionSpec(), PartitionSpec(AXIS), PartitionSpec(None, AXIS)
_STATE: Any = State(WHOLE, WHOLE, WHOLE, WHOLE, SPLIT, WHOLE, WHOLE)  # type: ignore[arg-type]


def split_cpu(devices: int) -> None:
    """Offer the CPU as several devices, unless the user chose a number or JAX has started.

    XLA shares a narrow convolution badly between cores. Giving each its own examples is faster.
    """
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if devices > 1 and not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(devices, CORES))


def make_mesh(*sizes: int) -> Mesh:
    """As many of this process's devices as divide all the sizes evenly."""
    devices, common = jax.local_devices(), math.gcd(*sizes)
    count = max(n for n in range(1, len(devices) + 1) if common % n == 0)
    return Mesh(np.array(devices[:count]), (AXIS,))


def training_mesh(batch_size: int, pool_size: int = 0) -> Mesh:
    """`make_mesh` in a lone process. Several use all their devices, in the order of processes."""
    if not hosts.several():
        return make_mesh(batch_size, pool_size)
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    if batch_size % len(devices) or pool_size % len(devices):
        raise InputError(
            f"{len(devices)} devices cannot share a batch of {batch_size} and a pool of "
            f"{pool_size} evenly. Make train.batch_size a multiple of {len(devices)}, and "
            "schedule.turnover too if the pool does not divide."
        )
    return Mesh(np.array(devices), (AXIS,))


def place_state(state: State, mesh: Mesh) -> State:
    """Spread a whole state, of which every process has a copy."""

    def place(spec: PartitionSpec, part: Any) -> Any:
        sharding = NamedSharding(mesh, spec)
        if not hosts.several():
            return jax.device_put(part, sharding)
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), part
        )

    return jax.tree.map(place, _STATE, state)


def shapes_on(arrays: Any, mesh: Mesh | None = None, spec: PartitionSpec = WHOLE) -> Any:
    """What stands for arrays on that mesh, when a program is compiled before they are there."""
    sharding = mesh and NamedSharding(mesh, spec)
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), arrays)


def state_shapes(state: State, mesh: Mesh) -> State:
    """Those that `place_state` would give."""
    return jax.tree.map(lambda spec, part: shapes_on(part, mesh, spec), _STATE, state)


def gather_state(state: State) -> State:
    """The state with the other processes' parts of the pool, so that this one can read it all."""
    if not hosts.several():
        return state
    return state._replace(pool=multihost_utils.process_allgather(state.pool, tiled=True))


def join_batches(own: Any, mesh: Mesh) -> Any:
    """Stacked batches, from each process's own rows of them."""
    if not hosts.several():
        return own
    return jax.make_array_from_process_local_data(NamedSharding(mesh, STACKED), own)


def own_rows(mesh: Mesh, count: int) -> slice:
    """Of so many rows that are split over the mesh, those on this process's devices."""
    first, each = mesh.devices.tolist().index(mesh.local_devices[0]), count // mesh.size
    return slice(first * each, (first + len(mesh.local_devices)) * each)


def own_part(arrays: Any, axis: int = 0) -> Any:
    """This process's part of arrays that are split along that axis, in NumPy."""

    def part(array: Any) -> np.ndarray:
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[axis].start or 0)
        return np.concatenate([shard.data for shard in shards], axis)

    return jax.tree.map(part, arrays) if hosts.several() else jax.device_get(arrays)


def join_parts(own: Any, mesh: Mesh) -> Any:
    """A batch on the mesh, from each process's own rows of it."""
    if not hosts.several():
        return place_batch(own, mesh)
    return jax.make_array_from_process_local_data(NamedSharding(mesh, SPLIT), own)


def place_batch(batch: Any, mesh: Mesh) -> Any:
    return jax.device_put(batch, NamedSharding(mesh, SPLIT))


def training_keys(seed: int) -> PRNGKeyArray:
    """One each for the first weights, the first pool and the steps."""
    return jax.random.split(jax.random.key(seed), 3)


def step_key(seed: int, step: Int[Array, ""], first: int = 0) -> PRNGKeyArray:
    """A step's randomness depends only on the seed, the step count and the device.

    ``first`` is the device at which the axis starts, if that runs over a part of the mesh.
    """
    key = jax.random.fold_in(training_keys(seed)[2], step)
    return jax.random.fold_in(key, first + jax.lax.axis_index(AXIS))


def training_options(mesh: Mesh, quick: bool) -> dict[str, Any]:
    """Those of the compiler. ``quick`` compiles for a short run."""
    options = convolution_options() if mesh.size == 1 and CORES > 1 else {}
    return options | (quick_options() if quick else step_options())


def compile_steps(
    algorithm: Algorithm, mesh: Mesh, seed: int, quick: bool = False
) -> jax.stages.Wrapped:
    """``run(state, batches, n)`` takes a step on each of the first ``n`` stacked batches.

    It donates the state, and reports the mean over the steps, with ``finite`` as a share.
    """

    def one_step(i: Any, carry: tuple[State, Any], batches: Any) -> tuple[State, Any]:
        (state, total), batch = carry, jax.tree.map(lambda a: a[i], batches)
        state, info = algorithm.step(step_key(seed, state.step), state, batch)
        return state, total + jnp.where(info.finite, jnp.array(info, jnp.float32), 0)

    def run(state: State, batches: Any, n: Int[Array, ""]) -> tuple[State, Info]:
        body = functools.partial(one_step, batches=batches)
        carry = state, jnp.zeros(3)
        # On a CPU, a convolution's gradient is many times slower inside a loop than outside.
        single = len(jax.tree.leaves(batches)[0]) == 1
        state, (loss, norm, good) = (
            body(0, carry) if single else jax.lax.fori_loop(0, n, body, carry)
        )
        return state, Info(loss / jnp.maximum(good, 1), norm / jnp.maximum(good, 1), good / n)

    sharded = jax.shard_map(
        run,
        mesh=mesh,
        in_specs=(_STATE, STACKED, WHOLE),
        out_specs=(_STATE, WHOLE),
        check_vma=False,
    )
    return jax.jit(sharded, donate_argnums=0, compiler_options=training_options(mesh, quick))
