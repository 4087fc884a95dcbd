"""A network and its generator as pure functions.

The generator's drift holds the denoiser. In standard units, with ``t = s / (1 + s)``,

    E[x_0 | x_0 + s z = x] = (1 − t) x − t b(t, (1 − t) x).

That is for one level ``s`` in all values, and standard units stretch each column or colour by a
factor of its own. So noise of one size in the user's units has several levels there.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from scsi_jax.core import edm
from scsi_jax.core.batch import Batch
from scsi_jax.core.interpolants import per_example
from scsi_jax.errors import InputError
from scsi_jax.functional import Covariates, Signals
from scsi_jax.methods.scsi.network import Network, TracedNetwork, block_key

# Levels may differ by this ratio for the iteration, which stops at this share of its first error.
_MOST_UNEVEN, _TOLERANCE = 2.0, 0.01
# Narrow tables with levels less even than this are denoised from so many draws of the generator.
_NEARLY_EVEN, _NARROW = 1.1, 4
_SHARED_DRAWS, _OWN_DRAWS = 2**13, 2**9  # the latter for each row, where there are covariates


class Prior(NamedTuple):
    """A model's generator, one without prototypes, which may be the same, and its covariates."""

    sampler: Network
    denoiser: Network
    population: np.ndarray | None


def _unevenness(levels: Any) -> Any:
    flat = levels.reshape(len(levels), -1)
    return flat.max(axis=1) / flat.min(axis=1)


class PureNetwork:
    """A network's `functional.Pure`. If the model has no generator, ``prior`` is the remedy."""

    def __init__(self, network: Network, prior: Prior | str):
        self.params, self.units = {"restorer": network.params}, network.flow.units
        self.population = None
        self._network, self._prior_or_remedy = network, prior
        if isinstance(prior, Prior):
            self.params["generator"], self.population = prior.sampler.params, prior.population
            self.units = prior.denoiser.flow.units
            if prior.denoiser is not prior.sampler:
                self.params["denoiser"] = prior.denoiser.params

    def mean(self, params: Any, rows: Batch) -> Signals:
        key = block_key((0, 0))  # as for the first block of the model's own
        return cast(Signals, TracedNetwork.of(self._network, params["restorer"]).mean(rows, key))

    def restore(self, params: Any, key: PRNGKeyArray, rows: Batch) -> Signals:
        return cast(Signals, TracedNetwork.of(self._network, params["restorer"]).sample(rows, key))

    def sample(self, params: Any, key: PRNGKeyArray, n: int, covariates: Covariates) -> Signals:
        sampler = TracedNetwork.of(self._prior.sampler, params["generator"])
        flow, starts = sampler.flow, jnp.zeros((n, *sampler.flow.shape))
        if prototypes := getattr(flow, "prototypes", None):
            centres = jnp.asarray(flow.units.unstandardise(prototypes.centres))
            key, own = jax.random.split(key)
            starts = jax.random.choice(own, centres, (n,), p=jnp.asarray(prototypes.shares))
        return cast(Signals, sampler.sample(Batch(starts, covariates=covariates), key))

    def require_levels(self, std: np.ndarray) -> None:
        ratio = _unevenness(std / self._prior.denoiser.flow.units.scale).max(initial=1)
        if ratio > _MOST_UNEVEN and not self._is_narrow:
            raise InputError(
                f"Beside the spread of each value, this noise is {ratio:.3g} times as large in "
                f"some as in others, and a network can denoise up to {_MOST_UNEVEN:g}. Give a std "
                "in proportion to the attribute scale, or use model.with_channel."
            )

    def denoise(self, params: Any, x: Signals, std: Array, covariates: Covariates) -> Signals:
        scale = self._prior.denoiser.flow.units.scale
        u, levels = self.units.standardise(x), jnp.float32(std / scale)
        is_one = math.prod(std.shape[1:]) == 1  # Then their ratio is known before any tracing.
        most = float(np.max(scale) / np.min(scale)) if is_one else math.inf
        ratio = per_example(_unevenness(levels), x)
        if not self._is_narrow:
            found = self._iterated(params, u, levels, covariates, min(most, _MOST_UNEVEN))
            found = jnp.where(ratio > _MOST_UNEVEN * (1 + 1e-5), jnp.nan, found)
        elif is_one and most > _NEARLY_EVEN:
            found = self._from_draws(params, u, levels, covariates)
        else:
            found = self._iterated(params, u, levels, covariates, min(most, _NEARLY_EVEN))
            if not is_one:
                drawn = self._from_draws(params, u, levels, covariates)
                found = jnp.where(ratio > _NEARLY_EVEN, drawn, found)
        return self.units.unstandardise(found.astype(float))

    @property
    def _prior(self) -> Prior:
        if isinstance(self._prior_or_remedy, str):
            raise InputError(f"sample and denoise need a generator. {self._prior_or_remedy}")
        return self._prior_or_remedy

    @property
    def _is_narrow(self) -> bool:
        return math.prod(self._network.flow.shape) <= _NARROW

    def _denoised(self, params: Any, u: Signals, s: Array, covariates: Covariates) -> Signals:
        """``D(u)``, under one level ``s`` for each example."""
        flow = self._prior.denoiser.flow
        if flow.recipe.transport.interpolant == "edm":
            t, point = s / edm.SIGMA_MAX, u
        else:
            t, point = s / (1 + s), u / (1 + s)
        weights, conditions = (
            params.get("denoiser", params["generator"]),
            Batch(u, covariates=covariates),
        )
        return point - t * flow.apply(weights, point, t.ravel(), conditions)

    def _iterated(
        self, params: Any, x: Signals, levels: Array, covariates: Covariates, most: float
    ) -> Signals:
        """``D`` at the least level, once EM has taken away the noise beyond that.

            u ← w x + (1 − w) D(u),    w = (least level / level)²

        This is exact for even levels, and for a Gaussian law. Otherwise the mode of ``u`` stands
        in for its posterior. ``most`` is the largest ratio of two levels.
        """
        least = per_example(levels.reshape(len(x), -1).min(axis=1), x)
        share, rate = (least / levels) ** 2, 1 - 1 / most**2
        rounds = math.ceil(math.log(_TOLERANCE) / math.log(rate)) if rate > 1e-6 else 0

        def improve(estimate: Signals, _: None) -> tuple[Signals, None]:
            u = share * x + (1 - share) * estimate
            return self._denoised(params, u, least, covariates).astype(x.dtype), None

        return jax.lax.scan(improve, x, length=1 + rounds)[0] if rounds else improve(x, None)[0]

    def _from_draws(
        self, params: Any, x: Signals, levels: Array, covariates: Covariates
    ) -> Signals:
        """The exact denoiser of a kernel density estimate from the generator's draws."""
        count = _SHARED_DRAWS if covariates is None else _OWN_DRAWS

        def draws(own: Array | None) -> Array:
            given = None if own is None else jnp.tile(own, (count, 1))
            found = self.sample(params, jax.random.key(0), count, given)
            return self.units.standardise(found, None).reshape(count, -1)

        centres = draws(None)[None] if covariates is None else jax.lax.map(draws, covariates)
        flat, noise = (jnp.broadcast_to(a, x.shape).reshape(len(x), 1, -1) for a in (x, levels**2))
        # A third of Scott's bandwidth, which suits one bell and would blur clusters and curves.
        kernel = centres.var(axis=1, keepdims=True) * count ** (-2 / (flat.shape[2] + 4)) / 9
        weight = jax.nn.softmax(-((flat - centres) ** 2 / (noise + kernel)).sum(axis=2) / 2)
        near = (weight[..., None] * centres).sum(axis=1, keepdims=True)
        return (near + kernel / (noise + kernel) * (flat - near)).reshape(x.shape)
