"""Fitting a job into its devices' memory, before its first step.

The step is compiled from shapes alone, and the compiler says how much memory it needs. While that
is too much, the gradient is taken in more micro-batches, then the network is rematerialised, and
then the pool moves to the host. None of these changes the gradient, so no run records them.
"""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from scsi_jax import devices
from scsi_jax.core import State
from scsi_jax.core.regression import STATISTICS
from scsi_jax.devices import GB, DeviceMemoryError
from scsi_jax.internals import calls_host
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.phases import PhasedSteps
from scsi_jax.methods.scsi.training.sharding import state_shapes
from scsi_jax.store import hosts

F = TypeVar("F", bound=Flow)

_USABLE = 0.9  # of the free memory. The rest is for fragments, batches in flight and a spare state.
_POOL_SHARE = 0.5  # A pool that takes more of the memory goes to the host at once.
_ARRAYS_IN_A_POOL = 3  # of an example's size: it, its observation, and a mask or a guess
_LOG = logging.getLogger(__name__)


class Layout(NamedTuple):
    """The ways in which a step saves memory."""

    microbatches: int
    remat: bool
    is_pool_on_host: bool

    def applied_to(self, flow: F) -> F:
        """The flow with this in its recipe."""
        keys = {"train.microbatches": self.microbatches, "network.remat": self.remat}
        return dataclasses.replace(flow, recipe=flow.recipe.override(keys))

    def __str__(self) -> str:
        ways = [f"{self.microbatches} micro-batches"] * (self.microbatches > 1)
        ways += ["rematerialisation"] * self.remat + ["the pool on the host"] * self.is_pool_on_host
        return ", ".join(ways) or "the whole batch at once"


class Need(NamedTuple):
    """A program's bytes on each device: those of its inputs and outputs, and of all in between."""

    lasting: float
    temporary: float

    @property
    def total(self) -> float:
        return self.lasting + self.temporary


class Plan(NamedTuple):
    """A job that fits, how it does, and the bytes that it needs and has on each device."""

    job: Job
    layout: Layout
    need: float
    room: float

    def __str__(self) -> str:
        room = f" of {self.room / GB:.1f} GB" * math.isfinite(self.room)
        return f"{self.need / GB:.2f} GB{room} on each device, with {self.layout}"


def compiled_with_need(lowered: Any) -> tuple[Any, Need]:
    """By the compiler's own analysis. A backend without one is trusted."""
    try:
        compiled = lowered.compile()
    except Exception as error:  # A TPU's compiler refuses, and a GPU's runs out as it tunes.
        if not devices.is_out_of_memory(error):
            raise
        return None, Need(0, math.inf)
    if (sizes := compiled.memory_analysis()) is None:
        return compiled, Need(0, 0)
    new = sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    lasting = sizes.argument_size_in_bytes + new + sizes.generated_code_size_in_bytes
    return compiled, Need(lasting, sizes.temp_size_in_bytes)


def room() -> float:
    """The bytes that a program may take on each device."""
    device = devices.current()
    return _USABLE * (device.memory - device.taken)


def _bytes(arrays: Any) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(arrays))


def _can_use_host(job: Job) -> bool:
    return bool(job.phases) and devices.host() is not None


def _can_move_pool(job: Job) -> bool:
    return job.restores and devices.current().is_accelerator and _can_use_host(job)


def _has_large_pool(job: Job) -> bool:
    size = _ARRAYS_IN_A_POOL * job.initial_rows * math.prod(job.flow.shape) * np.float32().itemsize
    return _can_move_pool(job) and size / job.mesh.size > _POOL_SHARE * room()


def initial_state(job: Job) -> State:
    """That of the job, as NumPy arrays, so that it takes none of an accelerator's memory yet."""
    with jax.default_device(devices.host()) if _has_large_pool(job) else contextlib.nullcontext():
        return jax.device_get(job.initial_state())


def _simulates_ahead(job: Job) -> bool:
    """A CPU has no idle device to keep busy, and only a job with `Phases` can run ahead."""
    if not (devices.current().is_accelerator and _can_use_host(job)):
        return False
    x, batch = job.flow.example()
    return calls_host(job.flow.simulate, jax.random.key(0), x, batch.known)


def _laid_out(job: Job, layout: Layout, is_ahead: bool) -> Job:
    """The job with the programs of that layout. Its flow, which is saved, stays as it is."""
    recipe = job.flow.recipe
    if (layout.microbatches, layout.remat) != (recipe.train.microbatches, recipe.network.remat):
        assert job.rebuilt is not None
        lean = job.rebuilt(layout.applied_to(job.flow))
        job = dataclasses.replace(job, algorithm=lean.algorithm, phases=lean.phases)
    interval = recipe.restoring_interval if job.restores else 1
    if job.phases and (is_ahead or layout.is_pool_on_host or interval > 1):
        host = devices.host() if is_ahead or layout.is_pool_on_host else None
        how = interval, host, job.steps * is_ahead, job.flow.is_brief
        job = dataclasses.replace(job, phased=PhasedSteps(job.phases, job.mesh, job.seed, *how))
    return job


def _need(job: Job, layout: Layout, state: State, available: float) -> Need:
    """That of the job's largest program, or of the first that does not fit."""

    def programs() -> Iterator[Any]:
        if job.phased:
            yield from job.phased.lowered(state, job.batches)
        else:
            yield job.compiled.lower(state_shapes(state, job.mesh), job.batches(0), 1)

    is_beside = bool(job.phased) and not layout.is_pool_on_host
    pool, most = is_beside * _bytes(state.pool) / job.mesh.size, Need(0, 0)
    for _, need in map(compiled_with_need, programs()):
        most = max(most, need._replace(lasting=need.lasting + pool), key=sum)
        if most.total > available:
            break
    return most


def _leaner(job: Job, layout: Layout, state: State, need: Need, available: float) -> Layout | None:
    """The next layout to try. Compiling is dear, so it aims at one that fits."""
    recipe = job.flow.recipe
    pairs = recipe.train.batch_size * recipe.schedule.corruptions // job.mesh.size
    # Batch statistics depend on the size of the part.
    can_split = job.rebuilt is not None and STATISTICS not in state.params
    if need.lasting < available:
        if can_split and layout.microbatches < pairs:
            spare = available - need.lasting - _bytes(state.params)  # for the sum of gradients
            factor = need.temporary / spare if spare > 0 else pairs
            least = min(
                pairs, math.ceil(layout.microbatches * (2 if math.isinf(factor) else factor))
            )
            parts = range(max(least, layout.microbatches + 1), pairs + 1)
            return layout._replace(microbatches=next(n for n in parts if pairs % n == 0))
        if job.rebuilt and not (layout.remat or job.flow.custom):
            return layout._replace(remat=True)
    if _can_move_pool(job) and not layout.is_pool_on_host:
        return layout._replace(is_pool_on_host=True)
    return None


def _remedy(job: Job) -> str:
    recipe, keys = job.flow.recipe, ["train.batch_size"]
    keys += ["schedule.renewal"] * bool(job.restores and recipe.schedule.turnover)
    keys += ["schedule.interval"] * (job.restores and recipe.restoring_interval > 1)
    keys += ["network.width"] * (job.flow.custom is None)
    half, others = devices.current().fastest_precision, ""
    if recipe.network.precision == "float32" != half and not job.flow.custom:
        others = f", or set network.precision={half}"
    if devices.current().platform == "gpu":
        others += ". XLA_PYTHON_CLIENT_MEM_FRACTION=0.95 gives JAX more of the GPU"
    return f"Lower {' or '.join(keys)}{others}."


def plan(job: Job, state: State) -> Plan:
    """Compile the job's step so that it fits, for a state of these shapes.

    The recipe's own micro-batches and rematerialisation are the least that it gets. All processes
    must call this together.
    """
    recipe, available, is_ahead = (
        job.flow.recipe,
        min(hosts.exchange(room())),
        _simulates_ahead(job),
    )
    is_on_host = (is_ahead and job.restores) or any(hosts.exchange(_has_large_pool(job)))
    layout = Layout(recipe.train.microbatches, recipe.network.remat, is_on_host)
    while True:
        laid_out = _laid_out(job, layout, is_ahead)
        need = Need(*max(hosts.exchange(_need(laid_out, layout, state, available)), key=sum))
        if need.total <= available:
            return Plan(laid_out, layout, need.total, available)
        amount = f"{need.total / GB:.2f} GB" if math.isfinite(need.total) else "more"
        found = f"With {layout}, a step needs {amount}, and a device has {available / GB:.2f} GB"
        if not (leaner := _leaner(job, layout, state, need, available)):
            raise DeviceMemoryError(f"{found}. {_remedy(job)}")
        _LOG.info("%s. Trying %s.", found, layout := leaner)


@contextlib.contextmanager
def explained(job: Job, layout: Layout) -> Iterator[None]:
    """If the device runs out of memory all the same, name the keys to change."""
    try:
        yield
    except Exception as error:
        if not devices.is_out_of_memory(error):
            raise
        remat = " or network.remat=true" * (not (layout.remat or job.flow.custom))
        raise DeviceMemoryError(
            f"The device ran out of memory, with {layout}. Close other programs that use it, or "
            f"set train.microbatches={2 * layout.microbatches}{remat}: the run resumes with that. "
            f"Or start another: {_remedy(job)}"
        ) from error
