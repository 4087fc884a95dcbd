"""The one training loop."""

import collections
import contextlib
import functools
import logging
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from scsi_jax import devices
from scsi_jax.channels.simulators.validation import raise_if_failed
from scsi_jax.compiling import usual_precision
from scsi_jax.core import Info, State
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi.training import memory
from scsi_jax.methods.scsi.training.job import Job
from scsi_jax.methods.scsi.training.optimizers import quiet_threads
from scsi_jax.methods.scsi.training.sharding import gather_state, place_state
from scsi_jax.store import hosts

# The host runs this many calls ahead of the devices, so that reading a loss never stalls them.
_CALLS_IN_FLIGHT = 2
# Agreeing to save or to stop does stall them, so several processes do it only this often.
_CALLS_BETWEEN_VOTES = 10
_STEPS_TO_JUDGE = 50  # A run fails once over half of so many steps were not finite.
# A job's report stalls them too, so there are only this many.
_MOST_REPORTS = 100
_STEPS_BETWEEN_SPARES = 50  # So does making sure that no simulation has failed.
_LOG = logging.getLogger(__name__)


class DivergedError(InputError):
    """Most steps are no longer finite."""


class Recorder(Protocol):
    """Where a run keeps what it must not lose."""

    seconds_between_saves: float

    def resume(self, blank: Callable[[], State]) -> State | None: ...
    def log(self, step: int, info: Info) -> None: ...
    def save(self, state: State) -> None: ...


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, so that the loop can save first. A second one acts at once."""
    received: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM) if in_main}
    # A shell has its background jobs ignore Ctrl-C.
    previous = {n: handler for n, handler in handlers.items() if handler != signal.SIG_IGN}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def note(number: int, _: object) -> None:
        received.append(number)
        restore()
        os.write(2, b"\nStopping after this step. A second signal stops at once, unsaved.\n")

    for number in previous:
        signal.signal(number, note)
    try:
        yield received
    finally:
        restore()


class _Monitor:
    """Reads each call's report once the devices have moved on, and notes why a run is broken."""

    def __init__(self, job: Job, recorder: Recorder | None, bar: tqdm):
        self._job, self._recorder, self._bar = job, recorder, bar
        self._pending: collections.deque[tuple[int, int, Info]] = collections.deque()
        self._recent_steps = self._recent_bad = self.bad_steps = 0
        self.failure: Exception | None = None
        self.simulator_failed = False
        self._loss_sum = self._good_steps = 0.0  # since the last report
        self._unreported: int | None = None  # the last step, if it is later than that

    def add(self, step: int, count: int, info: Info) -> None:
        self._pending.append((step, count, info))
        self.read(leave=_CALLS_IN_FLIGHT)

    def read(self, leave: int = 0) -> None:
        while len(self._pending) > leave:
            report = jax.device_get(self._pending.popleft())
            try:
                self._take(*report)
            except (InputError, OSError) as error:  # other processes need this one until they vote
                self.failure = self.failure or error

    def report(self, state: State) -> None:
        """Tell the job of any new steps. What that raises ends the run, once it has been saved."""
        if not self._job.report:
            return
        self.read()
        if self.failure or (step := self._unreported) is None:
            return
        loss = self._loss_sum / self._good_steps if self._good_steps else math.nan
        self._unreported, self._loss_sum, self._good_steps = None, 0.0, 0.0
        try:  # The next step takes the state's memory, so the weights are copied.
            self._job.report(step, loss, jax.tree.map(np.array, jax.device_get(state.ema)))
        except Exception as error:
            self.failure = error

    def _take(self, step: int, count: int, info: Info) -> None:
        try:
            raise_if_failed(self._job.flow.channel)
        except InputError:
            self.simulator_failed = True
            raise
        self._count_bad_steps(step, count, round(count * (1 - float(info.finite))))
        self._unreported = step
        if info.finite > 0:
            self._good_steps += count * float(info.finite)
            self._loss_sum += count * float(info.finite) * float(info.loss)
            self._bar.set_postfix(loss=f"{info.loss:.4g}", refresh=False)
            if self._recorder:
                self._recorder.log(step, info)
        self._bar.update(count)

    def _count_bad_steps(self, step: int, count: int, bad: int) -> None:
        self.bad_steps += bad
        self._recent_bad += bad
        self._recent_steps += count
        if self._recent_steps >= min(_STEPS_TO_JUDGE, self._job.steps):
            if self._recent_bad > self._recent_steps / 2:
                raise DivergedError(
                    f"{self._recent_bad} of the {self._recent_steps} steps up to step {step} met "
                    "NaN or infinite values. Most likely the simulator returns them for negative "
                    "or out-of-range input, or train.learning_rate is too high."
                )
            self._recent_steps = self._recent_bad = 0


def _whole_state(job: Job, recorder: Recorder | None) -> State:
    job.require_same_in_all_processes()
    with hosts.together():
        state = recorder.resume(job.blank_state) if recorder else None
        if state is None:
            state = memory.initial_state(job) if hosts.leads() else job.blank_state()
    return hosts.from_leader(state)


def placed(job: Job, state: State) -> State:
    """A whole state, where a planned job's steps expect it."""
    return job.phased.place(state) if job.phased else place_state(state, job.mesh)


@jax.jit
def _copy(arrays: Any) -> Any:
    return jax.tree.map(jnp.copy, arrays)


def _spare(state: State) -> State:
    """A copy, which the next step does not take. The pool may lie elsewhere than the rest."""
    return _copy(state._replace(pool=None))._replace(pool=_copy(state.pool))


def _save(state: State, recorder: Recorder | None) -> None:
    whole = gather_state(state)
    with hosts.together():
        if recorder:
            recorder.save(whole)


def _progress_bar(job: Job, step: int, shown: bool) -> tqdm:
    sampler = {"posterior": "a posterior sampler", "generator": "a generator"}.get(job.flow.kind)
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=f"Training {sampler}" if sampler and not job.restores else "Training",
        total=job.steps,
        initial=step,
        unit="step",
        disable=not shown or step >= job.steps,
        mininterval=0.2 if interactive else 20,
        maxinterval=60,
        smoothing=0.05,
    )


def _pass_on(signals: list[int]) -> None:
    """Let a signal that reached any process take its course in all."""
    for number in max(hosts.exchange(signals)):
        if signal.getsignal(number) == signal.SIG_DFL:
            jax.distributed.shutdown()  # or the others would report this one as crashed
        signal.raise_signal(number)
        raise KeyboardInterrupt  # its handler returned, but the model must not pass for finished


def train(job: Job, recorder: Recorder | None = None, progress: bool = True) -> State:
    """Run a job to its last step, from the recorder's latest checkpoint if it has one.

    Of several processes all must call this, and only the leader may have a recorder.
    """
    devices.announce()
    state, layout = _whole_state(job, recorder), None
    with usual_precision():
        if state.step < job.steps:
            job, layout, *_ = planned = memory.plan(job, state)
            if devices.current().is_accelerator:
                _LOG.info("A step takes %s.", planned)
        with memory.explained(job, layout) if layout else contextlib.nullcontext():
            return _run(job, placed(job, state), recorder, progress)


def _run(job: Job, state: State, recorder: Recorder | None, progress: bool) -> State:
    step, saved_at = int(state.step), time.monotonic()
    bar = _progress_bar(job, step, progress and hosts.leads())
    monitor = _Monitor(job, recorder, bar)
    # Steps on a failed simulator are dropped but counted, so the state before them is kept.
    fallible = any(hosts.exchange(bool(recorder and job.flow.channel.runner.hosts)))
    sound = _spare(state) if fallible else None
    calls_between_spares = _STEPS_BETWEEN_SPARES if job.steps_per_call == 1 else 1
    calls_between_reports = max(1, math.ceil(job.steps / job.steps_per_call / _MOST_REPORTS))
    with _deferred_signals() as signals, bar, quiet_threads(job.flow.recipe.train):
        for call, first in enumerate(range(step, job.steps, job.steps_per_call), start=1):
            if job.is_enough(first, state):
                break
            count = min(job.steps_per_call, job.steps - first)
            state, info = job.advance(state, first, count)
            monitor.add(first + count, count, info)
            if call % calls_between_reports == 0:
                monitor.report(state)
            if hosts.several() and call % _CALLS_BETWEEN_VOTES:
                continue
            due = bool(recorder and time.monotonic() - saved_at >= recorder.seconds_between_saves)
            # Only a state whose steps have all been read is known to be sound.
            is_read = hosts.several() or (fallible and (due or call % calls_between_spares == 0))
            if is_read:
                monitor.read()
            votes = hosts.exchange((bool(signals or monitor.failure), due))
            if any(stop for stop, _ in votes):
                break
            sound = _spare(state) if fallible and is_read else sound
            if any(save for _, save in votes):
                _save(state, recorder)
                saved_at = time.monotonic()
        monitor.read()
        monitor.report(state)
        spoilt = any(hosts.exchange(monitor.simulator_failed))
        _save(sound if spoilt and sound else state, recorder)
    with hosts.together():
        if monitor.failure:
            raise monitor.failure
    if monitor.bad_steps and hosts.leads():
        _LOG.warning("%d steps met NaN or infinite values, which were left out.", monitor.bad_steps)
    _pass_on(signals)
    return state


def train_in(
    folder: Path | None,
    job: Job,
    write: Callable[[Path, Params], None],
    minutes: float,
    progress: bool = True,
) -> Params:
    """Run or resume a job whose checkpoints are in ``folder``, if this process has one."""
    with contextlib.ExitStack() as stack:
        recorder = None
        with hosts.together():
            if folder:  # Importing Orbax takes a second.
                from scsi_jax.methods.scsi.training.checkpoints import FolderRecorder

                write_model = functools.partial(write, folder.resolve())
                recorder = FolderRecorder(folder, job.steps, write_model, minutes)
                stack.callback(recorder.close)
        return train(job, recorder, progress).ema
