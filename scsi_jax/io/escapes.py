"""Text that a file could not hold as it is, or that a spreadsheet would run."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from scsi_jax.errors import warn
from scsi_jax.io.columns.column import as_cells
from scsi_jax.io.options import listing
from scsi_jax.io.table import Table

# What a kind of file cannot hold. Surrogates come from the names of files that are not UTF-8.
NOT_IN_BINARY = re.compile(r"[\0\ud800-\udfff]")
NOT_IN_XML = re.compile(r"[\0-\x08\v-\x1f\ud800-\udfff\ufffe\uffff]")
NOT_IN_A_LINE = re.compile(r"[\0-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
# A reader must be able to tell a cell of several lines from rows after an unclosed quote.
NOT_IN_CSV = re.compile(r"[\0\x1a\x1f\ud800-\udfff]|[\r\n](?=[#%]|(?=.*[,;\t|]).*\d)")
NOT_IN_ECSV = re.compile(rf"\A#\Z|{NOT_IN_A_LINE.pattern}")  # or its row would be a comment

# An apostrophe that is there already gets another, so that the reader can take one off.
_GUARDED = re.compile(r"'*([\t\r]|\s*([-+=@－＋＝＠].|#([ #]|$)))", re.DOTALL)
_NUMBER = re.compile(r"[-+]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def guarded(cell: str) -> str:
    """An apostrophe stops a spreadsheet from running the cell, and us from skipping it."""
    return f"'{cell}" if _GUARDED.match(cell) and not _NUMBER.fullmatch(cell) else cell


def unguarded(cell: str) -> str:
    """The inverse of `guarded`."""
    return cell[1:] if cell[:1] == "'" and guarded(cell[1:]) == cell else cell


def _escape(match: re.Match[str]) -> str:
    return r"\x23" if match[0] == "#" else match[0].encode("unicode_escape").decode()


def spelt_out(table: Table, forbidden: re.Pattern[str], path: Path) -> Table:
    r"""With escapes such as ``\x07`` for these characters, so that IDs stay distinct."""
    changed: list[str] = []

    def spell(text: str) -> str:
        found = forbidden.sub(_escape, text)
        if found != text:
            changed.append(found[:40])
        return found

    fields = []
    for column in table.fields:
        cells = column.cells
        if column.is_text:
            cells = as_cells(cells[:])
            if any(map(forbidden.search, words := cells.ravel().tolist())):
                cells = np.reshape([spell(word) for word in words], cells.shape)
        fields.append(column.replace(name=spell(column.name), unit=spell(column.unit), cells=cells))
    units, files = table.units and tuple(map(spell, table.units)), tuple(map(spell, table.files))
    if not changed:
        return table
    warn(
        f"{path} cannot hold some characters, so they were spelt out, as in: {listing(changed, 3)}."
    )
    return dataclasses.replace(table, fields=tuple(fields), units=units, files=files)
