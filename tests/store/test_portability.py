"""Nothing that Windows, macOS or a network drive lacks. None of them runs these tests."""

import errno
import io
import re
import shutil
import sys
from pathlib import Path, PureWindowsPath

import filelock
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scsi_jax import main
from scsi_jax.choosing.search import folder_name
from scsi_jax.runs.evaluation import _output_name
from scsi_jax.store import atomic, workdir
from scsi_jax.store.names import portable

SOURCES = {f: f.read_text("utf-8") for f in Path(main.__file__).parent.rglob("*.py")}
ONLY_POSIX = (
    r"import (fcntl|resource|pwd|grp|termios)\b",
    r"os\.(fork|getuid|killpg|setsid|statvfs|uname|symlink|link|pread|O_DIRECTORY)\b",
    r"signal\.(alarm|SIG(KILL|HUP|ALRM|USR\d|PIPE|QUIT))\b",
    r"get_context\((?!\"spawn\")|multiprocessing\.(Pool|Process)\(|NamedTemporaryFile",
    r"\.read_text\(\)",  # Windows would not read it as UTF-8.
)


def is_allowed(name):
    stem = name.partition(".")[0].upper()
    is_device = stem in ("CON", "PRN", "AUX", "NUL") or re.fullmatch(r"(COM|LPT)\d", stem)
    has_bad = any(letter in '<>:"/\\|?*' or letter < " " for letter in name)
    return not (is_device or has_bad or name.endswith((".", " ")))


@pytest.mark.parametrize("pattern", ONLY_POSIX)
def test_the_package_uses_nothing_of_posix_alone(pattern):
    assert not [file.name for file, text in SOURCES.items() if re.search(pattern, text)]


@given(st.text('ab:*?. "', min_size=1) | st.sampled_from(["aux", "NUL.txt", "com1"]))
def test_any_name_becomes_one_that_windows_allows(name):
    assert is_allowed(portable(name))
    assert (portable(name) == name) == is_allowed(name)


def test_folders_that_are_named_after_a_users_words():
    names = [_output_name({"channel.simulator": f"mine.py{s}blur"}) for s in ":_"]
    names += [_output_name({"channel.subsampling": "4:2:0"}), *map(folder_name, ("aux", "A", "a"))]
    assert all(map(is_allowed, names))
    assert len({name.lower() for name in names}) == len(names)


def test_a_drives_colon_is_no_size():
    path = str(PureWindowsPath("C:/runs/mine.py"))
    assert workdir.split_name(path) == (path, "")
    assert workdir.split_name(f"{path}:small") == (path, "small")


@pytest.mark.parametrize("error", [OSError(errno.ENOLCK, "No locks"), NotImplementedError()])
def test_a_disk_without_locks_or_modes_can_be_worked_on(error, tmp_path, monkeypatch):
    def refuse(error):
        raise error

    monkeypatch.setattr(filelock.FileLock, "acquire", lambda _: refuse(error))
    monkeypatch.setattr(shutil, "copymode", lambda *_: refuse(PermissionError()))
    (file := tmp_path / "file").write_text("old")
    with (
        pytest.warns(UserWarning, match="has no locks"),
        workdir.locked(tmp_path),
        atomic.replacing(file) as draft,
    ):
        draft.write_text("new")
    assert file.read_text() == "new"


def test_output_that_windows_cannot_encode_does_not_stop_a_command(monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    monkeypatch.setattr(main, "_run", lambda *_, **__: print("χ²", flush=True))
    assert main.main([]) == 0
    assert out.buffer.getvalue().startswith(b"\\u03c7")
