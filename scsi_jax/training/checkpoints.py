"""A run's checkpoints, logs and current model, in one folder."""

import logging
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
from tensorboardX import SummaryWriter

from scsi_jax import storage
from scsi_jax.core import Info, State
from scsi_jax.errors import InputError
from scsi_jax.training.drift import Drift

_LOG = logging.getLogger(__name__)
_CHECKPOINTS_KEPT = 2
_LOGGED_POINTS = 1000


def _by_path(state: State) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}


def require_no_later_checkpoint(folder: Path, steps: int) -> None:
    done = max((int(p.name) for p in folder.glob("checkpoints/*") if p.name.isdigit()), default=0)
    if done > steps:
        raise InputError(
            f"{folder} has already trained for {done} steps. Set train.steps to that or more, "
            "or give another --workdir."
        )


class FolderRecorder:
    """Saves the whole state as host arrays, so that a run resumes on any number of devices.

    Saving waits for the disk: a failure then stops the run at once, and the state can be donated.
    """

    def __init__(self, folder: Path, drift: Drift, minutes_between_saves: float):
        self.seconds_between_saves = 60 * minutes_between_saves
        self.folder, self._drift = folder.resolve(), drift
        self._losses: list[float] = []
        self._next_log = 0
        options = ocp.CheckpointManagerOptions(
            max_to_keep=_CHECKPOINTS_KEPT,
            enable_async_checkpointing=False,
            cleanup_tmp_directories=True,
        )
        self._manager = ocp.CheckpointManager(self.folder / "checkpoints", options=options)
        self._writer: SummaryWriter | None = None

    def resume(self, initial: State) -> State:
        """The newest checkpoint that opens, or ``initial`` if there is none."""
        steps = sorted(self._manager.all_steps(), reverse=True)
        target = _by_path(jax.device_get(initial))
        for i, step in enumerate(steps):
            try:
                found = self._manager.restore(step, args=ocp.args.StandardRestore(target))
            except Exception as error:  # each layer below Orbax has errors of its own
                _LOG.warning("Skipping the damaged checkpoint %d (%.200s).", step, error)
                continue
            for damaged in steps[:i]:
                self._manager.delete(damaged)
            _LOG.info("Resuming from step %d.", step)
            self._next_log = step
            return jax.tree.unflatten(jax.tree.structure(initial), [found[k] for k in target])
        if steps:
            raise InputError(
                f"No checkpoint in {self.folder} opens. To train again from the start, delete its "
                "checkpoints folder or give another --workdir."
            )
        return initial

    def log(self, step: int, info: Info) -> None:
        self._losses.append(float(info.loss))
        total = self._drift.recipe.train.steps
        if step >= min(self._next_log, total):
            if self._writer is None:  # hides what a killed run logged after its last checkpoint
                self._writer = SummaryWriter(str(self.folder / "logs"), purge_step=step)
            self._writer.add_scalar("train/loss", np.mean(self._losses), step)
            self._writer.add_scalar("train/gradient_norm", float(info.gradient_norm), step)
            self._losses, self._next_log = [], step + total // _LOGGED_POINTS

    def save(self, state: State) -> None:
        state = jax.device_get(state)
        try:
            if int(state.step) not in self._manager.all_steps():
                arguments = ocp.args.StandardSave(_by_path(state))
                self._manager.save(int(state.step), args=arguments, force=True)
            storage.write_model(self.folder, self._drift, state.ema)
        except (OSError, ValueError) as error:
            raise OSError(
                f"Saving into {self.folder} failed ({error}). Free some space, and run the same "
                "command to resume from the last good checkpoint."
            ) from error

    def close(self) -> None:
        self._manager.close()
        if self._writer:
            self._writer.close()
