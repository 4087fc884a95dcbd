"""A fitted mixture as pure functions: in closed form where it has one, and otherwise sampled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.batch import Batch
from scsi_jax.functional import Covariates, Signals
from scsi_jax.methods.mixture import linear, mixture, sampling
from scsi_jax.methods.mixture.additive import plain
from scsi_jax.methods.mixture.fitted import MOST_TRIES, FittedMixture
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import Scaling
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.units import Units

_LEARNT = "logit", "mean", "covariance", "gate", "slope", "growth"


class _Noisy(NamedTuple):
    """Rows under Gaussian noise in the user's units, as a likelihood on an arcsinh scale."""

    scaling: Scaling
    y: Float[Array, "n d"]
    std: Float[Array, "n d"]

    @property
    def facts(self) -> Float[Array, "n 0"]:
        return self.y[:, :0]

    @property
    def floor(self) -> float:
        return -np.inf  # The guess finds any peak.

    def take(self, rows: Any) -> "_Noisy":
        return _Noisy(self.scaling, self.y[rows], self.std[rows])

    def log_likelihood(self, x: Float[Array, "#n g d"]) -> Float[Array, "n g"]:
        z = (self.y[:, None] - self.scaling.unclipped(x)) / self.std[:, None]
        return -(z**2).sum(axis=-1) / 2

    def guess(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """By linearising the scale at ``y``."""
        near = self.scaling.standard(self.y.clip(self.scaling.low, self.scaling.high))
        slope = jax.jvp(self.scaling.unclipped, (near,), (jnp.ones_like(near),))[1]
        seen, prior = (slope / self.std) ** 2 / 2, 1 / jnp.diag(covariance)  # a little too wide
        centre = (seen * near + prior * mean) / (seen + prior)
        return centre, jax.vmap(jnp.diag)(jnp.sqrt(seen + prior))


def _with(law: FittedMixture, params: Any) -> FittedMixture:
    return law._replace(mixture=jax.tree.map(jnp.asarray, law.mixture._replace(**params)))


class PureLaw:
    """Its ``params`` are the terms of the mixture, in the standard units of its scaling."""

    def __init__(self, law: FittedMixture, schema: Schema, transports: bool):
        self.params = {name: np.float32(getattr(law.mixture, name)) for name in _LEARNT}
        some = law.sample(np.random.default_rng(0), 1000)
        self.units = Units(some.mean(axis=0), some.std(axis=0))
        self.population = law.covariate_rows if law.covariate_rows.size else None
        self._law, self._transports = law, transports
        self._noisy = law.behind(plain(np.ones(len(law.scaling.low)))._replace(std_fact=0))
        self._has_skewed_bars = schema.error_bars and any(
            field.name in ("minus", "limit") for field in schema.known
        )

    def mean(self, params: Any, rows: Batch) -> Signals:
        return self._estimate(_with(self._law, params), None, rows)

    def restore(self, params: Any, key: PRNGKeyArray, rows: Batch) -> Signals:
        return self._estimate(_with(self._law, params), key, rows)

    def denoise(self, params: Any, x: Signals, std: Array, covariates: Covariates) -> Signals:
        rows = Batch(x, known=jnp.broadcast_to(std, x.shape), covariates=covariates)
        return self._estimate(_with(self._noisy, params), None, rows)

    def require_levels(self, std: np.ndarray) -> None:
        """Any will do."""

    def sample(self, params: Any, key: PRNGKeyArray, n: int, covariates: Covariates) -> Signals:
        """By rejection, where there are bounds."""
        scaling, terms = self._law.scaling, _with(self._law, params).mixture
        c = jnp.asarray(self._law.covariates(covariates, n))
        fixed = jax.lax.stop_gradient((terms, c))

        def draw(i: Any) -> tuple[Array, Array]:
            pick, noise = jax.random.split(jax.random.fold_in(key, i))
            k = jax.random.categorical(pick, mixture.log_shares(*fixed), shape=(n,))
            return k[:, None], jax.random.normal(noise, (n, 1, len(scaling.low)))

        def placed(terms: Mixture, c: Array, k: Array, z: Array) -> Any:
            return scaling.unclipped(mixture.placed(terms, k, z, c)[:, 0])

        def is_waiting(state: tuple) -> Array:
            return (state[0] < MOST_TRIES) & ~scaling.holds(placed(*fixed, *state[1:])).all()

        def again(state: tuple) -> tuple:
            (i, k, z), (new_k, new_z) = state, draw(state[0])
            stays = scaling.holds(placed(*fixed, k, z))[:, None]
            return i + 1, jnp.where(stays, k, new_k), jnp.where(stays[..., None], z, new_z)

        if not scaling.has_bounds:
            return placed(terms, c, *draw(0))
        drawn = jax.lax.while_loop(is_waiting, again, (1, *draw(0)))[1:]
        return scaling.reflected(placed(terms, c, *drawn))

    def _estimate(self, law: FittedMixture, key: PRNGKeyArray | None, rows: Batch) -> Signals:
        """A restoration or, without a ``key``, the mean. Traced rows cannot be split by kind."""
        scaling, instrument = law.scaling, law.closed_form
        c = jnp.asarray(law.covariates(rows.covariates, len(rows.y)))

        def draw(form: linear.Linear) -> Array:
            seeds = jax.random.randint(jax.random.fold_in(key, 1), (1,), 0, 2**31 - 1)  # type: ignore[arg-type]
            return linear.posterior_draws(seeds, law.mixture, form)

        def closed(form: linear.Linear) -> Array:
            if key is None:
                return linear.posterior_mean(law.mixture, form)
            return (law.transported(form, draw) if self._transports else draw(form))[:, 0]

        def sampled() -> Array:
            target = law.target(rows, c)
            if law.is_exact and scaling.arcsinh is not None:
                target = target._replace(rows=_Noisy(scaling, rows.y, rows.known))
            own, is_draw = jax.random.key(0) if key is None else key, key is not None
            return sampling.traced_posterior(own, law.settings, target, scaling.user, is_draw)

        x = scaling.user(closed(instrument.linear(rows, scaling, c))) if instrument else sampled()
        if instrument and (
            np.isfinite(instrument.limits).any() or (instrument.has_bars and self._has_skewed_bars)
        ):
            x = jnp.where(instrument.is_gaussian(rows)[:, None], x, sampled())
        return law.with_exact_values(rows, x[:, None])[:, 0]
