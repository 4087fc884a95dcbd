"""The verdict of a fit: a two-sample test between real observations and simulated ones."""

from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics import checking
from scsi_jax.diagnostics.checking import about_fact, facts, most_rows
from scsi_jax.diagnostics.consistency import FEWEST_PAIRS, Verdict, noted, unchecked
from scsi_jax.diagnostics.law_check import compare_to_law
from scsi_jax.observations.schema import Schema

__all__ = [
    "FEWEST_PAIRS",
    "Verdict",
    "about_fact",
    "facts",
    "judge",
    "most_rows",
    "noted",
    "unchecked",
]


def judge(real: Batch, simulated: Batch, schema: Schema, *, paired: bool, seed: int) -> Verdict:
    """Test at level 0.01 whether real and simulated observations share one law."""
    if paired:
        return checking.paired(real, simulated, schema, seed)
    given, names = facts(real, schema)
    return compare_to_law(
        real.y,
        simulated.y,
        seed=seed,
        facts=given,
        simulated_facts=facts(simulated, schema)[0],
        columns=schema.columns,
        fact_names=names or None,
        weights=real.weight,
        only_known=checking.only_known(real, schema),
    )
