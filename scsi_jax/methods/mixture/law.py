"""The law of a table as a Gaussian mixture, with its posterior behind the channel."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float
from scipy import stats

from scsi_jax.arrays import as_real
from scsi_jax.channels.registry import has_user_code
from scsi_jax.channels.simulators.user_code import about_failures
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS
from scsi_jax.errors import InputError, VerdictWarning, require_memory, warn
from scsi_jax.functional import Pure
from scsi_jax.methods.law import Comparison, Covariates, Examples, Law, Seed
from scsi_jax.methods.mixture import storing
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.compatibility import require_same_noise
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.identifiability import about_cover
from scsi_jax.methods.mixture.mixture import Mixture, members
from scsi_jax.methods.mixture.pure import PureLaw
from scsi_jax.methods.mixture.resimulation import MOST_ROWS, resimulate
from scsi_jax.methods.mixture.rows import generator, measured
from scsi_jax.methods.mixture.simulations import USUAL_BUDGET, Simulations
from scsi_jax.methods.mixture.transfer import behind
from scsi_jax.methods.setup import Setup
from scsi_jax.methods.transfer import Request, try_out, with_known
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import is_beyond
from scsi_jax.store.storage import Archive

_DRAWS_FOR_A_STATISTIC, _PARTS = 2**15, 256
_TRANSPORTED, _DRAWN = "mixture", "mixture_posterior"  # the kinds of saved model
_TRIED = 4000  # draws through a new channel, which stand in for its real rows
WIDEST = 32  # columns, beyond which a network is the better choice
_WORKING_COPIES = 4  # of its result, that drawing holds at once at the least
_SURE = 10  # error bars in the usual range, above which no noise can have made an outlier
_NEAR_A_BOUND, _PILED_UP = 0.1, 0.1  # in standard units, and as a share of the law


def _stays_a_share(statistic: Callable[[Examples], Any], x: Examples) -> np.ndarray:
    """A difference of two shares looks like a share, but is negative on some small part of x."""
    with warnings.catch_warnings(action="ignore"):  # a part may be too small for other entries
        parts = np.array_split(generator(0).permutation(x), _PARTS)
        values = np.array([statistic(part) for part in parts], float)
    return np.all((values >= 0) & (values <= 1), axis=0)


class MixtureLaw(Law):
    """Restores a row that was seen whole by transport, along the mixture's exact drift.

    Attributes:
        fitted: The mixture, with the likelihood of the channel.
        form: Its number and kind of components, in words.
        replicas: The mixtures of bootstrap samples, side by side.
        is_posterior: Whether each row is restored by a posterior draw instead.
    """

    is_paired = False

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

    def restore(self, batch: Batch, seed: Seed) -> Examples:
        if self.is_posterior:
            return super().restore(batch, seed)
        return self._tamed(batch, seed, self.fitted.transport, noisy=True)

    def posterior_mean(self, batch: Batch, seed: Seed) -> Examples:
        return self._tamed(batch, seed, self.fitted.mean, noisy=False)

    def posterior(self, batch: Batch, n: int, seed: Seed) -> Float[np.ndarray, "n rows d"]:
        self._require_memory(
            f"{n:,} draws for each of {len(batch.y):,} rows", int(n) * len(batch.y)
        )

        def draws(rng: np.random.Generator, rows: Batch) -> np.ndarray:
            return self.fitted.posterior(rng, rows, n).swapaxes(0, 1)

        return self._tamed(batch, seed, draws, noisy=True)

    def _tamed(
        self, batch: Batch, seed: Seed, estimate: Callable[..., np.ndarray], noisy: bool
    ) -> Float[np.ndarray, "*n rows d"]:
        """An outlying value is taken as unseen, so that it moves no other value of its row.

        The law says nothing so far out. Under plain Gaussian noise, the value then stands alone.
        """
        rng, instrument, usual = (
            generator(*seed),
            self.fitted.instrument,
            next(iter(self.setup.usual), None),
        )
        if not (usual and (is_far := is_beyond(batch.y, usual)).any()):
            return estimate(rng, batch)
        if not isinstance(instrument, Additive):
            return estimate(rng, batch._replace(y=usual.clip(batch.y)))
        x = estimate(rng, batch._replace(y=np.where(is_far, np.nan, batch.y)))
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

    def _replica_samples(self, count: int) -> list[Examples]:
        """One sample of each replica, each with the covariates of a bootstrap of its own."""
        if self.replicas is None:
            return []
        law, samples = self.fitted, []
        for i, share in enumerate(np.eye(len(self.replicas.share))):
            rng, rows = generator(i), len(law.covariate_rows)
            covariate_rows = law.covariate_rows[rng.integers(max(rows, 1), size=rows)]
            own = law._replace(mixture=members(self.replicas, share), covariate_rows=covariate_rows)
            samples.append(self.space.clip(own.sample(rng, count, even=True)))
        return samples

    def interval(self, statistic: Callable[[Examples], Any], level: float) -> tuple[Any, Any]:
        """The law's own value, give or take Student's multiple of the replicas' gaps from it."""
        if not (samples := self._replica_samples(_DRAWS_FOR_A_STATISTIC)):
            return super().interval(statistic, level)
        own = self.space.clip(self.fitted.sample(generator(0), _DRAWS_FOR_A_STATISTIC, even=True))
        middle = as_real(statistic(own), "The result of statistic", float)
        values = np.array([statistic(sample) for sample in samples], float)
        reach = stats.t.ppf((1 + level) / 2, len(values)) * np.sqrt(
            ((values - middle) ** 2).mean(0)
        )
        counts = _DRAWS_FOR_A_STATISTIC * np.concatenate([values, middle[None]])
        is_share = np.all(counts == counts.round().clip(0, _DRAWS_FOR_A_STATISTIC), axis=0)
        is_share &= np.any(counts % _DRAWS_FOR_A_STATISTIC > 0, axis=0)  # and not a small integer
        if np.any(is_share & ((middle < reach) | (middle + reach > 1))):
            is_share &= _stays_a_share(statistic, own)
        low, high = (np.where(is_share, x.clip(0, 1), x) for x in (middle - reach, middle + reach))
        return low[()], high[()]

    def pure(self, generator: bool) -> Pure:
        return PureLaw(self.fitted, self.schema, transports=not self.is_posterior)

    def with_channel(self, request: Request) -> Law:
        if request.steps is not None:
            raise InputError("This model is a mixture, which trains for no steps. Leave steps out.")
        law, rng = self.fitted, generator(request.seed, 4)
        budget = request.max_simulations or USUAL_BUDGET
        count = min(_TRIED, budget // 4)
        given = rng.choice(law.covariate_rows, count) if law.covariate_rows.size else None
        drawn = Batch(law.sample(rng, count, given), known={}, covariates=given)
        outline = self.schema.for_signals(self.space.shape)
        outline = dataclasses.replace(outline, known=(), bars_mark_gaps=False)
        trial = try_out(
            with_known(Observations(drawn, outline), request), request, self.space.bounds
        )
        if len(shape := trial.schema.shape) > 1 or shape[0] > WIDEST:
            raise InputError(
                f"The new channel gives observations of shape {shape}, and a mixture takes rows of "
                f"up to {WIDEST} columns. Use scsi.fit_posterior(model.generate(20_000), channel)."
            )
        simulations = Simulations(rng, request.channel, trial.rows, max(budget - trial.calls, 1))
        has_limits = trial.schema.has_limits and bool(np.any(trial.rows.known["limit"]))
        law = behind(law, simulations, trial.rows.rows(trial.detected), has_limits)
        if simulations.stored:
            names = list(
                self.space.columns or (f"column {j + 1} of x" for j in range(self.space.shape[0]))
            )
            for note in about_cover(drawn.y, simulations.stored.x, names):
                warn(note, VerdictWarning)
        setup = Setup(self.space, request.channel, trial.schema, self.setup.method, trial.simulator)
        found = MixtureLaw(setup, law, self.form, self.replicas, not law.can_transport)
        found.efficiency, found.simulations = (
            trial.efficiency,
            trial.calls + simulations.tally.calls,
        )
        return found

    def simulator(self, real: Batch, seed: int) -> Simulations:
        """Simulates under the facts of these rows."""
        return Simulations(generator(seed, 1), self.channel, real)

    def resimulate(self, observations: Observations, seed: int) -> Comparison:
        real = observations.spread(MOST_ROWS).all()
        return self.compare(real, self.simulator(real, seed))

    def compare(self, real: Batch, simulations: Simulations) -> Comparison:
        """Real rows, and simulations of independent draws of the law under their facts."""
        real, simulated, failed, tried = resimulate(simulations, self.fitted, real, self.efficiency)
        if len(simulated.y) < FEWEST_PAIRS:
            raise simulations.tally.error or InputError(
                "Too few simulations were detected for a check. Raise max_simulations."
            )
        note = (
            about_failures(failed, tried, "draws of the law", simulations.tally.error)
            if failed
            else ""
        )
        if note:
            warn(note, VerdictWarning)
        return Comparison(real, self.schema.labelled(simulated), self.schema, (note,))

    def advice(self, comparison: Comparison) -> str:
        scaling = self.fitted.scaling
        x = scaling.standard(self.fitted.sample(generator(0), 4000))
        is_piled = np.mean(abs(x[:, None] - scaling.box) < _NEAR_A_BOUND, axis=0) > _PILED_UP
        if is_piled.any():
            side, j = np.argwhere(is_piled)[0]
            name = self.space.columns[j] if self.space.columns else f"column {j + 1}"
            bound = (scaling.low, scaling.high)[side][j]
            return f"The law of {name} piles up at the bound {bound:g}. Try wider bounds."
        causes = "the size and the tails of its noise, and any limits, rounding or selection"
        if isinstance(self.fitted.instrument, Additive):
            return f"No smooth law gives these rows through this channel. Check {causes}."
        return (
            f"Check that the simulator matches the instrument: {causes}. If it does, give "
            "bounds that hold all of x and little more, or a larger max_simulations."
        )

    def summary(self) -> dict[str, Any]:
        is_exact = isinstance(self.fitted.instrument, Additive)
        return {
            "law": self.form,
            "likelihood": "exact" if is_exact else "learnt from simulations",
            "replicas": self.replicas and len(self.replicas.share),
        }

    def state(self) -> Archive:
        parts = {"law": self.fitted, "replicas": self.replicas}
        return Archive({"form": self.form}, storing.to_arrays(parts))

    @classmethod
    def from_state(cls, state: Archive, setup: Setup) -> Self:
        parts = storing.from_arrays(state.arrays)
        if not isinstance(parts["law"], FittedMixture) or isinstance(parts["law"].mixture, dict):
            raise KeyError("law")
        form, is_posterior = state.header["form"], state.header["kind"] == _DRAWN
        return cls(setup, parts["law"], form, parts.get("replicas"), is_posterior)

    def loaded(self, folder: Path, channel: Channel | None) -> None:
        if channel and not self.setup.fingerprint and has_user_code(channel):
            require_same_noise(self.fitted, channel)
