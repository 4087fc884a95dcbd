"""The one training loop."""

import collections
import contextlib
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Protocol

import jax
from tqdm.auto import tqdm

from scsi_jax.core import Info, State
from scsi_jax.errors import InputError
from scsi_jax.training.job import Job
from scsi_jax.training.sharding import place_state

# The host runs this many calls ahead of the devices, so that reading a loss never stalls them.
_CALLS_IN_FLIGHT = 2
_STEPS_TO_JUDGE = 50
_LOG = logging.getLogger(__name__)


class Recorder(Protocol):
    """Where a run keeps what it must not lose."""

    seconds_between_saves: float

    def resume(self, initial: State) -> State: ...
    def log(self, step: int, info: Info) -> None: ...
    def save(self, state: State) -> None: ...


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, so that the loop can save first. A second one acts at once."""
    received: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM) if in_main}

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
    """Reads each call's report once the devices have moved on, and stops a broken run."""

    def __init__(self, job: Job, recorder: Recorder | None, bar: tqdm):
        self._job, self._recorder, self._bar = job, recorder, bar
        self._pending: collections.deque[tuple[int, int, Info]] = collections.deque()
        self._recent_steps = self._recent_bad = self.bad_steps = 0

    def add(self, step: int, count: int, info: Info) -> None:
        self._pending.append((step, count, info))
        self.read(leave=_CALLS_IN_FLIGHT)

    def read(self, leave: int = 0) -> None:
        while len(self._pending) > leave:
            step, count, info = jax.device_get(self._pending.popleft())
            self._job.raise_if_simulator_failed()
            self._count_bad_steps(step, count, round(count * (1 - float(info.finite))))
            if info.finite > 0:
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
                raise InputError(
                    f"{self._recent_bad} of the {self._recent_steps} steps up to step {step} met "
                    "NaN or infinite values. Most likely the simulator returns them for negative "
                    "or out-of-range input, or train.learning_rate is too high."
                )
            self._recent_steps = self._recent_bad = 0


def train(job: Job, recorder: Recorder | None = None, progress: bool = True) -> State:
    """Run a job to its last step, from the recorder's latest checkpoint if it has one."""
    state = job.initial_state()
    state = place_state(recorder.resume(state) if recorder else state, job.mesh)
    step, saved_at = int(state.step), time.monotonic()

    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    bar = tqdm(
        desc="Training",
        total=job.steps,
        initial=step,
        unit="step",
        disable=not progress or step >= job.steps,
        mininterval=0.2 if interactive else 20,
        maxinterval=60,
        smoothing=0.05,
    )
    monitor = _Monitor(job, recorder, bar)
    with _deferred_signals() as signals, bar:
        try:
            while step < job.steps and not signals:
                count = min(job.steps_per_call, job.steps - step)
                state, info = job.advance(state, step, count)
                step += count
                monitor.add(step, count, info)
                if recorder and time.monotonic() - saved_at > recorder.seconds_between_saves:
                    recorder.save(state)
                    saved_at = time.monotonic()
            monitor.read()
        except InputError:
            if recorder:
                recorder.save(state)
            raise
        if recorder:
            recorder.save(state)
    if monitor.bad_steps:
        _LOG.warning("%d steps met NaN or infinite values, which were left out.", monitor.bad_steps)
    for number in signals:
        signal.raise_signal(number)
    return state
