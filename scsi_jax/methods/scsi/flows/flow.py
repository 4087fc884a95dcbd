"""The velocity field of a flow from the observations: ``apply(params, x, t, batch)``.

A `Flow` joins the recipe's network to a channel. It decides where the interpolant ends (`_embed`),
what the network is conditioned on (`_condition`), and how its output becomes a drift (`_fields`).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.channels.inpainting import embed_interpolated, embed_kriged
from scsi_jax.compiling import jit_once
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel, Draw, as_observed, draw_batch, embed_batch
from scsi_jax.core.interpolants import per_example
from scsi_jax.core.regression import STATISTICS, Params
from scsi_jax.methods.scsi.flows.spectrum import Spectrum
from scsi_jax.methods.scsi.recipe import Recipe
from scsi_jax.networks.compact import CompactUNet
from scsi_jax.networks.conditioning import Condition, harmonics
from scsi_jax.networks.custom import CustomNetwork, Inputs, Signature
from scsi_jax.networks.filtering import adaptive, filter_gates, filtered, from_noise
from scsi_jax.networks.gated import GatedNet
from scsi_jax.networks.mlp import MLP
from scsi_jax.networks.preconditioning import GATES, around_gaussian, local_mean, preconditioned
from scsi_jax.networks.resampling import Features
from scsi_jax.networks.unet import UNet
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import MOST_COMPONENTS, Shape, grid_shape
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.symmetry import Symmetry
from scsi_jax.spaces.units import (
    Units,
    is_image_shaped,
    measure_facts,
    measure_units,
    standard_batch,
    standardised,
)

_SCALES = 0.05, 2  # the range of a measured scale: the network divides by it, and x has spread 1
_CACHED_PIXELS, _BANDED_PIXELS = 64**2, 512**2
_FAR = 1e3  # spreads, which stand for an infinite error bar
_PROBED_ROWS = 3  # A single row would hide a module's faults of broadcasting.
_WIDEST_LATENT = 1.8  # in standard deviations: just beyond the ends of a uniform law
# Up to these, what slower code loses in a training is less than what it saves in compiling. No
# default training is so short. The size of a user's network is not known, so it gets fewer steps.
_BRIEF_STEPS, _BRIEF_CUSTOM_STEPS, _BRIEF_ACTIVATIONS = 500, 50, 2**26

Exchange = Literal["always", "in training", "at gaps"] | None
"""When a simulated example gets the known facts of another row than its own."""

Call = Callable[..., Any]
"""``call(name, *inputs)`` runs the network of that name."""


def grid_of(space: Space) -> Shape:
    """The axes along which a network sees neighbours. On a table they go by the shape alone."""
    return grid_shape(space.shape)[: len(space.grid) or None]


def build_network(recipe: Recipe, channels: int, gates: int) -> nn.Module:
    network, diffusion = recipe.network, recipe.transport.interpolant == "edm"
    size = channels + gates * (network.precondition and not diffusion), network.width, network.depth
    options = jnp.dtype(network.precision), network.remat
    if network.name == "mlp":
        return MLP(*size, *options)
    if network.name == "compact":
        return CompactUNet(*size, network.multipliers, network.patch, *options)
    if network.name == "gated":
        return GatedNet(*size, network.multipliers, network.patch, *options)
    longest_period = 10_000.0 if diffusion else 2.0
    return UNet(*size, network.multipliers, network.dropout, longest_period, *options)


@dataclasses.dataclass(frozen=True, eq=False)
class Flow:
    """All of a model but its weights. It works in standardised units.

    Attributes:
        recipe: The network and the transport.
        channel: The channel, in the units of the data.
        schema: What one observation consists of.
        units: The standardisation of the signal.
        fact_units: The standardisation of each array of `Batch.told`.
        drift_scale: The typical size of the drift.
        residual_scale: The typical distance of the interpolant from the first guess.
        clean_examples: How many clean examples were mixed into its training.
        bounds: Outside these, no signal is simulated.
        custom: The user's network, which takes the place of the recipe's.
        symmetry: Training moves each example by a random element of it.
        spectrum: That of clean images, if it was measured.
    """

    kind: ClassVar[str] = "restorer"  # It also names the law, in `laws.law_for`.
    can_diverge: ClassVar[bool] = True  # whether the verdict has to watch its rounds
    recipe: Recipe
    channel: Channel
    schema: Schema
    units: Units
    fact_units: tuple[Units, ...]
    drift_scale: float = 1.0
    residual_scale: float = 1.0
    clean_examples: int = 0
    bounds: Bounds | None = None
    custom: CustomNetwork | None = dataclasses.field(default=None, kw_only=True)
    symmetry: Symmetry | None = dataclasses.field(default=None, kw_only=True)
    spectrum: Spectrum | None = dataclasses.field(default=None, kw_only=True)

    @property
    def start(self) -> str:
        """What the transport starts from: what was ``observed``, a ``guess`` or ``noise``."""
        return "observed"

    @property
    def ends_with_sampler(self) -> bool:
        """Whether its fit goes on to train a posterior sampler, which then gives all answers."""
        return False

    def bounded(self, x: Float[Array, "*signal"]) -> Float[Array, "*signal"]:
        """Standardised signals, clipped to the bounds."""
        if self.bounds is None:
            return x
        is_double = self.channel.runner.in_units is not None
        return jnp.clip(x, *self.bounds.standardised(*self.units, is_double))

    def as_target(self, x: Float[Array, "*signal"]) -> Float[Array, "*signal"]:
        """What training regresses on, for an example that may lie outside the bounds."""
        return self.bounded(x)

    @property
    def shape(self) -> Shape:
        """The shape of one signal."""
        return self.schema.shape

    @property
    def space(self) -> Space:
        """What one signal is."""
        return self.schema.space

    @functools.cached_property
    def grid(self) -> Shape:
        return grid_of(self.space)

    @property
    def is_table(self) -> bool:
        """Whether each value has its own units and its own weights."""
        return self.recipe.is_per_value(self.shape)

    @property
    def is_brief(self) -> bool:
        """Whether it trains so briefly on a CPU that compiling would be most of the cost."""
        network, train = self.recipe.network, self.recipe.train
        positions = 1 if self.recipe.is_dense else math.prod(self.grid)
        activations = train.steps * train.batch_size * positions * network.width * network.depth
        most_steps = _BRIEF_CUSTOM_STEPS if self.custom else _BRIEF_STEPS
        is_little = train.steps < most_steps and activations < _BRIEF_ACTIVATIONS
        return is_little and jax.default_backend() == "cpu"

    @property
    def runs_by_example(self) -> bool:
        """Whether its network takes one example at a time anyway, and one fits a CPU's cache."""
        is_small = self.kind == Flow.kind and math.prod(self.grid) <= _CACHED_PIXELS
        module = self._module("drift") if is_small and not self.custom else None
        return isinstance(module, GatedNet) and module.runs_by_example(self.grid)

    @property
    def has_bands(self) -> bool:
        """Whether its signals are images of a few colours, and small enough for `Bands`."""
        is_image = len(self.grid) == 2 and not self.recipe.is_dense
        pixels = math.prod(self.grid)
        return (
            is_image
            and pixels <= _BANDED_PIXELS
            and math.prod(self.shape) <= MOST_COMPONENTS * pixels
        )

    @property
    def is_exact(self) -> bool:
        """Whether the channel is a mask that leaves what it shows as it is."""
        return self.schema.masked and self.channel.structure.exact

    @property
    def observed_units(self) -> Units:
        return self.units

    @functools.cached_property
    def standard_channel(self) -> Channel:
        """The channel on standardised values, whose functions give and take a `Batch`."""
        draw: Draw = standardised(self.channel, self.units, self.observed_units)

        def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"], *known: Any) -> Any:
            batch = self.schema.labelled(draw(key, self.bounded(x), *known))
            if self.schema.error_bars and batch.mask is not None:  # 0 in a gap, as in real rows
                batch = batch._replace(y=jnp.where(batch.mask > 0, batch.y, 0))
            return self._lift_one(batch._replace(known=known[0] if known else None))

        return Channel(simulate, self._embed)  # type: ignore[arg-type]

    def simulate(self, key: PRNGKeyArray, x: Float[Array, "batch *signal"], known: Any) -> Batch:
        """A standardised batch through `standard_channel`."""
        return draw_batch(key, self.standard_channel.simulate, x, known)  # type: ignore[arg-type]

    @property
    def exchanges_facts(self) -> Exchange:
        """Under its own mask a restored example would only give its observation back.

        So facts that hold the mask are exchanged ``"always"``, and error bars that mark gaps are
        exchanged ``"at gaps"``, in training.
        """
        if self.schema.marker is not None and self.schema.known:
            return "always"
        return "at gaps" if self.schema.bars_mark_gaps else None

    def facts_to_simulate(self, known: Any) -> Any:
        """Outside training: those of real rows, moved on by a row if it `exchanges_facts`."""
        is_moved = self.exchanges_facts == "always"
        return jax.tree.map(lambda a: np.roll(a, 1, axis=0), known) if is_moved else known

    def lift(self, batch: Batch) -> Batch:
        """Real observations, as `standard_channel` would have given them."""
        return jax.vmap(self._lift_one)(batch)

    def _lift_one(self, row: Batch) -> Batch:
        return row

    def _embed(self, key: PRNGKeyArray, row: Batch) -> Float[Array, "*signal"]:
        if self.recipe.transport.fitted_start and (invert := self.channel.structure.invert):
            shift, scale = self.units.single()
            observation = row._replace(y=row.y * scale + shift).observation()
            return (invert(observation, jnp.zeros(())) - shift) / scale
        if self.spectrum and any(s.embed is embed_interpolated for s in self.channel.stages):
            return embed_kriged(row.y, row.mask, self.spectrum.field(key, self.shape))
        return self.channel.embed(key, row.observation())

    def for_mean(self, key: PRNGKeyArray, batch: Batch) -> Float[Array, "batch *signal"]:
        """Where the posterior mean of lifted observations is read."""
        return embed_batch(key, self.standard_channel, batch)

    def example(self) -> tuple[Array, Batch]:
        """A batch of one signal and its observation, all zero."""
        return jnp.zeros((1, *self.shape)), self.schema.zeros()

    def init(self, key: PRNGKeyArray) -> Params:
        """Random weights for each of the flow's networks, by its name."""
        x, batch = self.example()
        params: dict[str, Params] = {}

        def initialise(name: str, *inputs: Any) -> Features:
            network_key = jax.random.fold_in(key, len(params))
            if custom := self.custom:
                params[name], statistics = custom.init(network_key, self._inputs(*inputs))
                if statistics:
                    params.setdefault(STATISTICS, {})[name] = statistics
                return inputs[0]
            output, variables = self._module(name).init_with_output(network_key, *inputs)
            if variables:
                params[name] = variables["params"]
            return output

        self._fields(initialise, x, jnp.zeros(1), batch)
        return params

    def signature(self) -> Signature | None:
        """That of the user's network, if there is one. A faulty one fails here."""
        if self.custom is None:
            return None
        found = []

        def note(name: str, *inputs: Any) -> Features:
            found.append(jax.eval_shape(self._inputs, *inputs))
            return inputs[0]

        def trace() -> None:
            x, batch = jax.tree.map(lambda a: jnp.concatenate([a] * _PROBED_ROWS), self.example())
            self._fields(note, x, jnp.zeros(_PROBED_ROWS), batch)

        jax.eval_shape(trace)
        parts = [name for name in ("latents", "known", "covariates") if getattr(self.schema, name)]
        parts = ["the mask"] * self.schema.masked + parts
        parts += ["y, since the training is lifted"] * (self.kind == "posterior")
        return self.custom.signature(found[0], " and ".join(parts))

    def takes(self, params: Params) -> bool:
        """Whether these weights have the shapes that this network needs."""
        expected = jax.eval_shape(self.init, jax.random.key(0))
        return jax.tree.map(np.shape, expected) == jax.tree.map(np.shape, params)

    def apply(
        self,
        params: Params,
        x: Float[Array, "batch *signal"],
        t: Float[Array, " batch"],
        batch: Batch,
        dropout_key: PRNGKeyArray | None = None,
    ) -> Any:
        """The field that the transport needs. Dropout is on only if it gets a key."""
        return self.stateful_apply(params, x, t, batch, dropout_key)[0]

    @functools.cached_property
    def field(self) -> Callable[..., Any]:
        """`apply`, traced only once for each shape, however often a program calls it."""
        return jax.jit(self.apply)

    def stateful_apply(
        self,
        params: Params,
        x: Float[Array, "batch *signal"],
        t: Float[Array, " batch"],
        batch: Batch,
        dropout_key: PRNGKeyArray | None,
    ) -> tuple[Any, Params]:
        """The field, and the batch statistics that a user's network has after it."""
        rngs = None if dropout_key is None else {"dropout": dropout_key}
        statistics = dict(params.get(STATISTICS, {}))

        def call(name: str, *inputs: Any) -> Any:
            if custom := self.custom:
                own = params[name], statistics.get(name, {})
                output, changed = custom.apply(*own, self._inputs(*inputs), dropout_key)
                statistics.update({name: changed} if changed else {})
                return self._on_grid(output)
            variables = {"params": params.get(name, {})}
            return self._module(name).apply(variables, *inputs, bool(rngs), rngs=rngs)

        return self._fields(call, x, t, batch), statistics

    def _inputs(self, x: Features, t: Float[Array, " batch"], condition: Condition) -> Inputs:
        """For a user's network: ``x`` in its own shape, and all that it is told in one array."""
        image, vector = condition
        if image is not None and len(self.shape) == 1:
            image = image.swapaxes(1, 2).reshape(len(x), -1)
        elif image is not None and vector is not None:
            everywhere = vector.reshape(len(x), *[1] * (image.ndim - 2), -1)
            vector = jnp.broadcast_to(everywhere, (*image.shape[:-1], vector.shape[-1]))
        conditions = [part for part in (image, vector) if part is not None]
        return Inputs(self._as_input(x), t, jnp.concatenate(conditions, -1) if conditions else None)

    def _as_input(self, x: Features) -> Array:
        """What a user's network gets as its ``x``."""
        return x.reshape(len(x), *self.shape)

    def guess(self, x: Float[Array, "batch *signal"], batch: Batch) -> Features:
        """A cheap estimate of the signal, to which a preconditioned network gives a correction."""
        if self.channel.guess is None:
            return local_mean(self._on_grid(x))
        return self._on_grid(jax.vmap(self.channel.guess)(x, batch.observation().latent))

    def _module(self, name: str) -> nn.Module:
        filters = self._is_gated and self.kind == Flow.kind
        gates = filter_gates(len(self.grid)) if filters else GATES
        channels = math.prod(self.shape[len(self.grid) :])
        has_colour = filters and self.recipe.network.adaptive and channels > 1
        return build_network(self.recipe, channels, gates + GATES * has_colour)

    @property
    def _is_gated(self) -> bool:
        return self.recipe.network.name == "gated" and self.recipe.network.precondition

    @property
    def _is_filled(self) -> bool:
        """Whether a gated network is told nothing of the noise at which hidden values start."""
        can_fill = self.schema.masked and self.channel.guess is not None
        return self._is_gated and self.recipe.transport.is_plain and can_fill

    @property
    def has_noisy_mean(self) -> bool:
        """Whether the posterior mean that one call gives depends on the start's noise."""
        is_unconditioned = self._is_filled and self.is_exact
        return self.kind != Flow.kind or not (self.channel.embed is as_observed or is_unconditioned)

    @property
    def _from_noise(self) -> Callable[..., Features]:
        """How the network gives a drift whose interpolant ends at unit noise."""
        return from_noise if self._is_gated else around_gaussian

    def _filtered(
        self,
        network: Callable[[Features], Features],
        x: Array,
        t: Array,
        batch: Batch,
        scale: float,
    ) -> Features:
        hidden = 1 - self._on_grid(batch.mask) if self._is_filled else None
        guess, head = self.guess(x, batch), adaptive if self.recipe.network.adaptive else filtered
        b = head(network, self._on_grid(x), guess, scale, self.residual_scale, t, hidden)
        if hidden is None and (severity := self.severity(batch)) is not None:
            b *= per_example(severity, b)
        return b

    def severity(self, batch: Batch) -> Float[Array, " batch"] | None:
        """That of the one stage that has a latent. It scales the drift of a gated restorer."""
        severity = self.channel.structure.severity
        if not (self._is_gated and self.kind == Flow.kind and severity and len(batch.drawn) == 1):
            return None
        return severity(batch.drawn[0].reshape(len(batch.y)))

    def _on_grid(self, x: Array) -> Features:
        return x.reshape(len(x), *self.grid, -1)

    def _condition(self, batch: Batch) -> Condition:
        images, vectors = [], []
        for i, (latent, (shift, scale)) in enumerate(
            zip(batch.conditions, self.fact_units, strict=True)
        ):
            latent = ((latent - shift) / scale).astype(jnp.float32)
            if i == 0 and self.severity(batch) is not None:
                latent = latent.clip(-_WIDEST_LATENT, _WIDEST_LATENT)
            if i >= len(batch.drawn):  # an error bar may be huge, or infinite for an unseen value
                latent = jnp.arcsinh(jnp.nan_to_num(latent, nan=_FAR).clip(-_FAR, _FAR))
            if is_image_shaped(latent.shape[1:], self.shape):
                images.append(self._on_grid(latent))
            else:
                vectors.append(latent.reshape(len(latent), -1))
                if i < len(batch.drawn) and latent.size == len(latent):
                    vectors.append(harmonics(latent.ravel(), self.recipe.network.harmonics))
        return Condition(*(jnp.concatenate(a, axis=-1) if a else None for a in (images, vectors)))

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        condition = self._condition(batch)
        mask = None if batch.mask is None else self._on_grid(batch.mask)
        dynamics = self.recipe.transport.dynamics

        def field(name: str, scale: float) -> Features:
            def network(features: Features) -> Features:
                return call(name, features, t, condition)

            if not self.recipe.network.precondition:
                return scale * network(self._on_grid(x))
            if self._is_gated:
                return self._filtered(network, x, t, batch, scale)
            guess = self.guess(x, batch)
            return preconditioned(network, self._on_grid(x), guess, scale, self.residual_scale)

        b = field("drift", self.drift_scale)
        if dynamics == "sde_separate":
            return b.reshape(x.shape), field("denoiser", 1.0).reshape(x.shape)
        if dynamics == "ode" and mask is not None and self.channel.structure.exact:
            b = b * (1 - mask)  # both ends of the interpolant agree on what was seen
        return b.reshape(x.shape)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SignalFlow(Flow):
    """A flow whose signals have a space and units apart from those of the observations.

    Attributes:
        signal: What one signal is.
        y_units: The standardisation of the observations.
    """

    signal: Space
    y_units: Units

    @property
    def shape(self) -> Shape:
        return self.signal.shape

    @property
    def space(self) -> Space:
        return self.signal

    @property
    def observed_units(self) -> Units:
        return self.y_units


def measure_signal(sample: Float[np.ndarray, "n *signal"], space: Space, recipe: Recipe) -> Units:
    """The units of each column for a perceptron, and of each channel for any other network."""
    if recipe.is_per_value(space.shape):
        return measure_units(sample, per_value=True)
    return measure_units(sample.reshape(-1, *space.shape[len(grid_of(space)) :]), per_value=True)


def measure_flow(
    key: PRNGKeyArray,
    recipe: Recipe,
    channel: Channel,
    schema: Schema,
    sample: Batch,
    bounds: Bounds | None = None,
) -> Flow:
    """Take every scale from a sample of observations, and from corrupting them once more."""
    units = measure_signal(sample.y, schema.space, recipe)
    flow = Flow(recipe, channel, schema, units, measure_facts(sample, schema.shape), bounds=bounds)

    @jit_once
    def scales(batch: Batch) -> tuple[Array, Array]:
        keys, channel = jax.random.split(key, 3), flow.standard_channel
        x = embed_batch(keys[0], channel, batch)
        again = embed_batch(keys[1], channel, flow.simulate(keys[2], x, batch.known))
        guess = flow.guess(x, batch).reshape(x.shape)
        return jnp.sqrt(jnp.nanmean((again - x) ** 2)), jnp.sqrt(jnp.mean((x - guess) ** 2))

    found = scales(standard_batch(units, sample.rows(slice(0, None, max(1, len(sample.y) // 256)))))
    drift_scale, residual_scale = (float(np.clip(s, *_SCALES)) for s in found)
    return dataclasses.replace(flow, drift_scale=drift_scale, residual_scale=residual_scale)
