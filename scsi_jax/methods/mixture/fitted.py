"""A fitted law with its instrument: draws, densities and posteriors, in the user's units."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import qmc

from scsi_jax.core.batch import Batch
from scsi_jax.methods.mixture import linear, mixture, particles
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.emulator import Emulator
from scsi_jax.methods.mixture.encoding import CovariateEncoder
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import Scaling, measured, take

_MOST_TRIES, _BLOCK = 200, 2**14
_DRAWS_FOR_A_MEAN, _DRAWS_FOR_A_MASS = 128, 2**14
_ROWS_FOR_A_MASS = 256
MOST_CUT_OFF = 0.005

Signals = Float[np.ndarray, "n d"]


class FittedMixture(NamedTuple):
    """All that a model of a table holds.

    Attributes:
        mixture: The law in the units of ``scaling``, before it is cut to the bounds.
        is_cut: Whether the bounds cut off so much that closed forms no longer serve.
        population: Covariates of real rows, as many times as the population holds them.
    """

    scaling: Scaling
    mixture: Mixture
    is_cut: bool
    instrument: Additive | Emulator
    covariates: CovariateEncoder
    covariate_rows: Float[np.ndarray, "rows covariate"]

    def _c(self, covariates: np.ndarray | None, count: int) -> np.ndarray:
        return self.covariates(covariates, count)

    def sample(
        self,
        rng: np.random.Generator,
        count: int,
        covariates: np.ndarray | None = None,
        even: bool = False,
    ) -> Signals:
        """Independent draws or, if ``even``, draws that give a statistic with less noise."""
        d = len(self.scaling.shift)
        if covariates is None and self.covariate_rows.size:
            covariates = self.covariate_rows[
                np.resize(rng.permutation(len(self.covariate_rows)), count)
            ]
        c, x, waiting = self._c(covariates, count), np.zeros((count, d)), np.arange(count)
        for attempt in range(_MOST_TRIES):
            u, z = rng.random(len(waiting)), rng.normal(size=(len(waiting), d))
            if even and not attempt:
                points = qmc.Sobol(d + 1, seed=rng).random_base2(max(count - 1, 1).bit_length())
                points = rng.permutation(points[:count]).clip(1e-12, 1 - 1e-12)
                u, z = points[:, 0], ndtri(points[:, 1:])
            for part in np.array_split(np.arange(len(waiting)), len(waiting) // _BLOCK + 1):
                drawn = mixture.draw(self.mixture, u[part], z[part], c[waiting[part]])
                x[waiting[part]] = self.scaling.unclipped(drawn)
            if not len(waiting := waiting[~self.scaling.holds(x[waiting])]):
                break
        return self.scaling.reflected(x)

    def share_inside(self, c: Float[np.ndarray, "n f"]) -> Float[np.ndarray, " #n"]:
        """How much of the mixture the bounds keep."""
        if not np.isfinite([self.scaling.low, self.scaling.high]).any():
            return np.ones(1)
        if not c.shape[1]:
            return particles.shares_inside(self.mixture, self.scaling.box, c[:1], _DRAWS_FOR_A_MASS)
        shares = functools.partial(particles.shares_inside, self.mixture, self.scaling.box)
        return particles.in_blocks(lambda rows: shares(c[rows], 512), np.arange(len(c)))

    def loses_mass(self) -> bool:
        """Whether the bounds cut off so much of the mixture that its closed forms do not hold."""
        rows = self.covariate_rows[:_ROWS_FOR_A_MASS] if self.covariate_rows.size else None
        c = self._c(rows, 1)
        return bool(1 - np.mean(self.share_inside(c)) > MOST_CUT_OFF)

    def log_density(self, x: Signals, covariates: np.ndarray | None) -> Float[np.ndarray, " n"]:
        c, standard = self._c(covariates, len(x)), self.scaling.standard(x).clip(-1e15, 1e15)
        found = particles.log_densities(self.mixture, standard[:, None].astype(np.float32), c)[:, 0]
        return found + self.scaling.log_slope(x) - np.log(np.maximum(self.share_inside(c), 1e-3))

    def likelihood(self, rows: Batch) -> particles.Likelihood:
        if isinstance(self.instrument, Additive):
            return self.instrument.likelihood(rows, self.scaling)
        return self.instrument.likelihood(rows)

    def _particles(
        self, rng: np.random.Generator, count: int, rows: Batch, c: np.ndarray
    ) -> np.ndarray:
        """At least ``count`` draws for each row, in random order."""
        likelihood, each = (
            self.likelihood(rows),
            particles.draws_for_each_row(len(self.scaling.low)),
        )
        repeats = -(-count // each)
        every = np.repeat(np.arange(len(c)), repeats)
        x = particles.posterior(
            rng, likelihood.take(every), self.mixture, self.scaling.box, c[every]
        )
        x = self.scaling.user(x.reshape(len(c), repeats * each, -1))
        return np.take_along_axis(x, rng.random(x.shape[:2]).argsort(axis=1)[..., None], axis=1)

    def _by_kind(self, batch: Batch, closed: Any, sampled: Any, count: int) -> np.ndarray:
        """``count`` results for each row, in closed form if there is one. Exact values stay."""
        rows, instrument, n = measured(batch), self.instrument, len(batch.y)
        c, x = self._c(batch.covariates, n), np.zeros((n, count, len(self.scaling.low)))
        has_form = isinstance(instrument, Additive) and not self.is_cut
        is_closed = instrument.is_gaussian(rows) if has_form else np.zeros(n, bool)  # type: ignore[union-attr]
        if is_closed.any():
            form = instrument.linear(rows, self.scaling, c)  # type: ignore[union-attr]
            found = particles.in_blocks(lambda b: closed(form.take(b)), np.flatnonzero(is_closed))
            x[is_closed] = self.scaling.user(found)
        if not is_closed.all():
            x[~is_closed] = sampled(take(rows, ~is_closed), c[~is_closed])
        if isinstance(instrument, Additive) and instrument.is_identity:
            y, seen, std, *_, limit = instrument.errors(rows)
            return np.where((seen & (std == 0) & (limit == 0))[:, None], y[:, None], x)
        return x

    def _closed_draws(self, rng: np.random.Generator, count: int, form: linear.Linear) -> Any:
        return linear.posterior_draws(rng.integers(2**31, size=count), self.mixture, form)

    def posterior(self, rng: np.random.Generator, batch: Batch, count: int) -> np.ndarray:
        """Of shape ``(rows, count, d)``."""
        closed = functools.partial(self._closed_draws, rng, count)
        return self._by_kind(
            batch, closed, lambda *a: self._particles(rng, count, *a)[:, :count], count
        )

    def mean(self, rng: np.random.Generator, batch: Batch) -> Signals:
        def sampled(rows: Batch, c: np.ndarray) -> np.ndarray:
            return self._particles(rng, _DRAWS_FOR_A_MEAN, rows, c).mean(axis=1, keepdims=True)

        return self._by_kind(
            batch, lambda form: linear.posterior_mean(self.mixture, form)[:, None], sampled, 1
        )[:, 0]

    @property
    def can_transport(self) -> bool:
        return (
            isinstance(self.instrument, Additive)
            and self.instrument.is_identity
            and not self.is_cut
        )

    def transport(self, rng: np.random.Generator, batch: Batch) -> Signals:
        """A row that was seen whole moves along the exact drift. Others get a posterior draw."""

        def closed(form: linear.Linear) -> np.ndarray:
            moved, is_whole = (
                np.asarray(linear.transported(self.mixture, form))[:, None],
                form.seen.all(axis=1),
            )
            if is_whole.all():
                return moved
            return np.where(is_whole[:, None, None], moved, self._closed_draws(rng, 1, form))

        return self._by_kind(batch, closed, lambda *a: self._particles(rng, 1, *a)[:, :1], 1)[:, 0]
