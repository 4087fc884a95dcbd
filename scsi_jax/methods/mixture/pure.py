"""A fitted mixture as pure functions: in closed form where it has one, and otherwise sampled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from scsi_jax.core.batch import Batch
from scsi_jax.functional import Covariates, Signals
from scsi_jax.methods.mixture import linear, mixture, particles
from scsi_jax.methods.mixture.additive import Additive, plain
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import Scaling
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.units import Units

_LEARNT = "logit", "mean", "covariance", "gate", "slope", "growth"
_MOST_TRIES = 200  # to draw inside the bounds, after which a draw is reflected into them


class _Noisy(NamedTuple):
    """Rows under Gaussian noise in the user's units, as the likelihood of a law with a bend."""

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
        z = (self.y[:, None] - self.scaling.unclipped(x)) / self.std[:, None]  # type: ignore[arg-type]
        return -(z**2).sum(axis=-1) / 2

    def guess(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """By linearising the bend at ``y``."""
        near = jnp.asarray(self.scaling.standard(self.y.clip(self.scaling.low, self.scaling.high)))  # type: ignore[arg-type]
        slope = jax.jvp(self.scaling.unclipped, (near,), (jnp.ones_like(near),))[1]
        seen, prior = (slope / self.std) ** 2 / 2, 1 / jnp.diag(covariance)  # a little too wide
        centre = (seen * near + prior * mean) / (seen + prior)
        return centre, jax.vmap(jnp.diag)(jnp.sqrt(seen + prior))


class PureLaw:
    """Its ``params`` are the terms of the mixture, in the standard units of its frame."""

    def __init__(self, law: FittedMixture, schema: Schema, transports: bool):
        self.params = {name: np.float32(getattr(law.mixture, name)) for name in _LEARNT}
        some = law.sample(np.random.default_rng(0), 1000)
        self.units = Units(some.mean(axis=0), some.std(axis=0))
        self.population = law.covariate_rows if law.covariate_rows.size else None
        self._law, self._transports = law, transports
        self._noisy = law._replace(
            instrument=plain(np.ones(len(law.scaling.low)))._replace(std_fact=0),
            is_cut=law.scaling.arcsinh is not None or law.loses_mass(),
        )
        self._has_skewed_bars = schema.error_bars and any(
            field.name in ("minus", "limit") for field in schema.known
        )

    def mean(self, params: Any, rows: Batch) -> Signals:
        return self._by_kind(self._law, params, None, rows, linear.posterior_mean)

    def restore(self, params: Any, key: PRNGKeyArray, rows: Batch) -> Signals:
        def closed(terms: Mixture, form: linear.Linear) -> Array:
            seeds = jax.random.randint(jax.random.fold_in(key, 1), (1,), 0, 2**31 - 1)
            drawn = linear.posterior_draws(seeds, terms, form)[:, 0]
            if not self._transports:
                return drawn
            is_whole = form.seen.all(axis=1, keepdims=True)
            return jnp.where(is_whole, linear.transported(terms, form), drawn)

        return self._by_kind(self._law, params, key, rows, closed)

    def denoise(self, params: Any, x: Signals, std: Array, covariates: Covariates) -> Signals:
        rows = Batch(x, known=jnp.broadcast_to(std, x.shape), covariates=covariates)
        return self._by_kind(self._noisy, params, None, rows, linear.posterior_mean)

    def require_levels(self, std: np.ndarray) -> None:
        """Any will do."""

    def sample(self, params: Any, key: PRNGKeyArray, n: int, covariates: Covariates) -> Signals:
        """By rejection, where there are bounds."""
        scaling, terms, c = self._law.scaling, self._terms(params), self._c(covariates, n)
        fixed = jax.lax.stop_gradient((terms, c))

        def draw(i: Any) -> tuple[Array, Array]:
            pick, noise = jax.random.split(jax.random.fold_in(key, i))
            k = jax.random.categorical(pick, mixture.log_shares(*fixed), shape=(n,))
            return k[:, None], jax.random.normal(noise, (n, 1, len(scaling.low)))

        def placed(terms: Mixture, c: Array, k: Array, z: Array) -> Any:
            return scaling.unclipped(mixture.placed(terms, k, z, c)[:, 0])  # type: ignore[arg-type]

        def is_waiting(state: tuple) -> Array:
            return (state[0] < _MOST_TRIES) & ~scaling.holds(placed(*fixed, *state[1:])).all()

        def again(state: tuple) -> tuple:
            (i, k, z), (new_k, new_z) = state, draw(state[0])
            stays = scaling.holds(placed(*fixed, k, z))[:, None]
            return i + 1, jnp.where(stays, k, new_k), jnp.where(stays[..., None], z, new_z)

        if not np.isfinite([scaling.low, scaling.high]).any():
            return placed(terms, c, *draw(0))
        drawn = jax.lax.while_loop(is_waiting, again, (1, *draw(0)))[1:]
        return jnp.asarray(scaling.reflected(placed(terms, c, *drawn)))

    def _terms(self, params: Any) -> Mixture:
        return jax.tree.map(jnp.asarray, self._law.mixture._replace(**params))

    def _c(self, covariates: Any, n: int) -> Any:
        return jnp.asarray(self._law.covariates(covariates, n))

    def _is_always_gaussian(self, instrument: Additive) -> bool:
        has_limits = np.isfinite(instrument.limits).any()
        return not (has_limits or (instrument.has_bars and self._has_skewed_bars))

    def _by_kind(
        self, law: FittedMixture, params: Any, key: Any, rows: Batch, closed: Callable[..., Any]
    ) -> Signals:
        """In closed form for each row that has one. Without a ``key``, the rest get the mean."""
        instrument, scaling, terms = law.instrument, law.scaling, self._terms(params)
        c = self._c(rows.covariates, len(rows.y))
        user: Callable[[Any], Any] = scaling.user

        def sampled() -> Array:
            is_bent = scaling.arcsinh is not None and isinstance(instrument, Additive)
            likelihood: Any = (
                _Noisy(scaling, rows.y, rows.known) if is_bent else law.likelihood(rows)
            )
            own = jax.random.key(0) if key is None else key
            prior = terms, jnp.asarray(scaling.box), c
            return particles.traced_posterior(own, likelihood, *prior, user, key is not None)

        if not isinstance(instrument, Additive):
            return sampled()
        if law.is_cut or instrument.has_heavy_tails:
            x = sampled()
        else:
            x = user(closed(terms, instrument.linear(rows, scaling, c)))
            if not self._is_always_gaussian(instrument):
                x = jnp.where(instrument.is_gaussian(rows)[:, None], x, sampled())
        if not instrument.is_identity:
            return x
        y, seen, std, *_, limit = instrument.errors(rows)
        return jnp.where(seen & (std == 0) & (limit == 0), y, x)
