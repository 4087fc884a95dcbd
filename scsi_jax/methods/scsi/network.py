"""A flow with its weights, run on blocks of rows and saved. Every model of a network holds one."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Bool, Float, PRNGKeyArray

from scsi_jax.channels.measurement_errors import as_bars
from scsi_jax.channels.registry import rebuild
from scsi_jax.channels.simulators.validation import raise_if_failed
from scsi_jax.compiling import jit_precise
from scsi_jax.core.batch import Batch, namespace
from scsi_jax.core.channel import Channel
from scsi_jax.core.regression import Params
from scsi_jax.core.transport import Shortcut
from scsi_jax.errors import InputError
from scsi_jax.methods.scsi import device_defaults
from scsi_jax.methods.scsi.flows import inference
from scsi_jax.methods.scsi.flows.categorical import CategoricalFlow
from scsi_jax.methods.scsi.flows.factors import FactorFlow, FactorGenerator, FactorPosterior
from scsi_jax.methods.scsi.flows.flow import Flow, SignalFlow
from scsi_jax.methods.scsi.flows.generative import UNCORRUPTED, GenerativeFlow, Prototypes
from scsi_jax.methods.scsi.flows.lifted import LiftedFlow
from scsi_jax.methods.scsi.flows.spectrum import Spectrum
from scsi_jax.methods.scsi.flows.unrolled import UnrolledFlow
from scsi_jax.methods.scsi.histograms import Levels
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.methods.scsi.start.evidence import Evidence
from scsi_jax.methods.scsi.start.gaussian import Gaussian
from scsi_jax.methods.scsi.start.warm import WarmStart
from scsi_jax.methods.scsi.training.sharding import make_mesh, place_batch
from scsi_jax.networks.custom import Signature, custom_network
from scsi_jax.observations.arrays import fingerprint
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.bands import Bands, Powers
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import Units, in_jax_types, standard_batch
from scsi_jax.store import storage
from scsi_jax.store.storage import Archive

_FLOWS: dict[str, Any] = {
    flow.kind: flow for flow in (Flow, LiftedFlow, GenerativeFlow, CategoricalFlow)
}
_UNROLLED = _FLOWS | {UnrolledFlow.kind: UnrolledFlow}
_OF_FACTORS = {flow.kind: flow for flow in (FactorFlow, FactorPosterior, FactorGenerator)}
_SCALES = "drift_scale", "residual_scale", "clean_examples"
_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # on the way to standard units and back


def block_key(seed: tuple[int, int]) -> PRNGKeyArray:
    """From the user's seed and the number of a block of rows."""
    return jax.random.fold_in(jax.random.key(seed[0]), seed[1])


@dataclasses.dataclass(eq=False)
class Network:
    """Its methods take and return NumPy arrays in the user's units, with NaN where unseen.

    Attributes:
        shortcut: Takes the place of the recipe's solver.
        levels: Maps the values of each sample.
        damping: The log gain in each of the `Bands` of a sample, which takes out its grain.
        compiled: The functions that have been compiled so far, which a changed copy shares.
    """

    flow: Flow
    params: Params
    shortcut: Shortcut | None = None
    levels: Levels | None = None
    damping: Powers | None = None
    compiled: dict[Callable[..., Any], Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.params = jax.device_get(self.params)
        self._placed: dict[int, Params] = {}

    def with_params(self, params: Params) -> "Network":
        return dataclasses.replace(self, params=params)

    def block_size(self, count: int) -> int:
        """A power of two, so that few sizes are compiled. It bounds the memory."""
        values = device_defaults.values_in_a_block()
        most = min(4096, max(8, values // math.prod(self.flow.shape)))
        return min(2 ** int(math.log2(most)), 2 ** math.ceil(math.log2(count)))

    def sample(self, batch: Batch, seed: Any) -> Float[np.ndarray, "n *signal"]:
        """The restoration of each row, or a generator's examples."""
        if self.shortcut:
            mean, turn, slope = self.two_calls(batch, seed, self.shortcut.stride)
            x = mean + self.shortcut.turn * turn + self.shortcut.slope * slope
        else:
            x = self.run(inference.sample, batch, seed)
        if self.damping is not None:
            x = Bands(self.flow.shape).scaled(x, self.damping)
        x = self.flow.units.unstandardise(x)
        if self.levels is not None or self.damping is not None:
            x = x if self.levels is None else self.levels.apply(x)
            x = namespace(x).where(self.is_open(batch), x, batch.y) if self.flow.is_exact else x
        return _with_exact(self.flow.channel, batch, x)

    def is_open(self, batch: Batch) -> Bool[np.ndarray, "n *signal"]:
        """False for the values that an observation fixes."""
        shape = len(batch.y), *self.flow.shape
        return namespace(batch.y).isnan(batch.y) if self.flow.is_exact else np.ones(shape, bool)

    def two_calls(self, batch: Batch, seed: Any, stride: float) -> Any:
        """The standardised terms of a `Shortcut`, from the start that `sample` would take."""
        return self.run(inference.two_calls, batch, seed, stride)

    def mean(self, batch: Batch, seed: Any) -> Float[np.ndarray, "n *signal"]:
        """The posterior mean of each row."""
        if not self.flow.recipe.transport.has_mean:
            raise InputError(
                "A combined drift with a constant transport.epsilon does not hold the posterior "
                "mean. Use restore, or train with transport.epsilon=0 or the sde_separate dynamics."
            )
        x = self.flow.units.unstandardise(self.run(inference.mean, batch, seed))
        return _with_exact(self.flow.channel, batch, x)

    def simulate(self, x: np.ndarray, real: Batch, seed: tuple[int, int]) -> Batch:
        """``F(x)`` as training simulates it, with NaN where unseen."""
        flow, known = self.flow, self.flow.facts_to_simulate(real.known)
        simulate = self._compile(Flow.simulate)
        found = jax.device_get(
            simulate(block_key(seed), flow.units.standardise(x), in_jax_types(known))
        )
        raise_if_failed(flow.channel)
        y = flow.observed_units.unstandardise(found.seen)
        # A count of 0 comes back as a rounding error, which a verdict would tell from a real 0.
        y = np.where(abs(y) < _ROUNDING * abs(flow.observed_units.shift), 0, y)
        return found._replace(y=y, guess=None, known=known, covariates=real.covariates)

    def log_density(self, batch: Batch) -> Float[np.ndarray, " n"]:
        """That of a generator's law at the examples ``batch.y``."""
        stretch = np.log(np.broadcast_to(self.flow.units.scale, self.flow.shape)).sum()
        return np.asarray(self.run(inference.log_density, batch, (0, 0)), float) - stretch

    def summary(self) -> dict[str, Any]:
        recipe, weights = self.flow.recipe, sum(leaf.size for leaf in jax.tree.leaves(self.params))
        name = self.flow.custom.name if self.flow.custom else recipe.network.name
        lifted = ", lifted" * isinstance(self.flow, LiftedFlow)
        return {"network": f"{name}, {weights:,} weights, {recipe.train.steps:,} steps{lifted}"}

    def fingerprint(self) -> str:
        return fingerprint(*(leaf.reshape(1, -1) for leaf in jax.tree.leaves(self.params)))

    def state(self) -> Archive:
        """All but the channel, the schema and the bounds, which its law saves."""
        flow = self.flow
        header = {
            "recipe": flow.recipe.flatten(),
            "units": [flow.units, *flow.fact_units],
            "observed_units": flow.observed_units,
            "start": flow.start,
            "signal_axes": flow.space.axes,
            "shortcut": self.shortcut,
            **{key: getattr(flow, key) for key in _SCALES},
        }
        if self.damping is not None:
            header["damping"] = self.damping
        if signature := flow.signature():
            header["custom_network"] = signature
        state = Archive(header, flatten_dict(self.params, sep="/"))
        if gaussian := getattr(flow, "gaussian", None):
            state = state.holding("gaussian", gaussian.state())
        for name, part in (
            ("levels", self.levels),
            ("spectrum", flow.spectrum),
            ("evidence", getattr(flow, "evidence", None)),
            ("prototypes", getattr(flow, "prototypes", None)),
        ):
            state = state.holding(name, Archive({}, part._asdict())) if part else state
        return state

    @classmethod
    def from_state(
        cls,
        state: Archive,
        schema: Schema,
        channel: Channel,
        shape: Shape,
        module: Any = None,
        checked: bool = True,
    ) -> "Network":
        """``module`` is the user's, if the network was theirs."""
        header, kind = state.header, state.header["kind"]
        units, *fact_units = (Units(*map(np.array, pair)) for pair in header["units"])
        fields = {key: header[key] for key in _SCALES}
        if spectrum := state.inner("spectrum"):
            fields["spectrum"] = Spectrum(**spectrum.arrays)
        if gaussian := state.inner("gaussian"):
            fields["gaussian"] = Gaussian.from_state(gaussian)
        if evidence := state.inner("evidence"):
            fields["evidence"] = Evidence(**evidence.arrays)
        if prototypes := state.inner("prototypes"):
            fields["prototypes"] = Prototypes(**prototypes.arrays)
        flows = _UNROLLED if header["recipe"].get("network.stages") else _FLOWS
        build = (_OF_FACTORS if gaussian else flows)[kind]
        if issubclass(build, SignalFlow):
            fields["y_units"] = Units(*map(np.array, header["observed_units"]))
            fields["signal"] = Space(shape, header.get("signal_axes"), categories=schema.categories)
        if issubclass(build, LiftedFlow):
            fields["guided"] = header.get("start") != "noise"
        flow = build(
            Recipe().override(header["recipe"]),
            UNCORRUPTED if kind == GenerativeFlow.kind else channel,
            schema,
            units,
            tuple(fact_units),
            bounds=Bounds.from_json(header["bounds"]),
            **fields,
        )
        if checked and "custom_network" in header:
            flow = _with_custom(flow, Signature(*header["custom_network"]), module)
        params = unflatten_dict({k: v for k, v in state.arrays.items() if ":" not in k}, sep="/")
        if checked and not flow.takes(params):
            raise ValueError("its weights do not fit its network")
        shortcut, levels = header.get("shortcut"), state.inner("levels")
        return cls(
            flow,
            params,
            Shortcut(*shortcut) if shortcut else None,
            Levels(**levels.arrays) if levels else None,
            np.array(header["damping"], np.float32) if "damping" in header else None,
        )

    def _compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if function not in self.compiled:
            bound = functools.update_wrapper(functools.partial(function, self.flow), function)
            self.compiled[function] = jit_precise(bound, quick=self.flow.is_brief)
        return self.compiled[function]

    def run(self, function: Callable[..., Any], batch: Batch, seed: Any, *more: Any) -> Any:
        """One of `inference`, with the rows split over the devices."""
        mesh = make_mesh(len(batch.y))
        if mesh.size not in self._placed:
            self._placed[mesh.size] = jax.device_put(self.params, jax.NamedSharding(mesh, jax.P()))
        batch = place_batch(standard_batch(self.flow.observed_units, batch), mesh)
        inputs = block_key(seed), self._placed[mesh.size], batch, *more
        return jax.device_get(self._compile(function)(*inputs))


class TracedNetwork(Network):
    """The same inside a caller's `jax.jit`. It works on JAX arrays, and its seeds are keys."""

    @classmethod
    def of(cls, network: Network, params: Params) -> "TracedNetwork":
        return cls(network.flow, params, network.shortcut, network.levels, network.damping)

    def run(self, function: Callable[..., Any], batch: Batch, seed: Any, *more: Any) -> Any:
        y = jnp.nan_to_num(self.flow.observed_units.standardise(batch.y))
        found = function(self.flow, seed, self.params, batch._replace(y=y), *more)
        return jax.tree.map(lambda values: values.astype(float), found)


def _with_exact(channel: Channel, batch: Batch, x: Any) -> Any:
    """A value whose error bar is zero stays as it is. A network would move it a little."""
    if not (channel.structure.error_bars and len(channel.stages) == 1 and x.shape == batch.y.shape):
        return x
    bars, xp = as_bars(batch.known, x.shape[1:], (len(x),)), namespace(x)
    is_exact = (bars.minus + bars.plus == 0).reshape(x.shape) & ~xp.isnan(batch.y)
    return xp.where(is_exact, batch.y, x)


def _with_custom(flow: Flow, saved: Signature, module: Any) -> Flow:
    if module is None:
        raise InputError(
            f"This model was fitted with your own network, {saved.name}, whose code is not saved. "
            "Open it in Python, with scsi.load(path, network=net)."
        )
    flow = dataclasses.replace(flow, custom=custom_network(module))
    if (given := flow.signature()) and (difference := saved.difference(given)):
        raise InputError(
            f"This model was fitted with another network, {saved.name}: {difference}. Give a "
            "module with the same layers and sizes. Its weights do not matter."
        )
    return flow


def read_weights(path: str | os.PathLike[str]) -> WarmStart | None:
    """Those of a saved model, if it is a network's. It opens without any of its user's code."""
    with storage.opened(path) as archive:
        header = archive.header
        if "recipe" not in header:
            return None
        channel = rebuild([stage | {"needed_to_restore": False} for stage in header["channel"]])
        schema, shape = Schema.from_json(header["schema"]), tuple(header["signal_shape"])
        network = Network.from_state(archive, schema, channel, shape, checked=False)
    return WarmStart(network.flow, network.params, "custom_network" in header)
