"""A generative model of given examples."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from scsi_jax.core.batch import Batch, named
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics.memorisation import Nearness, nearness
from scsi_jax.errors import InputError, require_seed
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.preparation import prepare_generator, settings
from scsi_jax.methods.scsi.training.job import generator_job
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.observations.arrays import (
    as_examples,
    gather,
    require_count,
    row_blocks,
    with_progress,
)
from scsi_jax.observations.outliers import without_outliers
from scsi_jax.observations.reading import read_examples
from scsi_jax.observations.schema import Schema
from scsi_jax.saved import Saved
from scsi_jax.spaces.shapes import Shape
from scsi_jax.store.storage import Archive

_COMPARED = 1000


class Generator(Saved):
    """Makes new examples from noise. Get one from `fit_generator` or `load`."""

    kind = "generator"

    def __init__(self, network: Network):
        super().__init__(network.flow.schema, network.flow.channel, network.flow.shape)
        self._network = network

    @property
    def clean_examples(self) -> int:
        """How many clean examples were seen by the model that restored its own."""
        return self._network.flow.clean_examples

    def sample(
        self, n: int, seed: int = 0, *, latents: Any = None
    ) -> Float[np.ndarray, "n *signal"]:
        """``n`` new examples, in the units of the training data.

        Args:
            n: How many.
            seed: The same seed gives the same examples.
            latents: One for each example, if the generator was fitted with latents.
        """
        require_count(1, self.shape, n=n)
        if self._schema.covariates:
            raise InputError("This generator needs covariates. Call generate on its model.")
        return self._sample(n, seed, Batch(None, latents=self._read_latents(n, latents)))

    def nearness(self, training: ArrayLike, held_out: ArrayLike, seed: int = 0) -> Nearness:
        """Whether new examples lie nearer to the training set than held-out examples do.

        Args:
            training: The examples that the generator was fitted on.
            held_out: Others of the same law, such as restored held-out observations.
            seed: The seed of the 1,000 generated examples.
        """
        if self._schema.latents:
            raise InputError("nearness needs a generator without latents. Fit one without them.")
        sets = as_examples(training, "training"), as_examples(held_out, "held_out")
        for examples in sets:
            self._require_shape(examples.shape[1:], "These examples")
        return nearness(self.sample(_COMPARED, seed), *sets, scale=self._network.flow.units.scale)

    def __repr__(self) -> str:
        clean = f", clean_examples={self.clean_examples:,}" if self.clean_examples else ""
        return f"Generator(shape={self.shape}, network={self._network.summary()['network']}{clean})"

    def _read_latents(self, n: int, latents: Any) -> Any:
        fields = self._schema.latents
        given = [as_examples(values, "The latents") for values in named(latents).values()]
        wanted = [(n, *field.shape) for field in fields]
        if [tuple(values.shape) for values in given] != wanted:
            found = " and ".join(str(values.shape) for values in given) or "none"
            raise InputError(
                f"This generator takes latents of shape {' and '.join(map(str, wanted)) or 'none'}"
                f", but got {found}. Give latents like those that it was fitted with."
            )
        if not all(np.isfinite(values[:]).all() for values in given):
            raise InputError("The latents hold NaN or infinite values. Remove those examples.")
        return named(tuple(np.asarray(values[:], np.float32) for values in given))

    def _sample(self, n: int, seed: int, told: Batch) -> Float[np.ndarray, "n *signal"]:
        require_seed(seed)
        network, size = self._network, self._network.block_size(n)

        def blocks() -> Iterator[np.ndarray]:
            for i, rows in enumerate(row_blocks((n,), size)):
                starts = network.flow.starts(size, (seed, i))  # type: ignore[attr-defined]
                batch = told.rows(np.resize(rows, size))._replace(y=starts)
                x = network.sample(batch, (seed, i))[: len(rows)]
                yield self._bounded(x.astype(network.flow.units.dtype))

        return gather(with_progress(blocks(), n, "Generating"), n)

    def _state(self) -> Archive:
        return self._network.state()

    def _user_code(self) -> dict[str, Any]:
        return {name: code for name, code in super()._user_code().items() if name != "channel"}

    @classmethod
    def _from_state(cls, state: Archive, schema: Schema, channel: Channel, shape: Shape) -> Self:
        return cls(Network.from_state(state, schema, channel, shape))

    @classmethod
    def _from_archive(cls, archive: Archive, channel: Channel | None, is_own: bool = False) -> Self:
        return super()._from_archive(archive, None)


def fit_generator(
    restored: Any,
    steps: int | None = None,
    seed: int = 0,
    *,
    latents: Any = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Generator:
    """Learn to generate new examples like the given ones, by an interpolant from noise.

    `Model.generate` does this by itself. Call this for other examples or other settings.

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
    examples = without_outliers(examples, "the training")[0]
    job = generator_job(prepare_generator(examples, overrides, seed), examples, seed)
    return Generator(finished(Network(job.flow, train(job, progress=progress).ema), job))
