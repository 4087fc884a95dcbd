"""The law of a network: a transport from the observations, or one lifted from noise."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from scsi_jax.channels.alignment import aligned
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, as_observed
from scsi_jax.diagnostics.null_space import Linear
from scsi_jax.diagnostics.verdict import most_rows
from scsi_jax.errors import InputError
from scsi_jax.functional import Pure
from scsi_jax.methods.law import (
    Comparison,
    Covariates,
    Draws,
    Examples,
    Law,
    Seed,
    independent_seeds,
)
from scsi_jax.methods.pose import behind
from scsi_jax.methods.scsi import samplers
from scsi_jax.methods.scsi.flows.factors import FactorFlow
from scsi_jax.methods.scsi.generator import GenerativeLaw, setup_of
from scsi_jax.methods.scsi.network import Network
from scsi_jax.methods.scsi.preparation import settings
from scsi_jax.methods.scsi.pure import Prior, PureNetwork
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.stages import Stage
from scsi_jax.methods.scsi.start.slopes import dense
from scsi_jax.methods.scsi.training.forecast import restorable
from scsi_jax.methods.setup import Setup, from_header, require_own_channel
from scsi_jax.methods.transfer import Request, try_out, with_known
from scsi_jax.observations.arrays import row_blocks
from scsi_jax.observations.latents import require_like_training, warn_of_new_gaps
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.reading import read_examples
from scsi_jax.observations.tiles import as_examples, in_tiles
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
_FEWEST_RESTORED = 16  # for a report, however short the training was
_OF_THE_OPTIMIZER = {"optimizer", "learning_rate", "warmup", "clip", "weight_decay"}
_OF_THE_OPTIMIZER |= {"beta1", "beta2", "basis_steps"}


def replaced_by(key: str, has_network: bool, has_optimizer: bool) -> str | None:
    """The part of the user's that takes the place of this setting, if one does."""
    group, _, field = key.partition(".")
    # The name picks the other defaults, and the stages say how often any network is called.
    if has_network and group == "network" and field not in ("name", "stages"):
        return "network"
    return (
        "optimizer" if has_optimizer and group == "train" and field in _OF_THE_OPTIMIZER else None
    )


def _as_used(method: Any, recipe: Recipe, had_optimizer: bool) -> Any:
    """`SCSI` with every setting that acted, also those that were chosen for it.

    Args:
        had_optimizer: Whether the training had an optimiser of the user's, which is now lost.
    """
    has = method.network is not None, had_optimizer or method.optimizer is not None
    acted = {key: value for key, value in recipe.flatten().items() if not replaced_by(key, *has)}
    return dataclasses.replace(method, steps=recipe.train.steps, overrides=acted)


class NetworkLaw(Law):
    """A transport gives one point for each observation, so its draws come from a second network.

    A lifted one starts from noise and is told the observation, so each of its samples is a draw.
    So is each sample of a law of factors, whose fit ends with the training of that second network.

    Attributes:
        samplers: The networks that were trained on its restorations, by name.
        observations: Those that it was trained on, until it is saved.
        examples: Or the examples, if it was trained on those.
        kept: Some restored examples, which are saved.
        stage: Its folder is where new samplers are trained.
        origin: Where earlier samplers may be found.
        budget: The fit's ``max_simulations``.
    """

    def __init__(self, network: Network, setup: Setup | None = None, had_optimizer: bool = False):
        flow, setup = network.flow, setup or setup_of(network)
        self.has_custom_optimizer = had_optimizer or bool(setup.method and setup.method.optimizer)
        method = setup.method and _as_used(setup.method, flow.recipe, self.has_custom_optimizer)
        super().__init__(dataclasses.replace(setup, schema=flow.schema, method=method))
        self.network, self.kind = network, flow.kind
        self.is_posterior = flow.kind == "posterior" or flow.ends_with_sampler
        self.is_local, self.has_mean = flow.recipe.train.crop > 0, flow.recipe.transport.has_mean
        self.steps, self.clean_examples = flow.recipe.train.steps or 0, flow.clean_examples
        self.samplers: dict[str, Any] = {}
        self.observations: Observations | None = None
        self.examples: Observations | None = None
        self.kept: Observations | None = None
        self.stage = Stage(self)
        self.origin: Path | None = None
        self.budget: int | None = None

    @property
    def _restorer(self) -> Network:
        """A transport of factors finds the law, and its sampler then answers for it."""
        sampler = self.samplers.get("posterior") if self.is_posterior else None
        return sampler.network if sampler else self.network

    def _drawer(self) -> Any:
        return self if self.kind == "posterior" else self._sampler("posterior")

    def restore(self, batch: Batch, seed: Seed) -> Examples:
        if batch.y.shape[1:] != self.schema.shape:
            is_ode = self.network.flow.recipe.transport.dynamics == "ode"
            is_fixed = is_ode and not self.is_posterior and self.channel.embed is as_observed
            return in_tiles(self.restore, batch, seed, self.schema, self.block_size, not is_fixed)
        return self._restorer.sample(batch, seed)

    def posterior_mean(self, batch: Batch, seed: Seed) -> Examples:
        if batch.y.shape[1:] != self.schema.shape:
            return in_tiles(self.posterior_mean, batch, seed, self.schema, self.block_size, False)
        return self._restorer.mean(batch, seed)

    @property
    def takes_any_size(self) -> bool:
        """The law of a spectrum depends on the place along it, so its length is fixed."""
        schema, recipe = self.schema, self.network.flow.recipe
        is_alike = self.space.shape == schema.shape and not self.channel.structure.back_project
        is_convolutional = not recipe.is_dense and is_alike and not schema.known
        return is_convolutional and (len(self.network.flow.grid) >= 2 or self.is_local)

    def resimulate(self, observations: Observations, seed: int) -> Comparison:
        if self.is_resized(observations):
            observations = as_examples(observations, self.schema, most_rows(self.space.shape))
        return super().resimulate(observations, seed)

    def simulate(self, x: Examples, real: Batch, seed: Seed) -> Batch:
        return self.network.simulate(x, real, seed)

    def block_size(self, count: int) -> int:
        return self.network.block_size(count)

    def dtype(self, observations: Observations) -> Any:
        return np.float64 if observations.y.dtype == np.float64 else self.network.flow.units.dtype

    def read(self, *given: Any, **named: Any) -> Observations:
        observations = super().read(*given, **named)
        warn_of_new_gaps(observations, self.network.flow.fact_units)
        return observations

    def stream(
        self, observations: Observations, estimate: str, seed: int, repeats: int = 1
    ) -> Iterator[Examples]:
        require_like_training(observations, self.network.flow.fact_units)
        return super().stream(observations, estimate, seed, repeats)

    def generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        if covariates is None and self.schema.covariates:
            rows = self.observations or self._restored("draw covariates from")
            covariates = rows.some_covariates(n, seed)
        return self._sampler("generator").generate(n, seed, covariates)

    def posterior(self, rows: Batch, n: int, seed: Seed) -> Draws:
        sampler = self._drawer()
        return np.stack([sampler.restore(rows, each) for each in independent_seeds(seed, n)])

    def draws(self, observations: Observations, n: int, seed: int) -> Draws:
        require_like_training(observations, self.network.flow.fact_units)
        return self._drawer().restorations(observations, n, seed)

    def affordable(self, wanted: int) -> int:
        found = restorable(self.network.flow, self.network.params, wanted)
        return min(wanted, max(found, _FEWEST_RESTORED))

    def log_density(self, x: Examples, covariates: Covariates) -> np.ndarray:
        if not self.network.flow.is_table:
            return super().log_density(x, covariates)
        if covariates is None and self.schema.covariates:
            raise InputError("This model's law depends on covariates. Give them as covariates=.")
        network, rows = self._sampler("generator").network, Batch(x, covariates=covariates)
        if network.flow.recipe.transport.interpolant != "linear":
            raise InputError(
                "An EDM generator gives no density. Remove it from the work directory."
            )
        size = min(network.block_size(len(x)), max(8, _DENSITY_VALUES // x[0].size ** 2))
        blocks = row_blocks((len(x),), size)
        return np.concatenate(
            [network.log_density(rows.rows(np.resize(i, size)))[: len(i)] for i in blocks]
        )

    def interval(self, statistic: Any, level: float) -> tuple[Any, Any]:
        raise InputError(f"This model is one network, with no replicas. {ONLY_FOR_TABLES}")

    def pure(self, generator: bool) -> Pure:
        if not generator:
            return PureNetwork(self._restorer, "Call functional() without generator=False.")
        if not (self._has_examples or self._find("generator")):
            return PureNetwork(
                self._restorer,
                "This model was saved with none, and without data to train one on. Call "
                "functional() before you save a model.",
            )
        sampler = denoiser = self._sampler("generator").network
        if sampler.flow.prototypes is not None:
            denoiser = self._denoiser().network
        rows, population = self.observations or self.examples or self.kept, None
        if rows and self.schema.covariates:
            population = rows.some_covariates(_MOST_KEPT_ROWS, 0)
        return PureNetwork(self._restorer, Prior(sampler, denoiser, population))

    def _denoiser(self) -> GenerativeLaw:
        """A generator without prototypes, since nobody knows that of a noisy example."""
        if "denoiser" not in self.samplers:
            plan = functools.partial(
                samplers.plan_generator,
                self._examples_of_law("train on"),
                symmetry=self.setup.symmetry,
            )
            stage = dataclasses.replace(self.stage, folder=None, typed={"network.prototypes": 0})
            self.samplers["denoiser"] = stage.train(plan, GenerativeLaw)
        return self.samplers["denoiser"]

    def with_channel(self, request: Request) -> Law:
        typed, bounds = settings(None, request.steps), self.space.bounds
        examples = with_known(self._examples_of_law("train a posterior on"), request)
        trial = try_out(examples.spread(_TRIED), request, bounds)
        budget, symmetry = request.max_simulations, self.setup.symmetry
        symmetry = symmetry and behind(symmetry, trial, examples, bounds)
        plan = functools.partial(
            samplers.plan_posterior,
            examples,
            aligned(trial.channel, symmetry),
            bounds,
            budget,
            symmetry=symmetry,
        )
        stage = Stage(self, typed=typed, seed=request.seed, progress=request.progress)
        law = stage.train(plan, NetworkLaw)
        law.setup = dataclasses.replace(law.setup, fingerprint=trial.simulator, symmetry=symmetry)
        law.stage = Stage(law, seed=request.seed, progress=request.progress)
        law.budget, law.examples = budget, examples
        law.samplers = {name: found for name in _OF_THE_LAW if (found := self._find(name))}
        return law

    def linear_response(self) -> Linear | None:
        """A Gaussian start has measured that of a black box."""
        flow, declared = self.network.flow, super().linear_response()
        if declared or not isinstance(flow, FactorFlow) or flow.gaussian.linear is None:
            return declared
        slopes = dense(flow.gaussian.linear.slopes[0])
        return Linear(slopes, np.broadcast_to(flow.units.scale, self.space.shape))

    def advice(self, comparison: Comparison) -> str:
        real, simulated = comparison.real.y, comparison.simulated.y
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
        if self.network.flow.custom or self.has_custom_optimizer:
            return (
                f"{advice} If a fit without your network and optimiser passes, they are at fault."
            )
        if self.network.flow.start == "observed" and self.network.flow.is_table:
            return f"{advice} If y loses some of x, lift it with signal_shape={self.space.shape}."
        return advice + " Check that the bounds hold all of x." * (self.space.bounds is not None)

    def summary(self) -> dict[str, Any]:
        return self.network.summary()

    def digest(self) -> str:
        return self.network.fingerprint()

    def sampler_settings(self) -> dict[str, Any]:
        """A run on the paper's U-Net gets samplers of the same size."""
        recipe = self.network.flow.recipe
        if recipe.network.name == "factors":
            return {"network.name": "factors"}
        if recipe.network.name != "unet":
            return {"train.flip": recipe.train.flip and not self.schema.covariates}
        same = recipe.network_and_training()
        return {k: v for k, v in same.items() if not (k == "train.steps" and self.budget)}

    def keep(self, examples: Observations) -> None:
        """Hold some of those that it was trained on, if they are rows of a table."""
        self.kept = examples.spread(_MOST_KEPT_ROWS) if self.network.flow.is_table else None

    def _sampler(self, name: str) -> Any:
        if self._find(name) is None:
            examples = self._restored(f"train a {name} on")
            if name == "generator":
                plan, build = functools.partial(samplers.plan_generator, examples), GenerativeLaw
            else:
                require_own_channel(self.setup, self.channel)
                plan = functools.partial(
                    samplers.plan_posterior, examples, self.channel, self.space.bounds, self.budget
                )
                build = NetworkLaw  # type: ignore[assignment]
            plan = functools.partial(plan, symmetry=self.setup.symmetry)
            self.samplers[name] = self.stage.named(name).train(plan, build)
        return self.samplers[name]

    def _find(self, name: str) -> Any:
        """The sampler, if it has been trained here or in the work directory."""
        if name not in self.samplers and self.origin:
            with contextlib.suppress(InputError):  # one of another model is as good as none
                if Stage(self, self.origin / name).is_finished():
                    with storage.opened(self.origin / name) as archive:
                        self.samplers[name] = _sampler_in(archive)
        return self.samplers.get(name)

    def _examples_of_law(self, purpose: str) -> Observations:
        """Those of a generator will do, for a model that was saved without its own."""
        if self._has_examples or self.schema.covariates or not self._find("generator"):
            return self._restored(purpose)
        count = min(_MOST_KEPT_ROWS, _MOST_GENERATED_VALUES // math.prod(self.space.shape))
        x = self.new_examples(max(count, _TRIED), 0)
        return read_examples(x, "The generated examples", axes=self.space.axes)

    @property
    def _has_examples(self) -> bool:
        return bool(self.observations or self.examples or self.kept)

    def _restored(self, purpose: str) -> Observations:
        if self.examples:
            return self.examples
        if self.observations:
            return samplers.restored_examples(self, self.observations, 0, self.stage.folder)
        if not self.kept:
            raise InputError(
                f"This model was saved without data to {purpose}. Restore your observations, and "
                "give the result to scsi.fit_generator or scsi.fit_posterior. A model keeps the "
                "samplers that it used before it was saved."
            )
        return self.kept

    def state(self) -> Archive:
        state = self.network.state()
        if self.has_custom_optimizer:
            state.header["custom_optimizer"] = True
        state.header["max_simulations"] = self.budget
        for name, sampler in self.samplers.items():
            state = state.holding(name, sampler.archive())
        most = min(_MOST_KEPT_ROWS, _MOST_KEPT_VALUES // math.prod(self.space.shape))
        is_kept = self.network.flow.is_table or self.network.flow.start == "factors"
        if self.examples and is_kept:
            self.kept = self.examples.spread(most)
        if self.observations and not self.kept and is_kept:
            with contextlib.suppress(InputError):  # a model that has diverged has none
                self.kept = samplers.restored_examples(self, self.observations.spread(most))
        return state.holding("examples", Archive({}, self.kept.arrays())) if self.kept else state

    @classmethod
    def from_state(cls, state: Archive, setup: Setup) -> Law:
        if state.header["kind"] == GenerativeLaw.kind:
            return GenerativeLaw.from_state(state, setup)
        schema, shape = setup.schema, setup.space.shape
        module = setup.method and setup.method.network
        network = Network.from_state(state, schema, setup.channel, shape, module)
        law = cls(network, setup, "custom_optimizer" in state.header)
        law.budget = state.header.get("max_simulations")
        law.samplers = {n: _sampler_in(found) for n in _SAMPLERS if (found := state.inner(n))}
        if kept := state.inner("examples"):
            law.kept = Observations.from_arrays(kept.arrays, schema.for_signals(shape))
        return law

    def fetch_parts(self) -> None:
        for name in _SAMPLERS:
            self._find(name)

    def loaded(self, folder: Path, channel: Channel | None) -> None:
        self.origin = folder

    def copied_from(self, original: "NetworkLaw") -> None:
        """It shares the observations, so it trains the same samplers, but in no work directory."""
        self.observations, self.examples = original.observations, original.examples
        self.stage = dataclasses.replace(original.stage, parent=self, folder=None)


def _sampler_in(archive: Archive) -> Law:
    """It only draws, so it needs no simulator."""
    return NetworkLaw.from_archive(archive, from_header(archive.header, None, None))
