"""Why simulations differ from the observations: the usual causes, told apart by small experiments.

Each experiment changes the simulations in one way, and sees where they move along the witness of
``gaps.py``, on which the real rows lie at 0 and the simulations at 1.

- More noise moves them away if the simulator has too much of it, and nearer if it has too little.
- Restoring and simulating them once more moves them on if the training has not converged, since a
  self-consistent model leaves the law of its own simulations as it is.
- Noise that alone scatters more than the real rows is too much, whatever the training.
- Leaving out the few real rows that no simulation comes near closes the gap if those are wild.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.gaps import of_absent_rows
from scsi_jax.diagnostics.summaries import Examples, textures
from scsi_jax.diagnostics.two_sample import compared
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS, Verdict, graded, most_rows, sample_of
from scsi_jax.errors import InputError
from scsi_jax.io.options import listing
from scsi_jax.observations.schema import Schema
from scsi_jax.spaces.space import Space
from scsi_jax.spaces.units import robust_units

TRAINING, LOUD, QUIET = "too little training", "too much noise", "too little noise"
BOUNDS, WILD, FACT = "bounds that cut", "wild rows", "a fact of the rows"

_REMEDIES = {
    LOUD: "The simulator seems to add too much noise. Lower its noise or the error bars, or let "
    "scsi.choose find the level.",
    QUIET: "The simulator seems to add too little noise. Raise its noise or the error bars, or "
    "look for a source of scatter that it lacks.",
}

# Of the difference between two simulations, which makes the variance 1.8 times as large.
_LOUDER = 0.3
_CHEAPER = 4  # The test has found the difference, so a quarter of its values will show it move.
_WHITE = 0.2  # in spreads of the values, where there is no second simulation
# Moves along the witness that count: away and nearer under more noise, on in another round, and
# back without the wild rows.
_AWAY, _NEARER, _UNSETTLED, _MENDED = 0.15, 0.08, 0.15, 0.5
# A wild row lies so many times as far out as all but this share of the simulations.
_FAR, _REACH = 1.25, 0.002
_OUTWEIGHS, _SURE, _FOR_AXES = 1.1, 3, 400  # a ratio of variances, standard errors, and rows
_FEWEST_WILD, _MOST_WILD, _MOST_LISTED = 3, 0.15, 100  # rows, a share of them, and rows
_NEAR_A_BOUND = 0.1  # in spreads of x
_PILED_UP, _PLAINLY = 0.04, 0.15  # shares of the values that lie there
_TAIL, _OVERSHOOT = 0.005, 2  # Real values overshoot if so many times this share lie beyond it.


class Evidence(NamedTuple):
    """What a law can add to its simulations.

    Attributes:
        space: That of ``x``, with its bounds.
        training: The remedy for too little training, or nothing if that cannot be the cause.
        has_passed: Whether the model was not wrong on the rows of its fit.
        signals: The ``x`` behind each simulation.
        rows: The number of each real row among the user's.
        simulate: Gives new simulations of signals, under the facts of these rows.
        restore: Gives the signals for such simulations, if they were made from restorations.
    """

    space: Space
    training: str = ""
    has_passed: bool = False
    signals: Examples | None = None
    rows: Int[np.ndarray, " n"] | None = None
    simulate: Callable[[Examples, Batch, int], Batch] | None = None
    restore: Callable[[Batch], Examples] | None = None


def explained(
    verdict: Verdict, real: Batch, simulated: Batch, schema: Schema, evidence: Evidence, seed: int
) -> Verdict:
    """A rejection with its likely causes, and the remedies of the first two as its advice."""
    if verdict.grade == "close" and not verdict.fact:
        # Some training is nearly always left undone, and that looks like a little wrong noise.
        # So it is taken to be unsettled, without the cost of restoring again.
        evidence = evidence._replace(restore=None)
    is_wild = _wild(real.y, simulated.y, schema.space)
    places, outweighs = _experiments(real, simulated, is_wild, schema, evidence, seed)
    rows = () if evidence.rows is None else tuple(evidence.rows[is_wild][:_MOST_LISTED].tolist())
    remedies: dict[str, str] = {}
    if outweighs:
        remedies[LOUD] = _REMEDIES[LOUD]
    for cause, remedy in _causes(verdict, real, simulated, is_wild, rows, places, evidence):
        remedies.setdefault(cause, remedy)
    advice = " Or else: ".join(list(remedies.values())[:2])
    if WILD in remedies and verdict.grade == "close":  # No contrast marks just those rows.
        gap = of_absent_rows(int(is_wild.sum()), len(is_wild))
        verdict = graded(verdict, gap) if gap.size > (verdict.gap or 0) else verdict
    wild_rows = rows if WILD in remedies else ()
    return dataclasses.replace(verdict, causes=tuple(remedies), advice=advice, wild_rows=wild_rows)


def _causes(
    verdict: Verdict,
    real: Batch,
    simulated: Batch,
    is_wild: Bool[np.ndarray, " n"],
    rows: tuple[int, ...],
    places: dict[str, float],
    evidence: Evidence,
) -> Iterator[tuple[str, str]]:
    """Each cause with its remedy, with those that have the more direct evidence first."""
    for cause in verdict.causes:  # The method has measured these.
        yield cause, _REMEDIES[cause]
    share, bound = _pile(evidence.signals, evidence.space)
    cuts = share > _PILED_UP and _overshoots(real.y, simulated.y)
    if cuts and share > _PLAINLY:
        yield BOUNDS, bound
    if places.get("tamed", 0) > _MENDED:
        which = f" ({listing(rows)}, counted from 0)" * bool(rows)
        yield WILD, (
            f"{is_wild.sum():,} rows lie far beyond all simulations{which}. Remove or correct "
            "them. If they are real, let the simulator make such rows, as with "
            "error_bars(degrees_of_freedom=4), or widen any bounds."
        )  # fmt: skip
    if cuts:
        yield BOUNDS, bound
    is_unsettled = abs(places.get("again", np.inf) - 1) > _UNSETTLED
    if evidence.training and is_unsettled and not evidence.has_passed:
        yield TRAINING, evidence.training
    louder = places.get("louder", 1)
    if louder > 1 + _AWAY or louder < 1 - _NEARER:
        yield (cause := LOUD if louder > 1 else QUIET), _REMEDIES[cause]
    if verdict.fact and verdict.advice:
        yield FACT, verdict.advice
    if evidence.training:
        yield TRAINING, evidence.training


def _experiments(
    real: Batch,
    simulated: Batch,
    is_wild: Bool[np.ndarray, " n"],
    schema: Schema,
    evidence: Evidence,
    seed: int,
) -> tuple[dict[str, float], bool]:
    """Where each changed sample lies along the witness, and whether the noise `_outweighs`."""
    most, rng = most_rows((_CHEAPER, *schema.shape)), np.random.default_rng(seed)
    some, own = (
        np.arange(min(n, most)) * n // min(n, most) for n in (len(real.y), len(simulated.y))
    )
    if real.weight is not None and len(real.y) != len(simulated.y):
        chances = np.maximum(real.weight, 0)
        some = rng.choice(len(real.y), len(some), p=chances / chances.sum())
    real, simulated, is_wild = real.rows(some), simulated.rows(own), is_wild[some]
    changed, twin = {}, None
    try:
        if evidence.simulate and evidence.signals is not None:
            twin = evidence.simulate(evidence.signals[own], simulated, 1).y
        if evidence.simulate and evidence.restore and evidence.training and not evidence.has_passed:
            changed["again"] = evidence.simulate(evidence.restore(simulated), simulated, 2)
    except InputError:  # The simulations of a model that has diverged cannot be restored.
        pass
    changed["louder"] = simulated._replace(
        y=_louder(rng, simulated.y, None if simulated.latents else twin)
    )
    if is_wild.any() and np.sum(~is_wild) >= FEWEST_PAIRS:
        changed["tamed"] = real.rows(~is_wild)
    samples = [sample_of(batch, schema) for batch in (real, simulated, *changed.values())]
    found = compared(samples, seed, schema.space)
    places = dict(zip(changed, found.places()[2:].tolist(), strict=True)) if found else {}
    return places, twin is not None and _outweighs(simulated.y, twin, real.y)


def _outweighs(y: Examples, twin: Examples, real: Examples) -> bool:
    """Whether the noise alone scatters more than the real rows do, off their main components.

    Then no law can give those rows. The components are found on half of them.
    """
    y, twin, real = (np.reshape(a, (len(a), -1)).astype(float) for a in (y, twin, real))
    if not all(np.all(abs(a) < 1e30) for a in (y, twin, real)):
        return False
    scale = np.where(real.std(axis=0) > 0, real.std(axis=0), np.inf)
    noise, real = (y - twin) / scale / 2**0.5, (real - real.mean(axis=0)) / scale
    main = np.linalg.svd(real[::2][:_FOR_AXES], full_matrices=False)[2]
    main = main[: len(main) // 2]
    own, seen = (np.sum((a - a @ main.T @ main) ** 2, axis=1) for a in (noise, real[1::2]))
    error = np.sqrt(own.var() / len(own) + seen.var() / len(seen))
    return bool(own.mean() - _SURE * error > _OUTWEIGHS * seen.mean())


def _louder(rng: np.random.Generator, y: Examples, twin: Examples | None) -> Examples:
    """With more of the simulator's own noise, which a ``twin`` of the same signals shows."""
    with np.errstate(invalid="ignore", over="ignore"):
        noise = (
            _WHITE * robust_units(y).scale * rng.normal(size=y.shape)
            if twin is None
            else _LOUDER * (y - twin)
        )
        noise, seen = np.nan_to_num(noise, posinf=0, neginf=0), y[np.isfinite(y)]
        if not seen.size or np.any(abs(seen - seen.round()) > 1e-3):
            return y + noise
        counts = y + np.floor(noise + rng.random(y.shape))  # They stay counts.
        return np.maximum(counts, seen.min())


def _wild(real: Examples, simulated: Examples, space: Space) -> Bool[np.ndarray, " n"]:
    """The real rows beyond all simulations in some value or texture, if they are only a few.

    A row is not wild for being smooth, as a grey photograph is beside a network's faint grain.
    """
    with np.errstate(all="ignore"):
        pool = np.concatenate([real, simulated], dtype=float)
        flat, roughness = pool.reshape(len(pool), -1), np.empty((len(pool), 0))
        if not space.is_table:
            standard = (pool - np.nanmedian(real)) / (np.nanstd(real) or 1)
            ends = [end.reduce(flat, axis=1) for end in (np.fmin, np.fmax)]
            levels, roughness = np.hsplit(textures(standard.clip(-1e6, 1e6).astype("f")), [2])
            flat = np.column_stack([*ends, levels])
        least = np.repeat([-1e12, 0], [flat.shape[1], roughness.shape[1]])
        middle, scale = robust_units((flat := np.hstack([flat, roughness]))[len(real) :])
        flat = np.nan_to_num((flat - middle) / scale).clip(least, 1e12)
        low, high = np.quantile(flat[len(real) :], [_REACH, 1 - _REACH], axis=0)
        distance = np.maximum(flat / np.maximum(high, 1), flat / np.minimum(low, -1)).max(axis=1)
    is_wild = distance[: len(real)] > _FAR * np.quantile(distance[len(real) :], 1 - _REACH)
    return is_wild & (_FEWEST_WILD <= is_wild.sum() <= _MOST_WILD * len(real))


def _pile(x: Examples | None, space: Space) -> tuple[float, str]:
    """The largest share of a quantity's values that lie at one of its bounds, and the remedy."""
    if x is None or space.bounds is None or not np.isfinite(x).all():
        return 0.0, ""
    axes = tuple(range(1 + len(space.grid)))  # All positions count together.
    reach = _NEAR_A_BOUND * x.std(axis=axes)
    shares = np.stack([np.mean(abs(x - side) <= reach, axis=axes).ravel() for side in space.bounds])
    side, j = np.unravel_index(shares.argmax(), shares.shape)
    bound = np.broadcast_to(space.bounds[side], x.shape[1:]).reshape(-1, shares.shape[1])[0, j]
    name = "x" if space.grid else space.columns[j] if space.columns else f"column {j + 1}"
    remedy = f"The law of {name} piles up at the bound {bound:g}. Try wider bounds."
    return float(shares[side, j]), remedy


def _overshoots(real: Examples, simulated: Examples) -> bool:
    """Whether real values reach further than simulated ones: in one of a few columns, or in all."""
    real, simulated = (np.reshape(y, (len(y), -1)) for y in (real, simulated))
    ends = np.quantile(
        np.where(np.isnan(simulated), robust_units(simulated).shift, simulated).clip(-1e30, 1e30),
        [_TAIL, 1 - _TAIL],
        axis=0,
    )
    shares = np.stack([real < ends[0], real > ends[1]]).mean(axis=1)
    expected = _TAIL + 1 / len(simulated)
    luck = np.sqrt(2 * expected / len(real) * np.log(100 * shares.size))
    is_one = shares.max() > max(_OVERSHOOT * expected, expected + 2 * luck)
    return bool(is_one or shares.mean(axis=1).max() > _OVERSHOOT * expected)
