"""The models of a network: a transport from the observations, and one lifted from noise."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from scsi_jax.channels.identification.compatibility import examine
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, as_observed
from scsi_jax.diagnostics import checking
from scsi_jax.diagnostics.consistency import Verdict
from scsi_jax.errors import InputError, warns_once
from scsi_jax.functional import Pure
from scsi_jax.methods.scsi import samplers
from scsi_jax.methods.scsi.generator import Generator
from scsi_jax.methods.scsi.network import GIVEN, Network
from scsi_jax.methods.scsi.post_training import finished
from scsi_jax.methods.scsi.preparation import settings
from scsi_jax.methods.scsi.pure import Prior, PureNetwork, with_exact
from scsi_jax.methods.scsi.stages import Stage
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.methods.transfer import Request, try_out, with_known
from scsi_jax.model import Covariates, Examples, Model, Posterior, Seed
from scsi_jax.observations.arrays import gather, row_blocks
from scsi_jax.observations.latents import require_like_training, warn_of_new_gaps
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import without_outliers
from scsi_jax.observations.reading import read_examples
from scsi_jax.observations.schema import Schema
from scsi_jax.observations.tiles import as_examples, in_tiles
from scsi_jax.spaces.shapes import Shape, is_image
from scsi_jax.spaces.units import robust_units
from scsi_jax.store import storage
from scsi_jax.store.storage import Archive

_DENSITY_VALUES = 2**16  # of the Jacobians in one block
_DIVERGED = 100  # how many times wider than the real observations the simulated ones are
ONLY_FOR_TABLES = (
    "That takes a table of up to 32 columns in both x and y, without steps, overrides, clean or "
    'warm_start. A wider table needs method="mixture".'
)
_OF_THE_LAW = "generator", "denoiser"  # the samplers that hold behind any channel
_SAMPLERS = *_OF_THE_LAW, "posterior"
_TRIED, _MOST_GENERATED_VALUES = 64, 2**24  # examples through a new channel; values to train on
# A saved model of a table keeps this much of what it restored, to train its samplers on.
_MOST_KEPT_ROWS, _MOST_KEPT_VALUES = 20_000, 2**20


class Restorer(Model):
    """Its samples are one point for each observation, so draws come from a second network."""

    kind = "restorer"

    def __init__(self, network: Network):
        super().__init__(network.flow.schema, network.flow.channel, network.flow.shape)
        self._network = network
        self._samplers: dict[str, Any] = {}
        self._observations: Observations | None = None  # those that it was trained on
        self._given: Observations | None = None  # or the examples, if it was trained on those
        self._kept: Observations | None = None  # some restored examples
        self._stage = Stage(self)  # its folder is where new samplers are trained
        self._origin: Path | None = None  # where earlier ones may be found
        self._budget: int | None = None  # the fit's max_simulations
        self._has_custom_optimizer = False

    @property
    def clean_examples(self) -> int:
        """How many clean examples its training saw."""
        return self._network.flow.clean_examples

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """It shares the observations, so it trains the same samplers, but in no work directory."""
        twin = super().__deepcopy__(memo)
        twin._observations, twin._given = self._observations, self._given
        twin._stage = dataclasses.replace(self._stage, parent=twin, folder=None)
        return twin

    def _whole_archive(self) -> Archive:
        for name in _SAMPLERS:
            self._find(name)
        return self._archive()

    def _restore(self, batch: Batch, seed: Seed) -> Examples:
        if batch.y.shape[1:] != self._schema.shape:
            is_ode = self._network.flow.recipe.transport.dynamics == "ode"
            is_fixed = is_ode and self.kind == Restorer.kind and self._channel.embed is as_observed
            return in_tiles(
                self._restore, batch, seed, self._schema, self._block_size, not is_fixed
            )
        return with_exact(self._channel, batch, self._network.sample(batch, seed))

    def _mean(self, batch: Batch, seed: Seed) -> Examples:
        if batch.y.shape[1:] != self._schema.shape:
            return in_tiles(self._mean, batch, seed, self._schema, self._block_size, False)
        return with_exact(self._channel, batch, self._network.mean(batch, seed))

    @property
    def _is_of_frames(self) -> bool:
        return self._network.flow.recipe.train.crop > 0

    @property
    def _takes_any_size(self) -> bool:
        """The law of a spectrum depends on the place along it, so its length is fixed."""
        schema, recipe = self._schema, self._network.flow.recipe
        is_local = recipe.network.name != "mlp" and self.shape == schema.shape and not schema.known
        is_local = is_local and not self._channel.structure.back_project
        return is_local and (is_image(self.shape) or self._is_of_frames)

    def _resimulate(self, observations: Observations, seed: int) -> tuple[Batch, Batch]:
        if self._is_resized(observations):
            observations = as_examples(observations, self._schema, checking.most_rows(self.shape))
        return super()._resimulate(observations, seed)

    def _simulate(self, x: Examples, real: Batch, seed: Seed) -> Batch:
        return self._network.simulate(x, real, seed)

    def _block_size(self, count: int) -> int:
        return self._network.block_size(count)

    def _dtype(self, observations: Observations) -> Any:
        return np.float64 if observations.y.dtype == np.float64 else self._network.flow.units.dtype

    def _read(self, *given: Any, **named: Any) -> Observations:
        observations = super()._read(*given, **named)
        warn_of_new_gaps(observations, self._network.flow.fact_units)
        return observations

    def _stream(
        self, observations: Observations, estimate: str, seed: int, repeats: int = 1
    ) -> Iterator[Examples]:
        require_like_training(observations, self._network.flow.fact_units)
        return super()._stream(observations, estimate, seed, repeats)

    def _generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        if covariates is None and self._schema.covariates:
            rows = self._observations or self._examples("draw covariates from")
            covariates = rows.some_covariates(n, seed)
        return self._sampler("generator")._sample(n, seed, Batch(None, covariates=covariates))

    def _posterior(self, observations: Observations, n: int, seed: int) -> np.ndarray:
        require_like_training(observations, self._network.flow.fact_units)
        return self._sampler("posterior")._posterior(observations, n, seed)

    def _log_density(self, x: Examples, covariates: Covariates) -> np.ndarray:
        if not self._network.flow.is_table:
            return super()._log_density(x, covariates)
        if covariates is None and self._schema.covariates:
            raise InputError("This model's law depends on covariates. Give them as covariates=.")
        network, rows = self._sampler("generator")._network, Batch(x, covariates=covariates)
        if network.flow.recipe.transport.interpolant != "linear":
            raise InputError(
                "An EDM generator gives no density. Remove it from the work directory."
            )
        size = min(network.block_size(len(x)), max(8, _DENSITY_VALUES // x[0].size ** 2))
        blocks = row_blocks((len(x),), size)
        return np.concatenate(
            [network.log_density(rows.rows(np.resize(i, size)))[: len(i)] for i in blocks]
        )

    def _interval(self, statistic: Any, level: float) -> tuple[Any, Any]:
        raise InputError(f"This model is one network, with no replicas. {ONLY_FOR_TABLES}")

    def _pure(self, generator: bool) -> Pure:
        if not generator:
            return PureNetwork(self._network, "Call functional() without generator=False.")
        if not (self._has_examples or self._find("generator")):
            return PureNetwork(
                self._network,
                "This model was saved with none, and without data to train one on. Call "
                "functional() before you save a model.",
            )
        sampler = denoiser = self._sampler("generator")._network
        if sampler.flow.prototypes is not None:
            denoiser = self._denoiser()._network
        rows, population = self._observations or self._given or self._kept, None
        if rows and self._schema.covariates:
            population = rows.some_covariates(_MOST_KEPT_ROWS, 0)
        return PureNetwork(self._network, Prior(sampler, denoiser, population))

    def _denoiser(self) -> Generator:
        """A generator without prototypes, since nobody knows that of a noisy example."""
        if "denoiser" not in self._samplers:
            plan = functools.partial(samplers.plan_generator, self._examples_of_law("train on"))
            stage = dataclasses.replace(self._stage, folder=None, typed={"network.prototypes": 0})
            self._samplers["denoiser"] = stage.train(plan, Generator)
        return self._samplers["denoiser"]

    def _with_channel(self, request: Request) -> Model:
        typed, bounds = settings(None, request.steps), self._bounds
        examples = with_known(self._examples_of_law("train a posterior on"), request)
        trial = try_out(examples.spread(_TRIED), request, bounds)
        budget = request.max_simulations
        plan = functools.partial(samplers.plan_posterior, examples, request.channel, bounds, budget)
        stage = Stage(self, typed=typed, seed=request.seed, progress=request.progress)
        model = stage.train(plan, Lifted)
        model._simulator, model._budget = trial.simulator, budget
        model._stage = Stage(model, seed=request.seed, progress=request.progress)
        model._given = examples
        model._samplers = {name: found for name in _OF_THE_LAW if (found := self._find(name))}
        return model

    def _advice(self, verdict: Verdict) -> str:
        real, simulated = (batch.y for batch in self._checked or ())
        spreads = [np.median(robust_units(y).scale) for y in (real, simulated)]
        if (
            np.isnan(simulated).mean() > np.isnan(real).mean() + 0.25
            or spreads[1] > _DIVERGED * spreads[0]
        ):
            return (
                "The training has diverged. Say roughly where x lies with bounds=, or lower "
                "train.learning_rate."
            )
        advice = "Train for longer with steps=, or check that the simulator matches the instrument."
        if self._network.flow.start == "observed" and self._network.flow.is_table:
            return f"{advice} If y loses some of x, lift it with signal_shape={self.shape}."
        return advice + " Check that the bounds hold all of x." * (self._bounds is not None)

    def _summary(self) -> dict[str, Any]:
        return self._network.summary()

    def _fingerprint(self) -> str:
        return self._network.fingerprint()

    def _inherited(self) -> dict[str, Any]:
        """A run on the paper's U-Net gets samplers of the same size."""
        recipe = self._network.flow.recipe
        if recipe.network.name != "unet":
            return {"train.flip": recipe.train.flip and not self._schema.covariates}
        same = recipe.network_and_training()
        return {k: v for k, v in same.items() if not (k == "train.steps" and self._budget)}

    def _sampler(self, name: str) -> Any:
        if self._find(name) is None:
            examples = self._examples(f"train a {name} on")
            if name == "generator":
                plan, build = functools.partial(samplers.plan_generator, examples), Generator
            else:
                self._require_own(self._channel)
                plan = functools.partial(
                    samplers.plan_posterior, examples, self._channel, self._bounds, self._budget
                )
                build = Lifted  # type: ignore[assignment]
            self._samplers[name] = self._stage.named(name).train(plan, build)
        return self._samplers[name]

    def _find(self, name: str) -> Any:
        """The sampler, if it has been trained here or in the work directory."""
        if name not in self._samplers and self._origin:
            with contextlib.suppress(InputError):  # one of another model is as good as none
                if Stage(self, self._origin / name).is_finished():
                    with storage.opened(self._origin / name) as archive:
                        self._samplers[name] = _sampler_in(archive)
        return self._samplers.get(name)

    def _examples_of_law(self, purpose: str) -> Observations:
        """Those of a generator will do, for a model that was saved without its own."""
        if self._has_examples or self._schema.covariates or not self._find("generator"):
            return self._examples(purpose)
        count = min(_MOST_KEPT_ROWS, _MOST_GENERATED_VALUES // math.prod(self.shape))
        return read_examples(self.generate(max(count, _TRIED)), "The generated examples")

    @property
    def _has_examples(self) -> bool:
        return bool(self._observations or self._given or self._kept)

    def _examples(self, purpose: str) -> Observations:
        if self._given:
            return self._given
        if self._observations:
            return samplers.restored_examples(self, self._observations, 0, self._stage.folder)
        if not self._kept:
            raise InputError(
                f"This model was saved without data to {purpose}. Restore your observations, and "
                "give the result to scsi.fit_generator or scsi.fit_posterior. A model keeps the "
                "samplers that it used before it was saved."
            )
        return self._kept

    def _state(self) -> Archive:
        state = self._network.state()
        if self._has_custom_optimizer:
            state.header["custom_optimizer"] = True
        state.header["max_simulations"] = self._budget
        for name, sampler in self._samplers.items():
            state = state.holding(name, sampler._archive())
        most = min(_MOST_KEPT_ROWS, _MOST_KEPT_VALUES // math.prod(self.shape))
        if self._given and self._network.flow.is_table:
            self._kept = self._given.spread(most)
        if self._observations and not self._kept and self._network.flow.is_table:
            with contextlib.suppress(InputError):  # a model that has diverged has none
                self._kept = samplers.restored_examples(self, self._observations.spread(most))
        return state.holding("examples", Archive({}, self._kept.arrays())) if self._kept else state

    def _user_code(self) -> dict[str, Any]:
        custom = self._network.flow.custom
        return super()._user_code() | ({"network": custom.module} if custom else {})

    @classmethod
    def _from_archive(
        cls,
        archive: Archive,
        channel: Channel | None,
        is_own: bool = False,
        method: Any = None,
        network: Any = None,
    ) -> Self:
        archive = archive._replace(header=archive.header | {GIVEN: network})
        return super()._from_archive(archive, channel, is_own, method)

    @classmethod
    def _from_state(cls, state: Archive, schema: Schema, channel: Channel, shape: Shape) -> Self:
        model = cls(Network.from_state(state, schema, channel, shape))
        model._budget = state.header.get("max_simulations")
        model._has_custom_optimizer = "custom_optimizer" in state.header
        model._samplers = {n: _sampler_in(found) for n in _SAMPLERS if (found := state.inner(n))}
        if kept := state.inner("examples"):
            model._kept = Observations.from_arrays(kept.arrays, schema.for_signals(shape))
        return model


class Lifted(Restorer, Posterior):
    """Its transport starts from noise and is told the observation."""

    kind = "posterior"

    def _posterior(self, observations: Observations, n: int, seed: int) -> np.ndarray:
        count = len(observations)
        draws = gather(self._stream(observations, "sample", seed, repeats=n), n * count)
        return draws.reshape(n, *self._result_shape(observations))


def model_of(network: Network) -> Restorer:
    return (Lifted if network.flow.kind == Lifted.kind else Restorer)(network)


def _sampler_in(archive: Archive) -> Generator | Lifted:
    """It only draws, so it needs no simulator."""
    kind = Generator if archive.header["kind"] == Generator.kind else Lifted
    return kind._from_archive(archive, None)


@warns_once
def fit_posterior(
    restored: Any,
    channel: Channel,
    steps: int | None = None,
    seed: int = 0,
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: bool = True,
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
    """
    overrides, channel = settings(overrides, steps), as_channel(channel)
    examples = without_outliers(read_examples(restored, "The restored examples"), "the training")[0]
    job = samplers.plan_posterior(examples, channel, None, None, overrides, seed)
    simulator = examine(channel, examples, examples.schema.shape, None, None)
    model = Lifted(finished(Network(job.flow, train(job, progress=progress).ema), job))
    model._simulator = simulator
    model._kept = examples.spread(_MOST_KEPT_ROWS) if job.flow.is_table else None
    return model
