"""From real and simulated batches to a verdict that names columns and facts."""

import math

import numpy as np
from jaxtyping import Float

from scsi_jax.core.batch import Batch
from scsi_jax.evaluation.consistency import FEWEST_PAIRS, Verdict, compare
from scsi_jax.observations.schema import Schema
from scsi_jax.observations.units import measure_units
from scsi_jax.shapes import Shape, is_table

_MOST_ROWS, _MOST_VALUES = 3000, 2**22
_LARGEST_FACT = 16  # numbers for each row, beyond which a latent is a picture and not a fact


def most_rows(shape: Shape) -> int:
    """How many observations of this shape a paired check uses."""
    return max(2 * FEWEST_PAIRS, min(_MOST_ROWS, _MOST_VALUES // math.prod(shape)))


def facts(batch: Batch, schema: Schema) -> tuple[Float[np.ndarray, "n fact"] | None, list[str]]:
    """The small latents, the known facts and the covariates side by side, and their names."""
    known = schema.known_by_name(batch.known)
    arrays = {**batch.latents, **{f"known {k}".strip(): v for k, v in known.items()}}
    for j, field in enumerate(schema.covariates):
        arrays[f"covariate {field.name}"] = batch.covariates[:, j]
    found: dict[str, np.ndarray] = {}
    for name, values in arrays.items():
        if values[0].size <= _LARGEST_FACT:
            columns = np.reshape(values, (len(values), -1)).T
            found |= {name + f" [{i}]" * (len(columns) > 1): x for i, x in enumerate(columns)}
    return np.stack(list(found.values()), axis=1, dtype=float) if found else None, list(found)


def only_known(names: list[str], schema: Schema) -> list[str]:
    """Those of the names from `facts` that are known facts, and not also covariates."""
    covariates = {f"known {field.name}" for field in schema.covariates}
    return [name for name in names if name.startswith("known") and name not in covariates]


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
        only_known=only_known(names, schema),
    )


def about_fact(verdict: Verdict) -> str:
    """The advice for a difference that goes with a latent or a known fact, if this is one."""
    if not verdict.fact or verdict.fact.startswith("covariate"):
        return ""
    if verdict.fact.startswith("known"):
        return f"Check how the simulator uses {verdict.fact}."  # it is a covariate already
    return (
        f"Check how the simulator draws and uses {verdict.fact}. If the law of x depends on it, "
        "hand it to the simulator as known=, and give it as covariates= too."
    )
