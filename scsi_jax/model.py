"""A trained model: restore, estimate, check, save and load."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from scsi_jax import core, storage
from scsi_jax.channels.base import Channel, Observation, as_observed, embed_batch, simulate_batch
from scsi_jax.channels.probe import raise_if_failed
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError, require_seed
from scsi_jax.evaluation.consistency import Verdict, compare
from scsi_jax.training.drift import Drift
from scsi_jax.training.latents import require_like_training
from scsi_jax.training.observations import Observations, row_blocks
from scsi_jax.training.scaling import to_batch
from scsi_jax.training.sharding import make_mesh, place_batch

# Where `embed` draws noise, the mean is averaged over this many draws.
_DRAWS_FOR_THE_MEAN = 4
_MOST_CHECKED_VALUES = 2**24


class Model:
    """A learnt inverse of a channel. Get one from `fit` or `load`.

    Methods take observations along the first axis, in the units of the training data, and return
    NumPy arrays in the same units. With a mask channel, NaN means "not seen".
    """

    def __init__(self, drift: Drift, params: Params):
        self._drift = drift
        self._params = jax.device_get(params)
        self._transport = drift.recipe.transport.build()

    def __repr__(self) -> str:
        weights = sum(leaf.size for leaf in jax.tree.leaves(self._params))
        name, shape = self._drift.recipe.network.name, self._drift.layout.shape
        return f"Model(shape={shape}, network={name!r}, weights={weights:,})"

    def restore(
        self, y: ArrayLike, latents: Any = None, seed: int = 0
    ) -> Float[np.ndarray, "n *signal"]:
        """One clean-looking example for each observation. Together they have the clean law."""
        return np.concatenate(list(self._estimates(self._read(y, latents), "sample", seed)))

    def posterior_mean(self, y: ArrayLike, latents: Any = None) -> Float[np.ndarray, "n *signal"]:
        """``E[x | y]``: the estimate with the least squared error, smoother than clean data."""
        return np.concatenate(list(self._estimates(self._read(y, latents), "mean", 0)))

    def check(self, y_held_out: ArrayLike, latents: Any = None, seed: int = 0) -> Verdict:
        """Test, without clean data, whether restoring and corrupting again gives back the law.

        Passing is necessary, not sufficient: no data can reveal what the channel destroys.

        Args:
            y_held_out: Observations that the model was not trained on.
            latents: Their latents, if the channel has any.
            seed: The seed of the restoration, the simulation and the test.

        Returns:
            A verdict with ``consistent``, ``score``, ``floor`` and ``p_value``.
        """
        return compare(*self._resimulate(self._read(y_held_out, latents), seed), seed=seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model into the folder ``path``, replacing only an earlier model."""
        storage.save(path, self._drift, self._params)

    def _read(self, y: ArrayLike, latents: Any) -> Observations:
        return Observations(y, latents, self._drift.layout)

    def _estimates(
        self, observations: Observations, estimate: str, seed: int
    ) -> Iterator[Float[np.ndarray, "batch *signal"]]:
        """Samples or means, a batch at a time."""
        if estimate == "mean" and not self._drift.recipe.transport.has_mean:
            raise InputError(
                "A combined drift with a constant transport.epsilon does not hold the posterior "
                "mean. Use samples, or train with transport.epsilon=0 or the sde_separate dynamics."
            )
        require_like_training(observations, self._drift.latent_units)
        function = self._mean if estimate == "mean" else self._sample
        dtype = np.float64 if observations.y.dtype == np.float64 else np.float32
        batches = self._map(function, observations, seed)
        return (self._drift.units.unstandardise(x).astype(dtype) for x in batches)

    def _resimulate(self, observations: Observations, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Standardised observations, and ``F(Φ(y))`` for each, with NaN where unseen."""
        drift, key = self._drift, jax.random.key(seed)
        simulate = jax.jit(lambda key, x: simulate_batch(key, drift.standard_channel, x))
        simulated: list[np.ndarray] = []
        for i, x in enumerate(self._map(self._sample, observations, seed)):
            y, latent = jax.device_get(simulate(jax.random.fold_in(key, 2**31 + i), x))
            raise_if_failed(drift.channel)
            seen = jax.tree.leaves(latent)[-1] > 0 if drift.layout.masked else True
            simulated.append(np.where(seen, y, np.nan))
            if sum(block.size for block in simulated) >= _MOST_CHECKED_VALUES:
                break
        rows = np.arange(sum(map(len, simulated)))
        return drift.units.standardise(observations.take(rows)[0]), np.concatenate(simulated)

    def _map(
        self, function: Callable[..., Array], observations: Observations, seed: int
    ) -> Iterator[Float[np.ndarray, "batch *signal"]]:
        """Run over batches of one size, so that one compilation serves them all."""
        require_seed(seed)
        values = 2**17 if jax.default_backend() == "cpu" else 2**20
        most = min(4096, max(8, values // math.prod(observations.layout.shape)))
        size = min(2 ** int(math.log2(most)), 2 ** math.ceil(math.log2(len(observations))))
        mesh = make_mesh(size)
        params = jax.device_put(self._params, jax.NamedSharding(mesh, jax.P()))
        for i, rows in enumerate(row_blocks(observations.y.shape, size)):
            batch = to_batch(self._drift.units, *observations.take(np.resize(rows, size)))
            key = jax.random.fold_in(jax.random.key(seed), i)
            yield np.asarray(function(key, params, place_batch(batch, mesh)))[: len(rows)]

    @functools.cached_property
    def _sample(self) -> Callable[..., Array]:
        def sample(key: PRNGKeyArray, params: Params, batch: Observation) -> Array:
            drift = self._drift
            return core.restore(key, self._transport, drift.apply, params, drift.channel, batch)

        return jax.jit(sample)

    @functools.cached_property
    def _mean(self) -> Callable[..., Array]:
        drift = self._drift
        draws = 1 if drift.channel.embed is as_observed else _DRAWS_FOR_THE_MEAN

        def mean(key: PRNGKeyArray, params: Params, batch: Observation) -> Array:
            def once(key: PRNGKeyArray) -> Array:
                field = functools.partial(drift.apply, params, latent=batch.latent)
                x1 = embed_batch(key, drift.channel, batch)
                return core.posterior_mean(self._transport, field, x1)

            return jax.lax.map(once, jax.random.split(key, draws)).mean(axis=0)

        return jax.jit(mean)


def load(path: str | os.PathLike[str], channel: Channel | None = None) -> Model:
    """Open a saved model or a work directory. No stored code is run.

    Args:
        path: The folder given to `Model.save`, or a work directory.
        channel: The model's channel, if it holds your own code and you want `Model.check`.
            Built-in channels are saved with the model.
    """
    return Model(*storage.load(path, channel))
