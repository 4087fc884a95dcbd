"""Generators and posterior samplers of given examples, by supervised training."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from scsi_jax.channels.identification.compatibility import examine
from scsi_jax.channels.registry import describe
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.compiling import precise_on_accelerators
from scsi_jax.core.batch import Batch, named
from scsi_jax.core.channel import Channel, as_given
from scsi_jax.diagnostics.memorisation import Nearness, nearness
from scsi_jax.errors import InputError, warns_once
from scsi_jax.methods.complex_problem import for_signals
from scsi_jax.methods.scsi.generator import GenerativeLaw
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.preparation import settings
from scsi_jax.methods.scsi.samplers import plan_generator, plan_posterior
from scsi_jax.methods.scsi.sources import Given
from scsi_jax.methods.scsi.stages import Stage
from scsi_jax.methods.transfer import with_gaps
from scsi_jax.model import Posterior, require_shape
from scsi_jax.observations.arrays import as_examples, require_count
from scsi_jax.observations.outliers import without_outliers
from scsi_jax.observations.reading import read_examples
from scsi_jax.saved import Saved
from scsi_jax.spaces.axes import from_channels_last
from scsi_jax.store.folder import read_workdir
from scsi_jax.store.workdir import Workdir

_COMPARED = 1000


class Generator(Saved):
    """Makes new examples from noise. Get one from `fit_generator` or `load`."""

    law: GenerativeLaw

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
        if self.law.schema.covariates:
            raise InputError("This generator needs covariates. Call generate on its model.")
        rows = Batch(None, latents=self._read_latents(n, latents))
        return self.law.as_given(self.law.sample(n, seed, rows))

    def nearness(self, training: ArrayLike, held_out: ArrayLike, seed: int = 0) -> Nearness:
        """Whether new examples lie nearer to the training set than held-out examples do.

        Args:
            training: The examples that the generator was fitted on.
            held_out: Others of the same law, such as restored held-out observations.
            seed: The seed of the 1,000 generated examples.
        """
        if self.law.schema.latents:
            raise InputError("nearness needs a generator without latents. Fit one without them.")
        sets = as_examples(training, "training"), as_examples(held_out, "held_out")
        pairing, scale = self.law.schema.pairings.x, self.law.network.flow.units.scale
        for shape in (examples.shape[1:] for examples in sets):
            require_shape(
                self, pairing.complex_shape(shape) if pairing else shape, "These examples"
            )
        generated = as_examples(self.sample(_COMPARED, seed), "generated")
        return nearness(generated, *sets, scale=from_channels_last(scale, self.law.setup.axes))

    def __repr__(self) -> str:
        clean = f", clean_examples={self.clean_examples:,}" if self.clean_examples else ""
        return (
            f"Generator(shape={self.shape}, network={self.law.network.summary()['network']}{clean})"
        )

    def _read_latents(self, n: int, latents: Any) -> Any:
        fields = self.law.schema.latents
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


def _stage(
    given: Given, overrides: Mapping[str, Any], seed: int, progress: bool, workdir: Any
) -> Stage:
    about, folder = read_workdir(workdir)
    return Stage(given, folder, overrides, seed, True, "", about.checkpoint_minutes, progress)


@precise_on_accelerators
def fit_generator(
    restored: Any,
    steps: int | None = None,
    seed: int = 0,
    *,
    latents: Any = None,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
    workdir: str | os.PathLike[str] | Workdir | None = None,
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
        workdir: A folder for checkpoints and the result. The same call resumes from it.
    """
    overrides = settings(overrides, steps)
    examples = read_examples(restored, "The restored examples", latents)
    examples = without_outliers(examples, "the training")[0]
    stage = _stage(Given(examples), overrides, seed, progress, workdir)
    return Generator(stage.train(functools.partial(plan_generator, examples), GenerativeLaw))


@warns_once
@precise_on_accelerators
def fit_posterior(
    restored: Any,
    channel: Channel,
    steps: int | None = None,
    seed: int = 0,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
    workdir: str | os.PathLike[str] | Workdir | None = None,
) -> Posterior:
    """Learn the posterior of a channel, with the law of the given examples as the prior.

    `Model.posterior` does this by itself. Call this for another channel or other settings.

    Args:
        restored: Examples along the first axis, usually from `Model.restore` or
            `Model.generate`. Each step corrupts them afresh.
        channel: The corruption. It need not be the one that the examples were restored from.
        steps: The number of training steps, in place of the default.
        seed: The same seed gives the same model.
        overrides: Other settings by their config keys, as in ``{"network.width": 64}``.
        progress: Whether to show a progress bar.
        workdir: A folder for checkpoints and the result. The same call resumes from it.
    """
    overrides, channel = settings(overrides, steps), as_channel(channel)
    examples = without_outliers(read_examples(restored, "The restored examples"), "the training")[0]
    schema = examples.schema
    channel, _, pairings = for_signals(channel, schema.pairings.x, schema.space)
    own = as_given(channel := with_gaps(channel, examples, None))
    simulator = examine(own, examples, examples.schema.shape, None, None)
    given = Given(examples, own, describe(own), simulator)

    def build(network: Network) -> NetworkLaw:
        law = NetworkLaw(network)
        schema = dataclasses.replace(law.schema, pairings=pairings)
        law.setup = dataclasses.replace(law.setup, schema=schema, fingerprint=simulator)
        law.keep(examples)
        return law

    plan = functools.partial(plan_posterior, examples, channel, None, None)
    return Posterior(_stage(given, overrides, seed, progress, workdir).train(plan, build))
