"""Units as tables spell them, converted through Astropy."""

import contextlib
import math
import re
import warnings
from typing import Any

from scsi_jax.errors import InputError, import_extra

_IN_A_NAME = re.compile(r"(.*\S)(?: ?\[([^\[\]]+)\]| \(([^()]+)\))")


def split_name(name: str) -> tuple[str, str]:
    """``flux [mJy]`` as its name and its unit. ``flux[3]`` is a name alone."""
    found = _IN_A_NAME.fullmatch(name) if len(name) < 200 else None
    unit = (found[2] or found[3]).strip() if found else ""
    return (found[1], unit) if found and not unit.isdecimal() else (name, "")


def parse(unit: str) -> Any:
    """An Astropy unit, which is an unrecognised one if no standard spells it so."""
    units = import_extra("astropy.units", "tables", f"Converting the unit {unit}")
    with warnings.catch_warnings(action="ignore"):
        for standard in ("generic", "cds", "vounit", "ogip") if len(unit) < 200 else ():
            with contextlib.suppress(ValueError, TypeError, ArithmeticError):
                return units.Unit(unit, format=standard)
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
