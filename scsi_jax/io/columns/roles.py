"""Which columns of a table are its signal and which are IDs, by their looks or by the options."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Shaped

from scsi_jax.errors import InputError
from scsi_jax.io.columns import censoring, error_bars
from scsi_jax.io.columns.column import LARGEST_EXACT_INTEGER, find_each
from scsi_jax.io.columns.units import LONGEST_NAME
from scsi_jax.io.options import ReadOptions, listing, setting, words

_SURELY_AN_ID = re.compile(
    r"(?i:(.*[ _.-]|obj|obs|specobj|target|fiber|uu|kep|tic)?ids?|id[ _.-].*|unnamed: 0(\.\d)?|"
    r"index|idx|recno|__index_level_\d+__|\.\.\.1)|.*[a-z]I[Dd]"
)
_LIKELY_AN_ID = re.compile(
    r"(?i:row|key|name|label|sample|date|timestamp|no\.?|nr\.?|#|seq|cntr|(.*[ _.])?flags?|)"
    r"|NUMBER|HIP|HD|KIC|TIC|EPIC|NGC|PGC|Source"
)
_PART = r"(?:[\d.]+(?:e[-+]?\d+)?|nan|inf)"
_COMPLEX = re.compile(rf"\(?[-+]?(?:{_PART} ?[-+] ?{_PART}(?:[ij]|im)|{_PART}j)\)?")
_FEWEST_COUNTED = 10  # In fewer rows, 1, 2, 3 may be measurements.


def is_id_name(name: str) -> bool:
    return len(name) < LONGEST_NAME and any(
        r.fullmatch(name) for r in (_SURELY_AN_ID, _LIKELY_AN_ID)
    )


def is_label(name: str, cells: Shaped[np.ndarray, " k"], is_picked: bool = False) -> bool:
    """Whether a column labels its rows: text, or whole numbers that look like IDs.

    Args:
        is_picked: The columns were put together in a program, so only a sure sign counts.
    """
    # Astropy saves a time as two columns, such as date.jd1 and date.jd2.
    if cells.dtype.kind not in "iuf" or name.lower() == "id" or name.endswith((".jd1", ".jd2")):
        return True
    numbers = cells[np.isfinite(cells)]
    if not numbers.size or np.any(numbers != np.round(numbers)):
        return False
    if cells.dtype.kind != "f" and numbers.max() > LARGEST_EXACT_INTEGER:
        return True
    if censoring.is_flag_name(name) and np.all(np.abs(numbers) <= 1):
        return True
    if is_picked:
        return bool(_SURELY_AN_ID.fullmatch(name))
    counts_rows = (
        len(numbers) >= _FEWEST_COUNTED and numbers[0] in (0, 1) and np.all(np.diff(numbers) == 1)
    )
    return bool(is_id_name(name) or counts_rows)


def refuse_complex(
    names: Sequence[str], words: Mapping[int, Sequence[str]], where: object, options: ReadOptions
) -> None:
    """Complex numbers are held as text, and would pass for IDs unless they were left out."""
    wanted = set(words)
    if options.columns not in ("", "*"):
        wanted &= set(positions(options.columns, names, where, "columns"))
    for i in sorted(wanted - set(positions(options.id_columns, names, where, "id_columns"))):
        cells = [cell for cell in words[i] if cell]
        found = [cell for cell in cells if _COMPLEX.fullmatch(cell)]
        if 2 * len(found) > len(cells) and not is_id_name(names[i] or "a"):
            raise InputError(
                f"{where}: column {names[i]} holds complex values, such as {found[0]}. Give their "
                f"real and imaginary parts as two columns, or name it in {setting('id_columns')}."
            )


def choose_signal(
    names: Sequence[str], text: set[int], labels: set[int], where: object, options: ReadOptions
) -> list[int]:
    """The positions of the signal's columns, given those of ``text`` and of likely ``labels``."""
    ids = set(positions(options.id_columns, names, where, "id_columns"))
    numeric = set(range(len(names))) - text - ids
    if options.columns == "*":
        chosen = sorted(numeric)
    elif options.columns:
        chosen = positions(options.columns, names, where, "columns")
    else:
        numeric -= set() if ids else labels
        chosen = sorted(numeric - error_bars.owners(names, numeric).keys())
    if both := ids.intersection(chosen):
        raise InputError(
            f"{where}: {listing(names[i] for i in both)} is in both {setting('columns')} and "
            f"{setting('id_columns')}. Take it out of one."
        )
    if not chosen:
        raise InputError(
            f"{where} has no column of measurements: {listing(names)} hold text or IDs. "
            f"Name the values in {setting('columns')}. If they are categories, set "
            f"{setting('labels')} to yes."
        )
    return chosen


def positions(
    wanted: str | Sequence[str], names: Sequence[str], where: object, option: str
) -> list[int]:
    """Of the columns that an option names. A list sets their order, and a string does not."""
    found = []
    asked = list(map(str, [wanted] if wanted and wanted in names else words(wanted)))
    for word, matches in zip(asked, find_each(asked, names), strict=True):
        if not matches and word.isdecimal() and 1 <= int(word[:9]) <= len(names):
            matches = [int(word) - 1]
        if not matches:
            raise InputError(
                f"{where} has no column {word}. In {setting(option)}, choose from: "
                f"{listing(names, 20)}."
            )
        found += matches
    return sorted(set(found)) if isinstance(wanted, str) else list(dict.fromkeys(found))


def markers_by_column(names: Sequence[str], where: object, options: ReadOptions) -> list[list[str]]:
    """What stands for a missing value in each column."""
    markers = options.markers()
    found = [list(markers.get("", ())) for _ in names]
    for name in markers.keys() - {""}:
        for i in positions([name], names, where, "missing"):
            found[i] += markers[name]
    return found
