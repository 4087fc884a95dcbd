"""Whether a folder holds the same run: the JSON file that says so, and the refusal of any other.

A fit, a sampler, a choice and a study each describe their run by plain values. They read those of
an earlier start with `read_earlier`, and compare them with `require_same`. Results that are only
ever reused, never continued, lie in folders that `digest` names after such values.
"""

import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from scsi_jax.errors import InputError

FORMAT_VERSION = 4
ANOTHER = "Give another --workdir (workdir= in Python)"

_OR_THE_SAME = f"{ANOTHER}, or the same data and settings to resume it"
_CHECKSUM = "checksum"
# Values that would mean nothing in a message, and what a difference in each means.
_OPAQUE = {
    "fingerprint": "on other data",
    "blur": "with another blur",
}


def as_json(value: Any) -> Any:
    """What a value is once it has been saved and read again."""
    return json.loads(json.dumps(value, default=lambda values: values.tolist()))


def digest(*parts: Any) -> str:
    """A short hash of plain values, for the name of a file."""
    return hashlib.sha256(json.dumps(as_json(parts), sort_keys=True).encode()).hexdigest()[:8]


def require_readable(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade scsi-jax."
        )


def sealed(content: Mapping[str, Any]) -> dict[str, Any]:
    """The content with a checksum, by which `read_sealed` finds damage."""
    plain = {key: value for key, value in as_json(content).items() if key != _CHECKSUM}
    return plain | {_CHECKSUM: zlib.crc32(json.dumps(plain).encode())}


def read_sealed(file: Path, *keys: str, remedy: str = ANOTHER) -> dict[str, Any]:
    """A JSON file of ours, which must have these keys. Earlier releases wrote no checksum."""
    try:
        content = json.loads(file.read_bytes())
        require_readable(content.get("format_version", FORMAT_VERSION), file)
        content |= {key: content[key] for key in keys}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise damaged(file, remedy) from error
    checksum = sealed(content)[_CHECKSUM]
    if content.pop(_CHECKSUM, checksum) != checksum:
        raise InputError(
            f"{file} is damaged, or was edited. Copy it again. If you meant to edit it, remove "
            f'its key "{_CHECKSUM}" too.'
        )
    return content


def damaged(file: Path, remedy: str = ANOTHER) -> InputError:
    return InputError(f"{file} is damaged or was not written by scsi-jax. {remedy}.")


def read_earlier(
    file: Path, *keys: str, in_the_way: Iterable[Path], remedy: str = ANOTHER
) -> dict[str, Any] | None:
    """The file in which an earlier start described its run, or ``None`` in a free folder.

    Args:
        file: Where a run of this kind describes itself.
        keys: Those that it must have.
        in_the_way: Paths that must not exist unless the file does.
        remedy: What to do about a folder that is taken.
    """
    if file.parent.is_file():
        raise InputError(f"{file.parent} is a file, not a folder. {remedy}.")
    if file.is_file():
        return read_sealed(file, *keys, remedy=remedy)
    if taken := [path.name for path in (file, *in_the_way) if path.exists()]:
        raise InputError(
            f"{file.parent} holds another run or other files, such as {taken[0]}. {remedy}."
        )
    return None


def another_run(folder: Path, difference: str, remedy: str = _OR_THE_SAME) -> InputError:
    """The refusal of a folder, where ``difference`` says how its run is another."""
    return InputError(f"{folder} holds another run: {difference}. {remedy}.")


def require_same(
    folder: Path, old: Mapping[str, Any], new: Mapping[str, Any], remedy: str = _OR_THE_SAME
) -> None:
    """Refuse to resume with any of the ``new`` values changed. ``None`` stands for a default."""
    for key, value in as_json(new).items():
        if value == (found := as_json(old.get(key))):
            continue
        if key in _OPAQUE:
            raise another_run(folder, f"one {_OPAQUE[key]}", remedy)
        was, wanted = ("left to the default" if v is None else repr(v) for v in (found, value))
        raise another_run(folder, f"its {key} is {was}, not {wanted}", remedy)
