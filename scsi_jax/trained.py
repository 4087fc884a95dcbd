"""What every trained model can do: run its transport over many batches, and be saved."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from scsi_jax import core
from scsi_jax.core.channel import Observation
from scsi_jax.core.regression import Params
from scsi_jax.errors import require_seed
from scsi_jax.training import storage
from scsi_jax.training.drift import Drift
from scsi_jax.training.observations import row_blocks
from scsi_jax.training.sharding import make_mesh, place_batch

Batches = Iterator[Float[np.ndarray, "batch *signal"]]


class Trained:
    """A drift with its weights."""

    def __init__(self, drift: Drift, params: Params):
        self._drift = drift
        self._params = jax.device_get(params)
        self._transport = drift.recipe.transport.build()

    def __repr__(self) -> str:
        drift, weights = self._drift, sum(leaf.size for leaf in jax.tree.leaves(self._params))
        clean = f", clean_examples={drift.clean_examples:,}" if drift.clean_examples else ""
        return (
            f"{type(self).__name__}(shape={drift.shape}, network={drift.recipe.network.name!r}, "
            f"weights={weights:,}{clean})"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model into the folder ``path``, replacing only an earlier model."""
        storage.save(path, self._drift, self._params)

    def _map(
        self,
        function: Callable[..., Array],
        read: Callable[[Int[np.ndarray, " n"]], Any],
        count: int,
        seed: int,
    ) -> Batches:
        """Run over ``count`` rows in batches of one size, so that one compilation serves all."""
        require_seed(seed)
        values = 2**17 if jax.default_backend() == "cpu" else 2**20
        most = min(4096, max(8, values // math.prod(self._drift.shape)))
        size = min(2 ** int(math.log2(most)), 2 ** math.ceil(math.log2(count)))
        mesh = make_mesh(size)
        params = jax.device_put(self._params, jax.NamedSharding(mesh, jax.P()))

        def run(i: int, rows: Int[np.ndarray, " n"]) -> Float[np.ndarray, "batch *signal"]:
            key, batch = jax.random.fold_in(jax.random.key(seed), i), read(np.resize(rows, size))
            return np.asarray(function(key, params, place_batch(batch, mesh)))[: len(rows)]

        return (run(i, rows) for i, rows in enumerate(row_blocks((count,), size)))

    @functools.cached_property
    def _sample(self) -> Callable[..., Array]:
        def sample(key: PRNGKeyArray, params: Params, batch: Observation) -> Array:
            drift = self._drift
            model = self._transport, drift.apply, params, drift.standard_channel
            return core.restore(key, *model, drift.lift(batch))

        return jax.jit(sample)
