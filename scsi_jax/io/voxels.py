"""The sizes of voxels, under one spelling of their units, whichever format they came from."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

# Each unit's size in metres or in seconds, and its other spellings. The first is OME-Zarr's.
_LENGTHS = {
    "m": (1.0, "meter metre"),
    "cm": (1e-2, "centimeter centimetre"),
    "mm": (1e-3, "millimeter millimetre"),
    "um": (1e-6, "micrometer micrometre micron microns µm μm \\u00B5m"),
    "nm": (1e-9, "nanometer nanometre"),
    "Angstrom": (1e-10, "angstrom \u00c5 \u212b \\u00C5 \\u212B"),
    "pm": (1e-12, "picometer picometre"),
}
_TIMES = {
    "h": (3600.0, "hour hr"),
    "min": (60.0, "minute"),
    "s": (1.0, "second sec"),
    "ms": (1e-3, "millisecond msec"),
    "us": (1e-6, "microsecond usec µs μs"),
}
_UNITS = _LENGTHS | _TIMES
_SYMBOLS = {name: symbol for symbol, (_, names) in _UNITS.items() for name in names.split()}
_SYMBOLS |= dict.fromkeys(("unknown", "pixel", "pixels"), "")


class VoxelSize(NamedTuple):
    """The distance or the time between neighbours along one axis. ``unit`` may be empty."""

    size: float
    unit: str

    def __str__(self) -> str:
        return f"{self.size:.6g} {self.unit}".rstrip()

    def to(self, unit: str) -> float | None:
        """The size in another unit, if both are known and of one kind."""
        is_convertible = any({self.unit, unit} <= kind.keys() for kind in (_LENGTHS, _TIMES))
        return self.size * (_UNITS[self.unit][0] / _UNITS[unit][0]) if is_convertible else None

    @property
    def unit_name(self) -> str | None:
        return _UNITS[self.unit][1].split()[0] if self.unit in _UNITS else None


def read_length(text: str) -> VoxelSize | None:
    """A number with or without a unit of length, as in ``0.2 um``. ``None`` if it is no such."""
    number = text.strip().rstrip("".join({*"".join(_LENGTHS), *"µμ "}))
    unit = text.strip()[len(number) :].strip()
    unit = _SYMBOLS.get(unit, unit)
    try:
        return VoxelSize(float(number), unit) if unit in ("", *_LENGTHS) else None
    except ValueError:
        return None


def stated(axes: str, found: Mapping[str, tuple[Any, Any]]) -> dict[str, VoxelSize]:
    """Of the sizes and units in a header, those that are of these axes and are positive numbers."""
    sizes = {}
    for axis in (axis for axis in axes if axis in found and axis in "TZYX"):
        size, unit = found[axis]
        try:
            size = float(str(size))  # so that 0.1 in single precision stays 0.1
        except ValueError:
            continue
        if 0 < size < math.inf:
            sizes[axis] = VoxelSize(size, _SYMBOLS.get(str(unit), str(unit or "")))
    return sizes


def converted(sizes: Mapping[str, VoxelSize], length: str, time: str = "s") -> dict[str, float]:
    """Those that can be put in these units."""
    found = {axis: size.to(time if axis == "T" else length) for axis, size in sizes.items()}
    return {axis: size for axis, size in found.items() if size}
