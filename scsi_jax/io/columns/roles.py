"""Which columns of a table are signal, and which are its errors and IDs."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Shaped

from scsi_jax.errors import InputError
from scsi_jax.io.columns import censoring
from scsi_jax.io.columns.column import LARGEST_EXACT_INTEGER, find
from scsi_jax.io.columns.units import split_name
from scsi_jax.io.options import ReadOptions, listing, setting, words

_SURELY_AN_ID = re.compile(
    r"(?i:(.*[ _.-]|obj|obs|specobj|target|fiber|uu|kep|tic)?ids?|id[ _.-].*|unnamed: 0(\.\d)?|"
    r"index|idx|recno|__index_level_\d+__|\.\.\.1)|.*[a-z]I[Dd]"
)
_LIKELY_AN_ID = re.compile(
    r"(?i:row|key|name|label|sample|date|timestamp|no\.?|nr\.?|#|seq|cntr|(.*[ _.])?flags?|)"
    r"|NUMBER|HIP|HD|KIC|TIC|EPIC|NGC|PGC|Source"
)
_ERROR_WORD = re.compile(
    r"[ _.-]?(?:(?:std|standard)[ _.]?)?(?:errors?|err|uncertainty|uncert|unc)(?:[ _.-]?(?:low|"
    r"lower|lo|high|hi|upper|up|minus|plus|min|max|neg|pos|down|[12mp])$)?"
    r"|(?:^|[ _.-])(?:sigma|sig|stddev|stdev|std|sd|sem|se|e|ivar)(?![^ _.-])"
    r"|(?<=\w\w)(?:sigma|sigcom|sig|ivar)|^(?:sigma|sig|se)(?=\w\w)|±|\+/-"
)
_MAY_BE_AN_ERROR = re.compile(
    r"(?i:(^|[ _.-])(errors?|err|unc|uncertainty|sigma|std|sd|stdev|ivar)($|[ _.-])|err$)|^e_"
)
_LOWER = re.compile(r"(?i:low|lower|lo|minus|min|neg|down|m)$|^e_")
_UPPER = re.compile(r"(?i:high|hi|upper|up|plus|max|pos|p)$|^E_")
_PART = r"(?:[\d.]+(?:e[-+]?\d+)?|nan|inf)"
_COMPLEX = re.compile(rf"\(?[-+]?(?:{_PART} ?[-+] ?{_PART}(?:[ij]|im)|{_PART}j)\)?")
_SEPARATORS = " _.-"


def is_id_name(name: str) -> bool:
    return len(name) < 200 and bool(_SURELY_AN_ID.fullmatch(name) or _LIKELY_AN_ID.fullmatch(name))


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
    counts_rows = len(numbers) >= 10 and numbers[0] in (0, 1) and np.all(np.diff(numbers) == 1)
    return bool(is_id_name(name) or counts_rows)


def error_columns(names: Sequence[str], numeric: Collection[int]) -> dict[int, int]:
    """The position of each column of error bars, and that of the column which it belongs to."""
    plain = {i: split_name(names[i])[0].lower() for i in numeric if len(names[i]) < 200}
    rests = {i: list(_without_error_word(name)) for i, name in plain.items()}
    exact = {split_name(names[i])[0]: i for i in plain}
    by_name = {name: i for i, name in plain.items()}
    # "terrain" and "density_sigma8" hold such a word, and may still be measurements.
    measured = [i for i in plain if not rests[i] or not _MAY_BE_AN_ERROR.search(plain[i])]
    found = {}
    for i in (i for i in plain if rests[i]):
        # B and b may be two columns, with e_B and e_b.
        tail = split_name(names[i])[0]
        owners = [
            exact[n]
            for r in rests[i]
            for n in (tail[-len(r) :], tail[: len(r)])
            if r and n.lower() == r and n in exact
        ]
        owners = owners or [by_name[rest] for rest in rests[i] if rest in by_name]
        if not owners and (
            re.search(r"err|unc|^sem?$|^ivar$|±|\+/-", plain[i])
            and (i not in measured or "" in rests[i])
        ):
            owners = _likely_owner(i, rests[i], {j: plain[j] for j in measured if j != i})
        if owners and owners[0] != i:
            found[i] = owners[0]
    return found


def _likely_owner(i: int, rests: list[str], measured: dict[int, str]) -> list[int]:
    """For ``err_g`` it is ``mag_g`` or ``gmag``. For a bare ``err`` it is the column before."""
    if "" in rests:
        before = [j for j in measured if j < i]
        return [max(before)] if before else list(measured)[: len(measured) == 1]
    owners = [
        j
        for j, name in measured.items()
        for rest in rests
        if rest in re.split(r"[ _.-]", name) or name in (f"{rest}mag", f"{rest}flux")
    ]
    return owners if len(owners) == 1 else [j for j in owners if j == i - 1]


def may_be_error(name: str, others: Collection[str]) -> bool:
    """Whether a name hints at error bars too weakly to take its column out of the signal."""
    bare = split_name(name)[0]
    is_difference = bare[:1] == "d" and bare[1:].lstrip("_") in others
    return is_difference or bool(_MAY_BE_AN_ERROR.search(bare))


def is_inverse_variance(name: str, owner: str) -> bool:
    return "ivar" in name.lower() and "ivar" not in owner.lower()


def _without_error_word(name: str) -> Iterator[str]:
    for word in _ERROR_WORD.finditer(name):
        yield (name[: word.start()] + name[word.end() :]).strip(_SEPARATORS)
        if place := re.search(r"[ _.-][12]$", word[0]):  # flux_err_1 may belong to flux_1.
            yield name[: word.start()] + place[0]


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
