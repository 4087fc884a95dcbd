"""A flow with its weights, run on blocks of rows and saved. Every model of a network holds one."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax import core
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, as_observed, embed_batch
from scsi_jax.core.regression import Params
from scsi_jax.errors import InputError
from scsi_jax.flows.density import log_density
from scsi_jax.flows.flow import Flow
from scsi_jax.flows.generative import UNCORRUPTED, GenerativeFlow
from scsi_jax.flows.lifted import LiftedFlow
from scsi_jax.flows.recipe import Recipe
from scsi_jax.models.storage import Archive
from scsi_jax.observations.arrays import fingerprint
from scsi_jax.observations.bounds import Bounds
from scsi_jax.observations.schema import Schema
from scsi_jax.observations.units import Units, in_jax_types, standard_batch
from scsi_jax.shapes import Shape
from scsi_jax.simulators.probe import raise_if_failed
from scsi_jax.training.sharding import make_mesh, place_batch

# Where `embed` draws noise, the mean is averaged over this many draws.
_DRAWS_FOR_THE_MEAN = 4
_SCALES = "drift_scale", "residual_scale", "clean_examples"


def _key(seed: tuple[int, int]) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.key(seed[0]), seed[1])


class Network:
    """Its methods take and return NumPy arrays in the user's units."""

    def __init__(self, flow: Flow, params: Params):
        self.flow, self.params = flow, jax.device_get(params)
        self.transport = flow.recipe.transport.build()
        self._placed: dict[int, Params] = {}

    def block_size(self, count: int) -> int:
        values = 2**17 if jax.default_backend() == "cpu" else 2**20
        most = min(4096, max(8, values // math.prod(self.flow.shape)))
        return min(2 ** int(math.log2(most)), 2 ** math.ceil(math.log2(count)))

    def sample(self, batch: Batch, seed: tuple[int, int]) -> Float[np.ndarray, "n *signal"]:
        return self._run(self._sample, batch, seed)

    def mean(self, batch: Batch, seed: tuple[int, int]) -> Float[np.ndarray, "n *signal"]:
        if not self.flow.recipe.transport.has_mean:
            raise InputError(
                "A combined drift with a constant transport.epsilon does not hold the posterior "
                "mean. Use samples, or train with transport.epsilon=0 or the sde_separate dynamics."
            )
        return self._run(self._mean, batch, seed)

    def simulate(self, x: np.ndarray, real: Batch, seed: tuple[int, int]) -> Batch:
        """``F(x)`` as training simulates it, with NaN where unseen."""
        flow, known = self.flow, in_jax_types(real.known)
        found = jax.device_get(self._simulate(_key(seed), flow.units.standardise(x), known))
        raise_if_failed(flow.channel)
        y = flow.observed_units.unstandardise(found.seen)
        return found._replace(y=y, guess=None, known=real.known, covariates=real.covariates)

    def log_density(self, batch: Batch) -> Float[np.ndarray, " n"]:
        """That of a generator's law at the examples ``batch.y``."""
        units = self.flow.units
        found = self._log_density(self.params, standard_batch(units, batch))
        return (
            np.asarray(found, float) - np.log(np.broadcast_to(units.scale, self.flow.shape)).sum()
        )

    def summary(self) -> dict[str, Any]:
        recipe, weights = self.flow.recipe, sum(leaf.size for leaf in jax.tree.leaves(self.params))
        return {
            "network": f"{recipe.network.name}, {weights:,} weights, {recipe.train.steps:,} steps"
        }

    def fingerprint(self) -> str:
        return fingerprint(*(leaf.reshape(1, -1) for leaf in jax.tree.leaves(self.params)))

    def state(self) -> Archive:
        flow = self.flow
        header = {
            "recipe": flow.recipe.flatten(),
            "units": [flow.units, *flow.fact_units],
            "observed_units": flow.observed_units,
            "start": flow.start,
            **{key: getattr(flow, key) for key in _SCALES},
        }
        return Archive(header, flatten_dict(self.params, sep="/"))

    @classmethod
    def from_state(
        cls, state: Archive, schema: Schema, channel: Channel, shape: Shape, checked: bool = True
    ) -> "Network":
        header, kind = state.header, state.header["kind"]
        units, *fact_units = (Units(*map(np.array, pair)) for pair in header["units"])
        fields: tuple[Any, ...] = (
            Recipe().override(header["recipe"]),
            UNCORRUPTED if kind == GenerativeFlow.kind else channel,
            schema,
            units,
            tuple(fact_units),
            *(header[key] for key in _SCALES),
            Bounds.from_json(header["bounds"]),
        )
        if kind == LiftedFlow.kind:
            y_units = Units(*map(np.array, header["observed_units"]))
            flow: Flow = LiftedFlow(
                *fields, lifted_shape=shape, y_units=y_units, guided=header.get("start") != "noise"
            )
        else:
            flow = (GenerativeFlow if kind == GenerativeFlow.kind else Flow)(*fields)
        params = unflatten_dict({k: v for k, v in state.arrays.items() if ":" not in k}, sep="/")
        if checked and not flow.takes(params):
            raise ValueError("its weights do not fit its network")
        return cls(flow, params)

    def _run(self, function: Callable[..., Array], batch: Batch, seed: Any) -> np.ndarray:
        mesh = make_mesh(len(batch.y))
        if mesh.size not in self._placed:
            self._placed[mesh.size] = jax.device_put(self.params, jax.NamedSharding(mesh, jax.P()))
        batch = place_batch(standard_batch(self.flow.observed_units, batch), mesh)
        x = function(_key(seed), self._placed[mesh.size], batch)
        return self.flow.units.unstandardise(np.asarray(x))

    @functools.cached_property
    def _log_density(self) -> Callable[..., Array]:
        return jax.jit(functools.partial(log_density, self.flow))

    @functools.cached_property
    def _simulate(self) -> Callable[..., Batch]:
        return jax.jit(self.flow.simulate)

    @functools.cached_property
    def _sample(self) -> Callable[..., Array]:
        def sample(key: PRNGKeyArray, params: Params, batch: Batch) -> Array:
            flow = self.flow
            model = self.transport, flow.apply, params, flow.standard_channel
            return core.restore(key, *model, flow.lift(batch))

        return jax.jit(sample)

    @functools.cached_property
    def _mean(self) -> Callable[..., Array]:
        flow = self.flow
        is_plain = flow.kind == Flow.kind and flow.channel.embed is as_observed

        def mean(key: PRNGKeyArray, params: Params, batch: Batch) -> Array:
            lifted = flow.lift(batch)

            def once(key: PRNGKeyArray) -> Array:
                field = functools.partial(flow.apply, params, batch=lifted)
                x1 = embed_batch(key, flow.standard_channel, lifted)
                return core.posterior_mean(self.transport, field, x1)

            keys = jax.random.split(key, 1 if is_plain else _DRAWS_FOR_THE_MEAN)
            return jax.lax.map(once, keys).mean(axis=0)

        return jax.jit(mean)
