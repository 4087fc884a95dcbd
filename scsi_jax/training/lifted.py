"""The drift of a posterior sampler: it starts from noise, and is told the observation.

    x_1 = g(y) + s z,    b = b(t, x, y)

``g`` is a cheap guess at the signal, or 0 where there is none, and ``s`` its typical error. Given
``y``, ``x_1`` is independent of the signal, so the transport carries it to the posterior.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.channel import Channel, Latent, Observation, traits
from scsi_jax.networks.preconditioning import around_gaussian
from scsi_jax.networks.spread import Spread
from scsi_jax.shapes import Shape, grid_shape, with_channel_axis
from scsi_jax.training.drift import Call, Drift
from scsi_jax.training.scaling import Units, standardised

_RESOLVED_ERROR = 1e-3


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class LiftedDrift(Drift):
    """Its latent is ``(g, y, *latents)``, and ``residual_scale`` is ``s``.

    Attributes:
        lifted_shape: The shape of one signal.
        y_units: The standardisation of the observations.
    """

    kind: ClassVar[str] = "posterior"
    lifted_shape: Shape
    y_units: Units

    @property
    def shape(self) -> Shape:
        return self.lifted_shape

    @property
    def observed_units(self) -> Units:
        return self.y_units

    @functools.cached_property
    def standard_channel(self) -> Channel:
        channel = standardised(self.channel, self.units, self.y_units)

        def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"]) -> Observation:
            return self._lift_one(channel.simulate(key, x))

        def embed(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
            noise = self.residual_scale * jax.random.normal(key, self.shape)
            return observation.latent[0] + noise * self._open(observation.latent)

        return Channel(simulate, embed)

    def lift(self, batch: Observation) -> Observation:
        return jax.vmap(self._lift_one)(batch)

    def _lift_one(self, observation: Observation) -> Observation:
        y, latent = observation
        return Observation(y, (self._guess(observation), y, *jax.tree.leaves(latent)))

    def _guess(self, observation: Observation) -> Float[Array, "*signal"]:
        y, latent = observation
        (shift, scale), (y_shift, y_scale) = self.units.single(), self.y_units.single()
        if back_project := traits(self.channel).back_project:
            seen = jax.tree.leaves(latent)[-1] if self.layout.masked else 1
            y = y * seen * y_scale + y_shift
            return (back_project(Observation(y, latent), self.shape) - shift) / scale
        if self.layout.shape != self.shape:
            return jnp.zeros(self.shape)
        if self._exact:  # what was seen is the signal, so it takes the signal's units
            y = y * (y_scale / scale) + (y_shift - shift) / scale
        y = jnp.where(jax.tree.leaves(latent)[-1] > 0, y, 0) if self.layout.masked else y
        guess = y if self.channel.guess is None else self.channel.guess(y, latent)
        return jnp.where(jax.tree.leaves(latent)[-1] > 0, y, guess) if self._exact else guess

    @property
    def _exact(self) -> bool:
        return self.layout.masked and traits(self.channel).exact

    def _open(self, latent: Latent) -> Any:
        """1 for the values that the observation leaves open, and 0 for those that it fixes."""
        return 1 - latent[-1] if self._exact else 1

    def error_of_guess(self, key: PRNGKeyArray, x: Float[Array, "batch *signal"]) -> Array:
        """``s``, measured on standardised signals."""
        latent = jax.vmap(self.standard_channel.simulate)(jax.random.split(key, len(x)), x).latent
        share = jnp.maximum(jnp.mean(self._open(latent)), _RESOLVED_ERROR)
        return jnp.maximum(jnp.sqrt(jnp.nanmean((x - latent[0]) ** 2) / share), _RESOLVED_ERROR)

    def example(self) -> tuple[Array, Latent]:
        x, latent = super().example()
        return x, (x, jnp.zeros((1, *self.layout.shape)), *jax.tree.leaves(latent))

    def _module(self, name: str) -> nn.Module:
        return Spread(grid_shape(self.shape)) if name == "spread" else super()._module(name)

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], latent: Latent) -> Any:
        guess, y, *latents = latent
        condition, guess = self._condition(latents), self._on_grid(guess)
        if self.layout.shape == self.shape or traits(self.channel).back_project:
            told = [guess]
            if self.channel.guess is not None and not self._exact:
                told.append(self._on_grid(y))  # a guess may lose some of what y holds
            condition = condition.with_image(jnp.concatenate(told, axis=-1))
        elif self.recipe.network.name == "mlp":
            condition = condition.with_vector(y.reshape(len(y), -1))
        else:
            y = y.reshape(len(y), *with_channel_axis(self.layout.shape))
            condition = condition.with_image(call("spread", y))

        r = (self._on_grid(x) - guess) / self.residual_scale
        b = around_gaussian(lambda h: call("drift", h, t, condition), r, t, guess)
        return self.residual_scale * b.reshape(x.shape) * self._open(latent)
