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

from scsi_jax.channels.registry import describe
from scsi_jax.core import Algorithm, Info, Regression, Schedule, State, edm
from scsi_jax.core.algorithm import Augment, generative, self_consistent, supervised
from scsi_jax.core.channel import Observation
from scsi_jax.core.pool import select
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.shapes import grid_shape
from scsi_jax.simulators.probe import raise_if_failed
from scsi_jax.training import hosts
from scsi_jax.training.drift import Drift
from scsi_jax.training.observations import Observations, to_float
from scsi_jax.training.optimizers import make_optimizer
from scsi_jax.training.order import shuffled_rows
from scsi_jax.training.scaling import to_batch
from scsi_jax.training.sharding import AXIS, compile_steps, jit_once, join_batches, training_mesh

# A step of a perceptron is so short that calling it from Python would double its cost.
_STEPS_PER_CALL_OF_MLP = 50
_ROWS_COMPARED = 16
_CLEAN_START = 0.25  # of the steps, over which the share of clean examples falls from 1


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
        return jit_once(self._init)(self.weights, self._initial_batch())

    def blank_state(self) -> State:
        """Zeros in the shapes of the state, found without compiling."""
        shapes = jax.eval_shape(self._init, self.weights, self._initial_batch())
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)

    def batches(self, step: int) -> Any:
        """The batches of `steps_per_call` steps from ``step`` on, stacked.

        Each process reads only the rows that go to its own devices.
        """
        stack, n = self.steps_per_call, self.rows_per_step
        rows = shuffled_rows(self.seed, self.size, step * n, stack * n).reshape(stack, n)
        share = n // self.mesh.size * len(self.mesh.local_devices)
        start = self.mesh.devices.tolist().index(self.mesh.local_devices[0]) * n // self.mesh.size
        batch = self.read(rows[:, start : start + share].ravel())
        own = jax.tree.map(lambda a: a.reshape(stack, share, *a.shape[1:]), batch)
        return join_batches(own, self.mesh)

    def advance(self, state: State, step: int, count: int) -> tuple[State, Info]:
        """Start ``count`` steps, at most `steps_per_call`, from ``step``. Does not wait."""
        return self.compiled(state, self.batches(step), count)

    def raise_if_simulator_failed(self) -> None:
        raise_if_failed(self.drift.channel)

    def require_same_in_all_processes(self) -> None:
        if not hosts.several():
            return
        own = {"seed": self.seed, "number of examples": self.size, **self.drift.recipe.flatten()}
        own["channel"] = describe(self.drift.channel)
        rows = shuffled_rows(0, self.size, 0, _ROWS_COMPARED)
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
    def compiled(self) -> Callable[[State, Any, int], tuple[State, Info]]:
        return compile_steps(self.algorithm, self.mesh, self._keys()[2])

    def _init(self, weights: Params, batch: Any) -> State:
        network_key, pool_key, _ = self._keys()
        params = self.drift.init(network_key) if weights is None else weights
        return self.algorithm.init(pool_key, params, batch)

    def _initial_batch(self) -> Any:
        return self.read(shuffled_rows(self.seed + 1, self.size, 0, self.initial_rows))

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


def _augmentation(
    drift: Drift, clean: np.ndarray | None = None, step: Int[Array, ""] | int = 0
) -> Augment | None:
    """What happens to examples before they are corrupted: swaps for clean ones, then flips."""
    flip = _flip if drift.recipe.train.flip else None
    if clean is None:
        return flip
    known = drift.units.standardise(clean)
    # At first all are clean. A small share would take many turnovers to outweigh a wrong start.
    fade = _CLEAN_START * max(drift.recipe.train.steps, 1)
    share = jnp.maximum(1 - step / fade, drift.recipe.schedule.clean_share)

    def mix(key: PRNGKeyArray, x: Float[Array, "batch *signal"]) -> Float[Array, "batch *signal"]:
        swap_key, choice_key, flip_key = jax.random.split(key, 3)
        swapped = jax.random.bernoulli(swap_key, share, (len(x),))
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
    mesh = training_mesh(train.batch_size, pool_size)
    draws = train.batch_size // mesh.size if plan.turnover else 0
    schedule = Schedule(
        draws,
        plan.corruptions,
        plan.mixing,
        plan.hold_steps,
        plan.shrink,
        plan.jitter,
        plan.keep_spread,
    )
    algorithm = self_consistent(_regression(drift), drift.standard_channel, schedule)

    def init(key: PRNGKeyArray, params: Params, batch: Observation) -> State:
        return algorithm.init(key, params, drift.lift(batch), warm=weights is not None)

    def step(key: PRNGKeyArray, state: State, batch: Observation) -> tuple[State, Info]:
        augment = _augmentation(drift, clean, state.step)
        return algorithm.step(key, state, drift.lift(batch), augment=augment)

    return Job(
        drift,
        Algorithm(init, step),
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
        training_mesh(batch_size),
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
        training_mesh(batch_size),
        read=lambda rows: to_batch(drift.units, *examples.take(rows)),
        size=len(examples),
        rows_per_step=batch_size,
        initial_rows=1,
        seed=seed,
    )
