"""The law of a table as a Gaussian mixture, with its posterior behind the channel."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from scsi_jax.channels.registry import has_user_code
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics.blind_directions import column_names
from scsi_jax.errors import InputError, require_memory
from scsi_jax.functional import Pure
from scsi_jax.io.options import listing
from scsi_jax.methods.histogram import Histogram, Quantity
from scsi_jax.methods.law import Comparison, Covariates, Examples, Law, Seed
from scsi_jax.methods.mixture import intervals, storing
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.compatibility import require_same_noise
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.pure import PureLaw
from scsi_jax.methods.mixture.resimulation import MOST_ROWS, resimulate
from scsi_jax.methods.mixture.resolution import Tilts
from scsi_jax.methods.mixture.rows import generator, measured
from scsi_jax.methods.mixture.settings import Settings
from scsi_jax.methods.mixture.simulations import Simulations
from scsi_jax.methods.mixture.transfer import behind
from scsi_jax.methods.setup import Setup
from scsi_jax.methods.transfer import Request
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import is_beyond
from scsi_jax.store.storage import Archive

_TRANSPORTED, _DRAWN = "mixture", "mixture_posterior"  # the kinds of saved model
_WORKING_COPIES = 4  # of its result, that drawing holds at once at the least
_SURE = 10  # error bars in the usual range, above which no noise can have made an outlier
_EFFORTS = "components", "adam_steps", "em_rounds", "emulator_steps"


class MixtureLaw(Law):
    """Restores a row that was seen whole by transport, along the mixture's exact drift.

    Attributes:
        fitted: The mixture, with the likelihood of the channel.
        form: Its number and kind of components, in words.
        replicas: The mixtures of bootstrap samples, side by side.
        tilts: The changes that the rows leave open, if they do not decide its shape.
        population: How many objects the rows stand for, if there are replicas.
        is_posterior: Whether each row is restored by a posterior draw instead.
    """

    is_paired = False
    tilts: Tilts | None = None
    population: intervals.Population | None = None

    def __init__(
        self,
        setup: Setup,
        fitted: FittedMixture,
        form: str,
        replicas: Mixture | None,
        is_posterior: bool,
    ):
        super().__init__(setup)
        self.fitted, self.form, self.replicas = fitted, form, replicas
        self.is_posterior, self.kind = is_posterior, _DRAWN if is_posterior else _TRANSPORTED

    @property
    def names(self) -> list[str]:
        """Those of the columns of ``x``, for a message."""
        return column_names(self.space)

    def restore(self, batch: Batch, seed: Seed) -> Examples:
        one = functools.partial(self.fitted.posterior, count=1, transports=not self.is_posterior)
        return self._tamed(batch, seed, one, noisy=True)[0]

    def posterior_mean(self, batch: Batch, seed: Seed) -> Examples:
        return self._tamed(batch, seed, self.fitted.mean, noisy=False)[0]

    def posterior(self, batch: Batch, n: int, seed: Seed) -> Float[np.ndarray, "n rows d"]:
        rows = len(batch.y)
        self._require_memory(f"{n:,} draws for each of {rows:,} rows", int(n) * rows)
        draws = functools.partial(self.fitted.posterior, count=n)
        return self._tamed(batch, seed, draws, noisy=True)

    def _tamed(
        self, batch: Batch, seed: Seed, estimate: Callable[..., np.ndarray], noisy: bool
    ) -> Float[np.ndarray, "n rows d"]:
        """An outlying value is taken as unseen, so that it moves no other value of its row.

        The law says nothing so far out. Under plain Gaussian noise, the value then stands alone.
        """
        rng, instrument = generator(*seed), self.fitted.instrument
        usual = next(iter(self.setup.usual), None)
        if not (usual and (is_far := is_beyond(batch.y, usual)).any()):
            return estimate(rng, batch).swapaxes(0, 1)
        if not isinstance(instrument, Additive):
            return estimate(rng, batch._replace(y=usual.clip(batch.y))).swapaxes(0, 1)
        x = estimate(rng, batch._replace(y=np.where(is_far, np.nan, batch.y))).swapaxes(0, 1)
        if not instrument.is_identity:
            return x
        errors = instrument.errors(rows := measured(batch))
        is_sure = errors.seen & (errors.std < (usual.high - usual.low) / _SURE)
        alone = batch.y + noisy * errors.std * rng.normal(size=x.shape)
        return np.where(is_far & is_sure & instrument.is_gaussian(rows)[:, None], alone, x)

    def generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        self._require_memory(f"{n:,} new rows", int(n))
        return self.fitted.sample(generator(seed), n, covariates)

    def _require_memory(self, what: str, rows: int) -> None:
        size = _WORKING_COPIES * rows * self.space.shape[0] * np.dtype(float).itemsize
        require_memory(what, size, "Ask for fewer at a time, each time with another seed")

    def log_density(self, x: Examples, covariates: Covariates) -> Float[np.ndarray, " n"]:
        return self.fitted.log_density(x, covariates)

    def interval(self, statistic: Callable[[Examples], Any], level: float) -> tuple[Any, Any]:
        if self.replicas is None:
            return super().interval(statistic, level)
        return intervals.interval(self.fitted, self.replicas, self.tilts, statistic, level)

    def histogram(self, quantity: Quantity, edges: np.ndarray) -> Histogram:
        if self.replicas is None:
            return super().histogram(quantity, edges)
        if self.population is None:
            raise InputError(
                "This model was saved without its number of rows, which a histogram needs. Fit it "
                "again, or use interval."
            )
        parts = self.fitted, self.replicas, self.tilts, self.population
        return intervals.histogram(*parts, quantity, edges)

    def pure(self, generator: bool) -> Pure:
        return PureLaw(self.fitted, self.schema, transports=not self.is_posterior)

    def with_channel(self, request: Request) -> Law:
        fitted, trial = behind(self.fitted, self.setup, request, self.names)
        setup = Setup(self.space, trial.channel, trial.schema, self.setup.method, trial.simulator)
        law = MixtureLaw(setup, fitted, self.form, self.replicas, not fitted.can_transport)
        law.efficiency, law.simulations = trial.efficiency, trial.calls
        law.tilts, law.population = self.tilts, self.population
        return law

    def simulator(self, real: Batch, seed: int) -> Simulations:
        """Simulates under the facts of these rows."""
        return Simulations(generator(seed, 1), self.channel, real)

    def resimulate(
        self,
        observations: Observations,
        seed: int,
        simulator: Callable[[Batch], Simulations] | None = None,
    ) -> Comparison:
        """Real rows, and simulations of independent draws of the law under their facts."""
        some = observations.spread(MOST_ROWS)
        real = some.all()
        simulations = simulator(real) if simulator else self.simulator(real, seed)
        real, simulated, x, note = resimulate(simulations, self.fitted, real, self.efficiency)
        simulated = self.schema.labelled(simulated)
        return Comparison(real, simulated, self.schema, (note,), signals=x, rows=some.numbers[:])

    @property
    def _cut_settings(self) -> list[str]:
        """Those that bound the effort of the fit, and that were set far below their defaults."""
        own, usual = self.fitted.settings, Settings()
        return [
            key for key in _EFFORTS if 2 * np.max(getattr(own, key)) < np.max(getattr(usual, key))
        ]

    @property
    def may_lack_training(self) -> bool:
        return bool(self._cut_settings)

    def advice(self, comparison: Comparison) -> str:
        if self._cut_settings:
            return f"The fit was cut short by its settings. Raise {listing(self._cut_settings)}."
        causes = "the size and the tails of its noise, and any limits, rounding or selection"
        if self.fitted.is_exact:
            return (
                f"No smooth law gives these rows through this channel. Check {causes}. If those "
                "are right, the law has finer detail than a mixture: give steps= for a network."
            )
        return (
            f"Check that the simulator matches the instrument: {causes}. If it does, give "
            "bounds that hold all of x and little more, or a larger max_simulations."
        )

    def summary(self) -> dict[str, Any]:
        return {
            "law": self.form,
            "likelihood": "exact" if self.fitted.is_exact else "learnt from simulations",
            "replicas": self.replicas and len(self.replicas.share),
        }

    def state(self) -> Archive:
        others = {"tilts": self.tilts, "population_size": self.population}
        return Archive({"form": self.form}, storing.to_arrays(self.fitted, self.replicas, **others))

    @classmethod
    def from_state(cls, state: Archive, setup: Setup) -> Self:
        (fitted, others), header = storing.from_arrays(state.arrays, setup.method), state.header
        law = cls(setup, fitted, header["form"], others.get("replicas"), header["kind"] == _DRAWN)
        law.tilts, law.population = others.get("tilts"), others.get("population_size")
        return law

    def loaded(self, folder: Path, channel: Channel | None) -> None:
        if channel and not self.setup.fingerprint and has_user_code(channel):
            require_same_noise(self.fitted, channel)
