"""The network of a recipe, joined to a channel's latents: ``apply(params, x, t, latent)``."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.batch import pack
from scsi_jax.core.channel import (
    Channel,
    Latent,
    Observation,
    embed_batch,
    simulate_batch,
    traits,
)
from scsi_jax.core.regression import Params
from scsi_jax.networks.compact import CompactUNet
from scsi_jax.networks.conditioning import Condition
from scsi_jax.networks.mlp import MLP
from scsi_jax.networks.preconditioning import GATES, local_mean, preconditioned
from scsi_jax.networks.resampling import Features
from scsi_jax.networks.unet import UNet
from scsi_jax.shapes import Shape, grid_shape, with_channel_axis
from scsi_jax.training.observations import Layout
from scsi_jax.training.recipe import Recipe
from scsi_jax.training.scaling import (
    Units,
    is_image_shaped,
    measure_latents,
    measure_units,
    standardised,
    to_batch,
)
from scsi_jax.training.sharding import jit_once

_SMALLEST_SCALE = 0.05

Call = Callable[..., Any]
"""``call(name, *inputs)`` runs the network of that name."""


def _network(recipe: Recipe, channels: int) -> nn.Module:
    network, diffusion = recipe.network, recipe.transport.interpolant == "edm"
    size = channels + GATES * (network.precondition and not diffusion), network.width, network.depth
    options = jnp.dtype(network.precision), network.remat
    if network.name == "mlp":
        return MLP(*size, *options)
    if network.name == "compact":
        return CompactUNet(*size, network.multipliers, network.patch, *options)
    longest_period = 10_000.0 if diffusion else 2.0
    return UNet(*size, network.multipliers, network.dropout, longest_period, *options)


@dataclasses.dataclass(frozen=True, eq=False)
class Drift:
    """All of a model but its weights. It works in standardised units.

    Attributes:
        recipe: The network and the transport.
        channel: The channel, in the units of the data.
        layout: The shapes of an observation and its latents.
        units: The standardisation of the signal.
        latent_units: The standardisation of each latent.
        drift_scale: The typical size of the drift.
        residual_scale: The typical distance of the interpolant from the first guess.
        clean_examples: How many clean examples were mixed into its training.
    """

    kind: ClassVar[str] = "restorer"
    recipe: Recipe
    channel: Channel
    layout: Layout
    units: Units
    latent_units: tuple[Units, ...]
    drift_scale: float = 1.0
    residual_scale: float = 1.0
    clean_examples: int = 0

    @property
    def shape(self) -> Shape:
        """The shape of one signal."""
        return self.layout.shape

    @property
    def observed_units(self) -> Units:
        return self.units

    @functools.cached_property
    def standard_channel(self) -> Channel:
        return standardised(self.channel, self.units)

    def lift(self, batch: Observation) -> Observation:
        """Real observations, as `standard_channel` would have given them."""
        return batch

    def example(self) -> tuple[Array, Latent]:
        """A batch of one signal and its latent, all zero."""
        latents = [jnp.zeros((1, *shape), dtype) for shape, dtype in self.layout.latents]
        return jnp.zeros((1, *self.shape)), pack(latents)

    def init(self, key: PRNGKeyArray) -> Params:
        x, latent = self.example()
        params: dict[str, Params] = {}

        def initialise(name: str, *inputs: Any) -> Features:
            network_key = jax.random.fold_in(key, len(params))
            output, variables = self._module(name).init_with_output(network_key, *inputs)
            if variables:
                params[name] = variables["params"]
            return output

        self._fields(initialise, x, jnp.zeros(1), latent)
        return params

    def apply(
        self,
        params: Params,
        x: Float[Array, "batch *signal"],
        t: Float[Array, " batch"],
        latent: Latent,
        dropout_key: PRNGKeyArray | None = None,
    ) -> Any:
        """The field that the transport needs. Dropout is on only if it gets a key."""
        rngs = None if dropout_key is None else {"dropout": dropout_key}

        def call(name: str, *inputs: Any) -> Any:
            variables = {"params": params.get(name, {})}
            return self._module(name).apply(variables, *inputs, bool(rngs), rngs=rngs)

        return self._fields(call, x, t, latent)

    def guess(self, x: Float[Array, "batch *signal"], latent: Latent) -> Features:
        if self.channel.guess is None:
            return local_mean(self._on_grid(x))
        return self._on_grid(jax.vmap(self.channel.guess)(x, latent))

    def _module(self, name: str) -> nn.Module:
        return _network(self.recipe, with_channel_axis(self.shape)[-1])

    def _on_grid(self, x: Array) -> Features:
        return x.reshape(len(x), *grid_shape(self.shape), -1)

    def _condition(self, latents: list[Array]) -> Condition:
        images, vectors = [], []
        for latent, (shift, scale) in zip(latents, self.latent_units, strict=True):
            latent = ((latent - shift) / scale).astype(jnp.float32)
            if is_image_shaped(latent.shape[1:], self.shape):
                images.append(self._on_grid(latent))
            else:
                vectors.append(latent.reshape(len(latent), -1))
        return Condition(*(jnp.concatenate(a, axis=-1) if a else None for a in (images, vectors)))

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], latent: Latent) -> Any:
        latents = jax.tree.leaves(latent)
        condition = self._condition(latents)
        mask = self._on_grid(latents[-1]) if self.layout.masked else None
        dynamics = self.recipe.transport.dynamics

        def field(name: str, scale: float) -> Features:
            def network(features: Features) -> Features:
                return call(name, features, t, condition)

            if not self.recipe.network.precondition:
                return scale * network(self._on_grid(x))
            guess = self.guess(x, latent)
            return preconditioned(network, self._on_grid(x), guess, scale, self.residual_scale)

        b = field("drift", self.drift_scale)
        if dynamics == "sde_separate":
            return b.reshape(x.shape), field("denoiser", 1.0).reshape(x.shape)
        if dynamics == "ode" and mask is not None and traits(self.channel).exact:
            b = b * (1 - mask)  # both ends of the interpolant agree on what was seen
        return b.reshape(x.shape)


def measure_drift(
    key: PRNGKeyArray,
    recipe: Recipe,
    channel: Channel,
    layout: Layout,
    y: Float[np.ndarray, "n *signal"],
    latents: list[np.ndarray],
) -> Drift:
    """Take every scale from a sample of observations, and from corrupting them once more."""
    latent_units = measure_latents(latents, layout.shape)
    per_value = recipe.network.name == "mlp" and len(grid_shape(layout.shape)) == 1
    drift = Drift(recipe, channel, layout, measure_units(y, per_value), latent_units)

    @jit_once
    def scales(observations: Observation) -> tuple[Array, Array]:
        keys, channel = jax.random.split(key, 3), drift.standard_channel
        x = embed_batch(keys[0], channel, observations)
        again = embed_batch(keys[1], channel, simulate_batch(keys[2], channel, x))
        guess = drift.guess(x, observations.latent).reshape(x.shape)
        return jnp.sqrt(jnp.nanmean((again - x) ** 2)), jnp.sqrt(jnp.mean((x - guess) ** 2))

    rows = slice(None, None, max(1, len(y) // 256))
    found = scales(to_batch(drift.units, y[rows], [values[rows] for values in latents]))
    drift_scale, residual_scale = (float(np.clip(s, _SMALLEST_SCALE, 2)) for s in found)
    return dataclasses.replace(drift, drift_scale=drift_scale, residual_scale=residual_scale)
