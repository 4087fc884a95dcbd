"""The law of values in categories. One network restores, draws from posteriors and generates."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import softmax

from scsi_jax.channels.prober import Prober
from scsi_jax.core.batch import Batch, namespace
from scsi_jax.core.discrete import moments
from scsi_jax.diagnostics.blind_directions import column_names
from scsi_jax.errors import InputError
from scsi_jax.functional import Pure, Signals
from scsi_jax.io.options import listing
from scsi_jax.methods.law import Comparison, Covariates, Examples, Law, Seed
from scsi_jax.methods.scsi import budget
from scsi_jax.methods.scsi.categorical import inference
from scsi_jax.methods.scsi.categorical.preparation import prepare, require_reports
from scsi_jax.methods.scsi.flows.categorical import CategoricalFlow
from scsi_jax.methods.scsi.law import NetworkLaw
from scsi_jax.methods.scsi.network import Network, TracedNetwork, block_key
from scsi_jax.methods.scsi.preparation import settings
from scsi_jax.methods.scsi.training.job import supervised_job
from scsi_jax.methods.scsi.training.loop import train
from scsi_jax.methods.setup import Setup
from scsi_jax.methods.transfer import Request, try_out, with_known
from scsi_jax.observations.arrays import gather, row_blocks, with_progress
from scsi_jax.observations.observations import Observations
from scsi_jax.spaces.categories import as_scores
from scsi_jax.store.storage import Archive

_KEPT_COVARIATES = 20_000  # rows, from which `generate` draws them
_MOST_GENERATED, _MOST_GENERATED_VALUES, _TRIED = 50_000, 2**21, 2000  # for a new channel


def _flow(network: Network) -> CategoricalFlow:
    return cast(CategoricalFlow, network.flow)


def _with_exact(flow: CategoricalFlow, rows: Batch, x: Any, exact: Any = None) -> Any:
    """A real value that was seen without noise is ``exact``, or else as it was seen."""
    if not (is_exact := flow.evidence.is_exact).any():
        return x
    xp, (offset, slope, _) = namespace(x), flow.evidence.line
    is_same = np.isclose(slope, 1, atol=1e-3) & np.isclose(offset, 0, atol=1e-3)
    is_same = (is_exact & is_same).reshape(flow.shape) & (flow.units.shift == flow.y_units.shift)
    return xp.where(is_same & ~xp.isnan(rows.y), rows.y if exact is None else exact, x)


def _moments(network: Network, rows: Batch, seed: Any, scores: np.ndarray) -> tuple[Any, Any]:
    """The posterior mean and standard deviation, in the user's units."""
    flow, laws = _flow(network), network.run(inference.marginals, rows, seed)
    scores = np.pad(scores, [(0, 0), (0, laws.logits.shape[-1] - scores.shape[1])])
    mean, std = moments(laws, scores)
    mean, std = (mean, std) if isinstance(network, TracedNetwork) else jax.device_get((mean, std))
    mean, std = flow.units.unstandardise(mean), std * flow.units.scale
    return _with_exact(flow, rows, mean), _with_exact(flow, rows, std, 0.0)


def _blank(flow: CategoricalFlow, count: int, covariates: Any) -> Batch:
    return Batch(np.zeros((count, *flow.schema.shape)), covariates=covariates)


class CategoricalLaw(NetworkLaw):
    """It takes and returns codes, which `Model` turns into labels.

    Attributes:
        population: The covariates of real rows, if the law has any.
    """

    def __init__(self, network: Network, setup: Setup | None = None, had_optimizer: bool = False):
        super().__init__(network, setup, had_optimizer)
        self.is_posterior, self._flow = True, _flow(network)

    @functools.cached_property
    def population(self) -> np.ndarray | None:
        rows = self.observations if self.schema.covariates else None
        return rows.some_covariates(_KEPT_COVARIATES, 0) if rows else None

    @property
    def takes_any_size(self) -> bool:
        return False

    def read(self, *given: Any, **named: Any) -> Observations:
        observations = Law.read(self, *given, **named)
        require_reports(observations, self._flow.evidence.reports)
        return observations

    def _drawer(self) -> Any:
        return self

    def restore(self, batch: Batch, seed: Seed) -> Examples:
        return _with_exact(self._flow, batch, self.network.sample(batch, seed))

    def posterior_mean(self, batch: Batch, seed: Seed) -> Examples:
        return _moments(self.network, batch, seed, as_scores(self._flow.categories))[0]

    def stream(
        self, observations: Observations, estimate: str, seed: int, repeats: int = 1
    ) -> Iterator[Examples]:
        """Also the ``"mode"``: each value's likeliest category, or its mean if it is real."""
        if estimate != "mode":
            return super().stream(observations, estimate, seed, repeats)
        is_real, chances = self._flow.is_real, self.probabilities(observations)
        modes = (block.argmax(axis=-1).astype(np.float32) for block in chances)
        if not is_real.any():
            return modes
        means = super().stream(observations, "mean", seed)
        return (np.where(is_real, *both) for both in zip(means, modes, strict=True))

    def _stds(self, observations: Observations, seed: int) -> Iterator[Examples]:
        for rows, own, count in self._blocks(observations, seed):
            std = _moments(self.network, rows, own, as_scores(self._flow.categories))[1]
            yield std[:count].astype(self.dtype(observations))

    def probabilities(
        self, observations: Observations
    ) -> Iterator[Float[np.ndarray, "rows *signal k"]]:
        is_real, most = self._flow.is_real[..., None], self._flow.categories.most
        for rows, seed, count in self._blocks(observations, 0):
            logits = self.network.run(inference.marginals, rows, seed).logits[:count, ..., :most]
            yield np.where(is_real, np.nan, softmax(logits.astype(float), axis=-1))

    def generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        if covariates is None and (population := self.population) is not None:
            covariates = np.random.default_rng(seed).choice(population, n)
        flow, size = self._flow, self.block_size(n)

        def blocks() -> Iterator[np.ndarray]:
            for i, rows in enumerate(row_blocks((n,), size)):
                own = None if covariates is None else covariates[np.resize(rows, size)]
                x = self.network.run(inference.generate, _blank(flow, size, own), (seed, i))
                yield flow.units.unstandardise(x[: len(rows)]).astype(flow.units.dtype)

        return gather(with_progress(blocks(), n, "Generating"), n)

    def log_density(self, x: Examples, covariates: Covariates) -> np.ndarray:
        if covariates is None and self.schema.covariates:
            raise InputError("This model's law depends on covariates. Give them as covariates=.")
        flow, size, found = self._flow, self.block_size(len(x)), []
        for rows in row_blocks((len(x),), size):
            padded = np.resize(rows, size)
            blank = _blank(flow, size, None if covariates is None else covariates[padded])
            own = flow.units.standardise(x[padded])
            found.append(self.network.run(inference.log_density, blank, (0, 0), own)[: len(rows)])
        counts = self._flow.categories.counts
        is_inside = (counts == 0) | ((x % 1 == 0) & (x >= 0) & (x < counts))
        found = np.concatenate(found) - np.log(np.broadcast_to(flow.units.scale, flow.shape)).sum()
        return np.where(is_inside.reshape(len(x), -1).all(axis=1), found, -np.inf)

    def simulate(self, x: Examples, real: Batch, seed: Seed) -> Batch:
        """With the gaps of the real rows, unless the channel makes its own."""
        found = Law.simulate(self, x, real, seed)
        if found.mask is not None:
            return found
        mask = (
            np.ones(found.y.shape, np.float32)
            if real.y.shape != found.y.shape
            else ~np.isnan(real.y)
        )
        return found._replace(y=np.where(mask, found.y, np.nan), mask=np.float32(mask))

    def pure(self, generator: bool) -> Pure:
        return _Pure(self.network, self.population)

    def with_channel(self, request: Request) -> Law:
        count = min(
            _MOST_GENERATED, max(_TRIED, _MOST_GENERATED_VALUES // math.prod(self.space.shape))
        )
        rng, schema = np.random.default_rng(request.seed), self.schema.for_signals(self.space.shape)
        covariates = None if self.population is None else rng.choice(self.population, count)
        schema = dataclasses.replace(schema, known=(), known_is_array=True, error_bars=False)
        x = self.new_examples(count, request.seed, covariates)
        examples = with_known(
            Observations(Batch(x, known={}, covariates=covariates), schema), request
        )
        examples.schema = dataclasses.replace(examples.schema, categories=self._flow.categories)
        most, recipe = request.max_simulations, self.network.flow.recipe
        trial = try_out(
            examples.spread(min(_TRIED, (most or 2**62) // 10)), request, self.space.bounds
        )
        prober = Prober(trial.channel, request.seed, budget=budget.for_start(recipe, most or 2**62))
        given = {key: v for key, v in recipe.flatten().items() if key.startswith("network.")}
        rows = Observations.of(trial.rows.rows(trial.detected), trial.schema)
        flow = prepare(rows, self.space, prober, given | settings(None, request.steps))
        left = most and most - trial.calls - prober.tally.calls
        flow = dataclasses.replace(
            flow, recipe=budget.afresh(flow.recipe, left), symmetry=self.setup.symmetry
        )
        weights = train(supervised_job(flow, examples, request.seed), progress=request.progress).ema
        setup = Setup(self.space, trial.channel, trial.schema, fingerprint=trial.simulator)
        law = CategoricalLaw(Network(flow, weights), setup)
        law.population = self.population
        return law

    def blind_features(self) -> list[str] | None:
        """A rare category is seldom restored to its own row, yet the data do decide its share."""
        if not self._flow.evidence.is_complete:
            return None
        names = column_names(self.space)
        found = [
            names[i]
            for i in np.flatnonzero(self._flow.evidence.is_blind & ~self._flow.is_real.ravel())
        ]
        return [f"the law of {listing(found)}"] if found else []

    def advice(self, comparison: Comparison) -> str:
        return "Check that the simulator matches the instrument, or train for longer with steps=."

    def summary(self) -> dict[str, Any]:
        return {"categories": self._flow.categories, **super().summary()}

    def state(self) -> Archive:
        state = self.network.state()
        state.header.update({"max_simulations": self.budget})
        state.header.update({"custom_optimizer": True} if self.has_custom_optimizer else {})
        kept = {} if self.population is None else {"covariates": self.population}
        return state.holding("population", Archive({}, kept)) if kept else state

    @classmethod
    def from_state(cls, state: Archive, setup: Setup) -> Law:
        law = cast(CategoricalLaw, super().from_state(state, setup))
        law.population = (kept := state.inner("population")) and kept.arrays["covariates"]
        return law


class _Pure:
    """Its `functional.Pure`, in codes."""

    def __init__(self, network: Network, population: np.ndarray | None):
        self.params, self.units, self.population = network.params, network.flow.units, population
        self._network, self._flow = network, _flow(network)

    def _traced(self, params: Any) -> Network:
        return TracedNetwork.of(self._network, params)

    def mean(self, params: Any, rows: Batch) -> Signals:
        codes = np.arange(float(self._flow.evidence.log_shares.shape[1]))[None]
        return _moments(self._traced(params), rows, block_key((0, 0)), codes)[0]

    def probabilities(self, params: Any, rows: Batch) -> Float[Array, "n *signal k"]:
        logits = self._traced(params).run(inference.marginals, rows, block_key((0, 0))).logits
        found = jax.nn.softmax(logits[..., : self._flow.categories.most])
        return jnp.where(self._flow.is_real[..., None], jnp.nan, found)

    def restore(self, params: Any, key: PRNGKeyArray, rows: Batch) -> Signals:
        return _with_exact(self._flow, rows, self._traced(params).sample(rows, key))

    def sample(self, params: Any, key: PRNGKeyArray, n: int, covariates: Any) -> Signals:
        x = inference.generate(self._flow, key, params, _blank(self._flow, n, covariates))
        return self.units.unstandardise(x)

    def require_levels(self, std: np.ndarray) -> None:
        raise InputError("denoise is for real values. For categories, use model.with_channel.")

    def denoise(self, params: Any, x: Signals, std: Array, covariates: Any) -> Signals:
        self.require_levels(np.ones(()))
        return x
