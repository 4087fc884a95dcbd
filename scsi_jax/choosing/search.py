"""Fit a model for each value of a channel's unknown parameter, and let held-out rows pick one."""

import contextlib
import dataclasses
import hashlib
import inspect
import logging
import math
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from jaxtyping import Int

from scsi_jax import io
from scsi_jax.channels.identification.compatibility import check_seeding
from scsi_jax.channels.simulators.plain import as_channel
from scsi_jax.channels.simulators.user_code import locate
from scsi_jax.choosing.choice import Choice, Score, caveats, is_number, label, pick
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.diagnostics.ranking import Ranking, Side, rank
from scsi_jax.diagnostics.verdict import FEWEST_PAIRS, facts
from scsi_jax.errors import InputError, VerdictWarning, warn, warns_once
from scsi_jax.fitting import fit, read_settings
from scsi_jax.methods import SCSI, Patches
from scsi_jax.methods.mixture.law import MixtureLaw
from scsi_jax.methods.mixture.rows import concatenate, width
from scsi_jax.methods.patches.routing import takes_patches
from scsi_jax.methods.problem import FACTS, Problem, read_problem
from scsi_jax.model import Model
from scsi_jax.observations.arrays import as_table
from scsi_jax.observations.facts import column_names, has_columns
from scsi_jax.observations.observations import Observations
from scsi_jax.observations.outliers import without_outliers
from scsi_jax.store import hosts, workdir
from scsi_jax.store.identity import read_earlier, require_same
from scsi_jax.store.names import portable
from scsi_jax.store.workdir import CONFIG_FILE, METRICS_FILE, MODEL_FILE, Workdir

Arguments = Callable[[Any], dict[str, Any]]
"""From a value to the keywords of `fit`."""

HELD_OUT = 0.25
CHOICE_FILE, CANDIDATES = "choice.json", "candidates"

_LOG = logging.getLogger(__name__)
_KEYWORDS = inspect.signature(fit).parameters.keys() - {"channel"}
_KEPT = CONFIG_FILE, METRICS_FILE, MODEL_FILE  # of the chosen candidate
_GRID, _REFINEMENTS = 5, 4
_WIDE_RANGE = 4  # From this ratio of its ends on, a range is divided by ratios.
_SIMULATED, _FOR_THE_SCATTER = 16_000, 1000  # rows, for a mixture


@warns_once
def choose(
    y: Any,
    family: Callable[..., Channel | Callable[..., Any]],
    values: Iterable[Any] | None = None,
    *,
    between: tuple[float, float] | None = None,
    held_out: Any = HELD_OUT,
    workdir: str | os.PathLike[str] | None = None,
    **keywords: Any,
) -> Choice:
    """Find a channel's unknown parameter from the observations, or learn that they cannot tell.

    Each candidate is fitted on the same rows, and scored by how well it re-simulates the others.
    The best score wins. If the weakest channel fits as well as clearly stronger ones, as less
    Gaussian noise always does, the strongest plausible one is returned as a bound.

    Args:
        y: Observations, as for `fit`.
        family: ``family(value)`` returns a channel or a plain simulator. A value that is a dict is
            passed as keywords.
        values: Two or more candidates, of any type. Each takes one fit.
        between: ``(low, high)``, in place of ``values``. It takes nine fits: five across the range,
            and four near the best.
        held_out: What to score on: a share of the rows, up to 2,000, or other observations.
        workdir: A folder for the chosen model, with one in it for each candidate. The same call
            resumes, and one with more values fits only those.
        keywords: Any others of `fit`. ``max_simulations`` caps each fit, and scoring adds some.

    Returns:
        A `Choice`, with the ``value``, its ``model`` and all the ``plausible`` values.

    Warns:
        VerdictWarning: If values cannot be told apart, the choice lies at the edge of those tried,
            a candidate could not be fitted, or even the chosen model fails its check.
    """
    if isinstance(family, Channel) or not callable(family):
        raise InputError(
            f"family is a {type(family).__name__}. Give a function from a value to a channel, "
            "such as scsi.channels.gaussian_noise."
        )
    if unknown := keywords.keys() - _KEYWORDS:
        raise InputError(f"choose takes no {min(unknown)}=. Its other keywords are those of fit.")
    if not isinstance(workdir, str | os.PathLike | None) or workdir == "":
        raise InputError(f"workdir is {workdir!r}. Give the path of a folder.")
    folder = None if workdir is None else Path(workdir).expanduser()

    def arguments(value: Any) -> dict[str, Any]:
        try:
            made = family(**value) if isinstance(value, Mapping) else family(value)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"family raised {locate(error)}\nCorrect it, or leave this value out."
            ) from error
        own = folder and folder / CANDIDATES / folder_name(value)
        return {
            "y": y,
            "channel": as_channel(made),
            "held_out": held_out,
            "workdir": own,
            **keywords,
        }

    choice = search(arguments, values, between, folder)
    for doubt in caveats(choice) if hosts.leads() else ():
        warn(doubt, VerdictWarning)
    return choice


def folder_name(value: Any) -> str:
    """A name that no other value has."""
    parts = value if isinstance(value, Mapping) else {None: value}
    is_plain = all(isinstance(part, str | int | float | None) for part in parts.values())
    text = ",".join(f"{key}=" * (key is not None) + repr(part) for key, part in parts.items())
    text = re.sub(r"'([a-z][a-z0-9_]*)'", r"\1", text)
    if is_plain and re.fullmatch(r"[a-z0-9_=,.+-]{1,100}", text):
        return portable(text)
    try:
        content = repr(value).encode() if is_plain else cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"This value cannot name a folder ({error}). Give names as the values, and let family "
            "look them up."
        ) from error
    return hashlib.sha256(content).hexdigest()[:12]


class _Range(NamedTuple):
    low: float
    high: float

    def at(self, place: float) -> float:
        """The value at a place from 0 to 1, with no more digits than tell it from the next."""
        if place in (0, 1):
            return self.high if place else self.low
        value, step = self._exact(place), self._exact(place + 2**-7) - self._exact(place)
        return round(value, -math.floor(math.log10(step)))

    def _exact(self, place: float) -> float:
        if 0 < _WIDE_RANGE * self.low <= self.high:
            return self.low * (self.high / self.low) ** place
        return self.low + place * (self.high - self.low)


def _read_range(between: Any) -> _Range:
    ends = list(between) if isinstance(between, Iterable) else []
    if len(ends) != 2 or not all(map(is_number, ends)) or not 0 < ends[1] - ends[0] < math.inf:
        raise InputError(f"between is {between!r}. Give two finite numbers, the lower one first.")
    return _Range(*map(float, ends))


def _read_values(given: Any) -> list[Any]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    values = [v.item() if getattr(v, "shape", None) == () else v for v in given] if is_list else []
    if len(values) < 2:
        raise InputError(f"values is {given!r}. Give a list of two or more. For one, use fit.")
    plain = [label(v) for v in values if is_number(v) or isinstance(v, str)]
    plain += [repr(v) for v in values if isinstance(v, dict)]
    if twice := [text for text in plain if plain.count(text) > 1]:
        raise InputError(f"values holds {twice[0]} twice. Give each once.")
    return values


@contextlib.contextmanager
def _about(value: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"For the value {label(value)}: {error}") from error


class _Plan(NamedTuple):
    """A candidate whose input has been checked, and whether a named method ``holds_out`` itself."""

    value: Any
    keywords: dict[str, Any]
    problem: Problem
    holds_out: bool = False


def _plan(arguments: Arguments, value: Any) -> _Plan:
    with _about(value), warnings.catch_warnings(action="ignore"):  # fit gives them
        keywords = arguments(value)
        given = {
            k: v
            for k, v in keywords.items()
            if k not in ("steps", "workdir", "warm_start", "callback")
        }
        asked = given.pop("method", "auto"), keywords.get("overrides"), keywords.get("steps")
        method, given["overrides"] = read_settings(*asked)
        problem = read_problem(**given)
        about = problem.observations, problem.shape, problem.bounds, problem.max_simulations
        check_seeding(problem.channel, *about)
    if not isinstance(problem.held_out, Observations) and not problem.held_out:
        raise InputError(f"held_out is 0, which leaves nothing to choose by. Give {HELD_OUT}.")
    count = len(problem.split()[1] or ())
    if count < FEWEST_PAIRS and not (takes_patches(problem) or isinstance(method, Patches)):
        raise InputError(
            f"{count} held-out observations are too few to choose by. That takes {FEWEST_PAIRS} at "
            "the least, and better hundreds. Give more observations, or raise held_out."
        )
    return _Plan(value, keywords, problem, isinstance(method, SCSI | Patches))


def _rows(given: Any, rows: Int[np.ndarray, " n"]) -> Any:
    """Some rows of a fact, in any of the forms that `fit` takes."""
    if given is None or column_names(given):
        return given
    if isinstance(given, Mapping):
        return {name: _rows(part, rows) for name, part in given.items()}
    if isinstance(given, tuple):
        return tuple(_rows(part, rows) for part in given)
    if isinstance(given, np.ndarray) and type(given) is np.ndarray:
        return given[rows]
    return io.as_table(given, "A fact", columns="*" if has_columns(given) else None)[rows]


def _without_held_out(plan: _Plan) -> dict[str, Any]:
    """The keywords of `fit`, with a table's rows parted: a mixture would train on all of them."""
    problem, keywords = plan.problem, plan.keywords
    is_parted = isinstance(problem.held_out, Observations) or problem.asks_for_a_network
    if is_parted or plan.holds_out or len(problem.schema.shape) > 1 or takes_patches(problem):
        return keywords
    every = np.arange(len(problem.observations))
    held = problem.observations.held_out_rows(len(problem.split()[1] or ()))

    def part(rows: Int[np.ndarray, " n"]) -> dict[str, Any]:
        facts = {role: _rows(keywords.get(role), rows) for role in FACTS}
        return {"y": as_table(keywords["y"], "The observations")[rows], **facts}

    parted = keywords | part(np.setdiff1d(every, held)) | {"held_out": part(held)}
    if isinstance(folder := keywords.get("workdir"), Workdir):  # Later verbs read all the rows.
        parted["workdir"] = dataclasses.replace(folder, fingerprint=problem.fingerprint())
    return parted


class _Trial(NamedTuple):
    """A fitted candidate. ``scatter`` is how far its channel throws two observations of one x."""

    model: Model
    real: Side
    simulated: Side
    scatter: float


def _side(batch: Batch, model: Model) -> Side:
    return Side(np.asarray(batch.y, float), facts(batch, model.law.schema)[0], batch.weight)


def _scatter(a: np.ndarray, b: np.ndarray, unit: Any = 1.0) -> float:
    gaps = abs(a - b) / unit
    return float(gaps[np.isfinite(gaps)].mean()) if np.isfinite(gaps).any() else 0.0


def _of_mixture(model: Model, law: MixtureLaw, held_out: Observations, is_capped: bool) -> _Trial:
    """Its simulations are independent of the real rows, so more of them sharpen the score."""
    real, first, *_ = law.resimulate(held_out, seed=0)
    rounds = 1 if is_capped else min(_SIMULATED // len(first.y), 8)
    others = [law.resimulate(held_out, seed).simulated for seed in range(1, rounds)]
    rows = np.arange(_FOR_THE_SCATTER) % len(real.y)
    x = law.generate(len(rows), 0, real.rows(rows).covariates)
    simulations = law.simulator(real, seed=0)
    a, b = (simulations.run(x, rows).rows.y for _ in range(2))
    sides = _side(real, model), _side(concatenate([first, *others]), model)
    return _Trial(model, *sides, _scatter(a, b, width(real.y)))


def _try(plan: _Plan) -> _Trial:
    _LOG.info("Fitting with the value %s.", label(plan.value))
    model, problem = fit(**_without_held_out(plan)), plan.problem
    held_out = problem.split()[1] or problem.observations
    if not model.law.is_local:
        with warnings.catch_warnings(action="ignore"):  # fit has named them
            held_out = without_outliers(held_out, "the choice")[0]
    if isinstance(law := model.law, MixtureLaw):
        return _of_mixture(model, law, held_out, problem.max_simulations is not None)
    real, simulated, *_ = law.last_comparison or law.resimulate(held_out, seed=0)
    if len(real.y) < FEWEST_PAIRS:
        raise InputError(f"fit held out fewer than {FEWEST_PAIRS} examples or patches. Give more.")
    real = real._replace(weight=None)  # These rows were drawn by their weights.
    return _Trial(model, _side(real, model), _side(simulated, model), _scatter(real.y, simulated.y))


def _with_verdicts(ranking: Ranking, models: list[Model]) -> Ranking:
    """A mixture that fails its check is out, if a plausible one passes. The check sees far tails.

    A network may fail for want of training, and the more easily the stronger its channel is.
    """
    is_sound = np.array([bool(model.verdict and model.verdict.consistent) for model in models])
    if all(isinstance(m.law, MixtureLaw) for m in models) and np.any(ranking.plausible & is_sound):
        return ranking._replace(plausible=ranking.plausible & is_sound)
    return ranking


class _Search:
    """The candidates so far, each with its trial or the reason why it has none."""

    def __init__(self) -> None:
        self.plans: list[_Plan] = []
        self._trials: dict[int, _Trial] = {}
        self._failures: dict[int, InputError] = {}

    def add(self, plan: _Plan) -> None:
        index = len(self.plans)
        self.plans.append(plan)
        try:
            self._trials[index] = _try(plan)
        except InputError as error:  # A network refuses a mask's rate that is far off, for one.
            self._failures[index] = error

    def scores(self) -> tuple[list[Score], int, bool]:
        """With the index of the chosen one, and whether it is only a bound."""
        if not self._trials:
            with _about(self.plans[0].value):
                raise self._failures[0]
        trials, values = self._trials, [plan.value for plan in self.plans]
        ranking = rank([(trial.real, trial.simulated) for trial in trials.values()])
        ranking = _with_verdicts(ranking, [trial.model for trial in trials.values()])
        found = {
            i: Score(values[i], math.nan, math.nan, False, failure=str(error))
            for i, error in self._failures.items()
        }
        for i, behind, error, plausible in zip(trials, *(a.tolist() for a in ranking), strict=True):
            found[i] = Score(values[i], behind, error, plausible, trials[i].model.verdict)
        chosen, is_bound = pick(ranking, [trial.scatter for trial in trials.values()])
        return [found[i] for i in sorted(found)], list(trials)[chosen], is_bound

    def choice(self, is_range: bool) -> tuple[Choice, _Plan]:
        scores, chosen, is_bound = self.scores()
        if is_range:
            scores.sort(key=lambda score: score.value)
        is_open = [score.plausible or bool(score.failure) for score in scores]
        decided = not (is_open[0] or is_open[-1] or is_bound) if is_range else sum(is_open) == 1
        plan, model = self.plans[chosen], self._trials[chosen].model
        channel = plan.problem.channel
        return Choice(plan.value, model, channel, tuple(scores), decided, is_bound), plan


def _next_place(places: list[float], scores: list[Score], chosen: int) -> float:
    """Halve the wider gap beside the chosen value, or of two alike, that towards a better score."""
    here = places[chosen]
    below = max((p for p in places if p < here), default=here)
    above = min((p for p in places if p > here), default=here)
    other = max(below, above, key=lambda p: (abs(p - here), -scores[places.index(p)].behind))
    return (here + other) / 2


def search(arguments: Arguments, values: Any, between: Any, folder: Path | None) -> Choice:
    """`choose`, for candidates that may differ in any keyword of `fit`. It does not warn."""
    if (values is None) == (between is None):
        raise InputError("Give either values, a list of candidates, or between, a range.")
    span = None if between is None else _read_range(between)
    places = np.linspace(0, 1, _GRID).tolist()
    first = [span.at(place) for place in places] if span else _read_values(values)
    plans, found = [_plan(arguments, value) for value in first], _Search()
    folder, fingerprint = folder if hosts.leads() else None, plans[0].problem.fingerprint()
    with _taken(folder, fingerprint), warnings.catch_warnings():
        warnings.simplefilter("ignore", VerdictWarning)  # wrong values are meant to fail
        for plan in plans:
            found.add(plan)
        for _ in range(_REFINEMENTS) if span else ():
            assert span is not None
            places.append(_next_place(places, *found.scores()[:2]))
            found.add(_plan(arguments, span.at(places[-1])))
        choice, plan = found.choice(is_range=span is not None)
        if folder:
            _keep(folder, choice, plan.keywords["workdir"], fingerprint)
    return choice


def require_free(folder: Path, fingerprint: str | None = None) -> None:
    """Refuse a folder that holds another kind of run, or a choice on other data."""
    workdir.require_usable(folder)
    kept = (folder / name for name in _KEPT)
    earlier = read_earlier(folder / CHOICE_FILE, "fingerprint", in_the_way=kept)
    if earlier and fingerprint:
        require_same(folder, earlier, {"fingerprint": fingerprint})


@contextlib.contextmanager
def _taken(folder: Path | None, fingerprint: str) -> Iterator[None]:
    if folder:
        require_free(folder, fingerprint)
    with workdir.locked(folder) if folder else contextlib.nullcontext():
        if folder:
            (ledger := workdir.ledger(folder)).require_free(*(folder / name for name in _KEPT))
            ledger.begin()
            if not (folder / CHOICE_FILE).is_file():
                workdir.write_json(folder / CHOICE_FILE, {"fingerprint": fingerprint})
        yield


def _keep(folder: Path, choice: Choice, source: Path | Workdir, fingerprint: str) -> None:
    """Put the chosen model where `load` and the other verbs look for one."""
    own = Path(source.path if isinstance(source, Workdir) else source)
    for name in _KEPT:
        with workdir.ledger(folder).replacing(folder / name) as draft:
            shutil.copyfile(own / name, draft)
    scores = [
        {"value": label(s.value), "failure": s.failure}
        if s.failure
        else {
            "value": label(s.value),
            "behind": s.behind,
            "error": s.error,
            "plausible": s.plausible,
        }
        for s in choice.scores
    ]
    outcome = {"value": label(choice.value), "decided": choice.decided, "is_bound": choice.is_bound}
    content = {"fingerprint": fingerprint, **outcome, "folder": own.name, "scores": scores}
    workdir.write_json(folder / CHOICE_FILE, content)
