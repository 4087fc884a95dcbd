"""The field of the masking interpolant: the law of each hidden value, given the rest and ``y``.

    p(x_i = k | I_t, y) ∝ share_ik · evidence_ik(y) · exp(network_ik(beliefs))

A value's belief is its category if that is revealed, and else what its own evidence makes of the
start. So a network of zeros gives the posterior of independent values, and training adds how they
depend on each other. Some pairs are told less of ``y``, or nothing, so the same network generates.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar
from scipy.special import ndtri, softmax

from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.core.discrete import Conditionals
from scsi_jax.methods.scsi.flows.flow import Call, SignalFlow
from scsi_jax.methods.scsi.start.evidence import Evidence, levels
from scsi_jax.networks.conditioning import Condition
from scsi_jax.networks.dependence import DependenceNet
from scsi_jax.networks.gated import GatedNet
from scsi_jax.spaces.categories import Categories
from scsi_jax.spaces.units import standardised

_MOST_INDICATORS = 12  # levels of a cell that the network is told one by one
_FAR = 1e3  # spreads, which stand for an infinite fact


class Told(NamedTuple):
    """What the network is told of one observation. It is the ``guess`` of a `Batch`.

    Attributes:
        evidence: The log-likelihood of each category.
        real: As `Evidence.of_real` gives it, if any value is real.
        cells: Features of ``y`` itself, unless the evidence holds all of it.
        anything: 0 if the network is told nothing of this observation, and else 1.
    """

    evidence: Float[Array, "value k"]
    real: Float[Array, "value 2"] | None
    cells: Float[Array, "cell feature"] | None
    anything: Scalar


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class CategoricalFlow(SignalFlow):
    """Categories keep their codes as their standard units.

    Attributes:
        evidence: What each value's own observations say of it, and the start.
        gaps: The masks of some real rows, for training, if the channel makes none of its own.
    """

    kind: ClassVar[str] = "categorical"
    can_diverge: ClassVar[bool] = False  # Its rounds are those of EM.
    evidence: Evidence
    gaps: Bool[np.ndarray, "row cell"] | None = None

    @property
    def start(self) -> str:
        return "shares"

    @property
    def categories(self) -> Categories:
        assert self.signal.categories is not None
        return self.signal.categories

    @functools.cached_property
    def is_real(self) -> Bool[np.ndarray, "*signal"]:
        return np.broadcast_to(self.categories.counts == 0, self.shape)

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def has_bands(self) -> bool:
        return False

    @property
    def runs_by_example(self) -> bool:
        return False

    def bounded(self, x: Float[Array, "*signal"]) -> Float[Array, "*signal"]:
        return jnp.where(self.is_real, super().bounded(x), x)

    @functools.cached_property
    def standard_channel(self) -> Channel:
        """Each pair gets the gaps of a real row, and some are told only a part of the rest."""
        draw, plan = standardised(self.channel, self.units, self.y_units), self.recipe.schedule

        def simulate(key: PRNGKeyArray, x: Float[Array, "*signal"], *known: Any) -> Any:
            key, gaps_key, own_key = jax.random.split(key, 3)
            row = self.schema.labelled(draw(key, self.bounded(x), *known))
            if row.mask is None:
                seen = jnp.ones(1) if self.gaps is None else jax.random.choice(gaps_key, self.gaps)
                row = row._replace(mask=jnp.resize(seen, row.y.shape).astype(jnp.float32))
            u = jax.random.uniform(own_key, (row.y.size + 1,))
            # The share that is told: 0 for a generator's pairs, then as many evenly up to 1.
            told = u[1:] < u[0] / max(plan.untold, 1e-9) - 1
            return self.telling(row._replace(known=known[0] if known else None), told)

        return Channel(simulate, self._embed)  # type: ignore[arg-type]

    def telling(self, row: Batch, told: Bool[Array, " cell"]) -> Batch:
        """One observation, of which the network is told these cells."""
        evidence, y = self.evidence, row.y.ravel()
        seen, anything = jnp.broadcast_to(row.mask > 0, row.y.shape).ravel(), told.any()
        told = told if self.channel.structure.masked else told & seen
        real = evidence.of_real(y, seen & told) if self.is_real.any() else None
        cells = None
        if not evidence.is_complete or self.is_real.any() or len(y) > self.is_real.size > 1:
            size = evidence.edges.shape[1] + 2
            found = jax.nn.one_hot(levels(evidence.edges, y, seen), size)
            own = jnp.stack([jnp.arcsinh(y) * seen, seen, ~seen], axis=-1)
            cells = (found if size <= _MOST_INDICATORS else own) * told[:, None]
        return row._replace(guess=Told(evidence.of(y, seen, told), real, cells, 1.0 * anything))

    def _lift_one(self, row: Batch) -> Batch:
        return self.telling(row, jnp.ones(row.y.size, bool))

    def blank(self, count: int, covariates: Any = None) -> Batch:
        """Rows of which nothing is told. Their posterior is the law itself."""
        rows, nothing = self.schema.zeros(count), jnp.zeros(math.prod(self.schema.shape), bool)
        return jax.vmap(self.telling, (0, None))(rows._replace(covariates=covariates), nothing)

    def _embed(self, key: PRNGKeyArray, row: Batch) -> Float[Array, "*signal"]:
        return jnp.full(self.shape, jnp.nan)

    def example(self) -> tuple[Array, Batch]:
        x, batch = super().example()
        return x, self.lift(batch)

    def _module(self, name: str) -> nn.Module:
        network, outputs = self.recipe.network, self.evidence.log_shares.shape[1]
        outputs *= 3 if self.is_real.any() else 1
        if name == "dense":
            return DependenceNet(outputs, network.width, network.depth, network.dropout)
        sizes = network.width, network.depth, network.multipliers, network.patch
        channels = math.prod(self.shape[len(self.grid) :])
        return GatedNet(outputs * channels, *sizes, jnp.dtype(network.precision), network.remat)

    def _as_input(self, x: Array) -> Array:
        """The beliefs, with the categories along a last axis. It returns logits like them."""
        return x.reshape(len(x), *self.shape, -1)

    def _inputs_beside(self, batch: Batch) -> tuple[list[Array], Array | None]:
        """The features that go with each value, and all others as one vector."""
        told, n, count = batch.guess, len(batch.y), self.is_real.size
        facts = batch._replace(mask=None).conditions
        arrays = [] if told.cells is None else [told.cells]
        are_local = [told.cells.shape[1] % count == 0] if arrays else []
        for i, (fact, (shift, scale)) in enumerate(zip(facts, self.fact_units, strict=True)):
            fact = jnp.arcsinh(jnp.nan_to_num((fact - shift) / scale, nan=_FAR).clip(-_FAR, _FAR))
            is_covariate = batch.covariates is not None and i == len(facts) - 1
            arrays.append(fact.reshape(n, -1) * (1 if is_covariate else told.anything[:, None]))
            are_local.append(fact.shape[1:] == self.shape)
        pairs = list(zip(arrays, are_local, strict=True))
        local = [a.reshape(n, count, -1) for a, is_local in pairs if is_local]
        others = [a.reshape(n, -1) for a, is_local in pairs if not is_local]
        others += [told.anything[:, None]] if facts else []
        return local, jnp.concatenate(others, axis=-1) if others else None

    def _fields(self, call: Call, x: Array, t: Float[Array, " batch"], batch: Batch) -> Any:
        told, n, log_shares = batch.guess, len(x), self.evidence.log_shares
        x, k, is_real = x.reshape(n, -1, 1), log_shares.shape[1], self.is_real.reshape(-1, 1)
        is_hidden, logits = jnp.isnan(x), log_shares + told.evidence
        beliefs = jnp.where(is_hidden, jax.nn.softmax(logits), x == jnp.arange(k))
        if told.real is not None:
            precision, pull = jnp.split(told.real, 2, axis=-1)
            mean = jnp.where(is_hidden, pull / (1 + precision), x)
            spread = jnp.where(is_hidden, jax.lax.rsqrt(1 + precision), 0)
            moments = jnp.concatenate([jnp.arcsinh(mean), 1 - spread], axis=-1) / 2
            moments = jnp.pad(moments, [(0, 0), (0, 0), (0, k - 2)]) + 1 / k
            beliefs = jnp.where(is_real, moments, beliefs)
        local, vector = self._inputs_beside(batch)
        if self.custom:
            beside = self._on_grid(jnp.concatenate([is_hidden, *local], -1, jnp.float32))
            found = call("logits", beliefs, t, Condition(beside, vector)).reshape(beliefs.shape)
        elif self.recipe.is_dense:
            features = jnp.concatenate([2 * (beliefs - softmax(log_shares, axis=-1)), *local], -1)
            found = call("dense", features, t, Condition(None, vector))
        else:
            # A shared filter must know the beliefs themselves, and what the start holds already.
            shares = jnp.broadcast_to(softmax(log_shares, axis=-1), beliefs.shape)
            features = jnp.concatenate(
                [2 * beliefs - 2 / k, 2 * shares - 2 / k, is_hidden, *local], -1
            )
            found = call("grid", self._on_grid(features), t, Condition(None, vector))
            found = found.reshape(n, len(log_shares), -1)
        laws = Conditionals(logits + found[..., :k])
        if told.real is not None:
            laws = _with_real(
                laws.logits, found[..., k : 2 * k], found[..., 2 * k :], told.real, is_real
            )
        return jax.tree.map(lambda a: a.reshape(n, *self.shape, k), laws)


def log_evidence(means: Array, variances: Array, real: Array) -> Array:
    """Of each Gaussian component, under the likelihood that `Evidence.of_real` gives."""
    precision, pull = jnp.split(real, 2, axis=-1)
    gap, gain = means - pull / jnp.where(precision > 0, precision, 1), 1 + variances * precision
    return -(gap**2 * precision / gain + jnp.log(gain)) / 2


def _with_real(
    logits: Array, shifts: Array, stretches: Array, real: Array, is_real: np.ndarray
) -> Conditionals:
    """A real value's mixture, which starts near the standard normal, times its likelihood."""
    k, (precision, pull) = logits.shape[-1], jnp.split(real, 2, axis=-1)
    centres = ndtri((np.arange(k) + 0.5) / k)
    means, variances = centres + shifts, (1 - centres.var()) * jnp.exp(2 * stretches.clip(-6, 3))
    gain = 1 + variances * precision
    fit = log_evidence(means, variances, real)
    stds = jnp.where(is_real, jnp.sqrt(variances / gain), 0)
    return Conditionals(logits + is_real * fit, (means + variances * pull) / gain, stds)
