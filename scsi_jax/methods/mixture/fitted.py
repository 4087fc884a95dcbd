"""A fitted mixture with its likelihood: draws, densities and posteriors, in the user's units."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from scsi_jax.core.batch import Batch, namespace
from scsi_jax.methods.mixture import linear, mixture, sampling
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.emulator import Emulator
from scsi_jax.methods.mixture.encoding import CovariateEncoder
from scsi_jax.methods.mixture.linear import Linear
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import Scaling, Signals, generator, in_blocks, measured, take
from scsi_jax.methods.mixture.sampling import Target
from scsi_jax.methods.mixture.settings import Settings

MOST_TRIES = 200  # to draw inside the bounds, after which a draw is reflected into them
_AT_ONCE = 2**14  # draws, which only bounds the memory
_SHARED_DRAWS, _OWN_DRAWS = 2**14, 512  # for the mass inside the bounds: of all rows, or of each


class FittedMixture(NamedTuple):
    """The numbers that a model of a table holds.

    Attributes:
        mixture: The law in the units of ``scaling``, before it is cut to the bounds.
        is_cut: Whether closed forms do not serve, as where the bounds cut off much of it.
        instrument: The likelihood of the channel, as a formula or as a network.
        covariate_rows: Covariates of real rows, as many times as the population holds them.
    """

    scaling: Scaling
    mixture: Mixture
    is_cut: bool
    instrument: Additive | Emulator
    covariates: CovariateEncoder
    covariate_rows: Float[np.ndarray, "rows covariate"]
    settings: Settings

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood is a formula."""
        return isinstance(self.instrument, Additive)

    @property
    def closed_form(self) -> Additive | None:
        """The instrument, if the posteriors of its Gaussian rows are mixtures too."""
        found = self.instrument
        is_open = not isinstance(found, Additive) or self.is_cut or found.has_heavy_tails
        return None if is_open else found  # type: ignore[return-value]

    @property
    def can_transport(self) -> bool:
        found = self.instrument
        return isinstance(found, Additive) and found.is_identity and not self.is_cut

    def behind(self, instrument: Additive | Emulator) -> "FittedMixture":
        """The same law with this likelihood."""
        is_cut = isinstance(instrument, Emulator) or self.scaling.arcsinh is not None
        if not is_cut and self.scaling.has_bounds:
            c = self.covariates(self.covariate_rows if self.covariate_rows.size else None, 1)
            x = mixture.sample(generator(0), self.mixture, c, _SHARED_DRAWS)[0]
            lost = 1 - self.scaling.holds(self.scaling.unclipped(x)).mean()
            is_cut = bool(lost > self.settings.bounds_tolerance)
        return self._replace(instrument=instrument, is_cut=is_cut)

    def sample(
        self,
        rng: np.random.Generator,
        count: int,
        covariates: np.ndarray | None = None,
        even: bool = False,
    ) -> Signals:
        """Independent draws or, if ``even``, Sobol points that give a statistic with less noise."""
        d, rows = len(self.scaling.shift), self.covariate_rows
        if covariates is None and rows.size:
            covariates = rows[np.resize(rng.permutation(len(rows)), count)]
        c, x, waiting = self.covariates(covariates, count), np.zeros((count, d)), np.arange(count)
        for attempt in range(MOST_TRIES):
            u, z = rng.random(len(waiting)), rng.normal(size=(len(waiting), d))
            if even and not attempt:
                sobol = scipy.stats.qmc.Sobol(d + 1, seed=rng)
                points = sobol.random_base2(max(count - 1, 1).bit_length())
                points = rng.permutation(points[:count]).clip(1e-12, 1 - 1e-12)
                u, z = points[:, 0], scipy.special.ndtri(points[:, 1:])
            for part in np.array_split(np.arange(len(waiting)), len(waiting) // _AT_ONCE + 1):
                drawn = mixture.draw(self.mixture, u[part], z[part], c[waiting[part]])
                x[waiting[part]] = self.scaling.unclipped(drawn)
            if not len(waiting := waiting[~self.scaling.holds(x[waiting])]):
                break
        return self.scaling.reflected(x)

    def _share_inside(self, c: Float[np.ndarray, "n f"]) -> Float[np.ndarray, " #n"]:
        """How much of the mixture the bounds keep."""
        if not self.scaling.has_bounds:
            return np.ones(1)
        shares = functools.partial(mixture.shares_inside, self.mixture, self.scaling.box)
        if not c.shape[1]:
            return np.asarray(shares(c[:1], _SHARED_DRAWS))
        return in_blocks(lambda rows: shares(c[rows], _OWN_DRAWS), np.arange(len(c)))

    def log_density(self, x: Signals, covariates: np.ndarray | None) -> Float[np.ndarray, " n"]:
        c = self.covariates(covariates, len(x))
        standard = self.scaling.standard(x).clip(-1e15, 1e15)  # whose squares float32 can hold
        found = mixture.log_densities(self.mixture, standard[:, None].astype(np.float32), c)[:, 0]
        return found + self.scaling.log_slope(x) - np.log(np.maximum(self._share_inside(c), 1e-3))

    def target(self, rows: Batch, c: Any) -> Target:
        """The posteriors of these rows, for a sampler."""
        found, scaling = self.instrument, self.scaling
        own = (
            found.likelihood(rows, scaling)
            if isinstance(found, Additive)
            else found.likelihood(rows)
        )
        return Target(own, self.mixture, scaling.box, c)

    def with_exact_values(self, rows: Batch, x: Float[Any, "n count d"]) -> Float[Any, "n count d"]:
        """Estimates, with each value that was measured without noise as it is."""
        if not (isinstance(self.instrument, Additive) and self.instrument.is_identity):
            return x
        y, seen, std, *_, limit = self.instrument.errors(rows)
        return namespace(x).where((seen & (std == 0) & (limit == 0))[:, None], y[:, None], x)

    def transported(self, form: Linear, draw: Callable[[Linear], Any]) -> Float[Any, "n 1 d"]:
        """A row that was seen whole moves along the exact drift. The others take their ``draw``."""
        moved = linear.transported(self.mixture, form, self.settings.transport_steps)[:, None]
        is_whole, xp = form.seen.all(axis=1)[:, None, None], namespace(form)
        return moved if xp is np and is_whole.all() else xp.where(is_whole, moved, draw(form))

    def _sampled(self, rng: np.random.Generator, count: int, target: Target) -> np.ndarray:
        """``count`` draws for each row, in random order."""
        n, d = len(target.c), len(self.scaling.low)
        repeats = -(-count // sampling.chain_count(self.settings, d))
        x = sampling.posterior(rng, self.settings, target.take(np.repeat(np.arange(n), repeats)))
        return sampling.shuffled(rng, self.scaling.user(x.reshape(n, -1, d)))[:, :count]

    def _by_kind(self, batch: Batch, closed: Any, sampled: Any, count: int) -> np.ndarray:
        """``count`` results for each row: by ``closed(form)``, or else ``sampled(target)``."""
        rows, instrument, n = measured(batch), self.closed_form, len(batch.y)
        c, x = self.covariates(batch.covariates, n), np.zeros((n, count, len(self.scaling.low)))
        is_closed = instrument.is_gaussian(rows) if instrument else np.zeros(n, bool)
        if instrument and is_closed.any():
            form = instrument.linear(rows, self.scaling, c)
            found = in_blocks(lambda block: closed(form.take(block)), np.flatnonzero(is_closed))
            x[is_closed] = self.scaling.user(found)
        if not is_closed.all():
            x[~is_closed] = sampled(self.target(take(rows, ~is_closed), c[~is_closed]))
        return self.with_exact_values(rows, x)

    def posterior(
        self, rng: np.random.Generator, batch: Batch, count: int, transports: bool = False
    ) -> Float[np.ndarray, "n count d"]:
        """Draws for each row or, if it ``transports``, one by `transported`."""

        def draws(form: Linear) -> Any:
            return linear.posterior_draws(rng.integers(2**31, size=count), self.mixture, form)

        closed = functools.partial(self.transported, draw=draws) if transports else draws
        return self._by_kind(batch, closed, functools.partial(self._sampled, rng, count), count)

    def mean(self, rng: np.random.Generator, batch: Batch) -> Float[np.ndarray, "n 1 d"]:
        """The posterior mean of each row."""

        def sampled(target: Target) -> np.ndarray:
            return self._sampled(rng, self.settings.mean_draws, target).mean(axis=1, keepdims=True)

        closed = functools.partial(linear.posterior_mean, self.mixture)
        return self._by_kind(batch, lambda form: closed(form)[:, None], sampled, 1)
