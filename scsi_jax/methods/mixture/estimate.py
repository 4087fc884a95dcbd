"""From rows and a channel to a law: find the likelihood, then the law, then the doubts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scsi_jax.channels.identification.linear import hidden_directions, recognise
from scsi_jax.core.batch import Batch
from scsi_jax.errors import InputError
from scsi_jax.methods.mixture import additive, doubts, mixture, particles
from scsi_jax.methods.mixture.additive import Additive
from scsi_jax.methods.mixture.bending import perhaps_bent
from scsi_jax.methods.mixture.choice import Rough, choose, replicate, with_warped
from scsi_jax.methods.mixture.codes import fit_covariates
from scsi_jax.methods.mixture.emulator import Emulator, emulate
from scsi_jax.methods.mixture.law import MOST_CUT_OFF, Law
from scsi_jax.methods.mixture.mixture import Mixture
from scsi_jax.methods.mixture.rough import restore_roughly
from scsi_jax.methods.mixture.rounds import Outcome, Sample, first_law, run_rounds
from scsi_jax.methods.mixture.rows import Frame, take, width
from scsi_jax.methods.mixture.search import GIVE_BOUNDS, jittered, mirrors, search
from scsi_jax.methods.mixture.simulations import Simulations

CHECK_SHARE = 0.15  # of the budget, which is left for the verdict
_MOST_SAMPLED_ROWS, _MOST_NOISE_VALUES = 40_000, 3 * 10**7
_MOST_FOR_RECOGNITION, _POPULATION = 80_000, 20_000
_MOST_EMULATORS = 4

Report = Callable[[str], None]


class Estimate(NamedTuple):
    """A law, its bootstrap replicas, and what a user should know about it."""

    law: Law
    form: str
    replicas: Mixture | None
    efficiency: float
    doubts: list[str]


class _Found(NamedTuple):
    """An additive instrument, or else signals around which to emulate a black box."""

    sensor: Additive | None
    pool: np.ndarray | None
    is_blind: bool = False  # to some direction of x


def _spendable(simulations: Simulations) -> int:
    return max(simulations.left - int(CHECK_SHARE * simulations.budget), 0)


def _probe(simulations: Simulations, sample: Sample, frame: Frame) -> _Found:
    rng, is_bounded = simulations.rng, np.isfinite(frame.high - frame.low).all()
    if stored := simulations.stored:
        sensor = recognise(stored)
        return _Found(sensor, stored.x, bool(sensor and len(hidden_directions(sensor, stored.x))))
    for pairs, pool in search(simulations, frame):
        if not (sensor := recognise(pairs)):
            continue
        is_blind = bool(len(hidden_directions(sensor, pairs.x)))
        if is_blind and not is_bounded:
            raise InputError(
                f"Some changes of x leave the simulator's output as it is. {GIVE_BOUNDS}"
            )
        # It must hold where the signals are, and many more pairs make it precise.
        x = restore_roughly(rng, sensor, sample, frame, pool if is_blind else None)[0][:, 0]
        for count in (len(pairs.x), _MOST_FOR_RECOGNITION):
            trial = jittered(rng, x, min(count, _spendable(simulations) // 2), width(x) / 2)
            if not (sensor := recognise(simulations.run(frame.folded(trial)))):
                break
        else:
            return _Found(sensor, pool, is_blind)
    return _Found(None, pool)


def _fit_additive(
    rng: np.random.Generator, sensor: Additive, found: _Found, sample: Sample, frame: Frame
) -> tuple[Outcome, bool]:
    """The outcome, and whether the bounds cut the law."""
    x, c = restore_roughly(rng, sensor, sample, frame, found.pool if found.is_blind else None)
    frame = frame.around(x[:, 0])
    rough = Rough(frame.standard(x), c)
    law = first_law(rng, rough.x[:, 0], c.shape[1])
    if sensor.is_gaussian(sample.rows).all():
        is_shared = len(sensor.errors(take(sample.rows, slice(2))).std) == 1
        some = sample.thinned(
            rng, len(sample.c) if is_shared else _MOST_NOISE_VALUES // len(sensor.std) ** 2
        )
        evidence = sensor.linear(some.rows, frame, some.c)
        choice = choose(rng, evidence, rough, some.weight)
        choice = with_warped(rng, evidence, rough, some.weight, choice)
        if not _is_cut(rng, choice.law, frame, sample):
            return Outcome(frame, choice, some, evidence, rough), False
        law = choice.sketch
    some = sample.thinned(rng, _MOST_SAMPLED_ROWS)
    outcome = run_rounds(rng, sensor.likelihood(some.rows, frame), some, frame, law, most=6)
    return outcome, _is_cut(rng, outcome.choice.law, frame, sample)


def _draws(rng: np.random.Generator, law: Mixture, frame: Frame, sample: Sample) -> np.ndarray:
    """Of the law before it is cut, in the user's units."""
    c = sample.c[rng.integers(len(sample.c), size=8000)]
    z = rng.normal(size=(len(c), len(frame.low)))
    return frame.uncut(mixture.draw(law, rng.random(len(c)), z, c))


def _is_cut(rng: np.random.Generator, law: Mixture, frame: Frame, sample: Sample) -> bool:
    return bool(np.mean(~frame.holds(_draws(rng, law, frame, sample))) > MOST_CUT_OFF)


def _fit_black_box(
    simulations: Simulations,
    pool: np.ndarray,
    sample: Sample,
    frame: Frame,
    report: Report,
    may_bend: bool,
) -> tuple[Outcome, Emulator]:
    """Emulate the simulator around the pool, fit the law, and emulate it again around that."""
    rng, outcome, is_last = simulations.rng, None, False
    sample = sample.thinned(rng, _MOST_SAMPLED_ROWS)
    for i in range(_MOST_EMULATORS):
        frame, is_last = frame.around(pool), is_last or i == _MOST_EMULATORS - 1
        report("Learning the simulator")
        if not simulations.stored:
            count = _spendable(simulations) // (1 if is_last else 4)
            trial = frame.uncut(jittered(rng, frame.standard(pool), count, np.ones(len(frame.low))))
            simulations.run(frame.folded(trial), spare=simulations.left - count)
        pairs = simulations.so_far()
        is_near = abs(frame.standard(pairs.x)).max(axis=1) < abs(frame.standard(pool)).max() + 5
        emulator = emulate(
            rng, sample.rows, take(pairs, is_near), frame, pool, 1 if is_last else 0.4
        )

        report("Fitting the law")
        if outcome is None:
            law, earlier = first_law(rng, frame.standard(pool), sample.c.shape[1]), None
        else:
            law = reframed(outcome.choice.sketch, outcome.frame, frame)
            earlier = frame.standard(outcome.frame.user(outcome.rough.x)).astype(np.float32)
        likelihood, selects = emulator.likelihood(sample.rows), bool(emulator.selects)
        outcome = run_rounds(
            rng, likelihood, sample, frame, law, 5 if is_last else 2, selects, is_last, earlier
        )
        if is_last:
            break
        outcome = perhaps_bent(rng, outcome) if may_bend else outcome
        before, frame = frame, outcome.frame
        drawn = _draws(rng, outcome.choice.law, frame, sample)
        restored = frame.user(outcome.rough.x[rng.integers(len(sample.c), size=len(drawn)), 0])
        pool = np.concatenate([drawn[frame.holds(drawn)], restored])
        is_last = bool(np.all(abs(np.log(width(before.standard(pool)))) < np.log(2.5)))
    assert outcome is not None
    return outcome, emulator


def reframed(law: Mixture, old: Frame, new: Frame) -> Mixture:
    """The two frames must have the same bend."""
    return mixture.stretched(law, (old.shift - new.shift) / new.scale, old.scale / new.scale)


def _mirrored(replicas: Mixture, frame: Frame, signs: list[np.ndarray]) -> Mixture:
    """Every other pair of replicas in a mirror, which fits the rows exactly as well."""
    laws = [mixture.members(replicas, share) for share in np.eye(len(replicas.share))]
    for i in range(len(laws)):
        if i // 2 % 2:
            sign = signs[i // 4 % len(signs)]
            laws[i] = reframed(
                laws[i], frame._replace(shift=sign * frame.shift, scale=sign * frame.scale), frame
            )
    return mixture.join(laws)


def estimate(
    simulations: Simulations,
    batch: Batch,
    frame: Frame,
    replicas: int,
    report: Report,
    names: list[str],
) -> Estimate:
    """Of ``frame``, only the bounds are used. ``names`` are those of the columns of ``x``."""
    rng, n, covariates = simulations.rng, len(batch.y), fit_covariates(batch.covariates)
    weight = np.ones(n) if batch.weight is None else batch.weight / batch.weight.max()
    sample = Sample(simulations.real, covariates(batch.covariates, n), weight)
    sensor: Additive | Emulator | None
    found, signs = _Found(additive.of_built_in(simulations.channel, sample.rows), None), []
    if found.sensor is None:
        report("Probing the simulator")
        found = _probe(simulations, sample, frame)
    if sensor := found.sensor:
        report("Fitting the law")
        outcome, is_cut = _fit_additive(rng, sensor, found, sample, frame)
    else:
        pool = found.pool
        assert pool is not None
        for sign in (signs := [] if simulations.stored else mirrors(simulations, frame, pool)):
            pool = np.where((rng.random(len(pool)) < 0.5)[:, None], frame.folded(sign * pool), pool)
        outcome, sensor = _fit_black_box(simulations, pool, sample, frame, report, not signs)
        is_cut = True
    frame, choice, used, evidence, rough = outcome

    copies = None
    if replicas:
        report("Fitting the replicas")
        copies = replicate(rng, evidence, rough, used.weight, choice, replicas)
        copies = _mirrored(copies, frame, signs) if signs else copies

    law = Law(frame, choice.law, is_cut, sensor, covariates, np.zeros((0, 0)))
    rows = (
        rng.choice(n, _POPULATION, p=weight / weight.sum())
        if batch.weight is not None
        else rng.permutation(n)[:_POPULATION]
    )
    chance, notes = np.ones(len(rows)), []
    if isinstance(sensor, Emulator) and sensor.selects:
        likelihood = sensor.likelihood(take(sample.rows, rows))
        selection = particles.selection(rng, likelihood, choice.law, frame.box, sample.c[rows])
        chance, notes = (
            np.broadcast_to(selection.chance, len(rows)),
            doubts.about_selection(selection),
        )
        rows = rng.choice(rows, _POPULATION, p=(1 / chance) / (1 / chance).sum())
    if batch.covariates is not None:
        law = law._replace(population=batch.covariates[rows])
    if found.is_blind or isinstance(sensor, Emulator):
        notes += doubts.about_directions(choice.law, rough, signs, names)
    if simulations.stored:
        notes += doubts.about_cover(law.sample(rng, 8000), simulations.stored.x, names)
    form = choice.form + ("" if frame.bend is None else ", on a scale like a logarithm")
    return Estimate(law, form, copies, float(1 / np.mean(1 / chance)), notes)
