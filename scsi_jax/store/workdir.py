"""A work directory: which run it holds, and who may write to it."""

import contextlib
import dataclasses
import errno
import json
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from scsi_jax.errors import DiskFullError, InputError, warn
from scsi_jax.store.atomic import read_arrays, replacing, saving
from scsi_jax.store.identity import (
    ANOTHER,
    FORMAT_VERSION,
    as_json,
    damaged,
    read_earlier,
    read_sealed,
    sealed,
)
from scsi_jax.store.ledger import Ledger

MODEL_FILE, CONFIG_FILE, METRICS_FILE = "model.npz", "config.json", "metrics.json"
CHECKPOINT_ENTRIES = "default", "_CHECKPOINT_METADATA", "commit_success.txt"
STEPS = "train.steps"  # A resumed run may raise this setting,
MEMORY_KEYS = "train.microbatches", "network.remat"  # and change these, which keep the gradient.

_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP
_OUTPUTS = (MODEL_FILE, "checkpoints", METRICS_FILE, "logs", "pictures")
# What releases that kept no ledger wrote into a folder, by the file that marks its kind.
_PICTURES = "restored", "check", "law", "calibration", "generated", "nearest"
_REPORT = (METRICS_FILE, *(f"pictures/{name}.png" for name in _PICTURES))
_UNRECORDED = {
    CONFIG_FILE: (
        *_REPORT,
        "looks/*[0-9]-of-[0-9]*.npz",
        f"simulations/{'[0-9a-f]' * 24}.npz",
        *(f"evaluation*/{name}" for name in (METRICS_FILE, "table.md", "comparison.png")),
    ),
    "stage.json": _REPORT,
    "choice.json": (CONFIG_FILE, MODEL_FILE, "candidates/*.py"),
    "study.json": (METRICS_FILE, "pictures/convergence.png", "pictures/contraction.png"),
    "cells/*/.lock": tuple(
        f"{kind}-[0-9]*.{suffix}"
        for kind in ("table", "figure")
        for suffix in ("md", "json", "png")
    ),
}


@dataclasses.dataclass(frozen=True)
class Workdir:
    """A ``workdir`` for `fit`, with more said than its path.

    Attributes:
        path: The folder.
        checkpoint_minutes: The time between checkpoints.
        name: The config that the run came from, if it did.
        config: That config's values by dotted key, which are recorded. Whoever gives them has
            compared them with those of any earlier run in the folder.
        typed: Those of its keys that the user gave.
        fingerprint: A hash that stands for the data, where their last digits may vary.
    """

    path: str | os.PathLike[str]
    checkpoint_minutes: float = 2.0
    name: str = ""
    config: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    typed: Collection[str] = ()
    fingerprint: str = ""


class Record(NamedTuple):
    """What ``config.json`` holds. Formats 1 and 2 have only the first two.

    Attributes:
        config: Every setting by its dotted key, with a network's as they were chosen.
        fingerprint: A hash of the data.
        name: The config's name, which is empty for a run that `fit` began.
        typed: The keys that the user gave.
        call: The other arguments of `fit` that tell one run from another.
        start: What a network's transport starts from.
        simulator: The `Fingerprint` of the user's code, as text.
        method: The name of the method, if one was asked for.
        custom: The `Signature` of the user's ``network`` and ``optimizer``, if any.
        reason: Why the method was chosen.
        settings: Those of the method that were not left to their defaults.
    """

    config: dict[str, Any]
    fingerprint: str
    name: str | None = None
    typed: list[str] | None = None
    call: dict[str, Any] | None = None
    start: str | None = None
    simulator: str | None = None
    method: str | None = None
    custom: dict[str, Any] | None = None
    reason: str = ""
    settings: dict[str, Any] | None = None

    @property
    def is_trained(self) -> bool:
        """Whether the run takes steps, and so goes on from checkpoints."""
        return self.config.get(STEPS) is not None

    def require_same_caller(self, folder: Path, config_name: str) -> None:
        """Refuse `fit` for a run that the command line began, and the reverse."""
        if (self.name == "") != (config_name == ""):
            caller = "scsi.fit" if self.name == "" else "scsi train"
            raise InputError(f"{caller} began {folder}. Resume it with that. Or: {ANOTHER}.")


def split_name(name: str) -> tuple[str, str]:
    """``configs/a.py:small`` as the file and the size. A drive's colon is left alone."""
    file, colon, size = name.rpartition(":")
    return (file, size) if colon and (size.isalnum() or not size) else (name, "")


def ledger(folder: Path) -> Ledger:
    """That of the folder's reports. `Ledger.begin` must come before the file that marks it."""
    marks = (mark for mark in _UNRECORDED if any(folder.glob(mark)))
    return Ledger(folder, [pattern for mark in marks for pattern in _UNRECORDED[mark]])


def write_json(path: Path, content: Mapping[str, Any], record: Ledger | None = None) -> None:
    with record.replacing(path) if record else replacing(path) as draft:
        draft.write_text(json.dumps(as_json(content), indent=2) + "\n")


def write_metrics(folder: Path, figures: Mapping[str, Any]) -> None:
    write_json(folder / METRICS_FILE, figures, ledger(folder))


def read_metrics(folder: Path) -> dict[str, Any]:
    """Those that `write_metrics` left there, if any."""
    ledger(folder).require_free(file := folder / METRICS_FILE)
    return read_sealed(file, remedy="Delete it, and run this again") if file.is_file() else {}


def describe_run(file: Path, content: Mapping[str, Any]) -> None:
    """Write the file that says which run its folder holds, once the folder is `locked`."""
    ledger(file.parent).begin()
    write_json(file, sealed({"format_version": FORMAT_VERSION, **content}))


def remembered(file: Path, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """What ``compute`` gave the first time: plain values in ``.json``, or arrays in ``.npz``."""
    remedy = f"Delete {file.parent} to make it again"
    if file.suffix == ".json":
        if not file.is_file():
            write_json(file, sealed(compute()))
        return read_sealed(file, remedy=remedy)
    if not file.is_file():
        arrays = compute()
        with replacing(file) as draft:
            np.savez(draft, **arrays)
    try:
        return read_arrays(file)
    except ValueError as error:
        raise damaged(file, remedy) from error


def _record_in(folder: Path, in_the_way: Collection[str] = ()) -> Record | None:
    file, paths = folder / CONFIG_FILE, (folder / name for name in in_the_way)
    if not (content := read_earlier(file, "format_version", "config", in_the_way=paths)):
        return None
    try:
        record = Record(**{key: content[key] for key in Record._fields if key in content})
        config = dict(record.config)
        if content["format_version"] == 1:  # it lacks two keys, and trained as if both were off
            config["schedule.keep_spread"] = False
            if config["channel.name"] == "motion_blur":
                config["channel.deconvolve"] = False
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(file) from error
    return record._replace(config=config)


def read_record(folder: Path) -> Record:
    """That of a folder which must be a work directory."""
    if not (folder.is_dir() and (record := _record_in(folder))):
        raise InputError(f"{folder} is not a work directory. Give the --workdir of scsi train.")
    return record


def checkpoints(folder: Path) -> list[int]:
    """Their steps. A folder that holds nothing of Orbax's, but other files, is the user's."""
    found = (path for path in folder.glob("checkpoints/*/") if path.name.isdecimal())
    return sorted(
        int(path.name)
        for path in found
        if any((path / name).exists() for name in CHECKPOINT_ENTRIES) or not any(path.iterdir())
    )


def last_checkpoint(folder: Path) -> int | None:
    return max(checkpoints(folder), default=None)


def require_no_later_checkpoint(folder: Path, steps: int) -> None:
    if (done := last_checkpoint(folder) or 0) > steps:
        raise InputError(
            f"{folder} has already trained for {done} steps. {ANOTHER}, or set train.steps "
            "(steps= in Python) to that or more."
        )


def earlier_record(folder: Path) -> Record | None:
    """That of the run in ``folder``, if there is one and it has anything to lose."""
    if not (record := _record_in(folder, _OUTPUTS)):
        return None
    has_model = (folder / MODEL_FILE).exists()
    if last_checkpoint(folder) is not None or (has_model and not record.is_trained):
        return record
    if has_model:
        raise InputError(
            f"{folder} holds a model but no checkpoints, so training would start again and "
            f"replace it. {ANOTHER}."
        )
    return None


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder, and keep other processes from training in it."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        with saving(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock.acquire()
    except DiskFullError:
        raise
    except filelock.Timeout:
        raise InputError(
            f"Another process is working in {folder}. {ANOTHER}, or wait for it."
        ) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise InputError(f"Cannot write to {folder}: {error}. {ANOTHER}.") from error
        warn(f"The disk of {folder} has no locks. See to it that no second run works there.")
    try:
        yield
    finally:
        lock.release()


def require_usable(folder: Path) -> None:
    """Refuse a folder that `locked` would refuse now, without creating anything."""
    nearest = next(
        place for place in (folder.absolute(), *folder.absolute().parents) if place.exists()
    )
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"Cannot write to {folder}: {nearest} does not allow it. {ANOTHER}.")
    if (folder / ".lock").exists():
        with locked(folder):
            pass
