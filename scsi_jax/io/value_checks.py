"""Warnings about values that can be read, but probably do not mean what they say."""

import math

import numpy as np
from jaxtyping import Float

from scsi_jax import errors
from scsi_jax.io.columns.error_bars import may_be_error
from scsi_jax.io.options import listing, setting
from scsi_jax.io.table import Table

_MOST_VALUES, _MOST_ROWS = 2**22, 100_000  # in the sample that is searched for sentinels
_MOST_WARNINGS = 5
_FILLS = (-(2**15), -(2**31), -(2**63))  # the least integers of each width
# Single precision cannot tell a fraction of over six nines from a power of ten.
_NINES = np.sort([(10**n - 1) / 10**k for n in range(2, 10) for k in range(n if n <= 6 else 1)])
_FAR = 3.0  # the gap before a sentinel, over the range of the other values
_FAR_NINES = 0.5  # the same for 99 and its like, which are suspect already
_SPIKE = 5  # times as frequent as any of as many values on either side
_HUGE = 1e6  # times the next largest value, as 1e20 is
_FEWEST_OTHERS = 6  # distinct values, among which -1 is no category


def warn(table: Table, known: bool = False, limits: bool = False, gap: float | None = None) -> None:
    """Warn before training or restoring.

    Args:
        known: Facts about each row were given, so that its error bars are probably in use.
        limits: The caller treats limits as such.
        gap: A value that the caller takes as missing.
    """
    for doubt in about(table, known, limits, gap):
        errors.warn(doubt)


def about(
    table: Table, known: bool = False, limits: bool = False, gap: float | None = None
) -> list[str]:
    """The sentences of `warn`."""
    has_no_bars = known or table.annotations  # Genes have names such as unc-5.
    return about_values(table, limits, gap) + ([] if has_no_bars else _about_error_bars(table))


def _about_error_bars(table: Table) -> list[str]:
    signal, names, found = {table.fields[i].name for i in table.signal}, table.columns or (), []
    if bars := listing(c.name for c in table.fields if c.role == "error" and c.of in signal):
        found.append(
            f"{table.source}: took {bars} for error bars, which are not restored. To use them as "
            "each row's noise, fit with channels.error_bars() (channel.name=error_bars), or name "
            "them in known (data.known) for a simulator of your own. To restore them as signal, "
            f"name them in {setting('columns')}."
        )
    if len(names) > 1 and (suspects := listing(n for n in names if may_be_error(n, names))):
        found.append(
            f"{table.source}: {suspects} may hold error bars, but will be restored as signal. "
            f"If so, name the signal in {setting('columns')}, and give the bars as known= to "
            "channels.error_bars()."
        )
    return found


def about_values(table: Table, limits: bool = False, gap: float | None = None) -> list[str]:
    """The reader's own warnings, and those about limits and about numbers that mean "missing"."""
    if len(table.shape) != 2 or table.values.dtype.kind == "c":
        return list(table.doubts)
    if table.values.dtype == np.uint8:
        return [
            f"{table.source} holds uint8, which is taken for pixels and divided by 255. If these "
            "are counts, give them as floats: y.astype(float)."
        ]
    return [*table.doubts, *_about_sentinels(table, gap), *([] if limits else _about_limits(table))]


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


def _about_sentinels(table: Table, gap: float | None) -> list[str]:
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
        for value in _sentinels(cells[np.isfinite(cells)], is_signal=name in signal):
            if value != gap or name not in signal:
                found.setdefault(value, []).append(name)
    return [
        f"{table.source}: {value:.12g} stands apart from the other values in column "
        f'{listing(where)}, and may mean "missing". If it does, set {setting("missing")} to '
        f"{value:.12g}, unless your simulator writes that value in its own gaps. If not, it is "
        "read as a number."
        for value, where in list(found.items())[:_MOST_WARNINGS]
    ]


def _sentinels(cells: Float[np.ndarray, " n"], is_signal: bool) -> list[float]:
    """Values that may stand for "missing": usual ones out of place, and any that repeat far out.

    Far values count only in the signal, since error bars often take a few sizes.
    """
    values, counts = np.unique(cells, return_counts=True)
    is_nines, size = _are_nines(values), np.abs(values)
    is_fill = (values[:, None] == _FILLS).any(1) | (size > _HUGE * size[1:-1].max(initial=1))
    is_usual = is_nines | is_fill | (values == -1) | (values == -9)
    rest = values[~is_usual]
    has_many = len(rest) >= _FEWEST_OTHERS
    found = is_fill & has_many
    if 0 < len(rest) < len(values):
        found |= (values < 0) & (rest[0] >= 0) & (is_nines | ((counts > 1) & has_many))
        for i in np.flatnonzero(is_nines):
            at = rest.searchsorted(values[i])
            found[i] |= (
                counts[i] > _SPIKE * counts[~is_usual][max(0, at - _SPIKE) : at + _SPIKE].max() + 2
            )
        if is_signal:
            found |= (
                is_nines
                & ((counts > 1) | (values < 0))
                & _are_far(values, values[~is_nines], _FAR_NINES)
            )
    # Zero and a detector's ceiling repeat in honest data. A table may use two sentinels at one end.
    repeats = (counts > 2) & (values != 0)
    is_sparse = 2 * counts[values == 0].sum() > len(cells)  # Sparse counts have such a tail too.
    for end in (
        (np.s_[:1], np.s_[:2], np.s_[-1:], np.s_[-2:]) if is_signal and not is_sparse else ()
    ):
        if repeats[end].all():
            others = np.delete(values, end)[~np.delete(is_nines, end)]
            found[end] |= _are_far(values[end], others, _FAR).all()
    return values[found].tolist()


def _are_far(values: np.ndarray, others: np.ndarray, gap: float) -> np.ndarray:
    """Whether each lies beyond the sorted others, by so many times their central range."""
    if len(others) < 3:
        return np.zeros(len(values), bool)
    low, high = np.interp([0.05, 0.95], np.linspace(0, 1, len(others)), others)
    return np.maximum(others[0] - values, values - others[-1]) > gap * (high - low)


def _are_nines(values: Float[np.ndarray, " n"]) -> np.ndarray:
    """Whether each is all nines, as -99, 99.99 and 9999 are, also in single precision."""
    size = np.abs(values)
    at = np.searchsorted(_NINES, size * (1 - 1e-7)).clip(max=len(_NINES) - 1)
    return np.abs(_NINES[at] - size) <= 1e-7 * size
