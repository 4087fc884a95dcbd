"""The options that every reader takes, and how messages name them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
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
        labels: ``yes`` takes words, truths and categoricals for values, and numbers their labels.
    """

    key: str = ""
    columns: str | Sequence[str] = ""
    id_columns: str | Sequence[str] = ""
    missing: Any = ""
    header: str = ""
    delimiter: str = ""
    decimal: str = ""
    encoding: str = ""
    labels: str = ""

    @classmethod
    def from_keywords(cls, **given: Any) -> "ReadOptions":
        """From the arguments of `scsi_jax.read`, which may be ``None``, numbers or lists."""
        known = [field.name for field in fields(cls)]
        if unknown := given.keys() - set(known):
            raise InputError(
                f"There is no option {listing(unknown)}. Choose from: {listing(known)}."
            )
        options = {name: value for name, value in given.items() if value is not None}
        for name in options.keys() - {"missing"}:
            is_list = name.endswith("columns") and _is_several(options[name])
            options[name] = tuple(map(str, options[name])) if is_list else str(options[name])
        return cls(**options)

    @property
    def reads_labels(self) -> bool:
        answer = _ANSWERS.get(self.labels.lower(), self.labels.lower())
        if answer not in ("", "yes", "no"):
            raise InputError(f"{setting('labels')} is {answer!r}. Give yes or no.")
        return answer == "yes"

    def header_choice(self) -> tuple[str, int]:
        """``yes``, ``no`` or nothing, and the line that holds the names, or 0 if none was given."""
        answer = _ANSWERS.get(self.header.lower(), self.header.lower())
        if found := re.fullmatch(r"(?:line|row)[ _:]?0*([1-9]\d{0,8})", answer):
            return "yes", int(found[1])
        if answer not in ("", "yes", "no"):
            raise InputError(
                f"{setting('header')} is {answer!r}. Give yes or no, or such as line 3."
            )
        return answer, 0

    def markers(self) -> dict[str, list[str]]:
        """What stands for a missing value, by column. The key ``""`` is for every column."""
        given, found = self.missing, dict[str, list[str]]()
        if isinstance(given, str):
            for word in words(given):
                name, _, marker = word.rpartition("=")
                found.setdefault(name.strip(), []).append(marker.strip())
            return found
        for name, markers in (given if isinstance(given, Mapping) else {"": given}).items():
            for marker in markers if _is_several(markers) else [markers]:
                if isinstance(marker, bool) or not isinstance(marker, Real | str):
                    raise InputError(
                        f"{setting('missing')} is {given!r}. Give a number or a word, a list of "
                        "them, or a dict of them by column."
                    )
                found.setdefault(str(name), []).append(str(marker))
        return found


DETECT = ReadOptions()


def _is_several(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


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


def choose_part(
    parts: Mapping[int, tuple[str, object]], key: str, kind: str, path: object, notes: list[str]
) -> int:
    """The first HDU, series or table whose number or name is ``key``, if that is given.

    Args:
        parts: The name of each and what else tells it apart, by its number.
        notes: Gets a sentence if another could have been meant.
    """
    found = listing(" ".join(f"{i} {name} {about}".split()) for i, (name, about) in parts.items())
    matches = [i for i, (name, _) in parts.items() if key.lower() in ("", str(i), name.lower())]
    if not matches:
        raise InputError(
            f"{path} has no {kind} {key} with data. Set {setting('key')} to one of: {found}."
        )
    if matches[1:]:
        notes.append(
            f"{path}: read {kind} {matches[0]} of {found}. For another, set {setting('key')}."
        )
    return matches[0]
