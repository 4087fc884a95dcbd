"""The model of a table whose law is a Gaussian mixture."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float
from scipy import stats

from scsi_jax.arrays import as_real
from scsi_jax.channels.simulators.user_code import about_failures
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics import checking
from scsi_jax.diagnostics.consistency import FEWEST_PAIRS, Verdict, noted
from scsi_jax.diagnostics.law_check import compare_to_law
from scsi_jax.errors import InputError, VerdictWarning, require_memory, warn
from scsi_jax.functional import Pure
from scsi_jax.methods.mixture import storing
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.identifiability import about_cover
from scsi_jax.methods.mixture.mixture import Mixture, members
from scsi_jax.methods.mixture.pure import PureLaw
from scsi_jax.methods.mixture.resimulation import MOST_ROWS, resimulate
from scsi_jax.methods.mixture.rows import generator, measured
from scsi_jax.methods.mixture.simulations import USUAL_BUDGET, Simulations
from scsi_jax.methods.mixture.transfer import behind
from scsi_jax.methods.transfer import Request, try_out, with_known
from scsi_jax.model import Covariates, Examples, Model, Posterior, Seed
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import is_beyond
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.shapes import Shape
from scsi_jax.store.storage import Archive

_DRAWS_FOR_A_STATISTIC, _PARTS = 2**15, 256
_TRIED = 4000  # draws through a new channel, which stand in for its real rows
_WIDEST = 32  # columns of its observations
_WORKING_COPIES = 4  # of its result, that drawing holds at once at the least
_SURE = 10  # error bars in the usual range, above which no noise can have made an outlier
_NEAR_A_BOUND, _PILED_UP = 0.1, 0.1  # in standard units, and as a share of the law


def _stays_a_share(statistic: Callable[[Examples], Any], x: Examples) -> np.ndarray:
    """A difference of two shares looks like a share, but is negative on some small part of x."""
    with warnings.catch_warnings(action="ignore"):  # a part may be too small for other entries
        parts = np.array_split(generator(0).permutation(x), _PARTS)
        values = np.array([statistic(part) for part in parts], float)
    return np.all((values >= 0) & (values <= 1), axis=0)


class MixtureModel(Model):
    """Restores a row that was seen whole by transport, along the mixture's exact drift."""

    kind: ClassVar[str] = "mixture"

    def __init__(
        self,
        schema: Schema,
        channel: Channel,
        shape: Shape,
        law: FittedMixture,
        form: str,
        replicas: Mixture | None = None,
    ):
        super().__init__(schema, channel, shape)
        self._law, self._form, self._replicas = law, form, replicas

    def _restore(self, batch: Batch, seed: Seed) -> Examples:
        return self._tamed(batch, seed, self._law.transport, noisy=True)

    def _mean(self, batch: Batch, seed: Seed) -> Examples:
        return self._tamed(batch, seed, self._law.mean, noisy=False)

    def _draws(self, batch: Batch, n: int, seed: Seed) -> Float[np.ndarray, "n rows d"]:
        self._require_memory(
            f"{n:,} draws for each of {len(batch.y):,} rows", int(n) * len(batch.y)
        )

        def draws(rng: np.random.Generator, rows: Batch) -> np.ndarray:
            return self._law.posterior(rng, rows, n).swapaxes(0, 1)

        return self._tamed(batch, seed, draws, noisy=True)

    def _tamed(
        self, batch: Batch, seed: Seed, estimate: Callable[..., np.ndarray], noisy: bool
    ) -> Float[np.ndarray, "*n rows d"]:
        """An outlying value is taken as unseen, so that it moves no other value of its row.

        The law says nothing so far out. Under plain Gaussian noise, the value then stands alone.
        """
        rng, instrument, usual = (
            generator(*seed),
            self._law.instrument,
            next(iter(self._usual), None),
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

    def _generate(self, n: int, seed: int, covariates: Covariates) -> Examples:
        self._require_memory(f"{n:,} new rows", int(n))
        return self._law.sample(generator(seed), n, covariates)

    def _require_memory(self, what: str, rows: int) -> None:
        size = _WORKING_COPIES * rows * self.shape[0] * np.dtype(float).itemsize
        require_memory(what, size, "Ask for fewer at a time, each time with another seed")

    def _log_density(self, x: Examples, covariates: Covariates) -> Float[np.ndarray, " n"]:
        return self._law.log_density(x, covariates)

    def _replica_samples(self, count: int) -> list[Examples]:
        """One sample of each replica, each with the covariates of a bootstrap of its own."""
        if self._replicas is None:
            return []
        law, samples = self._law, []
        for i, share in enumerate(np.eye(len(self._replicas.share))):
            rng, rows = generator(i), len(law.covariate_rows)
            covariate_rows = law.covariate_rows[rng.integers(max(rows, 1), size=rows)]
            own = law._replace(
                mixture=members(self._replicas, share), covariate_rows=covariate_rows
            )
            samples.append(self._bounded(own.sample(rng, count, even=True)))
        return samples

    def _interval(self, statistic: Callable[[Examples], Any], level: float) -> tuple[Any, Any]:
        """The law's own value, give or take Student's multiple of the replicas' gaps from it."""
        if not (samples := self._replica_samples(_DRAWS_FOR_A_STATISTIC)):
            return super()._interval(statistic, level)
        own = self._bounded(self._law.sample(generator(0), _DRAWS_FOR_A_STATISTIC, even=True))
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

    def _pure(self, generator: bool) -> Pure:
        return PureLaw(self._law, self._schema, transports=not isinstance(self, Posterior))

    def _with_channel(self, request: Request) -> Model:
        if request.steps is not None:
            raise InputError("This model is a mixture, which trains for no steps. Leave steps out.")
        law, rng = self._law, generator(request.seed, 4)
        budget = request.max_simulations or USUAL_BUDGET
        count = min(_TRIED, budget // 4)
        given = rng.choice(law.covariate_rows, count) if law.covariate_rows.size else None
        drawn = Batch(law.sample(rng, count, given), known={}, covariates=given)
        outline = self._schema.for_signals(self.shape)
        outline = dataclasses.replace(outline, known=(), bars_mark_gaps=False)
        trial = try_out(with_known(Observations(drawn, outline), request), request, self._bounds)
        if len(shape := trial.schema.shape) > 1 or shape[0] > _WIDEST:
            raise InputError(
                f"The new channel gives observations of shape {shape}, and a mixture takes rows of "
                f"up to {_WIDEST} columns. Use scsi.fit_posterior(model.generate(20_000), channel)."
            )
        simulations = Simulations(rng, request.channel, trial.rows, max(budget - trial.calls, 1))
        has_limits = trial.schema.has_limits and bool(np.any(trial.rows.known["limit"]))
        law = behind(law, simulations, trial.rows.rows(trial.detected), has_limits)
        if simulations.stored:
            names = list(self.columns or (f"column {j + 1} of x" for j in range(self.shape[0])))
            for note in about_cover(drawn.y, simulations.stored.x, names):
                warn(note, VerdictWarning)
        kind = MixtureModel if law.can_transport else MixturePosterior
        model = kind(trial.schema, request.channel, self.shape, law, self._form, self._replicas)
        model._bounds, model._simulator = self._bounds, trial.simulator
        model.efficiency, model.simulations = (
            trial.efficiency,
            trial.calls + simulations.tally.calls,
        )
        return model

    def _simulations(self, real: Batch, seed: int) -> Simulations:
        return Simulations(generator(seed, 1), self._channel, real)

    def _resimulate(self, observations: Observations, seed: int) -> tuple[Batch, Batch]:
        real = observations.spread(MOST_ROWS).all()
        found = resimulate(self._simulations(real, seed), self._law, real, self.efficiency)
        return found.real, self._schema.labelled(found.simulated)

    def _check(self, observations: Observations, seed: int) -> Verdict:
        real = observations.spread(MOST_ROWS).all()
        return self._compare(real, self._simulations(real, seed), seed)

    def _compare(self, real: Batch, simulations: Simulations, seed: int) -> Verdict:
        real, simulated, failed, tried = resimulate(simulations, self._law, real, self.efficiency)
        simulated, schema = self._schema.labelled(simulated), self._schema
        if len(simulated.y) < FEWEST_PAIRS:
            raise simulations.tally.error or InputError(
                "Too few simulations were detected for a check. Raise max_simulations."
            )
        self._checked, (given, names) = (real, simulated), checking.facts(real, schema)
        verdict = compare_to_law(
            real.y,
            simulated.y,
            seed=seed,
            facts=given,
            simulated_facts=checking.facts(simulated, schema)[0],
            columns=schema.columns,
            fact_names=names or None,
            weights=real.weight,
            only_known=checking.only_known(real, schema),
        )
        if not failed:
            return verdict
        note = about_failures(failed, tried, "draws of the law", simulations.tally.error)
        warn(note, VerdictWarning)
        return noted(verdict, note)

    def _advice(self, verdict: Verdict) -> str:
        scaling = self._law.scaling
        x = scaling.standard(self._law.sample(generator(0), 4000))
        is_piled = np.mean(abs(x[:, None] - scaling.box) < _NEAR_A_BOUND, axis=0) > _PILED_UP
        if is_piled.any():
            side, j = np.argwhere(is_piled)[0]
            name = self.columns[j] if self.columns else f"column {j + 1}"
            bound = (scaling.low, scaling.high)[side][j]
            return f"The law of {name} piles up at the bound {bound:g}. Try wider bounds."
        causes = "the size and the tails of its noise, and any limits, rounding or selection"
        if isinstance(self._law.instrument, Additive):
            return f"No smooth law gives these rows through this channel. Check {causes}."
        return (
            f"Check that the simulator matches the instrument: {causes}. If it does, give "
            "bounds that hold all of x and little more, or a larger max_simulations."
        )

    def _summary(self) -> dict[str, Any]:
        is_exact = isinstance(self._law.instrument, Additive)
        return {
            "law": self._form,
            "likelihood": "exact" if is_exact else "learnt from simulations",
            "replicas": self._replicas and len(self._replicas.share),
        }

    def _state(self) -> Archive:
        parts = {"law": self._law, "replicas": self._replicas}
        return Archive({"form": self._form}, storing.to_arrays(parts))

    @classmethod
    def _from_state(cls, state: Archive, schema: Schema, channel: Channel, shape: Shape) -> Self:
        parts = storing.from_arrays(state.arrays)
        if not isinstance(parts["law"], FittedMixture) or isinstance(parts["law"].mixture, dict):
            raise KeyError("law")
        return cls(
            schema, channel, shape, parts["law"], state.header["form"], parts.get("replicas")
        )


class MixturePosterior(MixtureModel, Posterior):
    """Restores each row by a posterior draw."""

    kind: ClassVar[str] = "mixture_posterior"

    def _restore(self, batch: Batch, seed: Seed) -> Examples:
        return self._draws(batch, 1, seed)[0]
