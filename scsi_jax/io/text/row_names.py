"""Row names with spaces and no quotes, as R writes them with ``quote = FALSE`` or prints them."""

import re
from collections.abc import Sequence

from scsi_jax.io.columns.parsing import is_missing, is_number
from scsi_jax.io.text.dialect import Row

_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")


def named_columns(sample: Sequence[Row]) -> int:
    """How many columns the first row names, if such row names stand before them. Otherwise 0."""
    rows = [row for row in sample if not row.text.startswith("#")]
    if len(rows) < 3 or any(map(is_number, rows[0].cells)) or any('"' in r.text for r in rows):
        return 0
    count, rows = len(rows[0].cells), rows[1:]
    labels = [tuple(row.cells[:-count]) for row in rows]
    lengths = set(map(len, labels))
    if 0 in lengths or lengths == {1} or len(set(labels)) < len(labels):
        return 0
    if any(len(joined(row, count).cells) != count + 1 for row in rows):
        return 0
    columns = zip(*(row.cells[-count:] for row in rows), strict=True)
    kinds = [{is_number(cell) for cell in cells if not is_missing(cell)} for cells in columns]
    # "a 1" above "b 4" may as well be a label and a count, under a title.
    may_be_values = (
        len(lengths) == 1
        and len({label[0] for label in labels}) > 1
        and all(is_number(label[-1]) for label in labels)
    )
    return count if {True} in kinds and {True, False} not in kinds and not may_be_values else 0


def joined(row: Row, count: int) -> Row:
    """With all but the last ``count`` cells as one, unless a measurement is among them."""
    label = row.cells[:-count]
    if len(label) < 2 or row.text[:1] == "#" or is_number(label[0]):
        return row
    if any(map(_FRACTION.fullmatch, label)):
        return row
    return row._replace(cells=[" ".join(label), *row.cells[-count:]])
