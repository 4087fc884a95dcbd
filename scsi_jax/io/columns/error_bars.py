"""Which columns hold error bars, of which other columns, and on which side of the value."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from scsi_jax.errors import InputError
from scsi_jax.io.columns.column import Column, find, stack
from scsi_jax.io.columns.units import LONGEST_NAME, factor, split_name
from scsi_jax.io.options import listing

_ERROR_WORD = re.compile(
    r"[ _.-]?(?:(?:std|standard)[ _.]?)?(?:errors?|err|uncertainty|uncert|unc)(?:[ _.-]?(?:low|"
    r"lower|lo|high|hi|upper|up|minus|plus|min|max|neg|pos|down|[12mp])$)?"
    r"|(?:^|[ _.-])(?:sigma|sig|stddev|stdev|std|sd|sem|se|e|ivar)(?![^ _.-])"
    r"|(?<=\w\w)(?:sigma|sigcom|sig|ivar)|^(?:sigma|sig|se)(?=\w\w)|±|\+/-"
)
_MAY_BE_AN_ERROR = re.compile(
    r"(?i:(^|[ _.-])(errors?|err|unc|uncertainty|sigma|std|sd|stdev|ivar)($|[ _.-])|err$)|^e_"
)
_SURELY_AN_ERROR = re.compile(r"err|unc|^sem?$|^ivar$|±|\+/-")
_LOWER = re.compile(r"(?i:low|lower|lo|minus|min|neg|down|m)$|^e_")
_UPPER = re.compile(r"(?i:high|hi|upper|up|plus|max|pos|p)$|^E_")


def owners(names: Sequence[str], numeric: Collection[int]) -> dict[int, int]:
    """The position of each column of error bars, and that of the column which it belongs to."""
    bare = {i: split_name(names[i])[0] for i in numeric if len(names[i]) < LONGEST_NAME}
    plain = {i: name.lower() for i, name in bare.items()}
    rests = {i: list(_without_error_word(name)) for i, name in plain.items()}
    exact, by_name = ({name: i for i, name in each.items()} for each in (bare, plain))
    # "terrain" and "density_sigma8" hold such a word, and may still be measurements.
    measured = [i for i in plain if not rests[i] or not _MAY_BE_AN_ERROR.search(plain[i])]
    result = {}
    for i in (i for i in plain if rests[i]):
        # B and b may be two columns, with e_B and e_b.
        ends = [end for r in rests[i] if r for end in (bare[i][-len(r) :], bare[i][: len(r)])]
        found = [exact[end] for end in ends if end in exact and end.lower() in rests[i]]
        found = found or [by_name[rest] for rest in rests[i] if rest in by_name]
        if (
            not found
            and _SURELY_AN_ERROR.search(plain[i])
            and (i not in measured or "" in rests[i])
        ):
            found = _likely_owner(i, rests[i], {j: plain[j] for j in measured if j != i})
        if found and found[0] != i:
            result[i] = found[0]
    return result


def _without_error_word(name: str) -> Iterator[str]:
    for word in _ERROR_WORD.finditer(name):
        yield (name[: word.start()] + name[word.end() :]).strip(" _.-")
        if place := re.search(r"[ _.-][12]$", word[0]):  # flux_err_1 may belong to flux_1.
            yield name[: word.start()] + place[0]


def _likely_owner(i: int, rests: list[str], measured: dict[int, str]) -> list[int]:
    """For ``err_g`` it is ``mag_g`` or ``gmag``. For a bare ``err`` it is the column before."""
    if "" in rests:
        return [j for j in measured if j < i][-1:] or list(measured)[: len(measured) == 1]
    found = [
        j
        for j, name in measured.items()
        for rest in rests
        if rest in re.split(r"[ _.-]", name) or name in (f"{rest}mag", f"{rest}flux")
    ]
    return found if len(found) == 1 else [j for j in found if j == i - 1]


def may_be_error(name: str, others: Collection[str]) -> bool:
    """Whether a name hints at error bars too weakly to take its column out of the signal."""
    bare = split_name(name)[0]
    is_difference = bare[:1] == "d" and bare[1:].lstrip("_") in others
    return is_difference or bool(_MAY_BE_AN_ERROR.search(bare))


def attached(signal: Sequence[Column], bars: Sequence[Column]) -> Iterator[Column]:
    """Another table's columns as error bars. Each is of the column whose name it has, if any."""
    names = [column.name for column in signal]
    every = [*names, *(column.name for column in bars)]
    found = owners(every, range(len(every)))
    for at, column in enumerate(bars, len(names)):
        same = find(column.name, names)
        of = names[same[0]] if same else every[found[at]] if at in found else ""
        name = f"{of}_err" if same else column.name
        yield column.replace(name=name, role="error", of=of if of in names else "")


def lower_and_upper(bars: Sequence[Column], owner: Column) -> tuple[Column, Column] | None:
    """The bars below and above the values, if names or signs tell. One bar serves on both sides."""
    if len(bars) == 1:
        return bars[0], bars[0]
    # In "errp_temp" or "e_temp", the end of the owner's name says nothing of the side.
    words = {bar: split_name(bar.name)[0].replace(split_name(owner.name)[0], "", 1) for bar in bars}
    lower, upper = ([bar for bar in bars if side.search(words[bar])] for side in (_LOWER, _UPPER))
    if len(lower) == len(upper) == 1 and lower != upper:
        return lower[0], upper[0]
    signed = [bar for bar in bars if np.any(bar.cells[:] < 0) and not np.any(bar.cells[:] > 0)]
    if len(bars) == 2 and len(signed) == 1:  # as in err1 and err2, where one has a minus
        return signed[0], bars[bars[0] is signed[0]]
    return None


def pair(bars: Sequence[Column], owner: Column, source: object) -> tuple[Column, Column]:
    """`lower_and_upper`, where it is an error if nothing tells."""
    if found := lower_and_upper(bars, owner):
        return found
    name, names = owner.name, listing(bar.name for bar in bars)
    has = f"the error bars {names}, in no clear order" if bars else "no error bars"
    raise InputError(
        f"{source}: {name} has {has}. Name them as {name}_err, or as {name}_err_minus and "
        f"{name}_err_plus, or name their columns in known (data.known): one for each column "
        "of the signal, or the lower and the upper for each."
    )


def deviations(
    bars: Sequence[Column], signal: Sequence[Column], units: Sequence[str] | None, source: object
) -> Float[np.ndarray, "n d"]:
    """Standard deviations in these units, from error bars or inverse variances."""
    if len(bars) != len(signal):
        raise InputError(
            f"{source}: {listing(bar.name for bar in bars)} were given as the error bars of "
            f"{listing(column.name for column in signal)}. Name one for each."
        )
    found = []
    for bar, owner, unit in zip(bars, signal, units or [""] * len(bars), strict=True):
        cells, own = np.asarray(bar.cells[:], float), bar.unit or owner.unit
        if "ivar" in bar.name.lower() and "ivar" not in owner.name.lower():
            with np.errstate(divide="ignore", invalid="ignore"):
                cells, own = cells**-0.5, owner.unit
        found.append(bar.replace(cells=cells * factor(own, unit, f"{source}, column {bar.name}")))
    return stack(found, source)
