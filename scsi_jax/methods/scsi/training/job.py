"""A recipe and its data, assembled into something that the loop can run."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Int, PRNGKeyArray

from scsi_jax.channels.registry import describe
from scsi_jax.compiling import jit_once, precise_on_accelerators
from scsi_jax.core import Algorithm, Info, Regression, Schedule, State, edm
from scsi_jax.core.algorithm import (
    Augment,
    draw_phase,
    generative,
    learn_phase,
    restore_phase,
    self_consistent,
    store_phase,
    supervised,
    supervised_pairs,
)
from scsi_jax.core.batch import Batch
from scsi_jax.core.regression import STATISTICS, Params
from scsi_jax.errors import InputError, require_memory
from scsi_jax.methods.scsi.flows.factors import FactorFlow
from scsi_jax.methods.scsi.flows.flow import Flow
from scsi_jax.methods.scsi.flows.unrolled import UnrolledFlow
from scsi_jax.methods.scsi.training.augmentation import (
    augmentation,
    with_exchanged_facts,
    with_spectrum,
)
from scsi_jax.methods.scsi.training.optimizers import make_optimizer, signature_of, storable
from scsi_jax.methods.scsi.training.phases import PhasedSteps, Phases
from scsi_jax.methods.scsi.training.resampling import resampling, weighted_by_frequency
from scsi_jax.methods.scsi.training.sharding import (
    AXIS,
    compile_steps,
    join_batches,
    own_rows,
    training_keys,
    training_mesh,
)
from scsi_jax.networks.custom import Signature
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.units import standard_batch
from scsi_jax.store import hosts

# A step of a perceptron is so short that calling it from Python would double its cost.
STEPS_PER_CALL = 50
_ROWS_COMPARED = 16  # between processes, which is enough to tell other data


@dataclasses.dataclass(frozen=True)
class Job:
    """One model's training.

    Attributes:
        flow: The model, without weights.
        algorithm: What a step does.
        mesh: The devices.
        data: The observations, or the examples.
        rows_per_step: The size of the batch that ``algorithm.step`` takes.
        seed: The source of all randomness.
        initial_rows: The size of the batch that ``algorithm.init`` takes.
        restores: Whether a step restores its batch.
        weights: Those to start from, in place of random ones.
        is_enough: ``is_enough(step, state)`` ends the training before its last step.
        report: ``report(step, loss, weights)`` is called now and then, with a copy of the model's.
        custom: What tells the user's ``network`` and ``optimizer``, if any, from others.
        rebuilt: ``rebuilt(flow)`` is the same job for a flow that saves memory in other ways.
        phases: The parts of ``algorithm.step``, if they can run apart. Without a pool they cannot:
            a step simulates what it has just restored. Nor would it pay for a dense network, whose
            step is far shorter than a call to the host, and shares one program with 49 others.
        phased: What runs them apart, if `memory.plan` chose that.
    """

    flow: Flow
    algorithm: Algorithm
    mesh: Mesh
    data: Observations
    rows_per_step: int
    seed: int
    initial_rows: int = 1
    restores: bool = False
    weights: Params = None
    is_enough: Callable[[int, State], bool] = lambda step, state: False
    report: Callable[[int, float, Params], object] | None = None
    custom: Mapping[str, Signature] = dataclasses.field(default_factory=dict)
    rebuilt: Callable[[Flow], "Job"] | None = None
    phases: Phases | None = None
    phased: PhasedSteps | None = None

    def __post_init__(self) -> None:
        recipe, each = self.flow.recipe, math.prod(self.flow.shape) * np.dtype(np.float32).itemsize
        rows = max(recipe.train.batch_size, self.rows_per_step, self.initial_rows)
        require_memory(
            f"A batch or a pool of {rows:,} examples",
            rows * each // jax.process_count(),
            "Lower train.batch_size or schedule.turnover",
        )

    @property
    def steps(self) -> int:
        return self.flow.recipe.train.steps

    @property
    def steps_per_call(self) -> int:
        return STEPS_PER_CALL if self.flow.recipe.is_dense else 1

    def read(self, rows: Int[np.ndarray, " n"]) -> Batch:
        """These rows of the data, standardised."""
        units = self.flow.observed_units if self.restores else self.flow.units
        return standard_batch(units, self.data.take(rows))

    def initial_state(self) -> State:
        """The weights are drawn in a program of their own, so that no other has them as constants.

        On a CPU, XLA's kernel for a product and a sum has read past the end of constant zeros.
        """
        weights = jit_once(self._first_weights)() if self.weights is None else self.weights
        return jit_once(self._init)(weights, self._initial_batch())

    def blank_state(self) -> State:
        """Zeros in the shapes of the state, found without compiling."""
        weights = jax.eval_shape(self._first_weights) if self.weights is None else self.weights
        shapes = jax.eval_shape(self._init, weights, self._initial_batch())
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)

    def batches(self, step: int, stack: int | None = None) -> Any:
        """The batches of ``stack`` steps, or else of `steps_per_call`, from ``step`` on, stacked.

        Each process reads only the rows that go to its own devices.
        """
        stack, n = stack or self.steps_per_call, self.rows_per_step
        rows = self.data.order(self.seed, step * n, stack * n).reshape(stack, n)
        rows = rows[:, own_rows(self.mesh, n)]
        own = jax.tree.map(lambda a: a.reshape(*rows.shape, *a.shape[1:]), self.read(rows.ravel()))
        return join_batches(own, self.mesh)

    def advance(self, state: State, step: int, count: int) -> tuple[State, Info]:
        """Start ``count`` steps, at most `steps_per_call`, from ``step``. Does not wait."""
        if self.phased:
            return self.phased(state, step, self.batches)
        return self.compiled(state, self.batches(step), count)

    def require_same_in_all_processes(self) -> None:
        if not hosts.several():
            return
        own = {
            "seed": self.seed,
            "number of examples": len(self.data),
            **self.flow.recipe.flatten(),
        }
        own["channel"] = describe(self.flow.channel)
        rows = self.data.order(0, 0, _ROWS_COMPARED)
        size = sum(np.abs(a).mean(dtype=float) for a in jax.tree.leaves(self.read(rows)))
        (first, first_size), *others = hosts.exchange((own, size))
        for index, (other, size) in enumerate(others, start=1):
            differing = [key for key in first if first[key] != other[key]]
            # Processors of different kinds round differently.
            if differing or not np.isclose(size, first_size, rtol=1e-5):
                raise InputError(
                    f"Processes 0 and {index} differ in their {[*differing, 'data'][0]}. Give "
                    "every process the same settings and all of the data."
                )

    @functools.cached_property
    def compiled(self) -> jax.stages.Wrapped:
        """A dense network's step has full precision, which costs it little.

        A flow of factors needs that: its faint residual is what a product leaves of the signal.
        """
        algorithm = self.algorithm
        if self.flow.recipe.is_dense:
            algorithm = algorithm._replace(step=precise_on_accelerators(algorithm.step))
        return compile_steps(algorithm, self.mesh, self.seed, self.flow.is_brief)

    def _first_weights(self) -> Params:
        return self.flow.init(training_keys(self.seed)[0])

    def _init(self, weights: Params, batch: Any) -> State:
        return self.algorithm.init(training_keys(self.seed)[1], weights, batch)

    def _initial_batch(self) -> Any:
        return self.read(self.data.order(self.seed + 1, 0, self.initial_rows))


def _signatures(flow: Flow, optimizer: optax.GradientTransformation | None) -> dict[str, Signature]:
    found = {"network": network} if (network := flow.signature()) else {}
    if optimizer:
        shapes = jax.eval_shape(flow.init, jax.random.key(0))
        shapes.pop(STATISTICS, None)
        found["optimizer"] = signature_of(storable(optimizer), shapes)
    return found


def _regression(flow: Flow, optimizer: optax.GradientTransformation | None = None) -> Regression:
    train = flow.recipe.train
    is_stateful = flow.custom and STATISTICS in jax.eval_shape(flow.init, jax.random.key(0))
    return Regression(
        flow.field,
        storable(optimizer) if optimizer else make_optimizer(train),
        flow.recipe.pool_transport.build(),
        train.ema_decay,
        train.endpoint_share,
        train_apply=flow.apply,
        axis_name=AXIS,
        emphasis=edm.EMPHASIS if flow.recipe.transport.interpolant == "edm" else None,
        microbatches=train.microbatches,
        stateful_apply=flow.stateful_apply if is_stateful else None,
        by_example=flow.runs_by_example,
        weighting=weighted_by_frequency if isinstance(flow, UnrolledFlow) else None,
        loss_scaling=flow.recipe.network.precision == "float16",
    )


def self_consistent_job(
    flow: Flow,
    observations: Observations,
    seed: int,
    clean: np.ndarray | None = None,
    weights: Params = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Job:
    """Train on observations alone, unless a few ``clean`` examples are given."""
    plan, train = flow.recipe.schedule, flow.recipe.train
    custom = _signatures(flow, optimizer)
    renewed, pool_size = flow.recipe.renewed, flow.recipe.pool_size
    mesh = training_mesh(train.batch_size, pool_size)
    draws = train.batch_size // mesh.size if plan.turnover else 0
    shared = {field.name for field in dataclasses.fields(Schedule)} & vars(plan).keys()
    schedule = Schedule(draws, **{name: getattr(plan, name) for name in shared})
    regression, channel = _regression(flow, optimizer), with_exchanged_facts(flow, observations)
    algorithm = self_consistent(regression, channel, schedule)
    is_resampled = isinstance(flow, UnrolledFlow) and not plan.reuse and clean is None

    def init(key: PRNGKeyArray, params: Params, batch: Batch) -> State:
        state = algorithm.init(key, params, flow.lift(batch), warm=weights is not None)
        if is_resampled and state.pool and weights is None:  # without the start's noise
            state = state._replace(pool=state.pool._replace(x=state.pool.source.guess.start + 0))
        return state

    def augment_at(step: Any, pool: Any) -> Augment:
        if is_resampled:
            return resampling(flow)  # type: ignore[arg-type]
        augment = augmentation(flow, clean, step)
        if flow.spectrum and pool and not flow.is_exact:
            return with_spectrum(augment, flow.spectrum, pool.x, step / max(train.steps, 1))
        return augment

    def step(key: PRNGKeyArray, state: State, batch: Batch) -> tuple[State, Info]:
        augment = augment_at(state.step, state.pool)
        own = isinstance(flow, FactorFlow) and functools.partial(flow.regularised, step=state.step)
        return algorithm.step(key, state, flow.lift(batch), augment=augment, regularise=own or None)

    parts: dict[str, Any] = {"channel": channel, "schedule": schedule}
    restore: Any = functools.partial(restore_phase, regression=regression, **parts)
    phases = Phases(
        augment_at,
        functools.partial(draw_phase, **parts),
        functools.partial(learn_phase, regression=regression, channel=channel),
        lambda key, state, batch: restore(key, state, flow.lift(batch)),
        functools.partial(store_phase, **parts),
    )
    return Job(
        flow,
        Algorithm(init, step),
        mesh,
        observations,
        rows_per_step=renewed + -renewed % mesh.size,
        initial_rows=max(1, pool_size),
        seed=seed,
        restores=True,
        weights=weights,
        custom=custom,
        rebuilt=lambda flow: self_consistent_job(
            flow, observations, seed, clean, weights, optimizer
        ),
        phases=phases if pool_size and not flow.recipe.is_dense else None,
    )


def supervised_job(flow: Flow, examples: Observations, seed: int) -> Job:
    """Train on given examples and their corruptions: a posterior sampler, or an oracle."""
    recipe, size = flow.recipe, flow.recipe.train.batch_size * flow.recipe.schedule.corruptions
    channel = with_exchanged_facts(flow, examples)
    is_pooled = isinstance(flow, FactorFlow) and recipe.schedule.reuse
    rows, pool_size = (recipe.renewed, recipe.pool_size) if is_pooled else (size, 1)
    mesh = training_mesh(size, rows)
    draws = size // mesh.size * is_pooled
    algorithm = supervised(regression := _regression(flow), channel, augmentation(flow), draws)
    phases = Phases(
        lambda step, batch: augmentation(flow),
        functools.partial(supervised_pairs, channel=channel),
        functools.partial(learn_phase, regression=regression, channel=channel),
    )
    return Job(
        *(flow, algorithm, mesh, examples, rows, seed, pool_size),
        rebuilt=lambda flow: supervised_job(flow, examples, seed),
        phases=None if recipe.is_dense else phases,
    )


def generator_job(flow: Flow, examples: Observations, seed: int) -> Job:
    """Train a flow from noise to the given examples."""
    size = flow.recipe.train.batch_size
    algorithm = generative(_regression(flow), flow.standard_channel, augmentation(flow), flow.lift)
    rebuilt = functools.partial(generator_job, examples=examples, seed=seed)
    return Job(flow, algorithm, training_mesh(size), examples, size, seed, rebuilt=rebuilt)
