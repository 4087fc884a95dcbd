"""A recipe and its data, assembled into something that the loop can run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from scsi_jax.channels.probe import raise_if_failed
from scsi_jax.core import Algorithm, Info, Regression, Schedule, State, edm
from scsi_jax.core.algorithm import Augment, generative, self_consistent, supervised
from scsi_jax.core.pool import select
from scsi_jax.core.regression import Params
from scsi_jax.shapes import grid_shape
from scsi_jax.training.drift import Drift
from scsi_jax.training.observations import Observations, to_float
from scsi_jax.training.optimizers import make_optimizer
from scsi_jax.training.order import shuffled_rows
from scsi_jax.training.scaling import to_batch
from scsi_jax.training.sharding import AXIS, compile_steps, jit_once, make_mesh

# A step of a perceptron is so short that calling it from Python would double its cost.
_STEPS_PER_CALL_OF_MLP = 50


@dataclasses.dataclass(frozen=True)
class Job:
    """One model's training.

    Attributes:
        drift: The model, without weights.
        algorithm: What a step does.
        mesh: The devices.
        read: The batch made of the given rows of the data.
        size: The number of rows.
        rows_per_step: The size of the batch that ``algorithm.step`` takes.
        initial_rows: The size of the batch that ``algorithm.init`` takes.
        seed: The source of all randomness.
        restores: Whether a step restores its batch.
        weights: Those to start from, in place of random ones.
    """

    drift: Drift
    algorithm: Algorithm
    mesh: Mesh
    read: Callable[[Int[np.ndarray, " n"]], Any]
    size: int
    rows_per_step: int
    initial_rows: int
    seed: int
    restores: bool = False
    weights: Params = None

    @property
    def steps(self) -> int:
        return self.drift.recipe.train.steps

    @property
    def steps_per_call(self) -> int:
        return _STEPS_PER_CALL_OF_MLP if self.drift.recipe.network.name == "mlp" else 1

    def initial_state(self) -> State:
        @jit_once
        def init(weights: Params, batch: Any) -> State:
            network_key, pool_key, _ = self._keys()
            params = self.drift.init(network_key) if weights is None else weights
            return self.algorithm.init(pool_key, params, batch)

        rows = shuffled_rows(self.seed + 1, self.size, 0, self.initial_rows)
        return init(self.weights, self.read(rows))

    def batches(self, step: int) -> Any:
        """The batches of `steps_per_call` steps from ``step`` on, stacked."""
        stack, n = self.steps_per_call, self.rows_per_step
        batch = self.read(shuffled_rows(self.seed, self.size, step * n, stack * n))
        return jax.tree.map(lambda a: a.reshape(stack, n, *a.shape[1:]), batch)

    def advance(self, state: State, step: int, count: int) -> tuple[State, Info]:
        """Start ``count`` steps, at most `steps_per_call`, from ``step``. Does not wait."""
        return self.compiled(state, self.batches(step), count)

    def raise_if_simulator_failed(self) -> None:
        raise_if_failed(self.drift.channel)

    @functools.cached_property
    def compiled(self) -> Callable[[State, Any, int], tuple[State, Info]]:
        return compile_steps(self.algorithm, self.mesh, self._keys()[2])

    def _keys(self) -> PRNGKeyArray:
        return jax.random.split(jax.random.key(self.seed), 3)


def _regression(drift: Drift) -> Regression:
    train = drift.recipe.train
    return Regression(
        drift.apply,
        make_optimizer(train),
        drift.recipe.transport.build(),
        train.ema_decay,
        train.endpoint_share,
        train_apply=drift.apply,
        axis_name=AXIS,
        emphasis=edm.EMPHASIS if drift.recipe.transport.interpolant == "edm" else None,
        microbatches=train.microbatches,
    )


def _flip(key: PRNGKeyArray, x: Float[Array, "batch *signal"]) -> Float[Array, "batch *signal"]:
    mirrored = jnp.flip(x, axis=len(grid_shape(x.shape[1:])))
    return select(jax.random.bernoulli(key, shape=(len(x),)), mirrored, x)


def _augmentation(drift: Drift, clean: np.ndarray | None = None) -> Augment | None:
    """What happens to examples before they are corrupted: swaps for clean ones, then flips."""
    flip = _flip if drift.recipe.train.flip else None
    if clean is None:
        return flip
    known = drift.units.standardise(clean)

    def mix(key: PRNGKeyArray, x: Float[Array, "batch *signal"]) -> Float[Array, "batch *signal"]:
        swap_key, choice_key, flip_key = jax.random.split(key, 3)
        swapped = jax.random.bernoulli(swap_key, drift.recipe.schedule.clean_share, (len(x),))
        x = select(swapped, jax.random.choice(choice_key, known, (len(x),)), x)
        return x if flip is None else flip(flip_key, x)

    return mix


def self_consistent_job(
    drift: Drift,
    observations: Observations,
    seed: int,
    clean: np.ndarray | None = None,
    weights: Params = None,
) -> Job:
    """Train on observations alone, unless a few ``clean`` examples are given."""
    plan, train = drift.recipe.schedule, drift.recipe.train
    renewed = max(1, round(plan.renewal * train.batch_size)) if plan.turnover else train.batch_size
    pool_size = plan.turnover * renewed
    mesh = make_mesh(train.batch_size, pool_size)
    draws = train.batch_size // mesh.size if plan.turnover else 0
    schedule = Schedule(
        draws, plan.corruptions, plan.mixing, plan.hold_steps, plan.shrink, plan.jitter
    )
    augment = _augmentation(drift, clean)
    init, step = self_consistent(_regression(drift), drift.standard_channel, schedule, augment)
    return Job(
        drift,
        Algorithm(
            lambda key, params, batch: init(key, params, drift.lift(batch), weights is not None),
            lambda key, state, batch: step(key, state, drift.lift(batch)),
        ),
        mesh,
        read=lambda rows: to_batch(drift.observed_units, *observations.take(rows)),
        size=len(observations),
        rows_per_step=renewed + -renewed % mesh.size,
        initial_rows=max(1, pool_size),
        seed=seed,
        restores=True,
        weights=weights,
    )


def oracle_job(drift: Drift, clean: Any, seed: int) -> Job:
    """Train the same network, for as many steps on as many pairs, on given examples."""
    train = drift.recipe.train
    batch_size = train.batch_size * drift.recipe.schedule.corruptions
    return Job(
        drift,
        supervised(_regression(drift), drift.standard_channel, _augmentation(drift)),
        make_mesh(batch_size),
        read=lambda rows: drift.units.standardise(to_float(np.asarray(clean[rows]))),
        size=len(clean),
        rows_per_step=batch_size,
        initial_rows=1,
        seed=seed,
    )


def generator_job(drift: Drift, examples: Observations, seed: int) -> Job:
    batch_size = drift.recipe.train.batch_size
    return Job(
        drift,
        generative(_regression(drift), drift.standard_channel, _augmentation(drift)),
        make_mesh(batch_size),
        read=lambda rows: to_batch(drift.units, *examples.take(rows)),
        size=len(examples),
        rows_per_step=batch_size,
        initial_rows=1,
        seed=seed,
    )
