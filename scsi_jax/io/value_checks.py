"""Warnings about values that can be read, but probably do not mean what they say."""

import math

import numpy as np
from jaxtyping import Float

from scsi_jax import errors
from scsi_jax.io.columns.roles import may_be_error
from scsi_jax.io.options import listing, setting
from scsi_jax.io.table import Table

_MOST_VALUES = 2**22
_MOST_ROWS = 100_000
_FILLS = (-(2**15), -(2**31), -(2**63))
_NINES = np.sort([(10**n - 1) / 10**places for n in range(2, 10) for places in range(n)])


def warn(table: Table, known: bool = False, limits: bool = False) -> None:
    """Warn before training or restoring.

    Args:
        known: Facts about each row were given, so that its error bars are probably in use.
        limits: The caller treats limits as such.
    """
    for doubt in about(table, known, limits):
        errors.warn(doubt)


def about(table: Table, known: bool = False, limits: bool = False) -> list[str]:
    """What `warn` says."""
    return about_values(table, limits) + ([] if known else about_error_bars(table))


def about_error_bars(table: Table) -> list[str]:
    signal = {table.fields[i].name for i in table.signal}
    bars = [c.name for c in table.fields if c.role == "error" and c.of in signal]
    doubt = (
        f"{table.source}: took {listing(bars)} for error bars, which are not restored. To use them "
        "as each row's noise, fit with channels.error_bars() (channel.name=error_bars), or name "
        "them in known (data.known) for a simulator of your own. To "
        f"restore them as signal, name them in {setting('columns')}."
    )
    names = table.columns or ()
    suspects = [name for name in names if len(names) > 1 and may_be_error(name, names)]
    hint = (
        f"{table.source}: {listing(suspects)} may hold error bars, but will be restored as signal. "
        f"If so, name the signal in {setting('columns')}, and give the bars as known= to "
        "channels.error_bars()."
    )
    return [doubt] * bool(bars) + [hint] * bool(suspects)


def about_values(table: Table, limits: bool = False) -> list[str]:
    if len(table.shape) != 2:
        return list(table.doubts)
    if table.values.dtype == np.uint8:
        return [
            f"{table.source} holds uint8, which is taken for pixels and divided by 255. If these "
            "are counts, give them as floats: y.astype(float)."
        ]
    return [*table.doubts, *_about_markers(table), *([] if limits else _about_limits(table))]


def _about_limits(table: Table) -> list[str]:
    if not table.has_limits:
        return []
    marks = table.limits
    row, column = np.argwhere(marks)[0]
    cell = f"{'<' if marks[row, column] < 0 else '>'}{table.values[row, column]:g}"
    counts = zip(np.count_nonzero(marks, axis=0), table.signal, strict=True)
    found = listing(f"{count:,} in {table.fields[i].name}" for count, i in counts if count)
    return [
        f'{table.locate(row, column)}: "{cell}" is a limit, not a measurement (limits: {found}). '
        "The values hold each limit's number, and table.limits says which they are. "
        "channels.error_bars() (channel.name=error_bars) treats them as limits, if the table has "
        'error bars or you give known={"std": std, "limit": table.limits}. So does '
        "channels.limits (channel.low, channel.high), for one limit in each column. A simulator "
        "must report a limit as the table does, as np.maximum(y, 0.3) does for <0.3."
    ]


def _about_markers(table: Table) -> list[str]:
    step = math.ceil(len(table) / max(1, min(_MOST_ROWS, _MOST_VALUES // table.shape[1])))
    sample = np.asarray(table.values[::step], float)
    names = table.columns or range(1, table.shape[1] + 1)
    signal = set(names)
    columns = list(zip(names, sample.T, strict=True))
    for column in table.fields:
        is_used = column.role == "fact" or (column.role == "error" and column.of in signal)
        if is_used and column.is_flat and not column.is_text:
            columns.append((column.name, np.asarray(column.cells[::step], float)))
    found: dict[float, list[object]] = {}
    for name, cells in columns:
        cells = cells[np.isfinite(cells)]
        far = _far_out(cells) if name in signal else []  # Error bars often take a few sizes.
        for value in dict.fromkeys(far + _out_of_place(cells)):
            found.setdefault(value, []).append(name)
    return [
        f"{table.source}: {value:.12g} stands apart from the other values in column "
        f'{listing(where)}, and may mean "missing". If it does, set {setting("missing")} to '
        f"{value:.12g}. If not, it is read as a number."
        for value, where in list(found.items())[:5]
    ]


def _far_out(cells: Float[np.ndarray, " n"]) -> list[float]:
    """Repeated values at either end, with a gap before them that the others could not bridge."""
    values, counts = np.unique(cells, return_counts=True)
    found = []
    for side in (slice(None), slice(None, None, -1)):
        ends, repeats = values[side], counts[side]
        if len(ends) < 4 or not (repeats[0] > 2 or _are_nines(ends[:1])[0]):
            continue  # Most columns end here, and a signal has thousands of them.
        # A table may use two markers at one end, as in -999 and -99.
        for count in (2, 1):
            rest = ends[count:][
                ~_are_nines(ends[count:]) | (np.arange(len(ends[count:])) < len(ends[count:]) - 2)
            ]
            if len(rest) < 3:
                continue
            low, high = np.percentile(rest, [5, 95])
            gap, is_nines = abs(ends[count - 1] - rest[0]), _are_nines(ends[:count])
            # Zero and a detector's ceiling repeat in honest data, but are seldom as far as this.
            is_marker = np.where(
                is_nines,
                (repeats[:count] > 1) | (ends[:count] < 0),
                (repeats[:count] > 2) & (ends[:count] != 0),
            )
            if is_marker.all() and gap > (0.5 if is_nines.all() else 3) * (high - low):
                found += ends[:count].tolist()
                break
    return found


def _out_of_place(cells: Float[np.ndarray, " n"]) -> list[float]:
    """The usual markers, where they are not far for a wide or a long-tailed column."""
    values, counts = np.unique(cells, return_counts=True)
    is_nines = _are_nines(values)
    is_fill = np.isin(values, _FILLS) | (np.abs(values) > 1e6 * np.abs(values[1:-1]).max(initial=1))
    is_usual = is_nines | is_fill | np.isin(values, (-1, -9))
    rest = values[~is_usual]
    if not rest.size or not is_usual.any():
        return []
    # -1 is an honest value beside 0 and 1, or in a column that has other negative ones.
    is_only_negative = (values < 0) & (rest[0] >= 0) & (is_nines | ((counts > 1) & (len(rest) > 5)))
    near = np.searchsorted(rest, values[is_usual])
    usual = np.zeros(len(values))
    usual[is_usual] = [counts[~is_usual][max(0, at - 5) : at + 5].max() for at in near]
    is_spike = is_nines & (counts > 5 * usual + 2)
    return values[is_usual & (is_only_negative | is_spike | (is_fill & (len(rest) > 5)))].tolist()


def _are_nines(values: Float[np.ndarray, " n"]) -> np.ndarray:
    """As in -99, 99.99, -9.999 and 9999."""
    size = np.abs(values)
    at = np.searchsorted(_NINES, size * (1 - 1e-7)).clip(max=len(_NINES) - 1)
    return np.isclose(_NINES[at], size, rtol=1e-7, atol=0)
