"""A run's checkpoints, logs and current model, in one folder."""

import contextlib
import logging
import shutil
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from scsi_jax.core import Info, State
from scsi_jax.core.batch import Observation, pack
from scsi_jax.core.regression import Params
from scsi_jax.errors import DiskFullError, InputError
from scsi_jax.store.atomic import DRAFT
from scsi_jax.store.events import EventFile
from scsi_jax.store.workdir import CHECKPOINT_ENTRIES, MODEL_FILE, checkpoints

_LOG = logging.getLogger(__name__)
_CHECKPOINTS_KEPT = 2
_LOGGED_POINTS = 1000


def _by_path(state: State) -> dict[str, Any]:
    """The arrays by their names on disk, where a pool's facts have positions and no names."""
    if state.pool is not None:
        row = state.pool.source
        facts = row.conditions if row.guess is None else [row.guess, row.y, *row.conditions]
        state = state._replace(pool=state.pool._replace(source=Observation(row.y, pack(facts))))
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
        enable_async_checkpointing=False,
        create=False,
        multiprocessing_options=alone,
    )
    # In its packed format, Orbax takes the path for a pattern. With brackets it finds no arrays.
    packed = "[" not in str(folder)
    handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone, use_ocdbt=packed)
    registry = ocp.handlers.create_default_handler_registry(default=handler)
    return ocp.CheckpointManager(folder, options=options, handler_registry=registry)


class FolderRecorder:
    """Saves the whole state as host arrays, so that a run resumes on any number of devices.

    Saving waits for the disk: a failure then stops the run at once, and the state can be donated.
    """

    def __init__(
        self, folder: Path, steps: int, write_model: Callable[[Params], None], minutes: float
    ):
        self.seconds_between_saves = 60 * minutes
        self.folder, self._steps, self._write_model = folder.resolve(), steps, write_model
        self._losses: list[float] = []
        self._next_log = 0
        self._events: EventFile | None = None
        with self._writing():
            (self.folder / "checkpoints").mkdir(parents=True, exist_ok=True)
        self._remove_drafts()
        self._remove_damaged_notes()
        self._manager = _manager(self.folder / "checkpoints")

    def resume(self, blank: Callable[[], State]) -> State | None:
        """The newest sound checkpoint, in the shapes of ``blank()``, if any was ever saved."""
        steps = checkpoints(self.folder)[::-1]
        if not steps:
            return None
        like = blank()
        for i, step in enumerate(steps):
            try:
                state = self._read(step, like)
            except Exception as error:  # each layer below Orbax has errors of its own
                _LOG.warning("Skipping the damaged checkpoint %d (%.200s).", step, error)
                continue
            self._remove(steps[:i])
            _LOG.info("Resuming from step %d.", step)
            self._next_log = step
            return state
        raise InputError(
            f"No checkpoint in {self.folder} opens. Copy them again, or give another --workdir "
            "(workdir= in Python) to train from the start."
        )

    def log(self, step: int, info: Info) -> None:
        self._losses.append(float(info.loss))
        total = self._steps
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
                self._remove(checkpoints(self.folder)[:-_CHECKPOINTS_KEPT])
            self._write_model(state.ema)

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
        structure: Any = jax.tree.structure(like)
        numbered = _by_path(jax.tree.unflatten(structure, range(structure.num_leaves)))
        leaves = {number: found[name] for name, number in numbered.items()}
        return jax.tree.unflatten(structure, [leaves[number] for number in sorted(leaves)])

    def _remove(self, steps: list[int]) -> None:
        """Orbax would remove their folders whole, with whatever a user has put there."""
        arrays, *files = CHECKPOINT_ENTRIES
        for step in steps:
            folder = self.folder / "checkpoints" / str(step)
            shutil.rmtree(folder / arrays, ignore_errors=True)
            with contextlib.suppress(OSError):
                for name in files:
                    (folder / name).unlink(missing_ok=True)
                folder.rmdir()
        if steps:
            self._manager.reload()

    def _remove_damaged_notes(self) -> None:
        """A manager reads those of all checkpoints as it starts, and fails if one is damaged."""
        for step in checkpoints(self.folder):
            notes = self.folder / "checkpoints" / str(step) / CHECKPOINT_ENTRIES[1]
            try:
                if notes.is_file():
                    ocp.metadata.get_step_metadata(notes.parent)
            except Exception:  # each layer below Orbax has errors of its own
                _LOG.warning("The notes of checkpoint %d are damaged, and are dropped.", step)
                notes.unlink()

    def _remove_drafts(self) -> None:
        """Free the space of saves that failed or were killed."""
        models = (file.parent for file in self.folder.glob(f"{DRAFT}*/{MODEL_FILE}"))
        for draft in (*self.folder.glob("checkpoints/*.orbax-checkpoint-tmp*"), *models):
            shutil.rmtree(draft, ignore_errors=True)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
            self._remove_drafts()
            number, cause = getattr(error, "errno", None), getattr(error, "strerror", None)
            raise DiskFullError(number, cause or f"{error!s:.300}", str(self.folder)) from error
