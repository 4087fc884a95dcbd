"""Reading complex observations and facts as pairs, so that all later code sees real values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scsi_jax import io
from scsi_jax.arrays import is_mapping
from scsi_jax.errors import InputError
from scsi_jax.io.complex_tables import in_pairs, pairing_in, unpaired
from scsi_jax.io.lazy import mapped
from scsi_jax.observations.arrays import as_table
from scsi_jax.spaces.pairing import Pairing, is_complex, pairing_of


def table_like(pairing: Pairing | None, given: Any, name: str) -> io.Table:
    """Examples of the kind, real or complex, that a model was fitted with."""
    table = unpaired(as_table(given, name))
    if is_complex(table.values) != bool(pairing):
        found, wanted = ("real", "complex") if pairing else ("complex", "real")
        raise InputError(
            f"{name} hold {found} values, but the model needs {wanted} ones. Give them in the "
            "form that it was fitted with."
        )
    return in_pairs(table, pairing)


def _complex_rows(given: Any) -> Any:
    """The values of a fact, which stay on disk if they are there, or ``None`` if they are real."""
    is_list = isinstance(given, list) and any(map(is_complex, given))
    if not (is_list or is_complex(given.values if isinstance(given, io.Table) else given)):
        return None
    table = io.as_table(given, "known", takes_complex=True)
    return table.values[:][:, 0] if table.is_flat else table.values


def paired_known(
    known: Any, saved: Mapping[str, Pairing] | None = None
) -> tuple[Any, dict[str, Pairing]]:
    """Known facts with each complex array as pairs, and the pairings of those by name."""
    found = {}

    def paired(given: Any, name: str) -> Any:
        if (rows := _complex_rows(given)) is None:
            return given
        pairing = (saved or {}).get(name)
        if pairing is None or -pairing.channels >= len(rows.shape):
            pairing = pairing_of(tuple(rows.shape[1:]))
        found[name] = pairing
        return mapped(rows, pairing.split)

    if is_mapping(known):
        return {name: paired(values, str(name)) for name, values in known.items()}, found
    return paired(known, ""), found


def bars_of_pairs(known: Any, y: io.Table) -> Any:
    """An error bar for each complex value holds for both of its parts."""
    pairing = pairing_in(y)
    if pairing and isinstance(known, np.ndarray) and known.shape == unpaired(y).shape:
        twice = np.empty(known.shape, complex)
        twice.real = twice.imag = known
        return pairing.split(twice)
    return known
