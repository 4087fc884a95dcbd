"""A generative model of restored examples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from scsi_jax.core.batch import pack
from scsi_jax.core.channel import Observation
from scsi_jax.errors import InputError, require_integer
from scsi_jax.evaluation.nearness import Nearness, nearness
from scsi_jax.trained import Batches, Trained
from scsi_jax.training.job import generator_job
from scsi_jax.training.loop import train
from scsi_jax.training.observations import as_examples, read_examples
from scsi_jax.training.preparation import prepare_generator, settings

_COMPARED = 1000


class Generator(Trained):
    """Makes new examples from noise. Get one from `fit_generator` or `load`."""

    def sample(
        self, n: int, seed: int = 0, *, latents: Any = None
    ) -> Float[np.ndarray, "n *signal"]:
        """``n`` new examples, in the units of the training data.

        Args:
            n: How many.
            seed: The same seed gives the same examples.
            latents: One for each example, if the generator was fitted with latents.
        """
        require_integer(1, n=n)
        return np.concatenate(list(self._batches(n, seed, self._read_latents(n, latents))))

    def nearness(self, training: ArrayLike, held_out: ArrayLike, seed: int = 0) -> Nearness:
        """Whether new examples lie nearer to the training set than held-out examples do.

        Args:
            training: The examples that the generator was fitted on.
            held_out: Others of the same law, such as restored held-out observations.
            seed: The seed of the 1,000 generated examples.
        """
        if self._drift.layout.latents:
            raise InputError("nearness needs a generator without latents. Fit one without them.")
        sets = as_examples(training, "training"), as_examples(held_out, "held_out")
        for examples in sets:
            if tuple(examples.shape[1:]) != self._drift.shape:
                raise InputError(
                    f"These examples have shape {examples.shape[1:]}, but the generator's have "
                    f"{self._drift.shape}. Give what it was fitted on, and others like them."
                )
        return nearness(self.sample(_COMPARED, seed), *sets, scale=self._drift.units.scale)

    def _read_latents(self, n: int, latents: Any) -> list[Any]:
        layout = self._drift.layout
        given = [] if latents is None else list(latents) if type(latents) is tuple else [latents]
        given = [as_examples(values, "The latents") for values in given]
        wanted = [(n, *shape) for shape, _ in layout.latents]
        if [tuple(values.shape) for values in given] != wanted:
            found = " and ".join(str(values.shape) for values in given) or "none"
            raise InputError(
                f"This generator takes latents of shape {' and '.join(map(str, wanted)) or 'none'}"
                f", but got {found}. Give latents like those that it was fitted with."
            )
        if not all(np.isfinite(values[:]).all() for values in given):
            raise InputError("The latents hold NaN or infinite values. Remove those examples.")
        return given

    def _batches(self, n: int, seed: int, latents: list[Any]) -> Batches:
        drift = self._drift

        def read(rows: Int[np.ndarray, " n"]) -> Observation:
            given = [np.asarray(values[rows], np.float32) for values in latents]
            return Observation(np.zeros(len(rows), np.float32), pack(given))  # type: ignore[arg-type]

        batches = self._map(self._sample, read, n, seed)
        return (drift.units.unstandardise(x).astype(drift.units.dtype) for x in batches)


def fit_generator(
    restored: ArrayLike,
    steps: int | None = None,
    seed: int = 0,
    *,
    latents: Any = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Generator:
    """Learn to generate new examples like the given ones, by an interpolant from noise.

    Args:
        restored: Examples along the first axis, usually from `Model.restore`. Posterior means
            are too smooth to serve.
        steps: The number of training steps, in place of the default.
        seed: The same seed gives the same model.
        latents: An array, or a tuple of arrays, with a row for each example. The generator is
            then conditional on them, as a model of the observations themselves must be.
        overrides: Other settings by their config keys, as in ``{"network.width": 64}``.
        progress: Whether to show a progress bar.
    """
    overrides = settings(overrides, steps)
    examples = read_examples(restored, "The restored examples", latents)
    drift = prepare_generator(examples, overrides, seed)
    state = train(generator_job(drift, examples, seed), progress=progress)
    return Generator(drift, state.ema)
