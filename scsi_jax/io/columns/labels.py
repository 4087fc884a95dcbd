"""Columns of labels, such as answers in words, as whole numbers and back."""

import unicodedata
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float, Shaped

from scsi_jax.errors import InputError
from scsi_jax.io.columns import parsing, roles
from scsi_jax.io.columns.column import Column, Labels
from scsi_jax.io.options import ReadOptions, listing, setting

MOST_CATEGORIES = 100  # Every value of an example is given as many as its largest column has.


def too_many(where: str, count: int) -> InputError:
    return InputError(
        f"There are {count:,} categories in {where}, and {MOST_CATEGORIES} is the most. Merge the "
        f"rare ones, or take the column as real. If it holds IDs, name it in "
        f"{setting('id_columns')}."
    )


def numbered(
    cells: Shaped[np.ndarray, "..."], missing: Collection[str] = (), order: Labels | None = None
) -> tuple[Float[np.ndarray, "..."], Labels]:
    """The place of each cell among the labels, or NaN if it is missing, and the labels.

    Args:
        missing: The cells that stand for no answer, beside empty ones and NaN.
        order: The labels, if they are known. By default they are those found, sorted.
    """
    found, places = np.unique(cells, return_inverse=True)
    items = [item.strip() if isinstance(item, str) else item for item in found.tolist()]
    known = sorted({item for item in items if item == item}) if order is None else order
    labels = tuple(item for item in known if item != "" and str(item) not in missing)
    codes = {label: code for code, label in enumerate(labels)}
    return np.array([codes.get(item, np.nan) for item in items], float)[places], labels


def legend(labels: Labels) -> str:
    """Each code with its label.

    Examples:
        >>> legend(("lots", "none", "some"))
        '0=lots, 1=none, 2=some'
    """
    return listing(f"{code}={label}" for code, label in enumerate(labels))


def about_spellings(column: Column, source: Path | str) -> list[str]:
    """A warning for labels that differ only in case, in Unicode's form or by a final stop."""
    spellings: dict[str, list[str]] = {}
    for label in column.labels or ():
        if isinstance(label, str):
            plain = unicodedata.normalize("NFKC", label).casefold().removesuffix(".")
            spellings.setdefault(plain, []).append(ascii(label))
    return [
        f"{source}, column {column.name}: {listing(alike)} are taken as separate categories. If "
        "they mean the same, spell them alike."
        for alike in spellings.values()
        if len(alike) > 1
    ][:1]


def decoded(codes: np.ndarray, labels: Labels | None) -> np.ndarray:
    """The label for each code, and empty text or NaN for a missing one. No labels, no change."""
    if labels is None:
        return codes
    is_missing = np.isnan(codes)
    cells = np.array(labels or [""])[np.where(is_missing, 0, codes).astype(int)]
    blank = "" if cells.dtype.kind == "U" else np.nan
    return np.where(is_missing, blank, cells) if is_missing.any() else cells


def decoded_examples(codes: np.ndarray, labels: Sequence[Labels | None]) -> np.ndarray:
    """By one entry for all values, or one for each column. Text beside numbers gives objects."""
    if len(set(labels)) == 1:
        return decoded(codes, labels[0])
    columns = [decoded(codes[..., j], own) for j, own in enumerate(labels)]
    are_text = {column.dtype.kind == "U" for column in columns}
    return np.stack(columns, axis=-1, dtype=object if len(are_text) > 1 else None)


def as_results(
    column: Column, values: np.ndarray, labels: Sequence[Labels | None] | None, j: int
) -> Column:
    """The signal's column ``j`` with these results, which are codes if there are ``labels``."""
    own = labels[j % len(labels)] if labels else column.labels
    cells = decoded(values, own)
    return column.replace(cells=cells, is_whole=False, labels=None, order=own)


def with_labels_numbered(
    columns: Sequence[Column], words: Collection[int], source: Path | str, options: ReadOptions
) -> list[Column]:
    """The columns, with codes in those that hold labels, if the options ask for that.

    Args:
        words: The positions of the columns whose text spells no numbers, and may be labels.
    """
    found = list(columns)
    if not options.reads_labels:
        return found
    names = [column.name for column in columns]
    ids = roles.positions(options.id_columns, names, source, "id_columns")
    markers = roles.markers_by_column(names, source, options)
    for i, column in enumerate(columns):
        is_labelled = i in words or column.order or column.cells.dtype == bool
        if not (is_labelled and column.is_flat) or column.labels or i in ids:
            continue
        cells, missing = np.asarray(column.cells[:]), set(markers[i])
        if isinstance(source, Path) and column.is_text:  # "None" is a common answer.
            missing |= {
                c for c in np.unique(cells) if parsing.is_missing(c) and c.lower() != "none"
            }
        codes, labels = numbered(cells, missing, column.order)
        is_suspect = roles.is_id_name(column.name) or len(labels) > MOST_CATEGORIES
        if not (is_suspect and 2 * len(labels) > len(cells)):
            found[i] = found[i].replace(cells=codes, labels=labels, role="other")
    return found
