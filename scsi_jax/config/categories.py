"""The key ``categories``, as `fit` takes it."""

import re
from typing import Any

from scsi_jax.io.options import words


def _entry(text: str) -> Any:
    """A count, a range such as ``1:5`` with both ends, labels with ``/`` between, or ``auto``."""
    if text.isdecimal():
        return int(text)
    if ends := re.fullmatch(r"(-?\d+):(-?\d+)", text):
        return range(int(ends[1]), int(ends[2]) + 1)
    labels = [label.strip() for label in text.split("/")]
    are_numbers = all(re.fullmatch(r"-?\d+", label) for label in labels)
    return [int(a) if are_numbers else a for a in labels] if labels[1:] else text


def parse_categories(given: Any) -> Any:
    """From ``3``, ``no/yes``, ``2,5,0`` or ``smoker=no/yes,mood=1:5``. Other than text passes."""
    if not isinstance(given, str):
        return given
    named = [item.rpartition("=") for item in words(given)]
    if any(name for name, _, _ in named):
        return {name.strip(): _entry(text.strip()) for name, _, text in named}
    entries = [_entry(text) for _, _, text in named]
    return (
        entries[0] if len(entries) == 1 and not isinstance(entries[0], list) else entries
    ) or None
