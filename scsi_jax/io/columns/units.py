"""Units as tables spell them, converted through Astropy."""

import contextlib
import math
import re
import warnings
from typing import Any

from scsi_jax.errors import InputError, import_extra

LONGEST_NAME = 200  # that is searched for a unit or a role. Longer ones would stall the patterns.

_IN_A_NAME = re.compile(r"(.*[^\s_])(?: ?\[([^\[\]]+)\]| \(([^()]+)\))")
_SYMBOL = (
    r"[fpnuµμmcdhkMGT]?(m|s|g|l|L|V|A|K|W|J|N|T|G|C|M|Hz|Jy|Pa|eV|pc|yr|mol|bar|rad|as|mag|Bq|Gy|"
    r"Sv|Ω|Ohm|erg|cal|Wh|b|B)|[hd%‰°Å\"']|°[CF]|deg[CF]|AA|[Aa][Uu]|AB|Vega|[MRL]_?(sun|Sun|sol|"
    r"[Jj]up|[Ee]arth|geo|☉|⊙)|sol(Mass|Rad|Lum)|Sun|[hd]:m:s|hms|dms|e-|dB|DN|pp[mbt]|sr|ct|ph|"
    r"(?i:(milli|micro|nano|centi|kilo|mega)?(met(er|re)|gram|sec(ond)?|lit(er|re)|volt|watt|joule|"
    r"parsec|jansky|magg(y|ie)|amp(ere)?)s?|(deg(ree)?|arcsec(ond)?|arcmin(ute)?|radian|mag|"
    r"magnitude|pix(el)?|count|photon|electron|adu|min(ute)?|hour|hr|day|week|month|year|micron|"
    r"angstrom|kelvin|newton|pascal|mile|lb|pound|tonne|knot)s?|px|dex|cts|cps|cgs|beam|percent|"
    r"celsius|fahrenheit|hertz|inch(es)?|ft|feet|mph|psi|atm|rpm|bpm|mmHg|nmgy|unitless|"
    r"dimensionless|a\.u\.|usd|eur|degrees?_(north|east|[CFK])|deg [CF])"
)
_TERM = rf"(?:{_SYMBOL})(?:(?:\^|\*\*)?[-+]?\d|[⁻¹²³]+)?"
_SCALE = r"(?:1e[-+]?\d+|10(?:\^|\*\*)?[-+]?\d+|0\.\d+|1(?=\s*/))"
_UNIT = re.compile(rf"(?:{_SCALE}[ ./*x]*)?{_TERM}(?:[ ./*·]+{_TERM}){{0,8}}")
_ALSO_A_NAME = re.compile(
    r"\w\d?|(?i:mag(nitude)?|count|day|year|month|week|hour|minute|second|min|pix(el)?|percent|"
    r"[a-z]mag|beam|degree|photon|electron|amp|ph|ab|adu|[dp][a-z]|.[ABCGJKLMNTVWb])s?\d?"
)
_SPELLINGS = {"counts": "ct", "cts": "ct", "degrees": "deg", "pixels": "pix", "px": "pix"}
_SPELLINGS |= {"arcseconds": "arcsec", "arcsecs": "arcsec", "mags": "mag", "magnitudes": "mag"}
_SPELLINGS |= {"seconds": "s", "sec": "s", "minutes": "min", "hours": "h", "days": "d"}
_SPELLINGS |= {
    "years": "yr",
    "meters": "m",
    "metres": "m",
    "microns": "um",
    "angstroms": "Angstrom",
}


def unwrapped(cell: str) -> str:
    """Without the brackets around it."""
    found = re.fullmatch(r"\[([^\[\]]*)\]|\(([^()]*)\)", cell)
    return (found[1] or found[2] or "").strip() if found else cell


def is_unit(cell: str) -> bool:
    """Whether a cell reads as a unit. It does not ask Astropy, which may not be installed."""
    plain = re.sub(r"[(){}]", "", cell)
    return len(cell) < 60 and (unwrapped(cell) != cell or bool(_UNIT.fullmatch(plain)))


def is_surely_unit(cell: str) -> bool:
    """Whether a cell can only be a unit, as ``km/s``. ``mag`` and ``K`` also name columns."""
    inner = unwrapped(cell)
    is_common = inner in ("mV", "kV", "mA", "mK", "mL", "kW", "pc")
    return is_unit(inner) and (inner != cell or is_common or not _ALSO_A_NAME.fullmatch(cell))


def split_name(name: str) -> tuple[str, str]:
    """``flux [mJy]`` as its name and its unit. ``flux[3]`` is a name alone."""
    found = _IN_A_NAME.fullmatch(name) if len(name) < LONGEST_NAME else None
    if not found and (tight := re.fullmatch(r"(?!(?i:log|ln|lg))(\w{1,99})\(([^()]+)\)", name)):
        return (tight[1], tight[2]) if is_surely_unit(tight[2]) else (name, "")
    unit = (found[2] or found[3]).strip() if found else ""
    return (found[1], unit) if found and not unit.isdecimal() else (name, "")


def parse(unit: str) -> Any:
    """An Astropy unit, which is an unrecognised one if no standard spells it so."""
    units = import_extra("astropy.units", "tables", f"Converting the unit {unit}")
    spelt = re.sub(r"[A-Za-z]+", lambda word: _SPELLINGS.get(word[0].lower(), word[0]), unit)
    with warnings.catch_warnings(action="ignore"):
        for standard in ("generic", "cds", "vounit", "ogip") if len(unit) < LONGEST_NAME else ():
            with contextlib.suppress(ValueError, TypeError, ArithmeticError):
                return units.Unit(spelt, format=standard)
    return units.UnrecognizedUnit(unit)


def factor(unit: str, wanted: str, where: str) -> float:
    """What turns a number in ``unit`` into one in ``wanted``. No unit is taken for the same."""
    if not unit or not wanted or unit == wanted:
        return 1.0
    source, target = parse(unit), parse(wanted)
    with contextlib.suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
        one, two = (float(source.to(target, number)) for number in (1.0, 2.0))
        if one > 0 and math.isclose(two, 2 * one):
            return one
    raise InputError(
        f"{where} is in {unit}, which is no multiple of the {wanted} that is needed. Convert it "
        f"to {wanted}, or correct the unit."
    )
