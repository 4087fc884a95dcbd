"""Refusing a simulator that seeds itself, and so repeats its noise at each call.

Outputs that ignore the seed prove nothing, since a simulator may have no noise. And frozen noise
that is added to one example at a time acts exactly as a constant offset does. So the outputs are
read together with the code: whether it seeds a generator at all.

- Accepted: no noise at all, fresh noise, or a matrix or a flat field from a constant seed.
- Refused: noise that repeats over a batch or follows a hash of ``x``, a frozen latent, or code
  that seeds a generator and whose added noise or counts never vary.
- Warned of: other code that seeds a generator, whose fixed pattern may belong to the instrument.
"""

import contextlib
import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.stats import rankdata

from scsi_jax.channels.identification.fingerprint import Design, attempt, own_global_seeds
from scsi_jax.channels.registry import has_user_code
from scsi_jax.channels.simulators.calls import Simulated, take
from scsi_jax.channels.simulators.known import as_rows
from scsi_jax.channels.simulators.user_code import is_library, name_of, source_of
from scsi_jax.core.batch import Batch
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, warn

_KEYWORDS = frozenset({"seed", "random_state"})
_SEEDING = _KEYWORDS | {"default_rng", "RandomState", "Random", "Generator", "manual_seed"}
_SEEDING |= {"set_state", "bit_generator", "PRNGKey"}
_COUNTING = frozenset({"poisson", "binomial", "negative_binomial"})
_MOST_OBJECTS = 2000
_FIRST, _COPIES, _MOST_VALUES = 8, 128, 2**22  # examples, and the values of one call
_SHARE_OF_A_BUDGET = 100
_NUDGE, _JUMP = 1e-7, 1e3  # as a share of the range of x, and as a multiple of that
_FURTHER = 100
_ROUNDING = 1e-4  # as a share of the range of y
_FEWEST_UNEQUAL = 5  # A rare event may hit the same few rows twice.
_SIGNIFICANT = 4.5  # standard errors


def _own_names(code: types.CodeType) -> set[str]:
    """Its globals and attributes, and any keyword that gives a seed."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _own_names(constant)
        elif isinstance(constant, tuple):
            names |= {word for word in _KEYWORDS if word in constant}
    return names | {"PRNGKey"} if {"random", "key"} <= names else names


def _parts(thing: Any, names: set[str]) -> Iterator[Any]:
    """What a callable is made of and refers to. The names in its code are added to ``names``."""
    if isinstance(thing, functools.partial):
        yield from (thing.func, *thing.args, *thing.keywords.values())
    elif isinstance(thing, types.MethodType):
        yield from (thing.__func__, thing.__self__)
    elif isinstance(thing, types.FunctionType):
        names |= (own := _own_names(thing.__code__))
        yield from (*map(thing.__globals__.get, own), *(thing.__defaults__ or ()))
        for cell in thing.__closure__ or ():
            with contextlib.suppress(ValueError):  # It has no value yet.
                yield cell.cell_contents
    elif isinstance(thing, jax.Array):
        is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
        names.update(["PRNGKey"] * (is_key or (thing.dtype == np.uint32 and thing.shape == (2,))))
    elif not isinstance(thing, np.ndarray | None):
        for name in ("__call__", "__wrapped__", "__func__", *names):
            yield inspect.getattr_static(thing, name, None)


def names_in(fn: Any) -> set[str]:
    """Those in the code of a simulator, and of all that it refers to, other than libraries."""
    home = str(getattr(getattr(fn, "func", fn), "__module__", "")).partition(".")[0]

    def is_foreign(scope: dict[str, Any]) -> bool:
        package = str(scope.get("__name__")).partition(".")[0]
        is_home = package == home and home not in ("jax", "numpy", "scsi_jax")
        return not is_home and is_library(scope.get("__file__") or "")

    names: set[str] = set()
    while True:  # A method's name may turn up only after its object has been seen.
        count, waiting = len(names), [fn]
        seen: dict[int, Any] = {}
        while waiting and len(seen) < _MOST_OBJECTS:
            if id(thing := waiting.pop()) in seen:
                continue
            seen[id(thing)] = thing
            if isinstance(thing, types.FunctionType) and is_foreign(thing.__globals__):
                waiting.append(getattr(thing, "__wrapped__", None))
            elif not (isinstance(thing, types.ModuleType) and is_foreign(vars(thing))):
                waiting.extend(_parts(thing, names))
        if len(names) == count:
            return names


def _flat(found: Simulated, rows: np.ndarray) -> np.ndarray:
    return found.y[rows].reshape(rows.sum(), -1)


def _agree(a: Simulated, b: Simulated) -> bool:
    both = a.detected & b.detected
    return bool(both.any()) and np.array_equal(a.y[both], b.y[both])


def _share_noise(a: Simulated, b: Simulated, spread: np.ndarray) -> bool:
    """Whether copies of one example differ by their place in the batch, alike under two seeds."""
    if (both := a.detected & b.detected).sum() < _FEWEST_UNEQUAL:
        return False
    first, second = _flat(a, both), _flat(b, both)
    if _agree(a, b):
        usual = np.sort(first, axis=0)[len(first) // 2]
        # A product of matrices may round the rows of a batch differently.
        is_other = abs(first - usual) > _ROUNDING * (spread + _ROUNDING * spread.max())
        return bool(is_other.any(axis=1).sum() >= _FEWEST_UNEQUAL)
    ranks = (rankdata(y[:, :256], axis=0) - (len(y) + 1) / 2 for y in (first, second))
    terms = np.multiply(*ranks).sum(axis=1)  # those of Spearman's correlation
    return bool(terms.sum() > _SIGNIFICANT * np.linalg.norm(terms))


def _has_pattern(found: Simulated | None) -> bool:
    """Whether the mean output for a blank input is not flat or, if it is one value, not zero."""
    if found is None or found.detected.sum() < 2:
        return False
    y = _flat(found, found.detected)
    gaps = y - y.mean(axis=1, keepdims=True) * (y.shape[1] > 1)
    errors = gaps.var(axis=0, ddof=1) / len(y) + (1e-6 * abs(y).max()) ** 2
    return bool(np.sum(gaps.mean(axis=0) ** 2) > _SIGNIFICANT**2 * errors.sum())


class _Trials:
    """One stage of the user's own, on a few inputs ``x`` that reach it."""

    def __init__(self, stage: Channel, x: np.ndarray, known: Any, copies: int, takes_0: bool):
        self._stage, self._x, self._known, self._copies = stage, x, known, copies
        self._takes_0 = takes_0
        self.source = source_of(stage)
        self.names = names_in(self.source)

    def _run(self, x: np.ndarray, seed: int) -> Simulated | None:
        return attempt(self._stage, x, seed, self._known)

    def _on_copies(self, x: np.ndarray, row: int, seed: int) -> Simulated | None:
        known = self._known
        if known is not None:
            known = take(known, [row // 2 % len(jax.tree.leaves(known)[0])])
        count = self._copies if self.names & _SEEDING else min(self._copies, _COPIES // 4)
        return attempt(self._stage, np.repeat(x[None], count, axis=0), seed, known)

    def _jumps(self, first: Simulated) -> bool:
        """Whether most outputs leap at the least change of ``x``, as under a hash of it.

        A smooth simulator may be steep too, but moves further under a larger change.
        """
        x, is_single = self._x, self._stage.runner.rows is None
        span = np.ptp(x) or abs(x).max() or 1.0
        step = np.maximum(_NUDGE * span, 2 * abs(np.spacing(x.astype("f4" if is_single else "f8"))))
        inwards = step * np.where(x > x.mean(), -1, 1)
        near, far = self._run(x + inwards, 1), self._run(x + _FURTHER * inwards, 1)
        if not (near and far and (both := first.detected & near.detected & far.detected).any()):
            return False
        a, b, c = (_flat(found, both) for found in (first, near, far))
        reach = np.maximum(np.ptp(a, axis=0), np.ptp(b, axis=0))
        is_large = abs(a - b) > _JUMP * step.max() / span * reach + (reach == 0)
        return bool(np.mean(is_large & (np.sqrt(_FURTHER) * abs(a - b) > abs(a - c))) > 0.5)

    def finding(self, varied: set[str]) -> tuple[str, bool]:
        """What is amiss, if anything, and whether that is certain."""
        x, seeds = self._x, bool(self.names & _SEEDING)
        first, second = self._run(x, 1), self._run(x, 2)
        if first is None or second is None or not (both := first.detected & second.detected).any():
            return "", False
        if not (seeds or _agree(first, second)):
            return "", False
        row = int(both.argmax())
        a, b = self._on_copies(x[row], row, 1), self._on_copies(x[row], row, 2)
        if a is None or b is None:
            return "", False
        if _share_noise(a, b, np.ptp(_flat(first, both), axis=0)):
            return "gives each row of a batch the same noise at every call", True
        is_frozen = _agree(first, second) and _agree(a, b)
        if is_frozen and self._jumps(first):
            return "gives the same noise whenever it gets the same x", True
        if not seeds:
            return "", False
        for name in varied & first.latents.keys():
            drawn = np.concatenate([s.latents[name][s.detected] for s in (first, second, a, b)])
            if len(drawn) > _COPIES and np.all(drawn == drawn[0]):
                return f"returns one value of {name} at every call, unlike the observations", True
        return self._finding_by_pattern(first, both, row, is_frozen)

    def _finding_by_pattern(
        self, first: Simulated, rows: np.ndarray, row: int, is_frozen: bool
    ) -> tuple[str, bool]:
        """Noise that is added shows on a blank input. A matrix or a flat field does not."""
        x = self._x[rows]
        is_added = self._takes_0 and _has_pattern(self._on_copies(0 * x[0], row, 3))
        if not is_frozen:
            return "adds the same pattern at every call, beside its noise" * is_added, False
        if not is_added and first.y.shape[1:] == x.shape[1:]:
            gaps = first.y[rows] - x
            slack = 1e-6 * abs(x).max() if self._stage.runner.rows is None else 0
            if abs(gaps).max() <= slack:
                return "", False
            moved = np.ptp(x, axis=0).max()
            is_added = np.ptp(gaps, axis=0).max() < _ROUNDING * moved + slack
        is_certain = is_added or bool(self.names & _COUNTING)
        return "seeds a generator of its own, and gives the same output at every call", is_certain


def require_fresh_noise(
    channel: Channel, design: Design, real: Batch | None = None, budget: int | None = None
) -> None:
    """Refuse a stage that repeats its noise. Warn if that may be a fixed part of the instrument.

    Args:
        real: Some observations, which show the latents that ought to vary.
        budget: The simulations, of which this takes a small share.
    """
    most = budget and max(1, budget // _SHARE_OF_A_BUDGET)
    x, stages = design.inputs(design.affordable(_FIRST, _MOST_VALUES, most)), channel.stages
    copies = design.affordable(_COPIES, _MOST_VALUES, most)
    latents = real.latents if real else {}
    varied = {name for name, values in latents.items() if 2 * np.mean(values != values[0]) > 1}
    holds_zero = bool(np.all(design.bounds[0] <= 0) and np.all(design.bounds[1] >= 0))
    with own_global_seeds():
        for i, stage in enumerate(stages):
            if has_user_code(stage):
                trials = _Trials(stage, x, design.known, copies, holds_zero or i > 0)
                _report(stage, trials.source, *trials.finding(varied))
            if not any(map(has_user_code, stages[i + 1 :])):
                return
            if (found := attempt(stage, x, 0, design.known)) is None or not found.detected.any():
                return
            x = found.y[found.detected]


def require_fresh_noise_on(channel: Channel, x: Any, known: Any) -> None:
    """The same for given examples, at no cost in simulations unless the code seeds something."""
    stages = (s for s in channel.stages if has_user_code(s))
    is_suspect = any(names_in(source_of(s)) & _SEEDING for s in stages)
    if is_suspect and x.ndim > 1 and x.size and x.dtype.kind in "biuf":
        rows = slice(max(1, _MOST_VALUES // max(np.size(x[0]), 1) // _FIRST))
        some = np.asarray(x[rows], float) / (255 if x.dtype == np.uint8 else 1)
        facts = take(as_rows(known, len(x)), rows)
        require_fresh_noise(channel, Design.around(some, some.shape[1:], known=facts))


def _report(stage: Channel, source: Any, finding: str, is_certain: bool) -> None:
    if not finding:
        return
    argument = "key" if stage.runner.rows is None else "rng"
    message = (
        f"{name_of(source)} {finding}. Draw all noise from its argument {argument}, and set no "
        "seed inside it. A fixed part of the instrument, such as a random matrix or a flat field, "
        "is best drawn once, outside the function."
    )
    if is_certain:
        raise InputError(message)
    warn(message)
