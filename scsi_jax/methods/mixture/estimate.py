"""From rows and a channel to a law: find the likelihood, fit the law, and note what stays open."""

import math
from collections.abc import Callable

import numpy as np

from scsi_jax.diagnostics.verdict import Undecided
from scsi_jax.errors import InputError
from scsi_jax.methods.mixture import identifiability, mixture, particles, resolution, search
from scsi_jax.methods.mixture.additive import Additive, hidden_directions, of_structure, recognise
from scsi_jax.methods.mixture.arcsinh import try_arcsinh
from scsi_jax.methods.mixture.cross_validation import Trainer
from scsi_jax.methods.mixture.em import Fit, monte_carlo_em
from scsi_jax.methods.mixture.emulator import Emulator, emulate
from scsi_jax.methods.mixture.encoding import fit_covariate_encoder
from scsi_jax.methods.mixture.fitted import FittedMixture
from scsi_jax.methods.mixture.initialisation import Draws, initial_draws, initial_mixture
from scsi_jax.methods.mixture.intervals import Population
from scsi_jax.methods.mixture.law import MixtureLaw
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.reweighting import reweighted_law
from scsi_jax.methods.mixture.rows import (
    Scaling,
    TrainingRows,
    generator,
    take,
    unit_scaling,
    width,
)
from scsi_jax.methods.mixture.sampling import Target
from scsi_jax.methods.mixture.search import FOR_RECOGNITION, GIVE_BOUNDS, POOL
from scsi_jax.methods.mixture.simulations import Simulations
from scsi_jax.methods.mixture.stored_pairs import luck_of_pairs
from scsi_jax.methods.problem import Problem

# These two only bound the memory: the rows' noise matrices, and the covariates in a saved model.
_MOST_NOISE_VALUES, _MOST_COVARIATE_ROWS = 3 * 10**7, 20_000
_FOR_EFFICIENCIES = 512  # rows, where each has its own
# A pilot emulator only has to find the law's range: its shares of what the last one gets.
_PILOT_PAIRS, _PILOT_STEPS, _PILOT_ROUNDS = 1 / 4, 0.4, 1 / 3
_SETTLED = 2.5  # the factor on its width within which a pilot has found that range


def _reflected(replicas: Mixture, scaling: Scaling, signs: list[np.ndarray]) -> Mixture:
    """Every other pair of replicas with its signs changed, which fits the rows exactly as well."""
    laws = [mixture.members(replicas, share) for share in np.eye(len(replicas.share))]
    for i in np.flatnonzero(np.arange(len(laws)) // 2 % 2):
        sign = signs[i // 4 % len(signs)]
        laws[i] = mixture.stretched(laws[i], (sign - 1) * scaling.shift / scaling.scale, sign)
    return mixture.join(laws)


class _Estimator:
    """The stages of one fit, with what they share.

    Attributes:
        pool: Signals that could explain the rows, once the simulator has been probed.
        is_blind: Whether a linear simulator ignores some direction of ``x``.
        signs: The changes of sign that the simulator ignores.
        trained: The rows that the law is fitted to, which may be fewer than all.
    """

    def __init__(self, simulations: Simulations, problem: Problem, report: Callable[[str], None]):
        self.simulations, self.problem, self.report = simulations, problem, report
        self.rng, self.settings = simulations.rng, problem.method
        batch = problem.observations.all()
        n, self.covariates = len(batch.y), batch.covariates
        weight = np.ones(n) if batch.weight is None else batch.weight / batch.weight.max()
        self.total = n if batch.weight is None else batch.weight.sum()
        self.encoder = fit_covariate_encoder(batch.covariates)
        self.sample = TrainingRows(simulations.real, self.encoder(batch.covariates, n), weight)
        self.typical = (  # rows, each as often as the population holds it
            self.rng.permutation(n)[:_MOST_COVARIATE_ROWS]
            if batch.weight is None
            else self.rng.choice(n, _MOST_COVARIATE_ROWS, p=weight / weight.sum())
        )
        self.scaling = unit_scaling(problem.space)
        self.pool: np.ndarray = np.zeros((0, *problem.shape))
        self.is_blind = False
        self.signs: list[np.ndarray] = []
        self.trained = self.sample

    @property
    def spendable(self) -> int:
        """The simulations that are left, less those of the verdict."""
        kept = int(self.settings.verdict_share * self.simulations.budget)
        return max(self.simulations.left - kept, 0)

    def initial_draws(self, instrument: Additive) -> Draws:
        pool = self.pool if self.is_blind else None
        return initial_draws(self.rng, instrument, self.sample, self.scaling, pool)

    def probe(self) -> Additive | None:
        """Find the pool, and the instrument if it is linear with Gaussian noise."""
        simulations, stored = self.simulations, self.simulations.stored
        trials = [(stored, stored.x)] if stored else search.search(simulations, self.scaling)
        for pairs, self.pool in trials:
            if not (instrument := recognise(pairs)):
                continue
            self.is_blind = bool(len(hidden_directions(instrument, pairs.x)))
            if stored:
                return instrument
            if self.is_blind and not self.scaling.is_bounded.all():
                raise InputError(
                    f"Some changes of x leave the simulator's output as it is. {GIVE_BOUNDS}"
                )
            # It must hold where the signals are, and many more pairs make it precise.
            x = self.initial_draws(instrument).x[:, 0]
            for count in (len(pairs.x), FOR_RECOGNITION):
                trial = search.jittered(self.rng, x, min(count, self.spendable // 2), width(x) / 2)
                if not (instrument := recognise(simulations.run(self.scaling.reflected(trial)))):
                    break
            else:
                return instrument
        return None

    def law(self, fit: Fit, instrument: Additive | Emulator) -> MixtureLaw:
        covariates = np.zeros((0, 0)) if self.covariates is None else self.covariates[self.typical]
        parts = fit.scaling, fit.choice.law, True, instrument, self.encoder, covariates
        fitted = FittedMixture(*parts, self.settings).behind(instrument)
        form = fit.choice.form + ", on a scale like a logarithm" * (fit.scaling.arcsinh is not None)
        is_posterior = not fitted.can_transport or bool(self.problem.signal_shape)
        return MixtureLaw(self.problem.setup, fitted, form, None, is_posterior)

    def simplest(self, fit: Fit, instrument: Additive | Emulator) -> MixtureLaw:
        """The law of the fit, or that of stored pairs, reweighted, if the rows allow it."""
        if stored := self.simulations.stored:
            parts = stored, self.simulations.stored_weight, self.sample, fit.scaling, fit.choice.law
            if (found := reweighted_law(self.rng, *parts)) is not None:
                law = self.law(fit._replace(choice=fit.choice._replace(law=found)), instrument)
                law.form = "that of the simulated pairs, smoothly reweighted"
                return law
        return self.law(fit, instrument)

    def fit_additive(self, instrument: Additive) -> Fit:
        """In closed form if the rows and the bounds allow it, and otherwise by Monte Carlo EM."""
        self.report("Fitting the law")
        rng, settings, (x, c) = self.rng, self.settings, self.initial_draws(instrument)
        scaling, rows = self.scaling.around(x[:, 0]), self.sample.rows
        draws = Draws(scaling.standard(x), c)
        if instrument.is_gaussian(rows).all():
            is_shared = len(instrument.errors(take(rows, slice(2))).std) == 1
            most = len(rows.y) if is_shared else _MOST_NOISE_VALUES // len(instrument.std) ** 2
            rows, c, weight = self.trained = self.sample.thinned(rng, most)
            trainer = Trainer(settings, instrument.linear(rows, scaling, c), draws, weight)
            choice = trainer.with_tied_volumes(rng, trainer.cross_validate(rng))
            fit = Fit(scaling, trainer.with_warped(rng, choice), trainer)
            if not self.law(fit, instrument).fitted.is_cut:
                return fit
            law = fit.choice.sketch
        else:
            law = initial_mixture(rng, draws.x[:, 0], c.shape[1])
        rows, c, weight = self.trained = self.sample.thinned(rng, settings.em_rows)
        target = Target(instrument.likelihood(rows, scaling), law, scaling.box, c)
        return Fit(scaling, *monte_carlo_em(rng, settings, target, weight, settings.em_rounds))

    def emulate(self, real: TrainingRows, scaling: Scaling, is_last: bool) -> Emulator:
        """Simulate more around the pool, and learn from all the pairs near it."""
        self.report("Learning the simulator")
        count = int(self.spendable * (1 if is_last else _PILOT_PAIRS))
        pairs = search.simulate_near(self.simulations, scaling, self.pool, count)
        reach = abs(scaling.standard(self.pool)).max() + 5  # The search tried signals of any size.
        pairs = take(pairs, abs(scaling.standard(pairs.x)).max(axis=1) < reach)
        effort = 1 if is_last else _PILOT_STEPS
        return emulate(self.rng, self.settings, real.rows, pairs, scaling, self.pool, effort)

    def fit_black_box(self) -> tuple[Fit, Emulator]:
        """Sequential neural likelihood: emulate around the pool, fit, and make that the pool."""
        rng, settings, scaling = self.rng, self.settings, self.scaling
        if not self.simulations.stored:
            self.signs = search.sign_symmetries(self.simulations, scaling, self.pool)
        for sign in self.signs:
            flips = rng.random((len(self.pool), 1)) < 0.5
            self.pool = np.where(flips, scaling.reflected(sign * self.pool), self.pool)
        real = self.trained = self.sample.thinned(rng, settings.em_rows)
        fit, is_last = None, False
        for step in range(1, settings.emulator_rounds + 1):
            scaling = scaling.around(self.pool)
            is_last = is_last or step == settings.emulator_rounds
            emulator = self.emulate(real, scaling, is_last)

            self.report("Fitting the law")
            law, earlier = self.start(fit, scaling)
            target = Target(emulator.likelihood(real.rows), law, scaling.box, real.c)
            pilot = math.ceil(_PILOT_ROUNDS * settings.em_rounds)
            rounds = max(settings.em_rounds - 1, 1) if is_last else pilot  # Pilots began the work.
            how = rounds, bool(emulator.selects), not is_last, earlier
            fit = Fit(scaling, *monte_carlo_em(rng, settings, target, real.weight, *how))
            if is_last:
                break
            self.tell(step, settings.emulator_rounds + 1, fit, emulator)
            fit = fit if self.signs else try_arcsinh(rng, fit)
            drawn = fit.scaling.unclipped(mixture.sample(rng, fit.choice.law, real.c, POOL)[0])
            restored = fit.trainer.draws.x[rng.integers(len(real.c), size=POOL), 0]
            self.pool = np.concatenate([drawn[scaling.holds(drawn)], fit.scaling.user(restored)])
            change = abs(np.log(width(scaling.standard(self.pool))))
            scaling, is_last = fit.scaling, bool(np.all(change < np.log(_SETTLED)))
        assert fit is not None
        return fit, emulator

    def start(self, fit: Fit | None, new: Scaling) -> tuple[Mixture, np.ndarray | None]:
        """An earlier fit's law and posterior draws in new units, or else a cover of the pool."""
        if fit is None:
            return initial_mixture(self.rng, new.standard(self.pool), self.sample.c.shape[1]), None
        old, law = fit.scaling, fit.choice.sketch
        law = mixture.stretched(law, (old.shift - new.shift) / new.scale, old.scale / new.scale)
        return law, new.standard(old.user(fit.trainer.draws.x)).astype(np.float32)

    def tell(self, step: int, steps: int, fit: Fit, instrument: Additive | Emulator) -> None:
        """Call the user's callback."""
        self.problem.report(step, steps, math.nan, lambda: self.law(fit, instrument))

    def correct_for_selection(self, law: MixtureLaw) -> list[Undecided]:
        """Set the efficiency, and give each row's covariates an inverse-probability weight."""
        rows, c, _ = take(self.sample, self.typical)
        selection = particles.selection(self.rng, law.fitted.target(rows, c))
        weight = 1 / np.broadcast_to(selection.chance, len(c))
        law.efficiency = float(1 / weight.mean())
        if self.covariates is not None:
            rows = self.rng.choice(self.typical, _MOST_COVARIATE_ROWS, p=weight / weight.sum())
            law.fitted = law.fitted._replace(covariate_rows=self.covariates[rows])
        return identifiability.about_selection(selection)

    def luck(self, law: MixtureLaw) -> np.ndarray:
        """For each replica, factors on the trained rows that stand for other stored pairs."""
        if stored := self.simulations.stored:
            return luck_of_pairs(self.rng, stored, law.fitted, self.trained, self.problem.replicas)
        return np.ones((1, self.problem.replicas))

    def population(self, law: MixtureLaw, replicas: Mixture, luck: np.ndarray) -> Population:
        """From the rows' weights, and the efficiency and the `luck` of each replica."""
        weight, factors = self.sample.weight, np.ones(len(replicas.share))
        if law.efficiency < 1:
            target = law.fitted.target(*take(self.sample, self.typical[:_FOR_EFFICIENCIES])[:2])
            laws = (mixture.members(replicas, share) for share in np.eye(len(factors)))
            own, *others = (
                np.mean(1 / particles.selection(generator(0), target._replace(law=each)).chance)
                for each in (target.law, *laws)
            )
            factors = np.array(others) / own
        factors = (
            factors
            * np.mean(self.trained.weight[:, None] * luck, axis=0)
            / self.trained.weight.mean()
        )
        error = np.sqrt(np.sum(weight**2)) / weight.sum()
        return Population(float(self.total / law.efficiency), float(error), factors)


def stage_count(law: MixtureLaw) -> int:
    """The most stages that its fit takes, of which the verdict is the last."""
    return 1 + (1 if law.fitted.is_exact else law.fitted.settings.emulator_rounds)


def estimate(
    simulations: Simulations, problem: Problem, report: Callable[[str], None]
) -> tuple[MixtureLaw, list[Undecided]]:
    """The law without its verdict, and what the data leave open. ``report`` is told each stage."""
    estimator, rng, notes = _Estimator(simulations, problem, report), simulations.rng, []
    instrument: Additive | Emulator | None
    if not (instrument := of_structure(problem.channel.structure, simulations.real)):
        report("Probing the simulator")
        instrument = estimator.probe()
    if instrument:
        fit = estimator.fit_additive(instrument)
    else:
        fit, instrument = estimator.fit_black_box()
    law, signs = estimator.simplest(fit, instrument), estimator.signs
    estimator.tell(stage_count(law) - 1, stage_count(law), fit, instrument)

    if problem.replicas:
        report("Fitting the replicas")
        luck = estimator.luck(law)
        replicas = fit.trainer.bootstrap(rng, fit.choice, problem.replicas, luck)
        law.replicas = _reflected(replicas, fit.scaling, signs) if signs else replicas
    if isinstance(instrument, Emulator) and instrument.selects:
        notes += estimator.correct_for_selection(law)
    if law.replicas:
        law.population = estimator.population(law, law.replicas, luck)
    blind = []
    if estimator.is_blind or isinstance(instrument, Emulator):
        blind = identifiability.about_directions(law.fitted, fit.trainer.draws, signs, law.names)
    unresolved, law.tilts = resolution.undecided(law.fitted, estimator.sample, law.names)
    notes += blind or unresolved
    if stored := simulations.stored:
        notes += identifiability.about_cover(law.fitted.sample(rng, POOL), stored.x, law.names)
    return law, notes
