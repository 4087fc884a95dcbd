"""A work directory: which run it holds, and who may write to it."""

import contextlib
import dataclasses
import json
import os
import zlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from scsi_jax.errors import DiskFullError, InputError
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.store.atomic import replacing, saving
from scsi_jax.store.ledger import Ledger

FORMAT_VERSION = 3
MODEL_FILE, CONFIG_FILE, METRICS_FILE = "model.npz", "config.json", "metrics.json"
CHECKPOINT_ENTRIES = "default", "_CHECKPOINT_METADATA", "commit_success.txt"
ANOTHER = "Give another --workdir (workdir= in Python)"

_OUTPUTS = (MODEL_FILE, "checkpoints", METRICS_FILE, "logs", "pictures")
_CHECKSUM = "checksum"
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
        reason: Why a network was chosen.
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

    @property
    def recipe(self) -> dict[str, Any]:
        """The network's settings. A model of another kind has none.

        A key that is younger than the run has its field's default, which is what the run did.
        """
        defaults = Recipe().flatten()
        values = {key: self.config[key] for key in defaults if self.config.get(key) is not None}
        return values and {k: v for k, v in defaults.items() if k not in self.config} | values


def split_name(name: str) -> tuple[str, str]:
    """``configs/a.py:small`` as the file and the size. A drive's colon is left alone."""
    file, colon, size = name.rpartition(":")
    return (file, size) if colon and (size.isalnum() or not size) else (name, "")


def require_readable(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade scsi-jax."
        )


def as_json(value: Any) -> Any:
    """What a value is once it has been saved and read again."""
    return json.loads(json.dumps(value, default=lambda values: values.tolist()))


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
    try:
        return dict(json.loads(file.read_bytes())) if file.is_file() else {}
    except (ValueError, TypeError) as error:
        raise InputError(f"{file} is damaged. Delete it, and run this again.") from error


def sealed(content: Mapping[str, Any]) -> dict[str, Any]:
    """With a checksum, for settings and figures that are read back."""
    plain = {key: value for key, value in as_json(content).items() if key != _CHECKSUM}
    return plain | {_CHECKSUM: zlib.crc32(json.dumps(plain).encode())}


def unsealed(content: dict[str, Any], file: Path) -> dict[str, Any]:
    """The inverse of `sealed`. Earlier releases wrote no checksum."""
    if _CHECKSUM in content and content[_CHECKSUM] != sealed(content)[_CHECKSUM]:
        raise InputError(
            f"{file} is damaged, or was edited. Copy it again. If you meant to edit it, remove "
            f'its key "{_CHECKSUM}" too.'
        )
    return {key: value for key, value in content.items() if key != _CHECKSUM}


def read_record(folder: Path) -> Record:
    file = folder / CONFIG_FILE
    if not file.is_file():
        raise InputError(f"{folder} is not a work directory. Give the --workdir of scsi train.")
    try:
        content = json.loads(file.read_bytes())
        require_readable(content["format_version"], file)
        content = unsealed(content, file)
        record = Record(**{key: content[key] for key in Record._fields if key in content})
        if content["format_version"] == 1:  # it lacks two keys, and trained as if both were off
            record.config["schedule.keep_spread"] = False
            if record.config["channel.name"] == "motion_blur":
                record.config["channel.deconvolve"] = False
        return record._replace(config=dict(record.config))
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is damaged or was not written by scsi-jax. {ANOTHER}.") from error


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
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder. {ANOTHER}.")
    if not (folder / CONFIG_FILE).exists():
        if taken := [name for name in _OUTPUTS if (folder / name).exists()]:
            raise InputError(f"{folder} already holds {taken[0]}. {ANOTHER}.")
        return None
    record, has_model = read_record(folder), (folder / MODEL_FILE).exists()
    if last_checkpoint(folder) is not None or (has_model and not record.recipe):
        return record
    if has_model:
        raise InputError(
            f"{folder} holds a model but no checkpoints, so training would start again and "
            f"replace it. {ANOTHER}."
        )
    return None


def require_same(folder: Path, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """Refuse to resume with any of the ``new`` values changed. ``None`` was left out."""
    for key, value in as_json(new).items():
        if value != as_json(old.get(key)):
            found, wanted = (
                "left to the default" if v is None else repr(v) for v in (old.get(key), value)
            )
            raise InputError(
                f"{folder} holds another run: its {key} is {found}, not {wanted}. "
                f"{ANOTHER}, or the same settings to resume it."
            )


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
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error}. {ANOTHER}.") from error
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
