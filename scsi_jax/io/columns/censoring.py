"""Censoring flags: columns that say which values of another column are upper or lower limits."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from scsi_jax.errors import InputError
from scsi_jax.io.columns import parsing
from scsi_jax.io.columns.column import Column, as_numbers, find
from scsi_jax.io.columns.units import LONGEST_NAME

_FLAG_WORD = re.compile(
    r"[ _.]?(is[ _.]?)?((?P<upper>up(per)?[ _.]?lim(it)?s?|(?<![a-z])ul)"
    r"|(?P<lower>lo(w|wer)?[ _.]?lim(it)?s?|(?<![a-z])ll)|lim(it)?|cens(ored)?)([ _.]?flag)?$",
    re.IGNORECASE,
)


def is_flag_name(name: str) -> bool:
    return len(name) < LONGEST_NAME and bool(_FLAG_WORD.search(name))


def apply(fields: list[Column], signal: Collection[int], where: object) -> list[str]:
    """Mark the limits in ``fields``, and give a warning for each flag whose meaning is unclear."""
    names, doubts = [column.name for column in fields], []
    for i, column in enumerate(fields):
        if i in signal or not column.is_flat:
            continue
        if (marks := _signs(column)) is not None:
            owner = _owner_of_signs(i, names)
        elif (truths := _truths(column)).any() and (word := _FLAG_WORD.search(column.name)):
            bare = column.name[: word.start()]
            owners = find(bare, names) if bare else list(signal)
            if len(owners) != 1 or not (word["upper"] or word["lower"]) or truths.min() < 0:
                if not set(owners or signal).isdisjoint(signal):
                    doubts.append(_unclear(column, bare or "flux", where))
                continue
            owner, marks = owners[0], (truths * (-1 if word["upper"] else 1)).astype(np.int8)
        else:
            continue
        if not fields[owner].is_text and fields[owner].is_flat:
            marks = np.where(marks, marks, fields[owner].signs)
            fields[owner] = fields[owner].replace(limits=marks, is_flagged=True)
            fields[i] = column.replace(role="limit", of=names[owner])
    return doubts


def _signs(column: Column) -> np.ndarray | None:
    """-1, 0 and +1 for a column of ``<`` and ``>``."""
    if not column.is_text:
        return None
    cells = [cell.strip() for cell in column.cells[:].tolist()]
    signs = set(cells)
    is_pure = all(
        sign in parsing.LIMIT_SIGNS or sign in "=~≈" or parsing.is_missing(sign) for sign in signs
    )
    if signs.isdisjoint(parsing.LIMIT_SIGNS) or not (is_pure or column.name.startswith("l_")):
        return None
    return np.array([parsing.LIMIT_SIGNS.get(cell, 0) for cell in cells], np.int8)


def _owner_of_signs(i: int, names: list[str]) -> int:
    """VizieR puts the ``<`` of ``flux`` in a column ``l_flux``. Others put it just before."""
    for bare in (names[i].partition("_")[2], names[i].rpartition("_")[0]):
        if bare and (owners := find(bare, names)):
            return owners[0]
    return i + 1 if i + 1 < len(names) else i - 1


def _truths(column: Column) -> np.ndarray:
    """-1, 0 and 1 for a column that is named as a flag and holds only those, or true and false."""
    if is_flag_name(column.name):
        with suppress(InputError):
            cells = np.nan_to_num(np.asarray(as_numbers(column, str).cells[:], float))
            return cells * np.isin(cells, (-1, 0, 1)).all()
    return np.zeros(1)


def _unclear(column: Column, owner: str, where: object) -> str:
    return (
        f"{where}: {column.name} seems to flag limits, but does not say of which column or on "
        f"which side, so all values are used as measurements. To use it, name it as in "
        f"{owner}_upper_limit or {owner}_lower_limit, with 1 for a limit and 0 for none."
    )
