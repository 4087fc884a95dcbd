"""A simulator's fingerprint: what it makes of fixed inputs and seeds, which tells it from another.

The inputs span the data's range, and each is simulated twice, so that the gap within a pair
measures the noise. A simulator that takes all its randomness from its seed must repeat each output
to a small share of that noise. Any other is compared by a two-sample test.
"""

import base64
import contextlib
import io
import math
import random
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Bool, Float
from scipy.special import ndtr

from scsi_jax.channels.prober import Prober
from scsi_jax.channels.simulators.calls import Simulated
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError
from scsi_jax.spaces.shapes import Shape

# The most examples, and values in all: for an exact comparison, and for a two-sample test.
_EXACT, _STATISTICAL = (128, 2**19), (1024, 2**24)
_REPEATED = 4  # examples that show whether a seed gives the same output again
_SHARE_OF_A_BUDGET, _FEWEST = 128, 16
_LEVELS = ndtr(np.linspace(-2.5, 2.5, 6))
_MOST_COLUMNS, _FEWEST_PER_COLUMN = 256, 16  # for each to have a range of its own
_FACTS, _MOST_FACT_VALUES = 8, 2**13  # rows of known, and their values in all
_BLENDED = 4  # real rows in each
_FEATURES = 16  # Wider outputs are projected on this many.
_OF_THE_NOISE, _OF_THE_SPREAD = 5e-3, 1e-5
# A sum of terms with fair signs exceeds this many times their norm with a chance under 2e-5.
_SIGNIFICANT = 4.8
_STREAM = 0x5C51  # Saved fingerprints were made with this seed.


@contextlib.contextmanager
def own_global_seeds() -> Iterator[None]:
    """Seed the global generators, which a simulator may draw from, and restore them afterwards."""
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(_STREAM)  # noqa: NPY002
    random.seed(_STREAM)
    try:
        yield
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])


def attempt(
    channel: Channel, x: np.ndarray, seed: int, known: Any, retry: bool = False
) -> Simulated | None:
    """Each pair of examples shares a row of ``known``. A fault is left for the work to report."""
    rows = np.arange(len(x)) // 2
    try:
        return Prober(channel, known=known)(x, (_STREAM, seed), rows=rows, isolate=retry)
    except InputError:
        return None


def _knots(values: Float[np.ndarray, "n *shape"]) -> Float[np.ndarray, "knot column"]:
    """Quantiles of each column, and one step beyond the outer ones, which far rows do not move."""
    columns = values.reshape(-1, values.shape[-1])
    if columns.shape[1] > _MOST_COLUMNS or len(columns) < _FEWEST_PER_COLUMN:
        columns = columns.reshape(-1, 1)
    seen = (column[np.isfinite(column)] for column in columns.T)
    inner = np.stack([np.quantile(v if len(v) else 0.0, _LEVELS) for v in seen], axis=1)
    return np.vstack([2 * inner[0] - inner[1], inner, 2 * inner[-1] - inner[-2]])


def _blended(facts: np.ndarray, count: int) -> np.ndarray:
    """Means of real rows' facts, so that none is recorded. Labels and counts stay as they are."""
    rows = np.arange(_BLENDED * count) * len(facts) // (_BLENDED * count)
    groups = facts[rows.reshape(_BLENDED, count).T]
    if facts.dtype.kind != "f":
        return groups[:, 0]
    ordered = np.sort(facts, axis=0)
    is_label = 2 * np.sum(ordered[1:] != ordered[:-1], axis=0) < len(facts)
    is_label |= np.all(facts == np.round(facts), axis=0)
    is_finite = np.isfinite(groups)
    means = np.where(is_finite, groups, 0).sum(axis=1) / np.maximum(is_finite.sum(axis=1), 1)
    return np.where(is_label | ~is_finite[:, 0], groups[:, 0], means).astype(facts.dtype)


class Design(NamedTuple):
    """What the inputs are made from. It holds no row of the data.

    Attributes:
        shape: That of one clean example.
        signal: Knots between which its values are spread evenly.
        observed: Those of the observations, which give the outputs their units.
        bounds: The lowest and the highest values.
        known: A few rows of facts, if the simulator takes any.
    """

    shape: Shape
    signal: Float[np.ndarray, "knot #column"]
    observed: Float[np.ndarray, "knot #column"]
    bounds: Float[np.ndarray, "2 ..."]
    known: Any = None

    @classmethod
    def around(
        cls, y: np.ndarray, shape: Shape, bounds: Any = None, known: Any = None, x: Any = None
    ) -> "Design":
        """From some observations with their facts and, if there are any, some signals ``x``."""
        observed, bounds = _knots(y), np.array(bounds or (-np.inf, np.inf), float)
        if x is None:
            x = y if y.shape[-1] == shape[-1] else y.reshape(-1, 1)
        size = sum(facts[0].size for facts in jax.tree.leaves(known))
        count = int(np.clip(_MOST_FACT_VALUES // max(size, 1), 1, _FACTS))
        known = jax.tree.map(lambda facts: _blended(facts, count), known)
        return cls(shape, _knots(x), observed, bounds, known)

    def inputs(self, count: int) -> Float[np.ndarray, "count *signal"]:
        """Equal pairs from a Latin hypercube. If there are bounds, half of them fill those."""
        # Unlike a Generator, a RandomState gives the same stream in every version of NumPy.
        rng, pairs, knots = np.random.RandomState(0), count // 2, self.signal
        ranks = rng.random_sample((pairs, *self.shape)).argsort(axis=0)
        levels = (ranks + rng.random_sample(ranks.shape)) / pairs
        below, share = np.divmod(levels * (len(knots) - 1), 1)
        place = below.astype(int), np.arange(knots.shape[1])
        x = knots[place] + share * np.diff(knots, axis=0)[place]
        low, high = self.bounds
        span = np.maximum(np.ptp(knots, axis=0), np.spacing(abs(knots).max(axis=0)) * 2**20)
        start = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high - span, 0))
        is_closed = np.isfinite(high - low)
        is_moved = (x <= low) | (x >= high)
        is_moved[1::2] |= is_closed
        levels = 0.001 + 0.998 * levels  # with room for the rounding to float32
        x = np.where(is_moved, start + levels * np.where(is_closed, high - low, span), x)
        return np.repeat(x, 2, axis=0)

    def affordable(self, rows: int, values: int, most: int | None) -> int:
        """An even number of examples within these limits."""
        return 2 * max(1, min(rows, values // math.prod(self.shape), most or rows) // 2)


def _features(values: np.ndarray, shift: Any = 0.0, scale: Any = 1.0) -> tuple[np.ndarray, ...]:
    """A few numbers for each row, and by how much rounding may have moved them."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
    is_count = not np.any((values % 1 > 0) | (abs(values) > 2**22))
    precision = np.finfo(np.float32).eps if is_single and not is_count else 1e-13
    found = ((values - shift) / scale).reshape(len(values), -1)
    rounding = (precision * abs(values) / scale).reshape(found.shape)
    if (size := found.shape[1]) <= _FEATURES:
        return found, rounding
    signs = np.random.RandomState(0).choice([-1.0, 1.0], size)
    starts = np.arange(_FEATURES) * size // _FEATURES
    return np.add.reduceat(signs * found, starts, 1), np.add.reduceat(rounding**2, starts, 1) ** 0.5


class Outputs(NamedTuple):
    """What became of each input. The features are NaN unless it was detected."""

    features: Float[np.ndarray, "n feature"]
    rounding: Float[np.ndarray, "n feature"]
    detected: Bool[np.ndarray, " n"]
    failed: Bool[np.ndarray, " n"]

    @classmethod
    def of(cls, channel: Channel, design: Design, count: int, retry: bool = True) -> "Outputs":
        found = attempt(channel, design.inputs(count), 0, design.known, retry)
        if found is None or not found.detected.any():
            failed, nothing = np.ones(count, bool) if found is None else found.failed, (count, 0)
            return cls(np.zeros(nothing), np.zeros(nothing), np.zeros(count, bool), failed)
        knots = design.observed
        if knots.shape[1] != found.y.shape[-1]:
            knots = knots.reshape(-1, 1)
        centre, spread = knots.mean(axis=0), np.ptp(knots, axis=0)
        y = _features(found.y, centre, np.where(spread > 0, spread, 1))
        drawn = [*found.latents.values(), *([] if found.mask is None else [found.mask])]
        features, rounding = map(np.hstack, zip(y, *map(_features, drawn), strict=True))
        rounding = np.ldexp(rounding > 0, np.frexp(rounding)[1], dtype=float)  # which packs well
        return cls(features, rounding, found.detected, found.failed)

    def tolerance(self) -> Float[np.ndarray, "n feature"]:
        """A share of the noise or, where there is none, of the spread. No offset enters it."""
        values = np.ma.masked_invalid(self.features)
        gaps = abs(values[::2] - values[1::2])
        typical = np.ma.median(gaps, axis=0).filled(0)
        noise = np.maximum(np.repeat(gaps.filled(0), 2, axis=0), typical)
        spread = np.ma.median(abs(values - np.ma.median(values, axis=0)), axis=0).filled(0)
        floor = _OF_THE_SPREAD * spread * (typical == 0)
        return _OF_THE_NOISE * noise + floor + self.rounding

    def unlike(self, other: "Outputs") -> Bool[np.ndarray, " n"]:
        """The rows that differ, of those on which neither simulator failed."""
        differs = self.detected != other.detected
        if self.features.shape == other.features.shape:
            tolerance = self.tolerance() + other.rounding
            differs |= np.any(abs(self.features - other.features) > tolerance, axis=1)
        else:
            differs |= self.detected
        return differs & ~(self.failed | other.failed)

    def has_another_law(self, other: "Outputs") -> bool:
        """Sign-flip tests on the pairs: of their level, their gap and their detection.

        If both have one law, each term is as likely as its negative.
        """
        is_sound = ~(self.failed | other.failed).reshape(-1, 2).any(axis=1)
        detection = (1.0 * other.detected - self.detected).reshape(-1, 2).sum(1, keepdims=True)
        terms = [detection]
        if self.features.shape == other.features.shape and self.features.size:
            a, b, c, d = (side.features[i::2] for side in (self, other) for i in (0, 1))
            tolerance = (self.tolerance() + other.tolerance())[::2]
            size = np.std([a, b, c, d], axis=0) + np.finfo(float).tiny
            level, gap = (
                np.where(abs(change) > tolerance, change, 0) / size
                for change in (c + d - a - b, abs(c - d) - abs(a - b))
            )
            trend = np.sign(a + b + c + d - np.ma.median(np.ma.masked_invalid(a + b + c + d), 0))
            for each in map(np.nan_to_num, (level, gap, level * np.ma.filled(trend, 0))):
                terms += [each, each.mean(axis=1, keepdims=True)]
        found = np.hstack(terms)[is_sound]
        return bool(np.any(abs(found.sum(axis=0)) > _SIGNIFICANT * np.linalg.norm(found, axis=0)))


def _streams(channel: Channel) -> str:
    """The settings under which JAX draws other numbers from the same key."""
    stages = channel.stages
    names = "jax_enable_x64", "jax_threefry_partitionable"
    is_in_jax = any(stage.runner.rows is None for stage in stages)
    return str([jax.config.values.get(name) for name in names]) if is_in_jax else ""


class Fingerprint(NamedTuple):
    """What a simulator did.

    Attributes:
        repeats: Whether the same seed gave the same output.
        streams: The settings of JAX's random numbers, if it drew any.
    """

    design: Design
    outputs: Outputs
    repeats: bool
    streams: str

    @classmethod
    def of(cls, channel: Channel, design: Design, budget: int | None = None) -> "Fingerprint":
        """It takes a small share of the ``budget`` of simulations."""
        most = budget and max(_FEWEST, budget // _SHARE_OF_A_BUDGET)
        with own_global_seeds():
            few = design.affordable(_REPEATED, _EXACT[1], most)
            first, again = (Outputs.of(channel, design, few, retry=False) for _ in range(2))
        repeats = not first.unlike(again).any()
        with own_global_seeds():
            count = design.affordable(*(_EXACT if repeats else _STATISTICAL), most)
            return cls(design, Outputs.of(channel, design, count), repeats, _streams(channel))

    def _replayed(self, channel: Channel) -> Outputs:
        with own_global_seeds():
            return Outputs.of(channel, self.design, len(self.outputs.failed))

    def difference(
        self, channel: Channel, fresh: "Fingerprint | None" = None, failures: bool = False
    ) -> str:
        """How the channel differs from the simulator, in words. Empty if it does not.

        Args:
            fresh: The channel's own fingerprint, which may spare simulating.
            failures: Whether it counts that only one of the two fails on some input.
        """
        old, count = self.outputs, len(self.outputs.failed)
        is_alike = fresh and len(fresh.outputs.failed) == count
        is_alike = is_alike and fresh and _encoded(fresh.design) == _encoded(self.design)
        new = fresh.outputs if fresh and is_alike else self._replayed(channel)
        streams = {self.streams, _streams(channel)} - {""}
        if self.repeats and len(streams) < 2:
            differs = old.unlike(new) | (failures & (old.failed != new.failed))
            # In single precision, another device may round a value to the other side of a step.
            if differs.sum() <= (bool(streams) and count > _REPEATED):
                return ""
            again = self._replayed(channel)  # A rare draw from elsewhere may have gone unseen.
            if not (new.unlike(again) | (new.failed != again.failed)).any():
                return f"{differs.sum()} of {count} fixed inputs and seeds give another output"
        if old.has_another_law(new):
            return f"the outputs for {count:,} fixed inputs have another law"
        return ""

    def to_text(self) -> str:
        return _encoded(self)

    @classmethod
    def from_text(cls, text: str) -> "Fingerprint":
        """A damaged text raises an error of Base64, ZIP or NumPy."""
        with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as stored:
            parts = unflatten_dict({tuple(name.split("/", 2)): stored[name] for name in stored})
        design = Design(**parts["design"] | {"shape": tuple(parts["design"]["shape"].tolist())})
        outputs = Outputs(**parts["outputs"])
        return cls(design, outputs, bool(parts["repeats"]), str(parts["streams"]))


def _encoded(record: Design | Fingerprint) -> str:
    """Its arrays as an ``.npz`` file in Base64, which takes one line of JSON."""

    def nested(part: Any) -> Any:
        part = part._asdict() if hasattr(part, "_asdict") else part
        if isinstance(part, Mapping):
            return {name: nested(inner) for name, inner in part.items() if inner is not None}
        return np.asarray(part)

    np.savez_compressed(file := io.BytesIO(), **flatten_dict(nested(record), sep="/"))
    return base64.b64encode(file.getvalue()).decode()
