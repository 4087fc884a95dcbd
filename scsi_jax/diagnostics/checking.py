"""From real and simulated batches to a verdict that names columns and facts."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.consistency import FEWEST_PAIRS, Verdict, compare
from scsi_jax.observations.schema import Field, Schema
from scsi_jax.spaces.shapes import Shape, is_table
from scsi_jax.spaces.units import measure_units

_MOST_ROWS, _MOST_VALUES = 3000, 2**22
_LARGEST_FACT = 16  # numbers for each row, beyond which a latent is a picture and not a fact
_BARS = dict.fromkeys(("", "std", "covariance"), "the error bar") | {
    "minus": "the lower error bar",
    "plus": "the upper error bar",
    "limit": "the limit flag",
}


def most_rows(shape: Shape) -> int:
    """How many observations of this shape a paired check uses."""
    return max(2 * FEWEST_PAIRS, min(_MOST_ROWS, _MOST_VALUES // math.prod(shape)))


def _names(name: str, size: int) -> list[str]:
    """One for each of the numbers that a fact has in a row."""
    return [name] if size == 1 else [f"column {i + 1} of {name}" for i in range(size)]


def _known_names(field: Field, schema: Schema) -> list[str]:
    """Error bars are called after the values that they belong to, unless they have a name."""
    size, width = math.prod(field.shape), math.prod(schema.shape)
    if not schema.error_bars or field.name not in _BARS or width > _LARGEST_FACT:
        return _names(f"known {field.name}".strip(), size)
    columns = schema.columns or [f"column {i + 1}" for i in range(width)]
    if size == width:
        return [f"{_BARS[field.name]} of {column}" for column in columns]
    if size == width**2:
        return [
            f"the error variance of {a}" if a == b else f"the error covariance of {a} and {b}"
            for a, b in itertools.product(columns, repeat=2)
        ]
    return _names(_BARS[field.name], size)


def _known(batch: Batch, schema: Schema) -> dict[str, np.ndarray]:
    """Each number of the small known facts, by its name."""
    arrays = schema.known_by_name(batch.known)
    found: dict[str, np.ndarray] = {}
    for field in schema.known:
        if math.prod(field.shape) <= _LARGEST_FACT:
            columns = np.reshape(arrays[field.name], (len(batch.y), -1)).T
            found |= dict(zip(_known_names(field, schema), columns, strict=True))
    return found


def facts(batch: Batch, schema: Schema) -> tuple[Float[np.ndarray, "n fact"] | None, list[str]]:
    """The small latents, the known facts and the covariates side by side, and their names."""
    found: dict[str, np.ndarray] = {}
    for name, values in batch.latents.items():
        if (size := values[0].size) <= _LARGEST_FACT:
            found |= zip(_names(name, size), np.reshape(values, (-1, size)).T, strict=True)
    found |= _known(batch, schema)
    for j, field in enumerate(schema.covariates):
        found[f"covariate {field.name}"] = batch.covariates[:, j]
    return np.stack(list(found.values()), axis=1, dtype=float) if found else None, list(found)


def only_known(batch: Batch, schema: Schema) -> list[str]:
    """The names from `facts` of the known facts that no covariate repeats."""
    covariates = batch.covariates.T if schema.covariates else ()
    return [
        name
        for name, values in _known(batch, schema).items()
        if not any(np.allclose(values, covariate, atol=0) for covariate in covariates)
    ]


def paired(real: Batch, simulated: Batch, schema: Schema, seed: int) -> Verdict:
    """The verdict where each simulated row was made from the real one beside it."""
    units = measure_units(real.y, per_value=is_table(real.y))
    given, names = facts(real, schema)
    with np.errstate(over="ignore"):
        pair = units.standardise(real.y), units.standardise(simulated.y)
    return compare(
        *pair,
        seed=seed,
        facts=given,
        simulated_facts=facts(simulated, schema)[0],
        columns=schema.columns,
        fact_names=names or None,
        only_known=only_known(real, schema),
    )


def about_fact(verdict: Verdict, schema: Schema) -> str:
    """The advice for a difference that goes with a latent or a known fact, if this is one."""
    if not verdict.fact or verdict.fact.startswith("covariate"):
        return ""
    if any(verdict.fact in _known_names(field, schema) for field in schema.known):
        return f"Check how the simulator uses {verdict.fact}."  # it is a covariate already
    return (
        f"Check how the simulator draws and uses {verdict.fact}. If the law of x depends on it, "
        "hand it to the simulator as known=, and give it as covariates= too."
    )
