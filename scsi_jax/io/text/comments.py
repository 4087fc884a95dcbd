"""Column names in a comment, as ``np.savetxt`` and TOPCAT write them, told apart from prose."""

import re
from collections.abc import Iterator

from scsi_jax.io.columns import units
from scsi_jax.io.columns.parsing import is_number
from scsi_jax.io.columns.roles import is_id_name
from scsi_jax.io.text.dialect import Row

_LEAD = re.compile(r'^"?[#%\s]+((col(umn)?s?|fields|names|format|units)( are)?\s*[:=]\s*)?', re.I)
_WORD = re.compile(r'"[^"]*"|\[[^\[\]]*\](?!\S)|\([^()]*\)(?!\S)|\S+')
_PROSE = re.compile(
    r"(?<!\S)(the|of|and|from|with|after|before|for|by|is|are|was|were|this|these|my|our|on|to|"
    r"generated|created|written|saved|measured|simulated)(?!\S)|[:=](\s|$)|\w=\w|[a-z]{4}[.!]$",
    re.IGNORECASE,
)


def names_in(row: Row, width: int, is_certain: bool = False) -> list[str] | None:
    """One name for each column, if the line can be read so."""
    for cells in _readings(row):
        if len(cells) != width or not any(re.search(r"\w", cell) for cell in cells):
            continue
        bare = [units.split_name(cell)[0] for cell in cells]
        # Between commas or tabs, "time of flight" is a name if most others are single words.
        prose = [name for name in bare if _PROSE.search(name)]
        is_prose = any(" " not in name for name in prose) or 2 * len(prose) >= max(width, 1)
        has_numbers = any(map(is_number, cells)) and not is_id_name(cells[0])
        if is_certain or not (is_prose or has_numbers):
            return cells
    return None


def is_like_a_sentence(row: Row) -> bool:
    """A weak sign, which only chooses between comments that could each hold the names."""
    return bool(re.fullmatch(r"[A-Z][a-z]*( [a-z]{3,})+", _line(row)))


def cells_of(row: Row, width: int) -> list[str]:
    """The cells of a comment, one for each column if it can be parted so."""
    return next((cells for cells in _readings(row) if len(cells) == width), _words(_line(row)))


def _line(row: Row) -> str:
    return _LEAD.sub("", row.text).strip()


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in _WORD.findall(line)]


def _readings(row: Row) -> Iterator[list[str]]:
    """Each way to split a comment into cells, since it need not have the delimiter of the data."""
    line = _line(row)
    if row.cells[0] == "#" and re.match(r"#[,;|]", row.text):
        yield row.cells
    for separator in (r"\t+", ";", ",", r"\|"):
        if re.search(separator, line):
            yield [cell.strip(' "') for cell in re.split(separator, line.strip("|"))]
    if re.search(r"[,;]\s", line):
        return
    yield (words := _words(line))
    # In "logg [cgs] [Fe/H]", only the first bracket is a unit.
    for is_unit in (lambda word: True, units.is_unit):
        names: list[str] = []
        for word in words:
            inner = units.unwrapped(word)
            if names and inner != word and is_unit(inner) and names[-1][-1:] not in ")]":
                names[-1] += f" {word}"
            else:
                names.append(word)
        yield names
    yield re.split(r"\s{2,}", line)
