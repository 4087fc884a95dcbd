"""The one training loop."""

import collections
import contextlib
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
_MOST_BAD_STEPS_IN_A_ROW = 50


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
        self._bad_steps = 0

    def add(self, step: int, count: int, info: Info) -> None:
        self._pending.append((step, count, info))
        self.read(leave=_CALLS_IN_FLIGHT)

    def read(self, leave: int = 0) -> None:
        while len(self._pending) > leave:
            step, count, info = jax.device_get(self._pending.popleft())
            self._job.raise_if_simulator_failed()
            self._bad_steps = 0 if info.finite > 0 else self._bad_steps + count
            if self._bad_steps >= min(_MOST_BAD_STEPS_IN_A_ROW, self._job.steps):
                raise InputError(
                    f"Every step up to step {step} met NaN or infinite values, "
                    f"{self._bad_steps} times in a row. Most likely the simulator returns them "
                    "for negative or out-of-range input, or train.learning_rate is too high."
                )
            if info.finite > 0:
                self._bar.set_postfix(loss=f"{info.loss:.4g}", refresh=False)
                if self._recorder:
                    self._recorder.log(step, info)
            self._bar.update(count)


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
    for number in signals:
        signal.raise_signal(number)
    return state
