"""Which problems get a mixture for their law, and how one is fitted and judged."""

import dataclasses
import logging
import math
from typing import ClassVar

import numpy as np
from tqdm.auto import tqdm

from scsi_jax.channels.prober import Prober
from scsi_jax.channels.registry import has_user_code
from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS, Verdict, with_undecided
from scsi_jax.errors import InputError, require_memory
from scsi_jax.methods.judging import full_verdict, guarded
from scsi_jax.methods.law import Law
from scsi_jax.methods.mixture.additive import of_structure, recognise
from scsi_jax.methods.mixture.estimate import estimate, stage_count
from scsi_jax.methods.mixture.law import MixtureLaw
from scsi_jax.methods.mixture.rows import effective, generator, measured, unit_scaling
from scsi_jax.methods.mixture.search import search
from scsi_jax.methods.mixture.settings import Settings
from scsi_jax.methods.mixture.simulations import Simulations
from scsi_jax.methods.mixture.transfer import WIDEST
from scsi_jax.methods.problem import FEWEST_SIMULATIONS, Problem
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.units import filled

_LOG = logging.getLogger(__name__)
_ANY_SIMULATOR = 12  # columns, beyond which an emulator's Markov chains mix too slowly
_TRIED, _FOR_A_NETWORK = 256, 20_000  # simulations


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianMixture(Settings):
    """A mixture of Gaussians for the rows of a table. It chooses its own number of components.

    Attributes:
        reason: In ``model.method``, why this method was used.
    """

    name: ClassVar[str] = "mixture"
    law: ClassVar[type[Law]] = MixtureLaw
    reason: str = dataclasses.field(default="", compare=False)

    def fit(self, problem: Problem) -> Law:
        """Find the likelihood, and then the mixture."""
        problem.require_no_network(self.name)
        return fit_mixture(dataclasses.replace(problem, method=self))


def _is_additive(problem: Problem) -> bool:
    """Whether the channel declares that it is."""
    some = measured(problem.observations.spread(100).all())
    instrument = of_structure(problem.channel.structure, some)
    return instrument is not None and instrument.matrix.shape[1:] == problem.shape


def _seems_linear(problem: Problem) -> bool:
    """By the first round of the search, which takes a fiftieth of the budget."""
    rows, rng = problem.observations.spread(1000).all(), generator(problem.seed, 3)
    simulations = Simulations(rng, problem.channel, rows, problem.max_simulations)
    try:
        pairs = simulations.stored or next(search(simulations, unit_scaling(problem.space)))[0]
    except InputError:  # A network has its own start, and its own messages.
        return False
    return recognise(pairs) is not None


def _needs_one(problem: Problem) -> bool:
    """Whether known facts come with what a network cannot follow, or with a built-in channel."""
    is_cheap = (problem.max_simulations or math.inf) < _FOR_A_NETWORK
    if is_cheap or problem.schema.has_limits or not has_user_code(problem.channel):
        return True
    rows, rng = problem.observations.spread(_TRIED).all(), generator(problem.seed, 4)
    x = rng.normal(size=(_TRIED, *problem.shape))
    x = problem.bounds.inside(problem.shape, _TRIED, rng) if problem.bounds else x
    if problem.shape == problem.schema.shape:
        x[: len(rows.y) // 2] = problem.space.clip(filled(rows.y)[: len(rows.y) // 2])
    found = Prober(problem.channel, rng, rows.known)(x)
    return bool(np.any(~found.detected & ~found.failed))  # It selects.


def suits(problem: Problem) -> tuple[bool, str]:
    """Whether a mixture is the better choice, and why.

    It is for a narrow table, and for a wider one whose noise is plain or which needs a mixture.
    """
    schema, sizes = problem.schema, (*problem.shape, *problem.schema.shape)
    if problem.asks_for_a_network:
        return False, "a setting of a network, such as steps, is in the call or the config"
    if problem.symmetry:
        return False, "a symmetry was given"
    if len(sizes) > 2:
        return False, "the examples are images or signals"
    if max(sizes) > WIDEST:
        return False, f"the rows have over {WIDEST} columns"
    is_narrow = max(sizes) <= _ANY_SIMULATOR
    if (
        schema.covariates
        or problem.replicas
        or (schema.known and (is_narrow or _needs_one(problem)))
    ):
        return True, "the table has known facts, covariates or replicas"
    if len(problem.observations) < FEWEST_PAIRS:
        return False, f"there are fewer than {FEWEST_PAIRS} rows"
    if sum(math.prod(field.shape) for field in schema.latents) > 2 * max(sizes):
        return False, "the latents have over twice as many values as a row"
    if not problem.space.is_table:
        return False, "the rows are signals"
    if is_narrow:
        return True, f"the table has at most {_ANY_SIMULATOR} columns"
    if _is_additive(problem) or _seems_linear(problem):
        return True, f"the table has at most {WIDEST} columns, and its noise is additive"
    return False, f"the table has over {_ANY_SIMULATOR} columns, and its channel is not linear"


def _require_fit(problem: Problem) -> None:
    """Refuse what cannot work, before any simulation."""
    for shape in (problem.schema.shape, problem.shape):
        if len(shape) > 1:
            raise InputError(
                f'The method "mixture" takes the rows of a table, but one example has shape '
                f'{shape}. Give method="scsi", or for large images method="patches".'
            )
    batch, columns = problem.observations.all(), problem.schema.columns
    weight = np.ones(len(batch.y)) if batch.weight is None else batch.weight
    if (count := effective(weight)) < FEWEST_PAIRS:
        uneven = " With these weights, that is their effective number." * (batch.weight is not None)
        raise InputError(
            f"{count:.0f} rows are too few to learn a law from.{uneven} Give hundreds."
        )
    if (width := max(*problem.shape, *problem.schema.shape)) > WIDEST and width >= count:
        raise InputError(
            f"{count:.0f} rows are too few for the covariance of {width:,} columns. Give more "
            'rows, or method="scsi".'
        )
    if len(unseen := np.flatnonzero(np.isnan(batch.y).all(axis=0))):
        name = columns[unseen[0]] if columns else f"{unseen[0] + 1}"
        raise InputError(f"Column {name} was never seen. Leave it out.")
    if problem.replicas == 1:
        raise InputError("replicas is 1, which has no scatter. Give about 20.")
    # Each replica has a weight for each row, and a share in each other replica.
    size = int(problem.replicas) * (len(batch.y) + int(problem.replicas)) * weight.itemsize
    require_memory(f"replicas is {problem.replicas:,}. So many", size, "Give about 20")
    if (problem.max_simulations or math.inf) < 0.9 * FEWEST_SIMULATIONS:  # Reading took a few.
        raise InputError(
            f"max_simulations is too small. Give {FEWEST_SIMULATIONS:,} or more, "
            "and if you can, ten times as many as there are rows."
        )
    has_limits = problem.schema.has_limits and np.any(batch.known["limit"])
    if has_limits and not _is_additive(problem):
        raise InputError(
            "known marks limits, which error_bars can only follow if no other stage changes the "
            "values. Let your simulator record each row's limit, as in np.maximum(y, known)."
        )


def fit_mixture(problem: Problem) -> MixtureLaw:
    """All rows train, and the verdict is on all of them, unless others were given for it."""
    _require_fit(problem)
    batch, rng = problem.observations.all(), generator(problem.seed, 2)
    kept = problem.folder.for_simulations() if problem.channel.runner.hosts else None
    simulations = Simulations(rng, problem.channel, batch, problem.max_simulations, kept)

    with tqdm(bar_format="{desc} [{elapsed}]", leave=False, disable=not problem.progress) as bar:

        def report(stage: str) -> None:
            _LOG.debug("%s.", stage)
            bar.set_description_str(stage)

        law, caveats = estimate(simulations, problem, report)
        report("Checking")
        verdict = _judge(law, problem, simulations)
    law.verdict = with_undecided(verdict, caveats)
    problem.report(stage_count(law), stage_count(law), math.nan, lambda: law)
    return law


def _judge(law: MixtureLaw, problem: Problem, spent: Simulations) -> Verdict:
    """The verdict, from the simulations that the fit has left. It counts them all in the law."""
    rows = problem.held_out if isinstance(problem.held_out, Observations) else problem.observations
    tallies, is_free = [spent.tally], problem.max_simulations is None

    def simulator(real: Batch) -> Simulations:
        checks = Simulations(spent.rng, problem.channel, real, folder=spent.folder)
        checks.budget = spent.left
        tallies.append(checks.tally)
        return checks

    verdict = guarded(lambda: full_verdict(law, law.resimulate(rows, 0, simulator), 0, is_free))
    law.simulations = sum(tally.calls for tally in tallies)
    return verdict
