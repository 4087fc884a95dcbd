"""The flow of a generator, whose interpolant ends at pure noise."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core import edm
from scsi_jax.core.batch import Batch, Observation
from scsi_jax.core.channel import Channel
from scsi_jax.flows.flow import Call, Flow

UNCORRUPTED = Channel(lambda key, x: Observation(x))


@dataclasses.dataclass(frozen=True, eq=False)
class GenerativeFlow(Flow):
    """Its "observations" are the examples to imitate, and their latents are its condition."""

    kind: ClassVar[str] = "generator"

    def _embed(self, key: PRNGKeyArray, row: Batch) -> Float[Array, "*signal"]:
        std = edm.SIGMA_MAX if self.recipe.transport.interpolant == "edm" else 1.0
        return std * jax.random.normal(key, self.shape)

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        condition, h = self._condition(batch), self._on_grid(x)
        if self.recipe.transport.interpolant == "edm":
            b = edm.drift(lambda h, noise: call("drift", h, noise, condition), h, t)
        else:
            b = self._from_noise(lambda h: call("drift", h, t, condition), h, t, jnp.ones(()))
        return b.reshape(x.shape)
