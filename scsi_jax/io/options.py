"""The options that every reader takes, and how messages name them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from scsi_jax.errors import InputError

_ANSWERS = {"true": "yes", "1": "yes", "false": "no", "0": "no"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. An empty field is detected.

    Attributes:
        key: The array, dataset, HDU, sheet or table to read, where a file holds several.
        columns: The columns that hold values, by name or by position from 1. ``*`` is all.
        id_columns: The columns that only label a row. They are copied to the output.
        missing: The numbers or words that mean "no value", as in ``-999,99`` or ``mag=99``.
        header: Whether a text table has a row of names: ``yes``, ``no``, or where, as ``line 3``.
        delimiter: One character, or ``comma``, ``semicolon``, ``tab`` or ``space``.
        decimal: The decimal mark: ``.`` or ``,``, also spelt ``point`` or ``comma``.
        encoding: The name of a text encoding, such as ``cp1251``.
    """

    key: str = ""
    columns: str | Sequence[str] = ""
    id_columns: str | Sequence[str] = ""
    missing: Any = ""
    header: str = ""
    delimiter: str = ""
    decimal: str = ""
    encoding: str = ""

    def answer(self, name: str) -> str:
        """``yes``, ``no``, or nothing if the option is not set."""
        given = getattr(self, name)
        answer = _ANSWERS.get(given.lower(), given.lower())
        if answer not in ("", "yes", "no"):
            raise InputError(f"{setting(name)} is {given!r}. Give yes or no, or such as line 3.")
        return answer

    def header_line(self) -> int:
        """The line that holds the names, or 0 if none was given."""
        found = re.fullmatch(r"(?:line|row)[ _:]?(\d{1,9})", self.header.lower())
        return int(found[1]) if found else 0

    def markers(self) -> dict[str, list[str]]:
        """What stands for a missing value, by column. The key ``""`` is for every column."""
        given, found = self.missing, dict[str, list[str]]()
        if isinstance(given, str):
            for word in words(given):
                name, _, marker = word.rpartition("=")
                found.setdefault(name.strip(), []).append(marker.strip())
            return found
        for name, markers in (given if isinstance(given, Mapping) else {"": given}).items():
            several = isinstance(markers, Iterable) and not isinstance(markers, str)
            for marker in markers if several else [markers]:
                if isinstance(marker, bool) or not isinstance(marker, Real | str):
                    raise InputError(
                        f"{setting('missing')} is {given!r}. Give a number or a word, a list of "
                        "them, or a dict of them by column."
                    )
                found.setdefault(str(name), []).append(str(marker))
        return found


DETECT = ReadOptions()


def words(given: str | Sequence[str]) -> list[str]:
    """The items of a list, or of a string with commas between them."""
    if isinstance(given, str):
        return [word for word in map(str.strip, given.split(",")) if word]
    return list(given)


def setting(name: str) -> str:
    """A field of :class:`ReadOptions`, as a message names it."""
    return f"{name} (in scsi.read, --{name} or data.{name})"


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a message, cut short where they are many."""
    items = [str(name)[:80] or '""' for name in names]
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if items[most:] else "")
