"""The whole verdict on a law: the test, the causes of a rejection, and what the data leave open."""

import dataclasses
import functools
from collections.abc import Callable

from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics import blind_directions
from scsi_jax.diagnostics.causes import LOUD, QUIET, Evidence, explained
from scsi_jax.diagnostics.null_space import Instrument, null_space
from scsi_jax.diagnostics.verdict import Undecided, Verdict, unchecked, with_undecided
from scsi_jax.errors import InputError
from scsi_jax.methods.law import SIMULATING, Comparison, Examples, Law
from scsi_jax.observations.observations import Observations

_FOR_BLINDNESS = 500  # rows, or else the one block that a law restores at once
_BLIND = (
    "the simulator shows almost nothing of it, so it rests on the start of the training. Vary the "
    "corruption between examples, or give a few clean examples."
)


def guarded(make: Callable[[], Verdict]) -> Verdict:
    """That verdict, or one that says why there is none. A model is worth more than its check."""
    try:
        return make()
    except InputError as error:
        return unchecked(error)


def plain_verdict(law: Law, observations: Observations) -> Verdict:
    """The test alone, as for watching a training."""
    return guarded(lambda: law.judge(law.resimulate(observations, seed=0), seed=0))


def first_verdict(
    law: Law, rows: Observations, trained: Observations, can_simulate: bool
) -> Verdict:
    """That of a fit, on these ``rows``. The law is told what none of the ``trained`` ones shows."""

    def make() -> Verdict:
        comparison = law.resimulate(rows, seed=0)
        if not (law.clean_examples or law.space.categories):
            is_symmetric = bool(law.is_local or law.setup.symmetry)
            known = Instrument(
                law.channel, law.space, law.blur(), law.linear_response, is_symmetric
            )
            law.null_space = null_space(known, trained, comparison.signals)
        return full_verdict(law, comparison, 0, can_simulate)

    return guarded(make)


def full_verdict(law: Law, comparison: Comparison, seed: int, can_simulate: bool = True) -> Verdict:
    """With its causes and remedies. Unless it ``can_simulate`` more, those are less sure."""
    verdict = law.judge(comparison, seed)
    if not verdict.consistent:
        real, simulated, schema = comparison[:3]
        evidence = _evidence(law, comparison, seed, can_simulate)
        verdict = explained(verdict, real, simulated, schema, evidence, seed)
        if set(verdict.causes) <= {LOUD, QUIET}:  # The law knows more of what its simulator needs.
            # A law that is a little too smooth looks like a little too much noise.
            own = verdict.advice if verdict.grade == "wrong" else ""
            advice = f"{own} {law.advice(comparison)}".lstrip()
            verdict = dataclasses.replace(verdict, advice=advice)
    if law.null_space:
        return with_undecided(verdict, [law.null_space.undecided])
    blind = [Undecided(feature, _BLIND) for feature in _blind(law, comparison, seed)]
    return with_undecided(verdict, blind)


def _restored(law: Law, seed: int, simulated: Batch) -> Examples:
    return law.estimates(Observations.of(simulated, law.schema), "sample", (seed + 1) % SIMULATING)


def _evidence(law: Law, comparison: Comparison, seed: int, can_simulate: bool) -> Evidence:
    def simulate(x: Examples, facts: Batch, turn: int) -> Batch:
        return law.simulate(x, facts, (seed, SIMULATING + turn))

    return Evidence(
        law.space,
        training=law.advice(comparison) if law.may_lack_training else "",
        has_passed=law.verdict is not None and law.verdict.grade != "wrong",
        signals=comparison.signals,
        rows=comparison.rows,
        simulate=simulate if can_simulate and comparison.signals is not None else None,
        restore=functools.partial(_restored, law, seed) if law.is_paired else None,
    )


def _blind(law: Law, comparison: Comparison, seed: int) -> list[str]:
    """By trying, for rows and lines. In images that would always find the finest detail."""
    if (known := law.blind_features()) is not None:
        return known
    x = comparison.signals
    if x is None or not law.is_paired or len(law.space.grid) > 1 or law.clean_examples:
        return []
    if len(x) < blind_directions.FEWEST_ROWS:
        return []
    some = slice(max(law.block_size(len(x)), _FOR_BLINDNESS))
    try:
        again = _restored(law, seed, comparison.simulated.rows(some))
    except InputError:  # The simulations of a model that has diverged cannot be restored.
        return []
    return blind_directions.blind_directions(x[some], again, law.space)
