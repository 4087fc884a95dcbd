"""Flows in the coordinates of a Gaussian start, for wide signals behind any simulator.

A small network sees a signal as its factors and a residual. While it gives zero, the flow is exact
for the start and its linearised simulator, so all that it learns is how the truth differs.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.algorithm import less_linear_part
from scsi_jax.core.batch import Batch
from scsi_jax.methods.scsi.flows import curve
from scsi_jax.methods.scsi.flows.embedding import Belief, Coordinates, Embedding
from scsi_jax.methods.scsi.flows.flow import Call, Exchange, Flow, SignalFlow
from scsi_jax.methods.scsi.flows.generative import GenerativeFlow
from scsi_jax.methods.scsi.start.gaussian import Gaussian
from scsi_jax.networks.conditioning import Condition
from scsi_jax.networks.residual import ResidualMLP

Signals = Float[Array, "batch *signal"]
_JITTERED = 0.85  # of the training. The jitter fades, so that the last rounds undo its blur.


def factor_network(flow: Any) -> nn.Module:
    """It gives a value and a gain for each factor, a pull on each, a value and a gain for each
    value of the residual, and the knots of the `curve`."""
    network, (size, rank) = flow.recipe.network, flow.gaussian.loadings.shape
    options = network.width, network.depth, jnp.dtype(network.precision), network.remat
    return ResidualMLP(3 * rank + 2 * size + curve.PER_KNOT * network.knots, *options)


def _parts(output: Array, gaussian: Gaussian) -> list[Array]:
    """The six parts of what a `factor_network` gives."""
    size, rank = gaussian.loadings.shape
    return jnp.split(output, np.cumsum([rank, rank, rank, size, size]).tolist(), axis=1)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FactorFlow(SignalFlow):
    """The paper's transport, from an observation that the start has embedded:

        a_1 = G (2 η + z),    G = (1 + 2 Λ)⁻¹

    That has the start's own covariance, and is mostly signal where the observation is sharp.

    Attributes:
        gaussian: The start.
    """

    gaussian: Gaussian

    @property
    def start(self) -> str:
        return "factors"

    @property
    def ends_with_sampler(self) -> bool:
        return self.custom is None

    @property
    def has_noisy_mean(self) -> bool:
        return False

    @property
    def exchanges_facts(self) -> Exchange:
        """Any known fact may hide a part of a wide signal, as a gap does."""
        usual = super().exchanges_facts
        return "in training" if self.schema.known and usual != "always" else usual

    def as_target(self, x: Signals) -> Signals:
        """Only the simulator's input is clipped, as it was for the start.

        A clipped target would move the law away from a bound in every round, and nothing would
        move it back in a direction that the observations hardly see.
        """
        return x

    @functools.cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.gaussian)

    @functools.cached_property
    def _embedding(self) -> Embedding:
        return Embedding(self.gaussian, self.schema.masked, is_tempered=self.kind == Flow.kind)

    def example(self) -> tuple[Array, Batch]:
        x, batch = super().example()
        return x, jax.tree.map(
            lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(self.lift, batch)
        )

    def _lift_one(self, row: Batch) -> Batch:
        with jax.default_matmul_precision("highest"):
            return row._replace(guess=self._embedding.believe(row))

    def _centre(self, belief: Belief) -> Array:
        coordinates = self._coordinates
        return belief.mean @ coordinates.loadings.T + coordinates.residual(belief.residual)

    def for_mean(self, key: PRNGKeyArray, batch: Batch) -> Signals:
        return self._centre(batch.guess).reshape(-1, *self.shape)

    def _embed(self, key: PRNGKeyArray, row: Batch) -> Float[Array, "*signal"]:
        z = self._embedding.rooted(row.guess, jax.random.normal(key, row.guess.mean.shape, "f"))
        return (self._centre(row.guess) + self._coordinates.loadings @ z).reshape(self.shape)

    def _module(self, name: str) -> nn.Module:
        return factor_network(self)

    def _condition(self, batch: Batch) -> Condition:
        told = [batch.guess.facts, *[batch.guess.spread] * self._embedding.is_per_row]
        if batch.covariates is not None:
            told.append(jnp.arcsinh(self.fact_units[-1].standardise(batch.covariates)))
        return Condition(vector=jnp.concatenate(told, axis=1))

    def _learnt(
        self, call: Call, inputs: list[Array], t: Array, batch: Batch, a: Array, r: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The network's drift of the factors, its pull on them, its drift of the residual, and the
        knots of its curve."""
        coordinates = self._coordinates
        output = call("drift", jnp.concatenate(inputs, axis=1), t, self._condition(batch))
        value, gain, pull, own_value, own_gain, knots = _parts(output, self.gaussian)
        own = coordinates.typical * coordinates.smooth(own_value) + own_gain * r
        return batch.guess.spread * (value + gain * a), pull, own, knots

    def _learnt_by_user(
        self, call: Call, x: Signals, t: Array, batch: Batch
    ) -> tuple[Array, Array, Array, Array]:
        """`_learnt`, from a user's network. It sees the signal and the facts, as in any flow.

        Along each factor, its output counts in units of what the observation leaves open.
        """
        coordinates, told = self._coordinates, super()._condition(batch)
        output = call("drift", x, t, told).reshape(len(x), -1)
        drift = batch.guess.spread * (output @ coordinates.axes)
        own = coordinates.typical * coordinates.split(output)[1]
        return drift, jnp.zeros_like(drift), own, jnp.zeros((len(x), 0))

    def _faint(self, r: Array) -> Array:
        """A whole residual counts as much as one factor."""
        return r / (self._coordinates.typical * math.sqrt(r.shape[1]))

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        coordinates, belief, turn = self._coordinates, batch.guess, 2 * t[:, None] - 1
        a, r = coordinates.split(flat := x.reshape(len(x), -1))
        drift, pull, own, knots = (
            self._learnt_by_user(call, x, t, batch)
            if self.custom
            else self._learnt(call, [a, self._faint(r)], t, batch, a, r)
        )
        drift += self._embedding.rooted(belief, turn * a + pull)
        own += turn * (1 - jnp.sqrt(belief.share)) * r
        drift = drift @ coordinates.loadings.T + own
        return curve.bent(drift, flat, t[:, None], knots, coordinates, self.units).reshape(x.shape)

    def regularised(self, key: PRNGKeyArray, x: Signals, mean: Signals, step: Array) -> Signals:
        """Pulled towards the posterior mean, which spares the variance of each factor."""
        coordinates, plan, flat = self._coordinates, self.recipe.schedule, x.reshape(len(x), -1)
        pull, own = coordinates.split(mean.reshape(flat.shape) - flat)
        pull = less_linear_part(pull, coordinates.split(flat)[0]) if plan.keep_spread else pull
        left = jnp.maximum(1 - step / (_JITTERED * max(self.recipe.train.steps, 1)), 0)
        noise = coordinates.residual(jax.random.normal(key, flat.shape, "f"))
        own = plan.residual_shrink * own + plan.jitter * left**2 * noise
        return x + (plan.shrink * pull @ coordinates.loadings.T + own).reshape(x.shape)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FactorPosterior(FactorFlow):
    """A posterior sampler, which starts from a draw of the start's posterior and is told its mean.

    The network sees the start's posterior mean given both the observation and ``x_t``.
    """

    kind: ClassVar[str] = "posterior"

    def _centre(self, belief: Belief) -> Array:
        return super()._centre(belief._replace(residual=jnp.sqrt(belief.share) * belief.residual))

    def _embed(self, key: PRNGKeyArray, row: Batch) -> Float[Array, "*signal"]:
        key, own_key = jax.random.split(key)
        z = jax.random.normal(own_key, row.guess.share.shape, "f")
        own = self._coordinates.residual(jnp.sqrt(1 - row.guess.share) * z)
        return super()._embed(key, row) + own.reshape(self.shape)

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        coordinates, belief, s = self._coordinates, batch.guess, t[:, None]
        flat = x.reshape(len(x), -1)
        away, variance = flat - self._centre(belief), (1 - s) ** 2 + s**2
        (a, r), trust = coordinates.split(away), (1 - s) / variance
        seen = belief.residual / math.sqrt(r.shape[1])
        inputs = [belief.mean + trust * a, belief.mean, self._faint(trust * r), seen]
        drift, pull, own, knots = self._learnt(call, inputs, t, batch, inputs[0], r)
        drift += self._embedding.rooted(belief, pull)
        learnt = (drift @ coordinates.loadings.T + own) / jnp.sqrt(variance)
        drift = (2 * s - 1) / variance * away + learnt
        return curve.bent(drift, flat, s, knots, coordinates, self.units).reshape(x.shape)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FactorGenerator(GenerativeFlow):
    """A generator from unit noise, whose ``gaussian`` holds the principal axes of its examples."""

    gaussian: Gaussian

    def _module(self, name: str) -> nn.Module:
        return factor_network(self)

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        coordinates, s = Coordinates(self.gaussian), t[:, None]
        a, r = coordinates.split(flat := x.reshape(len(x), -1))
        noise = 1 / (coordinates.loadings**2).sum(axis=0)  # in the units of each factor
        variance, own_variance = (
            (1 - s) ** 2 + s**2 * noise,
            ((1 - s) * coordinates.spread) ** 2 + s**2,
        )
        faint = r * coordinates.typical / own_variance / math.sqrt(r.shape[1])
        mean = (1 - s) / variance * a
        inputs = jnp.concatenate([mean, (1 - s) * faint], axis=1)
        output = call("drift", inputs, t, self._condition(batch))
        value, gain, pull, own_value, own_gain, knots = _parts(output, self.gaussian)
        drift = (s * noise + s - 1) / variance * a + jnp.sqrt(noise / variance) * (
            value + gain * mean
        )
        own = (s - (1 - s) * coordinates.spread**2) / own_variance * r
        own += (
            coordinates.spread
            / jnp.sqrt(own_variance)
            * (own_value + own_gain * r / jnp.sqrt(own_variance))
        )
        drift = (drift + pull) @ coordinates.loadings.T + coordinates.split(own)[1]
        return curve.bent(drift, flat, s, knots, coordinates, self.units).reshape(x.shape)
