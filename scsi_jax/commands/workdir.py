"""A work directory: which run it holds, and who may write to it."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from ml_collections import ConfigDict

from scsi_jax.config.loading import from_values
from scsi_jax.config.schema import flatten
from scsi_jax.errors import InputError
from scsi_jax.io.atomic import replacing
from scsi_jax.training import storage

_OUTPUTS = (storage.MODEL_FILE, "checkpoints", "metrics.json", "logs", "pictures")
_PATHS = (
    "data.path",
    "data.observations",
    "data.latents",
    "data.tfds_dir",
    "data.clean",
    "warm_start",
)
# These may change between starts of one run. Its fingerprint stands for the data's paths.
_FREE = (
    *_PATHS,
    "train.steps",
    "checkpoint_minutes",
    "cpu_devices",
    "channel.workers",
    "evaluate.",
)


class Run(NamedTuple):
    """What ``config.json`` holds.

    Attributes:
        config: The resolved config.
        automatic: Its keys whose values were chosen from the data.
        fingerprint: A hash of the data.
        columns: The names of the data's columns.
    """

    config: ConfigDict
    automatic: list[str]
    fingerprint: str
    columns: tuple[str, ...] | None


def write_json(path: Path, content: dict[str, Any]) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n")


def _upgrade(values: dict[str, Any], automatic: list[str]) -> None:
    """Format 1 lacks two keys, and trained as if both were off. Its ``two_moons`` set a gamma."""
    if values["channel.name"] == "motion_blur":
        values["channel.deconvolve"] = False
    values["schedule.keep_spread"] = False
    automatic.extend(("schedule.keep_spread", "transport.gamma"))


def read_run(folder: Path) -> Run:
    file = folder / storage.CONFIG_FILE
    if not file.is_file():
        raise InputError(f"{folder} is not a work directory. Give the --workdir of scsi train.")
    try:
        content = json.loads(file.read_bytes())
        storage.require_readable(content["format_version"], file)
        if content["format_version"] == 1:
            _upgrade(content["config"], content["automatic"])
        columns = tuple(content["columns"] or ()) or None
        return Run(
            from_values(content["config"]), content["automatic"], content["fingerprint"], columns
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{file} is damaged or was not written by scsi-jax. Give another --workdir."
        ) from error


def stored_value(folder: Path, key: str) -> Any:
    """The key's value in the run in ``folder``, if that has got as far as a checkpoint."""
    if not (folder / storage.CONFIG_FILE).is_file() or not any(folder.glob("checkpoints/[0-9]*")):
        return None
    return flatten(read_run(folder).config)[key]


def write_run(folder: Path, run: Run) -> None:
    values = flatten(run.config)
    for key in _PATHS:  # so that later verbs find the data from any folder
        values[key] = values[key] and str(Path(values[key]).expanduser().resolve())
    file, colon, function = values["channel.simulator"].rpartition(":")
    if file.endswith(".py"):
        values["channel.simulator"] = f"{Path(file).expanduser().resolve()}{colon}{function}"
    content = {"format_version": storage.FORMAT_VERSION, **run._asdict(), "config": values}
    write_json(folder / storage.CONFIG_FILE, content)


def earlier_run(folder: Path, config: ConfigDict) -> Run | None:
    """The run in ``folder``, if there is one. Refuses it unless ``config`` continues it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder as --workdir.")
    if not (folder / storage.CONFIG_FILE).exists():
        if taken := [name for name in _OUTPUTS if (folder / name).exists()]:
            raise InputError(f"{folder} already holds {taken[0]}. Give another --workdir.")
        return None
    run = read_run(folder)
    if not any(path.name.isdigit() for path in folder.glob("checkpoints/*")):
        if (folder / storage.MODEL_FILE).exists():
            raise InputError(
                f"{folder} holds a model but no checkpoints, so training would start again and "
                "replace it. Give another --workdir."
            )
        return None  # it stopped before it had anything to lose
    old, new = flatten(run.config), flatten(config)
    for values in (old, new):
        values["channel.simulator"] = Path(values["channel.simulator"]).name
    if bool(old["warm_start"]) != bool(new["warm_start"]):
        raise InputError(
            f"{folder} holds a run {'with' if old['warm_start'] else 'without'} a warm_start. "
            "Give another --workdir, or the same settings to resume it."
        )
    for key, value in new.items():
        chosen_again = value is None and key in run.automatic
        if value != old[key] and not chosen_again and not key.startswith(_FREE):
            wanted = "left to the default" if value is None else repr(value)
            raise InputError(
                f"{folder} holds another run: its {key} is {old[key]!r}, not {wanted}. "
                "Give another --workdir, or the same settings to resume it."
            )
    return run


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder, and keep other processes from training in it."""
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another process is working in {folder}. Wait for it, or give another --workdir."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error}. Give another --workdir.") from error
    try:
        yield
    finally:
        lock.release()


def require_unused(folder: Path) -> None:
    """Refuse a folder that `locked` would refuse now, without creating anything."""
    if (folder / ".lock").exists():
        with locked(folder):
            pass
