"""The verdict of a fit: a two-sample test of real against simulated observations, in words."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from scsi_jax.core.batch import Batch
from scsi_jax.diagnostics.differences import Difference
from scsi_jax.diagnostics.gaps import Gap
from scsi_jax.diagnostics.two_sample import FEWEST_PAIRS, LEVEL, Sample, most_pairs, two_sample_test
from scsi_jax.errors import InputError, require_integer
from scsi_jax.observations.schema import Field, Schema
from scsi_jax.spaces.shapes import Shape

__all__ = ["Verdict"]

UNDECIDED = "The data cannot decide"

# A fit is close if its gap is within the first, and with two standard errors within the second.
_CLOSE, _SURELY_CLOSE = 0.12, 0.2

_NAMED = 3  # places in a verdict's text, beside that of its finding
_FEW_KEPT = 0.1  # If weights leave less than this share of the rows to test, a note says so,
_PLENTY = 5000  # unless they leave this many.
_LARGEST_FACT = 16  # numbers for each row, beyond which a latent is a picture and not a fact
_BARS = dict.fromkeys(("", "std", "covariance"), "the error bar") | {
    "minus": "the lower error bar",
    "plus": "the upper error bar",
    "limit": "the limit flag",
}


@dataclass(frozen=True)
class Verdict:
    """Whether re-simulated observations can be told from real ones, by how much, where and why.

    Attributes:
        consistent: Whether the score is at or below the floor.
        score: The largest discrepancy, in standard deviations of its sampling noise.
        floor: The score that sampling noise alone exceeds at most once in a hundred times.
        p_value: An upper bound on the chance of such a score if the two laws are equal.
        finding: What is wrong with the re-simulated observations, in words. Empty if consistent.
        fact: The latent, known fact or covariate on which that difference depends, if any.
        advice: The likely cause of a rejection, and the remedy.
        notes: What else the reader should know, whatever the outcome.
        grade: ``"consistent"`` if no difference was found, ``"close"`` if one was found but the
            gap is small, and otherwise ``"wrong"``.
        gap: How far the simulations are from the data: the effect size (Cohen's d) of the summary
            that differs most, from 0 to 2. A column that is off by a tenth of its standard
            deviation has 0.1. It is ``None`` if the check failed, or is from an earlier release.
        gap_error: The standard error of the gap.
        differences: The columns or scales that differ, with the largest first.
        causes: The likely causes of a rejection, with the likeliest first.
        wild_rows: The first rows that lie far beyond all simulations, counted from 0.
        undecided: The features of the law that rest on the start of the fit, and not on the data.
    """

    consistent: bool
    score: float
    floor: float
    p_value: float
    finding: str = ""
    fact: str | None = None
    advice: str = ""
    notes: tuple[str, ...] = ()
    grade: str = ""
    gap: float | None = None
    gap_error: float | None = None
    differences: tuple[Difference, ...] = ()
    causes: tuple[str, ...] = ()
    wild_rows: tuple[int, ...] = ()
    undecided: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """A saved verdict comes with lists, and one of an earlier release without its grade."""
        grade = "consistent" if self.consistent else "close" if self.grade == "close" else "wrong"
        lists = {
            key: tuple(vars(self)[key]) for key in ("notes", "causes", "wild_rows", "undecided")
        }
        places = (
            d if isinstance(d, Difference) else Difference.from_json(d) for d in self.differences
        )
        vars(self).update(lists, grade=grade, differences=tuple(places))

    def __str__(self) -> str:
        if not (self.consistent or self.p_value):  # A test that was made never gives zero.
            return " ".join(filter(None, [self.advice, *self.notes]))
        gap = "" if self.gap is None else f"gap {self.gap:.2f} ± {self.gap_error or 0:.2f}"
        test = f"score {self.score:.2f}, floor {self.floor:.2f}, p = {self.p_value:.3f}"
        figures = f"{gap}, {test}" if gap else test
        finding = self.finding and f"In the re-simulation, {self.finding}."
        if self.consistent:
            sentences = [
                f"Consistent ({figures}): no difference was found between real and re-simulated "
                "observations. This is necessary for a correct restoration, not sufficient."
            ]
        elif self.grade == "close":
            sentences = [
                f"Close ({figures}): re-simulated observations can be told from real ones, but "
                "the difference is small.",
                finding,
                self.advice and f"If that matters: {self.advice}",
            ]
        else:
            if self.p_value > LEVEL:  # It was a `Fault` that decided, and not the test's score.
                figures = gap
            others = [each.place for each in self.differences if each.finding != self.finding]
            sentences = [
                f"Not consistent{figures and f' ({figures})'}: the fit is wrong, since "
                "re-simulated observations differ from real ones.",
                finding,
                f"They also differ in: {'; '.join(others[:_NAMED])}." * bool(others),
                self.advice
                or "Train for longer, or check that the simulator matches the instrument.",
            ]
        return " ".join(filter(None, [*sentences, *self.notes]))

    def plot(self, path: Path | str) -> None:
        """Save the real and the simulated histogram of each place that differs."""
        from scsi_jax.plots import differences, save  # Matplotlib takes most of a second to import.

        save(differences.of_verdict(self), path)


def graded(verdict: Verdict, gap: Gap) -> Verdict:
    """The verdict with this gap, and with the grade that follows from it."""
    is_close = gap.size <= _CLOSE and gap.size + 2 * gap.error <= _SURELY_CLOSE
    return replace(
        verdict, grade="close" if is_close else "wrong", gap=gap.size, gap_error=gap.error
    )


class Fault(NamedTuple):
    """A fault of the simulator that a method has measured itself, since the law takes it in."""

    difference: Difference
    gap: Gap
    cause: str


def with_fault(verdict: Verdict, fault: Fault) -> Verdict:
    """A verdict of "wrong" with this finding first, and with the larger of the two gaps."""
    if fault.gap.size > (verdict.gap or 0):
        verdict = graded(verdict, fault.gap)
    return replace(
        verdict,
        consistent=False,
        grade="wrong",
        finding=fault.difference.finding,
        differences=(fault.difference, *verdict.differences),
        causes=(fault.cause,),
    )


def noted(verdict: Verdict, *notes: str) -> Verdict:
    """The verdict with more notes. Empty ones are left out."""
    return replace(verdict, notes=(*verdict.notes, *filter(None, notes)))


class Undecided(NamedTuple):
    """A feature of the law that the data cannot decide, and the reason with its remedy."""

    feature: str
    reason: str

    def __str__(self) -> str:
        return f"{UNDECIDED} {self.feature}: {self.reason}"


def with_undecided(verdict: Verdict, found: Sequence[Undecided]) -> Verdict:
    """The verdict with these features, and a note for each reason."""
    by_reason: dict[str, list[str]] = {}
    for feature, reason in found:
        by_reason.setdefault(reason, []).append(feature)
    notes = (str(Undecided(", nor ".join(each), reason)) for reason, each in by_reason.items())
    features = tuple(each.feature for each in found)
    return replace(noted(verdict, *notes), undecided=verdict.undecided + features)


def unchecked(cause: Exception) -> Verdict:
    """The verdict where the test could not be made."""
    return Verdict(False, 0.0, 0.0, 0.0, advice=f"The check could not be made. {cause}")


def most_rows(shape: Shape) -> int:
    """How many observations of this shape a paired verdict uses."""
    return most_pairs(math.prod(shape))


def judge(real: Batch, simulated: Batch, schema: Schema, *, paired: bool, seed: int) -> Verdict:
    """Test at level 0.01 whether real and simulated observations share one law.

    A rejection says how they differ. It has advice only if the difference follows a fact of the
    rows, since other causes depend on the method.

    Args:
        real: Independent observations, with NaN where not seen. Without pairs, they count by their
            ``weight``. Pairs count equally, so thin weighted rows before restoring them.
        simulated: In the same units, and with the same latents, known facts and covariates.
        schema: Names the columns and the facts.
        paired: Whether each simulated row was made from the real one beside it. If not, about
            four times as many simulated rows as real ones are best.
        seed: Fixes the random features, the resampling, and which rows of a large set are used.
    """
    require_integer(0, seed=seed)
    score, floor, p_value, finding, fact, used, gap, differences = two_sample_test(
        *_samples(real, simulated, schema, paired), paired=paired, seed=seed, space=schema.space
    )
    advice = _about_fact(fact, real, schema) if fact else ""
    verdict = Verdict(p_value > LEVEL, score, floor, p_value, finding, fact, advice)
    verdict = graded(replace(verdict, differences=differences * (p_value <= LEVEL)), gap)
    if not paired and real.weight is not None and used < min(_FEW_KEPT * len(real.y), _PLENTY):
        note = f"The weights are so uneven that the check could use only {used:,} of the rows."
        return noted(verdict, note)
    return verdict


def _samples(real: Batch, simulated: Batch, schema: Schema, paired: bool) -> tuple[Sample, Sample]:
    a, b = np.asarray(real.y), np.asarray(simulated.y)
    is_alike = a.shape == b.shape if paired else a.shape[1:] == b.shape[1:]
    if not is_alike or min(len(a), len(b)) < FEWEST_PAIRS or not a.size:
        raise InputError(
            f"The observations have shape {a.shape} and their simulations {b.shape}. The check "
            f"needs equal shapes, and {FEWEST_PAIRS} examples or more."
        )
    if real.latents.keys() != simulated.latents.keys():
        raise InputError(
            f"The observations have the latents {list(real.latents)} and their simulations "
            f"{list(simulated.latents)}. The check needs the same in both."
        )
    return sample_of(real, schema), sample_of(simulated._replace(weight=None), schema)


def sample_of(batch: Batch, schema: Schema) -> Sample:
    """The observations with their small facts by name, as the test takes them."""
    return Sample(np.asarray(batch.y), _facts(batch, schema), batch.weight)


def _about_fact(fact: str, real: Batch, schema: Schema) -> str:
    """The remedy for a difference that follows a latent or a known fact."""
    if fact.startswith("covariate"):
        return ""
    if fact not in (known := _known(real, schema)):
        return (
            f"Check how the simulator draws and uses {fact}. If the law of x depends on it, "
            "hand it to the simulator as known=, and give it as covariates= too."
        )
    covariates = real.covariates.T if schema.covariates else ()
    if any(np.allclose(known[fact], covariate, atol=0) for covariate in covariates):
        return f"Check how the simulator uses {fact}."
    return (
        f"The law of x seems to depend on {fact}, which was passed only as known=. Pass it "
        "as covariates= too. If x cannot depend on it, check how the simulator uses it: error "
        "bars, for one, may be too small or too large."
    )


def facts(batch: Batch, schema: Schema) -> tuple[Float[np.ndarray, "n fact"] | None, list[str]]:
    """The small latents, the known facts and the covariates side by side, and their names."""
    found = _facts(batch, schema)
    return np.stack(list(found.values()), axis=1, dtype=float) if found else None, list(found)


def _facts(batch: Batch, schema: Schema) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, values in batch.latents.items():
        if (size := values[0].size) <= _LARGEST_FACT:
            found |= zip(_names(name, size), np.reshape(values, (-1, size)).T, strict=True)
    found |= _known(batch, schema)
    for j, field in enumerate(schema.covariates):
        found[f"covariate {field.name}"] = batch.covariates[:, j]
    return found


def _names(name: str, size: int) -> list[str]:
    """One for each of the numbers that a fact has in a row."""
    return [name] if size == 1 else [f"column {i + 1} of {name}" for i in range(size)]


def _known_names(field: Field, schema: Schema) -> list[str]:
    """Error bars are called after the values that they belong to, unless they have a name."""
    size, width = math.prod(field.shape), math.prod(schema.shape)
    if not schema.error_bars or field.name not in _BARS or width > _LARGEST_FACT:
        return _names(f"known {field.name}".strip(), size)
    columns = schema.columns or [f"column {i + 1}" for i in range(width)]
    if size == width:
        return [f"{_BARS[field.name]} of {column}" for column in columns]
    if size == width**2:
        return [
            f"the error variance of {a}" if a == b else f"the error covariance of {a} and {b}"
            for a, b in itertools.product(columns, repeat=2)
        ]
    return _names(_BARS[field.name], size)


def _known(batch: Batch, schema: Schema) -> dict[str, np.ndarray]:
    """Each number of the small known facts, by its name."""
    arrays = schema.known_by_name(batch.known)
    found: dict[str, np.ndarray] = {}
    for field in schema.known:
        if math.prod(field.shape) <= _LARGEST_FACT:
            columns = np.reshape(arrays[field.name], (len(batch.y), -1)).T
            found |= dict(zip(_known_names(field, schema), columns, strict=True))
    return found
