"""A model on disk: a folder with one file, ``model.npz``, replaced in a single rename.

The archive holds plain arrays, of which ``header`` is JSON text. Opening it runs no code.
"""

import contextlib
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scsi_jax.errors import InputError, UnwritableError
from scsi_jax.observations.schema import Schema
from scsi_jax.store.atomic import read_arrays, replacing
from scsi_jax.store.identity import FORMAT_VERSION, require_readable
from scsi_jax.store.workdir import CONFIG_FILE, MODEL_FILE


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def holding(self, name: str, inner: "Archive") -> "Archive":
        """With another archive inside it."""
        arrays = {f"{name}:{key}": values for key, values in inner.arrays.items()}
        return Archive(self.header | {name: inner.header}, self.arrays | arrays)

    def inner(self, name: str) -> "Archive | None":
        if name not in self.header:
            return None
        own = (key for key in self.arrays if key.startswith(f"{name}:"))
        return Archive(self.header[name], {key[len(name) + 1 :]: self.arrays[key] for key in own})


def _header_text(archive: Archive) -> str:
    header = {"format_version": FORMAT_VERSION, **archive.header}
    return json.dumps(header, default=lambda values: values.tolist())


def to_plain(archive: Archive) -> tuple[str, dict[str, np.ndarray]]:
    """What the file would hold: the header as text, and copies of the arrays."""
    return _header_text(archive), {key: np.array(a) for key, a in archive.arrays.items()}


def from_plain(text: str, arrays: dict[str, np.ndarray]) -> Archive:
    """The inverse of `to_plain`, in the present format."""
    header = json.loads(text)
    require_readable(header["format_version"], Path("The pickle"))
    return Archive(_upgraded(header), arrays)


def write(folder: Path, archive: Archive) -> None:
    text = _header_text(archive)
    with replacing(folder / MODEL_FILE) as file:
        np.savez(file, header=text, **archive.arrays)  # type: ignore[arg-type]


def save(path: str | os.PathLike[str], archive: Archive) -> None:
    folder = Path(path).expanduser()
    if folder.is_file() or (folder / CONFIG_FILE).exists():
        kind = "a file" if folder.is_file() else "a work directory"
        raise InputError(f"{folder} is {kind}. Save the model into a folder of its own.")
    if os.path.lexists(file := folder / MODEL_FILE) and not _is_model(file):
        raise InputError(
            f"{file} is damaged or is not a model of scsi-jax, so it is not replaced. Move or "
            "delete it, or choose another folder."
        )
    try:
        write(folder, archive)
    except OSError as error:
        raise UnwritableError(
            f"Cannot save into {folder}: {error.strerror or error}. Choose a folder that you may "
            "write to and that has room."
        ) from error


def _is_model(file: Path) -> bool:
    try:
        with file.open("rb") as raw, np.load(raw, allow_pickle=False) as stored:
            return {"format_version", "channel"} <= json.loads(str(stored["header"])).keys()
    except Exception:  # JSON, ZIP and NumPy each raise their own kinds
        return False


def _upgraded(header: dict[str, Any]) -> dict[str, Any]:
    if header["format_version"] < 2:  # only restorers, whose motion blur ended the interpolant at y
        for stage in header["channel"]:
            if stage["name"] == "motion_blur":
                stage["arguments"].setdefault("deconvolve", False)
        header |= {"kind": "restorer", "clean_examples": 0}
        header["signal_shape"] = header["layout"]["shape"]
    if header["format_version"] < 3:
        header |= {"schema": Schema.from_layout(header["layout"]).to_json(), "bounds": None}
    return header


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """The archive in the present format. What fails to make sense of it is reported as damage."""
    folder = Path(path).expanduser()
    file = folder if folder.is_file() else folder / MODEL_FILE
    if not file.is_file():
        if (folder / CONFIG_FILE).is_file():
            raise InputError(
                f"{folder} holds no model yet. Run its scsi train command, or its fit, again."
            )
        raise InputError(f"There is no model in {folder}. Give a work directory or a saved model.")
    try:
        arrays = read_arrays(file)
        header = json.loads(str(arrays.pop("header")))
        require_readable(header["format_version"], file)
        yield Archive(_upgraded(header), arrays)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{file} is damaged or is not a model ({error}). Copy it again. Or delete it, and "
            "run its scsi train command, or its fit, again."
        ) from error
