"""A tiny training that tests start many times, here or in other processes, and compile once."""

import contextlib
import io
import json
import signal
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np

from scsi_jax import fitting as fit
from scsi_jax.main import main
from scsi_jax.methods.scsi import fitting as network_route
from scsi_jax.methods.scsi.training import job, loop
from scsi_jax.runs import training

RECIPE = {
    "network.width": 8,
    "network.depth": 1,
    "transport.solver": "euler",
    "transport.steps": 1,
    "schedule.renewal": 0.25,
    "schedule.turnover": 16,
    "train.steps": 20,
    "train.batch_size": 16,
    "train.optimizer": "adam",
}


def scsi(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(word) for word in words])
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


@contextlib.contextmanager
def without_report():
    with (
        mock.patch.object(fit, "_conclude"),
        mock.patch.object(training.Training, "report", return_value=""),
    ):
        yield


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


class Training:
    """``scsi train`` on ``observations``, in calls of five steps."""

    on_ctrl_c = signal.default_int_handler

    def __init__(self, observations, *words):
        recipe = (f"--config.{key}={value}" for key, value in RECIPE.items())
        self.words = ["--config=custom", f"--config.data.observations={observations}"]
        self.words += [*recipe, *words]
        self._plans, self._jobs = {}, {}

    def __call__(self, workdir, *words, at=None, report=False):
        """Run it, calling ``at[step]()`` before the call that starts from that step.

        The result has the state that the first call took, and the one that the last call gave.
        """
        advance, states = job.Job.advance, []

        def watched(self, state, step, count):
            (at or {}).get(step, lambda: None)()
            states.append(_on_host(state))
            state, info = advance(self, state, step, count)
            states.append(_on_host(state))
            return state, info

        signal.signal(signal.SIGINT, self.on_ctrl_c)  # a background job inherits SIG_IGN
        with (
            mock.patch.object(job, "STEPS_PER_CALL", 5),
            mock.patch.object(loop, "_CALLS_BETWEEN_VOTES", 2),
            mock.patch.object(job.Job, "advance", watched),
            mock.patch.object(network_route, "plan", self._plan),
            contextlib.nullcontext() if report else without_report(),
        ):
            result = scsi(*self.words, *words, f"--workdir={workdir}")
        result.first, result.last = (states[0], states[-1]) if states else (None, None)
        return result

    def _plan(self, problem, *earlier, plan=network_route.plan):
        asked = json.dumps([problem.overrides, seed := problem.seed], sort_keys=True)
        if asked not in self._plans:
            new = plan(problem, *earlier)
            self._plans[asked] = self._jobs.setdefault((new.flow.recipe, seed), new)
        return self._plans[asked]


def _on_host(state):
    """The arrays by their paths, with this process's part of the pool."""

    def local(array):
        shards = [shard.data for shard in array.addressable_shards]
        return np.array(shards[0]) if array.is_fully_replicated else np.concatenate(shards)

    return {jax.tree_util.keystr(path): local(a) for path, a in jax.tree.leaves_with_path(state)}


def weights(workdir):
    with np.load(Path(workdir, "model.npz")) as archive:
        return {name: archive[name] for name in archive if name != "header" and ":" not in name}


def saved_steps(workdir):
    return sorted(int(path.name) for path in Path(workdir, "checkpoints").iterdir())
