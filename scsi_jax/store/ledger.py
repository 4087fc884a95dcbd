"""A record of the files that we wrote under names of our choosing. No other is replaced."""

import contextlib
import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from scsi_jax.errors import InputError
from scsi_jax.store import atomic

LEDGER_FILE = ".scsi-written"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


class Ledger:
    """A line with a hash and a name for each file. It is added before the file appears.

    Args:
        folder: Where the record is kept. The files lie in it or below it.
        unrecorded: Patterns for what an earlier release wrote here, which kept no record.
    """

    def __init__(self, folder: Path, unrecorded: Sequence[str] = ()):
        self.folder, self._file, self._unrecorded = folder, folder / LEDGER_FILE, unrecorded

    def _line(self, path: Path, content: Path | None = None) -> str:
        return f"{_digest(content or path)} {path.relative_to(self.folder).as_posix()}"

    def _lines(self) -> list[str]:
        if self._file.is_file():
            return os.fsdecode(self._file.read_bytes()).splitlines()
        found = (path for pattern in self._unrecorded for path in self.folder.glob(pattern))
        return [self._line(path) for path in found if path.is_file()]

    def begin(self) -> None:
        """Start the record, so that nothing that appears later is taken for ours."""
        if not self._file.is_file():
            with atomic.replacing(self._file) as draft:
                draft.write_bytes(os.fsencode("".join(f"{line}\n" for line in self._lines())))

    def owns(self, path: Path) -> bool:
        """Whether it is a file as we wrote it."""
        return path.is_file() and self._line(path) in self._lines()

    def listed(self) -> list[Path]:
        """The files under names that we have written, whatever they hold by now."""
        names = dict.fromkeys(line.partition(" ")[2] for line in self._lines())
        paths = (self.folder / name for name in names if ".." not in Path(name).parts)
        return [path for path in paths if path.is_relative_to(self.folder) and path.is_file()]

    def require_free(self, *paths: Path) -> None:
        for path in paths:
            is_empty = path.is_dir() and not path.suffix and not any(path.iterdir())
            if os.path.lexists(path) and not (is_empty or self.owns(path)):
                raise InputError(
                    f"{path} was not written by scsi-jax, or has changed since, so it is not "
                    "replaced. Move or delete it, and run this again."
                )
            if blocking := [folder for folder in path.parents if folder.is_file()]:
                raise InputError(f"{blocking[0]} is a file, where a folder is needed. Move it.")

    @contextlib.contextmanager
    def replacing(self, path: Path) -> Iterator[Path]:
        """As `atomic.replacing`, but only in place of nothing or of a file as we wrote it."""
        self.require_free(path)
        with atomic.replacing(path) as draft:
            yield draft
            self.begin()
            if draft.is_file() and (line := self._line(path, draft)) not in self._lines():
                atomic.append(self._file, os.fsencode(f"{line}\n"))
