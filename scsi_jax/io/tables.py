"""Which columns of a table are values and which are IDs, whichever its format."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from scsi_jax.errors import InputError
from scsi_jax.io import limits
from scsi_jax.io.dataset import Dataset, Layout, ReadOptions, Rows, listing, setting
from scsi_jax.io.lazy import LazyRows, load_if_small
from scsi_jax.shapes import Shape

_ID_NAME = re.compile(
    r"(?i:(.*[ _.-]|obj|specobj|target|fiber|uu)?ids?|id[ _.-].*|unnamed: 0"
    r"|index|idx|row|key|name|label|sample|date|timestamp|no\.?|nr\.?|#|)|.*[a-z]I[Dd]"
)
_LARGEST_EXACT_INTEGER = 2**53


def is_id_name(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name))


def is_label(name: str, cells: Shaped[np.ndarray, " k"]) -> bool:
    """Whether a column labels its rows: text, or whole numbers that look like IDs."""
    if cells.dtype.kind not in "iuf" or name.lower() == "id":
        return True
    numbers = cells[np.isfinite(cells)]
    if not numbers.size or np.any(numbers != np.round(numbers)):
        return False
    counts_rows = len(numbers) >= 10 and numbers[0] in (0, 1) and np.all(np.diff(numbers) == 1)
    is_too_long = cells.dtype.kind != "f" and numbers.max() > _LARGEST_EXACT_INTEGER
    return bool(is_id_name(name) or counts_rows or is_too_long)


def choose_values(
    names: Sequence[str], text: set[int], labels: set[int], path: Path, options: ReadOptions
) -> list[int]:
    """The positions of the value columns, given those of ``text`` and of likely ``labels``."""
    ids = _find(options.id_columns, names, path, "id_columns")
    chosen = _find(options.columns, names, path, "columns")
    if both := ids & chosen:
        raise InputError(
            f"{path}: {listing(names[i] for i in both)} is in both {setting('columns')} and "
            f"{setting('id_columns')}. Take it out of one."
        )
    chosen = chosen or set(range(len(names))) - text - (ids or labels)
    if not chosen:
        raise InputError(
            f"{path} has no column of measurements: {listing(names)} hold text or IDs. "
            f"Name the values in {setting('columns')}."
        )
    return sorted(chosen)


def _find(wanted: str, names: Sequence[str], path: Path, option: str) -> set[int]:
    found = set()
    for word in filter(None, map(str.strip, wanted.split(","))):
        matches = [i for i, name in enumerate(names) if name == word]
        matches = matches or [i for i, name in enumerate(names) if name.lower() == word.lower()]
        if not matches and word.isdecimal() and 1 <= int(word) <= len(names):
            matches = [int(word) - 1]
        if not matches:
            raise InputError(
                f"{path} has no column {word}. In {setting(option)}, choose from: "
                f"{listing(names, 20)}."
            )
        found.update(matches)
    return found


def id_notes(layout: Layout, path: Path, options: ReadOptions) -> list[str]:
    if not layout.ids or options.columns:
        return []
    return [
        f"{path}: the values are in {listing(layout.value_names)}. Copied to the output as IDs: "
        f"{listing(layout.names[i] for i in layout.ids)}. To change that, set {setting('columns')}."
    ]


def as_cells(column: Shaped[np.ndarray, " n"]) -> Shaped[np.ndarray, " n"]:
    """An ID column in memory, as native numbers or as text."""
    column = np.asarray(column)
    if column.dtype.kind in "biuf":
        return column.astype(column.dtype.newbyteorder("="))
    return np.array(
        [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in column]
    )


def from_columns(columns: Mapping[str, Rows], path: Path, options: ReadOptions) -> Dataset:
    """A table with typed columns. A column of arrays, such as spectra, is taken before others."""
    names, data = list(columns), list(columns.values())
    limits.check_shape((len(data[0]) if data else 0, len(data)), path)
    text = {i for i, column in enumerate(data) if column.dtype.kind not in "iuf"}
    scalars = {i for i, column in enumerate(data) if len(column.shape) == 1}
    if set(range(len(data))) - text - scalars:
        labels = scalars
    else:
        labels = {i for i in scalars if is_label(names[i], data[i][:1000])}
    chosen = choose_values(names, text, labels, path, options)
    if wrong := [names[i] for i in chosen if data[i].dtype.kind not in "biuf"]:
        raise InputError(
            f"{path}: {listing(wrong)} does not hold numbers. Take it out of {setting('columns')}."
        )
    if len(chosen) > 1 and not scalars.issuperset(chosen):
        found = listing(f"{names[i]} {data[i].shape[1:]}" for i in chosen)
        raise InputError(
            f"{path} has columns of arrays. Set {setting('columns')} to one of: {found}."
        )

    shape = (len(data[0]), *(data[chosen[0]].shape[1:] or (len(chosen),)))
    limits.check_shape(shape, path)
    values = LazyRows(
        shape,
        np.dtype(float),
        lambda rows: np.stack([data[i][rows] for i in chosen], -1).reshape(-1, *shape[1:]),
    )
    kept = sorted(scalars.union(chosen))
    id_bytes = sum(shape[0] * data[i].dtype.itemsize for i in scalars.difference(chosen))
    limits.check_bytes(id_bytes, limits.LOADED_BYTES, path)
    ids = {at: as_cells(data[i][:]) for at, i in enumerate(kept) if i not in chosen}
    layout = Layout(tuple(names[i] for i in kept), ids)
    notes = tuple(id_notes(layout, path, options))
    return Dataset(load_if_small(values), path, layout=layout, notes=notes)


def layout_for(shape: Shape, like: Dataset | None) -> Layout | None:
    """The columns for results: the input's IDs if the rows match, its names if the examples do."""
    if like is None:
        return None
    layout = like.layout
    if layout is None:
        if not like.files:
            return None
        layout = Layout(("file", "value"), {0: np.array(like.files)})
    if shape[0] != len(like.values):
        layout = Layout(layout.value_names, {}, layout.has_header)
    if shape[1:] != like.values.shape[1:]:
        names = (*(layout.names[i] for i in layout.ids), "value")
        layout = Layout(names, dict(enumerate(layout.ids.values())), layout.has_header)
    return layout


def with_ids(batches: Iterable[np.ndarray], layout: Layout) -> Iterator[list[np.ndarray]]:
    """Each batch as one array for each of the layout's names."""
    start, count = 0, len(layout.value_names)
    for batch in batches:
        rows = slice(start, start + len(batch))
        values = iter(batch.T if batch.shape[1:] == (count,) else [batch])
        yield [
            layout.ids[i][rows] if i in layout.ids else next(values)
            for i in range(len(layout.names))
        ]
        start = rows.stop


def distinct_names(names: Iterable[str]) -> list[str]:
    """For formats in which a name can be neither empty nor repeated."""
    result: dict[str, None] = {}
    for name in names:
        name = name or "index"
        while name in result:
            name += "_"
        result[name] = None
    return list(result)
