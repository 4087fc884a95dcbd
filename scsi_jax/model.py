"""A trained restorer: restore, estimate and check."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from scsi_jax import core
from scsi_jax.core.channel import Observation, as_observed, embed_batch, simulate_batch
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.evaluation.consistency import Verdict, compare
from scsi_jax.simulators.probe import raise_if_failed
from scsi_jax.trained import Batches, Trained
from scsi_jax.training.latents import require_like_training
from scsi_jax.training.observations import Observations
from scsi_jax.training.scaling import standardised, to_batch

# Where `embed` draws noise, the mean is averaged over this many draws.
_DRAWS_FOR_THE_MEAN = 4
_MOST_CHECKED_VALUES = 2**24


class Model(Trained):
    """A learnt inverse of a channel. Get one from `fit` or `load`.

    Methods take observations along the first axis, in the units of the training data, and return
    NumPy arrays in the same units. With a mask channel, NaN means "not seen".
    """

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

    def _read(self, y: ArrayLike, latents: Any) -> Observations:
        return Observations(y, latents, self._drift.layout)

    def _estimates(
        self, observations: Observations, estimate: str, seed: int, repeats: int = 1
    ) -> Batches:
        """Samples or means, a batch at a time, in ``repeats`` passes over the observations."""
        if estimate == "mean" and not self._drift.recipe.transport.has_mean:
            raise InputError(
                "A combined drift with a constant transport.epsilon does not hold the posterior "
                "mean. Use samples, or train with transport.epsilon=0 or the sde_separate dynamics."
            )
        units, function = self._drift.units, self._mean if estimate == "mean" else self._sample
        dtype = np.float64 if observations.y.dtype == np.float64 else units.dtype
        batches = self._over(function, observations, seed, repeats)
        return (units.unstandardise(x).astype(dtype) for x in batches)

    def _over(
        self, function: Callable[..., Array], observations: Observations, seed: int, repeats: int
    ) -> Batches:
        require_like_training(observations, self._drift.latent_units)

        def read(rows: Int[np.ndarray, " n"]) -> Observation:
            taken = observations.take(rows % len(observations))
            return to_batch(self._drift.observed_units, *taken)

        return self._map(function, read, repeats * len(observations), seed)

    def _resimulate(self, observations: Observations, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Standardised observations, and ``F(Φ(y))`` for each, with NaN where unseen."""
        simulated: list[np.ndarray] = []
        for i, x in enumerate(self._over(self._sample, observations, seed, repeats=1)):
            key = jax.random.fold_in(jax.random.key(seed), 2**31 + i)
            simulated.append(self._simulate(key, x)[0])
            if sum(block.size for block in simulated) >= _MOST_CHECKED_VALUES:
                break
        y = observations.take(np.arange(sum(map(len, simulated))))[0]
        return self._drift.observed_units.standardise(y), np.concatenate(simulated)

    def _simulate(self, key: PRNGKeyArray, x: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """``F(x)`` in standardised units, with NaN where unseen, and its latents."""
        y, latent = jax.device_get(self._channel(key, x))
        raise_if_failed(self._drift.channel)
        latents = jax.tree.leaves(latent)
        return np.where(latents[-1] > 0, y, np.nan) if self._drift.layout.masked else y, latents

    @functools.cached_property
    def _channel(self) -> Callable[..., Observation]:
        drift = self._drift
        channel = standardised(drift.channel, drift.units, drift.observed_units)
        return jax.jit(lambda key, x: simulate_batch(key, channel, x))

    @functools.cached_property
    def _mean(self) -> Callable[..., Array]:
        drift, channel = self._drift, self._drift.standard_channel
        draws = 1 if channel.embed is as_observed else _DRAWS_FOR_THE_MEAN

        def mean(key: PRNGKeyArray, params: Params, batch: Observation) -> Array:
            lifted = drift.lift(batch)

            def once(key: PRNGKeyArray) -> Array:
                field = functools.partial(drift.apply, params, latent=lifted.latent)
                x1 = embed_batch(key, channel, lifted)
                return core.posterior_mean(self._transport, field, x1)

            return jax.lax.map(once, jax.random.split(key, draws)).mean(axis=0)

        return jax.jit(mean)
