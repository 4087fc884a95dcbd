"""A step as three programs, so that each can run where and when it suits.

    restore (devices)  →  store in the pool, draw and simulate (devices or host)  →  learn (devices)

In this way the pool can lie in the host's memory, several steps' observations can be restored in
one call, and the host can simulate the next step's pairs while the devices learn from the last.
Pairs that are made ahead follow from the state and the step alone, so no checkpoint holds them.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from scsi_jax.compiling import cpu_options
from scsi_jax.core import Info, State
from scsi_jax.core.pool import count
from scsi_jax.methods.scsi.training.sharding import (
    AXIS,
    SPLIT,
    STACKED,
    WHOLE,
    join_parts,
    own_part,
    own_rows,
    place_batch,
    place_state,
    shapes_on,
    step_key,
    training_options,
)

Batches = Callable[[int, int], Any]
"""``batches(step, n)`` gives those of ``n`` steps from ``step`` on, stacked."""


class Phases(NamedTuple):
    """The parts of an algorithm's step. Each takes the step's key, and one device's examples.

    Attributes:
        augmentation: ``augmentation(step, pool)`` gives the ``augment`` of the others.
        draw: ``draw(key, pool, augment)`` gives the pairs. Without a pool it takes the batch.
        learn: ``learn(key, state, pairs, is_sound)`` gives the next state and an `Info`.
        restore: ``restore(key, state, batch)`` gives the state and fresh examples for the pool.
        store: ``store(key, pool, fresh, turn, augment)`` gives the pool with them.
    """

    augmentation: Callable[..., Any]
    draw: Callable[..., Any]
    learn: Callable[..., tuple[State, Info]]
    restore: Callable[..., Any] | None = None
    store: Callable[..., Any] | None = None


def _joined(stacked: Any) -> Any:
    return stacked.reshape(math.prod(stacked.shape[:2]), *stacked.shape[2:])


class PhasedSteps:
    """Takes one step in each call. Where nothing runs ahead, the result is that of a whole step.

    Args:
        interval: One step in so many restores, and takes the batches of them all.
        host: The CPU on which the pool lies and the simulator runs, if not on the mesh. Of several
            processes, each then holds and feeds the part of its own devices.
        ahead_until: Up to this step, pairs are made during the step before. They are then drawn
            before their own step's restorations have entered the pool.
    """

    def __init__(
        self,
        phases: Phases,
        mesh: Mesh,
        seed: int,
        interval: int = 1,
        host: Any = None,
        ahead_until: int = 0,
        quick: bool = False,
    ):
        self._phases, self._mesh, self._seed = phases, mesh, seed
        self._interval, self._host, self._ahead_until = interval, host, ahead_until
        self._pool_parts = 1 if host is None else mesh.size // len(mesh.local_devices)
        self._made_ahead: dict[int, Any] = {}
        self._is_sound: Any = None  # whether the last restorations were finite
        options = training_options(mesh, quick)
        self._restore = jax.jit(self._restoring, static_argnums=2, compiler_options=options)
        self._learn = jax.jit(self._learning, donate_argnums=0, compiler_options=options)
        self._feed = jax.jit(
            self._feeding, donate_argnums=0, static_argnums=3, compiler_options=cpu_options()
        )

    def place(self, state: State) -> State:
        """Spread a whole state, from which the steps then go on."""
        self._made_ahead, self._is_sound = {}, None
        if self._host is None:
            return place_state(state, self._mesh)
        pool = jax.device_put(self._held(state.pool), self._host)
        return place_state(state._replace(pool=None), self._mesh)._replace(pool=pool)

    def lowered(self, state: State, batches: Batches) -> Iterator[Any]:
        """The programs that need much of a device's memory, for a state of these shapes."""
        pool, rest = self._held(state.pool), shapes_on(state._replace(pool=None), self._mesh, WHOLE)
        source = shapes_on(pool) if self._phases.restore else self._unstacked(batches(0, 1))
        with self._where_the_pool_is():
            pairs = jax.eval_shape(lambda a: self._feeding(a, None, np.int32(0), True)[1], source)
        pairs = jax.tree.map(
            lambda a: a.update(shape=(self._pool_parts * len(a), *a.shape[1:])), pairs
        )
        yield self._learn.lower(rest, shapes_on(pairs, self._mesh, SPLIT), self._all_sound())
        if self._phases.restore:
            yield self._restore.lower(rest, batches(0, self._interval), count(state.pool))

    def __call__(self, state: State, step: int, batches: Batches) -> tuple[State, Info]:
        """Start the step. It waits for the restorations if the host needs them, and no longer."""
        pool, state, fresh = state.pool, state._replace(pool=None), None
        if self._phases.restore and step % self._interval == 0:
            given, size = batches(step, self._interval), self._pool_parts * count(pool)
            frozen, fresh, self._is_sound = self._restore(state, given, size)
            state = state._replace(frozen=frozen)

        def pairs_for(step: int, pool: Any, fresh: Any = None) -> tuple[Any, Any]:
            source = pool if self._phases.restore else self._unstacked(batches(step, 1))
            source, pairs = self._fed(source, fresh, step, draws=True)
            return source if self._phases.restore else None, pairs

        if (pairs := self._made_ahead.pop(step, None)) is None:
            pool, pairs = pairs_for(step, pool, None if self._ahead_until else fresh)
        is_sound = self._all_sound() if self._is_sound is None else self._is_sound
        state, info = self._learn(state, pairs, is_sound)
        if self._ahead_until and fresh is not None:
            pool, _ = self._fed(pool, fresh, step, draws=False)
        if step + 1 < self._ahead_until:
            pool, self._made_ahead[step + 1] = pairs_for(step + 1, pool)
        return state._replace(pool=pool), info

    def _all_sound(self) -> Any:
        return jax.make_array_from_callback(
            (), NamedSharding(self._mesh, WHOLE), lambda _: np.True_
        )

    def _unstacked(self, batches: Any) -> Any:
        return jax.tree.map(lambda a: a[0], batches if self._host is None else own_part(batches, 1))

    def _held(self, pool: Any) -> Any:
        """Of a whole pool, what the feeding of this process takes."""
        if self._host is None:
            return pool
        return jax.tree.map(lambda a: a[own_rows(self._mesh, len(a))], pool)

    def _where_the_pool_is(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self._host is None else jax.default_device(self._host)

    def _fed(self, pool: Any, fresh: Any, step: int, draws: bool) -> tuple[Any, Any]:
        if self._host is not None:
            pool, fresh = jax.device_put((pool, own_part(fresh)), self._host)
        with self._where_the_pool_is():
            pool, pairs = self._feed(pool, fresh, np.int32(step), draws)
        if self._host is None or not draws:
            return pool, place_batch(pairs, self._mesh)
        return pool, join_parts(jax.device_get(pairs), self._mesh)

    def _on_mesh(self, function: Callable[..., Any], inputs: Any, outputs: Any) -> Any:
        return jax.shard_map(
            function, mesh=self._mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )

    def _restoring(self, state: State, batches: Any, pool_size: int) -> Any:
        def restore(state: State, batches: Any) -> Any:
            assert self._phases.restore is not None
            batch = jax.tree.map(_joined, batches)
            # Restoring reads the pool's length, and none of its values.
            state = state._replace(pool=jnp.zeros((pool_size // self._mesh.size, 0)))
            state, fresh = self._phases.restore(step_key(self._seed, state.step), state, batch)
            is_sound = jax.lax.pmin(jnp.isfinite(fresh.x).all().astype(jnp.int32), AXIS) > 0
            return state.frozen, fresh, is_sound

        return self._on_mesh(restore, (WHOLE, STACKED), (WHOLE, SPLIT, WHOLE))(state, batches)

    def _feeding(self, pool: Any, fresh: Any, step: Any, draws: bool) -> tuple[Any, Any]:
        own = own_rows(self._mesh, self._mesh.size)  # devices

        def feed(pool: Any, fresh: Any, step: Any) -> tuple[Any, Any]:
            key = step_key(self._seed, step, 0 if self._host is None else own.start)
            augment = self._phases.augmentation(step, pool)
            if fresh is not None and self._phases.store:
                pool = self._phases.store(key, pool, fresh, step // self._interval, augment)
            return pool, self._phases.draw(key, pool, augment) if draws else None

        if self._host is None:
            return self._on_mesh(feed, (SPLIT, SPLIT, WHOLE), SPLIT)(pool, fresh, step)
        # The host does what each device would have done with its own part.
        size = own.stop - own.start
        parts = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), (pool, fresh))
        found = jax.vmap(feed, (0, 0, None), axis_name=AXIS)(parts[0], parts[1], step)
        return jax.tree.map(_joined, found)

    def _learning(self, state: State, pairs: Any, is_sound: Any) -> tuple[State, Info]:
        def learn(state: State, pairs: Any, is_sound: Any) -> tuple[State, Info]:
            key = step_key(self._seed, state.step)
            state, info = self._phases.learn(key, state, pairs, is_sound)
            return state, Info(*jnp.where(info.finite, jnp.array(info, jnp.float32), 0))

        return self._on_mesh(learn, (WHOLE, SPLIT, WHOLE), WHOLE)(state, pairs, is_sound)
