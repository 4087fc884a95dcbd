"""A run's checkpoints, logs and current model, in one folder."""

import contextlib
import logging
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp

from scsi_jax.core import Info, State
from scsi_jax.errors import InputError
from scsi_jax.training import storage
from scsi_jax.training.drift import Drift
from scsi_jax.training.events import EventFile

_LOG = logging.getLogger(__name__)
_CHECKPOINTS_KEPT = 2
_LOGGED_POINTS = 1000


def _by_path(state: State) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    """Orbax notices a missing or short file, but not a changed value."""
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(arrays[name].tobytes(), checksum)
    return checksum


def _manager(folder: Path) -> ocp.CheckpointManager:
    alone = ocp.options.MultiprocessingOptions(active_processes={0})
    options = ocp.CheckpointManagerOptions(
        preservation_policy=ocp.checkpoint_managers.LatestN(_CHECKPOINTS_KEPT),
        enable_async_checkpointing=False,
        create=False,
        multiprocessing_options=alone,
    )
    # In its packed format, Orbax takes the path for a pattern. With brackets it finds no arrays.
    packed = "[" not in str(folder)
    handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone, use_ocdbt=packed)
    registry = ocp.handlers.create_default_handler_registry(default=handler)
    return ocp.CheckpointManager(folder, options=options, handler_registry=registry)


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
        self._events: EventFile | None = None
        with self._writing():
            (self.folder / "checkpoints").mkdir(parents=True, exist_ok=True)
        self._remove_drafts()
        self._manager = _manager(self.folder / "checkpoints")

    def resume(self, blank: Callable[[], State]) -> State | None:
        """The newest sound checkpoint, in the shapes of ``blank()``, if any was ever saved."""
        steps = sorted(self._manager.all_steps(), reverse=True)
        if not steps:
            return None
        like = blank()
        for i, step in enumerate(steps):
            try:
                state = self._read(step, like)
            except Exception as error:  # each layer below Orbax has errors of its own
                _LOG.warning("Skipping the damaged checkpoint %d (%.200s).", step, error)
                continue
            for damaged in steps[:i]:
                self._manager.delete(damaged)
            _LOG.info("Resuming from step %d.", step)
            self._next_log = step
            return state
        raise InputError(
            f"No checkpoint in {self.folder} opens. Copy them again, or give another --workdir "
            "to train from the start."
        )

    def log(self, step: int, info: Info) -> None:
        self._losses.append(float(info.loss))
        total = self._drift.recipe.train.steps
        if step >= min(self._next_log, total):
            loss, norm = float(np.mean(self._losses)), float(info.gradient_norm)
            with self._writing():
                self._events = self._events or EventFile(self.folder / "logs", step)
                self._events.add(step, {"train/loss": loss, "train/gradient_norm": norm})
            self._losses, self._next_log = [], step + total // _LOGGED_POINTS

    def save(self, state: State) -> None:
        state = jax.device_get(state)
        step, arrays = int(state.step), _by_path(state)
        with self._writing():
            if step not in self._manager.all_steps():
                notes = {"crc32": _checksum(arrays)}
                arguments = ocp.args.StandardSave(arrays)
                self._manager.save(step, args=arguments, force=True, custom_metadata=notes)
            storage.write_model(self.folder, self._drift, state.ema)

    def close(self) -> None:
        self._manager.close()

    def _read(self, step: int, like: State) -> State:
        target = _by_path(like)
        # A manager takes the first checkpoint that it opens, however damaged, as the form of all.
        with _manager(self.folder / "checkpoints") as manager:
            found = manager.restore(step, args=ocp.args.StandardRestore(target))
            notes = manager.metadata(step).custom_metadata or {}
        if "crc32" in notes and notes["crc32"] != _checksum(found):
            raise ValueError("its values have changed since it was saved")
        return jax.tree.unflatten(jax.tree.structure(like), [found[name] for name in target])

    def _remove_drafts(self) -> None:
        """Free the space of saves that failed or were killed."""
        models = (file.parent for file in self.folder.glob(f".partial-*/{storage.MODEL_FILE}"))
        for draft in (*self.folder.glob("checkpoints/*.orbax-checkpoint-tmp*"), *models):
            shutil.rmtree(draft, ignore_errors=True)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
            self._remove_drafts()
            raise OSError(
                f"Saving into {self.folder} failed ({error!s:.300}). Free some space, and run "
                "the same command to resume from the last good checkpoint."
            ) from error
