"""A sampler of the posterior: the law of the signal, given one observation of it."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from scsi_jax.core.channel import Channel, require_channel
from scsi_jax.errors import InputError, require_integer, require_seed
from scsi_jax.evaluation.calibration import Calibration, calibration
from scsi_jax.model import Model
from scsi_jax.training.job import oracle_job
from scsi_jax.training.loop import train
from scsi_jax.training.observations import read_examples
from scsi_jax.training.preparation import prepare_posterior, settings

_MOST_CALIBRATED_VALUES = 2**16
_FEWEST_CALIBRATED, _MOST_CALIBRATED = 32, 2000


class Posterior(Model):
    """A `Model` whose every sample is a posterior draw.

    Get one from `fit_posterior`, from `fit` with a ``signal_shape``, or from `load`.
    """

    def sample(
        self, y: ArrayLike, n: int, latents: Any = None, seed: int = 0
    ) -> Float[np.ndarray, "n observations *signal"]:
        """``n`` independent draws for each observation."""
        require_integer(1, n=n)
        observations = self._read(y, latents)
        draws = np.concatenate(list(self._estimates(observations, "sample", seed, repeats=n)))
        return draws.reshape(n, len(observations), *self._drift.shape)

    def calibrate(self, restored: ArrayLike, n: int = 32, seed: int = 0) -> Calibration:
        """Simulate observations of known signals, and see where each falls among its draws.

        This needs no clean data. It tests the sampler against the learnt prior, and cannot show
        whether that prior, or the simulator, is right.

        Args:
            restored: Examples of the learnt prior, best from held-out observations. Up to 2,000
                are used, and fewer if they are large.
            n: The number of draws for each.
            seed: The seed of the simulation and of the draws.
        """
        require_integer(2, n=n)
        require_seed(seed)
        drift, examples = self._drift, read_examples(restored, "The restored examples")
        if examples.layout.shape != drift.shape:
            raise InputError(
                f"The restored examples have shape {examples.layout.shape}, but this model's "
                f"signals have {drift.shape}. Give what its restore returns."
            )
        most = _MOST_CALIBRATED_VALUES // math.prod(drift.shape)
        count = min(len(examples), int(np.clip(most, _FEWEST_CALIBRATED, _MOST_CALIBRATED)))
        truth = examples.take(np.arange(count) * len(examples) // count)[0]
        key = jax.random.fold_in(jax.random.key(seed), 2**31)
        y, latents = self._simulate(key, drift.units.standardise(truth))
        draws = self.sample(drift.observed_units.unstandardise(y), n, tuple(latents), seed)
        return calibration(truth, draws, seed)


def fit_posterior(
    restored: ArrayLike,
    channel: Channel,
    steps: int | None = None,
    seed: int = 0,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Posterior:
    """Learn the posterior of a channel, with the law of the given examples as the prior.

    Args:
        restored: Examples along the first axis, usually from `Model.restore` or
            `Generator.sample`. Each step corrupts them afresh.
        channel: The corruption. It need not be the one that the examples were restored from.
        steps: The number of training steps, in place of the default.
        seed: The same seed gives the same model.
        overrides: Other settings by their config keys, as in ``{"network.width": 64}``.
        progress: Whether to show a progress bar.
    """
    overrides = settings(overrides, steps)
    require_channel(channel)
    examples = read_examples(restored, "The restored examples")
    drift = prepare_posterior(examples, channel, overrides, seed)
    return Posterior(drift, train(oracle_job(drift, examples.y, seed), progress=progress).ema)
