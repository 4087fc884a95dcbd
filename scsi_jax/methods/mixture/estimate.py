"""From rows and a channel to a law: find the likelihood, then the law, then the doubts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scsi_jax.core.batch import Batch
from scsi_jax.errors import InputError
from scsi_jax.methods.mixture import additive, identifiability, mixture, particles
from scsi_jax.methods.mixture.additive import Additive, hidden_directions, recognise
from scsi_jax.methods.mixture.arcsinh import try_arcsinh
from scsi_jax.methods.mixture.cross_validation import Draws, bootstrap, cross_validate, with_warped
from scsi_jax.methods.mixture.em import Fit, TrainingRows, initial_mixture, monte_carlo_em
from scsi_jax.methods.mixture.emulator import Emulator, emulate
from scsi_jax.methods.mixture.encoding import fit_covariate_encoder
from scsi_jax.methods.mixture.fitted import MOST_CUT_OFF, FittedMixture
from scsi_jax.methods.mixture.initialisation import initial_draws
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rows import Scaling, take, width
from scsi_jax.methods.mixture.search import GIVE_BOUNDS, jittered, search, sign_symmetries
from scsi_jax.methods.mixture.simulations import Simulations

CHECK_SHARE = 0.15  # of the budget, which is left for the verdict
_MOST_SAMPLED_ROWS, _MOST_NOISE_VALUES = 40_000, 3 * 10**7
_MOST_FOR_RECOGNITION, _POPULATION = 80_000, 20_000
_MOST_EMULATORS = 4

Report = Callable[[str], None]


class Estimate(NamedTuple):
    """A law, its bootstrap replicas, and what a user should know about it."""

    law: FittedMixture
    form: str
    replicas: Mixture | None
    efficiency: float
    caveats: list[str]


class _Found(NamedTuple):
    """An additive instrument, or else signals around which to emulate a black box."""

    instrument: Additive | None
    pool: np.ndarray | None
    is_blind: bool = False  # to some direction of x


def _spendable(simulations: Simulations) -> int:
    return max(simulations.left - int(CHECK_SHARE * simulations.budget), 0)


def _probe(simulations: Simulations, sample: TrainingRows, scaling: Scaling) -> _Found:
    rng, is_bounded = simulations.rng, np.isfinite(scaling.high - scaling.low).all()
    if stored := simulations.stored:
        instrument = recognise(stored)
        return _Found(
            instrument, stored.x, bool(instrument and len(hidden_directions(instrument, stored.x)))
        )
    for pairs, pool in search(simulations, scaling):
        if not (instrument := recognise(pairs)):
            continue
        is_blind = bool(len(hidden_directions(instrument, pairs.x)))
        if is_blind and not is_bounded:
            raise InputError(
                f"Some changes of x leave the simulator's output as it is. {GIVE_BOUNDS}"
            )
        # It must hold where the signals are, and many more pairs make it precise.
        x = initial_draws(rng, instrument, sample, scaling, pool if is_blind else None)[0][:, 0]
        for count in (len(pairs.x), _MOST_FOR_RECOGNITION):
            trial = jittered(rng, x, min(count, _spendable(simulations) // 2), width(x) / 2)
            if not (instrument := recognise(simulations.run(scaling.reflected(trial)))):
                break
        else:
            return _Found(instrument, pool, is_blind)
    return _Found(None, pool)


def _fit_additive(
    rng: np.random.Generator,
    instrument: Additive,
    found: _Found,
    sample: TrainingRows,
    scaling: Scaling,
) -> tuple[Fit, bool]:
    """The outcome, and whether the bounds cut the law."""
    x, c = initial_draws(rng, instrument, sample, scaling, found.pool if found.is_blind else None)
    scaling = scaling.around(x[:, 0])
    draws = Draws(scaling.standard(x), c)
    law = initial_mixture(rng, draws.x[:, 0], c.shape[1])
    if instrument.is_gaussian(sample.rows).all():
        is_shared = len(instrument.errors(take(sample.rows, slice(2))).std) == 1
        some = sample.thinned(
            rng, len(sample.c) if is_shared else _MOST_NOISE_VALUES // len(instrument.std) ** 2
        )
        evidence = instrument.linear(some.rows, scaling, some.c)
        choice = cross_validate(rng, evidence, draws, some.weight)
        choice = with_warped(rng, evidence, draws, some.weight, choice)
        if not _is_cut(rng, choice.law, scaling, sample):
            return Fit(scaling, choice, some, evidence, draws), False
        law = choice.sketch
    some = sample.thinned(rng, _MOST_SAMPLED_ROWS)
    fit = monte_carlo_em(rng, instrument.likelihood(some.rows, scaling), some, scaling, law, most=6)
    return fit, _is_cut(rng, fit.choice.law, scaling, sample)


def _draws(
    rng: np.random.Generator, law: Mixture, scaling: Scaling, sample: TrainingRows
) -> np.ndarray:
    """Of the law before it is cut, in the user's units."""
    c = sample.c[rng.integers(len(sample.c), size=8000)]
    z = rng.normal(size=(len(c), len(scaling.low)))
    return scaling.unclipped(mixture.draw(law, rng.random(len(c)), z, c))


def _is_cut(rng: np.random.Generator, law: Mixture, scaling: Scaling, sample: TrainingRows) -> bool:
    return bool(np.mean(~scaling.holds(_draws(rng, law, scaling, sample))) > MOST_CUT_OFF)


def _fit_black_box(
    simulations: Simulations,
    pool: np.ndarray,
    sample: TrainingRows,
    scaling: Scaling,
    report: Report,
    may_bend: bool,
) -> tuple[Fit, Emulator]:
    """Emulate the simulator around the pool, fit the law, and emulate it again around that."""
    rng, fit, is_last = simulations.rng, None, False
    sample = sample.thinned(rng, _MOST_SAMPLED_ROWS)
    for i in range(_MOST_EMULATORS):
        scaling, is_last = scaling.around(pool), is_last or i == _MOST_EMULATORS - 1
        report("Learning the simulator")
        if not simulations.stored:
            count = _spendable(simulations) // (1 if is_last else 4)
            trial = scaling.unclipped(
                jittered(rng, scaling.standard(pool), count, np.ones(len(scaling.low)))
            )
            simulations.run(scaling.reflected(trial), spare=simulations.left - count)
        pairs = simulations.so_far()
        is_near = abs(scaling.standard(pairs.x)).max(axis=1) < abs(scaling.standard(pool)).max() + 5
        emulator = emulate(
            rng, sample.rows, take(pairs, is_near), scaling, pool, 1 if is_last else 0.4
        )

        report("Fitting the law")
        if fit is None:
            law, earlier = initial_mixture(rng, scaling.standard(pool), sample.c.shape[1]), None
        else:
            law = rescaled(fit.choice.sketch, fit.scaling, scaling)
            earlier = scaling.standard(fit.scaling.user(fit.draws.x)).astype(np.float32)
        likelihood, selects = emulator.likelihood(sample.rows), bool(emulator.selects)
        fit = monte_carlo_em(
            rng, likelihood, sample, scaling, law, 5 if is_last else 2, selects, is_last, earlier
        )
        if is_last:
            break
        fit = try_arcsinh(rng, fit) if may_bend else fit
        before, scaling = scaling, fit.scaling
        drawn = _draws(rng, fit.choice.law, scaling, sample)
        restored = scaling.user(fit.draws.x[rng.integers(len(sample.c), size=len(drawn)), 0])
        pool = np.concatenate([drawn[scaling.holds(drawn)], restored])
        is_last = bool(np.all(abs(np.log(width(before.standard(pool)))) < np.log(2.5)))
    assert fit is not None
    return fit, emulator


def rescaled(law: Mixture, old: Scaling, new: Scaling) -> Mixture:
    """The two frames must have the same bend."""
    return mixture.stretched(law, (old.shift - new.shift) / new.scale, old.scale / new.scale)


def _mirrored(replicas: Mixture, scaling: Scaling, signs: list[np.ndarray]) -> Mixture:
    """Every other pair of replicas in a mirror, which fits the rows exactly as well."""
    laws = [mixture.members(replicas, share) for share in np.eye(len(replicas.share))]
    for i in range(len(laws)):
        if i // 2 % 2:
            sign = signs[i // 4 % len(signs)]
            laws[i] = rescaled(
                laws[i],
                scaling._replace(shift=sign * scaling.shift, scale=sign * scaling.scale),
                scaling,
            )
    return mixture.join(laws)


def estimate(
    simulations: Simulations,
    batch: Batch,
    scaling: Scaling,
    replicas: int,
    report: Report,
    names: list[str],
) -> Estimate:
    """Of ``scaling``, only the bounds are used. ``names`` are those of the columns of ``x``."""
    rng, n, covariates = simulations.rng, len(batch.y), fit_covariate_encoder(batch.covariates)
    weight = np.ones(n) if batch.weight is None else batch.weight / batch.weight.max()
    sample = TrainingRows(simulations.real, covariates(batch.covariates, n), weight)
    instrument: Additive | Emulator | None
    found, signs = (
        _Found(additive.of_structure(simulations.channel.structure, sample.rows), None),
        [],
    )
    if found.instrument is None:
        report("Probing the simulator")
        found = _probe(simulations, sample, scaling)
    if instrument := found.instrument:
        report("Fitting the law")
        fit, is_cut = _fit_additive(rng, instrument, found, sample, scaling)
    else:
        pool = found.pool
        assert pool is not None
        for sign in (
            signs := [] if simulations.stored else sign_symmetries(simulations, scaling, pool)
        ):
            pool = np.where(
                (rng.random(len(pool)) < 0.5)[:, None], scaling.reflected(sign * pool), pool
            )
        fit, instrument = _fit_black_box(simulations, pool, sample, scaling, report, not signs)
        is_cut = True
    scaling, choice, used, evidence, draws = fit

    copies = None
    if replicas:
        report("Fitting the replicas")
        copies = bootstrap(rng, evidence, draws, used.weight, choice, replicas)
        copies = _mirrored(copies, scaling, signs) if signs else copies

    law = FittedMixture(scaling, choice.law, is_cut, instrument, covariates, np.zeros((0, 0)))
    rows = (
        rng.choice(n, _POPULATION, p=weight / weight.sum())
        if batch.weight is not None
        else rng.permutation(n)[:_POPULATION]
    )
    chance, notes = np.ones(len(rows)), []
    if isinstance(instrument, Emulator) and instrument.selects:
        likelihood = instrument.likelihood(take(sample.rows, rows))
        selection = particles.selection(rng, likelihood, choice.law, scaling.box, sample.c[rows])
        chance, notes = (
            np.broadcast_to(selection.chance, len(rows)),
            identifiability.about_selection(selection),
        )
        rows = rng.choice(rows, _POPULATION, p=(1 / chance) / (1 / chance).sum())
    if batch.covariates is not None:
        law = law._replace(covariate_rows=batch.covariates[rows])
    if found.is_blind or isinstance(instrument, Emulator):
        notes += identifiability.about_directions(choice.law, draws, signs, names)
    if simulations.stored:
        notes += identifiability.about_cover(law.sample(rng, 8000), simulations.stored.x, names)
    form = choice.form + ("" if scaling.arcsinh is None else ", on a scale like a logarithm")
    return Estimate(law, form, copies, float(1 / np.mean(1 / chance)), notes)
