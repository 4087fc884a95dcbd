"""The flow of a posterior sampler: it starts from noise, and is told the observation.

    x_1 = g(y) + s z,    b = b(t, x, y)

``g`` is a cheap guess at the signal, or 0 where there is none, and ``s`` its typical error. Given
``y``, ``x_1`` is independent of the signal, so the transport carries it to the posterior.
"""

import dataclasses
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.batch import Batch
from scsi_jax.methods.scsi.flows.flow import Call, SignalFlow
from scsi_jax.networks.spread import Spread
from scsi_jax.spaces.shapes import with_channel_axis

_RESOLVED_ERROR = 1e-3


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class LiftedFlow(SignalFlow):
    """``g`` is `Batch.guess`, and ``residual_scale`` is ``s``.

    Attributes:
        guided: Whether ``y`` is any guide to the signal. If not, it is only told to the network.
    """

    kind: ClassVar[str] = "posterior"
    guided: bool = True

    @property
    def start(self) -> str:
        return "guess" if self.guided else "noise"

    def _lift_one(self, row: Batch) -> Batch:
        return row._replace(guess=self._guess(row))

    def _embed(self, key: PRNGKeyArray, row: Batch) -> Float[Array, "*signal"]:
        noise = self.residual_scale * jax.random.normal(key, self.shape)
        return row.guess + noise * self._open(row)

    def _guess(self, row: Batch) -> Float[Array, "*signal"]:
        y, latent = row.observation()
        (shift, scale), (y_shift, y_scale) = self.units.single(), self.y_units.single()
        if back_project := self.channel.structure.back_project:
            y = y * (1 if row.mask is None else row.mask) * y_scale + y_shift
            return (back_project(row._replace(y=y).observation(), self.shape) - shift) / scale
        if self.schema.shape != self.shape or not self.guided:
            return jnp.zeros(self.shape)
        if self.is_exact:  # what was seen is the signal, so it takes the signal's units
            y = y * (y_scale / scale) + (y_shift - shift) / scale
        y = y if row.mask is None else jnp.where(row.mask > 0, y, 0)
        guess = y if self.channel.guess is None else self.channel.guess(y, latent)
        return jnp.where(row.mask > 0, y, guess) if self.is_exact else guess

    def _open(self, batch: Batch) -> Any:
        """1 for the values that the observation leaves open, and 0 for those that it fixes."""
        return 1 - batch.mask if self.is_exact else 1

    def error_of_guess(
        self, key: PRNGKeyArray, x: Float[Array, "batch *signal"], known: Any
    ) -> Array:
        """``s``, measured on standardised signals."""
        batch = self.simulate(key, x, known)
        share = jnp.maximum(jnp.mean(self._open(batch)), _RESOLVED_ERROR)
        return jnp.maximum(jnp.sqrt(jnp.nanmean((x - batch.guess) ** 2) / share), _RESOLVED_ERROR)

    def example(self) -> tuple[Array, Batch]:
        x, batch = super().example()
        return x, batch._replace(guess=x)

    def _module(self, name: str) -> nn.Module:
        return Spread(self.grid) if name == "spread" else super()._module(name)

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        condition, guess, y = self._condition(batch), self._on_grid(batch.guess), batch.y
        y = y if self.guided else jnp.arcsinh(y)  # it may span many decades where x does not
        if not self.guided and self.schema.shape == self.shape:
            condition = condition.with_image(self._on_grid(y))
        elif self.schema.shape == self.shape or self.channel.structure.back_project:
            conditions = [guess]
            if self.channel.guess is not None and not self.is_exact:
                conditions.append(self._on_grid(y))  # a guess may lose some of what y holds
            condition = condition.with_image(jnp.concatenate(conditions, axis=-1))
        elif self.recipe.network.name == "mlp" or self.custom:
            condition = condition.with_vector(y.reshape(len(y), -1))
        else:
            y = y.reshape(len(y), *with_channel_axis(self.schema.shape))
            condition = condition.with_image(call("spread", y))

        r = (self._on_grid(x) - guess) / self.residual_scale
        b = self._from_noise(lambda h: call("drift", h, t, condition), r, t, guess)
        return self.residual_scale * b.reshape(x.shape) * self._open(batch)
