"""What every reader returns: the examples, and all that is needed to give results like them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Int8

from scsi_jax.arrays import as_numeric
from scsi_jax.errors import InputError
from scsi_jax.io import stacks
from scsi_jax.io.annotations import Annotations
from scsi_jax.io.columns import error_bars
from scsi_jax.io.columns.column import Column, Labels, as_numbers, find, find_each, stack, taken
from scsi_jax.io.columns.labels import as_results, decoded
from scsi_jax.io.columns.units import factor
from scsi_jax.io.lazy import Rows, column_of, mapped, select
from scsi_jax.io.options import listing, setting
from scsi_jax.io.voxels import VoxelSize
from scsi_jax.spaces.shapes import Shape, is_small

ErrorBars = Float[np.ndarray, "n d"] | dict[str, np.ndarray]


class _Match(NamedTuple):
    """The matched values are ``table.values[:, order] * scale``."""

    table: "Table"
    order: list[int] | None
    scale: Float[np.ndarray, " d"]


class _View(NamedTuple):
    """The values are those of ``table`` reshaped, or else with its channels taken apart."""

    table: "Table"
    is_planes: bool = False

    def undo(self, batches: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
        regroup = stacks.from_planes if self.is_planes else stacks.regrouped
        return regroup(batches, self.table.shape)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Examples with their names, units and other columns, as `read` returns them.

    ``np.asarray(table)`` is the signal. ``table["z"]`` is any one column, ``table[["g", "r"]]``
    is the table with that signal, and ``table[:100]`` is some of its rows.

    Attributes:
        values: The signal, with examples along the first axis. NaN marks a missing value. Those
            of a large file stay on disk until they are indexed.
        source: The file or folder, or a name for an object in memory.
        notes: Sentences that say what was assumed, and how to change it.
        units: One for each of `columns`, or one for all the values, or ``None``.
    """

    values: Rows
    source: Path | str
    notes: tuple[str, ...] = ()
    units: tuple[str, ...] | None = None

    fields: tuple[Column, ...] = ()  # every column, in the source's order
    signal: tuple[int, ...] = ()  # the positions in fields of the values' columns
    has_header: bool = True
    has_unit_row: bool = False  # under the names of a text table or a sheet
    doubts: tuple[str, ...] = ()  # the assumptions that deserve a warning
    latents: Int[np.ndarray, " n"] | None = None  # the quality of each JPEG
    subsampling: str | None = None  # of the colours of most JPEGs, as channels.jpeg takes it
    lines: Int[np.ndarray, " n"] | None = None  # of each example in a text file
    rows: Int[np.ndarray, " n"] | None = None  # of each example in the source, if some were taken
    files: tuple[str, ...] = ()  # of each example in a folder
    key: str = ""  # the name of the array inside the file
    bits: int = 8  # the depth of image files
    is_flat: bool = False  # the stored array has one axis, which became one column
    rebuild: Callable[["Table"], Any] | None = None  # to the kind of object that was given
    match: _Match | None = None
    divisor: float | None = None  # the full scale, where the type of the values does not tell it
    stack: stacks.Stack | None = None  # how a file of images stores the values
    view: _View | None = None
    by_page: Callable[[], "Table"] | None = None  # reads a TIFF again, without its axes
    is_white_zero: bool = False  # the TIFF images are shown darker where their values are higher
    annotations: Annotations | None = None  # of a matrix, whose columns are the fields with an `at`
    labels: tuple[Labels | None, ...] | None = None  # that all values, or each column's, stand for

    @property
    def shape(self) -> Shape:
        return tuple(self.values.shape)

    @property
    def full_scale(self) -> float:
        """What turns the library's reading of the values into the source's counts, as a factor.

        It is 255 for ``uint8`` images, 65535 for 16-bit PNG and TIFF files, and otherwise 1.
        """
        return float(self.divisor or (255 if self.values.dtype == np.uint8 else 1))

    @property
    def is_stack(self) -> bool:
        """Whether it is all the images of a file such as a TIFF, whose metadata `write` keeps."""
        return self.stack is not None

    @property
    def voxel_sizes(self) -> dict[str, VoxelSize]:
        """The ``(size, unit)`` along each of ``T``, ``Z``, ``Y`` and ``X`` that the file states."""
        return dict(self.stack.voxel_sizes) if self.stack else {}

    def as_frames(self) -> "Table":
        """This table with values of shape ``(frames, H, W, C)``. Nothing is read or copied.

        ``(H, W)`` and ``(H, W, C)`` with up to 4 channels become one frame, and ``(N, H, W)``
        becomes ``N``. The further axes of a FITS image are flattened into the first. A table
        with named columns, or whose images would be under 8 pixels high or wide, stays as it is.
        Results that are written like it get the former shape.
        """
        has_columns = self.fields and len(self.shape) == 2
        if self.view or (len(self.shape) == 4 and not self.stack) or has_columns:
            return self
        shape = (self.stack or stacks.of_array(self.shape)).frames
        if shape == self.shape or is_small(shape[1:]):
            return self
        bits = self.bits if self.full_scale > 1 else 32
        frames = _viewed(self, _View(dataclasses.replace(self, bits=bits)), shape[0])
        notes = tuple(note for note in self.notes if stacks.ROWS_NOTE not in note)
        return dataclasses.replace(frames, values=stacks.reshaped(self.values, shape), notes=notes)

    def planes(self) -> "Table":
        """`as_frames` with each channel as a grey frame: those of the first frame, and so on.

        Results that are written like it get their channels back.
        """
        frames = self.as_frames()
        if len(frames.shape) != 4 or frames.shape[-1] == 1:
            return frames
        values = stacks.as_planes(frames.values)
        return dataclasses.replace(_viewed(frames, _View(frames, True), len(values)), values=values)

    def pages(self) -> "Table":
        """A TIFF file with each page as one example, whatever its metadata says about channels."""
        return self.by_page() if self.by_page else self

    def unscaled(self) -> "Table":
        """This table with a `full_scale` of 1, so that results are written like it as they are."""
        return dataclasses.replace(
            self,
            divisor=1,
            stack=self.stack and self.stack._replace(is_in_counts=False),
            match=self.match and self.match._replace(table=self.match.table.unscaled()),
            view=self.view and self.view._replace(table=self.view.table.unscaled()),
        )

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the signal's columns, where the source gives them."""
        return self._labels() if self.has_header else None

    @property
    def errors(self) -> ErrorBars:
        """The error bars, such as ``flux_err``, as ``known=`` of `channels.error_bars` takes them.

        They are in the order and the units of the signal: an array of standard deviations, or a
        dict if there is more to say. It has ``minus`` and ``plus`` in place of ``std`` where a
        column has two bars, and ``limit`` where a value is one.
        """
        if not self.signal:
            raise InputError(f"{self.source} has no named columns, so none holds error bars.")
        bars = [column for column in self.fields if column.role == "error"]
        pairs = []
        for owner in self._measured:
            own = [as_numbers(bar, self.locate) for bar in bars if bar.of == owner.name]
            pairs.append(error_bars.pair(own, owner, self.source))
        minus, plus = zip(*pairs, strict=True)
        return self._errors(minus, None if minus == plus else plus)

    def errors_in(self, names: Sequence[str], plus: Sequence[str] | None = None) -> ErrorBars:
        """`errors` from the columns that are named, one for each of the signal's.

        Args:
            names: They may also be two for each, the lower and then the upper. One that is known
                by its name, as ``flux_err_hi`` is, takes its own place wherever it stands.
            plus: The columns of the bars above the values, if ``names`` are those below.
        """
        minus, upper = self._bars(names), None if plus is None else self._bars(plus)
        if upper is None and len(minus) == 2 * len(self.signal):
            pairs = zip(minus[::2], minus[1::2], self._measured, strict=True)
            sides = [error_bars.lower_and_upper([a, b], owner) or (a, b) for a, b, owner in pairs]
            minus, upper = zip(*sides, strict=True)
        return self._errors(minus, upper)

    def _bars(self, names: Sequence[str]) -> Sequence[Column]:
        """In the order of the signal, if they are known as its error bars, as many for each."""
        bars = [as_numbers(self.fields[i], self.locate) for i in self._positions(names)]
        groups = [[bar for bar in bars if bar.of == owner.name] for owner in self._measured]
        is_even = {len(group) * len(groups) for group in groups} == {len(bars)}
        return [bar for group in groups for bar in group] if is_even else bars

    def _errors(self, minus: Sequence[Column], plus: Sequence[Column] | None) -> ErrorBars:
        found = {"std": error_bars.deviations(minus, self._measured, self.units, self.source)}
        if plus is not None:  # Some catalogues give the lower bar its sign.
            above = error_bars.deviations(plus, self._measured, self.units, self.source)
            found = {"minus": np.abs(found["std"]), "plus": above}
        if self.has_limits:
            found["limit"] = self.limits
        return found if len(found) > 1 else found["std"]

    def without(self, names: Sequence[str]) -> "Table":
        """This table with these columns, such as covariates or weights, out of its signal."""
        dropped = set(self._positions(names))
        if not dropped:
            return self
        if dropped.issuperset(self.signal):
            raise InputError(f"{self.source} has no column of measurements but {listing(names)}.")
        table = _with_signal(self, [i for i in self.signal if i not in dropped])
        fields = (
            c.replace(role="fact") if i in dropped and c.role == "other" else c
            for i, c in enumerate(table.fields)
        )
        return dataclasses.replace(table, fields=tuple(fields))

    @property
    def has_limits(self) -> bool:
        return any(column.limits is not None and column.limits.any() for column in self._measured)

    @property
    def limits(self) -> Int8[np.ndarray, "n d"]:
        """-1 where a value is an upper limit (``<0.3``), +1 where it is a lower one, else 0."""
        marks = np.zeros(self.shape, np.int8)
        for j, column in enumerate(self._measured):
            marks[:, j] = column.signs
        return marks

    def __len__(self) -> int:
        return len(self.values)

    def keys(self) -> list[str]:
        """The names of all columns, so that ``pandas.DataFrame(dict(table))`` has them."""
        return [column.name for column in self.fields]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(find(name, self.keys()))

    def __bool__(self) -> bool:
        return True  # or a table of names alone, with no rows, would count as none

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values[:], dtype, copy=copy or None)

    def __repr__(self) -> str:
        names = f", columns {listing(self.columns)}" if self.columns else ""
        return f"<Table from {self.source}: shape {self.shape}{names}>"

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return self._cells_of(self._positions(index)[0])
        if isinstance(index, list | tuple) and index and all(isinstance(i, str) for i in index):
            return _with_signal(self, self._positions(index))
        if isinstance(index, tuple | int | np.integer) or index is None:
            return self.values[index]
        return self._take(np.arange(len(self))[index])

    def _cells_of(self, position: int) -> np.ndarray:
        """One of `fields`. Integers come back as such, unless one is missing."""
        column = self.fields[position]
        cells = decoded(np.asarray(column.cells[:]), column.labels)
        is_whole = column.is_whole and cells.dtype.kind == "f" and np.all(np.abs(cells) < 2**53)
        return cells.astype(np.int64) if is_whole and not np.any(cells % 1) else cells

    def locate(self, row: int, column: int | None = None) -> str:
        """Where a user finds a value. Both count from 0, ``column`` in the flattened example."""
        if self.files:
            place = str(Path(self.source, self.files[row]))
        elif self.lines is not None:
            place = f"{self.source}, line {self.lines[row]}"
        else:
            place = f"{self.source}, example {row if self.rows is None else self.rows[row]}"
        if column is None:
            return place
        if labels := self._labels():
            return f"{place}, column {labels[column]}"
        return f"{place}, index {[int(i) for i in np.unravel_index(column, self.shape[1:])]}"

    def matched(self, columns: Sequence[str] | None, units: Sequence[str] | None = None) -> "Table":
        """This table with another's columns, in their order and converted to their units.

        Columns go by position if either table has no names, or if they share none.
        """
        if self.match:
            return self.match.table.matched(columns, units)
        table, order, doubts = self, None, self.doubts
        if columns and self.has_header and self.fields and tuple(columns) != self.columns:
            table, order = _by_name(self, columns)
            if not order and self.columns:
                doubts += (
                    f"{self.source}: the columns {listing(self.columns)} were taken, by position, "
                    f"for {listing(columns)}. Rename them to match them by name.",
                )
        signal = tuple(table.signal[j] for j in order) if order else table.signal
        own = tuple(table.units[j] for j in order) if order and table.units else table.units
        scale, notes = np.ones(1), self.notes
        if own and units and (len(own) == len(units) or 1 in (len(own), len(units))):
            names = [f"{self.source}, column {table.fields[i].name}" for i in signal]
            triples = list(np.broadcast(own, units, names or [str(self.source)]))
            scale = np.array([factor(*map(str, triple)) for triple in triples])
            own = tuple(str(theirs or ours) for ours, theirs, _ in triples)
            notes += tuple(
                f"{where} was converted from {ours} to {theirs}. Results are in {ours}."
                for (ours, theirs, where), by in zip(triples, scale, strict=True)
                if by != 1
            )
        values = table.values
        if order and order != sorted(order):
            values = mapped(values, lambda block: block[:, order])
        values = mapped(values, lambda block: block * scale) if np.any(scale != 1) else values
        match = _Match(table, order, scale)
        return dataclasses.replace(
            table, values=values, signal=signal, units=own, notes=notes, doubts=doubts, match=match
        )

    def unmatched(self, values: Any) -> np.ndarray:
        """Results for a `matched` table, back in the order and the units that it had before."""
        values, example = as_numeric(values, "The results"), self.shape[1:]
        if not self.match or values.shape[-len(example) :] != example:
            return values
        _, order, scale = self.match
        if np.any(scale != 1):
            values = (values / scale).astype(np.result_type(values, np.float32))
        return values[..., np.argsort(order)] if order and order != sorted(order) else values

    def like(self, values: Any) -> Any:
        """``values`` in place of the signal, in the kind of table that was given.

        It has the index, names, units and other columns, as far as the shape of ``values`` lets
        it. A table that was read from a file gives a `Table`.
        """
        if self.match:
            return self.match.table.like(self.unmatched(values))
        values = as_numeric(values, "The results")
        if self.view and values.shape == self.shape:
            return self.view.table.like(next(iter(self.view.undo([values]))))
        values = values[:, None] if values.ndim == 1 else values
        fields, signal = self.layout(values.shape)
        is_split = values.shape[1:] == (len(signal),)
        for j, i in enumerate(signal):
            fields[i] = as_results(fields[i], values[:, j] if is_split else values, self.labels, j)
        result = Table(
            values,
            self.source,
            units=self.units if values.shape[1:] == self.shape[1:] else None,
            fields=tuple(fields),
            signal=signal,
            has_header=self.has_header,
            has_unit_row=self.has_unit_row,
            key=self.key,
            bits=self.bits,
            is_white_zero=self.is_white_zero,
            divisor=self.full_scale,
            stack=self.stack if values.shape == self.shape else None,
            is_flat=self.is_flat and values.shape[1:] == (1,),
            annotations=self.annotations,
            labels=self.labels,
        )
        if len(values) == len(self):
            rows = np.arange(len(self)) if self.rows is None else self.rows
            result = dataclasses.replace(result, files=self.files, rows=rows)
        return self.rebuild(result) if self.rebuild else result

    def layout(self, shape: Shape) -> tuple[list[Column], tuple[int, ...]]:
        """The columns that go with results of this shape, and the positions of their signal.

        Other columns are kept if the rows match, and the signal's names if the examples do. Of a
        matrix, the variables that were not chosen are no part of the results.
        """
        kept, signal = [], set(self.signal)
        for i, column in enumerate(self.fields):
            is_variable = self.annotations is not None and column.at is not None
            if i in signal or (shape[0] == len(self) and not is_variable):
                kept.append(i)
        fields = [self._as_copied(i) for i in kept]
        if self.fields and shape[1:] != self.shape[1:]:
            others = [column for column in fields if column.role != "signal"]
            return [*others, Column("value", self.values, role="signal")], (len(others),)
        place = {i: j for j, i in enumerate(kept)}
        fields = [c.replace(limits=None) if c.role == "signal" else c for c in fields]
        return fields, tuple(place[i] for i in self.signal)

    def _as_copied(self, position: int) -> Column:
        """Whole numbers that were read as a possible signal are whole again."""
        column = self.fields[position]
        is_whole = (column.is_whole or column.labels) and column.role != "signal"
        return column.replace(cells=self._cells_of(position), labels=None) if is_whole else column

    @property
    def _measured(self) -> list[Column]:
        return [self.fields[i] for i in self.signal]

    def _labels(self) -> tuple[str, ...] | None:
        names = tuple(column.name for column in self._measured)
        return names if self.shape[1:] == (len(names),) else None

    def _positions(self, wanted: Sequence[str]) -> list[int]:
        """In `fields`, of the column with this name or of those with these."""
        names, positions = self.keys(), []
        wanted = [wanted] if isinstance(wanted, str) else wanted
        for name, found in zip(wanted, find_each(wanted, names), strict=True):
            if len(found) != 1:
                choice = (
                    f"Choose from: {listing(names, 20)}" if names else "Its columns have no names"
                )
                problem = "several columns" if found else "no column"
                raise InputError(f"{self.source} has {problem} named {name}. {choice}.")
            positions += found
        return positions

    def _take(self, rows: Int[np.ndarray, " k"]) -> "Table":
        is_whole = np.array_equal(rows, np.arange(len(self)))
        return dataclasses.replace(
            self if is_whole else dataclasses.replace(self, stack=None, view=None, by_page=None),
            values=select(self.values, rows),
            fields=tuple(taken(self.fields, rows)),
            latents=None if self.latents is None else self.latents[rows],
            lines=None if self.lines is None else self.lines[rows],
            rows=rows if self.rows is None else self.rows[rows],
            files=tuple(self.files[row] for row in rows) if self.files else (),
            match=self.match and self.match._replace(table=self.match.table[rows]),
        )


def _viewed(table: Table, view: _View, count: int) -> Table:
    """A view's table, without what describes each example unless they are still the same."""
    is_same = count == len(table)
    return Table(
        table.values,
        table.source,
        table.notes,
        table.units,
        doubts=table.doubts,
        latents=table.latents if is_same else None,
        files=table.files if is_same else (),
        bits=view.table.bits,
        is_white_zero=table.is_white_zero,
        divisor=table.full_scale,
        stack=table.stack,
        view=view,
    )


def _by_name(table: Table, columns: Sequence[str]) -> tuple[Table, list[int] | None]:
    """The table with these columns as signal, and their order in it, unless it has none of them."""
    names = table.keys()
    found = find_each(columns, names)
    if not (wanted := [i for each in found for i in each]):
        return table, None
    if set(map(len, found)) != {1} or len(set(wanted)) < len(wanted):
        lacking = listing(name for name, each in zip(columns, found, strict=True) if not each)
        raise InputError(
            f"{table.source} has the columns {listing(names, 20)}, but needs each of "
            f"{listing(columns, 20)} once{lacking and f', and lacks {lacking}'}. Rename them, or "
            f"set {setting('columns')}."
        )
    before = table.signal if set(table.signal) >= set(wanted) else range(len(names))
    place = {i: j for j, i in enumerate(filter(set(wanted).__contains__, before))}
    return _with_signal(table, list(place)), [place[i] for i in wanted]


def _with_signal(table: Table, signal: Sequence[int]) -> Table:
    """The table as it was before any matching, with the columns at these positions as signal."""
    table = table.match.table if table.match else table
    if tuple(signal) == table.signal:
        return table
    fields = [c.replace(role="other") if c.role == "signal" else c for c in table.fields]
    for i in signal:
        fields[i] = as_numbers(fields[i], table.locate).replace(role="signal")
    chosen = [fields[i] for i in signal]
    return dataclasses.replace(
        table,
        values=stack(chosen, table.source),
        units=units_of(chosen),
        fields=tuple(fields),
        signal=tuple(signal),
    )


def with_error_bars(table: Table, bars: Table) -> Table:
    """The signal of a table, and after it the signal of another as its error bars."""
    own, given = ([each.fields[i] for i in each.signal] for each in (table, bars))
    fields, signal = (*own, *error_bars.attached(own, given)), tuple(range(len(own)))
    return dataclasses.replace(table, fields=fields, signal=signal, match=None)


def with_notes(table: Table, notes: Iterable[str]) -> Table:
    """With these notes before its own."""
    return dataclasses.replace(table, notes=(*notes, *table.notes))


def variables_of(table: Table) -> list[int]:
    """Where the signal's columns lie in an annotated matrix. It is empty unless all of them do."""
    places = [at for i in table.signal if (at := table.fields[i].at) is not None]
    return places if table.annotations and len(places) == len(table.signal) else []


def units_of(columns: Sequence[Column]) -> tuple[str, ...] | None:
    units = tuple(column.unit for column in columns)
    return units if any(units) else None


def named(
    values: Rows,
    columns: Sequence[str] | None,
    units: Sequence[str] | None = None,
    others: Sequence[Column] = (),
    source: Path | str = "The results",
) -> Table:
    """An array with names for its columns, or with one name for all of it, after ``others``."""
    units = tuple(units) if units and any(units) else None
    if not columns:
        return Table(values, source, units=units)
    if values.shape[1:] == (len(columns),):
        cells = [column_of(values, j) for j in range(len(columns))]
    else:
        cells = [values]
    each = np.broadcast_to(units or "", len(cells)).tolist()
    signal = [Column(*parts, role="signal") for parts in zip(columns, cells, each, strict=True)]
    positions = tuple(range(len(others), len(others) + len(signal)))
    return Table(values, source, (), units_of(signal), (*others, *signal), positions)
