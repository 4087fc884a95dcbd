"""Which columns of a table are signal, and which are its errors and IDs."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from jaxtyping import Shaped

from scsi_jax.errors import InputError
from scsi_jax.io.columns import LARGEST_EXACT_INTEGER, find
from scsi_jax.io.options import ReadOptions, listing, setting, words
from scsi_jax.io.units import split_name

_SURELY_AN_ID = re.compile(
    r"(?i:(.*[ _.-]|obj|specobj|target|fiber|uu)?ids?|id[ _.-].*|unnamed: 0|index|idx|recno)"
    r"|.*[a-z]I[Dd]"
)
_LIKELY_AN_ID = re.compile(r"(?i:row|key|name|label|sample|date|timestamp|no\.?|nr\.?|#|)")
_ERROR_WORD = re.compile(
    r"[ _.-]?(?:errors?|err|uncertainty|uncert|unc)(?:[ _.-]?(?:low|lower|lo|high|hi|upper|up|"
    r"minus|plus|min|max|neg|pos|down|[12mp])$)?"
    r"|(?:^|[ _.-])(?:sigma|sig|stddev|stdev|std|sd|se|e)(?![^ _.-])"
)
_LOWER = re.compile(r"(?i:low|lower|lo|minus|min|neg|down|m)$|^e_")
_UPPER = re.compile(r"(?i:high|hi|upper|up|plus|max|pos|p)$|^E_")
_SEPARATORS = " _.-"


def is_id_name(name: str) -> bool:
    return len(name) < 200 and bool(_SURELY_AN_ID.fullmatch(name) or _LIKELY_AN_ID.fullmatch(name))


def is_label(name: str, cells: Shaped[np.ndarray, " k"], is_picked: bool = False) -> bool:
    """Whether a column labels its rows: text, or whole numbers that look like IDs.

    Args:
        is_picked: The columns were put together in a program, so only a sure sign counts.
    """
    if cells.dtype.kind not in "iuf" or name.lower() == "id":
        return True
    numbers = cells[np.isfinite(cells)]
    if not numbers.size or np.any(numbers != np.round(numbers)):
        return False
    if cells.dtype.kind != "f" and numbers.max() > LARGEST_EXACT_INTEGER:
        return True
    if is_picked:
        return bool(_SURELY_AN_ID.fullmatch(name))
    counts_rows = len(numbers) >= 10 and numbers[0] in (0, 1) and np.all(np.diff(numbers) == 1)
    return bool(is_id_name(name) or counts_rows)


def error_columns(names: Sequence[str], numeric: Collection[int]) -> dict[int, int]:
    """The position of each column of error bars, and that of the column which it belongs to."""
    plain = {i: split_name(names[i])[0].lower() for i in numeric if len(names[i]) < 200}
    rests = {i: list(_without_error_word(name)) for i, name in plain.items()}
    exact = {split_name(names[i])[0]: i for i in plain}
    by_name = {name: i for i, name in plain.items()}
    measured = [i for i in plain if not rests[i]]
    found = {}
    for i in plain.keys() - measured:
        # B and b may be two columns, with e_B and e_b.
        tail = split_name(names[i])[0]
        owners = [
            exact[n]
            for r in rests[i]
            for n in (tail[-len(r) :], tail[: len(r)])
            if r and n.lower() == r and n in exact
        ]
        owners = owners or [by_name[rest] for rest in rests[i] if rest in by_name]
        if not owners and re.search("err|unc", plain[i]):
            # err_g beside mag_g, or err beside the only measurement.
            owners = [j for j in measured for r in rests[i] if not r or plain[j].endswith(f"_{r}")]
            owners = owners if len(owners) == 1 else []
        if owners and owners[0] != i:
            found[i] = owners[0]
    return found


def _without_error_word(name: str) -> Iterator[str]:
    for word in _ERROR_WORD.finditer(name):
        yield (name[: word.start()] + name[word.end() :]).strip(_SEPARATORS)


def lower_and_upper(bars: Sequence[str], owner: str) -> tuple[str, str] | None:
    """The error bars below and above a column's values. One bar serves on both sides."""
    if len(bars) == 1:
        return bars[0], bars[0]
    # In "errp_temp" or "e_temp", the end of the owner's name says nothing of the side.
    words = {bar: split_name(bar)[0].replace(split_name(owner)[0], "", 1) for bar in bars}
    lower, upper = ([bar for bar in bars if side.search(words[bar])] for side in (_LOWER, _UPPER))
    if len(lower) == len(upper) == 1 and lower != upper:
        return lower[0], upper[0]
    return None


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
        chosen = sorted(numeric - error_columns(names, numeric).keys())
    if both := ids.intersection(chosen):
        raise InputError(
            f"{where}: {listing(names[i] for i in both)} is in both {setting('columns')} and "
            f"{setting('id_columns')}. Take it out of one."
        )
    if not chosen:
        raise InputError(
            f"{where} has no column of measurements: {listing(names)} hold text or IDs. "
            f"Name the values in {setting('columns')}."
        )
    return chosen


def positions(
    wanted: str | Sequence[str], names: Sequence[str], where: object, option: str
) -> list[int]:
    """In the order of a list. A string with commas keeps the table's order."""
    found = []
    for word in [wanted] if wanted and wanted in names else words(wanted):
        matches = find(str(word), names)
        if not matches and str(word).isdecimal() and 1 <= int(str(word)[:9]) <= len(names):
            matches = [int(str(word)) - 1]
        if not matches:
            raise InputError(
                f"{where} has no column {word}. In {setting(option)}, choose from: "
                f"{listing(names, 20)}."
            )
        found += matches
    return sorted(set(found)) if isinstance(wanted, str) else list(dict.fromkeys(found))
