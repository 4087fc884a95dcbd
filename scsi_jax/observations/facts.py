"""What users say about each row: an array, a dict, a table, or names of the columns of ``y``."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from scsi_jax import io
from scsi_jax.arrays import is_mapping
from scsi_jax.errors import InputError
from scsi_jax.io.columns.units import factor
from scsi_jax.io.options import listing
from scsi_jax.observations.schema import Field


class Fact(NamedTuple):
    values: Any
    unit: str = ""


def column_names(given: Any) -> list[str]:
    """The names in ``given``, if it names columns and holds no values."""
    names = [given] if isinstance(given, str) else given
    return list(names) if type(names) in (list, tuple) and set(map(type, names)) == {str} else []


def _fact(table: io.Table) -> Fact:
    is_column = table.is_flat or (table.columns and table.shape[1:] == (1,))
    unit = table.units[0] if table.units and len(set(table.units)) == 1 else ""
    if (
        is_column
        and table.fields
        and np.asarray(table.fields[table.signal[0]].labels).dtype.kind == "U"
    ):
        raise InputError(
            f"{table.locate(0, 0)}: facts are numbers. Give a column of 0 and 1 for each label."
        )
    if is_column and table.fields:  # which keeps whole numbers whole
        return Fact(table[table.fields[table.signal[0]].name], unit)
    return Fact(table.values[:][:, 0] if is_column else table.values, unit)


def read_facts(
    given: Any, role: str, y: io.Table | None, count: int, or_one: bool = False
) -> dict[str, Fact]:
    """The arrays by name, each with ``count`` rows. The name of a bare array is empty."""
    if given is None:
        return {}
    if names := column_names(given):
        if y is None:
            raise InputError(f"{role} names the columns {listing(names)}. Give their values.")
        found = {name: _fact(y[[name]]) for name in names}
    elif is_mapping(given):
        found = {str(k): _fact(io.as_table(v, f"{role}[{k!r}]")) for k, v in given.items()}
    else:
        table = io.as_table(given, role, columns="*" if has_columns(given) else None)
        columns = () if table.is_flat else table.columns or ()
        found = {name: _fact(table[[name]]) for name in columns} or {"": _fact(table)}
    for name, (values, unit) in found.items():
        if or_one and len(values) == 1:
            found[name] = Fact(np.repeat(values[:], count, axis=0), unit)
        elif len(values) != count:
            raise InputError(
                f"{role}{name and f' ({name})'} has {len(values):,} rows, where {count:,} are "
                "needed. Give one for each example."
            )
    return found


def has_columns(given: Any) -> bool:
    return any(hasattr(given, name) for name in ("columns", "colnames"))


def in_columns(facts: Mapping[str, Fact]) -> dict[str, Fact]:
    """Each number of a row as a fact of its own. Those of a bare array are named 1, 2, ..."""
    found = {}
    for name, (values, unit) in facts.items():
        columns = np.asarray(values[:]).reshape(len(values), -1).T
        for i, column in enumerate(columns, start=1):
            label = name if name and len(columns) == 1 else f"{name}{name and '_'}{i}"
            found[label] = Fact(column, unit)
    return found


def fields_of(facts: Mapping[str, Fact], whole: bool = True) -> tuple[Field, ...]:
    """Whole numbers, such as counts of trials, stay whole."""
    kinds = {"i": "int64", "u": "int64", "b": "bool"} if whole else {}
    return tuple(
        Field(name, tuple(values.shape[1:]), kinds.get(values.dtype.kind, "float64"), unit)
        for name, (values, unit) in facts.items()
    )


def conformed(facts: Mapping[str, Fact], fields: Sequence[Field], role: str) -> dict[str, Any]:
    """The arrays in the order, the shapes and the units of ``fields``.

    They are matched by name, or by position if either side has no names.
    """
    names = [field.name for field in fields]
    if bool(facts) != bool(fields):
        raise InputError(
            f"{role} was given, but the model was fitted without it. Leave it out."
            if facts
            else f"The model was fitted with {role}. Give it for these rows too, as {role}= in "
            f"Python or --{role} on the command line."
        )
    if set(names) <= facts.keys():
        given = [facts[name] for name in names]
    elif all(name.isdigit() or not name for name in names) or set(facts) <= {""}:
        given = list((in_columns(facts) if len(fields) > 1 else facts).values())
        if len(fields) == 1 < len(given):
            columns = [_in_unit(fact, fields[0], role) for fact in in_columns(facts).values()]
            given = [Fact(np.stack(columns, axis=1))]
    elif set(names) <= (columns_by_name := in_columns(facts)).keys():
        given = [columns_by_name[name] for name in names]
    else:
        raise InputError(
            f"{role} has {listing(facts)}, but the model was fitted with {listing(names)}. "
            "Give those."
        )
    found = [_squeezed(values.shape[1:]) for values, _ in given]
    if found != [_squeezed(field.shape) for field in fields]:
        raise InputError(
            f"One row of {role} has shape {listing(v.shape[1:] for v, _ in facts.values())}, but "
            f"the model was fitted with {listing(field.shape for field in fields)}. Give the same."
        )
    return {f.name: _in_unit(fact, f, role) for fact, f in zip(given, fields, strict=True)}


def _in_unit(fact: Fact, field: Field, role: str) -> Any:
    scale = factor(fact.unit, field.unit, f"{role} {field.name}".strip())
    values = fact.values if scale == 1 else scale * np.asarray(fact.values[:], float)
    if field.dtype != "float64" and values.dtype.kind == "f" and np.any(values[:] % 1 != 0):
        raise InputError(
            f"{role} {field.name} held whole numbers when the model was fitted, and now does not. "
            "Give whole numbers, or fit with floats."
        )
    return values


def _squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def has_shape(values: Any, count: int, shape: Sequence[int]) -> bool:
    """Whether there are ``count`` rows of this shape, but for axes of length one."""
    return len(values) == count and _squeezed(values.shape[1:]) == _squeezed(shape)


def read_covariates(
    facts: Mapping[str, Fact], fields: Sequence[Field]
) -> Float[np.ndarray, "n covariate"] | None:
    columns = conformed(facts, fields, "covariates")
    if not columns:
        return None
    values = np.stack([np.ravel(column[:]) for column in columns.values()], axis=1, dtype=float)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise InputError(
            f"Covariate {fields[bad[0, 1]].name} is {values[tuple(bad[0])]} in row {bad[0, 0]}. "
            "Remove such rows, or fill the gaps and add a covariate that marks them."
        )
    return values


def read_weights(facts: Mapping[str, Fact]) -> Float[np.ndarray, " n"] | None:
    columns = list(in_columns(facts).values())
    if not columns:
        return None
    if len(columns) > 1:
        raise InputError(f"weights has {len(columns)} numbers for each row. Give one.")
    weights = columns[0].values.astype(float)
    if len(bad := np.flatnonzero(~np.isfinite(weights))):
        raise InputError(f"The weight of row {bad[0]} is {weights[bad[0]]}. Give finite weights.")
    if not weights.any():
        raise InputError("Every weight is zero. Give some rows a weight above zero.")
    return weights
