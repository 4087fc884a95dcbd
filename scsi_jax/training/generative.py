"""The drift of a generator, whose interpolant ends at pure noise."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core import edm
from scsi_jax.core.channel import Channel, Latent, Observation
from scsi_jax.networks.preconditioning import around_gaussian
from scsi_jax.training.drift import Call, Drift

UNCORRUPTED = Channel(lambda key, x: Observation(x))


@dataclasses.dataclass(frozen=True, eq=False)
class GenerativeDrift(Drift):
    """Its "observations" are the examples to imitate, and their latents are its condition."""

    kind: ClassVar[str] = "generator"

    @functools.cached_property
    def standard_channel(self) -> Channel:
        std = edm.SIGMA_MAX if self.recipe.transport.interpolant == "edm" else 1.0

        def embed(key: PRNGKeyArray, observation: Observation) -> Float[Array, "*signal"]:
            return std * jax.random.normal(key, self.shape)

        return Channel(UNCORRUPTED.simulate, embed)

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], latent: Latent) -> Any:
        condition, h = self._condition(jax.tree.leaves(latent)), self._on_grid(x)
        if self.recipe.transport.interpolant == "edm":
            b = edm.drift(lambda h, noise: call("drift", h, noise, condition), h, t)
        else:
            b = around_gaussian(lambda h: call("drift", h, t, condition), h, t, jnp.ones(()))
        return b.reshape(x.shape)
